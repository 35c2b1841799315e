"""Laws by which claims vary around their mean for reasons other than the policyholder."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Self

import numpy as np

from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.families.outcomes import ExponentialSizes
from bayesbm.numerics import Array, Real

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

SIZE_LAWS: dict[str, type["SizeLaw"]] = {}
SIZE_PRIOR = "lognormal:0,2"


class SizeLaw(Family):
    """Its kernel is the whole log density of `amount`, as the total of `claims` claims.

    It is fitted as `size`, in mean claims of the book, and one parameter of spread. It is no
    prior: `size_beliefs` has what a fit of it prices with.
    """

    mean: Real
    # Of this, only `counts` is asked.
    outcome = ExponentialSizes()

    def __init_subclass__(cls) -> None:
        cls.has_graph = "kernel_graph" in vars(cls)
        SIZE_LAWS[cls.name] = cls

    @classmethod
    def spread_name(cls) -> str:
        return list(cls.hyperpriors)[1]

    @classmethod
    def of(cls, mean: Real, spread: Real) -> Self:
        return cls.unchecked(mean=mean, **{cls.spread_name(): spread})

    @classmethod
    def from_hyper(cls, **hyper: Real) -> Self:
        return cls.of(hyper["size"], hyper[cls.spread_name()])

    def to_hyper(self) -> dict[str, Real]:
        return dict(zip(self.hyperpriors, self.parameters().values(), strict=True))

    def moment(self, order: int, history: History) -> Array:
        return np.asarray(self.mean) ** order

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return np.full(size, np.ravel(self.mean))

    @property
    @abstractmethod
    def variation(self) -> Real:
        """A claim's variance over its squared mean."""

    @classmethod
    @abstractmethod
    def with_variation(cls, mean: Real, variation: float) -> Self: ...

    @abstractmethod
    def draw_totals(self, rng: np.random.Generator, claims: Array) -> Array:
        """Each of `claims` is at least 1."""

    @abstractmethod
    def one_claim(self) -> "rv_frozen": ...

    @staticmethod
    @abstractmethod
    def half_gap(log_variance: Array, mean_over_geometric: Array) -> Array:
        """Like observations have the likelihood of two, this far from their mean logarithm."""
