"""The two programs behind a designed scale: least squares, and the goal program."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from bayesbm.errors import InputError
from bayesbm.numerics import Array
from bayesbm.scales.constraints import TIGHT_TOLERANCES, System

_SLACK = 1e-9
# A class rarer than this has no say in the objective, but still needs a scale in the solver.
_RAREST = 1e-10
_MOST_EXCHANGES = 30
# Up to so many classes, dense algebra is the quicker.
_SHORT = 50


class NearestScale:
    """Minimises Σ share · (relativity − target)², over all scales or over straight lines.

    It remembers which constraints bound, as the next draw's program is nearly the same.
    """

    def __init__(self, places: Array | None = None) -> None:
        """With `places`, restrict the scale to a straight line over those class positions."""
        self.places = places
        self._binding: Array | None = None

    def __call__(self, target: Array, shares: Array, system: System) -> Array:
        is_long = len(target) > _SHORT and self.places is None
        if is_long and self._binding is not None:
            sparse_solution = _by_sparse_exchange(target, shares, system, self._binding)
            if sparse_solution is not None:
                self._binding = sparse_solution[1]
                return _checked(sparse_solution[0], system)
        start, basis = self._meeting_equalities(system, len(target))
        if not basis.size:
            return _checked(start, system)
        root = np.sqrt(np.maximum(shares, _RAREST))
        orthogonal, triangle = linalg.qr(root[:, None] * basis, mode="economic")
        moves = linalg.solve_triangular(triangle, basis.T, trans="T").T
        free = start + moves @ (orthogonal.T @ (root * (target - start)))
        room = system.upper - system.upper_rows @ free
        if room.min() >= -_SLACK / 10:
            return _checked(free, system)
        rows = system.upper_rows @ moves
        lengths = np.linalg.norm(rows, axis=1)
        lengths[lengths <= 1e-10] = np.inf
        rows, room = rows / lengths[:, None], room / lengths
        solution = None if self._binding is None else _by_exchange(rows, room, self._binding)
        if solution is None or system.violation(free + moves @ solution[0]) > _SLACK / 10:
            solution = _least_distance(rows, room)
        step, self._binding = solution
        return _checked(free + moves @ step, system)

    def _meeting_equalities(self, system: System, size: int) -> tuple[Array, Array]:
        """Return a scale that meets the equalities, and a basis of the moves that keep them."""
        basis = np.eye(size)
        if (places := self.places) is not None:
            basis = np.vander(np.interp(places, places[[0, -1]], [-1, 1]), 2)
        if not len(system.equal):
            return np.zeros(size), basis
        rows = system.equal_rows @ basis
        # On a line some equations say nothing, and what is left of them is rounding.
        rows[np.abs(rows) < 1e-13] = 0
        start = linalg.lstsq(rows, system.equal)[0]
        return basis @ start, basis @ linalg.null_space(rows, rcond=1e-12)


def _least_distance(rows: Array, room: Array) -> tuple[Array, Array]:
    """Return the shortest x with rows @ x ≤ room, and a mask of the binding rows.

    This is Lawson and Hanson's least-distance programming.
    """
    from scipy.optimize import nnls  # slow to import

    unit = np.r_[np.zeros(rows.shape[1]), 1]
    binding = nnls(-np.vstack([rows.T, room]), unit, maxiter=50 * len(room))[0] > 0
    if not binding.any():
        return unit[:-1], binding
    # The constraints that bind, solved as equations, then hold to rounding.
    return linalg.lstsq(rows[binding], room[binding])[0], binding


def _by_exchange(rows: Array, room: Array, binding: Array) -> tuple[Array, Array] | None:
    """Solve `_least_distance` by an active-set method, from a guess of the binding rows.

    Return None unless the result is proved to be optimal.
    """
    binding = binding.copy()
    for _ in range(_MOST_EXCHANGES):
        if not 0 < binding.sum() <= rows.shape[1]:
            break
        orthogonal, triangle = linalg.qr(rows[binding].T, mode="economic")
        if np.abs(np.diag(triangle)).min() < 1e-9:
            break
        turned = linalg.solve_triangular(triangle, room[binding], trans="T")
        step, holds = orthogonal @ turned, linalg.solve_triangular(triangle, turned) <= 0
        excess = np.where(binding, 0, rows @ step - room)
        if not holds.all():
            binding[binding] = holds
        elif excess.max() > 1e-13:
            binding[excess.argmax()] = True
        else:
            return step, binding
    return None


def _by_sparse_exchange(
    target: Array, shares: Array, system: System, binding: Array
) -> tuple[Array, Array] | None:
    """Return the nearest scale and its binding rows by a sparse active-set method, or None.

    The cost grows with the number of entries in the binding rows.
    """
    rows = sparse.vstack([sparse.csr_array(system.equal_rows), system.upper_rows]).tocoo()
    bounds, weights = np.r_[system.equal, system.upper], np.maximum(shares, _RAREST)
    is_equality = np.arange(len(bounds)) < len(system.equal)
    held = np.r_[is_equality[is_equality], binding]
    for _ in range(len(target)):
        if (solution := _with_rows_held(target, weights, rows, bounds, held)) is None:
            break
        scale, multipliers = solution
        excess, is_released = rows @ scale - bounds, (multipliers < 0) & ~is_equality
        if is_released.any():
            held &= ~is_released
        elif excess.max() > _SLACK / 100:
            held[excess.argmax()] = True
        else:
            return scale, held[~is_equality]
    return None


def _with_rows_held(
    target: Array, weights: Array, rows: sparse.coo_array, bounds: Array, held: Array
) -> tuple[Array, Array] | None:
    """Return the nearest scale at which the `held` rows are equations, and all multipliers.

    Return None if those rows depend on each other, or cannot be met.
    """
    size, diagonal, is_held_entry = len(target), np.arange(len(target)), held[rows.row]
    held_rows, columns, values = (
        size + held.cumsum()[rows.row[is_held_entry]] - 1,
        rows.col[is_held_entry],
        rows.data[is_held_entry],
    )
    entries = (
        np.r_[weights, values, values],
        (np.r_[diagonal, held_rows, columns], np.r_[diagonal, columns, held_rows]),
    )
    try:
        factors = splu(sparse.csc_array(entries, (size + held.sum(),) * 2))
    except RuntimeError:  # rows that depend on each other
        return None
    multipliers = np.zeros(len(bounds))
    scale, multipliers[held] = np.split(
        factors.solve(np.r_[weights * target, bounds[held]]), [size]
    )
    is_met = np.abs(rows @ scale - bounds)[held].max(initial=0) <= _SLACK / 100
    return (scale, multipliers) if is_met else None


def goal_scale(laws: Array, fair: Array, over: Array, under: Array, system: System) -> Array:
    """Return the relativities that solve the goal program.

    It minimises Σ over · (paid − fair)⁺ + under · (fair − paid)⁺, with paid = laws @ relativities.
    HiGHS gets the dual, which has one row a class however fine the grid is.
    """
    from scipy.optimize import linprog  # slow to import

    size = over + under
    kept = size > 1e-14 * size.sum()
    laws, fair, size, over = laws[kept], fair[kept], size[kept], over[kept]
    shares = np.maximum(size @ laws, _RAREST**0.5 * size.sum())
    rows = [size[:, None] * laws, system.upper_rows.toarray(), system.equal_rows]
    columns = np.vstack(rows) / shares
    bounds = np.vstack(
        [
            np.column_stack([over / size - 1, over / size]),
            np.tile([0, np.inf], (len(system.upper), 1)),
            np.tile([-np.inf, np.inf], (len(system.equal), 1)),
        ]
    )
    result = linprog(
        np.r_[size * fair, system.upper, system.equal],
        A_eq=columns.T,
        b_eq=np.zeros(len(shares)),
        bounds=bounds,
        method="highs-ds",
        options=TIGHT_TOLERANCES,
    )
    if result.status != 0:
        raise InputError(f"The goal program could not be solved: {result.message}")
    scale = result.eqlin.marginals / shares
    if system.violation(scale) > _SLACK / 100:
        scale = NearestScale()(scale, np.ones(len(scale)), system)
    return _checked(scale, system)


def _checked(scale: Array, system: System) -> Array:
    if not system.violation(scale) <= _SLACK * max(1, np.abs(scale).max()):
        raise InputError("The constraints can barely hold together, and no solver met them all.")
    return np.maximum(scale, 0)
