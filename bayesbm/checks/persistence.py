"""Whether risk lasts as the table says: the direct test of a bonus-malus system."""

import numpy as np
import pandas as pd

from bayesbm.checks.misses import LEAST_EXPECTED, fails
from bayesbm.checks.residuals import Residuals
from bayesbm.fitting.fit import Fit
from bayesbm.model.pasts import panels

_GROUPS = ("0", "1", "2+")
# A covariance must miss by this share of the largest, and by this much in any case.
_MATERIAL_SHARE, _MATERIAL_COVARIANCE = 0.1, 0.05


def after_claims(fit: Fit) -> pd.DataFrame:
    """Each year's claims by those of the year before. Relativities are to the a priori rate.

    Each year is taken at its own level, so that a trend does not pass for a fault of the table.
    """
    yearly = fit.portfolio.yearly
    sums = np.zeros((6, int(np.ptp(yearly.year)) + 1, len(_GROUPS)))
    for panel in panels(fit.structure, fit.centre, yearly):
        for year in range(1, len(panel.claims)):
            weights = panel.weights * (panel.exposure[year - 1] > 0)
            claims, a_priori = panel.claims[year], panel.expected[year]
            mean, square = (panel.relativities(year, order) for order in (1, 2))
            predicted = a_priori * mean
            variance = predicted + a_priori**2 * np.maximum(square - mean**2, 0)
            group = np.minimum(panel.claims[year - 1], 2)
            columns = panel.exposure[year], claims, predicted, a_priori
            for found, own in zip(
                sums, (*columns, (claims - predicted) ** 2, variance), strict=True
            ):
                found[year] += np.bincount(group, weights * own, len(_GROUPS))
    levels = sums[1].sum(axis=1) / np.maximum(sums[2].sum(axis=1), 1e-300)
    sums[2:4] *= levels[:, None]
    exposure, claims, expected, a_priori, seen, modelled = sums.sum(axis=1)
    variance, share = np.maximum(seen, modelled), expected / max(expected.sum(), 1e-300)
    variance = (1 - share) ** 2 * variance + share**2 * (variance.sum() - variance)
    table = pd.DataFrame({"last_year": _GROUPS, "exposure": exposure, "claims": claims})
    table = table.assign(claims=claims.round().astype(int), expected=expected)
    table["actual_relativity"] = 100 * table["claims"] / a_priori
    table["model_relativity"] = 100 * table["expected"] / a_priori
    table["actual_to_expected"] = table["claims"] / table["expected"]
    is_tested = np.minimum(expected, expected.sum() - expected) >= LEAST_EXPECTED
    table["std_error"] = (np.sqrt(variance) / table["expected"]).where(is_tested)
    table["fails"] = fails(table["actual_to_expected"] - 1, table["std_error"])
    return table[exposure > 0].reset_index(drop=True)


def by_lag(fit: Fit, residuals: Residuals) -> pd.DataFrame:
    """The covariance of the relative risk between two years.

    A few policyholders rule its size, and they do so at every lag. So what is tested is how each
    lag's miss differs from the miss over all.
    """
    yearly, structure = fit.portfolio.yearly, fit.structure
    span, position = int(np.ptp(yearly.year)) + 1, yearly.year - yearly.year[0]
    actual, due = (np.bincount(position, residuals.by_cell[n]) for n in ("actual", "expected"))
    levels = (actual / np.maximum(due, 1e-300))[:, None]
    # Within a year, only a Poisson's own variance can be told from the risk's.
    lags = np.arange(0 if structure.family.takes_factors else 1, span)
    sums, squares = np.zeros((3, len(lags))), np.zeros((len(lags), len(lags)))
    for panel in panels(structure, fit.centre, yearly):
        expected = panel.expected * levels
        products, weights = (
            np.array([(own[lag:] * own[: span - lag]).sum(axis=0) for lag in lags])
            for own in (panel.claims - expected, expected)
        )
        products[lags == 0] -= panel.claims.sum(axis=0)
        kept = panel.prior.parameters().get("ageing", 1.0)
        modelled = weights * panel.dispersions * kept ** lags[:, None]
        sums += np.array([products, modelled, weights]) @ panel.weights
        squares += ((products - modelled) * panel.weights) @ (products - modelled).T
    products, modelled, weights = sums
    shares = weights / max(weights.sum(), 1e-300)
    contrasts = np.eye(len(lags)) - shares[:, None]
    variance = np.maximum(((contrasts @ squares) * contrasts).sum(axis=1), weights * (1 - shares))
    weights = pd.Series(weights)
    table = pd.DataFrame(
        {"lag": lags, "covariance": products / weights, "model": modelled / weights}
    )
    is_tested = np.minimum(weights, weights.sum() - weights) >= LEAST_EXPECTED
    table["std_error"] = (np.sqrt(variance) / weights).where(is_tested)
    material = max(_MATERIAL_SHARE * table["model"].max(), _MATERIAL_COVARIANCE)
    miss = contrasts @ (products - modelled) / weights
    table["fails"] = fails(miss, table["std_error"], material)
    return table[weights > 0].reset_index(drop=True)
