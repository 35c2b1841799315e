"""Design matrices from formulas, limited to expressions that cannot run arbitrary code.

A formula is stored in a saved fit and evaluated again on loading, hence the limit.
"""

import ast
import math
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbm.errors import InputError

_FUNCTIONS = {"C", "I", "log", "exp", "sqrt", "center", "scale", "poly", "bs", "cr"}
_ENOUGH_ROWS = 3000
_POWERS = (ast.Pow, ast.LShift)
_BASIS_SIZE = re.compile(r"\b(?:poly|bs|cr)\([^\[]*?(?:, |\bdf=|\bdegree=)(\d+)(?=[,)])")
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.Name, ast.Load, ast.Constant, ast.keyword, ast.List),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def formula_columns(formula: str) -> list[str]:
    """The columns that a formula uses. Raises unless it is plain arithmetic on them."""
    factors = (factor for term in _terms(formula) for factor in term.factors)
    return list(dict.fromkeys(name for factor in factors for name in _names(factor)))


def formula_width(formula: str, segments: pd.DataFrame) -> int:
    """About how many columns a formula makes, found without making them."""

    def width(factor: Any) -> int:
        if size := _BASIS_SIZE.search(factor.expr):
            return int(size[1])
        values = segments[_names(factor)].drop_duplicates()
        is_text = factor.eval_method.value == "lookup" and values.dtypes.iloc[0].kind != "f"
        if is_text or re.fullmatch(r"C\((\w+|`[^`]*`)\)", factor.expr):
            return len(values) - 1
        if factor.expr.startswith("C("):
            some = values[:_ENOUGH_ROWS]
            return len(formula_matrix(factor.expr, some, some)[0])
        return 1

    terms = [term for term in _terms(formula) if str(term) != "1"]
    return sum(math.prod(map(width, term.factors)) for term in terms)


def _terms(formula: str) -> list[Any]:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        terms = list(Formula(formula.split("~")[-1]))
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f'The formula "{formula}" cannot be read: {error}') from None
    if "1" not in map(str, terms):
        raise InputError(f'The formula "{formula}" must keep its intercept.')
    return terms


def _names(factor: Any) -> list[str]:
    kind = factor.eval_method.value
    if kind == "python":
        return _checked_names(factor.expr)
    return [factor.expr] if kind == "lookup" else []


def _checked_names(expression: str) -> list[str]:
    escaped = re.findall(r"`([^`]*)`", expression)
    try:
        nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "0", expression), mode="eval")))
    except SyntaxError:
        raise InputError(f'"{expression}" in the formula cannot be read.') from None
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    known = all(isinstance(name, ast.Name) and name.id in _FUNCTIONS for name in called)
    texts = any(isinstance(n, ast.Constant) and not isinstance(n.value, int | float) for n in nodes)
    plain = all(isinstance(node, _SYNTAX) and not _can_explode(node) for node in nodes)
    if texts or not known or not plain:
        raise InputError(
            f'"{expression}" is not allowed in a formula. Use columns, numbers, arithmetic and '
            f"{', '.join(sorted(_FUNCTIONS))}."
        )
    return escaped + [n.id for n in nodes if isinstance(n, ast.Name) and n not in called]


def _can_explode(node: ast.AST) -> bool:
    """Python would work out a repeated list or a tower of whole numbers, however long it took."""
    if not isinstance(node, ast.BinOp):
        return False
    if isinstance(node.left, ast.List) or isinstance(node.right, ast.List):
        return True
    inside = list(ast.walk(node))
    if not isinstance(node.op, _POWERS) or any(isinstance(part, ast.Name) for part in inside):
        return False
    large = any(isinstance(part, ast.Constant) and part.value > 1000 for part in inside)  # type: ignore[operator]
    return large or sum(isinstance(part, _POWERS) for part in inside) > 1


def formula_matrix(
    formula: str, training: pd.DataFrame, segments: pd.DataFrame
) -> tuple[list[str], sparse.csc_array]:
    """The named columns for `segments`, with levels, centres and knots taken from `training`."""
    from formulaic import model_matrix
    from formulaic.errors import DataMismatchWarning, FormulaicError

    formula_columns(formula)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            context, terms = {"sqrt": np.sqrt}, formula.split("~")[-1]
            spec = model_matrix(
                terms, training, context=context, na_action="raise", output="sparse"
            ).model_spec
            matrix = spec.get_model_matrix(segments, context=context)
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        raise InputError(f'The formula "{formula}" does not fit the data: {error}') from None
    # The first column is the intercept.
    columns = sparse.csc_array(matrix[:, 1:], dtype=float)
    if not np.isfinite(columns.data).all():
        raise InputError(f'The formula "{formula}" gives infinite values on this data.')
    return [name.replace("[T.", "[") for name in spec.column_names[1:]], columns
