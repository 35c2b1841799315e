"""The likelihood of claim sizes that follow a size law."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from bayesbm.families.history import History
from bayesbm.families.size_law import SizeLaw, given_earlier
from bayesbm.model.likelihoods.base import Likelihood
from bayesbm.model.observations import Observations
from bayesbm.model.terms.design import Design
from bayesbm.numerics import CACHED_ELEMENTS, DIFFERENCE_STEP, Array, Real, blocks
from bayesbm.parallel import in_parallel

if TYPE_CHECKING:
    from bayesbm.model.policies import Policies
    from bayesbm.model.response import Response
    from bayesbm.model.risk.size_laws import SizeLawRisk

PERSISTENCE = "persistence"
# Claims that are all equal, as fixed benefits are, would have no finite estimate of their spread.
_LEAST_HALF_GAP = 1e-3
# With fewer sizes than this, their spread keeps its prior under maximum likelihood.
_FEW_SIZES = 10
_START_OF_PERSISTENCE = -2.0


@dataclass(frozen=True)
class Rows:
    """Observations in the order of their policies. Each array is shaped (observation,)."""

    design: Design
    # Each observation's row of `design`.
    segment: Array
    claims: Array
    amount: Array
    weights: Array
    # Each observation's policy.
    owner: Array

    @cached_property
    def first(self) -> Array:
        """The index of the first observation of the same policy, shaped (observation,)."""
        return np.searchsorted(self.owner, self.owner)

    @cached_property
    def last(self) -> Array:
        """The index of the last observation of the same policy, shaped (observation,)."""
        return np.searchsorted(self.owner, self.owner, side="right") - 1

    @cached_property
    def earlier_claims(self) -> Array:
        return earlier_sums(self.claims, self.first)

    @cached_property
    def history(self) -> History:
        return History(np.zeros(len(self.claims)), self.claims, self.amount)


def earlier_sums(values: Array, first: Array) -> Array:
    """Return each row's sum over the earlier rows of its policy. Rows run along the last axis."""
    before = values.cumsum(axis=-1) - values
    return before - before[..., first]


