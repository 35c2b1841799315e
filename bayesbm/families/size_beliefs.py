"""The priors by which a fitted size law prices. The risk is a policyholder's mean capped claim."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import special

from bayesbm.families.base import Family
from bayesbm.families.exponential_invgamma import ExponentialInvGamma
from bayesbm.families.history import History
from bayesbm.families.outcomes import Condition, Outcome
from bayesbm.families.size_law import SizeLaw
from bayesbm.numerics import Array, Real

# The normal scores at whose quantiles the law of a claim is tabulated.
_SCORES = np.linspace(-8, 30, 761)


@dataclass(frozen=True)
class ClaimCosts(Outcome):
    """The distribution of one claim's cost, given the policy's mean capped claim (its risk).

    A claim costs floor + loading · risk · ε, where ε follows `law` with mean 1. The part of a past
    claim that counts as experience is its excess over `start`, capped at `room`.
    """

    law: type[SizeLaw]
    variation: float
    loading: float = 1.0
    floor: float = 0.0
    start: float = 0.0
    room: float = np.inf
    counts = False

    def experience(self, history: History) -> History:
        """Return the equivalent history of exponential claims, which has the same credibility.

        Nil claims carry no weight, and are left out.
        """
        most = self.room * np.maximum(history.claims, 1)
        amount = np.clip(history.amount - history.claims * self.start, 0, most)
        claims = np.where(amount > 0, history.claims, 0)
        return History(history.years, claims / self.variation, amount / self.variation)

    def log_likelihood(self, log_risk: Array, history: History) -> Array:
        return ExponentialInvGamma.outcome.log_likelihood(log_risk, self.experience(history))

    def summary_of(self, claims: Array, size: float) -> Array:
        return claims * (self.start + size)

    def mean(self, risk: Array) -> Array:
        return self.floor + self.loading * risk

    def variance(self, risk: Array) -> Array:
        return self.variation * (self.loading * risk) ** 2

    def moment_condition(self, order: float) -> Condition:
        return order >= 0 or self.floor > 0, "a finite mean of 1/X, but X can be next to 0"

    def mgf_condition(self, c: Real) -> Condition:
        return c <= 0, "c ≤ 0, as it must price every mean claim, and large ones have no E exp(cX)"

    @cached_property
    def _nodes(self) -> tuple[Array, Array]:
        """Return values of ε at evenly spaced normal scores, and the log probability above each."""
        claim, tail = self.law.of(1.0, self.variation).one_claim(), special.ndtr
        values = np.where(_SCORES < 0, claim.ppf(tail(_SCORES)), claim.isf(tail(-_SCORES)))
        return np.maximum(values, 1e-300), special.log_ndtr(-_SCORES)

    def hazard_mean(self, index: float, risk: Array) -> Array:
        values, log_above = self._nodes
        weights = special.softmax(-(_SCORES**2) / 2 + (1 / index - 1) * log_above)
        still_open = values[-1] * weights[-1] > 1e-9 * (values @ weights)
        return self.mean(risk * (np.nan if still_open else values @ weights))

    def survival(self, x: Array, risk: Array) -> Array:
        claim = self.law.of(1.0, self.variation).one_claim()
        return claim.sf((x - self.floor) / (self.loading * risk))

    def quadrature(self, risk: Array) -> tuple[Array, Array]:
        return self.mean(risk * self._nodes[0][:, None]), -(_SCORES[:, None] ** 2) / 2

    def sample(self, rng: np.random.Generator, risk: Array, size: Array) -> Array:
        totals = self.law.of(risk, self.variation).draw_totals(rng, size)
        return self.floor * size + self.loading * totals


class _FittedBelief(Family):
    """A family whose outcome is set on each instance, as it holds fitted values."""

    outcome: ClaimCosts

    def with_outcome(self, outcome: ClaimCosts) -> Self:
        self.outcome = outcome
        return self

    def take(self, index: Array | slice | list[int]) -> Self:
        return super().take(index).with_outcome(self.outcome)


@dataclass(eq=False)
class KnownSize(_FittedBelief):
    """A prior with all its mass at one mean claim, so that past amounts change no premium."""

    mean: Real
    title = "A common mean claim"

    def log_kernel(self, history: History) -> Array:
        return self.outcome.log_likelihood(np.log(self.mean), history)

    def moment(self, order: int, history: History) -> Array:
        return self.mean**order + 0.0 * history.claims

    def atoms(self) -> tuple[Array, Array]:
        return np.reshape(self.mean, (-1, 1)), np.ones(1)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return np.full(size, np.ravel(self.mean))


@dataclass(eq=False)
class LastingSize(_FittedBelief, ExponentialInvGamma):  # type: ignore[misc]
    """An inverse gamma risk under gamma claims, whose posterior mean is Bühlmann's premium."""

    title = "A lasting mean claim"
    hyperpriors: ClassVar[dict[str, str]] = {}

    @classmethod
    def of(cls, mean: Real, persistence: Real, outcome: ClaimCosts) -> Self:
        strength = 1 / (persistence * outcome.variation)
        return cls.unchecked(shape=strength + 1, scale=strength * mean).with_outcome(outcome)

    def log_kernel(self, history: History) -> Array:
        seen = self.outcome.experience(history)
        rising = special.gammaln(self.shape + seen.claims) - special.gammaln(self.shape)
        growth = (self.shape + seen.claims) * np.log1p(seen.amount / self.scale)
        return rising - seen.claims * np.log(self.scale) - growth

    def moment(self, order: int, history: History) -> Array:
        return super().moment(order, self.outcome.experience(history))

    def linex1(self, c: Real, history: History) -> Array:
        return super().linex1(c, self.outcome.experience(history))

    def moment_condition(self, order: float, history: History) -> Condition:
        holds, _ = super().moment_condition(order, self.outcome.experience(history))
        return holds, f"a finite moment of order {order:g} of the policyholders' mean claims"
