"""Finding the transition rules themselves."""
