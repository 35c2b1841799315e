"""What every analysis returns."""

from dataclasses import dataclass, field
from html import escape
from typing import Any

import pandas as pd
import xarray as xr


@dataclass(repr=False, eq=False)
class Result:
    """Tidy rows (`to_frame()`), side tables (`tables`), and the `notes` and `warnings` to read.

    Premium tables also keep their draws in `data`, an xarray Dataset; `result["premium"]` reads it.
    """

    title: str
    _frame: pd.DataFrame
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    data: xr.Dataset = field(default_factory=xr.Dataset)
    # Curves and findings for the report, which are no part of the public interface.
    _details: dict[str, Any] = field(default_factory=dict)

    def to_frame(self) -> pd.DataFrame:
        return self._frame.copy()

    def __getitem__(self, name: str) -> xr.DataArray:
        return self.data[name]

    def __repr__(self) -> str:
        return as_text(self.title, self._frame, self.warnings, self.notes)

    def _repr_html_(self) -> str:
        return as_html(self.title, self._frame, self.warnings, self.notes)


def format_number(value: Any) -> str:
    """A cell for people to read: about five significant digits, and a dash where it is empty."""
    if value is None or value is pd.NA or value != value:
        return "–"
    if not isinstance(value, float):
        return f"{value:,}" if type(value) is int and abs(value) > 9999 else str(value)
    size = abs(value)
    if size == float("inf"):
        return "unbounded"
    if size >= 1e15 or 0 < size < 1e-4:
        return f"{value:.2e}"
    decimals = 0 if size >= 1e4 or size == 0 else 2 if size >= 10 else 4 if size >= 0.01 else 6
    return f"{value:,.{decimals}f}"


def readable(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame as text cells, without the columns that hold nothing."""
    filled = [name for name in frame if (frame[name].notna() & (frame[name] != "")).any()]
    return frame[filled or list(frame)].astype(object).map(format_number)


def as_text(title: str, frame: pd.DataFrame, warnings: list[str], notes: list[str]) -> str:
    rows = readable(frame).to_string(index=False, max_rows=60)
    return "\n".join([*(f"Warning: {text}" for text in warnings), title, rows, *notes])


def as_html(title: str, frame: pd.DataFrame, warnings: list[str], notes: list[str]) -> str:
    above = "".join(f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in warnings)
    below = "".join(f"<p><small>{escape(text)}</small></p>" for text in notes)
    rows = readable(frame).to_html(index=False, max_rows=60, border=0)
    return f"<div>{above}<p><strong>{escape(title)}</strong></p>{rows}{below}</div>"
