"""Each policy's class and claims year by year, as one row a policy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from bayesbm import limits
from bayesbm.errors import InputError, counted
from bayesbm.numerics import Array
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.cells import dates
from bayesbm.portfolio.checks import LEAST_EXPOSURE
from bayesbm.portfolio.cover import (
    INSURED,
    first_day,
    has_anniversary_years,
    years_of_cover,
)
from bayesbm.portfolio.in_force import in_force, set_aside_lapsed
from bayesbm.portfolio.reconciliation import Sums
from bayesbm.portfolio.years import SEVERAL_YEARS
from bayesbm.pricing.policy_rows import identity_columns
from bayesbm.renewal.classed_book import ClassedBook
from bayesbm.renewal.counting import STAYS, Counted, Counting, needs_renewal_dates, whole

_BATCH = 250_000


class Year(NamedTuple):
    """One year of a batch of policies, as arrays shaped (policy,).

    `code` holds the class and the memories, or -1 without cover. `column` is the column of the
    rules' transition table that the year's claims select.
    """

    code: Array
    column: Array


@dataclass
class PolicyYears:
    classed: ClassedBook
    span: int
    # Whether any policy has several rows in a year.
    has_split_years: bool
    counting: Counting
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, classed: ClassedBook, drop_lapsed: bool) -> Self:
        book = classed.book
        _refuse_unrenewable(book)
        _drop_incomplete(book)
        if drop_lapsed:
            set_aside_lapsed(book)
        cover = years_of_cover(
            book, f"nullif({classed.class_sql}, 0)", needs_renewal_dates(classed)
        )
        limits.enforce(f"Years of {book.name}", cover.span, limits.YEARS)
        book.rows, notes = cover.rows, list(cover.notes)
        if book.spells.dated_claims and not (first_day(book) or book.options.year_starts):
            notes.append(
                "For the delay, every policy is taken to renew on 1 January. Give another day "
                "with --year-starts, or each row's first day with --start."
            )
        if book.census["shortest"].min() < 0.99 and not classed.rules.least_months:
            notes.append("A policy year counts as a whole one, however short its cover was.")
        counting = Counting.of(classed, cover.renewal_date)
        years = cls(classed, cover.span, _has_split_years(book), counting, notes)
        years._refuse_mixed_classes()
        years._refuse_blank_classes()
        return years

    def _in_last_year(self, having: str) -> str:
        """Return an SQL test for the rows of each policy's last year, if they meet `having`."""
        book = self.classed.book
        years = (
            f"SELECT {book.key}, policy_year, {having} AS is_met FROM {book.rows} "
            f"GROUP BY {book.key}, policy_year QUALIFY row_number() OVER (PARTITION BY {book.key} "
            f"ORDER BY bool_or({INSURED}) DESC, policy_year DESC) = 1"
        )
        return (
            f"({book.key}, policy_year) IN (SELECT ({book.key}, policy_year) FROM ({years}) WHERE "
            "is_met)"
        )

    def _refuse_mixed_classes(self) -> None:
        classed = self.classed
        if not self.has_split_years:
            return
        value = f"CASE WHEN {INSURED} THEN nullif({classed.class_sql}, 0) END"
        classed.reject_classes(
            self._in_last_year(f"min({value}) < max({value})"),
            "a class that changes within its policy's last year",
            "If the year begins on another day, give --year-starts; if these are several vehicles, "
            "give --policy several columns.",
        )
        for role in sorted(classed.sources.keys() - classed.kinds.keys()):
            value = f"CASE WHEN {INSURED} THEN {classed.sql(role)} END"
            problem = "a value that changes within its policy's last year"
            classed.reject(role, self._in_last_year(f"min({value}) < max({value})"), problem)

    def _refuse_blank_classes(self) -> None:
        """Refuse a blank class in a policy's last year. Earlier years may be blank."""
        classed = self.classed
        if classed.has_blank_classes:
            value = f"CASE WHEN {INSURED} THEN {classed.class_sql} END"
            last_class = f"coalesce(max({value}), arg_max({classed.class_sql}, (period, line)))"
            classed.reject_classes(self._in_last_year(f"{last_class} = 0"), "no class")

    def columns(self) -> list[str]:
        """Return the SQL aggregates of a policy's rows that `years_of` reads."""
        classed = self.classed
        aggregates = [
            f"max(CASE WHEN policy_year = {year} AND {INSURED} THEN code END) AS code_{year}"
            for year in range(self.span)
        ]
        aggregates += self.counting.columns(self.span, self.has_split_years)
        if classed.book.census["shortest"].min() < LEAST_EXPOSURE:
            aggregates.append("arg_max(code, (period, line)) AS new_code")
        if paid := classed.paid:
            order = f"({INSURED}, policy_year, {paid} IS NOT NULL, period)"
            aggregates.append(f"arg_max(coalesce({paid}, 'nan'::DOUBLE), {order}) AS paid")
        return aggregates

    def batches(self, extra: Sequence[str] = (), rows: str = "") -> Iterator[pa.RecordBatch]:
        """Return one row a policy in the file's order, with what a renewal without a fit needs."""
        book = self.classed.book
        columns = [*self.columns(), *identity_columns(book), "sum(exposure) AS years", *extra]
        columns.append(f"{in_force(book)} AS is_in_force")
        policies = book.by_policy(columns, rows or book.rows)
        ordered = f"SELECT * EXCLUDE (first_line) FROM ({policies}) ORDER BY first_line"
        return book.database.connection.sql(ordered).to_arrow_reader(_BATCH)

    def used(self, batch: pa.RecordBatch) -> Sums:
        """Return a batch's totals for the reconciliation.

        Claims are summed from the yearly columns, so that any which those miss would show.
        """
        weight = batch["weight"].to_numpy()
        claims = sum(whole(batch, f"count_{year}", 0) for year in range(self.span))
        return Sums(
            0, weight.sum(), (weight * batch["years"].to_numpy()).sum(), (weight * claims).sum()
        )

    def years_of(self, batch: pa.RecordBatch) -> tuple[list[Year], Counted]:
        """Return a `Year` for each policy year of the batch, and the claims that were counted."""
        codes = np.array([whole(batch, f"code_{year}", -1) for year in range(self.span)])
        if not self.classed.is_class_dated:
            is_earlier = (codes[::-1] >= 0).cumsum(axis=0)[::-1] > 1
            codes = np.where(is_earlier, np.minimum(codes, 0), codes)
        claims = self.counting.count(batch, codes)
        years = list(map(Year, codes, claims.columns))
        if "new_code" in batch.schema.names:
            code = np.where((codes < 0).all(axis=0), whole(batch, "new_code", 0), -1)
            years.append(Year(code, np.full(len(code), STAYS)))
        return years, claims


