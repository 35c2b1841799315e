"""Any input as one DuckDB view of numbered rows, whose cells have not been interpreted yet."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from bayesbm.errors import InputError, counted, unknown
from bayesbm.numerics import Array
from bayesbm.portfolio.database import Database

Kind = Literal["text", "integer", "real", "boolean", "date"]


def plain(name: object) -> str:
    """Return a name without case, accents, spaces or punctuation, for matching."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", str(name)).casefold())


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


@dataclass(frozen=True)
class Column:
    name: str
    # Its name in the view: c0, c1, ...
    sql: str
    kind: Kind = "text"
    # A workbook or a DataFrame can mix numbers with text. Those numbers are in this column too.
    stored: str | None = None
    # Whether the file marks it as categorical.
    is_labels: bool = False

    @property
    def text(self) -> str:
        """SQL for the cell's text as a spreadsheet shows it, with no decimals on whole numbers."""
        if self.kind == "real":
            shown = f"regexp_replace({self.sql}::VARCHAR, '\\.0$', '')"
            return f"CASE WHEN NOT isnan({self.sql}) THEN {shown} END"
        if self.kind == "boolean":
            return f"CASE {self.sql} WHEN true THEN 'True' WHEN false THEN 'False' END"
        return f"{self.sql}::VARCHAR"

    @property
    def is_blank(self) -> str:
        if self.kind == "text":
            # SAS writes a lone dot in an empty cell.
            return f"coalesce(trimmed({self.sql}), '') IN ('', '.')"
        if self.kind == "real":
            return f"coalesce(isnan({self.sql}), true)"
        return f"{self.sql} IS NULL"

    @property
    def is_missing(self) -> str:
        """SQL for whether a cell is blank or marked as NA, NULL or the like.

        An error cell is not.
        """
        if self.kind != "text":
            return self.is_blank
        return f"(is_missing({self.sql}) AND NOT coalesce(contains({self.sql}, '#'), false))"


@dataclass
class Sheet:
    """A table as a DuckDB view. Its column `line` lets every message point into the file."""

    database: Database
    name: str
    view: str
    columns: list[Column]
    # A DataFrame or a Parquet file has rows, not lines.
    unit: str = "line"
    # Empty for all but text files.
    delimiter: str = ""
    decimal: str | None = None
    # Whether a cell that looks empty may hold an error, as in workbooks other than .xlsx.
    hides_errors: bool = False
    is_code_page_guessed: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # The lines that are not data, by reason.
    set_aside: dict[str, Array] = field(default_factory=dict)
    # The decimal mark of each column, once it has been worked out.
    marks: dict[str, str] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def with_rows(self) -> "Sheet":
        if not (self.columns and self.has("true")):
            raise InputError(f"{self.name} has no rows of data.")
        return self

    def row_count(self) -> int:
        return self.database.row(f"SELECT count(*) FROM {self.view}")[0]

    def column(self, wanted: str) -> Column:
        return self.columns[self.names.index(match_column(wanted, self.names, self.name))]

    def find(self, *names: str) -> Column | None:
        present = set(map(plain, self.names))
        return next((self.column(name) for name in names if plain(name) in present), None)

    def leave_out(self, lines: Array, reason: str | None) -> None:
        """Remove lines from the view, and record them in `set_aside` if a `reason` is given."""
        if len(lines):
            lines = np.asarray(lines, np.int64)
            gone = self.database.register("gone", pd.DataFrame({"line": lines}))
            self.view = self.database.view(
                "kept", f"FROM {self.view} ANTI JOIN {gone} USING (line)"
            )
            if reason:
                self.set_aside[reason] = np.union1d(self.set_aside.get(reason, lines), lines)

    def lines(self, test: str) -> Array:
        matching = self.database.frame(f"SELECT line FROM {self.view} WHERE {test} ORDER BY line")
        return matching["line"].to_numpy()

    def distinct(self, column: Column) -> str:
        """Create a table of the column's distinct texts, as `cell`, so that each is tested once."""
        return self.database.table(
            "cells", f"SELECT DISTINCT {column.text} AS cell FROM {self.view}"
        )

    def has(self, test: str) -> bool:
        return self.database.exists(f"FROM {self.view} WHERE {test}")

    def describe(self, column: Column, rows: int, problem: str, line: int, quote: bool) -> str:
        """Return a sentence on what is wrong with some rows.

        `quote` adds the first such cell, and must be false for a message that may be stored.
        """
        where = f"{self.unit} {line}"
        if quote:
            cells = self.database.rows(f"SELECT {column.text} FROM {self.view} WHERE line = {line}")
            where += f', "{cells[0][0][:60]}"' if cells and cells[0][0] else ""
        subject = f"{counted(rows, 'row')} {'has' if rows == 1 else 'have'}"
        return f'{self.name}, column "{column.name}": {subject} {problem} (first: {where}).'

    def reject(
        self, column: Column, test: str, problem: str, way_out: str = "Correct them."
    ) -> None:
        """Raise an error that names the first of the rows that meet the test, if any do."""
        rows, line = self.database.row(f"SELECT count(*), min(line) FROM {self.view} WHERE {test}")
        if rows:
            raise InputError(f"{self.describe(column, rows, problem, line, quote=True)} {way_out}")
