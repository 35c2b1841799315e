"""The columns of a model's formula, translated into a spreadsheet's."""

import ast
import functools
import itertools
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.model.terms.factor import Factor as RatingFactor
from bayesbm.model.terms.formula import Formula
from bayesbm.model.terms.formula_syntax import is_code, terms_of
from bayesbm.numerics import Array
from bayesbm.spreadsheet.columns import Column
from bayesbm.spreadsheet.expressions import (
    ABS,
    EXP,
    INT,
    ISNUMBER,
    LN,
    MAX,
    MOD,
    POWER,
    SQRT,
    SUMPRODUCT,
    Expr,
    lift,
)
from bayesbm.spreadsheet.factors import Factors
from bayesbm.spreadsheet.piecewise import piecewise
from bayesbm.spreadsheet.sheets import Category

if TYPE_CHECKING:
    from formulaic.parser.types import Factor

_FUNCTIONS: dict[str, Callable[..., Expr]] = {"I": lift, "log": LN, "exp": EXP, "sqrt": SQRT}
_ARITHMETIC: dict[type, Callable[..., Expr]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: POWER,
}
# By a fraction, programs round these differently.
_BY_WHOLE_NUMBERS: dict[type, Callable[..., Expr]] = {
    ast.FloorDiv: lambda left, right: INT(left / right),
    ast.Mod: MOD,
}
_LOGIC: dict[type, Callable[..., Expr]] = {
    ast.BitAnd: operator.mul,
    ast.BitOr: MAX,
    ast.BitXor: lambda left, right: ABS(left - right),
}
_COMPARISONS: dict[type, Callable[..., Expr]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: Expr.equals,
    ast.NotEq: Expr.differs,
}


def formula_columns(factors: Factors, formula: Formula) -> list[Column]:
    """Return the spreadsheet's column for each coefficient of a model formula, in order."""
    terms = [term.factors for term in terms_of(formula.text) if str(term) != "1"]
    distinct = {factor.expr: factor for term in terms for factor in term}
    columns_by_factor = {
        text: _Factor(factors, formula, factor).columns() for text, factor in distinct.items()
    }
    by_label: dict[str, Column] = {}
    for term in terms:
        # An interaction brings the main effects that the formula lacks, so a factor may be absent.
        for chosen in itertools.product(
            *([None, *columns_by_factor[factor.expr].items()] for factor in term)
        ):
            if present := [pair for pair in chosen if pair]:
                names, columns = zip(*present, strict=True)
                name = ":".join(names).replace("[T.", "[")
                by_label[name] = functools.reduce(operator.mul, columns)
    if missing := [name for name in formula.labels if name not in by_label]:
        raise _refusal(missing[0])
    return [by_label[name] for name in formula.labels]


def _refusal(expression: str) -> InputError:
    return InputError(
        f'A calculator cannot hold "{expression}" of the formula. '
        "Compute it as a column of the data, and fit again."
    )


