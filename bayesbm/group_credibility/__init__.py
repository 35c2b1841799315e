"""Credibility premiums for groups, such as fleets and schemes."""
