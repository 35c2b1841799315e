"""A study file, and the steps that it asks for."""
