"""The marginal likelihood of a portfolio: the one function behind every method of fitting."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbm.families.base import Family, differentiate
from bayesbm.families.history import History
from bayesbm.model.structure import SLOPE, Structure
from bayesbm.numerics import (
    CACHED_ELEMENTS,
    DIFFERENCE_STEP,
    Array,
    Real,
    blocks,
    log_one_minus_exp,
    log_sum_exp,
)
from bayesbm.parallel import in_parallel
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.records import Records
from bayesbm.portfolio.years import Yearly

# Below this log probability, a tail is summed over so many terms.
THIN_TAIL, TAIL_TERMS = -14, 60


def log_tail(model: Family, history: History) -> Array:
    """The log probability of at least the history's claims; histories run along the last axis."""
    least = history.claims
    # The counts take a new first axis, ahead of whatever axes the parameters have.
    depth = len(np.broadcast_shapes(*map(np.shape, [*model.parameters().values(), history.years])))
    first = np.arange(least.max()).reshape(-1, *[1] * depth)

    def log_probabilities(counts: Array) -> Array:
        return model.log_marginal(History(history.years, counts, history.amount))

    below = log_sum_exp(np.where(first < least, log_probabilities(first), -np.inf), axis=0)
    tail = log_one_minus_exp(np.minimum(below, -1e-300))
    if (tail > THIN_TAIL).all():
        return tail
    # One minus the rest has lost its digits, and a tail this thin falls fast enough to sum.
    onward = least + np.arange(TAIL_TERMS).reshape(-1, *[1] * depth)
    return np.where(tail > THIN_TAIL, tail, log_sum_exp(log_probabilities(onward), axis=0))


