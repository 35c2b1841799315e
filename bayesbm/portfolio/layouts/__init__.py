"""Finding where a sheet keeps each role, and which of its rows are data."""
