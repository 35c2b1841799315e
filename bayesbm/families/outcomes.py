"""The law of one year's claims, or of one claim's size, given the policyholder's risk.

The risk is always on a scale where more is worse: for the geometric law it is the mean (1 − θ)/θ.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from bayesbm.errors import InputError
from bayesbm.families.history import History
from bayesbm.numerics import Array, Real, Tensor, log_rising

# Where a requirement holds, and the requirement in words.
Condition = tuple[Real, str]
ALWAYS: Condition = (True, "")


class Outcome(ABC):
    counts: ClassVar[bool]
    # Risk premiums are tabulated for log risks within this distance of 0.
    log_reach: ClassVar[float] = 30.0

    @abstractmethod
    def log_likelihood(self, log_risk: Array, history: History) -> Array:
        """Return the terms of the history's log probability that depend on the risk."""

    def log_constant(self, history: History) -> Real:
        """Return the terms of the history's log probability that do not depend on the risk."""
        return 0.0

    def log_total_constant(self, history: History) -> Array:
        """For sizes, return the constant in the log density of the total amount.

        `log_constant` is that of the single claims.
        """
        return np.zeros(history.claims.shape)

    def constant_graph(self, history: History) -> Tensor:
        """Return, in PyTensor, the term that completes the log kernel to a log probability.

        The probability is that of the claim count, or for sizes the density of the total amount.
        """
        return 0.0 * history.claims

    def given_risk(self, risk: Tensor, size: Tensor) -> Tensor:
        """Return the PyMC distribution of what `sample` draws."""
        raise InputError(f"{type(self).__name__} has no PyMC distribution.")

    def risk_limit(self, history: History) -> Array:
        """Return the largest risk that can have produced each history."""
        return np.full(history.claims.shape, np.inf)

    def summary_of(self, claims: Array, size: float) -> Array:
        """Return a history's amount when every one of its claims has this size."""
        return claims * size

    def mean(self, risk: Array) -> Array:
        return risk

    @abstractmethod
    def variance(self, risk: Array) -> Array: ...

    def moment_condition(self, order: float) -> Condition:
        return order >= 0, "a finite mean of 1/X, but X can be 0 or next to it"

    @abstractmethod
    def mgf_condition(self, c: Real) -> Condition:
        """Return the condition under which E exp(cX) is finite for every risk."""

    def log_mgf(self, c: Real, risk: Array) -> Array | None:
        """Return log E exp(cX) for each risk, or None if it has no closed form."""
        return None

    def tilted_mean(self, c: Real, risk: Array) -> Array | None:
        return None

    @abstractmethod
    def hazard_mean(self, index: float, risk: Array) -> Array:
        """Return the integral over x of P(X > x) to the power 1/index, for each risk."""

    @abstractmethod
    def survival(self, x: Array, risk: Array) -> Array:
        """Return P(X > x) given the risk."""

    @abstractmethod
    def quadrature(self, risk: Array) -> tuple[Array, Array]:
        """Return values of X and their log weights, both of which broadcast to (node, risk)."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, risk: Array, size: Array) -> Array:
        """Draw the claims of `size` years, or for sizes the history's amount for `size` claims."""


