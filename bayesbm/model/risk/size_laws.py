"""Claim sizes that follow a gamma or a lognormal law, with or without a lasting policy effect."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.families.size_beliefs import ClaimCosts, KnownSize, LastingSize
from bayesbm.families.size_law import SIZE_LAWS, SizeLaw
from bayesbm.model.cost_basis import Basis
from bayesbm.model.likelihoods.sizes import PERSISTENCE, SizeLikelihood, size_likelihood
from bayesbm.model.names import FLAT, LASTING, ModelName
from bayesbm.model.observations import Observations, cost_entries
from bayesbm.model.priors import Prior
from bayesbm.model.random_claims import draw_amounts
from bayesbm.model.risk.base import Simulator
from bayesbm.model.risk.sizes import Balance, ClaimSql, SizeRisk
from bayesbm.model.terms.design import Design
from bayesbm.numerics import Array, Real
from bayesbm.portfolio.portfolio import Portfolio

if TYPE_CHECKING:
    from bayesbm.model.graphs.base import RiskGraph
    from bayesbm.model.policies import Policies
    from bayesbm.model.response import Response

_NO_PERSISTENCE = 1e-6
_AS_COUNTED = Basis()


@dataclass(frozen=True)
class SizeLawRisk(SizeRisk):
    """A process of claim sizes that follow a size law, with no policy effect.

    All the policies of a segment have the same mean claim, so amounts earn no credibility.
    """

    family: type[SizeLaw]
    # Whether the portfolio's rating factors were left out on purpose.
    is_flat: bool = False

    kind = "size law"
    uses_amounts = False
    is_balanced = True

    def persistence(self, vectors: Array) -> Array:
        """Return the ratio of between-policy to within-policy variance, shaped (…, 1)."""
        return np.zeros((*vectors.shape[:-1], 1))

    def restated(self, vectors: Array) -> dict[str, Array]:
        """Return `shape` and `scale` of the equivalent Exponential–InverseGamma model.

        It has the same credibility and the same base price. Programs written for that model read a
        severity by these names.
        """
        constant = 1 / np.maximum(self.persistence(vectors)[..., 0], _NO_PERSISTENCE)
        capped = self.balance.collective * self.unit * np.exp(vectors[..., 0])
        mean = self.balance.floor + self.balance.loading * capped
        return {"shape": constant + 1, "scale": constant * mean}

    def newcomers(self, vectors: Array, levels: Array, design: Design) -> list[Family]:
        return [
            self.belief_at(vectors, levels[:, [row]], float(share), self.basis)
            for row, share in enumerate(self.paid_shares(design))
        ]

    def amount_units(self, levels: Array) -> Array:
        return levels

    def belief_at(
        self, vectors: Array, units: Real, paid_share: float = 1, basis: Basis = _AS_COUNTED
    ) -> Family:
        """Return the prior of a policy's mean claim, where `units` is the modelled mean.

        `basis` is applied to the histories that will update it. The default suits histories whose
        amounts are already net of the deductible and capped.
        """
        balance, start = self.balance, basis.deductible + basis.threshold
        loading = balance.loading * paid_share
        costs = ClaimCosts(
            self.family, balance.variation, loading, balance.floor, start, basis.room
        )
        return self._belief(vectors, balance.collective * units, costs)

    def _belief(self, vectors: Array, mean: Real, costs: ClaimCosts) -> Family:
        return KnownSize.unchecked(mean=mean).with_outcome(costs)

    def history(self, totals: History, counted: Callable[[], History]) -> History:
        return History(totals.years, 0 * totals.claims, 0 * totals.amount)

    def counted_sql(self, over_claims: Callable[[ClaimSql], str]) -> tuple[str, str]:
        amount = self.basis.experience_sql

        def claims(count: str, total: str) -> str:
            return f"CASE WHEN {amount(count, total)} > 0 THEN {count} ELSE 0 END"

        return over_claims(claims), over_claims(amount)

    @property
    def needs_rows(self) -> bool:
        return bool(self.uses_amounts or self.basis.inflation or self.basis.deductible)

    def likelihood(self, response: "Response", portfolio: Portfolio) -> SizeLikelihood:
        return size_likelihood(response, Observations.of(cost_entries(portfolio, self.basis)))

    def graph(self) -> type["RiskGraph"]:
        from bayesbm.model.graphs.sizes import SizeGraph

        return SizeGraph

    def simulator(self, policies: "Policies") -> Simulator:
        response, spells = policies.likelihood.response, policies.spells()

        def totals(vector: Array, rng: np.random.Generator) -> Array:
            means = np.exp(response.log_levels(vector))[spells["segment"]]
            variation, persistence = np.exp(vector[1]), self.persistence(vector)
            amounts = draw_amounts(
                self.family, spells["claims"], means, variation, persistence, rng
            )
            return amounts.sum(axis=1)

        return totals

    def model_name(self, term_parts: frozenset[str]) -> ModelName:
        return ModelName(self.family.name, self.parts | ({FLAT} if self.is_flat else set()))

    def title(self, name: ModelName, has_factors: bool) -> str:
        features = {"rating factors": has_factors, "a lasting policy effect": LASTING in name}
        listed = " and ".join(text for text, is_present in features.items() if is_present)
        return f"{self.family.title} with {listed}" if listed else self.family.title

    @property
    def assumptions(self) -> list[str]:
        basis = self.basis
        arguments = {
            "deductible": basis.deductible,
            "threshold": basis.threshold,
            "inflation": basis.inflation,
            "money_year": basis.money_year,
            "large_loss": basis.cap,
        }
        return [f"{name}={v:.10g}" for name, v in arguments.items() if 0 < abs(v) < np.inf]

    def saved(self) -> dict[str, object]:
        basis, balance = self.basis, self.balance
        return {
            "family": self.family.name,
            "reference": self.reference,
            "flat": self.is_flat,
            "cap": basis.cap if np.isfinite(basis.cap) else None,
            "deductible": basis.deductible,
            "threshold": basis.threshold,
            "inflation": basis.inflation,
            "money_year": basis.money_year,
            "year_start": basis.year_start,
            "loading": balance.loading,
            "floor": balance.floor,
            "loading_error": balance.error,
            "variation": balance.variation,
            "collective": balance.collective,
            "paid_log_odds": self.paid_log_odds,
        }

    @classmethod
    def restore(cls, saved: dict) -> Self:
        basis = Basis(
            cap=np.inf if saved["cap"] is None else saved["cap"],
            deductible=saved["deductible"],
            threshold=saved["threshold"],
            inflation=saved["inflation"],
            money_year=saved["money_year"],
            year_start=saved["year_start"],
        )
        balance = Balance(
            loading=saved["loading"],
            floor=saved["floor"],
            error=saved["loading_error"],
            variation=saved["variation"],
            collective=saved["collective"],
        )
        law, odds = SIZE_LAWS[saved["family"]], tuple(saved["paid_log_odds"])
        return cls(law, saved["reference"], basis, balance, odds, saved["flat"])


class LastingSizeRisk(SizeLawRisk):
    """A process of claim sizes in which each policy has a lasting effect on its mean claim.

    Each amount is scored against Bühlmann's prediction from the policy's earlier ones.
    """

    kind = "lasting size law"
    parts = frozenset({LASTING})
    uses_amounts = True

    @property
    def default_priors(self) -> dict[str, Prior]:
        return super().default_priors | {PERSISTENCE: Prior("lognormal", (-2.0, 2.0))}

    @property
    def heterogeneity(self) -> str:
        return PERSISTENCE

    def persistence(self, vectors: Array) -> Array:
        return np.exp(vectors[..., self.position(PERSISTENCE), None])

    def _belief(self, vectors: Array, mean: Real, costs: ClaimCosts) -> Family:
        return LastingSize.of(mean, self.persistence(vectors), costs)

    def history(self, totals: History, counted: Callable[[], History]) -> History:
        return counted()
