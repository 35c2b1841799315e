"""The first sheet, from top to bottom: what a reader enters, and what comes of it."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from xlsxwriter import Workbook
from xlsxwriter.utility import xl_rowcol_to_cell

from bayesbm.numerics import Array
from bayesbm.spreadsheet.expressions import IF, Expr
from bayesbm.spreadsheet.live import Field, Group
from bayesbm.spreadsheet.sheets import HEADING, LONGEST_TEXT, add_sheet, write_formula, write_text

# A viewer that does not calculate may take an empty stored text for 0.
ONLY_TEXT = ";;;@"
_WIDTHS = (28, 22, 16, 16, 22)
_LINE_HEIGHT, _TALLEST = 15, 409
_ENTRY = {"bg_color": "#fff6d5", "border": 1, "border_color": "#b9b9b9", "locked": False}
_PROSE = {"text_wrap": True, "valign": "top"}
_STYLES: dict[str, dict[str, object]] = {
    "title": {"bold": True, "font_size": 16, "font_color": "#1f3b57"},
    "heading": {**HEADING},
    "label": {**_PROSE},
    "column": {"bold": True, "align": "right"},
    "hint": {"font_color": "#666666", "align": "left", "indent": 1, **_PROSE},
    "note": {"font_color": "#444444", **_PROSE},
    "warning": {"font_color": "#9a5b00", "num_format": ONLY_TEXT, **_PROSE},
    "problem": {"font_color": "#b00020", "bold": True, "num_format": ONLY_TEXT, **_PROSE},
    "number": {**_ENTRY},
    # So that 01 or =1+1 stays as it was typed or picked.
    "text": {**_ENTRY, "num_format": "@", "align": "right"},
}
_RESULT = {"bold": True, "bg_color": "#e6eef6", "align": "right", "valign": "top"}


class Form:
    def __init__(self, book: Workbook) -> None:
        self._book, self._sheet, self._row = book, add_sheet(book, "Calculator"), 0
        self._styles = {name: book.add_format(style) for name, style in _STYLES.items()}
        self._names: list[tuple[str, str, str, str]] = []
        self.groups = [Group("")]
        for column, width in enumerate(_WIDTHS):
            self._sheet.set_column(column, column, width)
        self._sheet.hide_gridlines(2)
        self._sheet.set_paper(9)
        self._sheet.fit_to_pages(1, 0)
        self._sheet.ignore_errors({"number_stored_as_text": "A1:E1048576"})

    def names(self) -> pd.DataFrame:
        return pd.DataFrame(self._names, columns=["name", "cells", "role", "label"])

    def title(self, text: str) -> None:
        write_text(self._sheet, self._row, 0, text, self._styles["title"])
        self._row += 1

    def heading(self, text: str) -> None:
        self._row += 1
        self.groups.append(Group(text))
        self.paragraph(text, "heading")

    def paragraph(self, text: str, style: str = "note") -> None:
        if style == "note":
            self.groups[-1].remarks.append(text)
        self._merge(0, style)
        write_text(self._sheet, self._row, 0, text[:LONGEST_TEXT], self._styles[style])
        self._end_row(len(text) / sum(_WIDTHS))

    def message(self, name: str, formula: Expr, style: str = "problem") -> Expr:
        self._merge(0, style)
        write_formula(self._sheet, self._row, 0, formula, self._styles[style])
        place = self._define(name, "output", "A message, or nothing", 0)
        self.groups[-1].fields.append(Field(style, name, place))
        self._end_row(2 if style == "problem" else 1)
        return Expr(place, formula.values)

    def entry(
        self, name: str, label: str, values: Array, hint: str = "", choices: Expr | None = None
    ) -> Expr:
        """Add an input cell, which opens with the first of its trial values, and return it."""
        self._enter(1, values[0])
        if choices:
            listed = {"validate": "list", "source": f"={choices.text}", "show_error": False}
            self._sheet.data_validation(self._row, 1, self._row, 1, listed)
        place = self._define(name, "input", label, 1)
        levels = tuple(choices.values.ravel()) if choices else ()
        start = values[0] if choices else float(values[0])
        input_field = Field(
            "choice" if choices else "number", self._names[-1][0], place, label, hint, start, levels
        )
        self.groups[-1].fields.append(input_field)
        self._describe(label, hint)
        return Expr(place, values)

    def entries(
        self, corner: str, labels: Sequence[str], columns: dict[str, tuple[str, Array]]
    ) -> dict[str, list[Expr]]:
        """Add a grid of numeric inputs, and return the cells of each named column.

        `columns` gives each name its heading and its trial values, shaped (row, trial policy).
        """
        write_text(self._sheet, self._row, 0, corner, self._book.add_format({"bold": True}))
        for column, (heading, _) in enumerate(columns.values(), start=1):
            write_text(self._sheet, self._row, column, heading, self._styles["column"])
        self._row += 1
        for column, (name, (heading, _)) in enumerate(columns.items(), start=1):
            self._define(name, "input", heading, column, len(labels))
        cells_by_name: dict[str, list[Expr]] = {name: [] for name in columns}
        for position, label in enumerate(labels):
            write_text(self._sheet, self._row, 0, label)
            for column, (name, (_, values)) in enumerate(columns.items(), start=1):
                self._enter(column, values[position, 0])
                cells_by_name[name].append(
                    Expr(f"Calculator!{self._cell(column)}", values[position])
                )
            inputs = [
                Field("number", name, cells[-1].text) for name, cells in cells_by_name.items()
            ]
            self.groups[-1].rows.append((label, inputs))
            self._row += 1
        self.groups[-1].columns = [corner, *(heading for heading, _ in columns.values())]
        return cells_by_name

    def result(
        self, name: str, label: str, value: Expr, problem: Expr, shown_as: str, hint: str = ""
    ) -> None:
        """Add an output cell, which stays empty while `problem` has a message."""
        style = self._book.add_format({**_RESULT, "num_format": shown_as})
        kept = Expr(value.text, value.values.astype(object))
        write_formula(self._sheet, self._row, 1, IF(problem.equals(""), kept, ""), style)
        place = self._define(name, "output", label, 1)
        decimals = len(shown_as.partition(".")[2])
        self.groups[-1].fields.append(Field("result", name, place, label, hint, decimals=decimals))
        self._describe(label, hint)

    def _enter(self, column: int, value: str | float) -> None:
        if isinstance(value, str):
            write_text(self._sheet, self._row, column, value, self._styles["text"])
        elif np.isnan(value):
            self._sheet.write_blank(self._row, column, None, self._styles["number"])
        else:
            self._sheet.write_number(self._row, column, value, self._styles["number"])

    def _describe(self, label: str, hint: str) -> None:
        write_text(self._sheet, self._row, 0, label, self._styles["label"])
        if hint:
            self._merge(2, "hint")
            write_text(self._sheet, self._row, 2, hint, self._styles["hint"])
        self._end_row(max(len(label) / _WIDTHS[0], len(hint) / sum(_WIDTHS[2:])))

    def _merge(self, first: int, style: str) -> None:
        last = len(_WIDTHS) - 1
        self._sheet.merge_range(self._row, first, self._row, last, "", self._styles[style])

    def _end_row(self, lines: float) -> None:
        """Make the row tall enough for `lines` and move on, as merged cells do not grow to fit."""
        if lines > 1:
            self._sheet.set_row(self._row, min(_LINE_HEIGHT * math.ceil(lines), _TALLEST))
        self._row += 1

    def _cell(self, column: int, below: int = 0) -> str:
        return xl_rowcol_to_cell(self._row + below, column, row_abs=True, col_abs=True)

    def _define(self, wanted: str, role: str, label: str, column: int, rows: int = 1) -> str:
        """Define a workbook name for cells in the current row, and return their address.

        Names ignore case and hold few kinds of character, so one that is taken gets a number.
        """
        name = stem = re.sub(r"[^a-z0-9]+", "_", wanted.lower())[:200]
        taken, number = {defined[0] for defined in self._names}, 1
        while name in taken:
            number += 1
            name = f"{stem}_{number}"
        cells = self._cell(column)
        if rows > 1:
            cells += f":{self._cell(column, rows - 1)}"
        self._book.define_name(name, f"=Calculator!{cells}")
        self._names.append((name, cells.replace("$", ""), role, label))
        return f"Calculator!{cells}"
