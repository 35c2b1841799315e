"""Numbers, claim counts and periods, as people type them."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from bayesbm.numerics import Array
from bayesbm.portfolio.table import Table, cell_text, texts

MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "-", "–", "—"}
# Dates are held as yyyymmdd, so any period from here on is a date.
FIRST_DATE = 10_000_000

_DECORATION = re.compile(r"[\s'’€$£¥]|^(EUR|USD|GBP|CHF|SEK)|(EUR|USD|GBP|CHF|SEK|kr)$")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_STYLES = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}})(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_OPEN = re.compile(r"(?:>=|≥|=>)\s*(\d+)|(\d+)\s*(?:\+|or more|and more|and over)|>\s*(\d+)", re.I)


def _bare(text: str) -> str:
    text = _DECORATION.sub("", text.strip()).replace("−", "-").removesuffix("%")
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def _marks(values: Any) -> set[str]:
    """The decimal marks that some value proves, by being a number with only that one."""
    found = set()
    for value in values:
        if isinstance(value, str) and ("." in value or "," in value):
            fits = [mark for mark, style in _STYLES.items() if style.fullmatch(_bare(value))]
            found |= set(fits) if len(fits) == 1 else set()
    return found


def _decimal_mark(table: Table, column: str, distinct: Array, whole: bool) -> str:
    if table.decimal:
        return table.decimal
    proven = _marks(distinct)
    if len(proven) == 2:
        commas = table.frame[column].map(lambda value: _marks([value]) == {","})
        table.reject(column, commas, "a decimal comma where others have a point", "Give --decimal.")
    unclear = [v for v in distinct if isinstance(v, str) and _EITHER.fullmatch(_bare(v))]
    if proven or not unclear:
        return proven.pop() if proven else "."
    separators = {_bare(value)[-4] for value in unclear}
    if whole and len(separators) == 1 and not all(v.strip().endswith("000") for v in unclear):
        return "," if separators == {"."} else "."
    elsewhere = _marks(table.frame.head(2000).to_numpy().ravel())
    if len(elsewhere) == 1:
        return elsewhere.pop()
    if not (separators == {"."} and table.delimiter in (",", "")):
        problem = "a number whose separator could mark decimals or thousands"
        way_out = 'Remove any thousands separators, or for claims give --decimal "." or ",".'
        table.reject(column, table.frame[column].isin(unclear), problem, way_out)
    return "."


def numbers(table: Table, column: str, *, whole: bool = False, percent: float = 0.01) -> Array:
    """The column as floats: NaN where it is empty, and infinite where it is not a number."""
    values = table.frame[column]
    if values.dtype.kind in "biuf":
        return values.to_numpy(float, na_value=np.nan)
    codes, distinct = pd.factorize(values.astype(object), use_na_sentinel=False)
    mark = _decimal_mark(table, column, distinct, whole)
    group = "," if mark == "." else "."

    def parse(value: Any) -> float:
        if isinstance(value, int | float | np.number):
            return float(value)
        text = cell_text(value).strip()
        if text.lower() in MISSING:
            return np.nan
        bare = _bare(text)
        if not (_STYLES[mark].fullmatch(bare) and re.match(r"[+-]?[.,]?\d", bare)):
            return np.inf
        return float(bare.replace(group, "").replace(mark, ".")) * (percent if "%" in text else 1)

    return np.array([parse(value) for value in distinct], dtype=float)[codes]


def required_numbers(table: Table, column: str, **options: Any) -> Array:
    values = numbers(table, column, **options)
    table.reject(column, ~np.isfinite(values), "no number")
    return values


def open_count(cell: Any) -> int | None:
    """The least count of an open cell such as `8+`, `>=8` or `≥ 8`."""
    if not (isinstance(cell, str) and (match := _OPEN.fullmatch(cell.strip().lstrip("'")))):
        return None
    return int(match[3]) + 1 if match[3] else int(match[1] or match[2])


def count_heading(label: str) -> tuple[int, bool] | None:
    """The count that heads a column such as `2` or `3+ claims`, and whether it is open."""
    label = re.sub(r"(?i)\s*claims?\s*|^k\s*=\s*|[.,]0+$", "", label)
    if label.isdecimal() and int(label) < 1000:
        return int(label), False
    least = open_count(label)
    return None if least is None else (least, True)


def claim_counts(table: Table, column: str) -> tuple[Array, Array]:
    """The counts, and which of them are open."""
    counts, is_open = numbers(table, column).copy(), np.zeros(len(table.frame), bool)
    for row in np.flatnonzero(np.isinf(counts)):
        if (least := open_count(table.frame[column].iloc[row])) is not None:
            counts[row], is_open[row] = least, True
    return counts, is_open


def periods(table: Table, column: str) -> Array:
    """Years or period numbers as they are, dates as yyyymmdd, and NaN for anything else."""
    values = table.frame[column]
    if values.dtype.kind in "iuf":
        return values.to_numpy(float, na_value=np.nan)
    codes, distinct = pd.factorize(texts(values).str.strip())
    dayless = [re.match(r"(\d\d?)[./-](\d\d?)[./-]\d", text) for text in distinct]
    parts = [(int(match[1]), int(match[2])) for match in dayless if match]
    month_first = any(second > 12 for _, second in parts)
    if not month_first and not any(first > 12 for first, _ in parts):
        _refuse_if_order_matters(table, column, distinct, parts)
    return np.array([period_key(text, month_first) for text in distinct], dtype=float)[codes]


def _refuse_if_order_matters(table: Table, column: str, distinct: Any, parts: Any) -> None:
    """Day and month may be swapped harmlessly as long as the dates keep their order."""
    keys = [np.array([period_key(text, first) for text in distinct]) for first in (False, True)]
    if parts and not np.array_equal(keys[0].argsort(kind="stable"), keys[1].argsort(kind="stable")):
        unclear = texts(table.frame[column]).str.strip().isin(distinct[keys[0] != keys[1]])
        problem = "a date that could be day-first or month-first"
        table.reject(column, unclear, problem, "Write dates as YYYY-MM-DD.")


def period_key(text: str, month_first: bool = False) -> float:
    if re.fullmatch(r"-?\d+([.,]0+)?", text):
        return float(re.split(r"[.,]", text)[0])
    if match := re.fullmatch(r"([12])[,. '\u00a0\u202f](\d{3})", text):
        return float(match[1] + match[2])
    if match := re.fullmatch(r"(\d{4})[/-](\d{2}|\d{4})", text):
        # 2011/12 is a policy year or a month; both keep their order this way.
        return int(match[1]) * 10_000 + int(match[2][-2:]) * 100 + 1
    day = re.split(r"[T ]\d\d?:", text)[0]
    for separator in "./":
        day = day.replace(separator, "-")
    order = "%m-%d" if month_first else "%d-%m"
    named = ("%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y")
    for layout in ("%Y-%m-%d", f"{order}-%Y", f"{order}-%y", *named):
        try:
            date = datetime.datetime.strptime(day, layout)
        except ValueError:
            continue
        return date.year * 10_000 + date.month * 100 + date.day
    return np.nan
