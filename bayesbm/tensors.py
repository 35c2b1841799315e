"""The counterparts of `numerics` for PyTensor graphs. Only code that builds a model imports it.

Everything here works element by element. The sampler's rows are scalars, for which a switch is a
branch and a long formula is cheap. A PyMC model's rows are arrays, for which a switch computes
both sides and a long formula takes minutes to compile. So some functions have a form for each.
"""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable as Tensor

# From here on, Stirling's series below is good to 1e-10.
_SHIFT = 6
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680)
_NODES = 48
# An integrand is cut where its log has fallen by this much.
LOG_DROP = 30.0


def only_where(is_needed: Tensor, function: Callable[..., Tensor], *arrays: Tensor) -> Tensor:
    """Evaluate a costly function only where `is_needed` holds, and return 0 elsewhere."""
    is_needed, *arrays = pt.broadcast_arrays(is_needed, *arrays)
    (places,) = is_needed.ravel().nonzero()
    evaluated = function(*(array.ravel()[places] for array in arrays))
    flat = pt.zeros((is_needed.size,), "float64")[places].set(evaluated)
    return flat.reshape(is_needed.shape, ndim=is_needed.ndim)


def polynomial(x: Tensor, coefficients: tuple[float, ...]) -> Tensor:
    """Evaluate a polynomial whose coefficients begin with the constant term."""
    return reduce(lambda total, coefficient: coefficient + x * total, reversed(coefficients))


def log_rising(base: Tensor, steps: Tensor) -> Tensor:
    """Return log Γ(base + steps) − log Γ(base).

    A scalar row may stand for millions of policies, so there a huge base must lose no digits.
    """
    if base.ndim or steps.ndim:
        return pt.gammaln(base + steps) - pt.gammaln(base)
    start, end = base + _SHIFT, base + _SHIFT + steps
    stirling = (start - 0.5) * pt.log1p(steps / start) + steps * (pt.log(end) - 1)
    ahead, behind = (polynomial(x * x, _STIRLING) * x for x in (1 / end, 1 / start))
    return stirling + ahead - behind - pt.log(_first_factors(base + steps) / _first_factors(base))


def _first_factors(x: Tensor) -> Tensor:
    """Return x (x + 1) … (x + 5), with the factors paired from both ends."""
    outer = x * (x + 5)
    return outer * (outer + 4) * (outer + 6)


def log_rising_excess(base: Tensor, counts: Tensor) -> Tensor:
    """Return `log_rising` less counts · log base, which is 0 for rows with one claim or none."""
    base = pt.as_tensor(base, dtype="float64")
    many = log_rising(base, counts) - counts * pt.log(base)
    if many.ndim:
        return many
    inverse, product = 1 / base, 1.0
    for step in range(1, _SHIFT):
        product *= 1 + (counts > step) * (step * inverse)
    return pt.switch(counts > _SHIFT, many, pt.switch(counts > 1, pt.log(product), 0.0))


def reach_of_slow_side(fall: Tensor) -> Tensor:
    """Return an x > 0 at which exp(−x) − 1 + x ≥ `fall`, and which is near the least such x."""
    return (fall + pt.sqrt(fall * (fall + 8))) / 2


def log_integral(
    log_integrand: Callable[[Tensor], Tensor], mode: Tensor, below: Tensor, above: Tensor
) -> Tensor:
    """Return the log of an integral by the trapezoid rule from mode − below to mode + above.

    `log_integrand` receives the nodes along a new first axis.

    The integral does not depend on where its nodes lie, so no derivative goes through them.
    """
    low, step = disconnected_grad(mode - below), disconnected_grad((below + above) / (_NODES - 1))
    nodes = low + step * np.arange(float(_NODES)).reshape(-1, *[1] * step.ndim)
    peak = disconnected_grad(log_integrand(mode))
    return peak + pt.log(step * pt.exp(log_integrand(nodes) - peak).sum(axis=0))


def log_scaled_bessel(order: Tensor, z: Tensor) -> Tensor:
    """Return log(K(order, z) exp z) by integration, as PyTensor has no derivative in the order."""
    order = pt.abs(order)
    radius = pt.sqrt(order**2 + z**2)

    def reach(curvature: Tensor) -> Tensor:
        return 2 * pt.arcsinh(pt.sqrt(LOG_DROP / 2 / curvature))

    def log_integrand(x: Tensor) -> Tensor:
        return order * x - 2 * z * pt.sinh(x / 2) ** 2 - np.log(2)

    slow = reach_of_slow_side(LOG_DROP / pt.maximum(order, 1e-9))
    below = pt.minimum(reach(z**2 / (radius + order)), slow)
    return log_integral(log_integrand, pt.arcsinh(order / z), below, reach(radius))


def log_normal_density(x: Tensor, centre: Tensor, variance: Tensor) -> Tensor:
    return -((x - centre) ** 2 / variance + pt.log(2 * math.pi * variance)) / 2
