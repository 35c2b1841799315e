"""Laws by which claims vary around their mean for reasons other than the policyholder."""

from abc import abstractmethod
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.families.outcomes import ExponentialSizes
from bayesbm.numerics import Array, Real

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

SIZE_LAWS: dict[str, type["SizeLaw"]] = {}


def given_earlier(
    persistence: Real, earlier_means: Real, earlier_claims: Real, claims: Real
) -> tuple[Real, Real]:
    """Return the factors by which a policy's earlier claims change its next `claims`.

    The first multiplies their mean and the second their variation, under a lasting policy effect.
    These are Bühlmann's prediction and its error, and a first claim is left as it is.
    `earlier_means` is the cost of the earlier claims, in units of their means. It works on tensors
    too.
    """
    precision = 1 + persistence * earlier_claims
    widening = (1 + persistence * claims / precision) / (1 + persistence)
    return (1 + persistence * earlier_means) / precision, widening


class SizeLaw(Family):
    """A law of claim sizes.

    Its kernel is the whole log density of `amount`, as the total of `claims` claims. It is fitted
    as `size`, in mean claims of the book, and `variation`, a claim's variance over its squared
    mean. It is no prior: `size_beliefs` has what a fit of it prices with.
    """

    mean: Real
    # Callers read only `outcome.counts`, which says that this is a model of sizes.
    outcome = ExponentialSizes()
    hyperpriors: ClassVar[dict[str, str]] = {
        "size": "lognormal:0,2",
        "variation": "lognormal:0.5,2.5",
    }

    def __init_subclass__(cls) -> None:
        cls.has_graph = "kernel_graph" in vars(cls)
        SIZE_LAWS[cls.name] = cls

    @classmethod
    @abstractmethod
    def of(cls, mean: Real, variation: Real) -> Self: ...

    @classmethod
    def from_hyper(cls, **hyper: Real) -> Self:
        return cls.of(hyper["size"], hyper["variation"])

    def to_hyper(self) -> dict[str, Real]:
        return {"size": self.mean, "variation": self.variation}

    def moment(self, order: int, history: History) -> Array:
        return np.asarray(self.mean) ** order

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return np.full(size, np.ravel(self.mean))

    @property
    @abstractmethod
    def variation(self) -> Real: ...

    @abstractmethod
    def draw_totals(self, rng: np.random.Generator, claims: Array) -> Array:
        """Simulate the total cost of each observation, given its number of claims.

        Every entry of `claims` must be at least 1.
        """

    @abstractmethod
    def one_claim(self) -> "rv_frozen": ...

    @staticmethod
    @abstractmethod
    def half_gap(log_variance: Array, mean_over_geometric: Array) -> Array:
        """Return d such that two observations can replace a group of them in the likelihood.

        The two have the logs m − d and m + d, where m is the group's mean log, and half of the
        group's weight each.
        """
