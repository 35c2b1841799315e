"""The methods of fitting. Each turns a posterior density into draws of the fitted vector."""
