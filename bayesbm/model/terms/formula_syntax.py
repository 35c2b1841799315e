"""Reading formulas, which are limited to expressions that cannot run arbitrary code.

A formula is stored in a saved fit and evaluated again on loading, hence the limit.
"""

import ast
import re
from typing import TYPE_CHECKING

from bayesbm.errors import InputError

if TYPE_CHECKING:
    from formulaic.parser.types import Factor, Term

_BASES = ("poly", "bs", "cr")
_FUNCTIONS = {"C", "I", "log", "exp", "sqrt", "center", "scale", *_BASES}
_POWERS = (ast.Pow, ast.LShift)
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.Name, ast.Load, ast.Constant, ast.keyword, ast.List),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def formula_columns(formula: str) -> list[str]:
    """Return the columns that a formula uses, and refuse anything but plain arithmetic on them."""
    factors = (factor for term in terms_of(formula) for factor in term.factors)
    return list(dict.fromkeys(name for factor in factors for name in names_in(factor)))


def terms_of(formula: str) -> list["Term"]:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        terms = list(Formula(re.sub(r"^(?:[^(`~]|`[^`]*`)*~", "", formula)))
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f'The formula "{formula}" cannot be read: {error}') from None
    if "1" not in map(str, terms):
        raise InputError(f'The formula "{formula}" must keep its intercept.')
    return terms


def names_in(factor: "Factor") -> list[str]:
    kind = factor.eval_method.value
    if kind == "python":
        return _checked_names(factor.expr)
    return [factor.expr] if kind == "lookup" else []


def _nodes(expression: str) -> list[ast.AST]:
    """Return the nodes of a factor's syntax tree, the outermost first.

    A name in backticks is parsed as a number.
    """
    return list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "0", expression), mode="eval")))


def _checked_names(expression: str) -> list[str]:
    escaped = re.findall(r"`([^`]*)`", expression)
    try:
        nodes = _nodes(expression)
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
    """Detect a repeated list or a tower of powers, which Python could take for ever to work out."""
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
    return any(
        compares(node.operand)
        if isinstance(node, ast.UnaryOp)
        else compares(node.left) and compares(node.right)
        for text in expressions
        for node in _nodes(text)
        if isinstance(node, ast.BinOp | ast.UnaryOp) and isinstance(node.op, ast.Add | ast.USub)
    )


def curved_columns(formula: str) -> list[str]:
    """The columns that enter a spline or a polynomial."""
    factors = (factor for term in terms_of(formula) for factor in term.factors)
    curved = (factor for factor in factors if _basis_calls(factor))
    return list(dict.fromkeys(name for factor in curved for name in names_in(factor)))


def basis_size(factor: "Factor") -> int | None:
    """The degrees of freedom or the degree that a spline or a polynomial states, if any."""
    for call in _basis_calls(factor):
        named = {keyword.arg: keyword.value for keyword in call.keywords}
        for size in (*call.args[1:2], named.get("df"), named.get("degree")):
            if isinstance(size, ast.Constant) and isinstance(size.value, int):
                return size.value
    return None


def _basis_calls(factor: "Factor") -> list[ast.Call]:
    nodes = _nodes(factor.expr) if is_code(factor) else []
    return [n for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func) in _BASES]


def is_code(factor: "Factor") -> bool:
    return factor.eval_method.value == "python"


def compares(node: ast.AST) -> bool:
    return any(isinstance(part, ast.Compare) for part in ast.walk(node))
