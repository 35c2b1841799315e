"""Claim counts, where each policy keeps one risk for good."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from bayesbm.families import family_named
from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.families.poisson_gamma import PoissonGamma
from bayesbm.model.likelihoods.counts import SLOPE, CountLikelihood
from bayesbm.model.names import VARYING, ModelName
from bayesbm.model.priors import STANDARD_NORMAL, Prior
from bayesbm.model.risk.base import DISPERSION, RiskProcess, Simulator
from bayesbm.numerics import Array, Real
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.years import Yearly

if TYPE_CHECKING:
    from bayesbm.model.graphs.base import RiskGraph
    from bayesbm.model.policies import Policies
    from bayesbm.model.response import Response


class Past(NamedTuple):
    """The past exposure and claims of some policies, with one value for each policy."""

    years: Array
    # The claims that the a priori rates expected.
    expected: Array
    claims: Array
    # The expected and the actual claims in each year up to the one priced, shaped (year, policy).
    by_year: tuple[Array, Array] | None = None

    def without_claims(self) -> "Past":
        by_year = self.by_year and (self.by_year[0], 0 * self.by_year[1])
        return self._replace(claims=0 * self.claims, by_year=by_year)


@dataclass(frozen=True)
class LastingRisk(RiskProcess):
    """A process of claim counts in which each policy keeps one risk, from any count family.

    If it is `varying`, log dispersion = its fitted value − slope · log(a priori rate / reference).
    """

    varying: bool = False
    kind = "lasting"
    # Clauses that say how a book without years is priced, and one that ended some years ago.
    undated_assumptions: ClassVar[tuple[str, ...]] = ()
    effects_of_waiting: ClassVar[tuple[str, ...]] = ()

    @property
    def default_priors(self) -> dict[str, Prior]:
        return super().default_priors | ({SLOPE: STANDARD_NORMAL} if self.varying else {})

    def hyper(self, vectors: Array, level: Real, past_level: Real | None = None) -> dict[str, Real]:
        hyper = super().hyper(vectors, level)
        if self.varying:
            relative = (level if past_level is None else past_level) / self.reference
            slope = vectors[..., self.position(SLOPE), None]
            hyper[DISPERSION] = hyper[DISPERSION] * np.exp(-slope * np.log(relative))
        return hyper

    def belief(self, vectors: Array, rate: Array, past: Past) -> tuple[Family, History]:
        """Return each policy's prior at its present a priori rate, and the history that updates it.

        Years at other a priori rates count as so many years at the present one.
        """
        level = np.where(past.expected > 0, past.expected / np.maximum(past.years, 1e-300), rate)
        history = History(past.expected / rate, past.claims, np.zeros(past.claims.shape))
        return self.family_at(vectors, rate, level), history

    def years_told_apart(self, years: int) -> int:
        """Return how many of a book's `years` must be kept apart in `Past.by_year` for `belief`."""
        return 0

    def pricing_notes(self, year: str) -> Iterator[str]:
        """Yield the assumptions behind the premiums of the named year."""
        return iter(())

    def likelihood(self, response: "Response", portfolio: Portfolio) -> CountLikelihood:
        if response.is_timed:
            return self.yearly_likelihood(response, portfolio.yearly)
        return CountLikelihood(response, portfolio)

    def yearly_likelihood(self, response: "Response", yearly: Yearly) -> CountLikelihood:
        """Return the likelihood of histories that keep their years apart."""
        if self.family is not PoissonGamma or yearly.histories["is_open"].any():
            return CountLikelihood(response, yearly)
        # A gamma risk that lasts is one that does not age, and that likelihood is compiled.
        from bayesbm.model.likelihoods.gamma_panel import GammaPanelLikelihood  # slow to import

        return GammaPanelLikelihood(response, yearly)

    def graph(self) -> type["RiskGraph"]:
        from bayesbm.model.graphs.lasting import LastingGraph

        return LastingGraph

    def simulator(self, policies: "Policies") -> Simulator:
        return policies.simulator_of_totals(lambda history: history.years)

    def model_name(self, term_parts: frozenset[str]) -> ModelName:
        parts = self.parts | term_parts | ({VARYING} if self.varying else set())
        return ModelName(self.family.name.partition("+")[0], parts)

    def saved(self) -> dict[str, object]:
        return {"family": self.family.name, "reference": self.reference, "varying": self.varying}

    @classmethod
    def restore(cls, saved: dict) -> Self:
        return cls(family_named(saved["family"]), saved["reference"], saved["varying"])
