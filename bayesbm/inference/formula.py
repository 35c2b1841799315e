"""Design matrices from formulas, limited to expressions that cannot run arbitrary code.

A formula is stored in a saved fit and evaluated again on loading, hence the limit.
"""

import ast
import re
import warnings

import numpy as np
import pandas as pd

from bayesbm.errors import InputError

_FUNCTIONS = {"C", "I", "log", "exp", "sqrt", "center", "scale", "poly", "bs", "cr"}
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.Name, ast.Load, ast.Constant, ast.keyword, ast.List),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def formula_columns(formula: str) -> list[str]:
    """The columns that a formula uses. Raises unless it is plain arithmetic on them."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        terms = list(Formula(formula.split("~")[-1]))
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f'The formula "{formula}" cannot be read: {error}') from None
    if "1" not in map(str, terms):
        raise InputError(f'The formula "{formula}" must keep its intercept.')
    columns = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            columns.append(factor.expr)
        elif factor.eval_method.value == "python":
            columns += _checked_names(factor.expr)
    return list(dict.fromkeys(columns))


def _checked_names(expression: str) -> list[str]:
    escaped = re.findall(r"`([^`]*)`", expression)
    try:
        nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "0", expression), mode="eval")))
    except SyntaxError:
        raise InputError(f'"{expression}" in the formula cannot be read.') from None
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    known = all(isinstance(name, ast.Name) and name.id in _FUNCTIONS for name in called)
    texts = any(isinstance(n, ast.Constant) and not isinstance(n.value, int | float) for n in nodes)
    if texts or not known or not all(isinstance(node, _SYNTAX) for node in nodes):
        raise InputError(
            f'"{expression}" is not allowed in a formula. Use columns, numbers, arithmetic and '
            f"{', '.join(sorted(_FUNCTIONS))}."
        )
    return escaped + [n.id for n in nodes if isinstance(n, ast.Name) and n not in called]


def formula_matrix(formula: str, training: pd.DataFrame, segments: pd.DataFrame) -> pd.DataFrame:
    """The columns for `segments`, with levels, centres and knots taken from `training`."""
    from formulaic import model_matrix
    from formulaic.errors import DataMismatchWarning, FormulaicError

    formula_columns(formula)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            context = {"sqrt": np.sqrt}
            fitted = model_matrix(
                formula.split("~")[-1], training, context=context, na_action="raise"
            )
            matrix = fitted.model_spec.get_model_matrix(segments, context=context)
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        raise InputError(f'The formula "{formula}" does not fit the data: {error}') from None
    frame = pd.DataFrame(matrix).drop(columns="Intercept").astype(float)
    if not np.isfinite(frame.to_numpy()).all():
        raise InputError(f'The formula "{formula}" gives infinite values on this data.')
    return frame.rename(columns=lambda name: name.replace("[T.", "["))
