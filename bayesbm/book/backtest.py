from bayesbm.validation.backtest import backtest

__all__ = ["backtest"]
