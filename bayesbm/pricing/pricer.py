"""The premium of each policy of an open book, a batch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from bayesbm.errors import InputError
from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.fitting.fit import Fit
from bayesbm.model.risk.lasting import Past
from bayesbm.model.terms.design import Design
from bayesbm.numerics import Array, around, blocks, evenly_spaced
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.grouping import TICKS_PER_YEAR
from bayesbm.portfolio.reconciliation import Sums
from bayesbm.pricing.income import Income
from bayesbm.pricing.odd_premiums import OddPremiums
from bayesbm.pricing.policy_rows import PolicyRows, kept_tariff, policy_names
from bayesbm.pricing.size_pricing import SizePricing
from bayesbm.pricing.timeline import Timeline
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Net
from bayesbm.progress import working

_INTERVAL_DRAWS = 500
# Quadrature holds a few hundred nodes for every policy.
_QUADRATURE_WIDTH = 1000
# The prior of each policy in a batch, and the history that updates it.
Beliefs = tuple[Family, History]


@dataclass
class Pricer:
    fit: Fit
    segments: pd.DataFrame
    timeline: Timeline
    rule: PremiumRule
    sizes: SizePricing | None
    size_rule: PremiumRule
    level: float | None
    priced: int = 0
    lapsed: int = 0
    # The policies in force, counted by their weights.
    in_force: float = 0
    used: Sums = field(default_factory=Sums)
    income: Income = field(default_factory=Income)
    odd_premiums: OddPremiums = field(default_factory=OddPremiums)

    @cached_property
    def _design(self) -> Design:
        return self.fit.response.design_of(self.segments)

    @cached_property
    def rates(self) -> Array:
        """Each segment's a priori claim frequency, at the estimate."""
        return np.exp(self.fit.response.log_levels(self.fit.centre, self._design))

    def policies(self, book: Book, extra: Sequence[str] = ()) -> Iterator[pa.RecordBatch]:
        with_parts = self.level is not None
        return PolicyRows(book, self.rates, self.timeline, self.sizes, with_parts, extra).read()

    def batches(self, book: Book) -> Iterator[pa.Table]:
        return self._tables(book, self.policies(book))

    def _tables(self, book: Book, policies: Iterator[pa.RecordBatch]) -> Iterator[pa.Table]:
        # The number of policies is not known before the last, but their exposure is.
        with working("Pricing", book.census["exposure"].sum() or 1.0) as report:
            for batch in policies:
                name, key_columns = policy_names(book, batch["name"])
                prices = self.prices(batch)
                yield pa.table(name | prices | kept_tariff(book, batch, prices) | key_columns)
                report(self.used.exposure)

    def prices(self, batch: pa.RecordBatch, counts: Beliefs | None = None) -> dict[str, Array]:
        """Return the batch's price columns, and add it to the running totals.

        `counts` is the batch's `beliefs`, if the caller already has them.
        """
        weight, past = batch["weight"].to_numpy(), _totals_of(batch)
        self.priced += len(batch)
        self.lapsed += batch["is_in_force"].false_count
        self.in_force += weights_in_force(batch).sum()
        sums = ((weight * values[:, 0]).sum() for values in (past.years, past.claims, past.amount))
        self.used += Sums(0, weight.sum(), *sums)
        return self._price(batch, past, counts or self.beliefs(batch))

    def base_rates(self, batch: pa.RecordBatch) -> Array:
        """Return only the `base_rate` of `prices`, and leave the running totals as they are."""
        base = _newcomer_premiums(self.rule, *self.beliefs(batch))
        if not self.sizes:
            return base
        prior = self.sizes.at_centre(batch["segment"].to_numpy())
        return base * _newcomer_premiums(self.size_rule, prior, _totals_of(batch))

    def beliefs(self, batch: pa.RecordBatch, with_claims: bool = True) -> Beliefs:
        """Return each policy's prior for its claim counts, and the history that updates it."""
        names = ("observed_years", "expected", "past_claims")
        years, expected, claims = (batch[name].to_numpy()[:, None] for name in names)
        past = Past(years, expected, claims, self.timeline.by_year(batch))
        past = past if with_claims else past.without_claims()
        rates = self.rates[batch["segment"].to_numpy(), None]
        return self.fit.response.count_risk.belief(self.fit.centre[None], rates, past)

    def _price(self, batch: pa.RecordBatch, past: History, counts: Beliefs) -> dict[str, Array]:
        segment = batch["segment"].to_numpy()
        base, premium = base_and_premium(self.rule, *counts)
        paid = self.sizes.history(batch, past) if self.sizes else past
        if self.sizes:
            sizes = self.sizes.at_centre(segment), paid
            per_claim = base_and_premium(self.size_rule, *sizes)
            # Net income is found as the loading was: with all of a policy's past claims weighted
            # alike.
            lasting = counts[0].lasting()
            is_at_hand = self.rule.is_net and lasting is counts[0]
            frequency = premium if is_at_hand else _net_premiums(lasting, counts[1])
            size = per_claim[1] if self.size_rule.is_net else _net_premiums(*sizes)
            self._add_net_income(batch, self.sizes, frequency / self.rates[segment], size)
            base, premium = base * per_claim[0], premium * per_claim[1]
            self._count_rewarded(batch, premium, per_claim)
            self.income.yearly += float((weights_in_force(batch) * premium).sum())
        self.odd_premiums.add_multiples(premium / base)
        columns = {"base_rate": base, "relativity": 100 * premium / base, "premium": premium}
        columns |= {"years": past.years[:, 0], "claims": past.claims[:, 0]}
        return columns | (self._intervals(batch, past, paid, self.level) if self.level else {})

    def _count_rewarded(self, batch: pa.RecordBatch, premium: Array, per_claim: Array) -> None:
        """Record in `odd_premiums` the policies that pay less than they would with no claims.

        That can happen only where a policy's past amounts lower its price per claim.
        """
        rows = np.flatnonzero(per_claim[1] < per_claim[0])
        if rows.size:
            clean = base_and_premium(self.rule, *self.beliefs(batch.take(rows), with_claims=False))
            self.odd_premiums.add_claimants(premium[rows], clean[1] * per_claim[0][rows])

    def _add_net_income(
        self, batch: pa.RecordBatch, sizes: SizePricing, relativity: Array, size: Array
    ) -> None:
        """Add the batch's net premiums and costs, pricing each row in its own segment."""
        names = (
            "weight",
            "expected",
            "expected_levels",
            "cost" if sizes.risk.needs_rows else "amount",
        )
        weight, claims, levels, costs = (batch[name].fill_null(0).to_numpy() for name in names)
        floor = sizes.risk.balance.floor
        per_level = (size - floor) / sizes.priced_levels[batch["segment"].to_numpy()]
        self.income.net += float(
            (weight * relativity * (floor * claims + per_level * levels)).sum()
        )
        self.income.cost += float((weight * costs).sum())

    def _intervals(
        self, batch: pa.RecordBatch, past: History, paid: History, level: float
    ) -> dict[str, Array]:
        """Return intervals of the relativity and the premium over draws of the parameters."""
        vectors = self.fit.draws[evenly_spaced(len(self.fit.draws), _INTERVAL_DRAWS)]
        count, lists, years = len(vectors), batch["cells"], len(self.timeline.years)
        layout = (lists.values.to_numpy(), lists.offsets.to_numpy())
        shape = (len(batch), len(self.segments) * years)
        ticks = sparse.csr_array((batch["ticks"].values.to_numpy(), *layout), shape, copy=True)
        ticks.sum_duplicates()
        segment, by_year = batch["segment"].to_numpy(), self.timeline.by_year(batch)
        totals = [segment, past.claims, paid.claims, paid.amount, *(by_year[1] if by_year else ())]
        first, position = _alike(np.column_stack(totals), ticks)
        observed = batch["observed_years"].to_numpy()[:, None]
        ends = np.empty((2, 2, len(first)))
        scalars = vectors[:, : len(self.fit.response.scalars)]
        for chunk in blocks(len(first), count * (12 + 2 * years)):
            rows = first[chunk]
            repeated = rows.repeat(count)
            rate, expected = self._rated(vectors, segment[rows], ticks[rows])
            dated = (expected, by_year[1][:, repeated]) if by_year else None
            policy_pasts = Past(
                observed[repeated], expected.sum(axis=0), past.claims[repeated], dated
            )
            counts = self.fit.response.count_risk.belief(
                np.tile(scalars, (len(rows), 1)), rate, policy_pasts
            )
            base, premium = base_and_premium(self.rule, *counts)
            if self.sizes:
                sizes, errors = self.sizes.at_draws(segment[rows], count)
                per_claim = errors * base_and_premium(self.size_rule, sizes, paid[repeated])
                base, premium = base * per_claim[0], premium * per_claim[1]
            values = np.stack([100 * premium / base, premium]).reshape(2, -1, count)
            ends[:, :, chunk] = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=-1)
            if self.fit.is_point:
                ends[:, :, chunk] = around(ends[:, :, chunk], values[..., 0])
        (lower, premium_lower), (upper, premium_upper) = ends[:, :, position]
        return {
            "lower": lower,
            "upper": upper,
            "premium_lower": premium_lower,
            "premium_upper": premium_upper,
        }

    def _rated(
        self, vectors: Array, segment: Array, ticks: sparse.csr_array
    ) -> tuple[Array, Array]:
        """Return each policy's current rate and its yearly expected claims, under each vector.

        The shapes are (policy × vector, 1) and (year, policy × vector, 1).
        """
        response, years, parts = self.fit.response, self.timeline.years, ticks.tocoo()
        part_segment, year = np.divmod(parts.col, len(years))
        # A continuous tariff has too many segments to rate them all under every draw.
        needed = np.union1d(part_segment, segment)
        rates = np.exp(response.log_levels(vectors, self._design, needed)).T
        coordinates = year * len(segment) + parts.row, np.searchsorted(needed, part_segment)
        exposure = sparse.csr_array(
            (parts.data, coordinates), (len(years) * len(segment), len(needed))
        )
        expected = (exposure @ rates / TICKS_PER_YEAR).reshape(len(years), len(segment), -1)
        expected *= response.year_factors(vectors, years).T[:, None]
        current = rates[np.searchsorted(needed, segment)].reshape(-1, 1)
        return current, expected.reshape(len(years), -1, 1)


