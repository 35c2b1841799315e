"""From rows of cells to a table: its header, its body, and the lines that are neither."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesbm.errors import InputError, counted, unknown
from bayesbm.files import PathLike
from bayesbm.portfolio.decoding import Cells, is_parquet, read_cells

TOTAL_PATTERN = (
    r"\W*((grand|sub|overall)[ -]?)?(totals?|totale|totaal|totaux|totalt|sum|summe|summa|suma|"
    r"somme|gesamt|gesamtsumme|gesamtergebnis|insgesamt|razem)(\W+(general|général|all|of .*))?\W*"
)


def plain(name: Any) -> str:
    """A name without case, accents, spaces or punctuation, for matching."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", str(name)).casefold())


def cell_text(cell: Any) -> str:
    """A cell as it looks in a spreadsheet, where whole numbers have no decimals."""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return "" if cell is None or cell is pd.NA or cell != cell else str(cell)


def texts(column: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    shown = np.array([cell_text(cell) for cell in distinct], dtype=object)
    return pd.Series(shown[codes], index=column.index, name=column.name, dtype=object)


@dataclass
class Table:
    """`frame` is indexed by line number, so that every message can point into the file."""

    name: str
    frame: pd.DataFrame
    delimiter: str = ""
    decimal: str | None = None
    # A DataFrame or a Parquet file has rows, not lines.
    unit: str = "line"
    notes: list[str] = field(default_factory=list)
    set_aside: list[tuple[int, str]] = field(default_factory=list)

    def column(self, wanted: str) -> str:
        return match_column(wanted, self.frame.columns, self.name)

    def find(self, *names: str) -> str | None:
        return next((c for name in names for c in self.frame if plain(c) == name), None)

    def require(self, *names: str) -> str:
        return self.find(*names) or self.column(names[0])

    def leave_out(self, mask: Any, reason: str) -> None:
        if np.any(mask):
            self.set_aside += [(int(line), reason) for line in self.frame.index[mask]]
            self.frame = self.frame[~np.asarray(mask)]

    def reject(self, column: str, mask: Any, problem: str, way_out: str = "Correct them.") -> None:
        """Raise an error that names the first of the marked rows, if there are any."""
        if (marked := np.flatnonzero(mask)).size:
            line, value = self.frame.index[marked[0]], cell_text(self.frame[column].iloc[marked[0]])
            where = f'{self.unit} {line}, "{value[:60]}"'
            raise InputError(f"{fault(self.name, column, marked.size, problem, where)} {way_out}")


def fault(name: str, column: str, rows: int, problem: str, where: str) -> str:
    verb = "has" if rows == 1 else "have"
    return f'{name}, column "{column}": {counted(rows, "row")} {verb} {problem} (first: {where}).'


def match_column(wanted: str, columns: Iterable[str], name: str) -> str:
    columns = list(columns)
    matches = [c for c in columns if c == wanted] or [
        c for c in columns if plain(c) == plain(wanted)
    ]
    if not matches:
        raise unknown(f"column of {name}", wanted, columns)
    if len(matches) > 1:
        raise InputError(f'{name} has {len(matches)} columns named "{wanted}". Rename all but one.')
    return matches[0]


def read_table(
    source: PathLike | pd.DataFrame,
    is_heading: Callable[[str], bool],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Any small table. `is_heading` knows the names that set the header apart from titles."""
    if isinstance(source, pd.DataFrame):
        named_index = any(name is not None and name not in source for name in source.index.names)
        table = _from_frame("DataFrame", source.reset_index(drop=not named_index))
    elif is_parquet(path := Path(source)):
        table = _from_frame(path.name, _read_parquet(path))
    else:
        table = from_cells(path.name, read_cells(path, sheet, encoding), is_heading)
    table.decimal = decimal
    if table.frame.empty:
        raise InputError(f"{table.name} has no rows of data.")
    return table


def _read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow as pa

    try:
        return pd.read_parquet(path, dtype_backend="numpy_nullable").pipe(
            lambda frame: frame.reset_index(drop=frame.index.names == [None])
        )
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path.name}: the Parquet file is damaged ({error}).") from None


def _from_frame(name: str, frame: pd.DataFrame) -> Table:
    frame = frame.set_axis([cell_text(label).strip() for label in frame], axis=1)
    table = Table(name, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), unit="row")
    if len(frame.columns) > 1 and frame.iloc[:, 0].hasnans:
        table.leave_out(frame.isna().all(axis=1).to_numpy(), "empty row")
    return table


def from_cells(name: str, cells: Cells, is_heading: Callable[[str], bool]) -> Table:
    filled = [
        (line, row)
        for line, row in zip(cells.lines, cells.rows, strict=True)
        if any(str(cell).strip() for cell in row)
    ]
    if not filled:
        raise InputError(f"{name} is empty.")

    def likeness(position: int) -> tuple[int, int]:
        names = [text for cell in filled[position][1] if (text := cell_text(cell).strip())]
        return sum(map(is_heading, names)), len(names)

    start = max(range(min(len(filled), 40)), key=likeness)
    header_line, header_cells = filled[start]
    header = [" ".join(cell_text(cell).split()) for cell in header_cells]
    body = filled[start + 1 :]
    aside = [(line, "above the header") for line, _ in filled[:start]]
    first_note = _footer_start(body, header_line) if sum(map(bool, header)) > 1 else len(body)
    aside += [(line, "a note below the table") for line, _ in body[first_note:]]
    body = body[:first_note]
    used = {line for line, _ in body}
    end = body[-1][0] if body else 0
    aside += [(n, "empty row") for n in cells.lines if header_line < n < end and n not in used]

    long = [line for line, row in body if any(str(cell).strip() for cell in row[len(header) :])]
    if long:
        raise InputError(
            f"{name}: {counted(len(long), 'row')} with more cells than the header on line "
            f"{header_line} (first: line {long[0]}). Quote cells that hold the separator."
        )
    padding = [""] * len(header)
    rows = [row if len(row) == len(header) else (row + padding)[: len(header)] for _, row in body]
    frame = pd.DataFrame(rows, [line for line, _ in body], range(len(header)), dtype=object)
    kept = [i for i, label in enumerate(header) if label or texts(frame[i]).str.strip().any()]
    frame = frame[kept].set_axis([header[i] or f"column {i + 1}" for i in kept], axis=1)
    table = Table(name, frame, cells.delimiter, notes=cells.notes, set_aside=aside)
    if len(frame) and (repeated := frame.iloc[:, 0] == header_cells[kept[0]]).any():
        same = (frame[repeated] == [header_cells[i] for i in kept]).all(axis=1)
        table.leave_out(frame.index.isin(same.index[same]), "the header again")
    return table


def _footer_start(body: list[tuple[int, list[Any]]], header_line: int) -> int:
    """Where the notes under a table begin: lone texts after a gap, or marked as comments."""
    start = len(body)
    for position in range(len(body) - 1, 0, -1):
        line, row = body[position]
        words = [text for cell in row if (text := cell_text(cell).strip())]
        if len(words) > 1 or not re.search(r"[^\W\d]{3}", words[0]):
            break
        if line > body[position - 1][0] + 1 or re.match(r"#|\w+:", words[0]):
            start = position
    return start


def drop_labelled_totals(table: Table, keys: Iterable[str]) -> None:
    """Set aside the rows that call themselves a total, in the first column or a key column."""
    frame = table.frame
    marked = np.zeros(len(frame), bool)
    watched = {0, *(i for i, name in enumerate(frame.columns) if name in set(keys))}
    for position in range(len(frame.columns)):
        # Elsewhere "total" can be a level, as in "total loss", so only the last row is looked at.
        rows = slice(None) if position in watched else slice(-1, None)
        column = frame.iloc[rows, position]
        if column.dtype.kind not in "OU":
            continue
        distinct = pd.Series(column.unique())
        hits = distinct.astype("string").str.fullmatch(TOTAL_PATTERN, case=False, na=False)
        if hits.any() and (position in watched or not texts(frame.iloc[-1]).str.strip().all()):
            marked[rows] |= column.isin(distinct[hits]).to_numpy()
    table.leave_out(marked, "totals row")
