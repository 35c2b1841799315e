"""Which claims count at which renewal, and which years are too short for a bonus.

Under a delay, the claims of a year's last months count at the following renewal. They reach it
from the policy's earlier rows, or from the columns that the last renewal wrote, never from both.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from bayesbm.errors import counted
from bayesbm.numerics import Array
from bayesbm.portfolio.cover import INSURED, first_day, is_written
from bayesbm.renewal.classed_book import ClassedBook
from bayesbm.renewal.headings import delayed_roles

# In place of a column of the rules, for a year that moves nothing.
STAYS = -1
# Nine months may be 273 days, which is a little less than 0.75 years.
_SLACK_YEARS = 0.005


class Counted(NamedTuple):
    """The counted claims of a batch of policies."""

    # The column of the rules' moves that applies, shaped (year, policy).
    columns: Array
    # The claims that wait for the next renewal, shaped (1 + kind, policy), with the total first.
    delayed: Array
    # Whether the last year was too short for a bonus.
    is_short: Array
    # Whether a delayed claim was not counted again, because the classes show that it had been.
    was_counted_early: Array


def whole(batch: pa.RecordBatch, name: str, absent: int) -> Array:
    """Return a column as integers, with `absent` for its blanks or if the batch lacks it."""
    if name not in batch.schema.names:
        return np.full(len(batch), absent)
    return batch[name].fill_null(absent).to_numpy().astype(np.int64)


def needs_renewal_dates(classed: ClassedBook) -> bool:
    book = classed.book
    return bool(book.spells.dated_claims or (classed.rules.least_months and book.options.as_at))


@dataclass
class Counting:
    classed: ClassedBook
    # SQL over the book's rows, by name: what is summed over a year, and what holds for all of it.
    summed: dict[str, str] = field(default_factory=dict)
    constant: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, classed: ClassedBook, renewal_date: str) -> Self:
        """Add what the rules need to the book's rows, which must have their `policy_year`."""
        book, rules, counting = classed.book, classed.rules, cls(classed)
        counting.summed = {"count": "claims"}
        counting.summed |= {f"kind_{name}": sql for name, sql in classed.kinds.items()}
        for role in sorted(classed.sources.keys() & delayed_roles(rules)):
            counting.constant[role] = classed.sql(role)
        claims = book.spells.dated_claims
        if needs_renewal_dates(classed):
            dated = f"SELECT *, {renewal_date} AS renewal FROM {book.rows}"
            book.rows = book.database.table("rows", dated)
        if claims:
            counting._delay(claims)
        elif rules.delay_months:
            counting.warnings.append(
                f"{rules.name} counts the claims of a year's last "
                f"{counted(rules.delay_months, 'month')} at the following renewal. That needs "
                f"dates, which {book.name} lacks, so all its claims count now. Give the days of "
                "the claims with --claims-file and --claim-date, and the policies' years with "
                "--period, or with --start and --end."
            )
        if rules.least_months:
            counting._measure_cover(is_delayed=bool(claims))
        return counting

    @property
    def has_delayed_claims(self) -> bool:
        rules = self.classed.rules
        return bool(rules.delay_months or self.constant.keys() & delayed_roles(rules))

    def _delay(self, claims: str) -> None:
        book, rules = self.classed.book, self.classed.rules
        delay, roles = f"to_months({rules.delay_months})", delayed_roles(rules)
        kinds = (f"kind_{k}" if k in book.spells.listed else "0" for k in rules.kinds)
        counts = dict(zip(roles, ["counted", *kinds], strict=True))

        def sums(prefix: str) -> str:
            return ", ".join(f"sum({sql}) AS {prefix}_{role}" for role, sql in counts.items())

        late = (
            f"SELECT line, {sums('late')} FROM {claims} JOIN {book.rows} ON spell = line "
            f"WHERE day >= renewal - {delay} GROUP BY line"
        )
        # The listing may reach back before the book's first rows, with claims that count in them.
        begins = first_day(book) or "renewal - INTERVAL 1 YEAR"
        starts = (
            f"SELECT policy, min({begins}) AS begins, min(policy_year) AS policy_year "
            f"FROM {book.rows} WHERE {INSURED} GROUP BY policy"
        )
        earlier = book.database.table(
            "earlier",
            f"SELECT policy, policy_year, {sums('earlier')} FROM {claims} JOIN ({starts}) USING "
            f"(policy) WHERE spell IS NULL AND day >= begins - {delay} AND day < begins "
            "GROUP BY policy, policy_year",
        )
        book.rows = book.database.view(
            "rows",
            f"FROM {book.rows} LEFT JOIN ({late}) USING (line) "
            f"LEFT JOIN {earlier} USING (policy, policy_year)",
        )
        stated = self.constant.get(roles[0], "NULL")
        (policies,) = book.database.row(
            f"SELECT count(DISTINCT policy) FROM {book.rows} "
            f"WHERE earlier_{roles[0]} > 0 AND {stated} IS NULL"
        )
        if policies:
            self.warnings.append(
                f"For {counted(policies, 'policy', 'policies')}, a claim that no row covers falls "
                f"in the {counted(rules.delay_months, 'month')} before the first row. It counts "
                f"in that first year, as {rules.name} delays it."
            )
        for role in roles:
            self.summed[f"late_{role}"] = f"coalesce(late_{role}, 0)"
            column = self.constant.get(role, "0")
            self.constant[role] = f"if({stated} IS NULL, earlier_{role}, {column})"

    def _measure_cover(self, is_delayed: bool) -> None:
        """Add the column `is_short`, which marks years with less cover than a bonus needs."""
        book, rules = self.classed.book, self.classed.rules
        day, cover = first_day(book), "exposure"
        if last_day := book.options.last_day():
            # The cover that --as-at cut off will have run by the renewal. So will that of a policy
            # whose rows stop on that very day, as the extract was cut there.
            is_cut = f"max(expiry) OVER (PARTITION BY {book.key}) = DATE '{last_day}' + 1"
            ends = f"if({is_cut} AND finish >= {last_day:%Y%m%d}, renewal, least(expiry, renewal))"
            written = f"if({is_written(book)}, ({ends} - {day}) / 365, 0) AS written_cover"
            book.rows = book.database.view("rows", f"SELECT *, {written} FROM {book.rows}")
            cover = "written_cover"
        elif book.census["shortest"].min() >= 1:
            return
        cover = f"sum({cover}) OVER (PARTITION BY {book.key}, policy_year)"
        if is_delayed and day:
            # A first period ends at the delay too, and has no earlier months to make up for it.
            began = f"min(CASE WHEN {INSURED} THEN {day} END) OVER (PARTITION BY {book.key})"
            closes = f"(renewal - to_months({rules.delay_months}))::DATE"
            cover = f"least({cover}, ({closes} - {began}) / 365)"
        is_short = f"{cover} < {rules.least_months / 12 - _SLACK_YEARS}"
        book.rows = book.database.view("rows", f"SELECT *, {is_short} AS is_short FROM {book.rows}")
        self.constant["short"] = "is_short"

    def columns(self, span: int, has_split_years: bool) -> Iterator[str]:
        """Yield the SQL aggregates of a policy's rows that `count` reads."""
        # A maximum takes a third of the memory of a sum.
        total = "sum" if has_split_years else "max"
        for function, values in ((total, self.summed), ("max", self.constant)):
            for name, sql in values.items():
                for year in range(span):
                    value = f"CASE WHEN policy_year = {year} AND {INSURED} THEN {sql} END"
                    yield f"{function}(({value})::INTEGER)::INTEGER AS {name}_{year}"
        for role in self.constant.keys() & delayed_roles(self.classed.rules):
            yield f"max({self.constant[role]})::INTEGER AS {role}_new"

    def count(self, batch: pa.RecordBatch, codes: Array) -> Counted:
        """Count each year's claims. `codes` is shaped (year, policy), with -1 for no cover."""
        roles = delayed_roles(self.classed.rules)
        is_new, columns = (codes < 0).all(axis=0), []
        waiting = np.array([whole(batch, f"{role}_new", 0) * is_new for role in roles])
        is_short, was_early = np.zeros((2, len(batch)), bool)
        for year, code in enumerate(codes):
            claims, is_covered = self._claims_of(batch, year), code >= 0
            stated = np.array([whole(batch, f"{role}_{year}", -1) for role in roles])
            due = claims + np.where(stated[0] >= 0, np.maximum(stated, 0), waiting)
            late = _among(np.array([whole(batch, f"late_{r}_{year}", 0) for r in roles]), claims)
            is_early = self._was_counted(codes[year:], due, late)
            late, was_early = late * ~is_early, was_early | is_early
            stays = (whole(batch, f"short_{year}", 0) > 0) & (due[0] == late[0])
            columns.append(np.where(stays, STAYS, self._column(due - late)))
            waiting = np.where(is_covered, late, waiting)
            is_short = np.where(is_covered, stays, is_short)
        return Counted(np.array(columns), waiting, is_short, was_early)

    def _claims_of(self, batch: pa.RecordBatch, year: int) -> Array:
        rules = self.classed.rules
        exempt = sum(whole(batch, f"kind_{kind}_{year}", 0) for kind in rules.exempt)
        kinds = [whole(batch, f"kind_{kind}_{year}", 0) for kind in rules.kinds]
        return np.array([whole(batch, f"count_{year}", 0) - exempt, *kinds])

    def _column(self, counts: Array) -> Array:
        return self.classed.rules.column_of(counts[0], list(counts[1:]))

    def _was_counted(self, codes: Array, due: Array, late: Array) -> Array:
        """Return a mask of the policies whose late claims were evidently counted without the delay.

        Their next class can be reached only by counting those claims at once. `codes` is shaped
        (year, policy), and begins with the year of the claims.
        """
        classed, rules = self.classed, self.classed.rules
        is_early, rows = np.zeros(codes.shape[1], bool), np.flatnonzero(late[0])
        if len(codes) < 2 or not len(rows):
            return is_early
        later = codes[1:, rows]
        following = later[(later >= 0).argmax(axis=0), np.arange(len(rows))]
        now, then = (classed.classes_of(np.maximum(c, 0)) for c in (codes[0, rows], following))
        reached = rules.moves.reshape(len(rules), rules.memory_size, -1) // rules.memory_size
        at_once, delayed = (
            (reached[now, :, self._column(counts[:, rows])] == then[:, None]).any(axis=1)
            for counts in (due, due - late)
        )
        is_early[rows] = (now >= 0) & at_once & ~delayed
        return is_early


def _among(late: Array, claims: Array) -> Array:
    """Return the late claims limited to the year's claims. Both are shaped (1 + kind, policy).

    The book may give kinds that its listing lacks, so late claims that cannot be ordinary ones are
    assigned to kinds.
    """
    kinds = np.minimum(late[1:], claims[1:])
    total = np.minimum(late[0], claims[0])
    unplaced = np.maximum(total - kinds.sum(axis=0) - (claims[0] - claims[1:].sum(axis=0)), 0)
    for kind, count in zip(kinds, claims[1:], strict=True):
        placed = np.minimum(unplaced, count - kind)
        kind += placed
        unplaced -= placed
    return np.array([total, *kinds])
