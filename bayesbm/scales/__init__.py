"""Class scales: the ladder that an insurer sells."""
