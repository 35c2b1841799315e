"""Risk processes: how a policy's own risk ties its rows together. One file for each kind."""