def _totals_of(batch: pa.RecordBatch) -> History:
    """Return each policy's years, claims and amount, each shaped (policy, 1)."""
    years, claims, amount = (batch[name].to_numpy() for name in ("years", "past_claims", "amount"))
    # Recoveries beyond a policy's payments count as nil.
    return History(years[:, None], claims[:, None], np.maximum(amount, 0)[:, None])


def weights_in_force(batch: pa.RecordBatch) -> Array:
    """Return the number of policies in each row, or 0 where they have lapsed."""
    return batch["weight"].to_numpy() * batch["is_in_force"].to_numpy(zero_copy_only=False)


def base_and_premium(rule: PremiumRule, model: Family, history: History) -> Array:
    """Return a newcomer's premium and the policy's own, shaped (2, policy)."""
    return _premiums_after(rule, model, _without_experience(history), history)


def _newcomer_premiums(rule: PremiumRule, model: Family, history: History) -> Array:
    return _premiums_after(rule, model, _without_experience(history))[0]


def _without_experience(history: History) -> History:
    return History(*(0 * totals for totals in (history.years, history.claims, history.amount)))


def _premiums_after(rule: PremiumRule, model: Family, *histories: History) -> Array:
    """Return the premiums after each of the histories, shaped (history, policy)."""
    count = len(histories[0])
    by_history = np.empty((len(histories), count))
    closed = isinstance(rule.collective, Net) and rule.risk(model, histories[-1]).curve.line
    for rows in blocks(count, 8 if closed else _QUADRATURE_WIDTH):
        for premiums, history in zip(by_history, histories, strict=True):
            values, risk = rule.premiums(model.take(rows), history[rows])
            if np.isnan(values).any():
                need = next(iter(risk.unmet), "an integral that converges")
                raise InputError(f"Some policies have no premium with {rule}: it needs {need}.")
            premiums[rows] = values[:, 0]
    return by_history


def _net_premiums(model: Family, history: History) -> Array:
    return PremiumRule.of().premiums(model, history)[0][:, 0]


def _alike(totals: Array, ticks: sparse.csr_array) -> tuple[Array, Array]:
    """Return the first policy of each kind, and each policy's kind.

    Policies are of a kind only if all that their prices depend on is equal: these totals, and the
    exposure in every segment.
    """
    keys = [
        policy_totals.tobytes()
        + ticks.indices[start:stop].tobytes()
        + ticks.data[start:stop].tobytes()
        for policy_totals, start, stop in zip(
            totals, ticks.indptr[:-1], ticks.indptr[1:], strict=True
        )
    ]
    position = pd.factorize(np.array(keys, object))[0]
    return np.unique(position, return_index=True)[1], position
