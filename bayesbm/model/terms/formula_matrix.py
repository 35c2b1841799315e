"""The columns that a formula makes from a table of segments."""

import ast
import math
import re
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbm.errors import InputError
from bayesbm.model.terms.formula_syntax import (
    basis_size,
    compares,
    formula_columns,
    is_code,
    names_in,
    terms_of,
)
from bayesbm.numerics import Array

if TYPE_CHECKING:
    from formulaic.parser.types import Factor

_STATEFUL = ("center", "scale", "poly", "bs", "cr")
_ENOUGH_ROWS = 3000


def formula_width(formula: str, segments: pd.DataFrame) -> int:
    """Return about how many columns a formula makes, without making them."""

    def width(factor: "Factor") -> int:
        if (size := basis_size(factor)) is not None:
            return size
        values = segments[list(dict.fromkeys(names_in(factor)))].drop_duplicates()
        is_text = factor.eval_method.value == "lookup" and values.dtypes.iloc[0].kind != "f"
        if is_text or re.fullmatch(r"C\((\w+|`[^`]*`)\)", factor.expr):
            return len(values) - 1
        if factor.expr.startswith("C("):
            some = values[:_ENOUGH_ROWS]
            return len(formula_matrix(factor.expr, some, some).names)
        return 1

    terms = [term for term in terms_of(formula) if str(term) != "1"]
    return sum(math.prod(map(width, term.factors)) for term in terms)


