"""What the risk processes of claim sizes share, and the papers' Exponential–InverseGamma."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.families import family_named
from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.model.cost_basis import Basis
from bayesbm.model.likelihoods.base import Likelihood
from bayesbm.model.likelihoods.counts import TotalAmountLikelihood
from bayesbm.model.risk.base import RiskProcess, Simulator
from bayesbm.model.terms.design import Design
from bayesbm.numerics import Array, Real
from bayesbm.portfolio.portfolio import Portfolio

if TYPE_CHECKING:
    from bayesbm.model.graphs.base import RiskGraph
    from bayesbm.model.policies import Policies
    from bayesbm.model.response import Response

# A function from SQL for a claim count and for an amount to SQL for a value of those claims.
ClaimSql = Callable[[str, str], str]


@dataclass(frozen=True)
class Balance:
    """The constants that turn a fitted mean claim into a price that covers the book's cost.

    A claim costs floor + loading × the policy's mean capped claim. A newcomer's mean capped claim
    is `collective` times the mean of the fitted law.
    """

    loading: float = 1.0
    floor: float = 0.0
    # The standard error of the log of the loading.
    error: float = 0.0
    # The variance of a claim over its squared mean, given the policyholder.
    variation: float = 1.0
    collective: float = 1.0


@dataclass(frozen=True)
class SizeRisk(RiskProcess):
    """A risk process of claim sizes. By default amounts have no cap and no loading."""

    basis: Basis = field(default_factory=Basis)
    balance: Balance = field(default_factory=Balance)
    # The log odds that a claim costs something: an intercept, and then a coefficient for each
    # column of the design. Empty if the odds are the same for all.
    paid_log_odds: tuple[float, ...] = ()

    # Whether a policy's own amounts move its premium.
    uses_amounts: ClassVar[bool] = True
    # Whether a fit sets `balance`, so that the premiums add up to the book's cost.
    is_balanced: ClassVar[bool] = False

    @property
    def unit(self) -> float:
        return self.reference

    def paid_shares(self, design: Design) -> Array:
        """Return each row's share of claims that cost something, relative to the base levels."""
        if not self.paid_log_odds:
            return np.ones(len(design))
        base, *coefficients = self.paid_log_odds
        return special.expit(base + design.operator @ np.array(coefficients)) / special.expit(base)

    @abstractmethod
    def amount_units(self, levels: Array) -> Array:
        """Return the unit in which a policy's amounts are summed, for segments at these levels."""

    @abstractmethod
    def belief_at(self, vectors: Array, units: Real) -> Family:
        """Return the prior of a policy's mean claim, for histories that `history` has made."""

    @abstractmethod
    def history(self, totals: History, counted: Callable[[], History]) -> History:
        """Return the history that updates `belief_at`.

        `totals` are each policy's as they were read. `counted` gives the claims and amounts that
        `counted_sql` counts, at the level of the policy's present segment.
        """

    @abstractmethod
    def counted_sql(self, over_claims: Callable[[ClaimSql], str]) -> tuple[str, str]:
        """Return SQL for a row's claims and amount that count as the policy's experience.

        `over_claims` sums a function over the row's listed claims.
        """

    @property
    def needs_rows(self) -> bool:
        """Whether a policy's totals are not enough to find its price and its cost."""
        return False


class PapersSizeRisk(SizeRisk):
    """The Exponential–InverseGamma process of claim sizes, which has no rating factors.

    Each policy keeps its own mean claim, and only its total amount is observed.
    """

    kind = "total amounts"

    def segments_of(self, portfolio_segments: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(index=[0])

    def amount_units(self, levels: Array) -> Array:
        return np.ones_like(levels)

    def belief_at(self, vectors: Array, units: Real) -> Family:
        return self.family_at(vectors, np.exp(vectors[..., :1] + np.log(self.unit)))

    def history(self, totals: History, counted: Callable[[], History]) -> History:
        return totals

    def counted_sql(self, over_claims: Callable[[ClaimSql], str]) -> tuple[str, str]:
        return "claims", "amount"

    def likelihood(self, response: "Response", portfolio: Portfolio) -> Likelihood:
        return TotalAmountLikelihood(response, portfolio)

    def graph(self) -> type["RiskGraph"]:
        from bayesbm.model.graphs.lasting import TotalAmountGraph

        return TotalAmountGraph

    def simulator(self, policies: "Policies") -> Simulator:
        return policies.simulator_of_totals(lambda history: history.claims)

    def saved(self) -> dict[str, object]:
        return {"family": self.family.name, "reference": self.reference}

    @classmethod
    def restore(cls, saved: dict) -> Self:
        return cls(family_named(saved["family"]), saved["reference"])
