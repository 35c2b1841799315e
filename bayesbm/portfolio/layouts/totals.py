"""Totals rows, which are known by their sums as well as their labels.

Somme is a French department and Total a company, so a label only makes a row a suspect. Suspects
with the same word in the same column stand or fall together.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.numerics import Array
from bayesbm.portfolio.database import all_of, any_of, literal
from bayesbm.portfolio.sheet import Column, Sheet

REASON = "totals row"
_WORDS = (
    r"(?:grand|sub|sous|overall|zwischen|gesamt)?[ -]?"
    r"(?:totals?|totale|totaal|totaux|totalt|sum|summe|summa|suma|somme|gesamt|ergebnis|insgesamt"
    r"|razem)"
)
_EDGE = r"[^\pL\pN]"
_LABEL = rf"(?i)(?:^|{_EDGE})({_WORDS})(?:$|{_EDGE})"
_ALONE = rf"(?i){_EDGE}*{_WORDS}({_EDGE}+(general|général|all|of .*))?{_EDGE}*"
# In a shorter file, a row can equal the sum of the others by chance.
ROWS_AGAINST_CHANCE = 30
LEAST_LONE_SUM = 10
WAY_OUT = "Give --totals drop if they are totals, or --totals keep if they are data."


@dataclass
class Shape:
    """The columns that identify a sheet's totals rows: those that add up, and the keys."""

    # The columns that add up, each as SQL for its numbers.
    sums: dict[Column, str] = field(default_factory=dict)
    # The columns that every row of data fills. Of these, `factors` have few distinct cells.
    keys: list[Column] = field(default_factory=list)
    factors: list[Column] = field(default_factory=list)
    # The keys that never hold words in a row of data, such as the period.
    wordless: list[Column] = field(default_factory=list)
    # Other columns in which a label could stand.
    elsewhere: list[Column] = field(default_factory=list)
    # Whether the rows are weighted, as in a count table. One row then often holds about half of the
    # policies without being a total.
    is_weighted: bool = False
    # The positions of the claim counts in `sums`.
    counts: list[int] = field(default_factory=list)
    has_policies: bool = False
    # The keys that hold numbers, each as SQL for them. Any word or range there may label a total.
    numbers: dict[Column, str] = field(default_factory=dict)

    def lacks(self, key: Column) -> str:
        """Whether a row has no value of this key, as SQL."""
        value = self.numbers.get(key)
        return f"NOT coalesce(isfinite({value}), false)" if value else key.is_blank


def is_total_heading(heading: str) -> bool:
    return bool(re.fullmatch(rf"(?i)\W*{_WORDS}\W*", heading))


def has_label(column: Column) -> str:
    return f"regexp_matches({column.text}, {literal(_LABEL)})"


def is_label(column: Column) -> str:
    """Return SQL for whether a cell is a totals label and nothing else."""
    return f"regexp_full_match({column.text}, {literal(_ALONE)})"


def may_have_label(column: Column) -> str:
    """Return a quick SQL test that is true wherever `has_label` is."""
    return f"regexp_matches({column.sql}, '(?i)tot|sum|som|gesa|erge|raze')"


def set_aside_totals(sheet: Sheet, shape: Shape, drop_labelled: bool) -> None:
    suspects = _Suspects(sheet, shape)
    if len(suspects.frame):
        sheet.leave_out(suspects.totals(drop_labelled), REASON)


def finite_sums(shape: Shape) -> str:
    cells = (
        f"CASE WHEN isfinite({v}) THEN {v} END AS v{n}" for n, v in enumerate(shape.sums.values())
    )
    return "".join(f", {cell}" for cell in cells)


def adds_up(cells: Array, sums: Array) -> Array:
    """Mark the rows whose filled cells equal the sums, as a spreadsheet might round them.

    `cells` and `sums` are shaped (row, column), with NaN for an empty cell.
    """
    rounding = np.where((cells % 1 == 0) & (sums % 1 != 0), 0.5, 0.005)
    close = np.abs(cells - sums) <= rounding + 1e-5 * np.abs(sums)
    return (close | np.isnan(cells)).all(axis=1) & close.any(axis=1)


