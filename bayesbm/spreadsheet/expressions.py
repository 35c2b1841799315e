"""Spreadsheet formulas that also know their values, for some trial policies.

The values are checked against the library before a workbook is written. Those of the first trial
policy, with which the workbook opens, are stored for viewers that do not calculate.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bayesbm.numerics import Array

_COMPARISON, _JOIN, _SUM, _PRODUCT, _ATOM = range(5)
Operand: TypeAlias = "Expr | float | str"


@dataclass(frozen=True, eq=False)
class Expr:
    text: str
    # Shaped (trial policy,), or for a range (cell, trial policy). NaN is a blank or an error.
    values: Array
    # How tightly the outermost operator binds.
    rank: int = _ATOM

    def __add__(self, other: Operand) -> "Expr":
        return _binary(self, "+", other, np.add, _SUM)

    def __radd__(self, other: float) -> "Expr":
        return lift(other) + self

    def __sub__(self, other: Operand) -> "Expr":
        return _binary(self, "-", other, np.subtract, _SUM)

    def __rsub__(self, other: float) -> "Expr":
        return lift(other) - self

    def __mul__(self, other: Operand) -> "Expr":
        return _binary(self, "*", other, np.multiply, _PRODUCT)

    def __rmul__(self, other: float) -> "Expr":
        return lift(other) * self

    def __truediv__(self, other: Operand) -> "Expr":
        return _binary(self, "/", other, np.divide, _PRODUCT)

    def __rtruediv__(self, other: float) -> "Expr":
        return lift(other) / self

    def __lt__(self, other: Operand) -> "Expr":
        return _binary(self, "<", other, np.less, _COMPARISON)

    def __le__(self, other: Operand) -> "Expr":
        return _binary(self, "<=", other, np.less_equal, _COMPARISON)

    def __gt__(self, other: Operand) -> "Expr":
        return _binary(self, ">", other, np.greater, _COMPARISON)

    def __ge__(self, other: Operand) -> "Expr":
        return _binary(self, ">=", other, np.greater_equal, _COMPARISON)

    def equals(self, other: Operand) -> "Expr":
        return _binary(self, "=", other, np.equal, _COMPARISON)

    def differs(self, other: Operand) -> "Expr":
        return _binary(self, "<>", other, np.not_equal, _COMPARISON)

    def joined(self, other: Operand) -> "Expr":
        return _binary(self, "&", other, np.add, _JOIN)


def lift(value: Operand) -> Expr:
    """Return a number or a text as a constant formula.

    Pass only text written in the library. Users' text goes in cells, and never in a formula.
    """
    if isinstance(value, Expr):
        return value
    if isinstance(value, str):
        return Expr('"' + value.replace('"', '""') + '"', np.array([value], object))
    text = repr(float(value)).removesuffix(".0").upper()
    return Expr(f"({text})" if text[0] == "-" else text, np.array([value], float))


def _counted(values: Array) -> Array:
    """Convert booleans to numbers, as a spreadsheet adds true and true to 2."""
    return values.astype(float) if values.dtype == bool else values


def _binary(left: Expr, sign: str, other: Operand, operation: np.ufunc, rank: int) -> Expr:
    right = lift(other)
    first = left.text if left.rank >= max(rank, _JOIN) else f"({left.text})"
    second = right.text if right.rank > rank else f"({right.text})"
    values = operation(_counted(left.values), _counted(right.values))
    return Expr(first + sign + second, values, rank)


def _function(name: str, compute: Callable[..., Array]) -> Callable[..., Expr]:
    def call(*operands: Operand) -> Expr:
        arguments = [lift(operand) for operand in operands]
        text = f"{name}({','.join(argument.text for argument in arguments)})"
        return Expr(text, compute(*(argument.values for argument in arguments)))

    return call


def _folded(operation: np.ufunc) -> Callable[..., Array]:
    return lambda *arguments: functools.reduce(operation, arguments)


def _entry(cells: Array, position: Array) -> Array:
    is_inside = (position >= 1) & (position <= len(cells))
    rows = np.where(is_inside, position - 1, 0).astype(int)
    return np.where(is_inside, cells[rows, 0], "" if cells.dtype == object else np.nan)


def _is_blank(values: Array) -> Array:
    return values == "" if values.dtype == object else np.isnan(values)


def _part_of(texts: Array, starts: Array, lengths: Array) -> Array:
    rows = np.broadcast(texts, np.nan_to_num(starts).astype(int) - 1, lengths.astype(int))
    return np.array([text[start : start + length] for text, start, length in rows], object)


ABS = _function("ABS", np.abs)
ASINH = _function("ASINH", np.arcsinh)
EXP = _function("EXP", np.exp)
INT = _function("INT", np.floor)
LN = _function("LN", np.log)
MOD = _function("MOD", np.mod)
POWER = _function("POWER", np.power)
SINH = _function("SINH", np.sinh)
SQRT = _function("SQRT", np.sqrt)
MAX = _function("MAX", _folded(np.maximum))
MIN = _function("MIN", _folded(np.minimum))
AND = _function("AND", _folded(np.logical_and))
OR = _function("OR", _folded(np.logical_or))
IF = _function("IF", np.where)
IFERROR = _function("IFERROR", lambda tried, _: tried)
ISBLANK = _function("ISBLANK", _is_blank)
ISNUMBER = _function("ISNUMBER", np.isfinite)
N = _function("N", np.nan_to_num)
EXACT = _function("EXACT", np.equal)
INDEX = _function("INDEX", _entry)
MID = _function("MID", _part_of)
VALUE = _function("VALUE", lambda texts: np.array([float(text or "nan") for text in texts]))
# Sums an expression of ranges. SUMPRODUCT evaluates it as an array without Ctrl+Shift+Enter.
SUMPRODUCT = _function("SUMPRODUCT", lambda terms: terms.sum(axis=0))
_MAX_DOWN = _function("MAX", lambda terms: terms.max(axis=0, keepdims=True))


def largest(terms: Expr) -> Expr:
    return SUMPRODUCT(_MAX_DOWN(terms))


def count(tests: Expr) -> Expr:
    return SUMPRODUCT(tests * 1)
