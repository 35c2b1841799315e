"""Poisson claims with a risk that takes a few stated values."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.families.history import History
from bayesbm.families.mixture import PoissonMixture
from bayesbm.numerics import Array


@dataclass(eq=False)
class PoissonDiscrete(PoissonMixture):
    """The annual frequency takes each value with its weight. Weights are scaled to sum to 1.

    Parameters
    ----------
    frequency, weight : sequences of float
        Claims a year, and the share of policyholders who have them.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonDiscrete(frequency=[0.1, 0.5], weight=[3, 1]))
    >>> round(float(table.to_frame()["premium"][0]), 3)
    0.2
    """

    frequency: Array
    weight: Array
    name = "poisson-discrete"
    title = "Poisson on a grid"
    hyperpriors: ClassVar[dict[str, str]] = {}

    def __post_init__(self) -> None:
        frequency, weight = (np.asarray(v, float).ravel() for v in (self.frequency, self.weight))
        limits.enforce("Grid points", frequency.size, limits.GRID_POINTS)
        valid = frequency.size == weight.size and np.isfinite(frequency + weight).all()
        if not (valid and (frequency > 0).all() and (weight >= 0).all() and weight.sum() > 0):
            raise InputError(
                f"{self.name} needs positive frequencies, each with a weight of at least 0."
            )
        order = np.argsort(frequency, kind="stable")
        order = order[weight[order] > 0]
        self.frequency, self.weight = frequency[order], weight[order] / weight.sum()

    @property
    def rows(self) -> int:
        return 1

    def take(self, index: Array | slice | list[int]) -> Self:
        return self

    def describe(self) -> str:
        return f"{self.title} ({self.weight.size} points, mean {self.weight @ self.frequency:.6g})"

    def log_kernel(self, history: History) -> Array:
        total = np.array(-np.inf)
        for frequency, weight in zip(self.frequency, self.weight, strict=True):
            term = np.log(weight) + self.outcome.log_likelihood(np.log(frequency), history)
            total = np.logaddexp(total, term)
        return total

    def at_mean(self, mean: float) -> "PoissonDiscrete":
        return PoissonDiscrete(self.frequency * mean / self.prior_mean().item(), self.weight)

    def atoms(self) -> tuple[Array, Array]:
        return self.frequency[None], self.weight

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.choice(self.frequency, size, p=self.weight)
