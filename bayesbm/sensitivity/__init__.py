"""How far the premiums move if the prior is wrong."""