@dataclass(frozen=True)
class PoissonCounts(Outcome):
    counts = True
    log_reach = 12.0

    def log_likelihood(self, log_risk: Array, history: History) -> Array:
        return history.claims * log_risk - history.years * np.exp(log_risk)

    def log_constant(self, history: History) -> Array:
        return special.xlogy(history.claims, history.years) - special.gammaln(history.claims + 1)

    def constant_graph(self, history: History) -> Tensor:
        import pytensor.tensor as pt

        # Where there are no claims the years may be 0, and their log would spoil the gradient.
        years = pt.switch(history.claims > 0, history.years, 1.0)
        return history.claims * pt.log(years) - pt.gammaln(history.claims + 1)

    def given_risk(self, risk: Tensor, size: Tensor) -> Tensor:
        import pymc as pm

        return pm.Poisson.dist(risk * size)

    def variance(self, risk: Array) -> Array:
        return risk

    def mgf_condition(self, c: Real) -> Condition:
        return ALWAYS

    def log_mgf(self, c: Real, risk: Array) -> Array:
        return risk * np.expm1(c)

    def tilted_mean(self, c: Real, risk: Array) -> Array:
        return risk * np.exp(c)

    def hazard_mean(self, index: float, risk: Array) -> Array:
        counts, stride = self._counts(risk)
        total = (self.survival(counts, risk) ** (1 / index)).sum(axis=0)
        return counts[0] + (1 - stride) / 2 + stride * total

    def survival(self, x: Array, risk: Array) -> Array:
        return special.gammainc(x + 1, risk)

    def quadrature(self, risk: Array) -> tuple[Array, Array]:
        counts, stride = self._counts(risk)
        return counts, counts * np.log(risk) - risk - special.gammaln(counts + 1) + np.log(stride)

    def sample(self, rng: np.random.Generator, risk: Array, size: Array) -> Array:
        return rng.poisson(risk * size)

    @staticmethod
    def _counts(risk: Array) -> tuple[Array, Array]:
        """Return the claim counts to sum over, shaped (node, risk), and the stride between them.

        A small mean takes every count. For a large one the terms are smooth, so a wider stride
        does.
        """
        large = risk > 100
        stride = np.where(large, np.sqrt(risk) / 10, 1.0)
        first = np.where(large, risk - 10 * np.sqrt(risk), 0.0)
        return first + stride * np.arange(700)[:, None], stride


@dataclass(frozen=True)
class GeometricCounts(Outcome):
    """Claim counts that are geometric in a year, and so negative binomial over several."""

    counts = True

    def log_likelihood(self, log_risk: Array, history: History) -> Array:
        softplus = np.logaddexp(0, log_risk)
        return -history.claims * np.logaddexp(0, -log_risk) - history.years * softplus

    def log_constant(self, history: History) -> Array:
        years = np.maximum(history.years, 1e-300)
        return log_rising(years, history.claims) - special.gammaln(history.claims + 1)

    def constant_graph(self, history: History) -> Tensor:
        import pytensor.tensor as pt

        years = pt.switch(history.claims > 0, history.years, 1.0)
        ways = pt.gammaln(years + history.claims) - pt.gammaln(years)
        return ways - pt.gammaln(history.claims + 1)

    def given_risk(self, risk: Tensor, size: Tensor) -> Tensor:
        import pymc as pm

        return pm.NegativeBinomial.dist(n=size, p=1 / (1 + risk))

    def variance(self, risk: Array) -> Array:
        return risk * (1 + risk)

    def mgf_condition(self, c: Real) -> Condition:
        return c <= 0, "c ≤ 0, as E exp(cX) is infinite for the worst geometric risks"

    def log_mgf(self, c: Real, risk: Array) -> Array:
        return -np.log1p(-risk * np.expm1(c))

    def tilted_mean(self, c: Real, risk: Array) -> Array:
        return risk * np.exp(c) / (1 - risk * np.expm1(c))

    def hazard_mean(self, index: float, risk: Array) -> Array:
        return 1 / np.expm1(np.log1p(1 / risk) / index)

    def survival(self, x: Array, risk: Array) -> Array:
        return np.exp(-(x + 1) * np.log1p(1 / risk))

    def quadrature(self, risk: Array) -> tuple[Array, Array]:
        # A sum over the first counts that fades smoothly into an integral over the rest.
        first, step = np.arange(80.0), 0.04
        rest = np.exp(np.arange(np.log(8), 37, step))
        fading = special.log_ndtr((40 - first) / 4)
        rising = special.log_ndtr((rest - 40) / 4) + np.log(step * rest)
        counts = np.concatenate([first, rest])[:, None]
        shares = np.concatenate([fading, rising])[:, None]
        return counts, shares - np.log1p(risk) - counts * np.log1p(1 / risk)

    def sample(self, rng: np.random.Generator, risk: Array, size: Array) -> Array:
        return rng.poisson(rng.gamma(size, risk))


