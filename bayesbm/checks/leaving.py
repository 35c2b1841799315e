"""How a policy's time insured depends on its claims.

A claim can end the cover, as a write-off does, and claimants can leave at renewal. Neither biases
the likelihood. Both make short covers look like bad risks, so the checks must allow for them.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.checks.yearly_levels import NEARLY_COMPLETE
from bayesbm.fitting.fit import Fit
from bayesbm.model.panels import a_priori_rates
from bayesbm.model.seasons import is_seasonal
from bayesbm.numerics import Array
from bayesbm.portfolio.portfolio import Portfolio

# In years. A whole year is often written as 365/366 or 366/365.
WHOLE_YEAR = 0.98
LENGTH_EDGES = (0.25, 0.5, 0.75, WHOLE_YEAR, 1.02, 2.5)
LENGTH_BANDS = ("<0.25", "0.25-0.5", "0.5-0.75", "0.75-1", "1", "1-2.5", "2.5+")
_SHORT_BANDS = LENGTH_EDGES.index(WHOLE_YEAR) + 1
# In standard errors: the evidence that it takes to make an allowance.
_CLEAR = 3.0
_SHARES_TRIED = np.r_[0, np.linspace(0.01, 1, 496)][:, None]
# In months: how far a length that is given in whole months may be from a twelfth of a year.
_MONTH_ROUNDING = 0.1


@dataclass(frozen=True)
class Leaving:
    # The share of claims that end the cover; 0 unless the data clearly show some.
    ending_share: float
    # Whether a year's claims tell who is gone in the next year.
    follows_claims: bool
    # In years, if cover can end only at the end of a month or a quarter; otherwise 0.
    exit_step: float

    @classmethod
    def of(cls, fit: Fit) -> Self:
        portfolio, yearly = fit.portfolio, fit.portfolio.yearly
        history, cell, exposure, claims = (
            yearly.parts[name].to_numpy() for name in ("history", "segment", "exposure", "claims")
        )
        policies = yearly.histories["policies"].to_numpy(float)[history]
        expected = exposure * a_priori_rates(fit.response, fit.centre, yearly)[cell]
        year, lengths = yearly.year[cell], portfolio.years_insured_by_part
        step = _exit_step(lengths, portfolio.calendar.grain)
        if not np.isfinite(expected).all() or yearly.histories["is_open"].any():
            return cls(0.0, False, step)
        # The years from each part to the next one of its policy; infinite after the last.
        onward = np.r_[np.where(np.diff(history), np.inf, np.diff(year)), np.inf]
        may_be_cut = (onward != 1) | (np.roll(onward, 1) == 0)
        band, bands = np.digitize(lengths, LENGTH_EDGES), len(LENGTH_BANDS)
        complete = policies * in_complete_year(portfolio)[cell]
        share = _ending_share(
            np.bincount(band, complete * claims, bands),
            np.bincount(band, complete * expected, bands),
            claims_while_at_risk(lengths, complete * expected, step),
            np.bincount(band, complete * (may_be_cut & (claims > 0)), bands),
        )
        parts = pd.DataFrame(
            {"year": year, "policies": policies, "claims": claims, "expected": expected}
        )
        renewable = parts.assign(leaves=onward > 1)[year < year.max()]
        return cls(share, _leavers_differ(renewable), step)

    @property
    def matters(self) -> bool:
        return self.ending_share > 0 or self.follows_claims

    def survivor_factor(self, expected: Array, mean: Array, variance: Array) -> Array:
        """Return the mean risk over a year's cover, as a multiple of that on its first day.

        Bad risks end their cover sooner, so the mean falls during the year. `mean` and `variance`
        describe the risk on the first day, and the result is exact if that risk is gamma.
        """
        if not self.ending_share:
            return np.ones(len(expected))
        selection = np.maximum(self.ending_share * expected * np.nan_to_num(variance) / mean, 1e-12)
        return np.log1p(selection) / selection


def in_complete_year(portfolio: Portfolio) -> Array:
    """Return whether each cell's year can tell how claims follow the length of a cover.

    A year cannot if it is partly reported, as the covers that began last are both short and least
    reported. Nor can it if the data stop within it, as all its covers are short and of one season.
    """
    years = portfolio.yearly.year
    return (portfolio.reported_shares(years) >= NEARLY_COMPLETE) & ~is_seasonal(portfolio, years)


def claims_while_at_risk(lengths: Array, expected: Array, exit_step: float) -> Array:
    """Return the expected claims by band of time from the start of cover, shaped (band,).

    Each row's `expected` claims are spread evenly over its length. A claim's band is that of the
    length which the cover would have if the claim ended it.
    """
    edges = np.r_[0, LENGTH_EDGES, np.inf]
    if exit_step:
        edges = np.maximum(np.ceil(edges / exit_step - 1e-9) - 1, 0) * exit_step
    return np.diff([expected @ np.minimum(edge / lengths, 1) for edge in edges])


def _exit_step(lengths: Array, grain: str) -> float:
    months = 12 * lengths[lengths < WHOLE_YEAR]
    if not len(months) or np.abs(months - months.round()).max() > _MONTH_ROUNDING:
        return 0.0
    return 1 / 4 if grain == "quarter" and not (months.round() % 3).any() else 1 / 12


def _ending_share(actual: Array, expected: Array, at_risk: Array, cut_covers: Array) -> float:
    """Estimate the share of claims that end the cover, from totals by band of length.

    Such a claim falls in the band of the time at which it happens, and any other claim in the band
    of its row. No band can have more endings than it has covers that stop and have a claim.
    """
    if not actual.any():
        return 0.0
    scale = actual.sum() / expected.sum()
    endings = scale * _SHARES_TRIED * at_risk
    means = endings + scale * (1 - _SHARES_TRIED) * expected
    is_possible = (endings - _CLEAR * np.sqrt(endings) <= cut_covers)[:, :_SHORT_BANDS].all(axis=1)
    log_likelihood = np.where(is_possible, special.xlogy(actual, means).sum(axis=1), -np.inf)
    best = log_likelihood.argmax()
    is_clear = 2 * (log_likelihood[best] - log_likelihood[0]) > _CLEAR**2
    return float(_SHARES_TRIED[best, 0]) if is_clear else 0.0


def _leavers_differ(parts: pd.DataFrame) -> bool:
    """Test whether those who leave after a year had other claims in it than those who stay."""
    if not parts["leaves"].any():
        return False
    columns = ["claims", "expected", "leaving"]
    parts = parts.assign(leaving=parts["leaves"] * parts["expected"])
    by_year = parts[columns].mul(parts["policies"], axis=0).groupby(parts["year"]).transform("sum")
    residuals = parts["claims"] - parts["expected"] * by_year["claims"] / by_year["expected"]
    scores = residuals * (parts["leaves"] - by_year["leaving"] / by_year["expected"])
    return bool(abs(parts["policies"] @ scores) > _CLEAR * np.sqrt(parts["policies"] @ scores**2))
