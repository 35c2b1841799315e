"""The columns of a claims file that play no role, read beside each row's claims."""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.cells import dates, labels
from bayesbm.portfolio.cells.numbers import number
from bayesbm.portfolio.layouts.headings import year_in
from bayesbm.portfolio.sheet import Column, Sheet, plain

_LIKE_DATE = r"^\s*(\d{1,4}[-./]\d\d?[-./]\d{2,4}|\d\d?[- ]?[A-Za-z]{3,9}[- ]?\d{2,4})"


@dataclass(frozen=True)
class UnusedColumns:
    # policy (numbered from 0), period, segment (the portfolio's), weight, exposure, reported,
    # claims and amount, in the order of policy and time.
    rows: pd.DataFrame
    # For the same rows: numbers, dates or categorical labels, by heading.
    values: dict[str, pd.Series]
    excluded: list[str]
    # One policy in so many is read, if the book is too large for all.
    one_in: int

    @classmethod
    def of(cls, book: Book, exclude: Iterable[str], with_roles: Iterable[str]) -> Self:
        """Read a book's unused columns, apart from those to `exclude`.

        `with_roles` are headings that other steps read, such as that of the present class.
        """
        sheet, layout = book.spells.sheet, book.spells.layout
        spare = [column for column in layout.spare(sheet) if column not in layout.overall.values()]
        excluded = [column for name in exclude for column in _to_exclude(sheet, name, spare)]
        taken = [*excluded, *(column for name in with_roles for column in _headed(sheet, name))]
        columns = [column for column in spare if column not in taken]
        one_in = int(book.census["rows"].sum() * max(len(columns), 1) // limits.SCREENED_CELLS) + 1
        names = list(dict.fromkeys(column.name for column in excluded))
        # Without such columns, the rows of a panel still show which policies are new.
        if not columns and (book.key != "policy" or book.first_period == book.last_period):
            return cls(pd.DataFrame(), {}, names, one_in)
        order = book.options.date_order
        cells = "".join(f", {_cell(sheet, c, order)} AS v{n}" for n, c in enumerate(columns))
        segments = (
            f"SELECT segment AS book_segment, row_number() OVER (ORDER BY segment) - 1 AS segment "
            f"FROM (SELECT DISTINCT segment FROM {book.rows})"
        )
        kept = "line, period, weight, exposure, reported, claims, amount"
        frame = book.database.frame(
            f"SELECT dense_rank() OVER (ORDER BY owner) - 1 AS policy, * EXCLUDE (owner, line, "
            f"book_segment) FROM (SELECT {book.key} AS owner, segment AS book_segment, {kept} FROM "
            f"{book.rows} WHERE hash({book.key}) % {one_in} = 0) JOIN ({segments}) USING "
            f"(book_segment) JOIN (SELECT line{cells} FROM {sheet.view}) USING (line) "
            "ORDER BY owner, period, line"
        )
        values = {c.name: _typed(frame.pop(f"v{n}")) for n, c in enumerate(columns)}
        return cls(frame, values, names, one_in)


def _headed(sheet: Sheet, name: str) -> list[Column]:
    """Return the columns that are headed `name`, alone or with a year as in `class 2019`."""
    words = {column: (year_in(column.name) or ("",))[0] for column in sheet.columns}
    return [c for c in sheet.columns if plain(name) in {plain(c.name), plain(words[c])} - {""}]


def _to_exclude(sheet: Sheet, name: str, spare: list[Column]) -> list[Column]:
    columns = _headed(sheet, name) or [sheet.column(name)]
    if used := [column for column in columns if column not in spare]:
        raise InputError(
            f'{sheet.name}: the model uses the column "{used[0].name}", so --exclude cannot name '
            "it. Take it out of one option or the other."
        )
    return columns


def _cell(sheet: Sheet, column: Column, date_order: str | None) -> str:
    """Return the SQL for a column as dates or numbers if it holds them, and otherwise as labels."""
    if column.kind == "date":
        return f"{column.sql}::DATE"
    # The user did not ask for this column, so a doubt about its cells must not stop the run.
    with contextlib.suppress(InputError):
        if labels.holds_numbers(sheet, column):
            return number(sheet, column, percent=1)
        is_other = f"NOT ({column.is_blank} OR regexp_matches({column.text}, '{_LIKE_DATE}'))"
        if not sheet.has(is_other):
            days = dates.read_periods(sheet, column, date_order, harmless=dates.same_year)
            if days.grain == "date":
                return dates.as_date(days.sql)
    return column.text


def _typed(cells: pd.Series) -> pd.Series:
    if cells.dtype.kind == "M":
        return cells
    if cells.dtype.kind in "fiu":
        return cells.astype(float).replace([np.inf, -np.inf], np.nan)
    codes, texts = pd.factorize(cells)
    tidy = np.array([*(labels.label_of(text) or None for text in texts), None], object)
    return pd.Series(pd.Categorical(tidy[codes]))
