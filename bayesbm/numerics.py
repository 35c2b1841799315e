"""Array helpers that keep their accuracy at extreme arguments."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy import special

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

Array = NDArray[Any]
# A plain number, an array with one row per posterior draw, or a node of a PyMC model.
Real: TypeAlias = float | Array
Tensor: TypeAlias = "TensorVariable"

DIFFERENCE_STEP = 1e-4
_BLOCK_ELEMENTS = 2_000_000
# So many values stay in the processor's cache, which makes a chain of operations much faster.
CACHED_ELEMENTS = 100_000
CHEBYSHEV_NODES = chebyshev.chebpts1(16)
# From a function's values at those nodes to the terms of its series.
TO_SERIES = np.linalg.inv(chebyshev.chebvander(CHEBYSHEV_NODES, len(CHEBYSHEV_NODES) - 1))
_SUMMED_FACTORS = 40


def blocks(length: int, width: int, elements: int = _BLOCK_ELEMENTS) -> Iterator[slice]:
    """Split an axis into slices of at most `elements` values, at `width` values per position.

    A slice has at least one position.
    """
    step = max(1, elements // max(width, 1))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def evenly_spaced(length: int, most: int) -> Array:
    """Return at most `most` positions spread over an axis, the first included."""
    return np.unique(np.linspace(0, length - 1, min(length, most)).astype(int))


def around(ends: Array, estimate: Array) -> Array:
    """Widen intervals so that they hold their estimates, which may lie on a boundary.

    `ends` and the result are shaped (2, …), with the lower ends first. `estimate` is shaped (…).
    """
    return np.stack([np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)])


def tweedie_deviance(actual: Array, expected: Array) -> Array:
    """Return the unit Tweedie deviance with power 1.5, between the Poisson's and the gamma's."""
    return 4 * (np.sqrt(actual) - np.sqrt(expected)) ** 2 / np.sqrt(expected)


def delta_method(function: Callable[[Array], Array], point: Array, root: Array) -> Array:
    """Return the standard errors of `function(point)` by the delta method.

    `function` takes parameter vectors as rows. `point` is shaped (parameter,), and `root @ root.T`
    is its covariance matrix.
    """
    ahead, behind = (function(point + sign * DIFFERENCE_STEP * root.T) for sign in (1, -1))
    return np.linalg.norm(ahead - behind, axis=0) / (2 * DIFFERENCE_STEP)


def log_rising(base: Real, steps: Real) -> Array:
    """Return log Γ(base + steps) − log Γ(base), without cancellation for a huge base."""
    direct = special.gammaln(base + steps) - special.gammaln(base)
    if np.max(base) < 1e3:
        return direct
    large = np.maximum(base, 1e3)
    stirling = (large - 0.5) * np.log1p(steps / large) + steps * (np.log(large + steps) - 1)
    return np.where(base < 1e3, direct, stirling - steps / (12 * large * (large + steps)))


def log_rising_and_slope(base: Real, counts: Array) -> tuple[Array, Array]:
    """Return `log_rising` for whole `counts`, shaped (row,), and its derivative in the base.

    Samplers call this often.

    The base is one number, or one for each count.
    """
    if not isinstance(base, np.ndarray) or base.ndim == 0:
        factors = base + np.arange(counts.max())
        sums = np.zeros((2, len(factors) + 1))
        sums[0, 1:], sums[1, 1:] = np.log(factors).cumsum(), (1 / factors).cumsum()
        return sums[0].take(counts), sums[1].take(counts)
    logs, derivatives = np.zeros((2, len(counts)))
    many = np.flatnonzero(counts > _SUMMED_FACTORS)
    if many.size:
        logs[many] = log_rising(base[many], counts[many])
        derivatives[many] = _rising_slope(base[many], counts[many])
    rows, step = np.flatnonzero((counts > 0) & (counts <= _SUMMED_FACTORS)), 0
    while rows.size:
        factors, step = base[rows] + step, step + 1
        logs[rows] += np.log(factors)
        derivatives[rows] += 1 / factors
        rows = rows[counts[rows] > step]
    return logs, derivatives


def _rising_slope(base: Array, steps: Array) -> Array:
    """Return ψ(base + steps) − ψ(base), without cancellation for a huge base."""
    end = base + steps
    stirling = np.log1p(steps / base) + steps / (2 * base * end) + (base**-2 - end**-2) / 12
    return np.where(base < 1e3, special.digamma(end) - special.digamma(base), stirling)


def once_per_count(function: Callable[[Real, Real], Array], base: Real, counts: Array) -> Array:
    """Return `function(base, counts)`, evaluated once per count if many rows share the base."""
    shared = np.shape(base)[-1:] in ((), (1,))
    if shared and counts.ndim == 1 and counts.size > 64 and (top := counts.max()) < counts.size:
        return function(base, np.arange(top + 1)).take(counts, axis=-1)
    return function(base, counts)


def log_sum_exp(values: Array, axis: int = -1) -> Array:
    peak = np.max(values, axis=axis, keepdims=True)
    peak = np.where(np.isfinite(peak), peak, 0.0)
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(np.exp(values - peak).sum(axis=axis)) + peak.squeeze(axis)


def log_one_minus_exp(values: Array) -> Array:
    """Return log(1 − eˣ) for x ≤ 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(values > -0.693, np.log(-np.expm1(values)), np.log1p(-np.exp(values)))


