"""Lognormal claim sizes, for a heavy tail."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from bayesbm.families.history import History
from bayesbm.families.size_law import SizeLaw
from bayesbm.numerics import Array, Real, Tensor

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen


@dataclass(eq=False)
class LognormalSizes(SizeLaw):
    """Lognormal claim sizes, where the log of a claim has the standard deviation `sigma`.

    A total of several is taken as lognormal with its true mean and variance (Fenton, Wilkinson).
    """

    mean: Real
    sigma: Real
    name = "lognormal"
    title = "Lognormal sizes"

    @classmethod
    def of(cls, mean: Real, variation: Real) -> Self:
        return cls.unchecked(mean=mean, sigma=np.log1p(variation) ** 0.5)

    def _log_variance(self, claims: Array) -> Array:
        return np.log1p(self.variation / claims)

    def _miss_and_variance(self, history: History) -> tuple[Array, Array]:
        variance = self._log_variance(history.claims)
        return np.log(history.amount / (history.claims * self.mean)) + variance / 2, variance

    def log_kernel(self, history: History) -> Array:
        miss, variance = self._miss_and_variance(history)
        return -(miss**2 / variance + np.log(2 * np.pi * variance)) / 2 - np.log(history.amount)

    @classmethod
    def scores(cls, hyper: dict[str, Real], history: History) -> tuple[Array, list[Array]]:
        model = cls.from_hyper(**hyper)
        miss, variance = model._miss_and_variance(history)
        by_variance = (miss**2 / variance - miss - 1) / (2 * variance)
        growth = hyper["variation"] / (history.claims + hyper["variation"])
        return model.log_kernel(history), [miss / variance, by_variance * growth]

    def kernel_graph(self, history: History) -> Tensor:
        import pytensor.tensor as pt

        from bayesbm.tensors import log_normal_density

        variance, log_amount = pt.log1p(self.variation / history.claims), pt.log(history.amount)
        centre = pt.log(history.claims * self.mean) - variance / 2
        return log_normal_density(log_amount, centre, variance) - log_amount

    @property
    def variation(self) -> Real:
        return np.expm1(self.sigma**2)

    def draw_totals(self, rng: np.random.Generator, claims: Array) -> Array:
        variance = self._log_variance(claims)
        return rng.lognormal(np.log(claims * self.mean) - variance / 2, np.sqrt(variance))

    def one_claim(self) -> "rv_frozen":
        from scipy import stats  # slow to import

        return stats.lognorm(self.sigma, scale=self.mean * np.exp(-(self.sigma**2) / 2))

    @staticmethod
    def half_gap(log_variance: Array, mean_over_geometric: Array) -> Array:
        return np.sqrt(log_variance)
