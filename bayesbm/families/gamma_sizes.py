"""Gamma claim sizes with a free shape."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import special

from bayesbm.families.history import History
from bayesbm.families.size_law import SizeLaw
from bayesbm.numerics import Array, Real, Tensor, once_per_count

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen


@dataclass(eq=False)
class GammaSizes(SizeLaw):
    """Gamma claim sizes: the total of n claims is gamma with shape n · `claim_shape`.

    Its estimate of the mean is consistent whatever the claims' true law.
    """

    mean: Real
    claim_shape: Real
    name = "gamma"
    title = "Gamma sizes"

    @classmethod
    def of(cls, mean: Real, variation: Real) -> Self:
        return cls.unchecked(mean=mean, claim_shape=1 / variation)

    def log_kernel(self, history: History) -> Array:
        scaled = history.amount * (self.claim_shape / self.mean)
        constant = once_per_count(
            lambda s, n: special.gammaln(s * n), self.claim_shape, history.claims
        )
        power = self.claim_shape * history.claims * np.log(scaled)
        return power - scaled - constant - np.log(history.amount)

    @classmethod
    def scores(cls, hyper: dict[str, Real], history: History) -> tuple[Array, list[Array]]:
        model = cls.from_hyper(**hyper)
        shape = model.claim_shape * history.claims
        scaled = history.amount * (model.claim_shape / model.mean)
        digamma = once_per_count(lambda s, n: special.psi(s * n), model.claim_shape, history.claims)
        by_shape = shape * (np.log(scaled) + 1 - digamma) - scaled
        return model.log_kernel(history), [scaled - shape, -by_shape]

    def kernel_graph(self, history: History) -> Tensor:
        import pytensor.tensor as pt

        from bayesbm.tensors import log_rising

        shape = self.claim_shape * history.claims
        scaled = history.amount * (self.claim_shape / self.mean)
        log_factorial = log_rising(pt.constant(1.0, dtype="float64"), shape)
        return shape * pt.log(scaled) - scaled - log_factorial + pt.log(shape / history.amount)

    @property
    def variation(self) -> Real:
        return 1 / self.claim_shape

    def draw_totals(self, rng: np.random.Generator, claims: Array) -> Array:
        return rng.gamma(self.claim_shape * claims, self.mean / self.claim_shape)

    def one_claim(self) -> "rv_frozen":
        from scipy import stats  # slow to import

        return stats.gamma(self.claim_shape, scale=self.mean / self.claim_shape)

    @staticmethod
    def half_gap(log_variance: Array, mean_over_geometric: Array) -> Array:
        return np.arccosh(np.maximum(mean_over_geometric, 1))
