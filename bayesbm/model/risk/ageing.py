"""Claim counts, where a policy's risk drifts so that old claims count for less."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

import numpy as np

from bayesbm.families.ageing import FORGETTING, AgeingGamma, DatedHistory
from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.model.likelihoods.counts import CountLikelihood
from bayesbm.model.names import AGEING
from bayesbm.model.risk.base import Simulator
from bayesbm.model.risk.lasting import LastingRisk, Past
from bayesbm.numerics import Array
from bayesbm.portfolio.years import Yearly

if TYPE_CHECKING:
    from bayesbm.model.graphs.base import RiskGraph
    from bayesbm.model.policies import Policies
    from bayesbm.model.response import Response

# With less forgetting than this, a bonus takes about a century or more to halve.
_NO_FORGETTING = 0.007


class AgeingRisk(LastingRisk):
    """A process of claim counts in which each policy's risk drifts from year to year.

    The family is `AgeingGamma`. With no forgetting, this is the lasting Poisson–Gamma.
    """

    kind = AGEING
    parts = frozenset({AGEING})
    is_timed = True
    undated_assumptions = ("each policy's claims are spread evenly over its years",)
    effects_of_waiting = ("its claims have aged until then",)

    @property
    def bounded(self) -> list[str]:
        return [*super().bounded, FORGETTING]

    @property
    def further_rows(self) -> list[str]:
        return [FORGETTING, *super().further_rows]

    def transformed_intervals(self, ends: dict[str, Array]) -> dict[str, Array]:
        """Derive the interval of `ageing` from that of the forgetting, so that it stays below 1."""
        return {"ageing": np.exp(-ends[FORGETTING][::-1])}

    def belief(self, vectors: Array, rate: Array, past: Past) -> tuple[Family, History]:
        model, history = super().belief(vectors, rate, past)
        if past.by_year is None:
            return model, history
        belief = cast(AgeingGamma, model).belief_after(*past.by_year)
        return model, DatedHistory(history.years, history.claims, history.amount, belief)

    def years_told_apart(self, years: int) -> int:
        return years

    def pricing_notes(self, year: str) -> Iterator[str]:
        yield f"Claims have aged until {year}, through any gap in cover too."

    def yearly_likelihood(self, response: "Response", yearly: Yearly) -> CountLikelihood:
        from bayesbm.model.likelihoods.gamma_panel import GammaPanelLikelihood  # slow to import

        return GammaPanelLikelihood(response, yearly)

    def graph(self) -> type["RiskGraph"]:
        from bayesbm.model.graphs.ageing import AgeingGraph

        return AgeingGraph

    def simulator(self, policies: "Policies") -> Simulator:
        likelihood, spells = policies.likelihood, policies.spells()
        gaps = policies.gaps(spells)

        def totals(vector: Array, rng: np.random.Generator) -> Array:
            rates = np.exp(likelihood.log_levels(vector))
            expected = spells["exposure"] * rates[spells["segment"]]
            level = expected.sum(axis=1) / spells["exposure"].sum(axis=1)
            model = self.family_at(vector, 1.0, level)
            return model.simulate(rng, expected, gaps)[1].sum(axis=1)

        return totals

    def notes(self, vector: Array) -> Iterator[str]:
        forgetting = np.exp(vector[self.position(FORGETTING)])
        life = f"is halved in {np.log(2) / forgetting:.3g} years"
        life = life if forgetting > _NO_FORGETTING else "lasts"
        yield f"A year keeps {np.exp(-forgetting):.1%} of a bonus or a malus, so it {life}."