def gauss_legendre(points: int) -> tuple[Array, Array]:
    """Return the Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def gauss_rules(group: Array, points: Array, weights: Array, nodes: int) -> tuple[Array, Array]:
    """Return a Gaussian quadrature rule for each group's discrete law (Stieltjes, Golub–Welsch).

    The three arrays are shaped (point,), and `group` numbers the groups from 0. The nodes and
    weights that are returned are flat, with `nodes` consecutive entries for each group.
    """
    totals = np.bincount(group, weights)
    jacobi = np.zeros((len(totals), nodes, nodes))
    link: Array = np.zeros(len(totals))
    previous: Array = np.zeros(len(points))
    current: Array = totals[group] ** -0.5
    for degree in range(nodes):
        jacobi[:, degree, degree] = centre = np.bincount(group, weights * points * current**2)
        if degree + 1 < nodes:
            following = (points - centre[group]) * current - link[group] * previous
            link = np.sqrt(np.bincount(group, weights * following**2))
            jacobi[:, degree + 1, degree] = link
            previous, current = current, following / link[group]
    places, vectors = np.linalg.eigh(jacobi)
    return places.ravel(), (totals[:, None] * vectors[:, 0] ** 2).ravel()


def bisect(excess: Callable[[Array], Array], low: Array, high: Array, rounds: int = 50) -> Array:
    """Return the root of an increasing function between `low` and `high`, element by element."""
    for _ in range(rounds):
        middle = (low + high) / 2
        above = excess(middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2


def interpolated(function: Callable[[Array], Array], points: Array, error: Real) -> Array | None:
    """Approximate a smooth function at increasing `points` from a few Chebyshev nodes.

    `function` maps points to values shaped (row, point). Return None if there are too few points to
    save work, or if the last terms of the series have not fallen below `error`.
    """
    if len(points) <= len(CHEBYSHEV_NODES):
        return None
    middle, half = (points[-1] + points[0]) / 2, (points[-1] - points[0]) / 2
    series = function(middle + half * CHEBYSHEV_NODES) @ TO_SERIES.T
    if not (np.abs(series[:, -2:]) <= error).all():
        return None
    return series @ chebyshev.chebvander((points - middle) / half, len(TO_SERIES) - 1).T


def interpolate_rows(targets: Array, x: Array, y: Array) -> Array:
    """Apply `np.interp` row by row.

    `targets` and the result are shaped (row, target). `x` is shaped (row, knot) and increases along
    each row, and `y` broadcasts to it.
    """
    y = np.broadcast_to(y, x.shape)
    targets = np.clip(targets, x[:, :1], x[:, -1:])
    rows = np.arange(len(x))[:, None]
    low, high = np.zeros(targets.shape, int), np.full(targets.shape, x.shape[1] - 1)
    for _ in range(x.shape[1].bit_length()):
        middle = (low + high) // 2
        below = x[rows, middle] < targets
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    width = x[rows, high] - x[rows, low]
    share = (targets - x[rows, low]) / np.where(width > 0, width, 1.0)
    return y[rows, low] + share * (y[rows, high] - y[rows, low])


def difference(first: Array, second: Array, weights: Array) -> tuple[float, float]:
    """Return the total of first − second over the policies, and its standard error."""
    gaps = first - second
    spread = weights @ (gaps - np.average(gaps, weights=weights)) ** 2
    return float(weights @ gaps), float(np.sqrt(spread))
