"""The ways to fit, the Fit that they make, and saved fits."""
