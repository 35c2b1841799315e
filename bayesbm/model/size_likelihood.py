"""The likelihood of claim sizes, each observation given the earlier ones of its policy.

A policy's only claim is scored without the persistence, so a heavy tail cannot pass for
a difference between policyholders.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesbm.families.history import History
from bayesbm.families.poisson_gamma import PoissonGamma
from bayesbm.families.size_law import given_earlier
from bayesbm.model.likelihood import Likelihood
from bayesbm.model.observations import Observations, cost_entries
from bayesbm.model.size_structure import PERSISTENCE, SizeStructure
from bayesbm.model.structure import LinearTerms, Structure
from bayesbm.numerics import CACHED_ELEMENTS, DIFFERENCE_STEP, Array, Real, blocks
from bayesbm.parallel import in_parallel
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.years import Yearly

# Claims that are all equal, as fixed benefits are, would have no finite estimate of their spread.
_LEAST_HALF_GAP = 1e-3


@dataclass(frozen=True)
class Rows:
    """Observations in the order of their policies. `segment` numbers the rows of `terms`."""

    terms: LinearTerms
    segment: Array
    claims: Array
    amount: Array
    weights: Array
    owner: Array

    @cached_property
    def first(self) -> Array:
        """For each row, the first of its policy."""
        return np.searchsorted(self.owner, self.owner)

    @cached_property
    def last(self) -> Array:
        return np.searchsorted(self.owner, self.owner, side="right") - 1

    @cached_property
    def earlier_claims(self) -> Array:
        return earlier_sums(self.claims, self.first)

    @cached_property
    def history(self) -> History:
        return History(np.zeros(len(self.claims)), self.claims, self.amount)


def earlier_sums(values: Array, first: Array) -> Array:
    """Along the last axis, each row's sum over the rows of its policy before it."""
    before = values.cumsum(axis=-1) - values
    return before - before[..., first]


