"""Tables for people to read, in a terminal, a notebook or the report."""

import itertools
import re
import shlex
from html import escape

import pandas as pd

_KEYS = ("file", "stage", "segment", "model", "years", "claims", "amount")


def _is_missing(value: object) -> bool:
    return value is None or value is pd.NA or value != value


def _is_filled(value: object) -> bool:
    return not _is_missing(value) and value != ""


def format_number(value: object) -> str:
    """Format a cell for reading, with about five significant digits, or a dash if it is empty."""
    if _is_missing(value):
        return "–"
    if not isinstance(value, float):
        return str(value)
    size = abs(value)
    if size == float("inf"):
        return "unbounded"
    if size >= 1e15 or 0 < size < 1e-4:
        return f"{value:.2e}"
    decimals = 0 if size >= 1e6 or size == 0 else 2 if size >= 10 else 4 if size >= 0.01 else 6
    return f"{value:,.{decimals}f}"


def as_money(value: float) -> str:
    """Format an amount for a sentence: in whole units from 100, and in millions from a million."""
    size = abs(value)
    if size >= 1e6:
        return f"{value / 1e6:,.{1 if size >= 1e8 else 2}f} million"
    return f"{value:,.0f}" if size >= 100 else f"{value:.2f}" if size >= 0.1 else f"{value:.2g}"


def as_change(share: float, decimals: int = 1) -> str:
    return f"{share:+z.{decimals}%}".replace("-", "−")


def as_option(name: str, value: str) -> str:
    """Write an option with its value, quoted if a shell would otherwise split or expand it."""
    is_plain = re.fullmatch(r"[\w%+=:,./-]+", value)
    return f"--{name} {value}" if is_plain else f"--{name} {shlex.quote(value)}"


def as_share(share: float) -> str:
    """Format a share as a percentage for a sentence, without rounding it to 0% or to 100%."""
    if 0 < share < 0.001:
        return "under 0.1%"
    if 0.999 < share < 1 - 1e-9:
        return "over 99.9%"
    return f"{share:.1%}" if 0 < share < 0.1 or 0.99 < share <= 0.999 else f"{share:.0%}"


def _texts(frame: pd.DataFrame) -> dict[str, list[str]]:
    """Return each column's cells as text, without the columns that hold nothing."""
    columns = {name: (column.dtype, column.tolist()) for name, column in frame.items()}
    filled = [name for name, (_, cells) in columns.items() if any(map(_is_filled, cells))]
    texts = {}
    for name in filled or columns:
        kind, cells = columns[name]
        # A column of years stays as it is, and so do identifiers.
        grouped = kind == "int64" and name != "policy" and max(map(abs, cells), default=0) > 2999
        texts[name] = [f"{cell:,}" if grouped else format_number(cell) for cell in cells]
    return texts


def readable(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(_texts(frame), frame.index, dtype=object)


def in_parts(frame: pd.DataFrame, width: int) -> list[pd.DataFrame]:
    """Split a frame into text tables about `width` characters wide, each with the key columns."""
    texts = _texts(frame)
    cells = pd.DataFrame(texts, frame.index, dtype=object)
    if cells.empty:
        return [cells]
    sizes = {
        name: min(max(map(len, [str(name), *column])), 40) + 2 for name, column in texts.items()
    }
    keys = list(itertools.takewhile(_KEYS.__contains__, cells)) or list(cells.columns[:1])
    column_groups = [list(keys)]
    for name in cells.columns.drop(keys):
        if (
            len(column_groups[-1]) > len(keys)
            and sum(sizes[n] for n in [*column_groups[-1], name]) > width
        ):
            column_groups.append(list(keys))
        column_groups[-1].append(name)
    return [cells[names] for names in column_groups]


def grid_of(frame: pd.DataFrame, column: str) -> pd.DataFrame | None:
    """Return one column pivoted to years × claims, or None if the rows are not such a table."""
    cells = ["years", "claims"]
    if not {*cells, column} <= set(frame) or frame["years"].isna().any():
        return None
    if "policy" in frame or frame.duplicated(cells).any() or frame[column].isna().all():
        return None
    return frame.pivot(index="years", columns="claims", values=column)


def as_text(title: str, frame: pd.DataFrame, warnings: list[str], notes: list[str]) -> str:
    rows = readable(frame).to_string(index=False, max_rows=60)
    return "\n".join([*(f"Warning: {text}" for text in warnings), title, rows, *notes])


def as_html(title: str, frame: pd.DataFrame, warnings: list[str], notes: list[str]) -> str:
    above = "".join(f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in warnings)
    below = "".join(f"<p><small>{escape(text)}</small></p>" for text in notes)
    rows = readable(frame).to_html(index=False, max_rows=60, border=0)
    return f"<div>{above}<p><strong>{escape(title)}</strong></p>{rows}{below}</div>"