@dataclass
class _Factor:
    factors: Factors
    formula: Formula
    factor: "Factor"

    @property
    def _with_levels(self) -> dict[str, RatingFactor]:
        return {factor.name: factor for factor in self.formula.factors if factor.levels}

    def columns(self) -> dict[str, Column]:
        """Return by name all the columns that this factor may bring to a term."""
        text = self.factor.expr
        quoted = re.sub(r"`([^`]*)`", lambda match: repr(match[1]), text)
        node = ast.parse(quoted if is_code(self.factor) else repr(text), mode="eval").body
        function = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
        inner = node.args[0] if isinstance(node, ast.Call) and node.args else node
        if function in ("", "C") and (name := _column_name(inner)) in self._with_levels:
            category = self.factors.level_of(self._with_levels[name])
            labels = enumerate(category.labels)
            return {f"{text}[{label}]": Column((category,), (level,)) for level, label in labels}
        if function == "C":
            return self._distinct_values(inner)
        if isinstance(node, ast.Call) and function in ("poly", "bs", "cr"):
            return self._basis(node, function)
        return {text: Column(numbers=(self._on_sheet(node, text),))}

    def _on_sheet(self, node: ast.expr, label: str) -> Expr:
        number = self._translated(node, self.factors.values)
        number = self.factors.sheets.working.step(label, number)
        self.factors.require(ISNUMBER(number), f"{label} has no value for these factors.")
        return number

    def _when_fitted(self, node: ast.expr) -> Array:
        """Return an expression's value in each fitted segment, which set the centres and knots."""
        fitted = self.factors.fitted
        return self._translated(node, {n: Expr("", fitted[n].to_numpy()) for n in fitted}).values

    def _distinct_values(self, node: ast.expr) -> dict[str, Column]:
        text, sheets = self.factor.expr, self.factors.sheets
        values = np.unique(self._when_fitted(node))
        number = self._on_sheet(node, f"Within {text}")
        is_it = sheets.table(f"{text}: values", values).equals(number)
        position = SUMPRODUCT(is_it * sheets.table("position", np.arange(1, len(values) + 1)))
        labels = [f"{value:.15g}" for value in values]
        category = Category(text, labels, sheets.working.step(f"{text}: position", position))
        self.factors.require(category.position > 0, f"The fitted data have no such {text}.")
        columns: dict[str, Column] = {}
        for level, value in enumerate(values.tolist()):
            spellings = [value]
            if value.is_integer():
                spellings += [int(value), bool(value)] if value in (0, 1) else [int(value)]
            columns |= {
                f"{text}[{spelling}]": Column((category,), (level,)) for spelling in spellings
            }
        return columns

    def _basis(self, call: ast.Call, function: str) -> dict[str, Column]:
        text, transform = self.factor.expr, self._transform(call, function)
        fitted = self._when_fitted(call.args[0])
        names = list(transform.columns(fitted))
        if function == "poly":
            knots, degree = [fitted.min(), fitted.max()], len(names)
        else:
            knots = np.ravel(transform.state["knots"]).tolist()
            # A B-spline's first knot stands once more than its degree.
            degree = max(knots.count(knots[0]) - 1, 3)
        number = self._on_sheet(call.args[0], f"Within {text}")
        curves = piecewise(self.factors.sheets, text, number, knots, degree, transform.matrix)
        return {
            f"{text}[{n}]": Column(numbers=(curve,)) for n, curve in zip(names, curves, strict=True)
        }

    def _transform(self, call: ast.Call, function: str) -> "_Transform":
        try:
            arguments = [ast.literal_eval(argument) for argument in call.args[1:]]
            named = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
        except ValueError:
            raise _refusal(self.factor.expr) from None
        if not call.args:
            raise _refusal(self.factor.expr)
        if function == "bs":
            named.setdefault("extrapolation", "clip")
        return _Transform(function, arguments, named, {})

    def _translated(self, node: ast.expr, values: dict[str, Expr]) -> Expr:
        def of(child: ast.expr) -> Expr:
            return self._translated(child, values)

        if (name := _column_name(node)) in values and name not in self._with_levels:
            return values[name]
        match node:
            case ast.Constant(int(number) | float(number)):
                return lift(number)
            case ast.UnaryOp(ast.UAdd(), operand):
                return of(operand)
            case ast.UnaryOp(ast.USub(), operand):
                return 0 - of(operand)
            case ast.UnaryOp(ast.Invert(), operand) if _is_logical(operand):
                return 1 - of(operand)
            case ast.BinOp(left, ast.Add(), right) if self.formula.logical_sums and _is_logical(
                node
            ):
                return MAX(of(left), of(right))
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                return _ARITHMETIC[type(sign)](of(left), of(right))
            case ast.BinOp(left, sign, ast.Constant(int(by))) if type(sign) in _BY_WHOLE_NUMBERS:
                return _BY_WHOLE_NUMBERS[type(sign)](of(left), by)
            case ast.BinOp(left, sign, right) if type(sign) in _LOGIC and _is_logical(node):
                return _LOGIC[type(sign)](of(left), of(right))
            case ast.Compare(left, [sign], [right]) if type(sign) in _COMPARISONS:
                return _COMPARISONS[type(sign)](of(left), of(right)) * 1
            case ast.Call(ast.Name(function), [argument], []) if function in _FUNCTIONS:
                return _FUNCTIONS[function](of(argument))
            case ast.Call(ast.Name("center" | "scale" as function), [argument, *_]):
                transform = self._transform(node, function)
                transform.columns(self._when_fitted(argument))
                centre, scale = transform.state["center"], transform.state["scale"]
                return (of(argument) - float(centre or 0)) / float(scale or 1)
        raise _refusal(self.factor.expr)


@dataclass
class _Transform:
    """A stateful transform of formulaic. The first values that it meets settle its `state`."""

    function: str
    arguments: list[object]
    named: dict[str, object]
    state: dict[str, Array]

    def columns(self, values: Array) -> dict[int, Array]:
        from formulaic.transforms import TRANSFORMS

        transformed = TRANSFORMS[self.function](
            values, *self.arguments, _state=self.state, **self.named
        )
        if isinstance(transformed, dict):
            return dict(transformed)
        return dict(enumerate(np.atleast_2d(np.asarray(transformed).T), start=1))

    def matrix(self, values: Array) -> Array:
        return pd.DataFrame(self.columns(values)).to_numpy()


def _is_logical(node: ast.expr) -> bool:
    """Return whether an expression is made of comparisons alone."""
    if isinstance(node, ast.BinOp):
        return _is_logical(node.left) and _is_logical(node.right)
    return (
        _is_logical(node.operand)
        if isinstance(node, ast.UnaryOp)
        else isinstance(node, ast.Compare)
    )


def _column_name(node: ast.expr) -> str:
    """Return the name of the column that a node stands for, or "" if it is no column.

    A name in backticks has become a string, and a formula can have no other strings.
    """
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value
    return node.id if isinstance(node, ast.Name) else ""