class Likelihood:
    """What is observed of a policy is its number of claims in each period and segment.

    The periods enter only through a constant, so the work is done on the histories' totals.
    A Poisson mixture sees a history only through its claims and its a priori expected claims, so
    it is evaluated at mean 1 with those as the years. Rates are formed once a segment.
    Year by year, the segments are the cells of a `Yearly`.
    """

    def __init__(self, structure: Structure, data: Portfolio | Yearly) -> None:
        self.structure, self.family = structure, structure.family
        self.yearly = data if isinstance(data, Yearly) else None
        self.terms = structure.terms_in(self.yearly) if self.yearly else structure.linear_terms
        self.records = data.records if self.family.outcome.counts else None
        if self.family.outcome.counts:
            rows, parts = data.histories, data.parts
            self.history = History.of(rows["exposure"], rows["claims"])
            self.is_open = rows["is_open"].to_numpy(bool)
        else:
            assert isinstance(data, Portfolio) and data.amounts is not None
            rows = data.amounts
            parts = rows.assign(history=np.arange(len(rows)), segment=0, exposure=1.0)
            self.history = History.of(1.0, rows["claims"], rows["amount"])
            self.is_open = np.zeros(len(rows), bool)
        self.parts, self.weights = parts, rows["policies"].to_numpy(float)
        claimed = parts[(parts["claims"] > 0) & ~self.is_open[parts["history"]]]
        self.closed_claims = self._by_segment(claimed, "claims")
        if self.records is not None:
            # A history's constant is the mean over its records.
            history, policies = (self.records.policies[name] for name in ("history", "policies"))
            self.record_constants = self.constants_of(self.records)
            totals = np.bincount(history, policies * self.record_constants, len(rows))
            self.constants = totals / self.weights
        else:
            closed = parts["claims"] * ~self.is_open[parts["history"]]
            constants = self.family.outcome.log_constant(History.of(parts["exposure"], closed))
            constants = np.broadcast_to(constants, len(parts))
            self.constants = np.bincount(parts["history"], constants, len(rows))
        self.constant = self.weights @ self.constants
        self.segment_claims = self.closed_claims.T @ self.weights
        self._open = np.flatnonzero(self.is_open)

    def _by_segment(self, parts: pd.DataFrame, column: str) -> sparse.csr_array:
        at = (parts["history"].to_numpy(), parts["segment"].to_numpy())
        shape = (len(self.weights), len(self.terms[1]))
        return sparse.csr_array((parts[column].to_numpy(float), at), shape)

    @cached_property
    def exposures(self) -> sparse.csr_array:
        return self._by_segment(self.parts, "exposure")

    @property
    def segment_exposures(self) -> Array:
        if self.yearly:
            return self.yearly.totals["exposure"].to_numpy()
        return self.weights @ self.exposures

    def log_levels(self, vectors: Array) -> Array:
        return self.structure.log_levels_at(vectors, self.terms)

    def constants_of(self, records: Records) -> Array:
        """The part of each record's log probability that no parameter moves."""
        events = History.of(records.events["exposure"], records.events["claims"])
        constants = np.broadcast_to(self.family.outcome.log_constant(events), len(events))
        record, event = (records.links[name].to_numpy() for name in ("record", "event"))
        is_closed = ~self.is_open[records.policies["history"]]
        return np.bincount(record, constants[event], len(records.policies)) * is_closed

    def model_and_history(
        self, vectors: Array, rows: Array | slice = slice(None)
    ) -> tuple[Family, History]:
        """What gives each history's distribution of total claims; draws run down the rows."""
        hyper, history = self.hyper_and_history(vectors, rows)
        return self.family.from_hyper(**hyper), history

    def hyper_and_history(
        self, vectors: Array, rows: Array | slice
    ) -> tuple[dict[str, Real], History]:
        history = self.history[rows]
        if not self.family.takes_factors:
            return self.structure.hyper(vectors, np.exp(self.log_levels(vectors))), history
        expected = self._summed(self.exposures[rows], vectors, np.exp)
        past_level = expected / history.years if self.structure.varying else None
        hyper = self.structure.hyper(vectors, 1.0, past_level)
        return hyper, History(expected, history.claims, history.amount)

    def _summed(
        self, weights: sparse.csr_array, vectors: Array, function: Callable[[Array], Array]
    ) -> Array:
        """Each row's weighted sum over the segments of a function of their log rates."""
        used = None
        if weights.nnz < weights.shape[1] / 2:
            used = np.unique(weights.indices)
            weights = weights[:, used]
        return (weights @ function(self.structure.log_levels_at(vectors, self.terms, used)).T).T

    def pointwise(self, vectors: Array, rows: Array) -> Array:
        """The log likelihood of one policy with each of these histories, one row a draw."""
        model, history = self.model_and_history(vectors, rows)
        values = model.log_kernel(history) + self.constants[rows]
        if self.family.takes_factors:
            values += self._summed(self.closed_claims[rows], vectors, np.asarray)
        if (is_open := self.is_open[rows]).any():
            values[:, is_open] = log_tail(*self.model_and_history(vectors, rows[is_open]))
        return values

    def totals(self, vectors: Array) -> Array:
        rows = np.arange(len(self.weights))

        def total(part: slice) -> Array:
            return (self.pointwise(vectors[part], rows) * self.weights).sum(axis=1)

        parts = blocks(len(vectors), len(rows), CACHED_ELEMENTS)
        return np.concatenate(list(in_parallel(total, parts)))

    def value_and_gradient(self, vector: Array) -> tuple[float, Array]:
        return self._slopes(vector)[:2]

    def hessian(self, vector: Array) -> Array:
        """Differences along the few scalars, and the chain rule for the many coefficients."""
        scalars = len(self.structure.scalars)
        steps = DIFFERENCE_STEP * np.eye(scalars, len(vector))
        hessian = np.zeros((len(vector), len(vector)))
        for position, step in enumerate(steps):
            ahead, behind = self._slopes(vector + step), self._slopes(vector - step)
            hessian[position] = (ahead[1] - behind[1]) / (2 * DIFFERENCE_STEP)
            if position == 0 and len(vector) > scalars:
                # The intercept moves every history's log expected claims by the same step.
                bend = (ahead[2] - behind[2]) / (2 * DIFFERENCE_STEP)
                hessian[scalars:, scalars:] = self._among_coefficients(vector, bend)
        hessian[scalars:, :scalars] = hessian[:scalars, scalars:].T
        return (hessian + hessian.T) / 2

    def _among_coefficients(self, vector: Array, bend: Array) -> Array:
        """`bend` is each history's second derivative in its log expected claims."""
        pull, design = self._slopes(vector)[2], self.terms[0]
        expected = self.exposures @ sparse.diags_array(np.exp(self.log_levels(vector)))
        shares = sparse.diags_array(1 / expected.sum(axis=1)) @ expected
        total, stiffness = np.zeros((design.shape[1],) * 2), self.weights * (bend - pull)
        total += design.T @ (sparse.diags_array((self.weights * pull) @ shares) @ design)
        for rows in blocks(len(pull), min(design.shape[1], 40)):
            means = shares[rows] @ design
            total += means.T @ (sparse.diags_array(stiffness[rows]) @ means)
        return total

    def _slopes(self, vector: Array) -> tuple[float, Array, Array]:
        """The value, the gradient, and each history's slope in its log expected claims."""
        structure, history, weights = self.structure, self.history, self.weights
        log_levels = self.log_levels(vector)
        levels, value = np.exp(log_levels), self.constant
        scaled = self.family.takes_factors
        if scaled:
            expected = self.exposures @ levels
            past_level = expected / history.years if structure.varying else None
            hyper = structure.hyper(vector, 1.0, past_level)
            history = History(expected, history.claims, history.amount)
            value += self.segment_claims @ log_levels
        else:
            hyper = structure.hyper(vector, levels[0])
        kernel, slopes = self.family.scores(hyper, history)
        if scaled:
            slopes[0] = slopes[0] - history.claims
        if (rows := self._open).size:
            own = {name: np.asarray(v)[rows] if np.size(v) > 1 else v for name, v in hyper.items()}
            cells = history[rows]
            kernel[rows], tail_slopes = differentiate(
                self.family, own, lambda m: log_tail(m, cells)
            )
            for slope, tail_slope in zip(slopes, tail_slopes, strict=True):
                slope[rows] = tail_slope
        gradient, pull = np.empty(len(vector)), slopes[0]
        gradient[1 : len(slopes)] = [weights @ slope for slope in slopes[1:]]
        if not scaled:
            gradient[0] = weights @ pull
            return value + weights @ kernel, gradient, pull
        if structure.varying:
            spread, at = slopes[structure.position("dispersion")], structure.position(SLOPE)
            gradient[at] = -(weights * spread) @ np.log(
                expected / self.history.years / structure.reference
            )
            pull = pull - vector[at] * spread
        by_segment = levels * ((weights * pull / expected) @ self.exposures)
        by_segment += self.segment_claims
        gradient[0] = by_segment.sum()
        gradient[len(structure.scalars) :] = self.terms[0].T @ by_segment
        return value + weights @ kernel, gradient, pull
