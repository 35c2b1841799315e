"""Trial policies, on which the formulas are checked. The workbook opens with the first."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayesbm.fitting.fit import Fit
from bayesbm.numerics import Array, evenly_spaced

_SPREAD_SEGMENTS, _LEAST_TRIALS, _LEAST_YEARS, _FEW_VALUES = 150, 24, 10, 500


@dataclass(frozen=True)
class Trials:
    segments: pd.DataFrame
    # The years of the history, which end with the last fitted one.
    years: Array
    # These three are shaped (year, policy). NaN is a blank.
    exposure: Array
    claims: Array
    amount: Array
    # For each year, the share of its claims that is reported, and of their cost that is paid.
    reported: Array
    paid: Array

    @classmethod
    def of(cls, fit: Fit) -> Self:
        """Return policies that cover every level of every factor, with seeded histories.

        The first is a newcomer in the largest segment.
        """
        rows, years = _segment_rows(fit), _years(fit)
        rng, shape = np.random.default_rng(1), (len(years), len(rows))
        exposure = rng.choice([np.nan, 0.4, 1.0, 1.0], shape)
        exposure[:, 0] = np.nan
        claims = rng.poisson(rng.choice([0.05, 0.3, 2.0], len(rows)), shape) + 0 * exposure
        usual = fit.severity.response.risk.reference if fit.severity else 1.0
        amount = claims * usual * rng.lognormal(0, 2, shape)
        segments = fit.portfolio.segments.iloc[rows].reset_index(drop=True)
        return cls(segments, years, exposure, claims, amount, *fit.portfolio.shares_up_to(years))


def _segment_rows(fit: Fit) -> Array:
    segments = fit.portfolio.segments
    rows = [evenly_spaced(len(segments), _SPREAD_SEGMENTS)]
    for name in segments:
        first = np.flatnonzero(~segments[name].duplicated())
        if segments[name].dtype.kind == "f" and len(first) > _FEW_VALUES:
            first = np.array([segments[name].argmin(), segments[name].argmax()])
        rows.append(first)
    largest = fit.portfolio.by_segment("exposure").argmax()
    chosen = np.r_[largest, np.unique(np.concatenate(rows))]
    return np.resize(chosen, max(len(chosen), _LEAST_TRIALS))


def _years(fit: Fit) -> Array:
    """Return the years for which the calculator takes a history, ending at the last fitted year.

    There are at least ten. They span all the fitted years if the model tells years apart.
    """
    money_year = fit.severity.response.size_risk.basis.money_year if fit.severity else 0
    fitted = fit.portfolio.years or [money_year]
    span = fitted[-1] - fitted[0] + 1 if fit.response.is_timed else 0
    return fitted[-1] + np.arange(1 - max(span, _LEAST_YEARS), 1)
