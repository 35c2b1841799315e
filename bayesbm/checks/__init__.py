"""Checks of a fit: against other families, its data and its hyperpriors."""
