"""The sheets behind the first: the working, the checks of the inputs, and the tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from xlsxwriter import Workbook
from xlsxwriter.format import Format
from xlsxwriter.utility import xl_col_to_name

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.numerics import Array
from bayesbm.spreadsheet.expressions import (
    EXACT,
    IF,
    IFERROR,
    INDEX,
    SUMPRODUCT,
    Expr,
    count,
    lift,
)
from bayesbm.spreadsheet.live import Sheet

HEADING = {"bold": True, "bg_color": "#1f3b57", "font_color": "white"}
NO_PROBLEM = lift("")
# Excel's own limits.
LONGEST_TEXT, _LONGEST_FORMULA, _COLUMNS = 32_767, 8_192, 16_384


def add_sheet(book: Workbook, name: str) -> Sheet:
    """Add a sheet that is protected without a password, so no formula is typed over by accident."""
    sheet = book.add_worksheet(name, worksheet_class=Sheet)
    sheet.protect("", {"format_columns": True, "format_rows": True})
    return sheet


def write_text(sheet: Sheet, row: int, column: int, text: str, style: Format | None = None) -> None:
    limits.enforce("Characters in a cell of the calculator", len(text), LONGEST_TEXT)
    sheet.keep(row, column, text)
    if text.startswith("<r>") and text.endswith("</r>"):
        # XlsxWriter would take it for its own XML.
        sheet.write_rich_string(row, column, "<", "r", text[2:], *([style] if style else []))
    else:
        sheet.write_string(row, column, text, style)


def write_number(sheet: Sheet, row: int, column: int, value: float) -> None:
    sheet.keep(row, column, float(value))
    sheet.write_number(row, column, value)


def write_formula(
    sheet: Sheet, row: int, column: int, formula: Expr, style: Format | None = None
) -> None:
    """Write a formula with its value for the opening inputs.

    LibreOffice shows that stored value without calculating.
    """
    limits.enforce("Characters in a formula of the calculator", len(formula.text), _LONGEST_FORMULA)
    sheet.keep(row, column, {"formula": formula.text})
    value = formula.values[0]
    if isinstance(value, str):
        # XlsxWriter neither escapes control characters here, nor keeps "#N/A" as text.
        stored: str | float = value if value.isprintable() and value[:1] != "#" else ""
    else:
        stored = float(value) if np.isfinite(value) else ""
    sheet.write_formula(row, column, formula.text, style, stored)


class Steps:
    """A sheet with one labelled value a row."""

    def __init__(self, book: Workbook, name: str, headings: tuple[str, str], width: int) -> None:
        self.sheet, self._rows = add_sheet(book, name), 1
        self._cells_by_formula: dict[str, Expr] = {}
        self.sheet.write_row(0, 0, headings, book.add_format(HEADING))
        self.sheet.set_column(0, 0, 75)
        self.sheet.set_column(1, 1, width)
        self.sheet.freeze_panes(1, 0)

    def _cell(self, column: str) -> str:
        return f"{self.sheet.name}!${column}${self._rows}"

    def _begin(self, label: str) -> int:
        write_text(self.sheet, self._rows, 0, label)
        self._rows += 1
        return self._rows - 1

    def _write(self, row: int, formula: Expr) -> Expr:
        on_this_sheet = Expr(formula.text.replace(f"{self.sheet.name}!", ""), formula.values)
        write_formula(self.sheet, row, 1, on_this_sheet)
        return Expr(self._cell("B"), formula.values)

    def given(self, label: str, value: float) -> Expr:
        if not np.isfinite(value):
            raise InputError(f'The calculator needs a finite number for "{label}", not {value}.')
        write_number(self.sheet, self._begin(label), 1, value)
        return Expr(self._cell("B"), np.array([value], float))

    def step(self, label: str, formula: Expr) -> Expr:
        if formula.text not in self._cells_by_formula:
            self._cells_by_formula[formula.text] = self._write(self._begin(label), formula)
        return self._cells_by_formula[formula.text]

    def total(self, label: str, terms: Sequence[tuple[str, Expr]]) -> Expr:
        """Write each term in a row and their sum in the next, and return the sum's cell."""
        first = self._rows + 1
        cells = [self._write(self._begin(name), term).values for name, term in terms]
        values = np.sum(np.broadcast_arrays(*cells), axis=0)
        return self.step(label, Expr(f"SUM($B${first}:$B${self._rows})", values))

    def require(self, earlier: Expr, holds: Expr, message: str) -> Expr:
        """Add a check, and return the cell that holds the first problem so far.

        That is the `earlier` problem if there is one, or else `message` unless the condition holds.
        """
        row = self._begin(message)
        text = Expr(self._cell("A"), np.array([message], object))
        problem = IFERROR(IF(holds, "", text), text)
        if earlier is not NO_PROBLEM:
            problem = IF(earlier.equals(""), problem, earlier)
        return self._write(row, problem)


