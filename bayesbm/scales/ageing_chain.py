"""The chain of a policyholder's class and of the belief about a risk that drifts.

The belief's scale follows from the years alone, so its mean is all that must be tracked. That is
held on a grid, and each move is shared among three nodes so that its mean and variance are kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from bayesbm.errors import InputError
from bayesbm.families.ageing import RelativeRisk
from bayesbm.families.mixture import PoissonMixture
from bayesbm.numerics import Array, log_rising
from bayesbm.scales.chain import transition_matrix
from bayesbm.scales.ladder import Rules

_TAIL, _NEGLIGIBLE = 1e-10, 1e-15
# Past these counts, claims are summed in steps that grow by this ratio.
_EXACT_COUNTS, _GROWTH = 12, 1.1
_MOST_YEARS = 20_000


@dataclass(frozen=True)
class AgeingChain:
    """The chain for several a priori rates at once. A joint law is shaped (rate, node, state)."""

    rules: Rules
    # These three are shaped (rate, 1).
    rates: Array
    dispersions: Array
    ageing: Array
    nodes: int

    def _grid(self, reach: Array | float, size: int) -> Array:
        """Return a grid of relative risks over the prior's range, shaped (rate, size).

        The distance of its ends from 1 is multiplied by `reach`. It is finer where claims are rare.
        """
        ends = special.gammaincinv(1 / self.dispersions, [_TAIL, 1 - _TAIL]) * self.dispersions
        shift = 0.3 / np.maximum(self.rates, 1)
        low, high = np.log(1 + reach * (ends - 1) + shift).T
        return np.maximum(np.exp(np.linspace(low, high, size).T) - shift, 1e-12)

    @cached_property
    def means(self) -> Array:
        return self._grid(np.maximum(self.ageing, 0.01), self.nodes)

    @cached_property
    def risks(self) -> Array:
        """The grid of risks relative to the a priori rate, shaped (rate, 2 · nodes)."""
        return self._grid(1.0, 2 * self.nodes)

    def _shared(self, targets: Array) -> tuple[Array, Array]:
        """Return three grid nodes near each target, and their quadratic interpolation weights.

        Both are shaped (3, *targets.shape).
        """
        grids = self.means
        flat = np.clip(targets.reshape(len(grids), -1), grids[:, :1], grids[:, -1:])
        middles = (grids[:, 1:-2] + grids[:, 2:-1]) / 2
        first = np.array([np.searchsorted(*pair) for pair in zip(middles, flat, strict=True)])
        nodes = first + self.nodes * np.arange(len(grids))[:, None] + np.arange(3)[:, None, None]
        node_means = grids.ravel()[nodes]
        one, other = node_means[[1, 2, 0]], node_means[[2, 0, 1]]
        shares = (flat - one) * (flat - other) / ((node_means - one) * (node_means - other))
        return nodes.reshape(3, *targets.shape), shares.reshape(3, *targets.shape)

    def _year(self, scales: Array) -> sparse.csr_array:
        """Return one year's transition probabilities of the belief, as a sparse matrix.

        A column is the present node. A row is the next node together with the number of claims.
        """
        columns = self.rules.counts
        exact, most = max(columns, _EXACT_COUNTS), 4 * (self.rates * self.means).max() + 30
        steps = _GROWTH ** np.arange(np.log1p(most * (_GROWTH - 1)) / np.log(_GROWTH))
        counts = np.r_[np.arange(exact), exact - 1 + steps.cumsum()]
        belief, rates = (
            RelativeRisk(self.means[..., None], scales[..., None]),
            self.rates[..., None],
        )
        shapes, odds = belief.mean / belief.scale, rates * belief.scale
        logs = log_rising(shapes, counts) - special.gammaln(counts + 1) + counts * np.log(odds)
        chances = np.exp(logs - (shapes + counts) * np.log1p(odds)) * np.gradient(counts)
        chances /= chances.sum(axis=-1, keepdims=True)
        after = belief.given(rates, counts).aged(
            self.dispersions[..., None], self.ageing[..., None]
        )
        # The steps leave the mean a little off, and it is known.
        off = (chances * after.mean).sum(axis=-1) - (1 + self.ageing * (self.means - 1))
        nodes, shares = self._shared(after.mean - off[..., None])
        origins = np.arange(self.means.size).reshape(*self.means.shape, 1)
        targets = nodes * columns + np.minimum(counts, columns - 1).astype(int)
        values, targets, origins = np.broadcast_arrays(shares * chances, targets, origins)
        kept = np.abs(values) > _NEGLIGIBLE
        shape = (self.means.size * columns, self.means.size)
        return sparse.csr_array((values[kept], (targets[kept], origins[kept])), shape)

    @cached_property
    def _moves(self) -> sparse.csr_array:
        """The transition matrix of the rules, shaped (number of claims × state, next state)."""
        moves, mixing = self.rules.moves, self.rules.mixing
        by_count = (np.eye(self.rules.counts) if mixing is None else mixing).T
        by_count_and_state = (chances[:, None].repeat(len(moves), axis=1) for chances in by_count)
        matrix = sparse.vstack(
            [transition_matrix(moves, chances) for chances in by_count_and_state]
        )
        matrix.eliminate_zeros()
        return matrix

    def _step(self, year: sparse.csr_array, joint: Array) -> Array:
        by_column = year @ joint.reshape(self.means.size, -1)
        return (by_column.reshape(self.means.size, -1) @ self._moves).reshape(joint.shape)

    def from_entry(self) -> Iterator[tuple[Array, Array]]:
        """Yield the joint law and the belief's scale, in the year of entry and each later one."""
        joint, scales = np.zeros((self.means.size, len(self.rules.moves))), self.dispersions
        nodes, shares = self._shared(np.ones(len(self.rates)))
        joint[nodes, self.rules.first_state] = shares
        joint, used = joint.reshape(*self.means.shape, -1), 0 * scales
        while True:
            yield joint, scales
            if not np.allclose(scales, used, rtol=1e-7, atol=0):
                year, used = self._year(scales), scales
            belief = RelativeRisk(1.0, scales).given(self.rates, 0)
            scales = np.asarray(belief.aged(self.dispersions, self.ageing).scale)
            joint = self._step(year, joint)

    def in_the_limit(self, tolerance: float) -> tuple[Array, Array]:
        """Return the stationary joint law and the belief's scale."""
        lost = 1 - self.ageing**2
        linear, constant = lost * (1 - self.rates * self.dispersions), lost * self.dispersions
        scales = 2 * constant / (linear + np.sqrt(linear**2 + 4 * self.rates * constant))
        year, (count, size) = self._year(scales), self.means.shape
        # The belief converges slowly, but does not depend on the class. So it is solved for first.
        flows, alone = year.tocoo(), np.zeros((count, size, size))
        rate, target = np.divmod(flows.row // self.rules.counts, size)
        np.add.at(alone, (rate, target, flows.col % size), flows.data)
        settled = np.linalg.solve(np.eye(size) - alone + 1, np.ones((count, size, 1)))
        laws = self.rules.state_laws(PoissonMixture.outcome, (self.rates * self.means).ravel())
        joint = settled * laws.reshape(count, size, -1)
        for _ in range(_MOST_YEARS):
            before, joint = joint, self._step(year, joint)
            moved, held = (np.abs(values).sum(axis=(0, 1)) for values in (joint - before, joint))
            if (moved <= tolerance * held + _NEGLIGIBLE).all():
                return joint, scales
        raise InputError(f"Under ageing, {self.rules.name} does not settle. Give a --horizon.")

    def by_risk(self, joint: Array, scales: Array) -> Array:
        """Convert a joint law of nodes and states to one of `risks` and classes, with its mean.

        The result is shaped (rate, risk, class).
        """
        means, risks = self.means[..., None], self.risks[:, None]
        shapes, scaled = means / scales[..., None], risks / scales[..., None]
        above, worth = (
            special.gammaincc(shapes, scaled),
            means * special.gammaincc(shapes + 1, scaled),
        )
        # The share beyond each node is the mean of the survival function up to the next.
        beyond = -np.diff(worth - risks * above) / np.diff(risks)
        shares = -np.diff(beyond, prepend=1, append=0)
        return shares.swapaxes(1, 2) @ self.rules.by_class(joint)
