"""Poisson claims with an inverse Gaussian risk."""

from dataclasses import dataclass

import numpy as np

from bayesbm.families.history import History
from bayesbm.families.mixture import PoissonMixture
from bayesbm.families.outcomes import Condition
from bayesbm.numerics import Array, Real, Tensor

_FEW_CLAIMS = 12
# From here on Debye's expansion is good to 1e-11, and the recursion is slow.
_MANY_CLAIMS = 100
# The expansion's polynomials in p², each to be multiplied by (−p/ν)ⁿ (Abramowitz and Stegun, 9.3.9
# and 9.3.10).
_DEBYE = (
    np.array([3, -5]) / 24,
    np.array([81, -462, 385]) / 1152,
    np.array([30375, -369603, 765765, -425425]) / 414720,
    np.array([4465125, -94121676, 349922430, -446185740, 185910725]) / 39813120,
)


@dataclass(eq=False)
class PoissonIG(PoissonMixture):
    """The annual frequency is inverse Gaussian with variance dispersion · mean².

    With r = √(1 + 2 · dispersion · mean · s) and z = r / dispersion,
    I(k, s) = (mean / r)ᵏ exp((1 − r) / dispersion) K(k − ½, z) / K(½, z).

    Parameters
    ----------
    mean, dispersion : float or array of draws
        The mean frequency, and its variance over its squared mean.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonIG(mean=0.3, dispersion=1))
    >>> round(float(table.to_frame()["premium"][0]), 3)
    0.3
    """

    mean: Real
    dispersion: Real
    name = "poisson-ig"
    title = "Poisson–inverse-Gaussian"

    def terms(self, history: History) -> tuple[Array, Array, Array]:
        """Return log I(k, s), r, and the Bessel ratio K(k + ½, z) / K(k − ½, z) less 1."""
        expected = self.mean * history.years
        root = np.sqrt(1 + 2 * self.dispersion * expected)
        log_ratio, excess = _bessel_ratios(history.claims, self.dispersion / root)
        log_power = history.claims * np.log(self.mean / root)
        return log_power - 2 * expected / (1 + root) + log_ratio, root, excess

    def log_kernel(self, history: History) -> Array:
        return self.terms(history)[0]

    def moment(self, order: int, history: History) -> Array:
        _, root, excess = self.terms(history)
        mean = self.mean * (1 + excess) / root
        return mean if order == 1 else mean * self.moment(order - 1, history.plus(claims=1))

    @classmethod
    def scores(cls, hyper: dict[str, Real], history: History) -> tuple[Array, list[Array]]:
        value, root, excess = cls.from_hyper(**hyper).terms(history)
        claims, expected = history.claims, hyper["mean"] * history.years
        growth = hyper["dispersion"] * expected / root**2
        bessel = claims - excess * root / hyper["dispersion"]
        dispersion_score = (
            growth * (2 * expected * root / (1 + root) ** 2 - claims + bessel) - bessel
        )
        return value, [claims - expected * (1 + excess) / root, dispersion_score]

    def kernel_graph(self, history: History) -> Tensor:
        import pytensor.tensor as pt

        claims, expected = history.claims, self.mean * history.years
        root = pt.sqrt(1 + 2 * self.dispersion * expected)
        log_ratio = _log_ratio_graph(claims, self.dispersion / root)
        return claims * pt.log(self.mean / root) - 2 * expected / (1 + root) + log_ratio

    def risk_variable(self, dims: str) -> Tensor:
        import pymc as pm

        return self.mean * pm.Wald("unit_risk", mu=1.0, lam=1 / self.dispersion, dims=dims)

    def mgf_condition(self, c: Real, history: History) -> Condition:
        reach = history.years + 1 / (2 * self.mean * self.dispersion)
        return reach > c, f"years + 1/(2 · mean · dispersion) > {np.max(c):g}"

    def log_density(self, log_risk: Array) -> Array:
        relative = np.maximum(log_risk - np.log(self.mean), -600)
        distance = 2 * np.sinh(relative / 2) ** 2 / self.dispersion
        return -distance - (relative + np.log(2 * np.pi * self.dispersion)) / 2

    def locate(self) -> tuple[Real, Real]:
        variance = np.log1p(self.dispersion)
        return np.log(self.mean) - variance / 2, np.sqrt(variance)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.wald(np.ravel(self.mean), np.ravel(self.mean / self.dispersion), size)


def _log_ratio_graph(claims: Tensor, inverse_z: Tensor) -> Tensor:
    """Return log K(k − ½, z)/K(½, z) in PyTensor. It is 0 for one claim or none."""
    import pytensor.tensor as pt

    from bayesbm.tensors import log_scaled_bessel, only_where

    def by_integral(claims: Tensor, inverse_z: Tensor) -> Tensor:
        return log_scaled_bessel(claims - 0.5, 1 / inverse_z) - pt.log(np.pi / 2 * inverse_z) / 2

    if claims.ndim or inverse_z.ndim:
        return only_where(claims > 1, by_integral, claims, inverse_z)
    few = pt.switch(claims > 1, _polynomial_graph(claims, inverse_z), 0.0)
    many = _debye_graph(pt.maximum(claims, _FEW_CLAIMS) - 0.5, inverse_z)
    return pt.switch(claims > _FEW_CLAIMS, many, few)


