"""The modules that held these public functions in release 1.0.0, so that imports keep working."""
