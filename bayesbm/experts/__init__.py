"""Premiums that pool the priors of several experts."""
