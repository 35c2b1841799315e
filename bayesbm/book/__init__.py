"""A fit applied to a whole book: prices, the backtest and simulation."""
