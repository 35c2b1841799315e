"""Pareto claim sizes with a uniform threshold."""

from dataclasses import dataclass

import numpy as np

from bayesbm.errors import InputError
from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.families.outcomes import Condition, ParetoSizes
from bayesbm.numerics import Array, Real, log_one_minus_exp


@dataclass(eq=False)
class ParetoUniform(Family):
    """A claim exceeds x with probability (θ/x)^shape, and the threshold θ is uniform to `upper`.

    After n claims, θ has a density ∝ θ^(n · shape) up to the smallest claim or `upper`.
    A history's amount is therefore its smallest claim. This family is for fixed priors only.

    Parameters
    ----------
    shape, upper : float
        The power of the tail, and the largest threshold.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.ParetoUniform(shape=3, upper=10))
    >>> round(float(table.to_frame()["premium"][0]), 3)
    7.5
    """

    shape: Real
    upper: Real
    name = "pareto-uniform"
    title = "Pareto–uniform"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rows > 1:
            raise InputError(f"{self.name} takes one shape and one upper end, not draws.")

    @property
    def outcome(self) -> ParetoSizes:  # type: ignore[override]
        return ParetoSizes(float(np.mean(self.shape)))

    @property
    def largest_risk(self) -> float:
        return float(np.mean(self.upper))

    def _posterior(self, history: History) -> tuple[Array, Array]:
        """Return the power and the upper end of the posterior, whose CDF is (θ/end)^power."""
        end = np.minimum(self.outcome.risk_limit(history), self.upper)
        return history.claims * self.shape + 1, end

    def log_kernel(self, history: History) -> Array:
        power, end = self._posterior(history)
        return power * np.log(end) - np.log(power * self.upper)

    def moment(self, order: int, history: History) -> Array:
        power, end = self._posterior(history)
        return end**order * power / (power + order)

    def moment_condition(self, order: float, history: History) -> Condition:
        return self._posterior(history)[0] > -order, f"claims · shape + 1 > {-order:g}"

    def log_density(self, log_risk: Array) -> Array:
        return log_risk - np.log(self.upper)

    def log_tails(self, log_risk: Array) -> tuple[Array, Array]:
        below = np.minimum(self.log_density(log_risk), -1e-17)
        return below, log_one_minus_exp(below)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return rng.uniform(0, self.largest_risk, size)
