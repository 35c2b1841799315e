"""Expectations under the belief about a policyholder's risk, given their history."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from bayesbm.families.base import Family
from bayesbm.families.grid import GriddedPrior, RiskGrid
from bayesbm.families.history import NEWCOMER, History
from bayesbm.families.log_sums import judge, product_sums, residue_sums
from bayesbm.numerics import Array, blocks, evenly_spaced, interpolate_rows, log_sum_exp

# Takes log risks shaped (node, 1, 1); returns what broadcasts to (node, draw, cell).
Integrand = Callable[[Array], Array]

# The relative tolerance between a sum and that over every second node. Convergence is geometric, so
# the error is near its square.
_AGREEMENT = 1e-5
# Where the density jumps, that holds only on a fine grid, and agreement comes slowly.
_CORNER_FINENESS, _CORNER_AGREEMENT = 64, 2e-3
_MOST_WEIGHTS = 30_000_000
_MOST_INTERVALS = 100_000
_PADDING = 16
_SCOUTS = 4
# So many draws are enough for the quantiles of a mixture whose components are far wider than they
# are apart.
_MIXED_DRAWS = 500
_WORTH_SCOUTING = 10 * _SCOUTS
_NODES_OF_A_LONG_TABLE = 5000


class Reweighting(Protocol):
    """A change of the prior that depends only on its distribution function."""

    @property
    def has_corners(self) -> bool: ...

    def log_derivative(self, log_below: Array, log_above: Array) -> Array: ...

    def __call__(self, probability: Array) -> Array: ...


def reweighted(weights: Array, reweighting: Reweighting | None) -> Array:
    """Return the weights of a discrete prior, in order of risk, after the reweighting."""
    if reweighting is None:
        return weights
    return np.diff(reweighting(np.minimum(weights.cumsum(), 1)), prepend=0)


def scouts_of(model: Family) -> Family | None:
    """Return the model at a few of its draws, or None if it has few draws anyway.

    The size of a grid is searched for on those few, which saves refining it on all the draws.
    """
    if model.rows <= _WORTH_SCOUTING:
        return None
    return model.take(evenly_spaced(model.rows, _SCOUTS))


class Belief(ABC):
    """The posterior of the risk, for each draw of a model and each history.

    Results are shaped (draw, history), and are NaN where an integral does not converge.
    """

    def __init__(
        self, prior: GriddedPrior, history: History, reweighting: Reweighting | None
    ) -> None:
        self.prior, self.model = prior, prior.model
        self.history, self.reweighting = history, reweighting
        self.shape = np.broadcast_shapes((self.model.rows, 1), history.claims.shape)

    @staticmethod
    def of(model: Family, history: History, reweighting: Reweighting | None = None) -> "Belief":
        return Belief.given(GriddedPrior(model), history, reweighting)

    @staticmethod
    def given(prior: GriddedPrior, history: History, reweighting: Reweighting | None) -> "Belief":
        if reweighting is None and (updated := prior.model.updated(history)):
            return _UpdatedBelief(prior, history, updated)
        kind = _GridBelief if prior.model.atoms() is None else _AtomicBelief
        return kind(prior, history, reweighting)

    @abstractmethod
    def log_expect(self, log_function: Integrand) -> Array:
        """Return log E exp(log_function(log risk))."""

    @abstractmethod
    def hazard_mean(
        self, index: float, log_function: Integrand, log_derivative: Integrand
    ) -> Array:
        """Return the proportional hazard premium of an increasing function of the risk.

        That is its mean when the survival function is raised to the power 1/index. `log_derivative`
        is the log of the function's derivative in the log risk.
        """

    def log_quantiles(self, probabilities: Array) -> Array:
        """Return quantiles of the log risk, mixed over the draws, shaped (history, probability)."""
        batches = list(blocks(self.shape[1], max(self.shape[0], _NODES_OF_A_LONG_TABLE)))
        if len(batches) == 1 or self.history.claims.ndim == 2:
            return self.log_quantiles_at_once(probabilities)
        # More claims need a finer grid, so like histories go together.
        order = np.argsort(self.history.claims, kind="stable")
        quantiles = np.empty((len(order), len(probabilities)))
        for batch in batches:
            belief = type(self)(self.prior, self.history[order[batch]], self.reweighting)
            quantiles[order[batch]] = belief.log_quantiles_at_once(probabilities)
        return quantiles

    @abstractmethod
    def log_quantiles_at_once(self, probabilities: Array) -> Array: ...


class _UpdatedBelief(Belief):
    """A belief that the family gives as a new prior for each history, as under ageing."""

    def __init__(self, prior: GriddedPrior, history: History, updated: Family) -> None:
        super().__init__(prior, history, None)
        self._updated = updated

    @cached_property
    def _beliefs(self) -> list[Belief]:
        parameters = {
            k: np.broadcast_to(v, self.shape) for k, v in self._updated.parameters().items()
        }
        return [
            Belief.of(
                self._updated.unchecked(**{k: v[:, [column]] for k, v in parameters.items()}),
                NEWCOMER,
            )
            for column in range(self.shape[1])
        ]

    def log_expect(self, log_function: Integrand) -> Array:
        def of_column(column: int, log_risk: Array) -> Array:
            values = log_function(log_risk)
            return values[..., [column]] if np.shape(values)[-1:] > (1,) else values

        beliefs = enumerate(self._beliefs)
        return np.hstack(
            [belief.log_expect(partial(of_column, column)) for column, belief in beliefs]
        )

    def hazard_mean(
        self, index: float, log_function: Integrand, log_derivative: Integrand
    ) -> Array:
        return np.hstack(
            [belief.hazard_mean(index, log_function, log_derivative) for belief in self._beliefs]
        )

    def log_quantiles(self, probabilities: Array) -> Array:
        return self.log_quantiles_at_once(probabilities)

    def log_quantiles_at_once(self, probabilities: Array) -> Array:
        draws = evenly_spaced(self.shape[0], _MIXED_DRAWS)
        beliefs = (Belief.of(belief.model.take(draws), NEWCOMER) for belief in self._beliefs)
        return np.vstack([belief.log_quantiles(probabilities) for belief in beliefs])


class _AtomicBelief(Belief):
    @cached_property
    def _masses(self) -> tuple[Array, Array]:
        atoms = self.model.atoms()
        assert atoms is not None
        risks, weights = atoms
        weights = reweighted(weights, self.reweighting)
        log_risk = np.log(risks).T[:, :, None]
        log_mass = np.log(np.maximum(weights, 1e-300))[:, None, None]
        log_mass = log_mass + self.model.outcome.log_likelihood(log_risk, self.history)
        return log_risk, log_mass - log_sum_exp(log_mass, axis=0)

    def log_expect(self, log_function: Integrand) -> Array:
        log_risk, log_mass = self._masses
        return log_sum_exp(log_mass + log_function(log_risk), axis=0)

    def hazard_mean(
        self, index: float, log_function: Integrand, log_derivative: Integrand
    ) -> Array:
        log_risk, log_mass = self._masses
        survival = np.exp(np.logaddexp.accumulate(log_mass[::-1])[::-1] / index)
        return (np.diff(np.exp(log_function(log_risk)), axis=0, prepend=0) * survival).sum(axis=0)

    def log_quantiles_at_once(self, probabilities: Array) -> Array:
        log_risk, log_mass = self._masses
        order = np.argsort(log_risk.ravel())
        below = np.exp(log_mass).reshape(len(order), -1)[order].cumsum(axis=0).T / self.shape[0]
        positions = np.broadcast_to(probabilities, (len(below), len(probabilities)))
        ranks = np.ceil(interpolate_rows(positions, below, np.arange(len(order)))).astype(int)
        return log_risk.ravel()[order][ranks]


class _Panel:
    """The histories that share one upper limit of the risk, on a grid that refines on demand."""

    def __init__(self, belief: Belief, columns: Array, limit: float) -> None:
        self.belief, self.columns = belief, columns
        self.paired = belief.history.claims.ndim == 2
        self.history = belief.history if self.paired else belief.history[columns]
        corners = belief.reweighting is not None and belief.reweighting.has_corners
        self.agreement = _CORNER_AGREEMENT if corners else _AGREEMENT
        grid = belief.prior.first_grid(limit).finer(_CORNER_FINENESS if corners else 1)
        if not self.paired and (few := scouts_of(belief.model)):
            scouts = GriddedPrior(few)
            self._lay(grid, scouts)
            while self.judged[1].any() and self._can_refine():
                self._lay(grid := grid.finer(), scouts)
        self._lay(grid, belief.prior)

    def _lay(self, grid: RiskGrid, prior: GriddedPrior) -> None:
        self.grid, model = grid, prior.model
        if reweighting := self.belief.reweighting:
            weights, tails = prior.weights_and_tails(grid)
            self.log_weights = weights + reweighting.log_derivative(*tails)
        else:
            self.log_weights = grid.log_weights(model)
        if self.paired:
            self.log_weights = self.log_weights + model.outcome.log_likelihood(
                grid.log_risk, self.history
            )
            self.likelihood = np.zeros((len(grid.z), 1))
        else:
            self.likelihood = model.outcome.log_likelihood(grid.log_risk[:, None], self.history)
        # The log evidence, and masks of where the grid is too coarse for it and where the integrand
        # has not decayed at the grid's ends.
        self.judged = judge(product_sums(self.log_weights, self.likelihood), self.agreement)

    def _can_refine(self) -> bool:
        most = min(_MOST_INTERVALS, max(_MOST_WEIGHTS // self.belief.shape[0], 4000))
        return 2 * self.grid.intervals <= most

    def _refine(self) -> bool:
        if possible := self._can_refine():
            self._lay(self.grid.finer(), self.belief.prior)
        return possible

    def _unresolved(self) -> Array:
        """Refine the grid for the evidence, and return a mask of where that was not enough."""
        while self.judged[1].any() and self._refine():
            pass
        return self.judged[1] | self.judged[2]

    def converge(self, sums: Callable[[], Array]) -> Array:
        """Return the log of an integral divided by the evidence, shaped (draw, history).

        The grid is refined until it resolves both. `sums` gives the integral as `residue_sums`
        does.
        """
        while True:
            unresolved = self._unresolved()
            total, rough, still_open = judge(sums(), self.agreement)
            if not (rough.any() and self._refine()):
                return np.where(rough | still_open | unresolved, np.nan, total - self.judged[0])

    def _values(self, log_function: Integrand, nodes: slice) -> Array:
        values = np.asarray(log_function(self.grid.log_risk[nodes, None, None]))
        return values[:, :, self.columns] if values.shape[2] > 1 else values

    def sums(self, log_function: Integrand) -> Array:
        if self._values(log_function, slice(0, 1)).shape[2] == 1:
            values = self._values(log_function, slice(None))[:, :, 0]
            return product_sums(self.log_weights + values.T, self.likelihood)
        log_sums = np.full((6, *self.judged[0].shape), -np.inf)
        for block in blocks(len(self.grid.z) // 4 + 1, 4 * log_sums[0].size):
            nodes = slice(4 * block.start, 4 * block.stop)
            terms = self.log_weights.T[nodes, :, None] + self.likelihood[nodes, None, :]
            terms = terms + self._values(log_function, nodes)
            for residue in range(min(4, len(terms))):
                log_sums[residue] = np.logaddexp(
                    log_sums[residue], log_sum_exp(terms[residue::4], 0)
                )
            log_sums[4] = terms[0] if nodes.start == 0 else log_sums[4]
            log_sums[5] = terms[-1]
        return log_sums

    def hazard_sums(self, index: float, log_derivative: Integrand) -> Array:
        """Return the `residue_sums` of ∫ S^(1/index) dg times the evidence.

        S is the posterior survival function, and `log_derivative` is the log of g's derivative.
        """
        steps = log_derivative(self.grid.log_risk) + self.grid.at(self.grid.z)[1]
        log_sums = np.empty((6, *self.judged[0].shape))
        for rows in blocks(len(self.log_weights), self.likelihood.size * 6):
            shape = (rows.stop - rows.start, *self.likelihood.T.shape)
            log_sums[:, rows] = residue_sums(self._log_survival(rows, shape) / index + steps)
        return log_sums + self.judged[0]

    def _log_survival(self, rows: slice, shape: tuple[int, ...]) -> Array:
        model, reweighting = self.belief.model.take(rows), self.belief.reweighting
        history = self.history[rows, None] if self.paired else self.history[:, None]

        def log_posterior(log_risk: Array) -> Array:
            prior = np.atleast_2d(model.log_density(log_risk))
            if reweighting:
                prior = prior + reweighting.log_derivative(*self._tails_between(model, log_risk))
            return prior[:, None, :] + model.outcome.log_likelihood(log_risk, history)

        return self.grid.log_tails(log_posterior, shape[0] * shape[1])[1].reshape(shape)

    def _tails_between(self, model: Family, log_risk: Array) -> tuple[Array, Array]:
        if exact := model.log_tails(log_risk):
            return exact
        fine = self.grid.finer(16)
        below, above = (
            interpolate_rows(
                np.broadcast_to(log_risk, (len(tail), len(log_risk))),
                np.broadcast_to(fine.log_risk, tail.shape),
                tail,
            )
            for tail in fine.prior_tails(model)
        )
        return below, above

    def log_quantiles(self, probabilities: Array) -> Array:
        failed = np.isnan(np.where(self._unresolved(), np.nan, self.judged[0]).sum(axis=0))
        while self.log_weights.size < 4000 and self._refine():
            pass
        evidence = self.judged[0]
        log_mass = product_sums(-evidence.T, self.log_weights, judged=False)[0] + self.likelihood.T
        mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
        used = np.flatnonzero(mass.max(axis=0) > 1e-16)
        mass, z = mass[:, used[0] : used[-1] + 1], self.grid.z[used[0] : used[-1] + 1]
        positions = np.empty((len(mass), len(probabilities)))
        for cells in blocks(len(mass), 16 * _PADDING * len(z)):
            # A resolved density is band-limited, so padding its spectrum interpolates it.
            fine = np.maximum(np.fft.irfft(np.fft.rfft(mass[cells]), len(z) * _PADDING), 0)
            positions[cells] = _positions_of_quantiles(fine, probabilities)
        quantiles_in_z = z[0] + (self.grid.z[1] - self.grid.z[0]) / _PADDING * positions
        return np.where(failed[:, None], np.nan, self.grid.at(quantiles_in_z)[0])


class _GridBelief(Belief):
    @cached_property
    def _panels(self) -> list[_Panel]:
        limits = self.model.outcome.risk_limit(self.history)[: self.shape[1]].ravel()
        limits = np.minimum(limits, self.model.largest_risk)
        return [_Panel(self, np.flatnonzero(limits == limit), limit) for limit in np.unique(limits)]

    def _gather(self, by_panel: Iterator[Array], rows: int) -> Array:
        result = np.empty((rows, self.shape[1]))
        with np.errstate(all="ignore"):
            for panel, values in zip(self._panels, by_panel, strict=True):
                result[:, panel.columns] = values
        return result

    def log_expect(self, log_function: Integrand) -> Array:
        by_panel = (p.converge(partial(p.sums, log_function)) for p in self._panels)
        return self._gather(by_panel, self.shape[0])

    def hazard_mean(
        self, index: float, log_function: Integrand, log_derivative: Integrand
    ) -> Array:
        by_panel = (p.converge(partial(p.hazard_sums, index, log_derivative)) for p in self._panels)
        least = log_function(self._panels[0].grid.log_risk[:1])
        return np.exp(least) + np.exp(self._gather(by_panel, self.shape[0]))

    def log_quantiles_at_once(self, probabilities: Array) -> Array:
        by_panel = (panel.log_quantiles(probabilities).T for panel in self._panels)
        return self._gather(by_panel, len(probabilities)).T


def _positions_of_quantiles(density: Array, probabilities: Array) -> Array:
    """Return quantiles as fractional node numbers, shaped (row, probability).

    `density` is shaped (row, node), at equal steps. The result is accurate to third order.
    """
    below = density.cumsum(axis=1) - density / 2 - np.gradient(density, axis=1) / 12
    targets = probabilities * density.sum(axis=1, keepdims=True)
    linear = interpolate_rows(targets, below, np.arange(density.shape[1]))
    node = np.clip(np.nan_to_num(linear).astype(int), 0, density.shape[1] - 2)
    left, right = (np.take_along_axis(density, node + side, axis=1) for side in (0, 1))
    share = linear - node
    return linear + share * (1 - share) * (right - left) / (right + left + 1e-300)
