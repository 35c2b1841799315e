"""Risks, and the principles that put a premium on them."""
