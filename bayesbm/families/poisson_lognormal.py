"""Poisson claims with a lognormal risk."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesbm.families.history import History
from bayesbm.families.mixture import PoissonMixture
from bayesbm.families.outcomes import Condition
from bayesbm.numerics import Array, Real

_LOG_DROP = 30.0


@dataclass(eq=False)
class PoissonLognormal(PoissonMixture):
    """The annual frequency is lognormal with variance dispersion · mean².

    I(k, s) has no closed form: it is a trapezoid sum around the mode of the integrand.
    """

    mean: Real
    dispersion: Real
    name = "poisson-lognormal"
    title = "Poisson–lognormal"

    def log_kernel(self, history: History) -> Array:
        centre, deviation = self.locate()
        variance, claims = deviation**2, history.claims
        with np.errstate(divide="ignore", invalid="ignore"):
            pull = special.wrightomega(
                np.log(history.years * variance) + centre + claims * variance
            )
        mode = centre + claims * variance - pull
        peak = claims * mode - (pull + (mode - centre) ** 2 / 2) / variance

        def drop(offset: Array) -> Array:
            return (pull * (np.expm1(offset) - offset) + offset**2 / 2) / variance

        def end(offset: Array) -> Array:
            for _ in range(4):
                offset = offset - (drop(offset) - _LOG_DROP) * variance / (
                    pull * np.expm1(offset) + offset
                )
            return offset

        reach = np.sqrt(2 * _LOG_DROP * variance / (1 + pull))
        low, high = end(-reach), end(reach)
        widest = np.max(high - low, where=np.isfinite(high - low), initial=0)
        steps = int(np.clip(widest / 0.35, 28, 200))
        step = (high - low) / steps
        total = sum(np.exp(-drop(low + step * index)) for index in range(steps + 1))
        return peak + np.log(total * step / np.sqrt(2 * np.pi * variance))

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
