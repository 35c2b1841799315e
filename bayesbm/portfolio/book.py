"""A checked claims file, open in DuckDB whatever its size."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, counted
from bayesbm.portfolio import checks, headings, reconciliation
from bayesbm.portfolio.checks import LEAST_EXPOSURE, Complaint
from bayesbm.portfolio.database import Database, exact_sum, literal, open_database
from bayesbm.portfolio.doubts import check_exposure, suspicions
from bayesbm.portfolio.layout_checks import check_layout
from bayesbm.portfolio.layouts import find_layout
from bayesbm.portfolio.listings.claims import Listing, read_listing
from bayesbm.portfolio.listings.joining import join_listing
from bayesbm.portfolio.options import DataOptions, split_assignment
from bayesbm.portfolio.reconciliation import Ledger, Sums
from bayesbm.portfolio.repeats import REPEAT, Repeats, is_repeated, settle_repeats
from bayesbm.portfolio.selection import OUTSIDE, selection
from bayesbm.portfolio.sheet import Sheet, plain
from bayesbm.portfolio.sources import Source, open_sheet
from bayesbm.portfolio.spells import Spells, read_spells
from bayesbm.portfolio.totals import REASON as TOTALS
from bayesbm.portfolio.untidy import set_aside_untidy

TARIFF = "(tariff)"
EMPTY = "neither exposure nor claims"
_OUTSIDE = -1


@contextmanager
def open_book(data: Source, options: DataOptions) -> Iterator["Book"]:
    with open_database() as database:
        yield Book(database, options, *_read(database, data, options))


def _read(database: Database, data: Source, options: DataOptions) -> tuple[Spells, Listing | None]:
    def opened(source: Source, page: str | None) -> Sheet:
        is_heading = partial(headings.is_heading, options)
        return open_sheet(
            database,
            source,
            is_heading,
            page=page,
            encoding=options.encoding,
            decimal=options.decimal,
        )

    sheets = [opened(data, options.sheet)]
    layout = find_layout(sheets[0], options)
    set_aside_untidy(sheets[0], layout.shape(sheets[0]), options.totals)
    layout = check_layout(sheets[0], layout)
    if options.claims_file is not None:
        sheets.append(opened(options.claims_file, options.claims_sheet))
    spells = read_spells(sheets[0], layout, selection(options, sheets))
    if len(sheets) == 1:
        return spells, None
    listing = read_listing(sheets[1], spells)
    trust_counts = headings.wish(options, "claims") is not None
    return join_listing(spells, listing, trust_counts), listing


class Book:
    """`rows` names a view of the valid spells, each with a `segment` in place of its factors.

    A segment is a row number of `segments`, the distinct combinations of factors and tariff.
    """

    def __init__(
        self, database: Database, given: DataOptions, spells: Spells, listing: Listing | None
    ) -> None:
        self.database, self.given, self.spells = database, given, spells
        self.name, self.roles, self.options = spells.sheet.name, spells.roles, spells.options
        self.ledgers = [Ledger.of(spells.sheet), *([listing.ledger] if listing else [])]
        self._factors = [f"f{position}" for position in range(len(spells.numeric))]
        self._keys = self._factors + ["tariff"] * ("tariff" in self.roles or not self._factors)
        # Each reason for setting rows aside, with a query for those rows.
        self._left_out: dict[str, str] = {}
        census = self._take_census()
        complaints = self._set_aside_faults(census) + (listing.complaints if listing else [])
        dropped = checks.refuse_or_warn(complaints, self.options.drop_invalid)
        self.census = census = census[census["fault"].isna()]
        if census.empty:
            raise InputError(f"{self.name} has no usable rows.")
        self.first_period, self.last_period = census["first"].min(), census["last"].max()
        check_exposure(spells, given, census)
        self._lay_rows(census)
        sheets = [spells.sheet, *([listing.sheet] if listing else [])]
        self.notes = [self._reading(), *(note for sheet in sheets for note in sheet.notes)]
        self.warnings = dropped + [text for sheet in sheets for text in sheet.warnings]
        self.warnings += suspicions(spells, census)
        if (totals := spells.sheet.set_aside.get(TOTALS)) is not None:
            first = f"{spells.sheet.unit} {totals[0]}"
            self.notes.append(f"{counted(len(totals), TOTALS)} left out (first: {first}).")

    def _take_census(self) -> pd.DataFrame:
        """One pass for faults, segments and sums."""
        spells, options = self.spells, self.options
        by_row = checks.row_faults(self.roles, options.end_is == "day-after")
        by_segment = checks.factor_faults(
            spells.numeric, options.band_edges(), options.blank_level is not None
        )
        self._faults = by_row + by_segment
        self._row_fault = f"CASE WHEN outside THEN {_OUTSIDE} ELSE {checks.first_fault(by_row)} END"
        self._segment_fault = checks.first_fault(by_segment, len(by_row))
        keys = ", ".join(self._keys)
        blank = "NULL" if options.blank_level is None else literal(options.blank_level.strip())
        levels = [
            f"coalesce(label_of({cell}), {blank}) AS {cell}"
            for cell, numeric in zip(self._factors, spells.numeric.values(), strict=True)
            if not numeric
        ]
        levels.append(f"coalesce(fault, {self._segment_fault}) AS fault")
        sums = {
            "first": ("period", "min(period)", "0.0"),
            "last": ("period", "max(period)", "0.0"),
            "weight": ("weight", "sum(weight)", "count(*)"),
            "least_weight": ("weight", "min(weight)", "1"),
            "least_amount": ("amount", "min(amount)", "0"),
        }
        measures = [
            f"{own if role in self.roles else other} AS {name}"
            for name, (role, own, other) in sums.items()
        ]
        times = "weight * " if "weight" in self.roles else ""
        census = self.database.frame(
            f"SELECT * REPLACE ({', '.join(levels)}), hash({keys}) AS key FROM ("
            f"SELECT {self._row_fault} AS fault, {keys}, count(*) AS rows, {', '.join(measures)}, "
            f"max(exposure) AS longest, min(exposure) AS shortest, sum({times}exposure) "
            "AS exposure, "
            f"sum({times}claims) AS claims FROM {spells.view} GROUP BY fault, "
            f"{keys} LIMIT {limits.HISTORIES + 1})"
        )
        limits.enforce("Segments", len(census), limits.HISTORIES, "Band the numeric factors.")
        return census.astype({"fault": float})

    def _set_aside_faults(self, census: pd.DataFrame) -> list[Complaint]:
        complaints, spells = [], self.spells
        fault_of = f"coalesce({self._row_fault}, {self._segment_fault})"
        for code in sorted(map(int, census["fault"].dropna().unique())):
            rows = f"FROM {spells.view} WHERE {fault_of} = {code}"
            if code == _OUTSIDE:
                self._left_out[OUTSIDE] = rows
                continue
            fault = self._faults[code]
            count, (line, block) = self.database.row(f"SELECT count(*), min((line, block)) {rows}")
            column = spells.column_at(fault.role, block)
            problem = fault.problem
            if fault.role in ("claims", "amount") and not spells.layout.column(fault.role):
                problem += f" in {self.roles[fault.role]}" if self.ledgers[1:] else ""
            self._left_out[f'"{column.name}" has {problem}'] = rows
            complaints.append(Complaint(spells.sheet, column, problem, count, line, fault.advice))
        return complaints

    def _lay_rows(self, census: pd.DataFrame) -> None:
        spells, keys = self.spells, self._keys
        groups = census.groupby(keys, sort=True)
        segments = groups.size().index.to_frame(index=False)
        segments.columns = pd.Index([*spells.numeric, TARIFF][: len(keys)])
        self.segments = segments if "tariff" in self.roles else segments[list(spells.numeric)]
        for name in (name for name, numeric in spells.numeric.items() if not numeric):
            levels = segments[name].nunique()
            limits.enforce(f'Levels of "{name}"', levels, limits.LEVELS, "Group its levels.")
        numbered = pd.DataFrame({"key": census["key"], "segment": groups.ngroup().astype(np.int32)})
        if not numbered["key"].is_unique:
            raise InputError(f"{self.name}: two segments share a hash. Reorder the factors.")
        valid = (
            f"(FROM {spells.view} WHERE {self._row_fault if self._left_out else 'NULL'} IS NULL)"
        )
        lookup = self.database.register("segments", numbered)
        joined = f"(FROM {valid} JOIN {lookup} ON hash({', '.join(keys)}) = key)"
        joined = (
            joined
            if spells.numeric or "tariff" in self.roles
            else f"(SELECT *, 0 AS segment FROM {valid})"
        )
        is_open = "is_open" if self.options.open_cell == "tail" else "false"
        self.rows = self.database.view(
            "rows",
            "SELECT line, policy, written, period, start, claims::BIGINT AS claims, "
            f"{is_open} AS is_open, exposure, weight, coalesce(amount, 0) AS amount, sizes, "
            "segment "
            f"FROM {joined}",
        )
        self._rows_left, self.repeats = int(census["rows"].sum()), Repeats()

    @property
    def repeat_test(self) -> str:
        """Whether a policy has several rows in a period, as SQL over its rows."""
        has_names = bool(self.spells.layout.policy)
        return is_repeated(self.first_period, self.last_period) if has_names else "false"

    def settle_repeats(self) -> None:
        """This costs a pass, so pricing asks `repeat_test` within a pass of its own first."""
        spells, known = self.spells, len(self.spells.sheet.warnings)
        if spells.layout.policy:
            # Where no row is faulty, the segments need not be looked up for this.
            rows = self.rows if self._left_out else spells.view
            self.repeats = settle_repeats(spells, rows, self._rows_left, self.repeat_test)
            self.warnings += spells.sheet.warnings[known:]
        if dropped := self.repeats.dropped:
            reason = f'"{spells.layout.policy[0].name}" has {REPEAT}'
            self.set_aside(reason, f"(line, period) IN (SELECT (line, period) FROM {dropped})")

    @property
    def key(self) -> str:
        """The column that tells policies apart. Without a policy column, each row is one."""
        return "policy" if "policy" in self.roles else "line"

    def set_aside(self, reason: str, test: str) -> int:
        """Take valid rows out of `rows`, and return their number."""
        rows = f"FROM {self.rows} WHERE {test}"
        (count,) = self.database.row(f"SELECT count(*) {rows}")
        if count:
            self._left_out[reason], self._rows_left = rows, self._rows_left - count
            self.rows = self.database.view("rows", f"FROM {self.rows} WHERE NOT ({test})")
        return count

    def prepare_for_fitting(self) -> None:
        """A fit learns nothing from empty rows. Pricing does: they state next year's factors."""
        self.settle_repeats()
        is_empty = f"exposure < {LEAST_EXPOSURE} OR weight = 0"
        has_empty = (
            self.census["shortest"].min() < LEAST_EXPOSURE or not self.census["least_weight"].all()
        )
        if has_empty and (count := self.set_aside(EMPTY, is_empty)):
            self.notes.append(f"{counted(count, 'row')} with {EMPTY}: left out of fits.")

    def reconcile(self, used: Sums) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The reconciliation and the lines set aside, given the sums of what was made of `rows`."""
        ledger = replace(self.ledgers[0], used=replace(used, rows=self._rows_left))
        ledger.aside, ledger.lines = dict(ledger.aside), dict(ledger.lines)
        lost = self._policies_lost()
        sums = [exact_sum(f"weight * {name}") for name in ("1", "exposure", "claims", "amount")]
        for reason, rows in self._left_out.items():
            found = self.database.row(f"SELECT count(*), {', '.join(sums)} {rows}")
            own = Sums(*found)
            own.policies = lost.get(reason, 0) if "policy" in self.roles else own.policies
            ledger.set_aside(reason, own, self.database, f"SELECT line {rows}")
        if "amount" in self.roles and (excess := self._excess_recoveries()):
            ledger.aside["recoveries beyond a policy's payments"] = Sums(amount=excess)
        ledgers = [ledger, *self.ledgers[1:]]
        frame = reconciliation.reconcile(ledgers, "amount" in self.roles)
        return frame, reconciliation.set_aside_lines(ledgers)

    def _policies_lost(self) -> dict[str, float]:
        """Policies with no row left, each under the reason of its first row."""
        if "policy" not in self.roles or not self._left_out:
            return {}
        aside = " UNION ALL ".join(
            f"SELECT policy, line, weight, {literal(reason)} AS reason {rows}"
            for reason, rows in self._left_out.items()
        )
        return dict(
            self.database.rows(
                "SELECT reason, sum(CASE WHEN isfinite(weight) THEN weight ELSE 0 END) "
                "FROM (SELECT "
                f"arg_min(reason, line) AS reason, max(weight) AS weight FROM ({aside}) ANTI JOIN "
                f"{self.rows} USING (policy) WHERE policy IS NOT NULL GROUP BY policy) "
                "GROUP BY reason"
            )
        )

    def _excess_recoveries(self) -> float:
        """The negative totals of policies, which count as nil."""
        if not (self.census["least_amount"] < 0).any():
            return 0.0
        total = f"{exact_sum('amount')} * max(weight)"
        totals = f"SELECT {total} AS total FROM {self.rows} GROUP BY {self.key}"
        return self.database.row(f"SELECT {exact_sum('total')} FROM ({totals}) WHERE total < 0")[0]

    def _reading(self) -> str:
        options = self.options
        how = {
            "exposure": f" in {options.exposure_unit}" if options.exposure_unit else "",
            "amount": " as the average claim" if options.amount_is == "average" else "",
            "end": f" as the {options.end_is.replace('-', ' ')}" if options.end_is else "",
        }
        parts = [f"{role} from {place}{how.get(role, '')}" for role, place in self.roles.items()]
        for name, numeric in self.spells.numeric.items():
            kind = "a number" if numeric else "bands" if name in options.band_edges() else "levels"
            parts.append(f'factor "{name}" as {kind}')
        text = f"Read {self.name}: {', '.join(parts)}."
        if options.only:
            text += (
                f" Only rows with {', '.join(self.storable_selection()) or 'the given policies'}."
            )
        return (
            text
            if "exposure" in self.roles
            else f"{text} With no exposure column, a row is one year."
        )

    def storable_selection(self) -> list[str]:
        """The conditions of --only that name no policy and no claim."""
        private = [column.name for column in self.spells.layout.policy] + [self.options.claim_id]
        return [
            text
            for text in self.options.only
            if plain(name := split_assignment(text)[0]) not in map(plain, private)
            and headings.role_of(name) != "policy"
        ]
