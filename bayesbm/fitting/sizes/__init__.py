"""Choosing, fitting and balancing the model of claim sizes."""
