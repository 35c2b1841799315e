"""Geometric claims with a beta risk."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import special

from bayesbm.families.base import DISPERSION_PRIOR, Family
from bayesbm.families.history import History
from bayesbm.families.mixture import MEAN_PRIOR
from bayesbm.families.outcomes import Condition, GeometricCounts
from bayesbm.numerics import Array, Real, Tensor, log_rising, once_per_count


@dataclass(eq=False)
class GeometricBeta(Family):
    """A year has k claims with probability θ(1 − θ)ᵏ, and θ is Beta(alpha, beta).

    After k claims in t years θ is Beta(alpha + t, beta + k). The risk is the mean (1 − θ)/θ.
    Fitted as odds = beta/alpha and dispersion = 1/beta, which do not force the mean to exist.

    Parameters
    ----------
    alpha, beta : float or array of draws
        The mean frequency is beta/(alpha − 1).

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.GeometricBeta(alpha=11, beta=2))
    >>> round(float(table.to_frame()["premium"][0]), 3)
    0.2
    """

    alpha: Real
    beta: Real
    name = "geometric-beta"
    title = "Geometric–Beta"
    outcome = GeometricCounts()
    hyperpriors: ClassVar[dict[str, str]] = {"odds": MEAN_PRIOR, "dispersion": DISPERSION_PRIOR}

    @classmethod
    def from_hyper(cls, **hyper: Real) -> Self:
        beta = 1 / hyper["dispersion"]
        return cls.unchecked(alpha=beta / hyper["odds"], beta=beta)

    def to_hyper(self) -> dict[str, Real]:
        return {"odds": self.beta / self.alpha, "dispersion": 1 / self.beta}

    @classmethod
    def hyper_from_moments(cls, mean: Real, dispersion: Real) -> dict[str, Real]:
        alpha = 2 + (1 + 1 / mean) / dispersion
        beta = mean * (alpha - 1)
        return {"odds": beta / alpha, "dispersion": 1 / beta}

    def log_kernel(self, history: History) -> Array:
        return (
            log_rising(self.alpha, history.years)
            + once_per_count(log_rising, self.beta, history.claims)
            - log_rising(self.alpha + self.beta, history.years + history.claims)
        )

    def kernel_graph(self, history: History) -> Tensor:
        from bayesbm import tensors

        return (
            tensors.log_rising(self.alpha, history.years)
            + tensors.log_rising(self.beta, history.claims)
            - tensors.log_rising(self.alpha + self.beta, history.years + history.claims)
        )

    def risk_variable(self, dims: str) -> Tensor:
        import pymc as pm

        chance = pm.Beta("claim_chance", self.beta, self.alpha, dims=dims)
        return chance / (1 - chance)

    def moment(self, order: int, history: History) -> Array:
        alpha, beta = self.alpha + history.years, self.beta + history.claims
        mean = beta / (alpha - 1)
        return mean if order == 1 else mean * (beta + 1) / (alpha - 2)

    def moment_condition(self, order: float, history: History) -> Condition:
        if order < 0:
            return self.beta + history.claims > -order, f"beta + claims > {-order:g}"
        return self.alpha + history.years > order, f"alpha + years > {order:g}"

    def mgf_condition(self, c: Real, history: History) -> Condition:
        return c <= 0, "c ≤ 0, as the Geometric–Beta risk has a power tail"

    def credibility(self, years: Array) -> Array:
        return np.where(self.alpha > 1, years / (np.abs(self.alpha - 1) + years + 1e-300), np.nan)

    def log_density(self, log_risk: Array) -> Array:
        claim, clean = -np.logaddexp(0, -log_risk), -np.logaddexp(0, log_risk)
        return self.beta * claim + self.alpha * clean - special.betaln(self.alpha, self.beta)

    def locate(self) -> tuple[Real, Real]:
        return np.log(self.beta / self.alpha), np.sqrt(1 / self.alpha + 1 / self.beta)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.gamma(np.ravel(self.beta), 1, size) / rng.gamma(np.ravel(self.alpha), 1, size)
