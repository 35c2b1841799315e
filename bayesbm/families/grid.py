"""A grid of log risks that all draws and all histories share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayesbm.families.base import Family
from bayesbm.numerics import Array, blocks, gauss_legendre

_LOWEST, _HIGHEST = -2e4, 230.0
# On a bounded support the grid runs over a logit, which rounds to the bound beyond this.
_HIGHEST_LOGIT = 34.0
_FIRST_INTERVALS = 384
_MOST_KEPT_WEIGHTS = 2_000_000


@dataclass(frozen=True)
class RiskGrid:
    """Equal steps in z, where the log risk is centre + spread · sinh z.

    Steps are fine near the prior's bulk and the ends reach far into both tails, so the trapezoid
    rule converges geometrically, and what is left at an end shows that an integral diverges.
    """

    centre: float
    spread: float
    limit: float = np.inf
    intervals: int = _FIRST_INTERVALS

    @classmethod
    def around(cls, model: Family, limit: float = np.inf) -> Self:
        limit = min(limit, model.largest_risk)
        if np.isfinite(limit):
            return cls(0.0, 1.0, limit)
        centres, spreads = model.locate()
        spread = np.clip(max(np.min(spreads), np.std(centres)), 1e-6, 1.0)
        return cls(float(np.median(centres)), float(spread))

    def finer(self, factor: int = 2) -> Self:
        return replace(self, intervals=self.intervals * factor)

    @cached_property
    def z(self) -> Array:
        highest = _HIGHEST_LOGIT if np.isfinite(self.limit) else _HIGHEST
        low, high = np.arcsinh((np.array([_LOWEST, highest]) - self.centre) / self.spread)
        return np.linspace(low, high, self.intervals + 1)

    def at(self, z: Array) -> tuple[Array, Array]:
        """Return the log risk at each grid coordinate z, and the log of its quadrature weight.

        The weight is the derivative of the log risk in z, times the grid's step.
        """
        position = self.centre + self.spread * np.sinh(z)
        log_step = np.log(self.spread * np.cosh(z) * (self.z[1] - self.z[0]))
        if np.isinf(self.limit):
            return position, log_step
        log_risk = np.log(self.limit) - np.logaddexp(0, -position)
        return log_risk, log_step - np.logaddexp(0, position)

    @cached_property
    def log_risk(self) -> Array:
        return self.at(self.z)[0]

    def log_weights(self, model: Family, nodes: slice = slice(None)) -> Array:
        """Return the log of the prior's mass at each node, shaped (draw, node)."""
        log_risk, log_step = self.at(self.z[nodes])
        return np.atleast_2d(model.log_density(log_risk) + log_step)

    def log_tails(self, log_density: Callable[[Array], Array], rows: int) -> tuple[Array, Array]:
        """Return the log probabilities below and above each node, both shaped (row, node).

        Each is summed from its own end. That keeps its relative accuracy far out, where one minus
        the other would round to 0.
        """
        offsets, weights = gauss_legendre(6)
        inner, log_step = self.at(self.z[:-1] + (self.z[1] - self.z[0]) * offsets[:, None])
        pieces = []
        for batch in blocks(self.intervals, rows * len(offsets)):
            terms = log_density(inner[:, batch].ravel()).reshape(rows, len(offsets), -1)
            terms = terms + log_step[:, batch]
            peak = np.maximum(terms.max(axis=1), -1e300)
            scaled = np.exp(np.maximum(terms - peak[:, None], -700))
            pieces.append(np.log(weights @ scaled) + peak)
        masses = np.concatenate(pieces, axis=1)
        below = np.logaddexp.accumulate(masses, axis=1)
        above = np.logaddexp.accumulate(masses[:, ::-1], axis=1)[:, ::-1]
        total = below[:, -1:]
        below, above = np.hstack([below[:, :1], below]), np.hstack([above, above[:, -1:]])
        return np.minimum(below - total, 0), np.minimum(above - total, 0)

    def prior_tails(self, model: Family) -> tuple[Array, Array]:
        return model.log_tails(self.log_risk) or self.log_tails(model.log_density, model.rows)


class GriddedPrior:
    """A cache of a model's prior on the grids that beliefs ask for.

    It does not depend on the reweighting, so beliefs that differ only in that can share it.
    """

    def __init__(self, model: Family) -> None:
        self.model = model
        self._first_grids: dict[float, RiskGrid] = {}
        self._laid: dict[RiskGrid, tuple[Array, tuple[Array, Array]]] = {}

    def first_grid(self, limit: float) -> RiskGrid:
        if limit not in self._first_grids:
            self._first_grids[limit] = RiskGrid.around(self.model, limit)
        return self._first_grids[limit]

    def weights_and_tails(self, grid: RiskGrid) -> tuple[Array, tuple[Array, Array]]:
        if grid in self._laid:
            return self._laid[grid]
        on_grid = grid.log_weights(self.model), grid.prior_tails(self.model)
        if (
            sum(weights.size for weights, _ in [*self._laid.values(), on_grid])
            <= _MOST_KEPT_WEIGHTS
        ):
            self._laid[grid] = on_grid
        return on_grid
