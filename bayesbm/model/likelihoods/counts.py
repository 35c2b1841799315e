"""The likelihood of a lasting risk, which sees a policy through its totals."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbm.families.base import Family, differentiate
from bayesbm.families.history import History
from bayesbm.model.likelihoods.base import Likelihood
from bayesbm.model.likelihoods.tails import log_tail
from bayesbm.numerics import CACHED_ELEMENTS, DIFFERENCE_STEP, Array, Real, blocks
from bayesbm.parallel import in_parallel
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.records import Records
from bayesbm.portfolio.years import Yearly

if TYPE_CHECKING:
    from bayesbm.model.policies import Policies
    from bayesbm.model.response import Response

SLOPE = "heterogeneity_slope"
# The search for the mode starts from these values, on the scale of the fitted vector.
_START, _START_OF_FORGETTING = -0.5, -2.0


class _Derivatives(NamedTuple):
    value: float
    gradient: Array
    # Shaped (history,): the derivative of one policy's log kernel in its log expected claims.
    by_history: Array


class HistoryLikelihood(Likelihood):
    """A likelihood with one row for each distinct history, which is a policy's totals.

    `parts` says how a history's exposure and claims divide by segment. A Poisson mixture sees a
    history only through its claims and its a priori expected claims. So it is evaluated at a mean
    of 1, with the expected claims in place of the years.
    """

    history: History
    # Whether each history's count stands for that many claims or more.
    is_open: Array
    parts: pd.DataFrame
    # The part of one policy's log likelihood that no parameter moves, for each history.
    constants: Array
    # The histories year by year, if each row of `design` is a segment in one year.
    yearly: Yearly | None = None

    @property
    def family(self) -> type[Family]:
        return self.response.family

    def _by_segment(self, parts: pd.DataFrame, column: str) -> sparse.csr_array:
        positions = (parts["history"].to_numpy(), parts["segment"].to_numpy())
        shape = (len(self.weights), len(self.design))
        return sparse.csr_array((parts[column].to_numpy(float), positions), shape)

    @cached_property
    def exposures(self) -> sparse.csr_array:
        """The exposure of one policy of each history, shaped (history, segment)."""
        return self._by_segment(self.parts, "exposure")

    @cached_property
    def closed_claims(self) -> sparse.csr_array:
        """The claims of one policy of each history, shaped (history, segment).

        Histories with an open count, such as "8 or more", have 0 here.
        """
        parts = self.parts
        return self._by_segment(
            parts[(parts["claims"] > 0) & ~self.is_open[parts["history"]]], "claims"
        )

    @cached_property
    def segment_claims(self) -> Array:
        return self.closed_claims.T @ self.weights

    @property
    def segment_exposures(self) -> Array:
        if self.yearly:
            return self.yearly.totals["exposure"].to_numpy()
        return self.weights @ self.exposures

    @cached_property
    def constant(self) -> float:
        return float(self.weights @ self.constants)

    @cached_property
    def _open_rows(self) -> Array:
        return np.flatnonzero(self.is_open)

    def _constants_of_parts(self) -> Array:
        parts = self.parts
        closed = parts["claims"] * ~self.is_open[parts["history"]]
        constants = self.family.outcome.log_constant(History.of(parts["exposure"], closed))
        constants = np.broadcast_to(constants, len(parts))
        return np.bincount(parts["history"], constants, len(self.weights))

    def starting_vector(self) -> Array:
        vector = np.zeros(self.response.size)
        vector[1 : len(self.family.hyperpriors)] = _START
        # The only bounded scalar after the heterogeneity is the rate of forgetting.
        vector[[*map(self.response.risk.position, self.response.risk.bounded[1:])]] = (
            _START_OF_FORGETTING
        )
        return vector

    def model_and_history(
        self, vectors: Array, rows: Array | slice = slice(None)
    ) -> tuple[Family, History]:
        """Return the family and the history that give each row's distribution of total claims.

        Their arrays broadcast to the shape (draw, row).
        """
        hyper, history = self.hyper_and_history(vectors, rows)
        return self.family.from_hyper(**hyper), history

    def hyper_and_history(
        self, vectors: Array, rows: Array | slice
    ) -> tuple[dict[str, Real], History]:
        """As `model_and_history`, with the family's fitted parameters in place of the family."""
        return self._kernel_inputs(
            vectors, self.history[rows], lambda: self._summed(self.exposures[rows], vectors, np.exp)
        )

    def _kernel_inputs(
        self, vectors: Array, history: History, expected_claims: Callable[[], Array]
    ) -> tuple[dict[str, Real], History]:
        risk = self.response.risk
        if not self.family.takes_factors:
            return risk.hyper(vectors, np.exp(self.log_levels(vectors))), history
        expected = expected_claims()
        hyper = risk.hyper(
            vectors, 1.0, expected / history.years if SLOPE in risk.scalars else None
        )
        return hyper, History(expected, history.claims, history.amount)

    def _summed(
        self, weights: sparse.csr_array, vectors: Array, function: Callable[[Array], Array]
    ) -> Array:
        """Return each row's weighted sum over the segments of a function of their log rates."""
        used = None
        if weights.nnz < weights.shape[1] / 2:
            used = np.unique(weights.indices)
            weights = weights[:, used]
        return (weights @ function(self.response.log_levels(vectors, self.design, used)).T).T

    def pointwise(self, vectors: Array, rows: Array) -> Array:
        model, history = self.model_and_history(vectors, rows)
        values = model.log_kernel(history) + self.constants[rows]
        if self.family.takes_factors:
            values += self._summed(self.closed_claims[rows], vectors, np.asarray)
        if (is_open := self.is_open[rows]).any():
            values[:, is_open] = log_tail(*self.model_and_history(vectors, rows[is_open]))
        return values

    def totals(self, vectors: Array) -> Array:
        rows = np.arange(len(self.weights))

        def total(batch: slice) -> Array:
            return (self.pointwise(vectors[batch], rows) * self.weights).sum(axis=1)

        batches = blocks(len(vectors), len(rows), CACHED_ELEMENTS)
        return np.concatenate(list(in_parallel(total, batches)))

    def value_and_gradient(self, vector: Array) -> tuple[float, Array]:
        return self._derivatives(vector)[:2]

    def _derivatives(self, vector: Array) -> _Derivatives:
        """Return the log likelihood and its gradient, by the chain rule from the scores."""
        risk, weights, log_levels = self.response.risk, self.weights, self.log_levels(vector)
        levels = np.exp(log_levels)
        hyper, history = self._kernel_inputs(vector, self.history, lambda: self.exposures @ levels)
        kernel, scores = self._scores(hyper, history)
        value, gradient = self.constant + weights @ kernel, np.empty(len(vector))
        gradient[: len(scores)], by_history = [weights @ score for score in scores], scores[0]
        if not self.family.takes_factors:
            return _Derivatives(value, gradient, by_history)
        if SLOPE in risk.scalars:
            by_dispersion, slope = scores[risk.position("dispersion")], risk.position(SLOPE)
            log_relative = np.log(history.years / self.history.years / risk.reference)
            gradient[slope] = -(weights * by_dispersion) @ log_relative
            by_history = by_history - vector[slope] * by_dispersion
        by_segment = levels * ((weights * by_history / history.years) @ self.exposures)
        by_segment += self.segment_claims
        gradient[0] = by_segment.sum()
        gradient[len(risk.scalars) :] = self.design.operator.T @ by_segment
        return _Derivatives(value + self.segment_claims @ log_levels, gradient, by_history)

    def _scores(self, hyper: dict[str, Real], history: History) -> tuple[Array, list[Array]]:
        """Return each history's log kernel, and its derivative in each of the family's scalars."""
        kernel, scores = self.family.scores(hyper, history)
        if self.family.takes_factors:
            # Claims × log rate is summed by segment, apart from the kernel.
            scores[0] = scores[0] - history.claims
        if (rows := self._open_rows).size:
            picked = {n: np.asarray(v)[rows] if np.size(v) > 1 else v for n, v in hyper.items()}
            cells = history[rows]
            kernel[rows], tail_scores = differentiate(
                self.family, picked, lambda model: log_tail(model, cells)
            )
            for score, tail_score in zip(scores, tail_scores, strict=True):
                score[rows] = tail_score
        return kernel, scores

    def hessian(self, vector: Array) -> Array:
        """Return the Hessian of the log likelihood, shaped (coordinate, coordinate).

        It uses central differences for the few scalars, and the chain rule for the coefficients.
        """
        scalars = len(self.response.scalars)
        hessian = np.zeros((len(vector), len(vector)))
        for position, step in enumerate(DIFFERENCE_STEP * np.eye(scalars, len(vector))):
            ahead, behind = self._derivatives(vector + step), self._derivatives(vector - step)
            hessian[position] = (ahead.gradient - behind.gradient) / (2 * DIFFERENCE_STEP)
            if position == 0 and len(vector) > scalars:
                # The intercept moves every history's log expected claims by the same step.
                second = (ahead.by_history - behind.by_history) / (2 * DIFFERENCE_STEP)
                hessian[scalars:, scalars:] = self._hessian_of_coefficients(vector, second)
        hessian[scalars:, :scalars] = hessian[:scalars, scalars:].T
        return (hessian + hessian.T) / 2

    def _hessian_of_coefficients(self, vector: Array, second: Array) -> Array:
        """Return the block of the Hessian that belongs to the terms' coefficients.

        `second` is each history's second derivative in its log expected claims.
        """
        first, design = self._derivatives(vector).by_history, self.design.operator
        expected = self.exposures @ sparse.diags_array(np.exp(self.log_levels(vector)))
        shares = sparse.diags_array(1 / expected.sum(axis=1)) @ expected
        hessian, weights = np.zeros((design.shape[1],) * 2), self.weights * (second - first)
        hessian += design.T @ (sparse.diags_array((self.weights * first) @ shares) @ design)
        for rows in blocks(len(first), min(design.shape[1], 40)):
            means = shares[rows] @ design
            hessian += means.T @ (sparse.diags_array(weights[rows]) @ means)
        return hessian

    def spell_rows(self, policies: "Policies") -> tuple[pd.DataFrame, Array]:
        if self.records is None or policies.record is None or not self.records.is_complete:
            rows, owner = self.parts.rename(columns={"history": "owner"}), policies.history
        else:
            rows, owner = self.records.periods.rename(columns={"record": "owner"}), policies.record
        return rows.filter(["owner", "period", "segment", "exposure", "claims"]), owner

    def policy_constants(self, policies: "Policies") -> Array:
        return self.family.outcome.log_total_constant(self.history[policies.history])