class SizeLikelihood(Likelihood):
    """The likelihood of independent claim amounts under a size law.

    `weights` and `pointwise` have one row for each policy, not for each amount.
    """

    variable = "amount"

    def __init__(self, response: "Response", observations: Observations) -> None:
        self.response, self.observations = response, observations
        self.weights, self.design = observations.weights, response.design

    @property
    def risk(self) -> "SizeLawRisk":
        return cast("SizeLawRisk", self.response.risk)

    @property
    def family(self) -> type[SizeLaw]:
        return self.risk.family

    def rows_of(self, observations: Observations) -> Rows:
        if self.response.width:
            segment, used = pd.factorize(observations.segment)
        else:
            segment, used = np.zeros(len(observations.segment), int), np.zeros(1, int)
        return Rows(
            self.design.take(used),
            segment,
            observations.claims,
            observations.capped(self.risk.basis.room),
            observations.weights[observations.owner],
            observations.owner,
        )

    @cached_property
    def rows(self) -> Rows:
        return self.rows_of(self.observations)

    @property
    def _stands_alone(self) -> Array:
        """Whether each observation is independent of all the others."""
        return np.ones(len(self.rows.owner), bool)

    @cached_property
    def pooled(self) -> Rows:
        """The observations reduced to fewer weighted rows that give the same likelihood.

        Independent observations with one segment and one claim count have two sufficient
        statistics, so two weighted rows can stand for all of them.
        """
        rows, is_used = self.rows, self.rows.weights > 0
        alone = np.flatnonzero(self._stands_alone & is_used)
        kept = np.flatnonzero(~self._stands_alone & is_used)
        width = rows.claims.max() + 1
        group, keys = pd.factorize(rows.segment[alone] * width + rows.claims[alone])
        weights, logs = rows.weights[alone], np.log(rows.amount[alone])
        sizes = np.bincount(group, weights)
        centres = np.bincount(group, weights * logs) / sizes
        gaps = logs - centres[group]
        spreads = (np.bincount(group, weights * each) / sizes for each in (gaps**2, np.exp(gaps)))
        half_gap = np.maximum(self.family.half_gap(*spreads), _LEAST_HALF_GAP * (sizes > 1))
        pairs = np.exp(centres[:, None] + half_gap[:, None] * [-1, 1]).ravel()
        return Rows(
            rows.design,
            np.r_[rows.segment[kept], keys.repeat(2) // width],
            np.r_[rows.claims[kept], keys.repeat(2) % width],
            np.r_[rows.amount[kept], pairs],
            np.r_[rows.weights[kept], sizes.repeat(2) / 2],
            np.r_[rows.owner[kept], len(self.weights) + np.arange(len(pairs))],
        )

    def segment_means(self, vectors: Array, rows: Rows) -> Array:
        """Return each row's mean claim by its rating factors alone, shaped (…, row)."""
        return np.exp(self.response.log_levels(vectors, rows.design))[..., rows.segment]

    def hyper(self, vectors: Array, rows: Rows) -> dict[str, Real]:
        """Return the `size` and `variation` of each row's law, given its policy's earlier rows."""
        return self.risk.hyper(vectors, self.segment_means(vectors, rows))

    def means(self, vectors: Array, rows: Rows) -> Array:
        return np.asarray(self.hyper(vectors, rows)["size"])

    def policy_sums(self, vector: Array) -> tuple[Array, Array]:
        """Return each policy's total capped amount and its number of claims.

        Each amount is first divided by the modelled mean claim of its segment.
        """
        relative = self.rows.amount / self.segment_means(vector, self.rows)
        return self.observations.by_owner(relative), self.observations.by_owner(self.rows.claims)

    def log_densities(self, vectors: Array, rows: Rows) -> Array:
        return self.family.from_hyper(**self.hyper(vectors, rows)).log_kernel(rows.history)

    def pointwise(self, vectors: Array, rows: Array) -> Array:
        policies, position = np.unique(rows, return_inverse=True)
        observed = self.rows_of(self.observations.take(policies))
        by_row = self.log_densities(vectors, observed)
        return np.add.reduceat(by_row, np.unique(observed.first), axis=-1)[..., position]

    def totals(self, vectors: Array) -> Array:
        rows = self.pooled

        def total(batch: slice) -> Array:
            return (self.log_densities(vectors[batch], rows) * rows.weights).sum(axis=1)

        batches = blocks(len(vectors), len(rows.weights), CACHED_ELEMENTS)
        return np.concatenate(list(in_parallel(total, batches)))

    def value_and_gradient(self, vector: Array) -> tuple[float, Array]:
        rows, gradient = self.pooled, np.empty(len(vector))
        densities, (by_size, by_variation) = self.family.scores(
            self.hyper(vector, rows), rows.history
        )
        scalars = len(self.risk.scalars)
        by_mean, gradient[2:scalars] = self._chain_rule(
            vector, rows.weights * by_size, by_variation
        )
        by_segment = np.bincount(rows.segment, by_mean, len(rows.design))
        gradient[:2] = by_segment.sum(), rows.weights @ by_variation
        gradient[scalars:] = rows.design.operator.T @ by_segment
        return float(rows.weights @ densities), gradient

    def _chain_rule(
        self, vector: Array, by_size: Array, by_variation: Array
    ) -> tuple[Array, list[float]]:
        """Return the derivatives in each pooled row's log segment mean, and in further scalars.

        The arguments are the derivatives in the logs of what `hyper` gives. `by_size` is weighted.
        """
        return by_size, []

    def hessian(self, vector: Array) -> Array:
        def column(step: Array) -> Array:
            ahead, behind = (self.value_and_gradient(vector + sign * step)[1] for sign in (1, -1))
            return (ahead - behind) / (2 * step.max())

        steps = np.diag(DIFFERENCE_STEP / self.response.spreads)
        hessian = np.array([column(step) for step in steps])
        return (hessian + hessian.T) / 2

    def starting_vector(self) -> Array:
        vector = np.zeros(self.response.size)
        vector[2 : len(self.risk.scalars)] = _START_OF_PERSISTENCE
        return vector

    @property
    def always_shrunk(self) -> Array:
        is_shrunk = super().always_shrunk
        if self.observations.count < _FEW_SIZES:
            is_shrunk[1:] = 1
        return is_shrunk

    def spell_rows(self, policies: "Policies") -> tuple[pd.DataFrame, Array]:
        seen = self.observations
        columns = {"owner": seen.owner, "period": seen.period, "segment": seen.segment}
        rows = pd.DataFrame({**columns, "amount": self.rows.amount, "claims": seen.claims})
        return rows, policies.history

    def policy_totals(self, rows: Array) -> tuple[Array, dict[str, Array]]:
        """Return each policy's total amount, and its number of claims as `paid_claims`.

        The name `claims` is taken by the PyMC model's data by spell.
        """
        amount, claims = map(self.observations.by_owner, (self.rows.amount, self.rows.claims))
        return amount[rows], {"paid_claims": claims[rows]}


class LastingSizeLikelihood(SizeLikelihood):
    """The likelihood of claim amounts with a lasting policy effect.

    Each observation is scored given the earlier ones of its policy. A policy's only claim is scored
    without the persistence, so a heavy tail cannot pass for a difference between policyholders.
    """

    @property
    def _stands_alone(self) -> Array:
        return self.observations.per_owner[self.rows.owner] == 1

    def hyper(self, vectors: Array, rows: Rows) -> dict[str, Real]:
        alone = super().hyper(vectors, rows)
        earlier = earlier_sums(rows.amount / alone["size"], rows.first), rows.earlier_claims
        shift, widening = given_earlier(self.risk.persistence(vectors), *earlier, rows.claims)
        return {"size": alone["size"] * shift, "variation": alone["variation"] * widening}

    def _chain_rule(
        self, vector: Array, by_size: Array, by_variation: Array
    ) -> tuple[Array, list[float]]:
        rows, persistence = self.pooled, self.risk.persistence(vector)
        relative = rows.amount / self.segment_means(vector, rows)
        prior_share = 1 / (1 + persistence * earlier_sums(relative, rows.first))
        before, after = (
            1 / (1 + persistence * (rows.earlier_claims + n)) for n in (0, rows.claims)
        )
        by_widening = before - after - persistence / (1 + persistence)
        by_persistence = by_size @ (before - prior_share)
        by_persistence += (rows.weights * by_variation) @ by_widening
        # A row's segment also sets how large that row looks to the later ones.
        running = (by_size * prior_share * (rows.earlier_claims > 0)).cumsum()
        return by_size - persistence * relative * (running[rows.last] - running), [by_persistence]


def size_likelihood(response: "Response", observations: Observations) -> SizeLikelihood:
    """Return the likelihood of a size law's response for any observations, such as one fold's."""
    is_lasting = PERSISTENCE in response.scalars
    return (LastingSizeLikelihood if is_lasting else SizeLikelihood)(response, observations)
