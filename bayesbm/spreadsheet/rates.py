"""What is linear in the factors: the log of the claim rate, of the mean claim, and the like."""

import functools
import math
import operator
from collections.abc import Iterator

import numpy as np

from bayesbm import limits
from bayesbm.model.rating import Rating
from bayesbm.model.structure import COEFFICIENT, INTERACTION, Structure
from bayesbm.numerics import Array
from bayesbm.portfolio.census import TARIFF
from bayesbm.spreadsheet.columns import Column, pair_columns, term_columns
from bayesbm.spreadsheet.expressions import EXP, SUMPRODUCT, Expr
from bayesbm.spreadsheet.factors import Factors
from bayesbm.spreadsheet.formulas import formula_columns
from bayesbm.spreadsheet.sheets import Category, Sheets

# A column's name, the column, and its coefficient.
Effect = tuple[str, Column, float]
# Whole numbers up to this are exact in a spreadsheet.
_MOST_CELLS = 10**14


def level(factors: Factors, structure: Structure, vector: Array, subject: str) -> Expr:
    """The exponential of `Structure.log_levels`, which with a trend is next year's."""
    rating, constant = structure.rating, vector[0] + np.log(structure.unit)
    coefficients = vector[structure.place(COEFFICIENT)] if rating.names else np.zeros(0)
    if structure.trend:
        constant += structure.trend.log_levels(vector, np.array([np.inf]))[0]
    interactions: list[Effect] = []
    if pairs := structure.pairs:
        effects = pairs.effects(vector[structure.place(INTERACTION)])
        columns = pair_columns(factors, rating, pairs)
        interactions = list(zip(pairs.names, columns, effects, strict=True))
    log = linear(factors, rating, constant, coefficients, f"Log {subject}", interactions)
    found = EXP(log)
    if structure.family.outcome.counts and TARIFF in factors.values:
        found *= factors.values[TARIFF]
    return factors.sheets.working.step(subject.capitalize(), found)


def linear(
    factors: Factors,
    rating: Rating,
    constant: float,
    coefficients: Array,
    subject: str,
    interactions: list[Effect] | None = None,
) -> Expr:
    """The constant, plus `Rating.matrix` times the coefficients."""
    sheets = factors.sheets
    columns = formula_columns(factors, rating) if rating.formula else term_columns(factors, rating)
    effects = list(zip(rating.names, columns, coefficients, strict=True))
    intercept = float(constant - coefficients @ rating.centres)
    start = sheets.working.given(f"{subject}: intercept", intercept)
    terms = [
        *_terms(sheets, subject, effects),
        *_terms(sheets, f"{subject}, pairs", interactions or []),
    ]
    return sheets.working.total(subject, [(f"{subject}: constant", start), *terms])


def _terms(sheets: Sheets, subject: str, effects: list[Effect]) -> Iterator[tuple[str, Expr]]:
    """Columns that differ only in their levels share a table, and make one term."""
    groups: dict[tuple[tuple[Category, ...], tuple[Expr, ...]], list[Effect]] = {}
    for effect in effects:
        groups.setdefault((effect[1].categories, effect[1].numbers), []).append(effect)
    for (categories, numbers), members in groups.items():
        name, _, coefficient = members[0]
        if categories:
            name = " × ".join(category.name for category in categories)
            name += " × a number" if numbers else ""
            value = _looked_up(sheets, f"{subject}: {name}", categories, members)
        else:
            value = sheets.working.given(f"{subject}: coefficient of {name}", coefficient)
        yield f"{subject}: effect of {name}", functools.reduce(operator.mul, numbers, value)


def _looked_up(
    sheets: Sheets, heading: str, categories: tuple[Category, ...], members: list[Effect]
) -> Expr:
    """The coefficient of the policy's levels, or 0 if they have none."""
    shape = [len(category.labels) for category in categories]
    limits.enforce(f"{heading}: combinations of levels", math.prod(shape), _MOST_CELLS)
    key = categories[0].position
    for category in categories[1:]:
        key = (key - 1) * len(category.labels) + category.position
    names, columns, coefficients = zip(*members, strict=True)
    keys = [int(np.ravel_multi_index(column.levels, shape)) + 1 for column in columns]
    sheets.table(heading, names)
    is_it = sheets.table(f"{heading}: position", keys).equals(key)
    return SUMPRODUCT(is_it * sheets.table(f"{heading}: coefficient", np.array(coefficients)))
