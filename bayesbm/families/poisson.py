"""The plain Poisson, the baseline of every comparison."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayesbm.families.history import History
from bayesbm.families.mixture import MEAN_PRIOR, PoissonMixture
from bayesbm.numerics import Array, Real, Tensor


@dataclass(eq=False)
class Poisson(PoissonMixture):
    """Every policyholder has the same annual frequency, so a history tells nothing.

    Parameters
    ----------
    mean : float or array of draws
        Claims a year.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.Poisson(mean=0.2))
    >>> round(float(table.to_frame()["premium"][0]), 3)
    0.2
    """

    mean: Real
    name = "poisson"
    title = "Poisson"
    hyperpriors: ClassVar[dict[str, str]] = {"mean": MEAN_PRIOR}

    def log_kernel(self, history: History) -> Array:
        return history.claims * np.log(self.mean) - history.years * self.mean

    @classmethod
    def scores(cls, hyper: dict[str, Real], history: History) -> tuple[Array, list[Array]]:
        score = history.claims - history.years * hyper["mean"]
        return cls.from_hyper(**hyper).log_kernel(history), [score]

    def kernel_graph(self, history: History) -> Tensor:
        import pytensor.tensor as pt

        return history.claims * pt.log(self.mean) - history.years * self.mean

    def risk_variable(self, dims: str) -> Tensor:
        return self.mean

    def credibility(self, years: Array) -> Array:
        return 0.0 * years * self.mean

    def atoms(self) -> tuple[Array, Array]:
        return np.reshape(self.mean, (-1, 1)), np.ones(1)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return np.full(size, np.ravel(self.mean))