class _Suspects:
    """The rows that may be totals, as they have a totals label or an empty key."""

    def __init__(self, sheet: Sheet, shape: Shape) -> None:
        self.sheet, self.shape, database = sheet, shape, sheet.database
        self.names = [f"v{n}" for n in range(len(shape.sums))]
        places = [*shape.keys, *shape.sums, *shape.elsewhere]
        self.places = [column for column in places if column.kind == "text"]
        place = " ".join(f"WHEN {has_label(c)} THEN {n}" for n, c in enumerate(self.places))
        cell = " ".join(f"WHEN {n} THEN {c.sql}" for n, c in enumerate(self.places))
        unusable = [f"NOT coalesce(isfinite({v}), false)" for v in shape.sums.values()]
        incomplete = [shape.lacks(column) for column in shape.keys]
        if unusable:
            incomplete.append(all_of(unusable))
        incomplete += [f"isinf({value})" for value in shape.sums.values()]
        incomplete += [has_label(column) for column in shape.wordless]
        # A key that is labelled or empty is one that the row sums over.
        over = (
            f"coalesce({shape.lacks(c)} OR {has_label(c)}, false)::INT::VARCHAR" for c in shape.keys
        )
        self.table = database.table(
            "suspects",
            f"SELECT line, place, coalesce({any_of(incomplete)}, false) AS incomplete, "
            f"coalesce(CASE place WHEN -1 THEN '' {cell} END, '') AS cell, "
            f"lower(regexp_extract(cell, {literal(_LABEL)}, 1)) AS word, "
            f"regexp_full_match(cell, {literal(_ALONE)}) AS alone, "
            f"concat('', {', '.join([*over, literal('')])}) AS summed_over{finite_sums(shape)} "
            f"FROM (SELECT *, CASE WHEN false THEN 0 {place} ELSE -1 END AS place "
            f"FROM {sheet.view}) "
            f"WHERE place >= 0 OR {any_of(map(shape.lacks, shape.keys))}",
        )
        self.frame = database.frame(f"SELECT * EXCLUDE (cell) FROM {self.table} ORDER BY line")
        self.cells = self.frame[self.names].to_numpy(float, na_value=np.nan)
        self.data = (
            f"(SELECT *{finite_sums(shape)} FROM {sheet.view} ANTI JOIN {self.table} USING (line))"
        )

    def totals(self, drop_labelled: bool) -> Array:
        """Return the lines of the totals rows.

        Suspects are judged in groups, the largest first. Those judged to be data count in the sums
        that later groups are compared with.
        """
        frame, lines = self.frame, self.frame["line"].to_numpy()
        group = frame.groupby(["place", "word", "alone", "incomplete"]).ngroup().to_numpy()
        gaps, largest, last_line = self._data_between()
        if not gaps[:, -1].any() and len(frame) == 1:
            return lines[:0]
        margins, is_total = self._match_margins(), np.zeros(len(frame), bool)
        is_data = np.zeros(len(frame), bool)
        for number in np.argsort(-np.bincount(group), kind="stable"):
            in_group = group == number
            matches, covering = margins[in_group], margins[in_group]
            for sums in self._spans(gaps, is_data, in_group):
                is_sum = adds_up(self.cells[in_group], sums[:, :-1]) & (sums[:, -1] > 0)
                matches, covering = matches | is_sum, covering | (is_sum & (sums[:, -1] > 1))
            covering = covering & (np.nan_to_num(self.cells[in_group]) > 0).any(axis=1)
            # Some row is the largest, so a lone one that does not add up must stand out by far.
            bar = 2 * largest + 1 if in_group.sum() == 1 and not matches.all() else largest
            stands_out = (self.cells[in_group] > bar).any(axis=1)
            is_last = in_group.sum() == 1 and in_group[-1] and lines[-1] > last_line
            labelled = drop_labelled and frame["place"][in_group].iloc[0] >= 0
            is_total[in_group] = labelled or self._judge(
                in_group, matches, covering, stands_out, is_last
            )
            is_data[in_group] = ~is_total[in_group]
        return lines[is_total]

    def _judge(
        self, in_group: Array, matches: Array, covering: Array, stands_out: Array, is_last: bool
    ) -> bool:
        first, rows = self.frame[in_group].iloc[0], int(in_group.sum())
        labelled = first["place"] >= 0
        # One small number in the middle of a file can be a sum by chance.
        is_telling = rows > 1 or is_last or len(self.names) > 1
        is_telling = is_telling or (self.cells[in_group] >= LEAST_LONE_SUM).any()
        is_large = (
            labelled and (self.cells[in_group][:, self.shape.counts] > ROWS_AGAINST_CHANCE).any()
        )
        unlike_data = is_large or (stands_out.any() and is_telling)
        unlike_data = unlike_data or (first["incomplete"] and (labelled or is_last))
        if matches.all() and covering.any() and unlike_data:
            return True
        if not labelled:
            return False
        column, line = self.places[first["place"]], int(first["line"])
        problem = "a totals label, but not the sums of the other rows"
        if first["alone"] and (
            first["incomplete"] or (is_last and first["word"].endswith("total"))
        ):
            if self.names and not matches.all():
                self.sheet.warnings.append(
                    f"{self.sheet.describe(column, rows, problem, line, quote=False)} They were "
                    "left out. See whether rows are missing, "
                    "or give --totals keep if they are data."
                )
            return True
        # A total loss is among the largest claims without being a sum.
        is_like_total = (first["alone"] or covering.any()) and not first["incomplete"]
        if is_like_total and stands_out.any() and (stands_out | covering).mean() >= 0.5:
            raise InputError(
                f"{self.sheet.describe(column, rows, problem, line, quote=True)} " + WAY_OUT
            )
        return False

    def _data_between(self) -> tuple[Array, Array, int]:
        """Summarise the rows that are not suspects.

        Return their sums in each gap between suspects, shaped (suspect + 1, column + 1) with the
        number of rows last; the maximum of each column; and their last line.
        """
        columns = "".join(f"sum(data.{v}) AS {v}, max(data.{v}) AS most_{v}, " for v in self.names)
        by_gap = self.sheet.database.frame(
            f"SELECT coalesce(later.line, -1) AS before, {columns}count(*) AS rows, "
            f"max(data.line) AS last FROM {self.data} AS data "
            f"ASOF LEFT JOIN {self.table} AS later ON data.line < later.line GROUP BY ALL"
        ).set_index("before")
        gaps = by_gap.reindex([*self.frame["line"], -1])[[*self.names, "rows"]].astype(float)
        largest = by_gap[[f"most_{name}" for name in self.names]].astype(float).max()
        return gaps.fillna(0).to_numpy(), largest.to_numpy(), max(by_gap["last"], default=0)

    def _spans(self, gaps: Array, is_data: Array, in_group: Array) -> Iterator[Array]:
        """Yield the sums of data rows that the suspects in a group would hold if they were totals.

        The candidates are the sum of all rows, and sums of the rows above or below each suspect.
        Each is shaped (suspect in the group, column + 1), with the number of rows last.
        """
        rows = (
            np.column_stack([np.nan_to_num(self.cells), np.ones(len(in_group))]) * is_data[:, None]
        )
        running = np.cumsum(gaps + np.vstack([0 * gaps[:1], rows]), axis=0)
        here, start, end = running[:-1][in_group], 0 * running[:1], running[-1:]
        yield np.broadcast_to(end, here.shape)
        for fences in (running[:-1][~is_data], here, here[:0]):
            fences = np.vstack([start, fences, end])
            above = np.searchsorted(fences[:, -1], here[:, -1], "left") - 1
            below = np.searchsorted(fences[:, -1], here[:, -1], "right")
            yield here - fences[np.maximum(above, 0)]
            yield fences[np.minimum(below, len(fences) - 1)] - here

    def _match_margins(self) -> Array:
        """Mark the suspects that sum the rows which share their other keys, as in a pivot table."""
        matches = np.zeros(len(self.frame), bool)
        for pattern in self.frame["summed_over"].unique() if self.names else ():
            shared = [
                c.sql for c, over in zip(self.shape.keys, pattern, strict=True) if over == "0"
            ]
            if not shared or "1" not in pattern:
                continue
            keys, sums = ", ".join(shared), ", ".join(f"sum({v}) AS {v}" for v in self.names)
            margins = self.sheet.database.frame(
                f"SELECT line, margins.* FROM {self.sheet.view} SEMI JOIN "
                f"(FROM {self.table} WHERE summed_over = '{pattern}') USING (line) JOIN "
                f"(SELECT {keys}, {sums} FROM {self.data} GROUP BY ALL HAVING count(*) > 1) "
                f"AS margins USING ({keys})"
            )
            positions = pd.Index(self.frame["line"]).get_indexer(margins["line"])
            matches[positions] = adds_up(
                self.cells[positions], margins[self.names].to_numpy(float, na_value=0)
            )
        return matches
