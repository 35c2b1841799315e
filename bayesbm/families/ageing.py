"""A gamma risk that drifts, so that old claims count for less.

After Ahn, Jeong, Lu and Wüthrich, "A classification of observation-driven state-space count
models for panel data". The belief about the risk, relative to the a priori rate, is always a gamma.
It is held as its `mean` and its `scale`, in which a year's passing is linear.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bayesbm.errors import InputError
from bayesbm.families.history import History
from bayesbm.families.mixture import PoissonMixture
from bayesbm.families.outcomes import Condition
from bayesbm.families.poisson_gamma import PoissonGamma
from bayesbm.numerics import Array, Real

FORGETTING = "forgetting"
# A vague prior holds risks that overflow a Poisson draw.
_MOST_CLAIMS = 1e9


class RelativeRisk(NamedTuple):
    """A gamma belief about the relative risk: the risk divided by the a priori rate.

    Its fields are numbers, arrays or tensors. A newcomer's belief is (1, dispersion).
    """

    mean: Real
    scale: Real

    def given(self, expected: Real, claims: Real) -> "RelativeRisk":
        """Return the belief after observing `claims` where the a priori rate gave `expected`."""
        shrink = 1 / (1 + expected * self.scale)
        return RelativeRisk((self.mean + claims * self.scale) * shrink, self.scale * shrink)

    def aged(self, dispersion: Real, kept: Real) -> "RelativeRisk":
        """Return the belief a year later, when the share `kept` of a bonus or malus remains."""
        scale = dispersion + kept**2 * (self.scale - dispersion)
        return RelativeRisk(1 + kept * (self.mean - 1), scale)


@dataclass(frozen=True)
class DatedHistory(History):
    """A history whose claims have known years, with the belief that they lead to."""

    belief: RelativeRisk

    def __getitem__(self, index: Array | slice | tuple[slice, None]) -> "DatedHistory":
        belief = RelativeRisk(*(np.asarray(values)[index] for values in self.belief))
        return DatedHistory(self.years[index], self.claims[index], self.amount[index], belief)


@dataclass(eq=False)
class AgeingGamma(PoissonMixture):
    """The Poisson–Gamma with a risk that drifts from year to year.

    `ageing` is the share of a bonus or a malus that outlasts a year, and equals exp(−forgetting). A
    history without dates has its claims spread evenly over its years.
    """

    shape: Real
    rate: Real
    ageing: Real
    name = "poisson-gamma+ageing"
    title = "Poisson–Gamma with ageing"
    hyperpriors: ClassVar[dict[str, str]] = PoissonGamma.hyperpriors | {
        FORGETTING: "lognormal:-2.3,1.5"
    }

    timing_notes = (
        "Claims age, and a cell has its claims spread evenly over its years. A recent claim "
        "costs more than that, and an old one less: see the table of a claim by its age.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.max(self.ageing) > 1:
            raise InputError(f"{self.name}: ageing must be at most 1, not {np.max(self.ageing)}.")

    @classmethod
    def from_hyper(cls, **hyper: Real) -> Self:
        lasting = PoissonGamma.from_hyper(**hyper)
        kept = np.maximum(np.exp(-hyper[FORGETTING]), 1e-100)
        return cls.unchecked(**lasting.parameters(), ageing=kept)

    def at_mean(self, mean: float) -> Self:
        return self.unchecked(shape=self.shape, rate=self.shape / mean, ageing=self.ageing)

    @property
    def autocorrelation(self) -> Array:
        return np.broadcast_to(np.ravel(self.ageing), self.rows)

    def one_claim_histories(self, years: int) -> DatedHistory:
        # Shaped (year, history). The first history has no claim.
        claims = np.eye(years, years + 1, 1, dtype=int)[::-1]
        belief = self.belief_after(np.stack([np.atleast_2d(self.prior_mean())] * years), claims)
        totals = np.full(years + 1, float(years)), claims.sum(axis=0), np.zeros(years + 1)
        return DatedHistory(*totals, belief.aged(1 / self.shape, self.ageing))

    def remaining_variance(self, years: Array) -> Array:
        rate, dispersion, kept = (
            np.ravel(x)[0] for x in (self.prior_mean(), 1 / self.shape, self.ageing)
        )
        scales = [dispersion]
        for _ in range(int(years.max())):
            scales.append(RelativeRisk(1, scales[-1]).given(rate, 0).aged(dispersion, kept).scale)
        return rate**2 * np.array(scales)[years]

    def lasting(self) -> PoissonGamma:
        return PoissonGamma.unchecked(shape=self.shape, rate=self.rate)

    def belief_after(self, expected: Array, claims: Array) -> RelativeRisk:
        """Return the belief at the end of the last of some consecutive years.

        The years run along the first axis of `expected` and `claims`.
        """
        belief = RelativeRisk(1.0, 1 / self.shape)
        for observation in zip(expected, claims, strict=True):
            belief = belief.aged(1 / self.shape, self.ageing).given(*observation)
        return belief

    def _belief(self, history: History) -> RelativeRisk:
        if isinstance(history, DatedHistory):
            return history.belief
        belief = RelativeRisk(1 + 0.0 * history.claims, 1 / self.shape)
        yearly = history.claims / np.maximum(history.years, 1e-300)
        for age in range(max(int(np.ceil(history.years.max())), 1), 0, -1):
            insured = np.clip(history.years - (age - 1), 0, 1)
            belief = belief.given(insured * self.shape / self.rate, insured * yearly)
            belief = belief.aged(1 / self.shape, self.ageing)
        return belief

    def updated(self, history: History) -> PoissonGamma:
        mean, scale = self._belief(history)
        return PoissonGamma.unchecked(shape=mean / scale, rate=self.rate / self.shape / scale)

    def lasting_equivalent(self, history: History) -> History:
        """Return the history that gives the same belief without ageing, for a model with one row.

        Where that would need a negative number of claims, it is the claim-free history with the
        same mean.
        """
        belief = self.updated(history)
        claims = np.where(history.years > 0, np.maximum(belief.shape - self.shape, 0), 0)
        years = np.maximum((self.shape + claims) * belief.rate / belief.shape - self.rate, 0)
        return History((years * (history.years > 0)).ravel(), claims.ravel(), history.amount)

    def log_kernel(self, history: History) -> Array:
        """Return the approximate log kernel of the total claims over the years.

        The total is taken as negative binomial, with its true mean and variance.
        """
        years = np.maximum(history.years, 1e-100)
        lags = range(1, int(np.ceil(years.max())))
        apart = sum(np.maximum(years - lag, 0) * self.ageing**lag for lag in lags)
        correlation = (np.floor(years) + (years % 1) ** 2 + 2 * apart) / years**2
        total = PoissonGamma.unchecked(shape=self.shape / correlation, rate=self.rate / correlation)
        return total.log_kernel(history)

    def moment(self, order: int, history: History) -> Array:
        return self.updated(history).moment(order, _nothing_more(history))

    def log_mgf(self, c: Real, history: History) -> Array:
        return self.updated(history).log_mgf(c, _nothing_more(history))

    def tilted_mean(self, c: Real, history: History) -> Array:
        return self.updated(history).tilted_mean(c, _nothing_more(history))

    def moment_condition(self, order: float, history: History) -> Condition:
        return self.updated(history).shape > -order, f"a belief whose shape is above {-order:g}"

    def mgf_condition(self, c: Real, history: History) -> Condition:
        return self.updated(history).rate > c, f"a belief whose rate is above {np.max(c):g}"

    def credibility(self, years: Array) -> Array:
        return 1 - np.asarray(self._belief(History.of(years)).mean)

    def log_density(self, log_risk: Array) -> Array:
        return self.lasting().log_density(log_risk)

    def locate(self) -> tuple[Real, Real]:
        return self.lasting().locate()

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self.lasting().sample(rng, size)

    def simulate(self, rng: np.random.Generator, exposure: Array, gaps: Array) -> Array:
        """Return risks and claim counts, shaped (2, policy, spell).

        `gaps` holds the years since the previous spell. Each risk is drawn from the belief, so only
        the claims have their true joint law.
        """
        shape, rate, ageing = map(np.ravel, (self.shape, self.rate, self.ageing))
        risks_and_claims, belief = np.zeros((2, *exposure.T.shape)), RelativeRisk(1.0, 1 / shape)
        for years, gap, relative, claims in zip(exposure.T, gaps.T, *risks_and_claims, strict=True):
            mean, scale = belief = belief.aged(1 / shape, ageing**gap + 0 * years)
            expected, insured = years * shape / rate, np.flatnonzero(years)
            scale = np.asarray(scale)[insured]
            relative[insured] = rng.gamma(np.asarray(mean)[insured] / scale, scale)
            claims[insured] = rng.poisson(np.minimum((relative * expected)[insured], _MOST_CLAIMS))
            belief = belief.given(expected, claims)
        risks_and_claims[0] *= shape / rate
        return risks_and_claims.swapaxes(1, 2)


def _nothing_more(history: History) -> History:
    return History(0 * history.years, 0 * history.claims, history.amount)
