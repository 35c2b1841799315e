"""Exponential claim sizes with an inverse gamma mean."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import special

from bayesbm.families.base import DISPERSION_PRIOR, Family
from bayesbm.families.history import History
from bayesbm.families.outcomes import Condition, ExponentialSizes
from bayesbm.numerics import Array, Real, Tensor, log_rising, log_rising_and_slope, once_per_count


@dataclass(eq=False)
class ExponentialInvGamma(Family):
    """The mean claim size θ has a density proportional to θ^(−shape − 1) exp(−scale/θ).

    After n claims that total L it is InverseGamma(shape + n, scale + L).
    Fitted as size = scale/shape, in units of the observed mean claim, and dispersion = 1/shape.

    Parameters
    ----------
    shape, scale : float or array of draws
        The mean claim is scale/(shape − 1), in money.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.ExponentialInvGamma(shape=4, scale=3000))
    >>> round(float(table.to_frame()["premium"][0]), 3)
    1000.0
    """

    shape: Real
    scale: Real
    name = "exponential-invgamma"
    title = "Exponential–InverseGamma"
    outcome = ExponentialSizes()
    hyperpriors: ClassVar[dict[str, str]] = {
        "size": "lognormal:0,2",
        "dispersion": DISPERSION_PRIOR,
    }

    @classmethod
    def from_hyper(cls, **hyper: Real) -> Self:
        shape = 1 / hyper["dispersion"]
        return cls.unchecked(shape=shape, scale=shape * hyper["size"])

    def to_hyper(self) -> dict[str, Real]:
        return {"size": self.scale / self.shape, "dispersion": 1 / self.shape}

    @classmethod
    def hyper_from_moments(cls, mean: Real, dispersion: Real) -> dict[str, Real]:
        shape = 2 + 1 / dispersion
        return {"size": mean * (shape - 1) / shape, "dispersion": 1 / shape}

    def log_kernel(self, history: History) -> Array:
        rising = once_per_count(log_rising, self.shape, history.claims)
        growth = (self.shape + history.claims) * np.log1p(history.amount / self.scale)
        return rising - history.claims * np.log(self.scale) - growth

    @classmethod
    def scores(cls, hyper: dict[str, Real], history: History) -> tuple[Array, list[Array]]:
        model, claims = cls.from_hyper(**hyper), history.claims
        ratio = history.amount / model.scale
        level_score = (model.shape + claims) * (ratio / (1 + ratio)) - claims
        rising_derivative = log_rising_and_slope(model.shape, claims)[1]
        return model.log_kernel(history), [
            level_score,
            model.shape * (np.log1p(ratio) - rising_derivative) - level_score,
        ]

    def kernel_graph(self, history: History) -> Tensor:
        import pytensor.tensor as pt

        from bayesbm.tensors import log_rising_excess

        claims, growth = history.claims, pt.log1p(history.amount / self.scale)
        rising = log_rising_excess(self.shape, claims) + claims * pt.log(self.shape / self.scale)
        return rising - (self.shape + claims) * growth

    def risk_variable(self, dims: str) -> Tensor:
        import pymc as pm

        precision = pm.Gamma("precision", self.shape, self.shape, dims=dims)
        return self.scale / self.shape / precision

    def moment(self, order: int, history: History) -> Array:
        shape, scale = self.shape + history.claims, self.scale + history.amount
        mean = scale / (shape - 1)
        return mean if order == 1 else mean * scale / (shape - 2)

    def linex1(self, c: Real, history: History) -> Array:
        return (self.scale + history.amount) * np.expm1(c / (self.shape + history.claims + 1)) / c

    def moment_condition(self, order: float, history: History) -> Condition:
        return self.shape + history.claims > order, f"shape + claims > {order:g}"

    def mgf_condition(self, c: Real, history: History) -> Condition:
        return c <= 0, "c ≤ 0, as the inverse gamma has a power tail (linex1 exists for any c)"

    def log_density(self, log_risk: Array) -> Array:
        log_scaled = np.minimum(np.log(self.scale) - log_risk, 600)
        return self.shape * log_scaled - np.exp(log_scaled) - special.gammaln(self.shape)

    def locate(self) -> tuple[Real, Real]:
        return np.log(self.scale / self.shape), self.shape**-0.5

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return np.ravel(self.scale) / rng.gamma(np.ravel(self.shape), 1, size)