def _refuse_unrenewable(book: Book) -> None:
    if (longest := book.census["longest"].max()) > SEVERAL_YEARS:
        raise InputError(
            f"{book.name}: a row lasts {longest:,.1f} years, and rules move a policy once a year. "
            "Give each year a row, or if the claims are one year's, give --exposure none."
        )
    if "weight" in book.roles and "policy" not in book.roles:
        raise InputError(f"{book.name} is a count table. A renewal needs rows of policies.")


def _drop_incomplete(book: Book) -> None:
    """Set aside the policies that have an invalid row in their last year.

    They would otherwise be renewed on only some of their claims.
    """
    if book.key == "line" or not book.invalid:
        return
    invalid = " UNION ALL ".join(f"SELECT policy, period {rows}" for rows in book.invalid)
    # A policy year may lie in two calendar years.
    year = dates.ONE_YEAR if dates.is_dated(book.spells.grain) else 1 + has_anniversary_years(book)
    last = (
        f"SELECT policy, max(period) FILTER (WHERE {INSURED}) AS last FROM {book.rows} GROUP BY ALL"
    )
    incomplete = book.database.table(
        "incomplete",
        f"SELECT DISTINCT policy FROM ({last}) JOIN ({invalid}) USING (policy) "
        f"WHERE coalesce(period > last - {year}, true)",
    )
    if book.set_aside(
        "its policy's last year has an invalid row", f"policy IN (FROM {incomplete})"
    ):
        (count,) = book.database.row(f"SELECT count(*) FROM {incomplete}")
        book.warnings.append(
            f"{book.name}: an invalid row is in the last year of "
            f"{counted(count, 'policy', 'policies')}. They are not renewed."
        )
    if not book.database.exists(f"FROM {book.rows}"):
        raise InputError(f"{book.name} has no policy left to renew.")


def _has_split_years(book: Book) -> bool:
    if book.key != "policy":
        return False
    fractions = f"FROM {book.rows} WHERE period <> floor(period)"
    is_dated = dates.is_dated(book.spells.grain) or has_anniversary_years(book)
    may_be_split = book.repeats.exist or is_dated or book.database.exists(fractions)
    shared = f"SELECT 1 FROM {book.rows} GROUP BY policy, policy_year HAVING count(*) > 1"
    return may_be_split and book.database.exists(shared)
