"""The two programs behind a designed scale: least squares, and the goal program."""

import numpy as np
from scipy import linalg

from bayesbm.errors import InputError
from bayesbm.numerics import Array
from bayesbm.scales.constraints import System

_SLACK = 1e-9
# A class rarer than this has no say in the objective, but still needs a scale in the solver.
_RAREST = 1e-10


def nearest_scale(target: Array, shares: Array, system: System) -> Array:
    """Minimise Σ share · (relativity − target)², by Lawson and Hanson's least distance."""
    from scipy.optimize import nnls  # slow to import

    start, basis = np.zeros(len(target)), np.eye(len(target))
    if len(system.equal):
        start = linalg.lstsq(system.equal_rows, system.equal)[0]
        basis = linalg.null_space(system.equal_rows)
    if not basis.size:
        return _checked(start, system)
    root = np.sqrt(np.maximum(shares, _RAREST))
    orthogonal, triangle = linalg.qr(root[:, None] * basis, mode="economic")
    moves = linalg.solve_triangular(triangle, basis.T, trans="T").T
    free = start + moves @ (orthogonal.T @ (root * (target - start)))
    rows, room = system.upper_rows @ moves, system.upper - system.upper_rows @ free
    if room.min() >= -_SLACK / 10:
        return free
    lengths = np.linalg.norm(rows, axis=1)
    live = lengths > 1e-10
    rows, room = rows[live] / lengths[live, None], room[live] / lengths[live]
    dual = nnls(
        -np.vstack([rows.T, room]), np.r_[np.zeros(rows.shape[1]), 1], maxiter=50 * len(room)
    )
    # The constraints that bind, solved as equations, then hold to rounding.
    binding = dual[0] > 0
    return _checked(free + moves @ linalg.lstsq(rows[binding], room[binding])[0], system)


def goal_scale(laws: Array, fair: Array, over: Array, under: Array, system: System) -> Array:
    """Minimise Σ over · (paid − fair)⁺ + under · (fair − paid)⁺, where paid = laws @ relativities.

    HiGHS gets the dual, which has one row a class however fine the grid is.
    """
    from scipy.optimize import linprog  # slow to import

    size = over + under
    kept = size > 1e-14 * size.sum()
    laws, fair, size, over = laws[kept], fair[kept], size[kept], over[kept]
    shares = np.maximum(size @ laws, _RAREST**0.5 * size.sum())
    columns = np.vstack([size[:, None] * laws, system.upper_rows, system.equal_rows]) / shares
    bounds = np.vstack(
        [
            np.column_stack([over / size - 1, over / size]),
            np.tile([0, np.inf], (len(system.upper), 1)),
            np.tile([-np.inf, np.inf], (len(system.equal), 1)),
        ]
    )
    found = linprog(
        np.r_[size * fair, system.upper, system.equal],
        A_eq=columns.T,
        b_eq=np.zeros(len(shares)),
        bounds=bounds,
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if found.status != 0:
        raise InputError(f"The goal program could not be solved: {found.message}")
    scale = found.eqlin.marginals / shares
    if system.violation(scale) > _SLACK / 100:
        scale = nearest_scale(scale, np.ones(len(scale)), system)
    return _checked(scale, system)


def _checked(scale: Array, system: System) -> Array:
    if not system.violation(scale) <= _SLACK * max(1, np.abs(scale).max()):
        raise InputError("The constraints can barely hold together, and no solver met them all.")
    return np.maximum(scale, 0)
