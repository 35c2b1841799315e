"""A size law with its rating factors, its policy effect and its basis."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.errors import InputError, unknown
from bayesbm.families.base import Family
from bayesbm.families.size_beliefs import ClaimCosts, KnownSize, LastingSize
from bayesbm.families.size_law import SIZE_LAWS, SizeLaw
from bayesbm.model.cost_basis import Basis
from bayesbm.model.observations import Observations, cost_entries
from bayesbm.model.rating import Rating
from bayesbm.model.structure import COEFFICIENT, LinearTerms, Structure
from bayesbm.numerics import Array, Real
from bayesbm.portfolio.averages import refuse_likely_averages
from bayesbm.portfolio.portfolio import Portfolio

LASTING, FLAT = "lasting", "flat"
PERSISTENCE = "persistence"
_NO_PERSISTENCE = 1e-6
PART_PRIORS = {PERSISTENCE: "lognormal:-2,2", COEFFICIENT: "normal:0,1"}


@dataclass(frozen=True)
class SizeName:
    """Such as gamma+lasting, with the suffixes in any order."""

    law: str
    lasting: bool = False
    flat: bool = False

    @classmethod
    def parse(cls, text: str) -> "SizeName | None":
        """None for the name of any other family."""
        law, *parts = (part.strip() for part in text.lower().split("+"))
        if law not in SIZE_LAWS:
            return None
        if others := [part for part in parts if part not in (LASTING, FLAT)]:
            raise unknown(f"part of {law} sizes", others[0], (LASTING, FLAT))
        return cls(law, LASTING in parts, FLAT in parts)

    def __str__(self) -> str:
        parts = {self.law: True, LASTING: self.lasting, FLAT: self.flat}
        return "+".join(part for part, is_present in parts.items() if is_present)


@dataclass(frozen=True)
class Balance:
    """A claim costs floor + loading × the policy's mean capped claim.

    A newcomer's is `collective` times the law's mean, which capped claims need not have.
    """

    loading: float = 1.0
    floor: float = 0.0
    # The standard error of the log of the loading.
    error: float = 0.0
    # Of a claim, given its policyholder: the variance over the squared mean.
    variation: float = 1.0
    collective: float = 1.0


@dataclass
class SizeStructure(Structure):
    """The vector holds the law's two coordinates, any log persistence, and the coefficients.

    The persistence is the variance between policyholders over that within one.
    """

    family: type[SizeLaw]
    lasting: bool = False
    flat: bool = False
    basis: Basis = field(default_factory=Basis)
    balance: Balance = field(default_factory=Balance)
    # Of a claim's costing something: the intercept, then the coefficients. Empty if all alike.
    paid_log_odds: list[float] = field(default_factory=list)

    @classmethod
    def named(
        cls, name: SizeName, portfolio: Portfolio, seen: Observations, rating: Rating, basis: Basis
    ) -> "SizeStructure":
        if name.lasting and not seen.repeated:
            raise InputError(
                f"{name} needs separate observations of one policy, and {portfolio.origin['name']} "
                "has none. Give several periods, or a --claims-file."
            )
        law, flat = SIZE_LAWS[name.law], name.flat and bool(rating.names)
        rating, priors = Rating() if flat else rating, dict(law.hyperpriors)
        priors |= {PERSISTENCE: PART_PRIORS[PERSISTENCE]} if name.lasting else {}
        priors |= {COEFFICIENT: PART_PRIORS[COEFFICIENT]} if rating.names else {}
        mean = seen.total(seen.capped(basis.room)) / seen.total(seen.claims)
        return cls(law, rating, portfolio.segments, priors, False, mean, name.lasting, flat, basis)

    @property
    def name(self) -> str:
        return str(SizeName(self.family.name, self.lasting, self.flat))

    @property
    def title(self) -> str:
        parts = {"rating factors": bool(self.rating.names), "a lasting policy effect": self.lasting}
        listed = " and ".join(part for part, is_present in parts.items() if is_present)
        return f"{self.family.title} with {listed}" if listed else self.family.title

    @cached_property
    def scalars(self) -> list[str]:
        own = list(self.family.hyperpriors)
        return [*own, PERSISTENCE] if self.lasting else own

    @property
    def heterogeneity(self) -> str | None:
        return PERSISTENCE if self.lasting else None

    @property
    def assumptions(self) -> str:
        arguments = asdict(self.basis)
        arguments["large_loss"] = arguments.pop("cap")
        del arguments["year_start"]
        return ", ".join(f"{k}={v:.10g}" for k, v in arguments.items() if 0 < abs(v) < np.inf)

    def terms_of(self, segments: pd.DataFrame) -> LinearTerms:
        """A tariff is of the frequency, and is no offset here."""
        offset = np.full(len(segments), np.log(self.unit))
        return self.rating.matrix(self.segments, segments), offset

    def persistence(self, vectors: Array) -> Array:
        """One row a vector; 0 without a policy effect."""
        if not self.lasting:
            return np.zeros((*vectors.shape[:-1], 1))
        return np.exp(vectors[..., self.position(PERSISTENCE), None])

    def in_papers_form(self, vectors: Array) -> dict[str, Array]:
        """The Exponential–InverseGamma with the same credibility, and at the base levels the same
        price of a newcomer's claim. Programs read a severity by these names."""
        constant = 1 / np.maximum(self.persistence(vectors)[..., 0], _NO_PERSISTENCE)
        capped = self.balance.collective * self.unit * np.exp(vectors[..., 0])
        mean = self.balance.floor + self.balance.loading * capped
        return {"shape": constant + 1, "scale": constant * mean}

    def paid_shares(self, terms: LinearTerms) -> Array:
        """Each segment's share of claims that cost something, over that at the base levels."""
        if not self.paid_log_odds:
            return np.ones(len(terms[1]))
        base, *coefficients = self.paid_log_odds
        return special.expit(base + terms[0] @ np.array(coefficients)) / special.expit(base)

    def beliefs(self, vectors: Array, segments: pd.DataFrame) -> list[Family]:
        terms = self.terms_of(segments)
        levels, shares = np.exp(self.log_levels_at(vectors, terms)), self.paid_shares(terms)
        return [
            self.belief_at(vectors, levels[:, [at]], float(share), self.basis)
            for at, share in enumerate(shares)
        ]

    def belief_at(self, vectors: Array, level: Real, paid_share: float, basis: Basis) -> Family:
        """`basis` is what makes experience of the histories that it will be given."""
        balance, start = self.balance, basis.deductible + basis.threshold
        mean, loading = balance.collective * level, balance.loading * paid_share
        outcome = ClaimCosts(
            self.family, balance.variation, loading, balance.floor, start, basis.room
        )
        if self.lasting:
            return LastingSize.of(mean, self.persistence(vectors), outcome)
        return KnownSize.unchecked(mean=mean).with_outcome(outcome)


def size_rating(portfolio: Portfolio, seen: Observations, formula: str | None) -> Rating:
    refuse_likely_averages(portfolio)
    observed = np.bincount(seen.segment, seen.weights[seen.owner], len(portfolio.segments))
    return Rating.of(portfolio, formula, observed)


def structure_of(
    portfolio: Portfolio,
    name: str,
    formula: str | None = None,
    priors: Mapping[str, str] | None = None,
) -> Structure:
    """Of any family. Claim sizes are taken as they came, without a cap."""
    if (size_name := SizeName.parse(name)) is None:
        return Structure.of(portfolio, name, formula, priors)
    seen = Observations.of(cost_entries(portfolio, Basis()))
    rating = size_rating(portfolio, seen, formula)
    structure = SizeStructure.named(size_name, portfolio, seen, rating, Basis())
    return structure.with_priors(priors or {})
