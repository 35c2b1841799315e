"""A size fit applied to a book: its segments' mean claims, and each policy's own amounts."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesbm.errors import InputError
from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.fitting.fit import Fit
from bayesbm.model.cost_basis import Basis, check_years
from bayesbm.model.risk.sizes import ClaimSql, SizeRisk
from bayesbm.model.terms.design import Design
from bayesbm.numerics import Array
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.cover import require_years
from bayesbm.portfolio.database import exact_sum


@dataclass
class SizePricing:
    fit: Fit
    segments: pd.DataFrame

    @property
    def risk(self) -> SizeRisk:
        return self.fit.response.size_risk

    @property
    def basis(self) -> Basis:
        return self.risk.basis

    @cached_property
    def _design(self) -> Design:
        return self.fit.response.design_of(self.segments)

    def _units(self, vectors: Array, segment: Array | None = None) -> Array:
        levels = np.exp(self.fit.response.log_levels(vectors, self._design, segment))
        return self.risk.amount_units(levels)

    @cached_property
    def levels(self) -> Array:
        """The unit in which each segment's amounts are summed: for a size law, its mean claim."""
        return self._units(self.fit.centre)

    @cached_property
    def paid_shares(self) -> Array:
        return self.risk.paid_shares(self._design)

    @cached_property
    def priced_levels(self) -> Array:
        """Each segment's `levels` times its share of paid claims relative to the base levels.

        It thus allows for claims that cost nothing. Beliefs and histories use it as their level.
        """
        return self.levels * self.paid_shares

    def check(self, book: Book) -> None:
        if self.risk.uses_amounts and "amount" not in book.roles:
            raise InputError(
                f"The fit prices claim sizes, but {book.name} has no amounts. "
                "Name them with --amount, or price the frequency alone with --no-severity."
            )
        if not (self.basis.inflation and "amount" in book.roles):
            return
        if "period" not in book.roles:
            raise InputError(
                f"The fit has inflation, so {book.name} needs its years: give --period."
            )
        require_years(book, "The fit's inflation")
        check_years(np.array([book.first_period, book.last_period]), self.basis.money_year)

    def history(self, policies: pa.RecordBatch, totals: History) -> History:
        """Return the history that updates each policy's prior for its mean claim."""

        def counted() -> History:
            names = ("size_claims", "size_amount")
            claims, amount = (policies[name].fill_null(0).to_numpy() for name in names)
            amount = amount * self.priced_levels[policies["segment"].to_numpy()]
            return History(totals.years, claims[:, None], amount[:, None])

        return self.risk.history(totals, counted)

    def at_centre(self, segment: Array) -> Family:
        """Return the prior of the mean claim at the estimate, for each of these segments.

        It has one row for each, or a single row for all under `PapersSizeRisk`.
        """
        return self.risk.belief_at(self.fit.centre[None], self.priced_levels[segment, None])

    def at_draws(self, segment: Array, count: int) -> tuple[Family, Array]:
        """Return the prior of the mean claim under `count` draws, and a loading error for each.

        Both have `count` consecutive rows for each segment. The error is a random factor on the
        loading.
        """
        vectors = self.fit.draws[np.arange(count) * len(self.fit.draws) // count]
        units = (self._units(vectors, segment) * self.paid_shares[segment]).T.reshape(-1, 1)
        scores = np.random.default_rng(self.fit.seed).standard_normal(count)
        errors = np.exp(self.risk.balance.error * np.r_[0, scores[1:]])
        prior = self.risk.belief_at(np.tile(vectors, (len(segment), 1)), units)
        return prior, np.tile(errors, len(segment))

    def experience_rows(self, book: Book) -> str:
        """Return SQL for `cost`, `size_claims` and `size_amount` by `owner`, period and segment.

        `size_amount` is in units of the segment's level. Rows of one policy, period and segment are
        one observation, as they are for a fit.
        """
        rows = f"FROM {book.rows} WHERE claims > 0 OR amount <> 0"
        measures = "claims, amount, sizes"
        if book.repeats.exist:
            measures = (
                f"sum(claims) AS claims, {exact_sum('amount')} AS amount, "
                "flatten(list(sizes) FILTER (WHERE sizes IS NOT NULL)) AS sizes"
            )
            rows += " GROUP BY ALL"
        claims, amount = self.risk.counted_sql(partial(_by_claim, book))
        numbers = np.arange(len(self.levels), dtype=np.int32)
        levels = book.database.register(
            "levels", pd.DataFrame({"segment": numbers, "level": self.levels})
        )
        return (
            f"(SELECT owner, period, segment, {_by_claim(book, self.basis.cost_sql)} AS cost, "
            f"{claims} AS size_claims, {amount} / level AS "
            f"size_amount FROM (SELECT {book.key} AS owner, period, segment, {measures} {rows}) "
            f"JOIN {levels} USING (segment))"
        )


def _by_claim(book: Book, function: ClaimSql) -> str:
    """Return SQL for a function of a count and an amount, summed over any listed claims."""
    whole = function("claims", "amount")
    if not book.ledgers[1:]:
        return whole
    listed = "list_sum(list_transform(sizes, lambda one: {}))".format
    by_claim = listed(function("one.claims", "one.amount"))
    return f"(CASE WHEN {listed('one.claims')} = claims THEN {by_claim} ELSE {whole} END)"
