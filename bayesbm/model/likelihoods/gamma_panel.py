"""The likelihood of a gamma risk that may age, a batch of histories at a time on every core."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from bayesbm.families.ageing import FORGETTING
from bayesbm.model.likelihoods.counts import SLOPE, CountLikelihood
from bayesbm.model.likelihoods.gamma_panel_kernel import Histories, add_histories
from bayesbm.numerics import Array, blocks
from bayesbm.parallel import in_parallel
from bayesbm.portfolio.years import Yearly

if TYPE_CHECKING:
    from bayesbm.model.response import Response

# The batches do not depend on the machine, so nor does the order of any sum.
_BATCH_PARTS = 500_000
# Gradients are exact, so their differences can take a short step to one side.
_STEP = 1e-6


class GammaPanelLikelihood(CountLikelihood):
    """The compiled Poisson–Gamma likelihood, in which each segment is a cell of a `Yearly`.

    It also serves a lasting risk, for which the forgetting is 0.
    """

    def __init__(self, response: "Response", yearly: Yearly) -> None:
        super().__init__(response, yearly)
        risk = response.risk
        columns = (self.parts[name].to_numpy() for name in ("segment", "exposure", "claims"))
        self.data = _histories(self.weights, yearly.starts, *columns, yearly.year - yearly.year[0])
        # Where each of the kernel's settings stands in the vector, or else −1.
        self.places = np.array(
            [
                risk.position(name) if name in risk.scalars else -1
                for name in ("dispersion", FORGETTING, SLOPE)
            ]
        )
        self.usual_settings = np.array([0, -np.inf, 0, np.log(risk.reference)])

    @cached_property
    def _batches(self) -> list[slice]:
        rows = len(self.weights)
        return list(blocks(rows, -(-len(self.parts) // rows), _BATCH_PARTS))

    def _settings(self, vector: Array) -> Array:
        fitted = np.where(self.places < 0, self.usual_settings[:3], vector[self.places])
        return np.r_[fitted, self.usual_settings[3]]

    def value_and_gradient(self, vector: Array) -> tuple[float, Array]:
        log_rates = self.log_levels(vector)
        rates, settings = np.exp(log_rates), self._settings(vector)

        def batch(rows: slice) -> Array:
            data = self.data._replace(rows=self.data.rows[rows])
            values, *gradients = _evaluate(data, rates, settings, with_gradient=True)
            return np.concatenate([[(self.weights[data.rows] * values).sum()], *gradients])

        sums = sum(in_parallel(batch, self._batches), np.zeros(len(rates) + 4))
        by_cell, gradient = sums[1:-3] * rates + self.segment_claims, np.empty(len(vector))
        gradient[0] = by_cell.sum()
        gradient[self.places[self.places > 0]] = sums[-3:][self.places > 0]
        gradient[len(self.response.scalars) :] = self.design.operator.T @ by_cell
        return self.constant + self.segment_claims @ log_rates + sums[0], gradient

    def hessian(self, vector: Array) -> Array:
        scalars, gradient = len(self.response.scalars), self.value_and_gradient(vector)[1]
        hessian = np.zeros((len(vector), len(vector)))
        for position, step in enumerate(_STEP * np.eye(scalars, len(vector))):
            hessian[position] = (self.value_and_gradient(vector + step)[1] - gradient) / _STEP
        hessian[scalars:, :scalars] = hessian[:scalars, scalars:].T
        if len(vector) > scalars:
            rates, settings = np.exp(self.log_levels(vector)), self._settings(vector)
            hessian[scalars:, scalars:] = sum(
                in_parallel(
                    lambda rows: self._hessian_of_batch(rows, rates, settings), self._batches
                )
            )
        return (hessian + hessian.T) / 2

    def _hessian_of_batch(self, rows: slice, rates: Array, settings: Array) -> Array:
        """Return these histories' Hessian in the coefficients, from differences of the gradient.

        Histories are independent, so one pass can move the same year of every one of them.
        """
        taken, design = self._take(self.data.rows[rows]), self.design.operator
        cells, lengths = taken.cells, np.diff(taken.starts)
        each = np.arange(len(cells))
        taken = _histories(
            taken.weights, taken.starts, each, taken.exposures, taken.claims, taken.years[cells]
        )

        def by_log_rate(rates: Array) -> Array:
            return rates * _evaluate(taken, rates, settings, with_gradient=True)[1]

        unmoved, total = by_log_rate(rates[cells]), np.zeros((design.shape[1], design.shape[1]))
        for step in range(lengths.max()):
            long_enough, moved = np.flatnonzero(lengths > step), rates[cells]
            at = taken.starts[long_enough] + step
            moved[at] *= np.exp(_STEP)
            changes = (by_log_rate(moved) - unmoved) / _STEP, cells, taken.starts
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
        taken = self._take(rows)
        used, cells = np.unique(taken.cells, return_inverse=True)
        taken = _histories(
            taken.weights, taken.starts, cells, taken.exposures, taken.claims, taken.years[used]
        )
        log_rates = self.response.log_levels(vectors, self.design, used)
        claims = sparse.csr_array((taken.claims, cells, taken.starts), (len(rows), len(used)))
        values = np.ascontiguousarray((claims @ log_rates.T).T + self.constants[rows])
        rates = np.ascontiguousarray(np.exp(log_rates))
        for of_draw, vector, cell_rates in zip(values, vectors, rates, strict=True):
            of_draw[taken.rows] += _evaluate(taken, cell_rates, self._settings(vector))[0]
        return values

    def totals(self, vectors: Array) -> Array:
        weights = self.weights[self.data.rows]

        def total(vector: Array) -> float:
            log_rates = self.log_levels(vector)
            values = _evaluate(self.data, np.exp(log_rates), self._settings(vector))[0]
            return (weights * values).sum() + (self.segment_claims * log_rates).sum()

        return self.constant + np.array(list(in_parallel(total, vectors)))


def _histories(*columns: Array) -> Histories:
    """Return `Histories` from all its fields but the first, which is derived.

    The arrays always get the same types, as Numba compiles again for each new one.
    """
    arrays = []
    rows = np.argsort(np.diff(columns[1]), kind="stable")
    for name, values in zip(Histories._fields, (rows, *columns), strict=True):
        view = np.ascontiguousarray(values, float if name in ("weights", "exposures") else np.int32)
        arrays.append(view.view())
        arrays[-1].flags.writeable = False
    return Histories(*arrays)


def _evaluate(
    data: Histories, rates: Array, settings: Array, with_gradient: bool = False
) -> tuple[Array, Array, Array]:
    """Return each row's log kernel, and the derivatives in the cells' rates and the settings."""
    outputs = np.empty(len(data.rows)), np.zeros(len(rates) if with_gradient else 0), np.zeros(3)
    add_histories(data, rates, settings, *outputs)
    return outputs
