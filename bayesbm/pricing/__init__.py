"""A fit applied to a whole book: its prices and its tariff."""
