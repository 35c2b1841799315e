"""The rows that `credibility` rates: a ratio and its weight for each group and period."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, counted
from bayesbm.portfolio.cells.numbers import number
from bayesbm.portfolio.database import open_database
from bayesbm.portfolio.layouts.group_totals import set_aside_group_totals
from bayesbm.portfolio.layouts.headings import role_of
from bayesbm.portfolio.layouts.totals import Shape
from bayesbm.portfolio.layouts.untidy import set_aside_untidy
from bayesbm.portfolio.notes import look_alike_warnings
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.sheet import Column, Sheet, plain
from bayesbm.portfolio.small_tables import SmallTable, open_small_sheet
from bayesbm.portfolio.sources import Source

# A period in a heading, such as 1, 2019/20, "year 3" or 2019Q1, once its punctuation is gone.
_PERIOD = r"(?:y|yr|year|fy|q|m|p|period)?\d+(?:[qmh]\d+)?"
_SHORT_PERIODS = ("quarter", "month")


@dataclass
class Ratios:
    name: str
    # group, ratio, weight. A row with nothing observed has a ratio and a weight of 0.
    rows: pd.DataFrame
    notes: list[str]
    warnings: list[str]


@dataclass
class _Block:
    """The columns of one period. A sheet with a row for each period is a single block."""

    ratio: Column
    weight: Column | None
    # Whether an empty ratio beside a weight is a period that was not observed, and not an omission.
    allows_gaps: bool


def read_ratios(
    source: Source, group: str, ratio: str, weight: str | None, options: DataOptions
) -> Ratios:
    named = [name for name in (group, ratio, weight) if name is not None]
    if len({*map(plain, named)}) < len(named):
        raise InputError(f"The group, the ratio and the weight need a column each, not {named}.")

    def is_heading(text: str) -> bool:
        return any(plain(text) == plain(name) or _period_in(text, name) for name in named)

    with open_database() as database:
        sheet = open_small_sheet(database, source, is_heading, options.sheet, options)
        groups, blocks = sheet.column(group), _find_blocks(sheet, ratio, weight)
        used = [groups, *(column for b in blocks for column in (b.ratio, b.weight))]
        spare = [column for column in sheet.columns if column not in used]
        period = next((c for c in spare if len(blocks) == 1 and _names_periods(c)), None)
        set_aside_untidy(sheet, _shape(sheet, groups, period, blocks, spare), options.totals)
        cells = len(blocks) * sheet.row_count()
        limits.enforce(f"Rows in {sheet.name}", cells, limits.RATIO_ROWS)
        table = SmallTable(sheet)
        labels = table.labels(groups.name)
        frames = [_block_rows(table, block).assign(group=labels) for block in blocks]
        if len(blocks) > 1:
            frames = [
                rows.assign(period=b.ratio.name) for rows, b in zip(frames, blocks, strict=True)
            ]
        elif period:
            frames[0]["period"] = table.texts[period.name].to_numpy()
        rows = pd.concat(frames).sort_values("line", kind="stable", ignore_index=True)
        if options.totals != "keep":
            rows = set_aside_group_totals(sheet, rows, weight is not None, options.totals == "drop")
        for block in blocks:
            _refuse_half_filled(table, block, rows)
        warnings = look_alike_warnings(sheet, groups.name, pd.Series(rows["group"].unique()))
        notes = [
            f"Left out, as {why}: {counted(len(n), 'row')}." for why, n in sheet.set_aside.items()
        ]
    observed = rows[["ratio", "weight"]].where(rows["weight"] > 0, 0.0)
    rows = observed.assign(group=rows["group"])
    return Ratios(sheet.name, rows, sheet.notes + notes, sheet.warnings + warnings)


def _names_periods(column: Column) -> bool:
    return role_of(column.name) == "period" or plain(column.name) in _SHORT_PERIODS


def _period_in(heading: str, name: str) -> str | None:
    """Return the period of a heading such as `ratio.1` or `2019 ratio`."""
    stem = re.escape(plain(name))
    match = re.fullmatch(f"{stem}({_PERIOD})|({_PERIOD}){stem}", plain(heading))
    return match and (match[1] or match[2])


def _columns_by_period(sheet: Sheet, name: str) -> dict[str, Column]:
    """Return the columns that are headed by this name and a period, unless one has the name."""
    columns: dict[str, Column] = {}
    for column in () if sheet.find(name) else sheet.columns:
        if period := _period_in(column.name, name):
            if period in columns:
                raise InputError(
                    f'{sheet.name}: "{columns[period].name}" and "{column.name}" are of the same '
                    "period. Rename or remove one."
                )
            columns[period] = column
    return columns


def _find_blocks(sheet: Sheet, ratio: str, weight: str | None) -> list[_Block]:
    ratios = _columns_by_period(sheet, ratio)
    if not (ratios or sheet.find(ratio)):
        # A pivot table has the periods alone as its headings.
        ratios = _columns_by_period(sheet, "")
    if len(ratios) < 2:
        ratio_column = sheet.column(ratio)
        return [_Block(ratio_column, sheet.column(weight) if weight else None, not weight)]
    first, *_, last = ratios.values()
    note = f'{sheet.name} has a column for each period, from "{first.name}" to "{last.name}".'
    if weight is None or not (weights := _columns_by_period(sheet, weight)):
        shared = None if weight is None else sheet.column(weight)
        sheet.notes.append(f'{note} Each has the weight in "{shared.name}".' if shared else note)
        return [_Block(column, shared, True) for column in ratios.values()]
    for period in sorted(ratios.keys() ^ weights.keys()):
        lacking = weight if period in ratios else ratio
        raise InputError(
            f'{sheet.name} has "{(ratios | weights)[period].name}", but no column of {lacking} for '
            "that period. Add that column, or remove this one."
        )
    sheet.notes.append(note)
    return [_Block(column, weights[period], False) for period, column in ratios.items()]


def _shape(
    sheet: Sheet, groups: Column, period: Column | None, blocks: list[_Block], spare: list[Column]
) -> Shape:
    """Return the `Shape` by which totals rows are recognised in a sheet of ratios.

    If the sheet has a period column, a group labelled "Total" may be a real fleet.
    """
    return Shape(
        sums={block.weight: number(sheet, block.weight) for block in blocks if block.weight},
        keys=[groups, period] if period else [groups],
        wordless=[period or groups],
        elsewhere=[column for column in spare[:3] if column != period],
        is_weighted=True,
    )


def _block_rows(table: SmallTable, block: _Block) -> pd.DataFrame:
    """Return the line, ratio and weight of each row in a block.

    An empty cell is NaN, and a ratio that is no number is infinite.
    """
    ratios = table.cell_numbers(block.ratio.name)
    weights = np.ones(len(table))
    if block.weight:
        weights = table.cell_numbers(block.weight.name)
        table.reject(block.weight.name, np.isinf(weights), "no number")
        table.reject(block.weight.name, weights < 0, "a negative weight")
    if block.allows_gaps:
        weights = np.where(np.isnan(ratios), 0, weights)
    columns = {"line": table.lines, "block": block.ratio.sql, "ratio": ratios, "weight": weights}
    return pd.DataFrame(columns)


def _refuse_half_filled(table: SmallTable, block: _Block, rows: pd.DataFrame) -> None:
    """Refuse a row with only one of ratio and weight, as it would lose the group's experience."""
    rows = rows[rows["block"] == block.ratio.sql]
    has_ratio = np.isfinite(rows["ratio"])
    lacks_ratio = np.isin(table.lines, rows["line"][~has_ratio & (rows["weight"] > 0)])
    table.reject(block.ratio.name, lacks_ratio, "no number")
    if block.weight:
        lacks_weight = np.isin(table.lines, rows["line"][has_ratio & rows["weight"].isna()])
        table.reject(block.weight.name, lacks_weight, "a ratio but no weight")
