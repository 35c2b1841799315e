"""The Poisson–Gamma's likelihood year by year, a block of histories at a time on every core."""

from functools import cached_property

import numpy as np
from scipy import sparse

from bayesbm.families.ageing import FORGETTING
from bayesbm.model.likelihood import Likelihood
from bayesbm.model.panel_kernel import Histories, add_histories
from bayesbm.model.structure import SLOPE, Structure
from bayesbm.numerics import Array, blocks
from bayesbm.parallel import in_parallel
from bayesbm.portfolio.years import Yearly

# The blocks do not depend on the machine, so nor does the order of any sum.
_BLOCK_PARTS = 500_000
# Slopes are exact, so their differences can take a short step to one side.
_STEP = 1e-6


class PanelLikelihood(Likelihood):
    def __init__(self, structure: Structure, yearly: Yearly) -> None:
        super().__init__(structure, yearly)
        columns = (self.parts[name].to_numpy() for name in ("segment", "exposure", "claims"))
        self.data = _histories(self.weights, yearly.starts, *columns, yearly.year - yearly.year[0])
        # Where each of the kernel's settings stands in the vector, or else −1.
        self.places = np.array(
            [
                structure.position(name) if name in structure.scalars else -1
                for name in ("dispersion", FORGETTING, SLOPE)
            ]
        )
        self.usual_settings = np.array([0, -np.inf, 0, np.log(structure.reference)])

    @cached_property
    def _blocks(self) -> list[slice]:
        rows = len(self.weights)
        return list(blocks(rows, -(-len(self.parts) // rows), _BLOCK_PARTS))

    def _settings(self, vector: Array) -> Array:
        fitted = np.where(self.places < 0, self.usual_settings[:3], vector[self.places])
        return np.r_[fitted, self.usual_settings[3]]

    def value_and_gradient(self, vector: Array) -> tuple[float, Array]:
        log_rates = self.log_levels(vector)
        rates, settings = np.exp(log_rates), self._settings(vector)

        def block(rows: slice) -> Array:
            data = self.data._replace(rows=self.data.rows[rows])
            values, *slopes = _evaluate(data, rates, settings, with_slopes=True)
            return np.concatenate([[(self.weights[data.rows] * values).sum()], *slopes])

        sums = sum(in_parallel(block, self._blocks), np.zeros(len(rates) + 4))
        by_cell, gradient = sums[1:-3] * rates + self.segment_claims, np.empty(len(vector))
        gradient[0] = by_cell.sum()
        gradient[self.places[self.places > 0]] = sums[-3:][self.places > 0]
        gradient[len(self.structure.scalars) :] = self.terms[0].T @ by_cell
        return self.constant + self.segment_claims @ log_rates + sums[0], gradient

    def hessian(self, vector: Array) -> Array:
        scalars, gradient = len(self.structure.scalars), self.value_and_gradient(vector)[1]
        hessian = np.zeros((len(vector), len(vector)))
        for position, step in enumerate(_STEP * np.eye(scalars, len(vector))):
            hessian[position] = (self.value_and_gradient(vector + step)[1] - gradient) / _STEP
        hessian[scalars:, :scalars] = hessian[:scalars, scalars:].T
        if len(vector) > scalars:
            rates, settings = np.exp(self.log_levels(vector)), self._settings(vector)
            hessian[scalars:, scalars:] = sum(
                in_parallel(lambda rows: self._bends(rows, rates, settings), self._blocks)
            )
        return (hessian + hessian.T) / 2

    def _bends(self, rows: slice, rates: Array, settings: Array) -> Array:
        """Histories are independent, so one pass moves the same part of each of them."""
        own, design = self._take(self.data.rows[rows]), self.terms[0]
        cells, lengths = own.cells, np.diff(own.starts)
        each = np.arange(len(cells))
        own = _histories(own.weights, own.starts, each, own.exposures, own.claims, own.years[cells])

        def pulls(rates: Array) -> Array:
            return rates * _evaluate(own, rates, settings, with_slopes=True)[1]

        unmoved, total = pulls(rates[cells]), np.zeros((design.shape[1], design.shape[1]))
        for step in range(lengths.max()):
            long_enough, moved = np.flatnonzero(lengths > step), rates[cells]
            at = own.starts[long_enough] + step
            moved[at] *= np.exp(_STEP)
            changes = (pulls(moved) - unmoved) / _STEP, cells, own.starts
            by_history = sparse.csr_array(changes, (len(lengths), len(rates)))[long_enough]
            moves = np.ones(len(at)), cells[at], np.arange(len(at) + 1)
            total += design.T @ (sparse.csr_array(moves, by_history.shape).T @ by_history @ design)
        return total

    def _take(self, rows: Array) -> Histories:
        data = self.data
        lengths = data.starts[rows + 1] - data.starts[rows]
        starts = np.r_[0, lengths.cumsum()]
        at = (data.starts[rows] - starts[:-1]).repeat(lengths) + np.arange(starts[-1])
        parts = data.cells[at], data.exposures[at], data.claims[at]
        return _histories(data.weights[rows], starts, *parts, data.years)

    def pointwise(self, vectors: Array, rows: Array) -> Array:
        own = self._take(rows)
        used, cells = np.unique(own.cells, return_inverse=True)
        own = _histories(own.weights, own.starts, cells, own.exposures, own.claims, own.years[used])
        log_rates = self.structure.log_levels_at(vectors, self.terms, used)
        claims = sparse.csr_array((own.claims, cells, own.starts), (len(rows), len(used)))
        values = np.ascontiguousarray((claims @ log_rates.T).T + self.constants[rows])
        rates = np.ascontiguousarray(np.exp(log_rates))
        for found, vector, own_rates in zip(values, vectors, rates, strict=True):
            found[own.rows] += _evaluate(own, own_rates, self._settings(vector))[0]
        return values

    def totals(self, vectors: Array) -> Array:
        weights = self.weights[self.data.rows]

        def total(vector: Array) -> float:
            log_rates = self.log_levels(vector)
            values = _evaluate(self.data, np.exp(log_rates), self._settings(vector))[0]
            return (weights * values).sum() + (self.segment_claims * log_rates).sum()

        return self.constant + np.array(list(in_parallel(total, vectors)))


def _histories(*columns: Array) -> Histories:
    """From all the fields but the first. Numba compiles anew for each type of array."""
    found = []
    rows = np.argsort(np.diff(columns[1]), kind="stable")
    for name, values in zip(Histories._fields, (rows, *columns), strict=True):
        view = np.ascontiguousarray(values, float if name in ("weights", "exposures") else np.int32)
        found.append(view.view())
        found[-1].flags.writeable = False
    return Histories(*found)


def _evaluate(
    data: Histories, rates: Array, settings: Array, with_slopes: bool = False
) -> tuple[Array, Array, Array]:
    found = np.empty(len(data.rows)), np.zeros(len(rates) if with_slopes else 0), np.zeros(3)
    add_histories(data, rates, settings, *found)
    return found
