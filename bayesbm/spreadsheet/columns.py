"""The columns of a design matrix, for the one policy on the sheet."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.model import curves
from bayesbm.model.pairs import Pairs
from bayesbm.model.rating import Rating
from bayesbm.spreadsheet.expressions import Expr
from bayesbm.spreadsheet.factors import Factors
from bayesbm.spreadsheet.piecewise import piecewise
from bayesbm.spreadsheet.sheets import Category

# A smoothed factor is a cubic of a cubic.
_SMOOTH_DEGREE = 9


@dataclass(frozen=True)
class Column:
    """The product of its numbers where each category has its level, and elsewhere 0."""

    categories: tuple[Category, ...] = ()
    levels: tuple[int, ...] = ()
    numbers: tuple[Expr, ...] = ()

    def __mul__(self, other: "Column") -> "Column":
        return Column(
            self.categories + other.categories,
            self.levels + other.levels,
            self.numbers + other.numbers,
        )


def term_columns(factors: Factors, rating: Rating) -> list[Column]:
    """Of a rating without a formula, in the order of its names."""
    found: list[Column] = []
    for term in rating.terms:
        if term in rating.levels:
            category = factors.level_of(rating, term)
            found += [Column((category,), (at,)) for at in range(1, len(category.labels))]
        elif knots := rating.knots.get(term):
            found += [Column(numbers=(curve,)) for curve in _smooth(factors, term, knots)]
        else:
            found.append(Column(numbers=(factors.values[term],)))
    return found


def _smooth(factors: Factors, term: str, knots: list[float]) -> list[Expr]:
    return piecewise(
        factors.sheets,
        term,
        factors.values[term],
        knots,
        _SMOOTH_DEGREE,
        lambda at: np.delete(curves.spline_columns(pd.Series(at), knots), len(knots) // 2, axis=1),
    )


def pair_columns(factors: Factors, rating: Rating, pairs: Pairs) -> list[Column]:
    categories = {
        term: factors.band_of(term, pairs.edges[term])
        if term in pairs.edges
        else factors.level_of(rating, term)
        for term in rating.terms
    }

    def column(term: str, level: str) -> Column:
        return Column((categories[term],), (categories[term].labels.index(level),))

    return [column(first, one) * column(second, other) for first, second, one, other in pairs.cells]
