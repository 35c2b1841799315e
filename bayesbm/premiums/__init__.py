"""Principles, and the tables and prices that follow from them."""
