"""Interactions: one effect for each pair of levels of two factors, all shrunk to zero."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.model.curves import in_bands, quantile_edges
from bayesbm.model.rating import Rating
from bayesbm.numerics import Array

# A pair of levels with less exposure than gives so many claims would be shrunk to about nothing.
_LEAST_EXPECTED = 5
_NUMERIC_BANDS = 4
# The half-normal scale of the interactions' standard deviation, before the data.
_SPREAD = 0.5


@dataclass(frozen=True)
class Pairs:
    # Each effect's two factors and their levels.
    cells: list[list[str]]
    # A number interacts by its bands.
    edges: dict[str, list[float]]
    # Each cell's claims at the book's mean frequency.
    weights: list[float]

    @classmethod
    def of(cls, rating: Rating, segments: pd.DataFrame, expected: Array) -> Self:
        """`expected` has each segment's claims at the book's mean frequency."""
        numeric = (term for term in rating.terms if term not in rating.levels)
        edges = {t: quantile_edges(segments[t], expected, _NUMERIC_BANDS) for t in numeric}
        labels = cls([], edges, []).levels(rating, segments)
        cells, weights = [], []
        for first, second in itertools.combinations(rating.terms, 2):
            if not {*first.split(":")} & {*second.split(":")}:
                totals = pd.Series(expected).groupby([labels[first], labels[second]]).sum()
                totals = totals[totals >= _LEAST_EXPECTED]
                cells += [[first, second, *own] for own in totals.index]
                weights += totals.tolist()
        if len(rating.terms) < 2:
            raise InputError("+pairs needs two rating factors or more.")
        limits.enforce("Interactions", len(cells), limits.COEFFICIENTS, "Group levels for +pairs.")
        free = np.flatnonzero(cls(cells, edges, weights).centring.diagonal()) if cells else ()
        if not len(free):
            raise InputError(
                f"+pairs needs pairs of levels with exposure for {_LEAST_EXPECTED} claims each."
            )
        return cls([cells[at] for at in free], edges, [weights[at] for at in free])

    @cached_property
    def centring(self) -> sparse.csr_array:
        """From coordinates to effects, which average to 0 in each band of a number.

        They could otherwise stand in for that number's own curve, and hide that it is no line.
        """
        parts = []
        for terms, own in itertools.groupby(
            zip(self.cells, self.weights, strict=True), lambda entry: entry[0][:2]
        ):
            cells, weights = map(np.array, zip(*own, strict=True))
            part = np.eye(len(cells))
            if numeric := [2 + at for at, term in enumerate(terms) if term in self.edges]:
                bands = pd.get_dummies(pd.DataFrame(cells[:, numeric])).to_numpy(float)
                root = np.sqrt(weights)
                part -= bands @ np.linalg.pinv(bands * root[:, None], 1e-10) * root
            parts.append(sparse.csr_array(np.where(np.abs(part) > 1e-10, part, 0)))
        return sparse.block_diag(parts, format="csr")

    @cached_property
    def names(self) -> list[str]:
        return [f"{first}[{one}]:{second}[{other}]" for first, second, one, other in self.cells]

    def levels(self, rating: Rating, segments: pd.DataFrame) -> dict[str, Array]:
        return {
            term: in_bands(segments[term], self.edges[term])
            if term in self.edges
            else rating.values(segments, term).to_numpy()
            for term in rating.terms
        }

    def columns(self, rating: Rating, segments: pd.DataFrame) -> sparse.csr_array:
        return self.members(rating, segments) @ self.centring

    def effects(self, coordinates: Array) -> Array:
        flat = coordinates.reshape(-1, len(self.cells))
        return (self.centring @ flat.T).T.reshape(coordinates.shape)

    def members(self, rating: Rating, segments: pd.DataFrame) -> sparse.csr_array:
        """1 where a segment (down) is in a cell."""
        levels = {
            term: pd.factorize(labels, use_na_sentinel=False)
            for term, labels in self.levels(rating, segments).items()
        }
        columns = np.empty((len(segments), len(self._columns)), np.int32)
        for at, ((first, second), known) in enumerate(self._columns.items()):
            (rows, row_names), (across, across_names) = levels[first], levels[second]
            position, met = pd.factorize(rows * len(across_names) + across)
            one, other = np.divmod(met, len(across_names))
            names = zip(row_names[one], across_names[other], strict=True)
            columns[:, at] = np.array([known.get(own, -1) for own in names])[position]
        is_member = columns >= 0
        starts = np.r_[0, is_member.sum(axis=1).cumsum()]
        entries = np.ones(starts[-1]), columns[is_member], starts
        return sparse.csr_array(entries, (len(segments), len(self.cells)))

    @cached_property
    def _columns(self) -> dict[tuple[str, str], dict[tuple[str, str], int]]:
        """Each cell's place, by its two factors and then by their levels."""
        found: dict[tuple[str, str], dict[tuple[str, str], int]] = {}
        for at, (first, second, one, other) in enumerate(self.cells):
            found.setdefault((first, second), {})[one, other] = at
        return found


def learnt_spread(effects: Array, covariance: Array, spread: float) -> float:
    """The root of the posterior mean of the effects' variance.

    They and their covariance were fitted with `spread`, which leaves the likelihood as a normal.
    """
    variances, axes = np.linalg.eigh(covariance)
    information, pulls = np.maximum(1 / variances - spread**-2, 0), effects @ axes / variances
    spreads = np.geomspace(1e-3, 5 * _SPREAD, 400)
    widening = 1 + spreads[:, None] ** 2 * information
    evidence = ((spreads[:, None] * pulls) ** 2 / widening - np.log(widening)).sum(axis=1) / 2
    weights = special.softmax(evidence + np.log(spreads) - (spreads / _SPREAD) ** 2 / 2)
    return float(np.sqrt(weights @ spreads**2))
