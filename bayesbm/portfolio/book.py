"""A checked claims file, open in DuckDB whatever its size."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd

from bayesbm.errors import InputError, counted
from bayesbm.portfolio import reconciliation
from bayesbm.portfolio.census import Census
from bayesbm.portfolio.checks import LEAST_EXPOSURE, refuse_or_warn
from bayesbm.portfolio.completion import UNPAID, Completion
from bayesbm.portfolio.database import Database, exact_sum, literal, of_one_row, open_database
from bayesbm.portfolio.development import REPORTED
from bayesbm.portfolio.exposure import check_exposure
from bayesbm.portfolio.idle_options import idle_data_options
from bayesbm.portfolio.layouts import headings
from bayesbm.portfolio.layouts.checks import check_layout
from bayesbm.portfolio.layouts.layout import find_layout
from bayesbm.portfolio.layouts.untidy import set_aside_untidy
from bayesbm.portfolio.listings.claims import read_listing
from bayesbm.portfolio.listings.joining import join_listing
from bayesbm.portfolio.listings.listing import Listing
from bayesbm.portfolio.notes import reading_notes, suspicions
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.reconciliation import Ledger, Sums
from bayesbm.portfolio.repeats import REPEAT, Repeats, is_repeated, settle_repeats
from bayesbm.portfolio.reserves import unused_reserves
from bayesbm.portfolio.selection import selection
from bayesbm.portfolio.sheet import Sheet
from bayesbm.portfolio.sources import Source, open_sheet
from bayesbm.portfolio.spells import Spells, read_spells
from bayesbm.portfolio.years import Calendar

_EMPTY = "neither exposure nor claims"


@contextmanager
def open_book(data: Source, options: DataOptions) -> Iterator["Book"]:
    with open_database() as database:
        yield Book(*_read(database, data, options))


def _read(database: Database, data: Source, options: DataOptions) -> tuple[Spells, Listing | None]:
    is_heading = headings.heading_test(options)

    def opened(source: Source, page: str | None) -> Sheet:
        return open_sheet(database, source, is_heading, page, options.encoding, options.decimal)

    sheets = [opened(data, options.sheet).with_rows()]
    layout = find_layout(sheets[0], options)
    set_aside_untidy(sheets[0], layout.shape(sheets[0]), options.totals)
    layout = check_layout(sheets[0], layout)
    if options.claims_file is not None:
        sheets.append(opened(options.claims_file, options.claims_sheet))
    spells = read_spells(sheets[0], layout, selection(options, sheets), options.given())
    if len(sheets) == 1:
        return spells, None
    listing = read_listing(sheets[1], spells)
    trust_counts = headings.wish(options, "claims") is not None
    return join_listing(spells, listing, trust_counts), listing


class Book:
    """The checked rows of a claims file, held in DuckDB.

    `rows` names a view of the valid spells, each with a `segment` in place of its factors.

    A segment is a row number of `segments`, the distinct combinations of factors and tariff.
    A row's `reported` is the share of its claims that are known. Its amounts are as if fully paid.
    """

    def __init__(self, spells: Spells, listing: Listing | None) -> None:
        self.spells, self.database, self.name = spells, spells.sheet.database, spells.sheet.name
        self.roles, self.options, self.listing = spells.roles, spells.options, listing
        self.ledgers = [Ledger.of(spells.sheet), *([listing.ledger] if listing else [])]
        census = Census(spells)
        left_out = list(census.left_out())
        complaints = [complaint for _, _, complaint in left_out if complaint]
        complaints += listing.complaints if listing else []
        self.warnings = refuse_or_warn(complaints, self.options.drop_invalid)
        if census.valid.empty:
            raise InputError(f"{self.name} has no usable rows.")
        self.census, self.repeats = census.valid, Repeats()
        self._is_settled = False
        self.first_period, self.last_period = self.census["first"].min(), self.census["last"].max()
        check_exposure(spells, self.census)
        self.segments, valid = census.segments()
        is_open = "is_open" if self.options.open_cell == "tail" else "false"
        span = self.first_period, self.last_period
        self.completion = Completion.of(spells, self.calendar, span)
        self.rows = self._valid_rows = self.database.view(
            "rows",
            "SELECT line, policy, written, period, start, finish, expiry, exposure, weight, "
            f"segment, claims::BIGINT AS claims, {is_open} AS is_open, "
            f"{', '.join([self.completion.columns, *spells.carried.values()])} FROM {valid}",
        )
        self._rows_left = int(self.census["rows"].sum())
        # Each reason for setting rows aside, with a query for those rows.
        self._left_out = {reason: rows for reason, rows, _ in left_out}
        self._valid_reasons: list[str] = []
        self.invalid = [rows for _, rows, complaint in left_out if complaint]
        sheets = [spells.sheet, *([listing.sheet] if listing else [])]
        self.notes = reading_notes(spells) + [note for sheet in sheets for note in sheet.notes]
        self.warnings += [text for sheet in sheets for text in sheet.warnings]
        self.notes += self.completion.notes
        self.warnings += suspicions(spells, self.census) + self.completion.warnings
        self.warnings += unused_reserves(spells, listing) + idle_data_options(spells, listing)

    @property
    def key(self) -> str:
        """The column that tells policies apart. Without a policy column, each row is one."""
        return "policy" if "policy" in self.roles else "line"

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.spells.grain, self.options.year_start())

    def by_policy(self, columns: Iterable[str], rows: str) -> str:
        """Return a query for aggregates by policy. It skips the grouping if each has one row."""
        listed = ", ".join(columns)
        is_one_period = self.first_period == self.last_period and not self.repeats.exist
        if self.key == "line" or (self._is_settled and is_one_period):
            return f"SELECT {of_one_row(listed)} FROM {rows}"
        return f"SELECT {listed} FROM {rows} GROUP BY {self.key}"

    @property
    def repeat_test(self) -> str:
        """An SQL aggregate for whether a policy's rows may overlap.

        It is "false" once repeats have been settled.
        """
        if self._is_settled:
            return "false"
        return is_repeated(self.spells, self.first_period, self.last_period)

    def settle_repeats(self) -> None:
        """Add up, drop or refuse the rows that repeat a policy and period.

        This costs a pass over the data, so pricing first evaluates `repeat_test` in a pass that it
        makes anyway.
        """
        if self._is_settled or not self.spells.layout.policy:
            return
        # Where no row is faulty, the segments need not be looked up for this.
        rows = self.rows if self._left_out else self.spells.view
        self.repeats = settle_repeats(self.spells, rows, self._rows_left, self.repeat_test)
        self._is_settled = True
        self.warnings += self.repeats.warnings
        if dropped := self.repeats.dropped:
            reason = f'"{self.spells.layout.policy[0].name}" has {REPEAT}'
            self.set_aside(reason, f"(line, period) IN (SELECT (line, period) FROM {dropped})")

    def prepare_for_fitting(self) -> None:
        """Settle repeats, and set aside the rows without exposure or without policies.

        A fit learns nothing from such rows. Pricing keeps them, as they state next year's factors.
        """
        self.settle_repeats()
        if self.census["shortest"].min() < LEAST_EXPOSURE or not self.census["least_weight"].all():
            count = self.set_aside(_EMPTY, f"exposure < {LEAST_EXPOSURE} OR weight = 0")
            self.notes.append(f"{counted(count, 'row')} with {_EMPTY}: left out of fits.")
            span = f"SELECT coalesce(min(period), 0), coalesce(max(period), 0) FROM {self.rows}"
            self.first_period, self.last_period = self.database.row(span)

    def set_aside(self, reason: str, test: str) -> int:
        """Take valid rows out of `rows`, and return their number."""
        rows = f"FROM {self.rows} WHERE {test}"
        (count,) = self.database.row(f"SELECT count(*) {rows}")
        if count:
            self._left_out[reason], self._rows_left = rows, self._rows_left - count
            self._valid_reasons.append(reason)
            self.rows = self.database.view("rows", f"FROM {self.rows} WHERE NOT ({test})")
        return count

    def unreported_exposure(self, condition: str) -> float:
        """Return the years insured that a fit does not count, as their claims are yet to come."""
        if self.completion.shares[REPORTED].is_complete:
            return 0.0
        years = exact_sum("weight * exposure * (1 - reported)")
        return self.database.row(f"SELECT {years} FROM {self.rows} WHERE {condition}")[0]

    def reconcile(self, used: Sums) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the reconciliation and the lines set aside.

        `used` has the totals that the caller took from `rows`, which the reconciliation accounts
        for.
        """
        ledger, lost = self.ledgers[0], self._policies_lost()
        ledger.used = replace(used, rows=self._rows_left)
        sums = ", ".join(exact_sum(f"weight * {n}") for n in ("1", "exposure", "claims", "amount"))
        for reason, rows in self._left_out.items():
            aside = Sums(*self.database.row(f"SELECT count(*), {sums} {rows}"))
            aside.policies = lost.get(reason, 0) if "policy" in self.roles else aside.policies
            ledger.set_aside(reason, aside, self.database, f"SELECT line {rows}")
        self._check_nothing_is_lost(ledger)
        if excess := self._excess_recoveries():
            ledger.aside["recoveries beyond a policy's payments"] = Sums(amount=excess)
        if unpaid := self.completion.unpaid:
            added = f"SELECT {exact_sum(f'weight * {unpaid}')} FROM {self._valid_rows}"
            ledger.aside[UNPAID] = Sums(amount=-self.database.row(added)[0])
        frame = reconciliation.reconcile(self.ledgers, "amount" in self.roles)
        return frame, reconciliation.set_aside_lines(self.ledgers)

    def _check_nothing_is_lost(self, ledger: Ledger) -> None:
        """Check that the rows used and set aside add up to the census of the valid rows."""
        accounted = sum((ledger.aside[reason] for reason in self._valid_reasons), ledger.used)
        for name in ("exposure", "claims"):
            read, kept = self.census[name].sum(), getattr(accounted, name)
            if abs(read - kept) > 1e-6 * max(read, 1):
                raise InputError(
                    f"{self.name}: its {name} came to {read:,.2f} and then to {kept:,.2f}. "
                    "Did the file change while it was being read?"
                )

    def _policies_lost(self) -> dict[str, float]:
        """Count the policies with no row left, by the reason for setting their first row aside."""
        if "policy" not in self.roles or not self._left_out:
            return {}
        aside = " UNION ALL ".join(
            f"SELECT policy, line, weight, {literal(reason)} AS reason {rows}"
            for reason, rows in self._left_out.items()
        )
        lost = (
            f"SELECT arg_min(reason, line) AS reason, max(weight) AS weight FROM ({aside}) "
            f"ANTI JOIN {self.rows} USING (policy) WHERE policy IS NOT NULL GROUP BY policy"
        )
        by_reason = f"SELECT reason, {exact_sum('weight')} FROM ({lost}) GROUP BY reason"
        return dict(self.database.rows(by_reason))

    def _excess_recoveries(self) -> float:
        """Return the sum of the policies' negative total amounts, each of which counts as nil."""
        if not (self.census["least_amount"] < 0).any():
            return 0.0
        total = f"{exact_sum('amount')} * max(weight)"
        totals = f"SELECT {total} AS total FROM {self.rows} GROUP BY {self.key}"
        return self.database.row(f"SELECT {exact_sum('total')} FROM ({totals}) WHERE total < 0")[0]
