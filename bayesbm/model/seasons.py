"""The error that seasons add to the level of a year that the data cover only in part."""

import numpy as np

from bayesbm.numerics import Array
from bayesbm.portfolio.portfolio import Portfolio

# How far the seasons may put a few days' log level from their year's.
SEASON = 0.3
_SLIGHT_SEASON = 0.03


def season_errors(portfolio: Portfolio, years: Array) -> Array:
    """Return the error that seasonality may cause in each year's log level, shaped (year,).

    It is proportional to the share of the year that the data do not cover.
    """
    if portfolio.why_not_yearly():
        return np.zeros(len(years))
    return SEASON * (1 - portfolio.calendar.coverage(portfolio.insured_events)[years].to_numpy())


def is_seasonal(portfolio: Portfolio, years: Array) -> Array:
    """Return, for each year, whether the data miss enough of it for seasonality to matter."""
    return season_errors(portfolio, years) > _SLIGHT_SEASON
