"""A claims listing: its columns, its claims, and the policy rows that they belong to."""
