"""A portfolio's risks as weighted nodes that all draws share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesbm.errors import InputError
from bayesbm.families.base import Family
from bayesbm.families.belief import Reweighting, reweighted
from bayesbm.families.grid import RiskGrid
from bayesbm.families.history import NEWCOMER
from bayesbm.fitting.draws import Draws
from bayesbm.numerics import Array, blocks, evenly_spaced, gauss_rules

_EXACT_RATES = 24
# In the log rate. Each band has a two-point Gauss rule, so the error falls as the fourth power.
_BAND_WIDTH = 0.3
_BANDED_DRAWS = 1000
_NEGLIGIBLE = 1e-18
_MOST_INTERVALS = 50_000


@dataclass
class Band:
    """Policies with about the same a priori rate. The model's first row is the estimate."""

    model: Family
    # Its share of the exposure.
    weight: float

    @cached_property
    def rates(self) -> Array:
        return np.broadcast_to(self.model.prior_mean(), (self.model.rows, 1))[:, 0]


class RateMix(NamedTuple):
    """A priori rates, and the exposure at each."""

    rates: Array
    weights: Array


def bands_of(draws: Draws, whole_portfolio: bool, stated: RateMix | None = None) -> list[Band]:
    """Return the bands of a priori rates for which a scale is designed.

    They stand for the `stated` rates, or for all of a fit's rates, or else there is a single band.
    """
    fit = draws.fit
    if stated and not draws.centre.takes_factors:
        raise InputError(f"--rates needs a Poisson mixture, and {draws.label} is not one.")
    if fit is None:
        centre = draws.centre.parameters()
        rows = {
            name: np.vstack([centre[name], np.broadcast_to(value, (len(draws), 1))])
            for name, value in (draws.model.parameters() if len(draws) > 1 else {}).items()
        }
        model = draws.model.unchecked(**rows) if rows else draws.model
        bands = [Band(model, 1.0)]
        if stated:
            levels, weights = _stated_nodes(stated)
            pairs = zip(levels[0], weights / weights.sum(), strict=True)
            bands = [Band(model.at_mean(rate), weight) for rate, weight in pairs]
    else:
        response = fit.response
        several = whole_portfolio and len(response.segments) > 1
        kept = evenly_spaced(len(draws), _BANDED_DRAWS if several or stated else len(draws))
        vectors = np.vstack([fit.centre, fit.draws[kept]])
        if stated:
            levels, weights = _stated_nodes(stated)
            levels = levels.repeat(len(vectors), axis=0)
        elif several:
            exposure = fit.portfolio.by_segment("exposure")
            levels, weights = _rate_nodes(response.log_levels, vectors, exposure)
        else:
            levels, weights = np.exp(response.log_levels_of(vectors, draws.row)), np.ones(1)
        bands = [
            Band(response.risk.family_at(vectors, level[:, None]), weight / weights.sum())
            for level, weight in zip(levels.T, weights, strict=True)
        ]
    if any(np.isnan(band.rates).any() for band in bands):
        need = bands[0].model.moment_condition(1, NEWCOMER)[1]
        raise InputError(f"A scale needs a finite mean in every draw, and that needs {need}.")
    return bands


def _stated_nodes(stated: RateMix) -> tuple[Array, Array]:
    return _rate_nodes(np.log, stated.rates[None], stated.weights)


