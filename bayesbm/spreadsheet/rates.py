"""What is linear in the factors: the log of the claim rate, of the mean claim, and the like."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayesbm import limits
from bayesbm.model.response import Response
from bayesbm.model.terms.base import SheetEffect, Term
from bayesbm.model.terms.factor import Factor
from bayesbm.model.terms.formula import Formula
from bayesbm.numerics import Array
from bayesbm.spreadsheet.columns import Column
from bayesbm.spreadsheet.expressions import EXP, LN, SUMPRODUCT, Expr
from bayesbm.spreadsheet.factors import Factors
from bayesbm.spreadsheet.formulas import formula_columns
from bayesbm.spreadsheet.piecewise import piecewise
from bayesbm.spreadsheet.sheets import Category, Sheets

Effect = SheetEffect[Column]
# Whole numbers up to this are exact in a spreadsheet.
_MOST_CELLS = 10**14


@dataclass(frozen=True)
class _PolicySheet:
    """The `PolicySheet` from which terms get the formulas for their columns."""

    factors: Factors

    def number(self, column: str) -> Column:
        return Column(numbers=(self.factors.values[column],))

    def logarithm(self, column: str) -> Column:
        return Column(numbers=(LN(self.factors.values[column]),))

    def indicator(self, factor: Factor, level: str) -> Column:
        return Column((self.factors.level_of(factor),), (factor.levels.index(level),))

    def curves(
        self, column: str, knots: Sequence[float], degree: int, basis: Callable[[Array], Array]
    ) -> list[Column]:
        sheets, number = self.factors.sheets, self.factors.values[column]
        curves = piecewise(sheets, column, number, knots, degree, basis)
        return [Column(numbers=(curve,)) for curve in curves]

    def formula_columns(self, term: Formula) -> list[Column]:
        return formula_columns(self.factors, term)


def level(factors: Factors, response: Response, vector: Array, subject: str) -> Expr:
    """Return the formula for the policy's a priori level in the year being priced."""
    intercept, coefficients = (
        vector[0] + np.log(response.risk.unit),
        vector[len(response.scalars) :],
    )
    log = linear(factors, response.terms, intercept, coefficients, f"Log {subject}")
    return factors.sheets.working.step(subject.capitalize(), EXP(log))


def linear(
    factors: Factors, terms: Iterable[Term], intercept: float, coefficients: Array, subject: str
) -> Expr:
    """Return the formula for the intercept plus the terms' linear predictor."""
    sheets, effects = factors.sheets, []
    for term in terms:
        of_term, coefficients = np.split(coefficients, [term.width])
        intercept += term.sheet_constant(of_term)
        effects += term.sheet_effects(_PolicySheet(factors), of_term)
    start = sheets.working.given(f"{subject}: intercept", float(intercept))
    summands = [(f"{subject}: constant", start), *_summands(sheets, subject, effects)]
    return sheets.working.total(subject, summands)


def _summands(sheets: Sheets, subject: str, effects: list[Effect]) -> Iterator[tuple[str, Expr]]:
    """Yield the label and the formula of each summand of a linear predictor.

    Columns that differ only in their levels share a table, and make one summand.
    """
    groups: dict[tuple[tuple[Category, ...], tuple[Expr, ...]], list[Effect]] = {}
    for effect in effects:
        groups.setdefault((effect.cell.categories, effect.cell.numbers), []).append(effect)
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
    """Return the coefficient of the policy's levels, or 0 if they have none."""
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
