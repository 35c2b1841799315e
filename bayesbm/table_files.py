"""Tables as CSV and workbooks in which users' text cannot turn into a formula."""

import io
import itertools
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from bayesbm import limits

_FORMULA_START = re.compile(r"^(?=\s*[=+\-@]|[\t\r])(?![+-]?\d+(?:\.\d+)?$)")
SHEET_ROWS = 1_048_000
# Excel keeps this name for its record of changes, and takes a workbook that uses it for damaged.
_RESERVED_SHEET = "history"


def as_text(cell: object) -> object:
    return _FORMULA_START.sub("'", cell) if isinstance(cell, str) else cell


def spreadsheet_csv(frame: pd.DataFrame) -> str:
    """Return CSV at full precision.

    Text that a spreadsheet would evaluate gets a leading apostrophe.
    """
    cells = np.frompyfunc(as_text, 1, 1)(_marked(frame))
    safe = pd.DataFrame(cells, columns=[as_text(name) for name in frame], dtype=object)
    return safe.to_csv(index=False, lineterminator="\n")


def with_excel_mark(text: str) -> str:
    """Add the byte-order mark that makes Excel read a CSV file as UTF-8. ASCII needs none."""
    return text if text.isascii() else "\ufeff" + text


def mark_unbounded(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame as objects, with None for missing cells and "unbounded" for infinities."""
    return pd.DataFrame(_marked(frame), frame.index, frame.columns, dtype=object)


def _marked(frame: pd.DataFrame) -> np.ndarray:
    cells = frame.to_numpy(object, copy=True)
    cells[pd.isna(cells)] = None
    cells[(cells == math.inf) | (cells == -math.inf)] = "unbounded"
    return cells


def write_workbook(
    path: Path, sheets: Mapping[str, pd.DataFrame], warnings: Iterable[str] = ()
) -> None:
    """Write each table to a formatted sheet, after a sheet of warnings if there are any."""
    import xlsxwriter  # slow to import

    if texts := list(warnings):
        sheets = {"Warnings": pd.DataFrame({"warning": texts}), **sheets}
    # Built in memory, so that a full disk surfaces as the plain OSError of the last line.
    buffer = io.BytesIO()
    options = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}
    with xlsxwriter.Workbook(buffer, options) as book:
        heading = book.add_format({"bold": True, "bg_color": "#1f3b57", "font_color": "white"})
        for name, frame in zip(_sheet_names(sheets), sheets.values(), strict=True):
            limits.enforce("Rows on a sheet", len(frame), SHEET_ROWS, "Write CSV or Parquet.")
            sheet = book.add_worksheet(name)
            for position, label in enumerate(frame):
                width, style = _column_style(frame[label])
                sheet.set_column(position, position, width, book.add_format(style))
                sheet.write_string(0, position, str(label), heading)
            for row, cells in enumerate(_marked(frame).tolist(), start=1):
                for position, cell in enumerate(cells):
                    write = sheet.write_string if isinstance(cell, str) else sheet.write
                    write(row, position, cell)
            sheet.freeze_panes(1, 0)
    path.write_bytes(buffer.getvalue())


def _column_style(column: pd.Series) -> tuple[int, dict[str, object]]:
    heading = max(len(str(column.name)) + 3, 12)
    if column.dtype.kind == "f":
        return heading, {"num_format": "#,##0.00" if column.abs().mean() > 10 else "0.00000"}
    longest = max((len(str(cell)) for cell in column.head(1000)), default=0)
    return min(max(heading, longest + 2), 90), {"text_wrap": longest > 88, "valign": "top"}


def _sheet_names(titles: Iterable[str]) -> list[str]:
    names: list[str] = []
    for position, title in enumerate(titles, start=1):
        name = stem = re.sub(r"[\[\]:*?/\\'\0-\x1f]", " ", title)[:31].strip()
        numbers = itertools.count(position)
        while name.lower() in ("", _RESERVED_SHEET, *map(str.lower, names)):
            name = f"{stem[:26]} {next(numbers)}".strip()
        names.append(name)
    return names
