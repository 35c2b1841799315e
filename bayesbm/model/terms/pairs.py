"""Interactions: one effect for each pair of levels of two factors, all shrunk toward zero."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.model.names import PAIRS
from bayesbm.model.priors import Prior
from bayesbm.model.terms.base import Block, Cell, PolicySheet, RatingTable, SheetEffect, Term
from bayesbm.model.terms.design import Design
from bayesbm.model.terms.factor import CROSS, Factor
from bayesbm.model.terms.quantiles import band_labels, quantile_edges
from bayesbm.numerics import Array

INTERACTION = Block("interaction", "pair", Prior("normal", (0.0, 0.2), True), is_random=True)
# A pair of levels with fewer expected claims is left out, as it would be shrunk to about zero.
_LEAST_EXPECTED = 5
_NUMERIC_BANDS = 4
_NOTE = (
    "A pair of levels that is not listed has 1. Factors and their interactions can stand "
    "in for each other, so their intervals are wider than that of their product."
)


class Pair(NamedTuple):
    factors: tuple[str, str]
    levels: tuple[str, str]
    # The claims that its exposure would have at the book's mean frequency.
    expected: float


@dataclass(frozen=True, eq=False)
class Pairs(Term):
    # A number interacts by its bands, so all of these have levels.
    factors: tuple[Factor, ...]
    # The names of the factors that are numbers in their main effect.
    numeric: tuple[str, ...]
    # One for each coefficient. The pairs of two factors stand together.
    pairs: tuple[Pair, ...]
    kind = part = PAIRS

    @classmethod
    def of(cls, factors: Iterable[Factor], segments: pd.DataFrame, expected: Array) -> Self:
        """Return the interactions of every two factors, for pairs of levels with enough exposure.

        `expected` has each segment's claims at the book's mean frequency.
        """
        factors = list(factors)
        if len(factors) < 2:
            raise InputError("+pairs needs two rating factors or more.")
        numeric = tuple(factor.name for factor in factors if not factor.levels)
        banded = tuple(_with_levels(factor, segments, expected) for factor in factors)
        levels = {factor: factor.values(segments).to_numpy() for factor in banded}
        pairs = []
        for first, second in itertools.combinations(banded, 2):
            if not {*first.columns} & {*second.columns}:
                totals = pd.Series(expected).groupby([levels[first], levels[second]]).sum()
                kept = totals[totals >= _LEAST_EXPECTED]
                pairs += [Pair((first.name, second.name), *entry) for entry in kept.items()]
        limits.enforce("Interactions", len(pairs), limits.COEFFICIENTS, "Group levels for +pairs.")
        is_free = cls(banded, numeric, tuple(pairs)).centring.diagonal() if pairs else []
        if not np.any(is_free):
            raise InputError(
                f"+pairs needs pairs of levels with exposure for {_LEAST_EXPECTED} claims each."
            )
        return cls(banded, numeric, tuple(itertools.compress(pairs, is_free)))

    @cached_property
    def labels(self) -> list[str]:
        return ["{0[0]}[{1[0]}]:{0[1]}[{1[1]}]".format(*pair) for pair in self.pairs]

    @property
    def blocks(self) -> dict[Block, list[str]]:
        return {INTERACTION: self.labels}

    @property
    def always_shrunk(self) -> Array:
        return np.ones(self.width, bool)

    @cached_property
    def _positions(self) -> dict[tuple[str, str], dict[tuple[str, str], int]]:
        """The position of each pair's coefficient, by its two factors and then by their levels."""
        positions: dict[tuple[str, str], dict[tuple[str, str], int]] = {}
        for position, pair in enumerate(self.pairs):
            positions.setdefault(pair.factors, {})[pair.levels] = position
        return positions

    @cached_property
    def centring(self) -> sparse.csr_array:
        """The matrix from coefficients to effects that average to 0 in each band of a number.

        The effects could otherwise stand in for that number's own curve, and hide that it is no
        straight line.
        """
        diagonal = []
        for names, positions in self._positions.items():
            projection = np.eye(len(positions))
            if sides := [side for side, name in enumerate(names) if name in self.numeric]:
                levels = pd.DataFrame(np.array(list(positions))[:, sides])
                bands = pd.get_dummies(levels).to_numpy(float)
                root = np.sqrt([self.pairs[position].expected for position in positions.values()])
                projection -= bands @ np.linalg.pinv(bands * root[:, None], 1e-10) * root
            diagonal.append(sparse.csr_array(np.where(np.abs(projection) > 1e-10, projection, 0)))
        return sparse.block_diag(diagonal, format="csr")

    def _pair_of_segments(self, segments: pd.DataFrame) -> Array:
        """Return the position of each segment's interaction coefficients, or −1 for none.

        The result is shaped (segment, pair of factors).
        """
        levels = {
            factor.name: pd.factorize(factor.values(segments).to_numpy(), use_na_sentinel=False)
            for factor in self.factors
        }
        pair_of = np.empty((len(segments), len(self._positions)), np.int32)
        for column, ((first, second), positions) in enumerate(self._positions.items()):
            (down, down_levels), (across, across_levels) = levels[first], levels[second]
            combination, distinct = pd.factorize(down * len(across_levels) + across)
            one, other = np.divmod(distinct, len(across_levels))
            keys = zip(down_levels[one], across_levels[other], strict=True)
            pair_of[:, column] = np.array([positions.get(key, -1) for key in keys])[combination]
        return pair_of

    def indicators(self, segments: pd.DataFrame) -> sparse.csr_array:
        """Return a matrix shaped (segment, pair) that is 1 where the segment has both levels."""
        pair_of = self._pair_of_segments(segments)
        has_pair = pair_of >= 0
        starts = np.r_[0, has_pair.sum(axis=1).cumsum()]
        entries = np.ones(starts[-1]), pair_of[has_pair], starts
        return sparse.csr_array(entries, (len(segments), self.width))

    def design(self, segments: pd.DataFrame) -> Design:
        return Design.of(self.indicators(segments) @ self.centring)

    def reported(self, coefficients: Array) -> Array:
        return (self.centring @ coefficients.reshape(-1, self.width).T).T.reshape(
            coefficients.shape
        )

    def rating_tables(
        self, segments: pd.DataFrame, given_bands: Mapping[str, list[float]]
    ) -> Iterator[RatingTable]:
        pair_of = self._pair_of_segments(segments)
        for column, (names, positions) in zip(pair_of.T, self._positions.items(), strict=True):
            rows = np.array(list(positions.values()))
            labels = [CROSS.join(levels) for levels in positions]
            row_of_segment = np.where(column < 0, -1, column - rows[0])
            yield RatingTable(
                ":".join(names), labels, row_of_segment, self.centring[rows], _NOTE, True
            )

    def sheet_effects(
        self, sheet: PolicySheet[Cell], coefficients: Array
    ) -> list[SheetEffect[Cell]]:
        factors = {factor.name: factor for factor in self.factors}

        def cell(pair: Pair) -> Cell:
            first, second = map(sheet.indicator, (factors[n] for n in pair.factors), pair.levels)
            return first * second

        cells = map(cell, self.pairs)
        return list(map(SheetEffect, self.labels, cells, self.reported(coefficients)))

    def notes(self, priors: Mapping[str, Prior]) -> Iterator[str]:
        prior = priors[INTERACTION.name]
        source = "learnt from the data" if prior.is_learnt else "as given"
        yield (
            f"The {self.width:,} interactions are shrunk with a standard deviation "
            f"of {prior.standard_deviation:.3g} in the log rate, {source}."
        )

    def saved(self) -> dict[str, object]:
        return {
            "factors": [factor.saved() for factor in self.factors],
            "numeric": self.numeric,
            "pairs": [
                {"factors": pair.factors, "levels": pair.levels, "expected": pair.expected}
                for pair in self.pairs
            ],
        }

    @classmethod
    def restore(cls, saved: dict, segments: pd.DataFrame) -> Self:
        pairs = (
            Pair(tuple(pair["factors"]), tuple(pair["levels"]), pair["expected"])
            for pair in saved["pairs"]
        )
        factors = tuple(map(Factor.restore, saved["factors"]))
        return cls(factors, tuple(saved["numeric"]), tuple(pairs))


def _with_levels(factor: Factor, segments: pd.DataFrame, weights: Array) -> Factor:
    if factor.levels:
        return factor
    edges = quantile_edges(segments[factor.name], weights, _NUMERIC_BANDS)
    return Factor(factor.name, tuple(band_labels(edges)), tuple(edges))
