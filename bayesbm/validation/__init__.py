"""Testing models: the backtest on held-out periods, and simulated portfolios."""
