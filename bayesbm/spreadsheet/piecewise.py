"""Splines and polynomials as formulas: a polynomial between every two knots, and on each side."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from bayesbm.errors import InputError
from bayesbm.numerics import Array
from bayesbm.spreadsheet.expressions import INDEX, Expr
from bayesbm.spreadsheet.sheets import Sheets

_ROUNDING, _TOLERANCE = 1e-11, 1e-9
_BETWEEN, _FAR = np.array([-0.999, -0.37, 0.11, 0.999]), np.array([3.3, 41.7])


def piecewise(
    sheets: Sheets,
    name: str,
    number: Expr,
    knots: Sequence[float],
    degree: int,
    basis: Callable[[Array], Array],
) -> list[Expr]:
    """Return a formula for each column of the basis at `number`.

    The polynomials' coefficients are solved for from the values of the basis.
    """
    inner = np.unique(knots)
    span = inner[-1] - inner[0] or 1.0
    ends = np.r_[inner[0] - span, inner, inner[-1] + span]
    middles, halves = (ends[1:] + ends[:-1]) / 2, np.diff(ends) / 2

    def sampled(places: Array) -> Array:
        """Return the basis, shaped (piece, place, column). Places in a piece run from −1 to 1."""
        return basis((middles[:, None] + halves[:, None] * places).ravel()).reshape(
            len(middles), places.shape[-1], -1
        )

    nodes = chebyshev.chebpts1(degree + 1)
    coefficients = np.linalg.solve(polynomial.polyvander(nodes, degree)[None], sampled(nodes))
    # Far beyond the knots, a high power would magnify what is only rounding.
    sizes = np.abs(coefficients).max(axis=1, keepdims=True)
    coefficients[np.abs(coefficients) < _ROUNDING * sizes] = 0
    places = np.tile(_BETWEEN, (len(middles), 1))
    places[0, :2], places[-1, :2] = -_FAR, _FAR
    wanted, rebuilt = sampled(places), polynomial.polyvander(places, degree) @ coefficients
    if not np.allclose(rebuilt, wanted, _TOLERANCE, _TOLERANCE * sizes.max()):
        raise InputError(f"A calculator cannot hold {name}, which is no polynomial between knots.")

    piece = sheets.interval(name, inner.tolist(), number)
    middle = sheets.entry(f"{name}: middles", middles, piece)
    half = sheets.entry(f"{name}: half widths", halves, piece)
    place = sheets.working.step(f"{name}: place in its interval", (number - middle) / half)
    start = sheets.working.step(f"{name}: first coefficient", (piece - 1) * (degree + 1) + 1)
    columns = []
    for position, curve_coefficients in enumerate(np.moveaxis(coefficients, -1, 0), start=1):
        table = sheets.table(
            f"{name}: coefficients of curve {position}", curve_coefficients.ravel()
        )
        value = INDEX(table, start + degree)
        for power in reversed(range(degree)):
            value = value * place + INDEX(table, start + power)
        columns.append(sheets.working.step(f"{name}: curve {position}", value))
    return columns
