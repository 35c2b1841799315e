"""Whether risk lasts as the table says: the direct test of a bonus-malus system.

Each year is taken at its own level, so that a trend does not pass for a fault of the table.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.checks.misses import LEAST_EXPECTED, MATERIAL, contrasted, fails, is_testable
from bayesbm.families.history import History
from bayesbm.fitting.fit import Fit
from bayesbm.model.panels import Panel, panels
from bayesbm.numerics import Array

_GROUPS = ("0", "1", "2+")
# A covariance must miss by this share of the largest, and by this much in any case.
_MATERIAL_SHARE, _MATERIAL_COVARIANCE = 0.1, 0.05


@dataclass(frozen=True)
class _Years:
    """A panel's expected claims, rescaled to each year's observed claim level.

    Arrays are shaped (year, history).
    """

    panel: Panel
    a_priori: Array
    # The mean and the variance of the claims, given the years before.
    predicted: Array
    variance: Array
    # Shaped (history,).
    dispersions: Array

    @classmethod
    def of(cls, panel: Panel, levels: Array) -> "_Years":
        a_priori, (mean, spread) = panel.expected * levels[:, None], panel.moments
        variance = a_priori * (mean + a_priori * np.nan_to_num(spread))
        return cls(panel, a_priori, a_priori * mean, variance, _dispersions(panel))

    def after_claims(self) -> Array:
        """Return six sums by the previous year's claims (0, 1 or 2+), shaped (6, 3).

        They are the arguments of `_after_claims`: exposure, claims, predicted claims, a priori
        claims, squared residuals and the model's variance.
        """
        panel = self.panel
        weights, group = panel.weights * (panel.exposure[:-1] > 0), np.minimum(panel.claims[:-1], 2)
        squares = (panel.claims - self.predicted) ** 2
        columns = (
            panel.exposure,
            panel.claims,
            self.predicted,
            self.a_priori,
            squares,
            self.variance,
        )
        return np.array(
            [
                np.bincount(group.ravel(), (weights * column[1:]).ravel(), len(_GROUPS))
                for column in columns
            ]
        )

    def at_lag(self, lag: int) -> Array:
        """Return the six sums that `_by_lag` takes, over pairs of years that are `lag` apart."""
        panel, a_priori = self.panel, self.a_priori
        misses, earlier = panel.claims - a_priori, slice(len(a_priori) - lag)
        weights = (a_priori[earlier] * a_priori[lag:]).sum(axis=0)
        if lag:
            products = misses[earlier] * misses[lag:]
            expected = misses[earlier] * (self.predicted - a_priori)[lag:]
            variance = misses[earlier] ** 2 * self.variance[lag:]
        else:
            mean, spread = panel.moments
            products, expected = misses**2 - panel.claims, a_priori**2 * (spread + (mean - 1) ** 2)
            # The variance of n(n − 1), with the higher moments of a gamma belief.
            _, second, third, fourth = np.cumprod(
                [a_priori * (mean + k * spread / mean) for k in range(4)], axis=0
            )
            variance = 2 * second + 4 * third + fourth - second**2
        prior = panel.prior
        kept = prior.parameters().get("ageing", 1.0) ** lag
        modelled = weights * kept * self.dispersions
        products, expected, variance = (
            values.sum(axis=0) for values in (products, expected, variance)
        )
        return (
            np.array([weights, products, expected, modelled, (products - expected) ** 2, variance])
            @ panel.weights
        )


def _dispersions(panel: Panel) -> Array:
    """Return each history's prior variance of relative risk, or NaN where it has none."""
    model, fresh = panel.prior.lasting(), History.of(0 * panel.weights)
    with np.errstate(all="ignore"):
        ratio = model.moment(2, fresh) / model.moment(1, fresh) ** 2
    return np.where(model.moment_condition(2, fresh)[0], np.maximum(ratio - 1, 0), np.nan)


def persistence(fit: Fit, gaps: Array, claims_end_cover: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return tables of actual against expected by the claims of the year before, and by lag.

    `gaps` holds each year's relative miss of its level.
    """
    yearly, response = fit.portfolio.yearly, fit.response
    levels = np.ones(int(np.ptp(yearly.year)) + 1)
    levels[yearly.years - yearly.years[0]] += gaps
    # Within a year, the risk's variance shows only in Poisson counts that no claim cuts short.
    shows_variance = response.family.takes_factors and not claims_end_cover
    lags = np.arange(0 if shows_variance else 1, len(levels))
    after, lagged = np.zeros((6, len(_GROUPS))), np.zeros((len(lags), 6))
    for panel in panels(response, fit.centre, yearly):
        years = _Years.of(panel, levels)
        after += years.after_claims()
        lagged += [years.at_lag(lag) for lag in lags.tolist()]
    return _after_claims(*after), _by_lag(lags, *lagged.T)


def _after_claims(
    exposure: Array,
    claims: Array,
    expected: Array,
    a_priori: Array,
    squared_misses: Array,
    modelled: Array,
) -> pd.DataFrame:
    """Compare actual and predicted relativities to the a priori rate, by last year's claims."""
    columns = {"last_year": _GROUPS, "exposure": exposure, "claims": claims.round().astype(int)}
    table, share = (
        pd.DataFrame({**columns, "expected": expected}),
        expected / max(expected.sum(), 1e-300),
    )
    table["actual_relativity"] = 100 * table["claims"] / a_priori
    table["model_relativity"] = 100 * table["expected"] / a_priori
    table["gap"] = table["claims"] / (share * claims.sum()) - 1
    errors = np.sqrt(contrasted(np.maximum(squared_misses, modelled), share)) / table["expected"]
    table["std_error"] = errors.where(is_testable(expected))
    table["fails"] = fails(table["gap"], table["std_error"], table["gap"].abs() > MATERIAL)
    return table[exposure > 0].reset_index(drop=True)


def _by_lag(lags: Array, weights: Array, *sums: Array) -> pd.DataFrame:
    """Compare the covariance of the risk with the model's, by the number of years apart.

    `model` is for a book that nobody leaves, and `expected` for the policies that stayed.
    """
    products, expected, modelled, squared_misses, variance = sums
    totals = {"covariance": products, "model": modelled, "expected": expected}
    table = pd.DataFrame({**totals, "std_error": np.sqrt(np.maximum(squared_misses, variance))})
    table = table.div(weights, axis=0)
    table["std_error"] = table["std_error"].where(weights >= LEAST_EXPECTED)
    gap = table["covariance"] - table["expected"]
    material = max(_MATERIAL_COVARIANCE, _MATERIAL_SHARE * table["model"].max())
    table["fails"] = fails(gap, table["std_error"], gap.abs() > material)
    table.insert(0, "lag", lags)
    return table[weights > 0].reset_index(drop=True)