@dataclass(frozen=True, eq=False)
class Category:
    """The policy's choice among `labels`. Its position counts from 1, and is 0 for no match."""

    name: str
    labels: list[str]
    position: Expr


class Sheets:
    def __init__(self, book: Workbook) -> None:
        self.working = Steps(book, "Working", ("Step", "Value"), 22)
        self.checks = Steps(book, "Checks", ("Message", "The first problem so far"), 75)
        self._tables, self._heading = add_sheet(book, "Tables"), book.add_format(HEADING)
        self._tables.freeze_panes(1, 0)
        self._ranges: dict[tuple[str, tuple[str | float, ...]], Expr] = {}

    def table(self, heading: str, cells: Sequence[str] | Sequence[float] | Array) -> Expr:
        """Write a column of constants unless it is there already, and return its range."""
        entries = tuple(cells.tolist() if isinstance(cells, np.ndarray) else cells)
        if (heading, entries) in self._ranges:
            return self._ranges[heading, entries]
        limits.enforce(f"Calculator, rows of {heading}", len(entries), limits.CALCULATOR_ROWS)
        column, is_text = len(self._ranges), isinstance(entries[0], str)
        limits.enforce("Calculator, tables", column + 1, _COLUMNS)
        write_text(self._tables, 0, column, heading, self._heading)
        self._tables.set_column(column, column, min(max(len(heading) + 2, 14), 45))
        for row, entry in enumerate(entries, start=1):
            if isinstance(entry, str):
                write_text(self._tables, row, column, entry)
            else:
                write_number(self._tables, row, column, entry)
        letters = xl_col_to_name(column)
        place = f"Tables!${letters}$2:${letters}${len(entries) + 1}"
        values = np.array(entries, object if is_text else float)[:, None]
        return self._ranges.setdefault((heading, entries), Expr(place, values))

    def labels(self, name: str, labels: list[str]) -> Expr:
        return self.table(f"{name}: labels", labels)

    def find(self, name: str, labels: list[str], text: Expr) -> Category:
        """Return the category that `text` has among the labels, matched exactly.

        MATCH would ignore case, and read * and ? as wildcards.
        """
        is_it = EXACT(self.labels(name, labels), text.joined(""))
        positions = self.table("position", np.arange(1, len(labels) + 1))
        position = self.working.step(f"{name}: position", SUMPRODUCT(is_it * positions))
        return Category(name, labels, position)

    def interval(self, name: str, edges: Sequence[float], number: Expr) -> Expr:
        """Return the formula for the interval that holds `number`, counted from 1.

        The first lies below the first edge, and each includes its lower edge.
        """
        if not len(edges):
            return lift(1)
        passed = count(self.table(f"{name}: edges", edges) <= number)
        return self.working.step(f"{name}: interval", passed + 1)

    def entry(self, heading: str, cells: Sequence[str] | Array, position: Expr) -> Expr:
        return INDEX(self.table(heading, cells), position)
