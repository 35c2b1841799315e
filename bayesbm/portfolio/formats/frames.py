"""Tables that are in memory already: DataFrames, and the cells of a worksheet."""

import datetime
import decimal
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesbm.numerics import Array
from bayesbm.portfolio.database import Database
from bayesbm.portfolio.sheet import Column, Kind, Sheet

_NUMBERS = (int, float, np.integer, np.floating, decimal.Decimal)


@dataclass(frozen=True)
class Labelled:
    """Numbers with value labels. As a level a cell is its label, and as a quantity its number."""

    labels: pd.Series
    numbers: pd.Series
    # Whether every value has a label, which makes the column categorical.
    is_complete: bool


NamedColumns: TypeAlias = Sequence[tuple[str, pd.Series | Labelled]]


def cell_text(cell: object) -> str:
    """Return a cell as it looks in a spreadsheet, where whole numbers have no decimals."""
    if isinstance(cell, str):
        return cell
    if (
        isinstance(cell, float | np.floating)
        and float(cell).is_integer()
        and abs(float(cell)) < 2**53
    ):
        return str(int(cell))
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "backslashreplace")
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, pd.Period):
        return period_text(cell)
    if isinstance(cell, datetime.datetime):
        return cell.date().isoformat()
    return str(cell)


def period_text(period: pd.Period) -> str:
    """Format years, quarters and months as pandas does, and any other span as its first day."""
    if period.freqstr[0] in "YAQ" or period.freqstr == "M":
        return str(period)
    return period.start_time.date().isoformat()


def open_frame(database: Database, frame: pd.DataFrame) -> Sheet:
    """Open a DataFrame as a sheet. A named index that is not also a column becomes one."""
    names = [name for name in frame.index.names if name is not None and name not in frame]
    series = [(name, pd.Series(frame.index.get_level_values(name))) for name in names]
    named = [(cell_text(name), values) for name, values in [*series, *frame.items()]]
    return open_columns(database, "DataFrame", named)


def open_columns(database: Database, name: str, columns: NamedColumns) -> Sheet:
    """Open columns in memory as a sheet, whose messages speak of rows and not of lines."""
    first = columns[0][1] if columns else ()
    rows = len(first.numbers if isinstance(first, Labelled) else first)
    sheet = sheet_of(database, name, columns, np.arange(1, rows + 1))
    sheet.unit = "row"
    return sheet


def sheet_of(database: Database, name: str, series: NamedColumns, lines: Array) -> Sheet:
    arrays, columns = {"line": pa.array(lines, pa.int64())}, []
    for position, (heading, values) in enumerate(series):
        if isinstance(values, Labelled):
            is_labels = values.is_complete
            kind, arrays[f"c{position}"], _ = _typed(values.labels)
            numbers = pa.array(values.numbers.astype(float), from_pandas=True)
        else:
            is_labels = isinstance(values.dtype, pd.CategoricalDtype)
            kind, arrays[f"c{position}"], numbers = _typed(values)
        stored = None if numbers is None else f"n{position}"
        arrays |= {stored: numbers} if stored else {}
        columns.append(Column(" ".join(heading.split()), f"c{position}", kind, stored, is_labels))
    return Sheet(database, name, database.register("frame", pa.table(arrays)), columns)


def _typed(values: pd.Series) -> tuple[Kind, pa.Array, pa.Array | None]:
    """Return a column's kind, its cells, and for a mixed column the cells that are numbers."""
    if isinstance(values.dtype, pd.CategoricalDtype | pd.PeriodDtype):
        codes, distinct = pd.factorize(values)
        kind, cells, numbers = _mixed(list(distinct))
        positions = pa.array(codes, mask=codes < 0)
        return kind, cells.take(positions), None if numbers is None else numbers.take(positions)
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    if values.dtype.kind == "M":
        local = pd.DatetimeIndex(values).tz_localize(None).to_numpy().astype("datetime64[D]")
        return "date", pa.array(local, from_pandas=True), None
    if values.dtype.kind in "iub":
        return "boolean" if values.dtype.kind == "b" else "integer", pa.array(values), None
    if values.dtype.kind == "f":
        return "real", pa.array(values.astype("float32") if values.dtype == "f2" else values), None
    if pd.api.types.infer_dtype(values) == "string":
        return "text", pa.array(values, pa.large_string(), from_pandas=True), None
    return _mixed(values.tolist())


def _mixed(cells: list[object]) -> tuple[Kind, pa.Array, pa.Array | None]:
    texts = [cell_text(cell) for cell in cells]
    kinds = {type(cell) for cell, text in zip(cells, texts, strict=True) if text}
    if kinds and kinds <= {bool, np.bool_}:
        return "boolean", pa.array([text == "True" if text else None for text in texts]), None
    if not any(issubclass(kind, _NUMBERS) for kind in kinds):
        return "text", pa.array(texts, pa.large_string()), None
    numbers = [float(cell) if isinstance(cell, _NUMBERS) else None for cell in cells]
    stored = pa.array(numbers, pa.float64(), from_pandas=True)
    if kinds <= {float, np.float64}:
        return "real", stored, None
    return "text", pa.array(texts, pa.large_string()), stored
