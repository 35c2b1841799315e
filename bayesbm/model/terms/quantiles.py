"""Cutting the range of a numeric factor at quantiles that are short enough to print."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesbm.numerics import Array
from bayesbm.portfolio.cells.labels import band_names

# The quantiles of a factor with no more distinct values than this are not rounded.
_FEW_VALUES = 100


def rounded_quantiles(values: pd.Series, weights: Array, shares: Array) -> list[float]:
    """Return the distinct weighted quantiles at `shares`, rounded to few digits.

    Each is rounded by much less than the gap to its neighbours.
    """
    totals = pd.Series(weights).groupby(values.to_numpy()).sum()
    places = np.searchsorted(totals.cumsum() / totals.sum(), shares - 1e-9, side="right")
    quantiles = totals.index.to_numpy()[np.unique(np.minimum(places, len(totals) - 1))]
    if len(totals) <= _FEW_VALUES or len(quantiles) < 2:
        return quantiles.tolist()
    gaps = np.minimum(np.diff(quantiles, prepend=-np.inf), np.diff(quantiles, append=np.inf))
    digits = np.ceil(-np.log10(gaps / 2)).astype(int)
    return list(map(round, quantiles.tolist(), digits.tolist()))


def quantile_edges(values: pd.Series, weights: Array, bands: int) -> list[float]:
    """Return the edges of bands of about equal weight, none of them empty.

    A factor with no more distinct values than `bands` gets a band for each value.
    """
    distinct = np.unique(values)
    if len(distinct) <= bands:
        return [_short(edge, distinct) for edge in distinct[1:]]
    edges = np.array(rounded_quantiles(values, weights, np.arange(1, bands) / bands))
    filled = np.unique(np.searchsorted(edges, distinct, side="right"))
    return [_short(edge, distinct) for edge in edges[filled[1:] - 1].tolist() or distinct[1:2]]


def _short(edge: float, distinct: Array) -> float:
    """Return an edge with few digits that splits the values in the same place.

    Edges are printed in full, so that a reader can find a policy's band.
    """
    above = np.searchsorted(distinct, edge)
    if float(f"{edge:.6g}") == edge:
        return float(edge)
    for digits in range(3, 13):
        for target in (edge, (distinct[above - 1] + distinct[above]) / 2):
            if distinct[above - 1] < (rounded := float(f"{target:.{digits}g}")) <= distinct[above]:
                return rounded
    return float(edge)


def band_labels(edges: Sequence[float]) -> list[str]:
    return band_names(list(edges)) if edges else ["all"]


def in_bands(values: pd.Series, edges: Sequence[float]) -> Array:
    """Return the label of each value's band. A band holds its lower edge."""
    return np.array(band_labels(edges), object)[np.searchsorted(edges, values, side="right")]
