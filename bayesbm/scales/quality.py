"""How good a scale is, in the limit and on the way there."""

import itertools

import numpy as np
import pandas as pd

from bayesbm.families.outcomes import Outcome
from bayesbm.numerics import Array
from bayesbm.scales.design import Settled
from bayesbm.scales.ladder import Ladder, Rules
from bayesbm.scales.population import Population

_CONVERGED = 0.01
_MOST_YEARS = 300
_LISTED_RISKS = 40
_RISK_EDGES = np.r_[np.arange(1, 10) / 10, 0.95, 0.99]
_LOG_STEP = 1e-4


def efficiency(rules: Rules, outcome: Outcome, risks: Array, scale: Array) -> Array:
    """Return Loimaranta's efficiency at each risk.

    It is the elasticity of the stationary premium with respect to the claim frequency.
    """
    shifted = np.exp([[_LOG_STEP], [-_LOG_STEP]]) * risks
    above, below = (rules.laws(outcome, shifted.ravel()) @ scale).reshape(2, -1)
    return (above - below) / (_LOG_STEP * np.maximum(above + below, 1e-300))


def by_risk(settled: Settled, elasticity: Array) -> pd.DataFrame:
    """Return a table of premium, claim frequency and efficiency by level of risk.

    Premiums are in claims a year. A short grid is listed point by point, and a long one in groups
    by the ratio of risk to a priori rate.
    """
    mix = settled.population.estimate
    order = np.flatnonzero(mix.policies > 0)
    order = order[np.argsort(mix.fair[order], kind="stable")]
    weights, group = mix.policies[order], np.arange(len(order))
    if len(order) > _LISTED_RISKS:
        group = np.searchsorted(_RISK_EDGES, weights.cumsum() - weights / 2)
    columns = {"frequency": mix.risks, "premium": settled.paid, "efficiency": elasticity}
    totals = pd.DataFrame({name: weights * column[order] for name, column in columns.items()})
    totals = totals.assign(share=weights).groupby(group).sum().reset_index(drop=True)
    frame = totals[list(columns)].div(totals["share"], axis=0)
    frame.insert(0, "share", totals["share"])
    frame.insert(3, "rating_error", frame["premium"] - frame["frequency"])
    return frame


def by_year(
    rules: Rules, population: Population, limit: Array, scale: Array, years: int
) -> tuple[pd.DataFrame, pd.DataFrame, float]:
    """Follow a cohort from entry, and return tables of its income and class shares by year.

    The third result is the number of years until the shares converge to `limit`, or NaN if they do
    not.
    """
    shares, distances = [], []
    for year, year_shares in enumerate(
        itertools.islice(population.yearly_shares(rules), _MOST_YEARS)
    ):
        shares.append(year_shares)
        distances.append(np.abs(shares[-1] - limit).sum() / 2)
        if year >= years and distances[-1] < _CONVERGED:
            break
    unsettled = np.flatnonzero(np.array(distances) >= _CONVERGED)
    settled = np.nan if distances[-1] >= _CONVERGED else unsettled.max(initial=-1) + 1.0
    shown = np.array(shares[: years + 1])
    income = shown @ scale
    drift = pd.DataFrame(
        {
            "years": np.arange(years + 1),
            "mean_relativity": 100 * income,
            "drift": income / max(income[0], 1e-300) - 1,
            "distance_to_limit": distances[: years + 1],
        }
    )
    labels, visible = rules.visible_labels, shown @ rules.visible
    columns = {f"class {labels[p]}": visible[:, p] for p in rules.listed}
    return drift, pd.DataFrame({"years": drift["years"], **columns}), settled


def measures(ladder: Ladder, settled: Settled) -> dict[str, float]:
    mix, scale = settled.population.estimate, settled.scale
    shares = mix.policies @ settled.laws
    mean, width = float(shares @ scale), np.ptp(scale)
    errors = mix.rates[:, None] * scale - mix.risks[:, None]
    return {
        "classes": len(ladder.listed),
        "premium_to_claims": settled.shares @ scale,
        "rsal": (mean - scale.min()) / width if width > 1e-9 else np.nan,
        "coefficient_of_variation": np.sqrt(shares @ (scale - mean) ** 2) / max(mean, 1e-300),
        "mean_absolute_error": mix.policies @ np.abs(settled.paid - mix.risks),
        "mean_squared_error": mix.policies @ (settled.laws * errors**2).sum(axis=1),
    }
