"""Reading formulas, which are limited to expressions that cannot run arbitrary code.

A formula is stored in a saved fit and evaluated again on loading, hence the limit.
"""

import ast
import re
from typing import Any

from bayesbm.errors import InputError

_FUNCTIONS = {"C", "I", "log", "exp", "sqrt", "center", "scale", "poly", "bs", "cr"}
_POWERS = (ast.Pow, ast.LShift)
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.Name, ast.Load, ast.Constant, ast.keyword, ast.List),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def formula_columns(formula: str) -> list[str]:
    """The columns that a formula uses. Raises unless it is plain arithmetic on them."""
    factors = (factor for term in terms_of(formula) for factor in term.factors)
    return list(dict.fromkeys(name for factor in factors for name in names_in(factor)))


def terms_of(formula: str) -> list[Any]:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        terms = list(Formula(re.sub(r"^(?:[^(`~]|`[^`]*`)*~", "", formula)))
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f'The formula "{formula}" cannot be read: {error}') from None
    if "1" not in map(str, terms):
        raise InputError(f'The formula "{formula}" must keep its intercept.')
    return terms


def names_in(factor: Any) -> list[str]:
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


def adds_comparisons(formula: str) -> bool:
    """Whether the formula does arithmetic on comparisons that differs from logic on them."""
    expressions = (f.expr for term in terms_of(formula) for f in term.factors if is_code(f))
    trees = (ast.parse(re.sub(r"`[^`]*`", "0", text), mode="eval") for text in expressions)
    return any(
        compares(node.operand)
        if isinstance(node, ast.UnaryOp)
        else compares(node.left) and compares(node.right)
        for tree in trees
        for node in ast.walk(tree)
        if isinstance(node, ast.BinOp | ast.UnaryOp) and isinstance(node.op, ast.Add | ast.USub)
    )


def curved_columns(formula: str) -> list[str]:
    """The columns that enter a spline or a polynomial."""
    factors = (factor for term in terms_of(formula) for factor in term.factors)
    curved = (factor for factor in factors if re.search(r"\b(poly|bs|cr)\(", factor.expr))
    return list(dict.fromkeys(name for factor in curved for name in names_in(factor)))


def is_code(factor: Any) -> bool:
    return factor.eval_method.value == "python"


def compares(node: ast.AST) -> bool:
    return any(isinstance(part, ast.Compare) for part in ast.walk(node))