class CountLikelihood(HistoryLikelihood):
    """The likelihood of each policy's number of claims in each period and segment.

    The periods enter only through a constant, so the work is done on the histories' totals.
    """

    variable = "claims"

    def __init__(self, response: "Response", data: Portfolio | Yearly) -> None:
        self.response, self.records, self.parts = response, data.records, data.parts
        self.yearly = data if isinstance(data, Yearly) else None
        self.design = response.design_in(self.yearly) if self.yearly else response.design
        rows = data.histories
        self.history = History.of(rows["exposure"], rows["claims"])
        self.is_open, self.weights = (
            rows["is_open"].to_numpy(bool),
            rows["policies"].to_numpy(float),
        )
        if self.records is None:
            self.constants = self._constants_of_parts()
        else:
            # A history's constant is the mean over its records.
            history, policies = (self.records.policies[name] for name in ("history", "policies"))
            self.record_constants = self.constants_of(self.records)
            totals = np.bincount(history, policies * self.record_constants, len(rows))
            self.constants = totals / self.weights

    def constants_of(self, records: Records) -> Array:
        """Return the term of each record's log probability that involves no parameter."""
        events = History.of(records.events["exposure"], records.events["claims"])
        constants = np.broadcast_to(self.family.outcome.log_constant(events), len(events))
        record, event = (records.links[name].to_numpy() for name in ("record", "event"))
        is_closed = ~self.is_open[records.policies["history"]]
        return np.bincount(record, constants[event], len(records.policies)) * is_closed

    def by_record(self, values: Array, records: Records) -> Array:
        """Convert a log likelihood for each history to that of each record's own periods."""
        history = records.policies["history"].to_numpy()
        is_known = records is self.records
        constants = self.record_constants if is_known else self.constants_of(records)
        return (values - self.constants)[history] + constants

    def starting_vector(self) -> Array:
        vector = super().starting_vector()
        expected = self.segment_exposures @ np.exp(self.log_levels(vector))
        vector[0] = np.log(self.weights @ self.history.claims / expected)
        return vector

    def policy_totals(self, rows: Array) -> tuple[Array, dict[str, Array]]:
        history = self.history[rows]
        return history.claims, {"years": history.years, "is_open": self.is_open[rows]}

    def policy_constants(self, policies: "Policies") -> Array:
        if policies.record is None:
            return super().policy_constants(policies)
        return self.record_constants[policies.record] - self.constants[policies.history]


class TotalAmountLikelihood(HistoryLikelihood):
    """The likelihood of each policy's total claim amount, given its number of claims."""

    variable = "amount"

    def __init__(self, response: "Response", portfolio: Portfolio) -> None:
        rows = portfolio.amounts
        assert rows is not None
        self.response, self.design = response, response.design
        self.parts = rows.assign(history=np.arange(len(rows)), segment=0, exposure=1.0)
        self.history = History.of(1.0, rows["claims"], rows["amount"])
        self.is_open, self.weights = np.zeros(len(rows), bool), rows["policies"].to_numpy(float)
        self.constants = self._constants_of_parts()

    def policy_totals(self, rows: Array) -> tuple[Array, dict[str, Array]]:
        history = self.history[rows]
        return history.amount, {"claims": history.claims}