class _Rewriter(ast.NodeTransformer):
    """Rewrites an expression of a formula into the form that formulaic is given.

    Columns get plain aliases, since formulaic gives a name in backticks a random one when it
    clashes, and then forgets the centre or the knots that it had found for it.
    """

    def __init__(self, aliases: dict[str, str], logical_sums: bool) -> None:
        self.aliases, self.logical_sums = aliases, logical_sums
        self._calls: set[str] = set()

    def rewrite(self, expression: str) -> str:
        def alias(match: re.Match[str]) -> str:
            return self.aliases[match[1] or match[2]]

        names = r"`([^`]*)`|(?<![\w.])([^\W\d]\w*+)(?!\s*(?:\(|=[^=]))"
        known = re.sub(
            names, lambda m: alias(m) if (m[1] or m[2]) in self.aliases else m[0], expression
        )
        self._calls.clear()
        return ast.unparse(self.visit(ast.parse(known, mode="eval")))

    def _counted(self, node: ast.expr) -> ast.expr:
        """Multiply a comparison by 1, as NumPy would add true and true to true."""
        if self.logical_sums or not compares(node):
            return node
        return ast.BinOp(node, ast.Mult(), ast.Constant(1))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.Mult | ast.BitAnd | ast.BitOr | ast.BitXor):
            node.left, node.right = self._counted(node.left), self._counted(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = self._counted(node.operand)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        function, keywords = ast.unparse(node.func), [keyword.arg for keyword in node.keywords]
        if function not in ("C", "I"):
            node.args = [self._counted(argument) for argument in node.args]
        if function == "bs" and "extrapolation" not in keywords:
            # A cubic would run away past the data, so the spline stays at its last value.
            node.keywords.append(ast.keyword("extrapolation", ast.Constant("clip")))
        while function in _STATEFUL and node.args and ast.unparse(node) in self._calls:
            # Of two equal calls, formulaic gives only one the constants from the fitted data.
            node.args[0] = ast.BinOp(node.args[0], ast.Mult(), ast.Constant(1))
        self._calls.add(ast.unparse(node))
        return node


def normalised_gram(columns: sparse.csc_array) -> Array:
    """Return the cosine of the angle between every two columns, or 0 where one is empty."""
    products = (columns.T @ columns).toarray()
    lengths = np.maximum(np.sqrt(np.diag(products)), 1e-150)
    return products / lengths / lengths[:, None]


def _needed_columns(names: list[str], training: sparse.csc_array) -> Array:
    """Return which columns to keep.

    The columns of a natural spline sum to 1, so its first is dropped if the others span it.
    """
    kept = np.ones(len(names), bool)
    firsts = [n for n, name in enumerate(names) if re.search(r"\bcr\(.*\)\[1\]", name)]
    if not firsts:
        return kept
    products = normalised_gram(training)
    for position in firsts:
        kept[position] = False
        overlap = products[kept, position]
        explained = overlap @ np.linalg.lstsq(products[np.ix_(kept, kept)], overlap, 1e-12)[0]
        kept[position] = explained < 1 - 1e-9
    return kept


def _listed(values: float | list[float] | dict[int, float]) -> str:
    numbers = list(values.values()) if isinstance(values, dict) else values
    return ", ".join(f"{number:.10g}" for number in np.ravel(numbers))


@dataclass
class FormulaColumns:
    names: list[str]
    values: sparse.csc_array
    # What center, scale and the bases took from the fitted data, in words.
    constants: list[str]
    # For each column, those of the data that it is made from.
    sources: list[tuple[str, ...]]


def formula_matrix(
    formula: str, training: pd.DataFrame, segments: pd.DataFrame, logical_sums: bool = False
) -> FormulaColumns:
    """Return the columns for `segments`, with levels, centres and knots taken from `training`."""
    from formulaic import SimpleFormula, model_matrix
    from formulaic.errors import DataMismatchWarning, FormulaicError
    from formulaic.parser.types import Factor, Term

    aliases = {name: f"x{n}_" for n, name in enumerate(formula_columns(formula))}
    rewriter, written = _Rewriter(aliases, logical_sums), dict[str, str]()

    def evaluated(factor: Factor) -> Factor:
        if factor.eval_method.value == "literal":
            return factor
        expression = rewriter.rewrite(factor.expr) if is_code(factor) else aliases[factor.expr]
        written[expression] = factor.expr
        return Factor(expression, eval_method=factor.eval_method)

    def as_written(text: str) -> str:
        known = {alias: name for name, alias in aliases.items()} | written
        pattern = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
        return re.sub(pattern, lambda match: known[match[0]], text) if known else text

    def aliased(frame: pd.DataFrame) -> pd.DataFrame:
        return frame[list(aliases)].rename(columns=aliases)

    terms = [Term(map(evaluated, term.factors)) for term in terms_of(formula)]
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            context = {"sqrt": np.sqrt}
            settings = {"context": context, "na_action": "raise", "output": "sparse"}
            matrix = model_matrix(SimpleFormula(terms), aliased(training), **settings)
            spec = matrix.model_spec
            kept = _needed_columns(list(spec.column_names), sparse.csc_array(matrix.tocsc()))
            if segments is not training:
                matrix = spec.get_model_matrix(aliased(segments), context=context)
    except DataMismatchWarning:
        raise InputError(
            f'The formula "{formula}" meets a value within C() that the fit has not seen. '
            "Read that column as `categorical` to have such levels named, "
            "or priced at the base level."
        ) from None
    except (FormulaicError, ValueError, TypeError) as error:
        problem = as_written(str(error))
        raise InputError(f'The formula "{formula}" does not fit the data: {problem}') from None
    # The first column is the intercept.
    positions = np.flatnonzero(kept)[1:]
    columns = sparse.csc_array(matrix.tocsc()[:, positions], dtype=float)
    if not np.isfinite(columns.data).all():
        raise InputError(f'The formula "{formula}" gives infinite values on this data.')
    names = [
        as_written(name).replace("[T.", "[") for name in np.array(spec.column_names)[positions]
    ]
    constants = [
        f"{as_written(call)} has {key} {_listed(state[key])}"
        for call, state in spec.transform_state.items()
        for key in ("center", "scale", "knots", "alpha", "norms2")
        if state.get(key) is not None
    ]
    used = {
        position: tuple(n for n, alias in aliases.items() if re.search(rf"\b{alias}", str(term)))
        for term, of_term in spec.term_indices.items()
        for position in of_term
    }
    return FormulaColumns(names, columns, constants, [used[position] for position in positions])
