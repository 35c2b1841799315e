"""The bonus-malus table, its targets and its balance."""