def _polynomial_graph(claims: Tensor, inverse_z: Tensor) -> Tensor:
    """Return log K(k − ½, z)/K(½, z) for few claims.

    For a whole k, the ratio is a polynomial in 1/z of degree k − 1.
    """
    import pytensor.tensor as pt

    total, claims = 1.0, pt.minimum(claims, _FEW_CLAIMS)
    for degree in range(_FEW_CLAIMS - 1, 0, -1):
        ratio = (claims + degree - 1) * pt.maximum(claims - degree, 0) / (2.0 * degree)
        total = 1 + ratio * inverse_z * total
    return pt.log(total)


def _debye_graph(order: Tensor, inverse_z: Tensor) -> Tensor:
    """Return `_log_ratio_by_debye` in PyTensor. It is good to 1e-7 beyond `_FEW_CLAIMS`."""
    import pytensor.tensor as pt

    from bayesbm.tensors import polynomial

    order_over_z = order * inverse_z
    root = pt.sqrt(1 + pt.sqr(order_over_z))
    terms = (0.0, *(polynomial(pt.sqr(order_over_z / root), tuple(u)) for u in _DEBYE))
    leading = order * (pt.arcsinh(order_over_z) - order_over_z / (1 + root)) - pt.log(root) / 2
    return leading + pt.log1p(polynomial(-inverse_z / root, terms))


def _bessel_ratios(claims: Array, inverse_z: Array) -> tuple[Array, Array]:
    """Return log K(k − ½, z)/K(½, z), and K(k + ½, z)/K(k − ½, z) − 1.

    They come from a stable recursion, because the Bessel functions themselves overflow.
    """
    if claims.ndim == 1 and (most := claims.max(initial=0)) > _FEW_CLAIMS:
        # The cells of one year of a table share their z, so one recursion serves them all.
        columns = inverse_z.reshape(-1, inverse_z.shape[-1])
        is_new = np.r_[True, (columns[:, 1:] != columns[:, :-1]).any(axis=0)]
        if most * is_new.sum() <= 4 * len(claims):
            run = is_new.cumsum() - 1
            log_ratio, excess = _ratios_up_to(most, inverse_z[..., is_new])
            return log_ratio[..., run, claims], excess[..., run, claims]
    return _ratios_one_by_one(claims, inverse_z)


def _next_excess(excess: Array, order: int, inverse_z: Array) -> Array:
    return (2 * order - 1) * inverse_z - excess / (1 + excess)


def _ratios_up_to(most: int, inverse_z: Array) -> tuple[Array, Array]:
    """Return `_bessel_ratios` for every k from 0 to `most`, along a new last axis."""
    log_ratio, excess = np.zeros((2, most + 1, *inverse_z.shape))
    for order in range(1, most + 1):
        excess[order] = _next_excess(excess[order - 1], order, inverse_z)
    np.log1p(excess[:-1]).cumsum(axis=0, out=log_ratio[1:])
    return np.moveaxis(log_ratio, 0, -1), np.moveaxis(excess, 0, -1)


def _log_ratio_by_debye(order: Array, inverse_z: Array) -> Array:
    """Return log K(order, z)/K(½, z) for a large order, by Debye's expansion."""
    order_over_z = order * inverse_z
    root = np.hypot(1, order_over_z)
    p = order_over_z / root
    terms = (
        np.polynomial.polynomial.polyval(p**2, u) * (-p / order) ** n
        for n, u in enumerate(_DEBYE, 1)
    )
    leading = (
        order * (np.arcsinh(order_over_z) - order_over_z / (1 + root))
        - np.log1p(order_over_z**2) / 4
    )
    return leading + np.log1p(sum(terms))


def _ratios_one_by_one(claims: Array, inverse_z: Array) -> tuple[Array, Array]:
    """Return `_bessel_ratios` by a recursion that each element leaves on reaching its own k."""
    shape = np.broadcast_shapes(claims.shape, inverse_z.shape)
    by_column = claims.ndim == 1
    # Claims run down the first axis, so that whole rows of draws are picked at once.
    if by_column:
        inverse_z = np.ascontiguousarray(np.broadcast_to(inverse_z, shape).T)
    else:
        claims, inverse_z = (np.broadcast_to(a, shape).ravel() for a in (claims, inverse_z))
    log_ratio, excess = np.zeros(inverse_z.shape), np.zeros(inverse_z.shape)
    if (many := np.flatnonzero(claims > _MANY_CLAIMS)).size:
        orders = claims[many].reshape(-1, *[1] * (inverse_z.ndim - 1)) - 0.5
        log_ratio[many] = _log_ratio_by_debye(orders, inverse_z[many])
        excess[many] = np.expm1(_log_ratio_by_debye(orders + 1, inverse_z[many]) - log_ratio[many])
    active = np.flatnonzero((claims > 0) & (claims <= _MANY_CLAIMS))
    excess[active] = inverse_z[active]
    order = 1
    while (active := active[claims[active] > order]).size:
        order += 1
        previous = excess[active]
        log_ratio[active] += np.log1p(previous)
        excess[active] = _next_excess(previous, order, inverse_z[active])
    if by_column:
        return log_ratio.T, excess.T
    return log_ratio.reshape(shape), excess.reshape(shape)