@dataclass(frozen=True)
class ExponentialSizes(Outcome):
    """Exponential claim sizes whose mean is the risk. A history's amount is their total."""

    counts = False

    def log_likelihood(self, log_risk: Array, history: History) -> Array:
        return -history.claims * log_risk - history.amount * np.exp(np.minimum(-log_risk, 600))

    def log_total_constant(self, history: History) -> Array:
        spread = special.xlogy(history.claims - 1, history.amount) - special.gammaln(history.claims)
        return np.where((history.amount > 0) & (history.claims > 0), spread, 0.0)

    def constant_graph(self, history: History) -> Tensor:
        import pytensor.tensor as pt

        # Several nil claims have no density as a total, so they keep that of the single claims.
        spread = (history.claims - 1) * pt.log(history.amount) - pt.gammaln(history.claims)
        return pt.switch((history.amount > 0) & (history.claims > 0), spread, 0.0)

    def given_risk(self, risk: Tensor, size: Tensor) -> Tensor:
        import pymc as pm

        return pm.Gamma.dist(size, 1 / risk)

    def variance(self, risk: Array) -> Array:
        return risk**2

    def mgf_condition(self, c: Real) -> Condition:
        return c <= 0, "c ≤ 0, as E exp(cX) is infinite when the mean claim size reaches 1/c"

    def log_mgf(self, c: Real, risk: Array) -> Array:
        return -np.log1p(-c * risk)

    def tilted_mean(self, c: Real, risk: Array) -> Array:
        return risk / (1 - c * risk)

    def hazard_mean(self, index: float, risk: Array) -> Array:
        return index * risk

    def survival(self, x: Array, risk: Array) -> Array:
        return np.exp(-x / risk)

    def quadrature(self, risk: Array) -> tuple[Array, Array]:
        unit, log_weights = _standard_exponential()
        return unit * risk, log_weights

    def sample(self, rng: np.random.Generator, risk: Array, size: Array) -> Array:
        return rng.gamma(size, risk)


@dataclass(frozen=True)
class ParetoSizes(Outcome):
    """Pareto claim sizes whose threshold is the risk. A history's amount is the smallest."""

    shape: float
    counts = False

    def log_likelihood(self, log_risk: Array, history: History) -> Array:
        possible = log_risk <= np.log(self.risk_limit(history))
        return np.where(possible, history.claims * self.shape * log_risk, -np.inf)

    def risk_limit(self, history: History) -> Array:
        return np.where(history.claims > 0, history.amount, np.inf)

    def summary_of(self, claims: Array, size: float) -> Array:
        return np.full(claims.shape, size)

    def mean(self, risk: Array) -> Array:
        return risk * self.shape / (self.shape - 1)

    def variance(self, risk: Array) -> Array:
        return self.mean(risk) ** 2 / (self.shape * (self.shape - 2))

    def moment_condition(self, order: float) -> Condition:
        return self.shape > order, f"shape > {order:g}"

    def mgf_condition(self, c: Real) -> Condition:
        return c <= 0, "c ≤ 0, as E exp(cX) is infinite for a Pareto claim"

    def hazard_mean(self, index: float, risk: Array) -> Array:
        return risk * self.shape / (self.shape - index)

    def survival(self, x: Array, risk: Array) -> Array:
        return (risk / np.maximum(x, risk)) ** self.shape

    def quadrature(self, risk: Array) -> tuple[Array, Array]:
        unit, log_weights = _standard_exponential()
        kept = unit[:, 0] < 300 * self.shape
        return risk * np.exp(unit[kept] / self.shape), log_weights[kept]

    def sample(self, rng: np.random.Generator, risk: Array, size: Array) -> Array:
        return risk * np.exp(rng.exponential(1 / (self.shape * size), np.shape(risk)))


def _standard_exponential() -> tuple[Array, Array]:
    step = 0.15
    logs = np.arange(-70, 6.5, step)[:, None]
    return np.exp(logs), logs - np.exp(logs) + np.log(step)
