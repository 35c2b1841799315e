"""Fitting, checking, comparing and saving models."""
