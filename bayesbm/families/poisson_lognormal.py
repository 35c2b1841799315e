"""Poisson claims with a lognormal risk."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesbm.families.history import History
from bayesbm.families.mixture import PoissonMixture
from bayesbm.families.outcomes import Condition
from bayesbm.numerics import Array, Real, Tensor

_LOG_DROP = 30.0


@dataclass(eq=False)
class PoissonLognormal(PoissonMixture):
    """The annual frequency is lognormal with variance dispersion · mean².

    I(k, s) has no closed form: it is a trapezoid sum around the mode of the integrand.

    Parameters
    ----------
    mean, dispersion : float or array of draws
        The mean frequency, and its variance over its squared mean.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonLognormal(mean=0.3, dispersion=1))
    >>> round(float(table.to_frame()["premium"][0]), 3)
    0.3
    """

    mean: Real
    dispersion: Real
    name = "poisson-lognormal"
    title = "Poisson–lognormal"

    def log_kernel(self, history: History) -> Array:
        centre, deviation = self.locate()
        variance, claims = deviation**2, history.claims
        with np.errstate(divide="ignore", invalid="ignore"):
            omega = special.wrightomega(
                np.log(history.years * variance) + centre + claims * variance
            )
        mode = centre + claims * variance - omega
        peak = claims * mode - (omega + (mode - centre) ** 2 / 2) / variance

        def drop(offset: Array) -> Array:
            return (omega * (np.expm1(offset) - offset) + offset**2 / 2) / variance

        def end(offset: Array) -> Array:
            for _ in range(4):
                offset = offset - (drop(offset) - _LOG_DROP) * variance / (
                    omega * np.expm1(offset) + offset
                )
            return offset

        reach = np.sqrt(2 * _LOG_DROP * variance / (1 + omega))
        low, high = end(-reach), end(reach)
        widest = np.max(high - low, where=np.isfinite(high - low), initial=0)
        steps = int(np.clip(widest / 0.35, 28, 200))
        step = (high - low) / steps
        total = sum(np.exp(-drop(low + step * index)) for index in range(steps + 1))
        return peak + np.log(total * step / np.sqrt(2 * np.pi * variance))

    def kernel_graph(self, history: History) -> Tensor:
        import pytensor.tensor as pt

        from bayesbm import tensors

        claims, years, variance = history.claims, history.years, pt.log1p(self.dispersion)
        centre = pt.log(self.mean) - variance / 2

        def log_integrand(x: Tensor) -> Tensor:
            return claims * x - years * pt.exp(x) + tensors.log_normal_density(x, centre, variance)

        # Wright's omega: Winitzki's approximation, then two of Newton's steps.
        level = pt.maximum(pt.log(years * variance + 1e-300) + centre + claims * variance, -300)
        omega = pt.maximum(level, 0) + pt.log1p(pt.exp(-pt.abs(level)))
        omega *= 1 - pt.log1p(omega) / (2 + omega)
        for _ in range(2):
            omega *= (1 + level - pt.log(omega)) / (1 + omega)
        fall = tensors.LOG_DROP * variance
        below = pt.minimum(pt.sqrt(2 * fall), tensors.reach_of_slow_side(fall / omega))
        above = pt.minimum(pt.sqrt(2 * fall / (1 + omega)), pt.log(2 + 2 * fall / omega))
        return tensors.log_integral(log_integrand, centre + claims * variance - omega, below, above)

    def risk_variable(self, dims: str) -> Tensor:
        import pymc as pm
        import pytensor.tensor as pt

        variance, score = pt.log1p(self.dispersion), pm.Normal("risk_score", dims=dims)
        return self.mean * pt.exp(pt.sqrt(variance) * score - variance / 2)

    def mgf_condition(self, c: Real, history: History) -> Condition:
        return history.years >= c, f"years ≥ {np.max(c):g}, as the lognormal tail is heavy"

    def log_density(self, log_risk: Array) -> Array:
        centre, deviation = self.locate()
        return -(((log_risk - centre) / deviation) ** 2 + np.log(2 * np.pi * deviation**2)) / 2

    def locate(self) -> tuple[Real, Real]:
        variance = np.log1p(self.dispersion)
        return np.log(self.mean) - variance / 2, np.sqrt(variance)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        centre, deviation = self.locate()
        return rng.lognormal(np.ravel(centre), np.ravel(deviation), size)
