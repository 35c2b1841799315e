"""A numeric factor that is no line: as a smooth curve, or in bands that the data choose."""

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.numerics import Array
from bayesbm.portfolio.cells.labels import band_names

# Shares of the exposure. The knots are closer at the ends, where rates such as an age's bend most.
_KNOTS = (0.005, 0.06, 0.22, 0.5, 0.78, 0.94, 0.995)
_FEW_KNOTS, _CLAIMS_FOR_ALL_KNOTS = (0.005, 0.15, 0.5, 0.85, 0.995), 1000
_FINE_BANDS, _LEAST_BAND_CLAIMS, _ROUNDS = 50, 20, 10


def _quantiles(values: pd.Series, weights: Array, shares: Array) -> list[float]:
    """Distinct values, with as few digits as keep them near their place."""
    totals = pd.Series(weights).groupby(values.to_numpy()).sum()
    places = np.searchsorted(totals.cumsum() / totals.sum(), shares - 1e-9, side="right")
    found = totals.index.to_numpy()[np.unique(np.minimum(places, len(totals) - 1))]
    if len(totals) <= 2 * _FINE_BANDS or len(found) < 2:
        return found.tolist()
    nearest = np.minimum(np.diff(found, prepend=-np.inf), np.diff(found, append=np.inf))
    digits = np.ceil(-np.log10(nearest / 2)).astype(int)
    return [round(float(value), int(own)) for value, own in zip(found, digits, strict=True)]


def quantile_edges(values: pd.Series, weights: Array, bands: int) -> list[float]:
    """Bands of about equal weight, none of them empty. A few distinct values each get their own."""
    distinct = np.unique(values)
    if len(distinct) <= bands:
        return [_short(edge, distinct) for edge in distinct[1:]]
    edges = np.array(_quantiles(values, weights, np.arange(1, bands) / bands))
    filled = np.unique(np.searchsorted(edges, distinct, side="right"))
    return [_short(edge, distinct) for edge in edges[filled[1:] - 1].tolist() or distinct[1:2]]


def _short(edge: float, distinct: Array) -> float:
    """An edge that parts the values alike, and is printed whole. A reader must find their band."""
    at = np.searchsorted(distinct, edge)
    if float(f"{edge:.6g}") == edge:
        return float(edge)
    for digits in range(3, 13):
        for own in (edge, (distinct[at - 1] + distinct[at]) / 2):
            if distinct[at - 1] < (rounded := float(f"{own:.{digits}g}")) <= distinct[at]:
                return rounded
    return float(edge)


def in_bands(values: pd.Series, edges: list[float]) -> Array:
    names = band_names(edges) if edges else ["all"]
    return np.array(names, object)[np.searchsorted(edges, values, side="right")]


def knots_for(values: pd.Series, exposure: Array, claims: float) -> list[float]:
    shares = _KNOTS if claims >= _CLAIMS_FOR_ALL_KNOTS else _FEW_KNOTS
    return _quantiles(values, exposure, np.array(shares))


def spline_columns(values: pd.Series, knots: list[float]) -> Array:
    """A natural cubic spline by its values at the knots, which is level beyond the outer ones.

    The knots are first moved to equal distances, so that a skewed factor does not make it swing.
    """
    from scipy.interpolate import CubicSpline, PchipInterpolator  # slow to import

    places = np.arange(len(knots))
    at = PchipInterpolator(knots, places)(np.clip(values, knots[0], knots[-1]))
    return CubicSpline(places, np.eye(len(knots)), bc_type="natural")(at)


def best_edges(
    name: str, factors: dict[str, pd.Series], claims: Array, basis: Array
) -> list[float]:
    """The bands with the best Poisson BIC, given the other factors. `basis` is the exposure."""
    fine = quantile_edges(factors[name], basis, _FINE_BANDS)
    band = np.searchsorted(fine, factors[name], side="right")
    others = [_codes(values, basis) for other, values in factors.items() if other != name]
    expected = _given_others(band, others, claims, basis)
    actual, expected = (np.r_[0, np.bincount(band, own).cumsum()] for own in (claims, expected))
    # The score of one band from each edge (down) to each later one.
    within, due = actual - actual[:, None], expected - expected[:, None]
    is_band = np.triu(within >= min(_LEAST_BAND_CLAIMS, actual[-1] / 4), 1) & (due > 0)
    is_band[0, -1] = False
    gains = special.xlogy(within, np.abs(within) / np.maximum(due, 1e-300))
    scores = np.where(is_band, gains - np.log(actual[-1]) / 2, -np.inf)
    best, cuts = np.zeros(len(actual)), [list[int]() for _ in actual]
    for stop in range(1, len(actual)):
        start = int((best + scores[:, stop])[:stop].argmax())
        best[stop], cuts[stop] = best[start] + scores[start, stop], [*cuts[start], start]
    return [fine[cut - 1] for cut in cuts[-1][1:]] or fine[len(fine) // 2 :][:1]


def _codes(values: pd.Series, weights: Array) -> Array:
    if values.dtype.kind != "f":
        return pd.factorize(values)[0]
    return np.searchsorted(quantile_edges(values, weights, 10), values, side="right")


def _given_others(own: Array, others: list[Array], claims: Array, basis: Array) -> Array:
    """Expected claims by the method of marginal totals, with this factor's effect taken out."""
    expected = basis * claims.sum() / basis.sum()
    effect = np.ones(len(claims))
    for codes in [own, *others] * _ROUNDS:
        ratio = ((np.bincount(codes, claims) + 0.5) / (np.bincount(codes, expected) + 0.5))[codes]
        expected, effect = expected * ratio, effect * ratio if codes is own else effect
    return expected / effect