def _rate_nodes(
    log_levels: Callable[[Array], Array], vectors: Array, exposure: Array
) -> tuple[Array, Array]:
    """Return a few a priori rates that stand for all, shaped (vector, rate), and exposures.

    The first parameter vector is the estimate. Bands have a fixed width, so that one far-off policy
    does not coarsen them for all the others.
    """
    log_rates = log_levels(vectors[0]).round(12)
    band = np.unique(log_rates, return_inverse=True)[1]
    if band.max() >= _EXACT_RATES:
        band = np.unique(log_rates // _BAND_WIDTH, return_inverse=True)[1]
    totals = np.bincount(band, exposure)
    mixing = sparse.csr_array((exposure / totals[band], (band, np.arange(len(band)))))
    batches = blocks(len(vectors), len(band))
    means = np.vstack([(mixing @ np.exp(log_levels(vectors[batch])).T).T for batch in batches])
    relative = np.exp(log_rates) / means[0, band]
    is_spread = mixing @ (relative - 1) ** 2 > 1e-12
    if not is_spread.any():
        return means, totals
    in_spread_band = is_spread[band]
    group = np.unique(band[in_spread_band], return_inverse=True)[1]
    nodes, weights = gauss_rules(group, relative[in_spread_band], exposure[in_spread_band], 2)
    spread = means[:, is_spread].repeat(2, axis=1) * nodes
    return np.hstack([means[:, ~is_spread], spread]), np.r_[totals[~is_spread], weights]


@dataclass
class _Nodes:
    band: Band
    risks: Array
    grid: RiskGrid | None = None
    kept: slice = field(default_factory=lambda: slice(None))

    @classmethod
    def of(cls, band: Band, fineness: int) -> "_Nodes":
        if (atoms := band.model.atoms()) is not None:
            return cls(band, atoms[0].ravel())
        # The estimate and the draws that lie furthest out decide how fine and wide the grid is.
        located = [np.broadcast_to(x, (band.model.rows, 1)) for x in band.model.locate()]
        extreme = [pick(x) for x in located for pick in (np.argmin, np.argmax)]
        probes = band.model.take(np.unique([0, *extreme]))
        grid = RiskGrid.around(band.model)
        while True:
            weights = np.exp(grid.log_weights(probes))
            claims = weights * np.exp(grid.log_risk) / probes.prior_mean()
            if np.abs(np.r_[weights.sum(axis=1), claims.sum(axis=1)] - 1).max() < 1e-6:
                break
            if (grid := grid.finer()).intervals > _MOST_INTERVALS:
                raise InputError(
                    f"{band.model.describe()} is too narrow or too heavy-tailed to put on a grid."
                )
        used = np.flatnonzero(np.maximum(weights, claims).max(axis=0) > _NEGLIGIBLE)
        grid = grid.finer(fineness)
        kept = slice(max(used[0] - 1, 0) * fineness, (used[-1] + 1) * fineness + 1)
        return cls(band, np.exp(grid.log_risk[kept]), grid, kept)

    def weights(self, rows: Array, reweighting: Reweighting | None) -> Array:
        model = self.band.model.take(rows)
        if self.grid is None:
            atoms = model.atoms()
            assert atoms is not None
            atom_weights = reweighted(atoms[1], reweighting)
            return np.kron(rows[:, None] == np.arange(self.band.model.rows), atom_weights)
        logs = self.grid.log_weights(model, self.kept)
        if reweighting:
            logs += reweighting.log_derivative(*self.grid.prior_tails(model))[:, self.kept]
        weights = np.exp(np.maximum(logs, -300))
        return weights / weights.sum(axis=1, keepdims=True)


class RiskNodes:
    """The risks of a portfolio, as nodes that all draws share.

    Each band has its own nodes. `risks` lists them all, and `band` gives the band of each.
    """

    def __init__(self, bands: list[Band], fineness: int = 1) -> None:
        self._nodes = [_Nodes.of(band, fineness) for band in bands]
        self.bands, self.fineness, self.outcome = bands, fineness, bands[0].model.outcome
        self.is_exact = self._nodes[0].grid is None
        self.risks = np.concatenate([nodes.risks for nodes in self._nodes])
        self.band = np.repeat(np.arange(len(bands)), [len(n.risks) for n in self._nodes])

    @property
    def is_new(self) -> Array:
        """A mask of the nodes that a grid half as fine does not have."""
        return np.concatenate([np.arange(len(nodes.risks)) % 2 == 1 for nodes in self._nodes])

    def mix(self, rows: Array, reweighting: Reweighting | None = None) -> "Mix":
        """Return the `Mix` for these parameter draws, which are rows of the bands' models."""
        policies = np.hstack([n.band.weight * n.weights(rows, reweighting) for n in self._nodes])
        rates = np.column_stack([band.rates[rows] for band in self.bands])[:, self.band]
        return Mix(policies, rates, self.risks, self.band)

    def estimate(self, reweighting: Reweighting | None = None) -> "Mix":
        return self.mix(np.zeros(1, int), reweighting).take(0)


@dataclass
class Mix:
    """The share of policies at each node of risk, and the node's a priori rate.

    `policies` and `rates` are shaped (node,) for one draw, and (draw, node) for a batch of them.
    """

    policies: Array
    rates: Array
    # These two are shaped (node,).
    risks: Array
    band: Array

    def take(self, draw: int | None) -> "Mix":
        """Return one draw of a batch. `np.newaxis` makes a batch of a single draw instead."""
        return Mix(self.policies[draw], self.rates[draw], self.risks, self.band)

    def mean_of(self, values: Array) -> Array:
        """Return the mean over the policies of a value at each node, for each draw."""
        return np.vecdot(self.policies, values)

    @cached_property
    def mean_rate(self) -> float:
        """The mean a priori rate of a single draw."""
        return float(self.mean_of(self.rates))

    @cached_property
    def tariff(self) -> Array:
        """Each node's share of the a priori premium."""
        return self.weighted(1)

    def weighted(self, power: int) -> Array:
        """Return each node's share of the policies, weighted by this power of their rates."""
        weights = self.policies * self.rates**power
        return weights / weights.sum(axis=-1, keepdims=True)

    @cached_property
    def fair(self) -> Array:
        """The multiple of the a priori premium that covers the expected claims at each node.

        It is the node's true claim frequency divided by its a priori rate, so 1 means no bonus and
        no malus.
        """
        return self.risks / self.rates
