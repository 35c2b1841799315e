"""Poisson claims with a gamma risk: the negative binomial model."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import special

from bayesbm.families.history import History
from bayesbm.families.mixture import MEAN_PRIOR, PoissonMixture
from bayesbm.families.outcomes import Condition
from bayesbm.numerics import Array, Real, Tensor, log_rising, log_rising_and_slope, once_per_count


class _GammaRisk(PoissonMixture):
    shape: Real
    rate: Real

    def log_kernel(self, history: History) -> Array:
        rising = once_per_count(log_rising, self.shape, history.claims)
        growth = np.log1p(history.years / self.rate)
        return rising - history.claims * np.log(self.rate) - (self.shape + history.claims) * growth

    def risk_variable(self, dims: str) -> Tensor:
        import pymc as pm

        return pm.Gamma("unit_risk", self.shape, self.shape, dims=dims) * self.shape / self.rate

    def moment(self, order: int, history: History) -> Array:
        shape, rate = self.shape + history.claims, self.rate + history.years
        return shape / rate if order == 1 else shape * (shape + 1) / rate**2

    def log_mgf(self, c: Real, history: History) -> Array:
        return -(self.shape + history.claims) * np.log1p(-c / (self.rate + history.years))

    def moment_condition(self, order: float, history: History) -> Condition:
        return self.shape + history.claims > -order, f"shape + claims > {-order:g}"

    def mgf_condition(self, c: Real, history: History) -> Condition:
        return self.rate + history.years > c, f"rate + years > {np.max(c):g}"

    def credibility(self, years: Array) -> Array:
        return years / (self.rate + years)

    def exponential_rate(self) -> float | None:
        return float(np.mean(self.rate)) if self.rows == 1 and self.shape == 1 else None

    def log_density(self, log_risk: Array) -> Array:
        log_scaled = log_risk + np.log(self.rate)
        scaled = self.rate * np.exp(log_risk)
        return self.shape * log_scaled - scaled - special.gammaln(self.shape)

    def locate(self) -> tuple[Real, Real]:
        return np.log(self.shape / self.rate), self.shape**-0.5

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.gamma(np.ravel(self.shape), 1 / np.ravel(self.rate), size)


@dataclass(eq=False)
class PoissonGamma(_GammaRisk):
    """The annual frequency θ has a density proportional to θ^(shape − 1) exp(−rate θ).

    After k claims in t years it is Gamma(shape + k, rate + t). The dispersion is 1/shape.

    Parameters
    ----------
    shape, rate : float or array of draws
        The mean frequency is shape/rate.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonGamma(shape=2, rate=8))
    >>> round(float(table.to_frame()["premium"][0]), 3)
    0.25
    """

    shape: Real
    rate: Real
    name = "poisson-gamma"
    title = "Poisson–Gamma"

    @classmethod
    def from_hyper(cls, **hyper: Real) -> Self:
        shape = 1 / hyper["dispersion"]
        return cls.unchecked(shape=shape, rate=shape / hyper["mean"])

    def to_hyper(self) -> dict[str, Real]:
        return {"mean": self.shape / self.rate, "dispersion": 1 / self.shape}

    def kernel_graph(self, history: History) -> Tensor:
        import pytensor.tensor as pt

        from bayesbm.tensors import log_rising_excess

        claims, growth = history.claims, pt.log1p(history.years / self.rate)
        rising = log_rising_excess(self.shape, claims) + claims * pt.log(self.shape / self.rate)
        return rising - (self.shape + claims) * growth

    @classmethod
    def scores(cls, hyper: dict[str, Real], history: History) -> tuple[Array, list[Array]]:
        shape, claims = 1 / hyper["dispersion"], history.claims
        rate = shape / hyper["mean"]
        ratio = history.years * (1 / rate)
        growth = np.log1p(ratio)
        updated = shape + claims
        level_score = claims - updated * (ratio / (1 + ratio))
        rising, rising_derivative = log_rising_and_slope(shape, claims)
        value = rising - claims * np.log(rate) - updated * growth
        return value, [level_score, level_score + shape * (growth - rising_derivative)]


@dataclass(eq=False)
class PoissonExponential(_GammaRisk):
    """The Poisson–Gamma with shape 1: one year's claims are geometric over the portfolio.

    Parameters
    ----------
    rate : float or array of draws
        The mean frequency is 1/rate.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonExponential(rate=8))
    >>> round(float(table.to_frame()["premium"][0]), 3)
    0.125
    """

    rate: Real
    shape = 1.0
    name = "poisson-exponential"
    title = "Poisson–exponential"
    hyperpriors: ClassVar[dict[str, str]] = {"mean": MEAN_PRIOR}

    @classmethod
    def from_hyper(cls, **hyper: Real) -> Self:
        return cls.unchecked(rate=1 / hyper["mean"])

    def to_hyper(self) -> dict[str, Real]:
        return {"mean": 1 / self.rate}

    def kernel_graph(self, history: History) -> Tensor:
        return PoissonGamma.unchecked(shape=self.shape, rate=self.rate).kernel_graph(history)
