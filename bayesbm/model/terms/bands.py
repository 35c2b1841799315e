"""A number in bands whose edges the data choose."""

from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.model.priors import Prior
from bayesbm.model.terms.factor import Factor
from bayesbm.model.terms.given_tariff import log_tariff
from bayesbm.model.terms.levels import Levels
from bayesbm.model.terms.quantiles import quantile_edges
from bayesbm.model.terms.training import TrainingData
from bayesbm.numerics import Array

_FINE_BANDS, _LEAST_BAND_CLAIMS, _ROUNDS = 50, 20, 10


class Bands(Levels):
    kind = "bands"

    @classmethod
    def of(cls, name: str, data: TrainingData) -> Self:
        names = data.portfolio.origin["options"]["factors"]
        others = [Factor(other).values(data.segments) for other in names if other != name]
        volume = data.exposure * np.exp(log_tariff(data.segments))
        edges = _best_edges(data.segments[name], others, data.claims, volume)
        return cls((data.factor(name, tuple(edges)),))

    def notes(self, priors: Mapping[str, Prior]) -> Iterator[str]:
        edges = ",".join(f"{edge:.12g}" for edge in self.factor.edges or ())
        yield f"The chosen bands are {self.factor.name}={edges}."


def _best_edges(
    values: pd.Series, other_factors: list[pd.Series], claims: Array, volume: Array
) -> list[float]:
    """Return the edges with the best Poisson BIC given the other factors, by dynamic programming.

    All arguments are by segment. `volume` is the exposure times any given tariff.
    """
    fine = quantile_edges(values, volume, _FINE_BANDS)
    band = np.searchsorted(fine, values, side="right")
    other_levels = [_level_numbers(factor, volume) for factor in other_factors]
    expected = _expected_without(band, other_levels, claims, volume)
    actual, expected = (np.r_[0, np.bincount(band, each).cumsum()] for each in (claims, expected))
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


def _level_numbers(values: pd.Series, weights: Array) -> Array:
    """Number each segment's level. A numeric factor is taken in deciles."""
    if values.dtype.kind != "f":
        return pd.factorize(values)[0]
    return np.searchsorted(quantile_edges(values, weights, 10), values, side="right")


def _expected_without(band: Array, others: list[Array], claims: Array, volume: Array) -> Array:
    """Return expected claims by the method of marginal totals, without the bands' own effect."""
    expected = volume * claims.sum() / volume.sum()
    effect = np.ones(len(claims))
    for level in [band, *others] * _ROUNDS:
        ratio = ((np.bincount(level, claims) + 0.5) / (np.bincount(level, expected) + 0.5))[level]
        expected, effect = expected * ratio, effect * ratio if level is band else effect
    return expected / effect
