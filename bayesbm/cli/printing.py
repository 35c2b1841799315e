"""Results on standard output; warnings, and notes that would spoil tidy rows, on standard error."""

import copy
import json
import os
import shutil
import stat
import sys
import textwrap

import pandas as pd

from bayesbm.cli.advice import adapted
from bayesbm.display import format_number, grid_of, in_parts
from bayesbm.errors import check_choice
from bayesbm.fitting.diagnostics import FAILED
from bayesbm.result import Result
from bayesbm.table_files import mark_unbounded, spreadsheet_csv, with_excel_mark

_ALWAYS_SHOWN = ("balance", "quality", "claim by age", "best rules", "income", "by size")


def print_result(result: Result, form: str, table: str | None = None) -> None:
    sides = {name.replace(" ", "-"): frame for name, frame in result.tables.items()}
    if table:
        table = table.replace(" ", "-")
        check_choice("side table", table, sides)
    frame = sides[table] if table else result.frame
    if {"check", "detail"} <= set(frame):
        frame = frame.assign(detail=frame["detail"].map(adapted))
    result = copy.copy(result)
    result.warnings, result.notes = [*map(adapted, result.warnings)], [*map(adapted, result.notes)]
    for text in result.warnings:
        print(f"Warning: {text}", file=sys.stderr)
    if form == "grid":
        _print_grid(result, frame, with_extras=not table)
        return
    for text in result.notes:
        print(text, file=sys.stderr)
    if form == "csv":
        rows = spreadsheet_csv(frame)
        sys.stdout.write(with_excel_mark(rows) if _is_printing_to_new_file() else rows)
    else:
        print(json.dumps(mark_unbounded(frame).to_dict("records"), indent=1, allow_nan=False))


def _is_printing_to_new_file() -> bool:
    """Return whether standard output is an empty file. Only that gets a byte-order mark."""
    try:
        status = os.fstat(sys.stdout.fileno())
    except (OSError, ValueError):
        return False
    return stat.S_ISREG(status.st_mode) and status.st_size == 0


def _print_grid(result: Result, frame: pd.DataFrame, with_extras: bool) -> None:
    width = max(shutil.get_terminal_size((120, 24)).columns, 60)
    # What is saved from standard output must carry a failure too.
    failed = [text for text in result.warnings if FAILED in text and not sys.stdout.isatty()]
    blocks = [textwrap.fill(text, width) for text in (*failed, result.title)]
    if "finding" in frame:
        blocks += [textwrap.fill(f"{topic}: {text}", width) for topic, text in frame.to_numpy()]
    else:
        column = "rs" if "rs" in frame else "relativity"
        if with_extras and (grid := grid_of(frame, column)) is not None and len(grid.columns) < 13:
            cells = grid.map(format_number).to_string()
            blocks.append(f"{'RS (%)' if column == 'rs' else 'Relativity'}\n{cells}")
        blocks += _texts(frame, width)
        for name in _ALWAYS_SHOWN if with_extras else ():
            if len(side := result.tables.get(name, ())):
                blocks.append("\n".join([name.capitalize(), *_texts(side, width)]))
        others = [name.replace(" ", "-") for name in result.tables if name not in _ALWAYS_SHOWN]
        if others and with_extras:
            blocks.append(f"More with --show: {', '.join(others)}.")
    blocks.append("\n".join(textwrap.fill(text, width) for text in result.notes))
    print("\n\n".join(blocks))


def _texts(frame: pd.DataFrame, width: int) -> list[str]:
    return [table.to_string(index=False) for table in in_parts(frame, width)]