class SizeLikelihood:
    """`weights` and `pointwise` are by policy, as a count likelihood's are by history."""

    records = None

    def __init__(self, structure: SizeStructure, seen: Observations) -> None:
        self.structure, self.family, self.seen = structure, structure.family, seen
        self.weights = seen.weights

    def rows_of(self, seen: Observations) -> Rows:
        structure = self.structure
        if structure.rating.names:
            segment, used = pd.factorize(seen.segment)
        else:
            segment, used = np.zeros(len(seen.segment), int), np.zeros(1, int)
        terms = (structure.linear_terms[0][used], structure.linear_terms[1][used])
        amount = seen.capped(structure.basis.room)
        return Rows(terms, segment, seen.claims, amount, seen.weights[seen.owner], seen.owner)

    @cached_property
    def rows(self) -> Rows:
        return self.rows_of(self.seen)

    @cached_property
    def pooled(self) -> Rows:
        """The same likelihood from fewer rows: like observations that stand alone become two."""
        rows = self.rows
        is_alone = (self.seen.per_owner[rows.owner] == 1) | (not self.structure.lasting)
        alone, kept = (np.flatnonzero(own & (rows.weights > 0)) for own in (is_alone, ~is_alone))
        width = rows.claims.max() + 1
        group, keys = pd.factorize(rows.segment[alone] * width + rows.claims[alone])
        weights, logs = rows.weights[alone], np.log(rows.amount[alone])
        sizes = np.bincount(group, weights)
        centres = np.bincount(group, weights * logs) / sizes
        gaps = logs - centres[group]
        spreads = (np.bincount(group, weights * own) / sizes for own in (gaps**2, np.exp(gaps)))
        half_gap = np.maximum(self.family.half_gap(*spreads), _LEAST_HALF_GAP * (sizes > 1))
        pairs = np.exp(centres[:, None] + half_gap[:, None] * [-1, 1]).ravel()
        return Rows(
            rows.terms,
            np.r_[rows.segment[kept], keys.repeat(2) // width],
            np.r_[rows.claims[kept], keys.repeat(2) % width],
            np.r_[rows.amount[kept], pairs],
            np.r_[rows.weights[kept], sizes.repeat(2) / 2],
            np.r_[rows.owner[kept], len(self.weights) + np.arange(len(pairs))],
        )

    def segment_means(self, vectors: Array, rows: Rows) -> Array:
        """Each row's mean claim by its rating factors alone."""
        return np.exp(self.structure.log_levels_at(vectors, rows.terms))[..., rows.segment]

    def hyper(self, vectors: Array, rows: Rows) -> dict[str, Real]:
        """The law of each row, given the earlier rows of its policy."""
        means = self.segment_means(vectors, rows)
        hyper = self.structure.hyper(vectors, means)
        if not self.structure.lasting:
            return hyper
        earlier = earlier_sums(rows.amount / means, rows.first), rows.earlier_claims
        shift, widening = given_earlier(self.structure.persistence(vectors), *earlier, rows.claims)
        return {"size": means * shift, "variation": hyper["variation"] * widening}

    def means(self, vectors: Array, rows: Rows) -> Array:
        return np.asarray(self.hyper(vectors, rows)["size"])

    def policy_sums(self, vector: Array) -> tuple[Array, Array]:
        """Each policy's amounts, in mean claims of their segments, and its claims."""
        relative = self.rows.amount / self.segment_means(vector, self.rows)
        return self.seen.by_owner(relative), self.seen.by_owner(self.rows.claims)

    def log_densities(self, vectors: Array, rows: Rows) -> Array:
        return self.family.from_hyper(**self.hyper(vectors, rows)).log_kernel(rows.history)

    def pointwise(self, vectors: Array, policies: Array) -> Array:
        """The log likelihood of each of these policies, one row a draw."""
        wanted, position = np.unique(policies, return_inverse=True)
        rows = self.rows_of(self.seen.take(wanted))
        by_row = self.log_densities(vectors, rows)
        return np.add.reduceat(by_row, np.unique(rows.first), axis=-1)[..., position]

    def totals(self, vectors: Array) -> Array:
        rows = self.pooled

        def total(part: slice) -> Array:
            return (self.log_densities(vectors[part], rows) * rows.weights).sum(axis=1)

        parts = blocks(len(vectors), len(rows.weights), CACHED_ELEMENTS)
        return np.concatenate(list(in_parallel(total, parts)))

    def value_and_gradient(self, vector: Array) -> tuple[float, Array]:
        structure, rows, gradient = self.structure, self.pooled, np.empty(len(vector))
        hyper = self.hyper(vector, rows)
        densities, (pull, spread) = self.family.scores(hyper, rows.history)
        pull, gradient[1] = rows.weights * pull, rows.weights @ spread
        if structure.lasting:
            weight = structure.persistence(vector)
            relative = rows.amount / self.segment_means(vector, rows)
            own_share = 1 / (1 + weight * earlier_sums(relative, rows.first))
            before, after = (1 / (1 + weight * (rows.earlier_claims + n)) for n in (0, rows.claims))
            by_widening = (rows.weights * spread) @ (before - after - weight / (1 + weight))
            gradient[structure.position(PERSISTENCE)] = pull @ (before - own_share) + by_widening
            # A row's segment also sets how large that row looks to the later ones.
            running = (pull * own_share * (rows.earlier_claims > 0)).cumsum()
            pull = pull - weight * relative * (running[rows.last] - running)
        by_segment = np.bincount(rows.segment, pull, len(rows.terms[1]))
        gradient[0] = by_segment.sum()
        gradient[len(structure.scalars) :] = rows.terms[0].T @ by_segment
        return float(rows.weights @ densities), gradient

    def hessian(self, vector: Array) -> Array:
        def column(step: Array) -> Array:
            ahead, behind = (self.value_and_gradient(vector + sign * step)[1] for sign in (1, -1))
            return (ahead - behind) / (2 * step.max())

        hessian = np.array(
            [column(step) for step in np.diag(DIFFERENCE_STEP * self.structure.units)]
        )
        return (hessian + hessian.T) / 2


AnyLikelihood = Likelihood | SizeLikelihood


def likelihood_of(structure: Structure, portfolio: Portfolio) -> AnyLikelihood:
    if isinstance(structure, SizeStructure):
        return SizeLikelihood(structure, Observations.of(cost_entries(portfolio, structure.basis)))
    if structure.is_timed:
        return yearly_likelihood(structure, portfolio.yearly)
    return Likelihood(structure, portfolio)


def yearly_likelihood(structure: Structure, yearly: Yearly) -> Likelihood:
    is_gamma = structure.family is PoissonGamma and not yearly.histories["is_open"].any()
    if not (structure.ages or is_gamma):
        return Likelihood(structure, yearly)
    from bayesbm.model.panel_likelihood import PanelLikelihood  # slow to import

    return PanelLikelihood(structure, yearly)
