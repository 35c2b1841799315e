"""What all Poisson mixtures share: everything follows from I(k, s) = E[θᵏ exp(−sθ)]."""

from typing import ClassVar

import numpy as np

from bayesbm.families.base import DISPERSION_PRIOR, Family
from bayesbm.families.history import History
from bayesbm.families.outcomes import PoissonCounts
from bayesbm.numerics import Array, Real

MEAN_PRIOR = "lognormal:-2.3,2"


class PoissonMixture(Family):
    """Poisson claims whose mean is the risk, with any prior.

    `log_kernel` is log I(k, s), and must also take the negative years at which that is finite.
    """

    outcome = PoissonCounts()
    hyperpriors: ClassVar[dict[str, str]] = {"mean": MEAN_PRIOR, "dispersion": DISPERSION_PRIOR}
    takes_factors = True

    @classmethod
    def hyper_from_moments(cls, mean: Real, dispersion: Real) -> dict[str, Real]:
        moments = {"mean": mean, "dispersion": dispersion}
        if not set(cls.hyperpriors) <= set(moments):
            return super().hyper_from_moments(mean, dispersion)
        return {name: moments[name] for name in cls.hyperpriors}

    def moment(self, order: int, history: History) -> Array:
        return np.exp(self.log_kernel(history.plus(claims=order)) - self.log_kernel(history))

    def log_mgf(self, c: Real, history: History) -> Array:
        return self.log_kernel(history.plus(years=-c)) - self.log_kernel(history)

    def tilted_mean(self, c: Real, history: History) -> Array:
        return self.moment(1, history.plus(years=-c))
