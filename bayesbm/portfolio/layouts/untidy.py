"""Setting aside the rows of a sheet that are not data: empty ones, headers again, notes, totals."""

import re

import numpy as np

from bayesbm.portfolio.database import all_of, any_of, literal
from bayesbm.portfolio.layouts.totals import (
    Shape,
    has_label,
    may_have_label,
    set_aside_totals,
)
from bayesbm.portfolio.layouts.unlabelled_totals import set_aside_margin_level, set_aside_unmarked
from bayesbm.portfolio.sheet import Column, Sheet

_MOST_NOTES = 200
_UNIT = (
    r"(?i)|[-–—]+|[(\[]\D+[)\]]|(in )?([€$£¥%#]|eur|usd|gbp|chf|(year|month|day|count|unit)s?"
    r"|number|text|date|[dmy]{2,4}([./-][dmy]{2,4}){2})"
)


def set_aside_untidy(sheet: Sheet, shape: Shape, totals: str | None = None) -> None:
    """Leave out the rows that are not data.

    `totals` is "keep" or "drop" for rows that are labelled as totals. By default their sums decide.
    """
    has_odd_rows, has_giant_row = _survey(sheet, shape)
    if has_odd_rows:
        _set_aside_gaps_and_notes(sheet)
        _set_aside_units(sheet)
        headings = (
            f"single_spaced({column.text}) = {literal(column.name)}" for column in _named(sheet)
        )
        sheet.leave_out(sheet.lines(all_of(headings)), "the header again")
        sheet.with_rows()
    if totals == "keep":
        return
    if has_odd_rows:
        set_aside_totals(sheet, shape, drop_labelled=totals == "drop")
        sheet.with_rows()
    if has_odd_rows or has_giant_row:
        set_aside_unmarked(sheet, shape)
    if shape.is_weighted or (len(shape.sums) > 1 and not shape.has_policies):
        set_aside_margin_level(sheet, shape, drop=totals == "drop")


def _set_aside_units(sheet: Sheet) -> None:
    """Leave out a row of units below the header, such as "[years]" and "EUR"."""
    cells = ", ".join(column.text for column in sheet.columns)
    first = f"SELECT line, {cells} FROM {sheet.view} ORDER BY line LIMIT 1"
    for line, *texts in sheet.database.rows(first):
        if len(texts) > 1 and all(re.fullmatch(_UNIT, (text or "").strip()) for text in texts):
            sheet.leave_out(np.array([line]), "units below the header")


def _named(sheet: Sheet) -> list[Column]:
    return [column for column in sheet.columns if not re.fullmatch(r"column \d+", column.name)]


def _survey(sheet: Sheet, shape: Shape) -> tuple[bool, bool]:
    """Return whether any row may not be data, and whether any holds half of a column's sum.

    This one pass spares a tidy file the slower checks. It has false alarms, but misses nothing.
    """

    def labelled(column: Column) -> str:
        return f"CASE WHEN {may_have_label(column)} THEN {has_label(column)} END"

    def odd(column: Column) -> str:
        if column.kind != "text":
            return column.is_blank
        return f"{column.sql} IS NULL OR {column.sql} < '!' OR {labelled(column)}"

    if shape.has_policies and shape.wordless and not shape.elsewhere:
        # Only data has both a policy and a period, so those two columns are enough.
        tests = [odd(c) for c in shape.keys if c not in (*shape.factors, *shape.wordless)]
        tests += [
            rf"NOT coalesce(regexp_matches({c.sql}, '\d'), false)"
            for c in shape.wordless
            if c.kind == "text"
        ]
        tests += [column.is_blank for column in shape.wordless if column.kind != "text"]
        return sheet.has(any_of(tests)), False
    # A factor has few levels, so they are looked at once each.
    grouped = [column for column in shape.factors if column.kind == "text"]
    tests = [odd(column) for column in shape.keys if column not in grouped]
    tests += map(shape.lacks, shape.numbers)
    tests += [labelled(column) for column in shape.elsewhere if column.kind == "text"]
    values = [f"{value} AS v{n}" for n, value in enumerate(shape.sums.values())]
    tests.append(all_of(f"NOT coalesce(isfinite(v{n}), false)" for n in range(len(values))))
    tests += [f"isinf(v{n})" for n in range(len(values))]
    inner = [column.sql for column in grouped] + [f"bool_or({any_of(tests)}) AS odd"]
    inner += [f"sum(v{n}) AS sum{n}, max(v{n}) AS most{n}" for n in range(len(values))]
    giant = any_of(f"2.01 * max(most{n}) > sum(sum{n})" for n in range(len(values)))
    flags = sheet.database.row(
        f"SELECT bool_or({any_of(['odd', *map(odd, grouped)])}), {giant} FROM ("
        f"SELECT {', '.join(inner)} FROM (SELECT {', '.join(['*', *values])} FROM {sheet.view}) "
        "GROUP BY ALL)"
    )
    return bool(flags[0]), bool(flags[1])


def _set_aside_gaps_and_notes(sheet: Sheet) -> None:
    is_empty = all_of(column.is_blank for column in sheet.columns)
    empty = sheet.lines(is_empty)
    sheet.leave_out(empty, None)
    last = sheet.database.rows(
        f"SELECT line, {', '.join(column.text for column in sheet.columns)} FROM {sheet.view} "
        f"ORDER BY line DESC LIMIT {_MOST_NOTES}"
    )
    notes = _notes_below(last) if len(sheet.columns) > 1 else 0
    sheet.leave_out(np.array([row[0] for row in last[:notes]]), "a note below the table")
    if last and (inside := empty[empty < last[notes][0]]).size:
        sheet.set_aside["empty row"] = inside


def _notes_below(last: list[tuple]) -> int:
    """Count the notes among the last rows: lone texts after a gap, comments, or a code fence.

    `last` has the line and the cells of each row, from the bottom up.
    """
    notes = 0
    for position, (line, *cells) in enumerate(last[:-1]):
        words = [cell.strip() for cell in cells if cell and cell.strip()]
        if len(words) != 1 or not re.search(r"[^\W\d]{3}|^```$", words[0]):
            break
        if line > last[position + 1][0] + 1 or re.match(
            r"#(?![A-Z/0]+[!?]|N/A|NOT C)|\w+:|```", words[0]
        ):
            notes = position + 1
    return notes
