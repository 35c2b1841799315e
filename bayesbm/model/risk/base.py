"""The interface of a risk process."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd

from bayesbm.families.base import Family
from bayesbm.model.names import ModelName
from bayesbm.model.priors import Prior
from bayesbm.model.terms.design import Design
from bayesbm.numerics import Array, Real
from bayesbm.portfolio.portfolio import Portfolio

if TYPE_CHECKING:
    from bayesbm.model.graphs.base import RiskGraph
    from bayesbm.model.likelihoods.base import Likelihood
    from bayesbm.model.policies import Policies
    from bayesbm.model.response import Response

# Every kind of risk process that has been imported, by the name under which it is saved.
RISK_KINDS: dict[str, type["RiskProcess"]] = {}
DISPERSION = "dispersion"
# From a fitted vector and a generator to one simulated total for each policy.
Simulator = Callable[[Array, np.random.Generator], Array]


@dataclass(frozen=True)
class RiskProcess(ABC):
    """A model of a policy's own risk: the likelihood of its rows, and the belief after them.

    Its `scalars` come first in the fitted vector, and the first of them is the log of the level
    at the base of every term. `vectors` are shaped (…, coordinate).
    """

    family: type[Family]
    # The portfolio's claim frequency, or for claim sizes its mean claim.
    reference: float

    # The name under which the process is saved.
    kind: ClassVar[str]
    # The suffixes that the process adds to its family's name.
    parts: ClassVar[frozenset[str]] = frozenset()
    # Whether it matters in which year a claim happened.
    is_timed: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            RISK_KINDS[cls.kind] = cls

    # Parameters.

    @property
    def default_priors(self) -> dict[str, Prior]:
        """The prior of each scalar, in the order of the fitted vector."""
        return {
            name: Prior.parse(name, text, name in self.family.signed)
            for name, text in self.family.hyperpriors.items()
        }

    @cached_property
    def scalars(self) -> list[str]:
        return list(self.default_priors)

    @cached_property
    def signed(self) -> list[str]:
        """The scalars that may be negative. The others are fitted as their logarithms."""
        return [name for name, prior in self.default_priors.items() if prior.is_signed]

    def position(self, scalar: str) -> int:
        """Return the position of a scalar in the fitted vector."""
        return self.scalars.index(scalar)

    @property
    def heterogeneity(self) -> str | None:
        """The scalar that is 0 when all policyholders are alike, if there is one."""
        return DISPERSION if DISPERSION in self.scalars else None

    @property
    def bounded(self) -> list[str]:
        """The scalars whose estimate may lie on the boundary of 0."""
        return [self.heterogeneity] if self.heterogeneity else []

    @property
    def further_rows(self) -> list[str]:
        """The names of the scalars that the parameter table lists after the family's parameters."""
        return self.scalars[len(self.family.hyperpriors) :]

    @property
    def unit(self) -> float:
        """The unit of the base level, which is `unit` × exp(the first scalar).

        It is 1 for claim counts, and an amount of money for claim sizes.
        """
        return 1.0

    def segments_of(self, portfolio_segments: pd.DataFrame) -> pd.DataFrame:
        """Return the segments that the process tells apart, of those that a portfolio has."""
        return portfolio_segments

    def restated(self, vectors: Array) -> dict[str, Array]:
        """Return further quantities to report, which follow from the fitted ones."""
        return {}

    def transformed_intervals(self, ends: dict[str, Array]) -> dict[str, Array]:
        """Return, by name, the intervals that replace some parameters' Wald intervals.

        They are transformed from other parameters' intervals, whose lower and upper ends are in
        `ends`.
        """
        return {}

    # Beliefs.

    def hyper(self, vectors: Array, level: Real, past_level: Real | None = None) -> dict[str, Real]:
        """Return the family's fitted parameters at an a priori level, as columns of draws.

        `past_level` is the policy's mean a priori level so far, if that differs from `level`.
        """
        first, *others = self.family.hyperpriors
        hyper = {first: level}
        for position, name in enumerate(others, start=1):
            value = vectors[position] if vectors.ndim == 1 else vectors[..., position, None]
            hyper[name] = value if name in self.family.signed else np.exp(value)
        return hyper

    def family_at(self, vectors: Array, level: Real, past_level: Real | None = None) -> Family:
        """Return the family with its parameters at an a priori level. See `hyper`."""
        return self.family.from_hyper(**self.hyper(vectors, level, past_level))

    def newcomers(self, vectors: Array, levels: Array, design: Design) -> list[Family]:
        """Return the belief about a new policy for each row of a design.

        `levels` are the a priori levels, shaped (draw, row).
        """
        return [self.family_at(vectors, levels[:, [row]]) for row in range(len(design))]

    # The likelihood.

    @abstractmethod
    def likelihood(self, response: "Response", portfolio: Portfolio) -> "Likelihood":
        """Return the likelihood in NumPy or Numba, which finds the mode."""

    @abstractmethod
    def graph(self) -> type["RiskGraph"]:
        """Return the likelihood as a PyMC graph. This imports PyMC."""

    @abstractmethod
    def simulator(self, policies: "Policies") -> Simulator:
        """Return a function that draws the totals of new policyholders like these policies."""

    # What a user is told.

    def model_name(self, term_parts: frozenset[str]) -> ModelName:
        return ModelName(self.family.name, self.parts | term_parts)

    def title(self, name: ModelName, has_factors: bool) -> str:
        return name.title if name.parts else self.family.title

    def notes(self, vector: Array) -> Iterator[str]:
        """Yield what the estimate says about the process, in words."""
        return iter(())

    @property
    def assumptions(self) -> list[str]:
        """The arguments of `fit` that affect premiums but cannot be read from the draws."""
        return []

    # Saved fits.

    @abstractmethod
    def saved(self) -> dict[str, object]:
        """Return the process as JSON values. The keys are part of the file format."""

    @classmethod
    @abstractmethod
    def restore(cls, saved: dict) -> Self: ...
