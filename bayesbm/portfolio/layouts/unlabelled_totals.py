"""Totals under a label that we do not know, or under none."""

import re

import numpy as np

from bayesbm.portfolio.database import literal
from bayesbm.portfolio.layouts.totals import (
    LEAST_LONE_SUM,
    REASON,
    ROWS_AGAINST_CHANCE,
    WAY_OUT,
    Shape,
    adds_up,
    finite_sums,
)
from bayesbm.portfolio.sheet import Sheet

_MEANS_ALL = r"(?i)\b(all[ae]?|tous|tout|todos|tutti|overall|whole|combined|portfolio|ensemble)\b"


def set_aside_margin_level(sheet: Sheet, shape: Shape, drop: bool) -> None:
    """Drop, refuse or warn of a level such as "All" that holds the sums of all other levels."""
    names = [f"v{n}" for n in range(len(shape.sums))]
    for column in (column for column in shape.factors if column.kind == "text"):
        by_level = sheet.database.frame(
            f"SELECT {column.sql} AS level, count(*) AS rows, "
            f"{', '.join(f'sum({v}) AS {v}' for v in names)} "
            f"FROM (SELECT *{finite_sums(shape)} FROM {sheet.view}) GROUP BY ALL"
        )
        sums = by_level[names].to_numpy(float, na_value=0)
        # A level of ordinary rows that held half of the book would hold half of its rows too.
        is_margin = (2.5 * by_level["rows"] < by_level["rows"].sum()) & (len(by_level) > 2)
        is_margin &= adds_up(sums, sums.sum(axis=0) - sums) & (sums.min(axis=1) >= LEAST_LONE_SUM)
        for level in by_level["level"][is_margin].dropna():
            test = f"{column.sql} = {literal(level)}"
            problem = "a level that holds the sums of all the other levels"
            if drop:
                sheet.leave_out(sheet.lines(test), REASON)
            elif re.search(_MEANS_ALL, str(level)):
                sheet.reject(column, test, problem, WAY_OUT)
            else:
                lines = sheet.lines(test)
                place = sheet.describe(column, len(lines), problem, lines[0], quote=False)
                sheet.warnings.append(f"{place} They were kept; if totals, give --totals drop.")


def set_aside_unmarked(sheet: Sheet, shape: Shape) -> None:
    """Leave out a first or last row that holds the sums of all the others, whatever its label."""
    if not shape.sums or shape.is_weighted:
        return
    names = [f"v{n}" for n in range(len(shape.sums))]
    cells = f"(SELECT line{finite_sums(shape)} FROM {sheet.view})"
    rows, first, last, *sums = sheet.database.row(
        f"SELECT count(*), min(line), max(line), {', '.join(f'sum({v})' for v in names)} "
        f"FROM {cells}"
    )
    if rows <= (2 if len(names) > 1 and not shape.keys else ROWS_AGAINST_CHANCE):
        return
    for line in (last, first) if rows > ROWS_AGAINST_CHANCE else (last,):
        candidate = np.array(sheet.database.rows(f"FROM {cells} WHERE line = {line}"), float)[:, 1:]
        others = np.array(sums, float) - np.nan_to_num(candidate)
        # Beside a large sum, the other cells may be averages.
        is_sum = (candidate > ROWS_AGAINST_CHANCE) & np.isclose(candidate, others, rtol=1e-9)
        is_large = is_sum[0, shape.counts].any()
        is_telling = (candidate > 0).sum() > 1 or (candidate >= LEAST_LONE_SUM).any()
        largest = ", ".join(f"max({name})" for name in names)
        rest = np.array(
            sheet.database.rows(f"SELECT {largest} FROM {cells} WHERE line <> {line}"), float
        )
        is_telling &= not ((candidate > 0) & (candidate <= rest)).any()
        if is_large or (is_telling and adds_up(candidate, others)[0]):
            sheet.leave_out(np.array([line]), REASON)
            return
