"""Periods and dates.

A period is held as a number: a year or a period number as it is, 2019/20 as 2019, and a date, a
month or a quarter as the yyyymmdd of its first day. It is NULL where the cell is none of these.
"""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.numerics import Array
from bayesbm.portfolio.sheet import Column, Sheet

Grain = Literal["number", "split year", "quarter", "month", "date"]
FIRST_DATE = 10_000_000
ONE_YEAR = 10_000
NEW_YEAR = 101
MONTHS_IN: dict[Grain, int] = {"month": 1, "quarter": 3}

# A spreadsheet's numbers for the days of 1990 to 2049.
_SERIAL_ZERO, _SERIAL_DAYS = datetime.date(1899, 12, 30), range(32_874, 54_789)
_TWO_PARTS = re.compile(r"(\d{4}) ?[/–-] ?(\d\d|\d{4})")
_DAY_AND_MONTH = re.compile(r"(\d\d?)[./．／－-](\d\d?)[./．／－-]\d")
_QUARTERS = (r"(?P<year>\d{4})\W?Q(?P<part>[1-4])", r"Q(?P<part>[1-4])\W?(?P<year>\d{4})")
_MONTHS = (r"(?P<year>\d{4})[/M-](?P<part>\d\d?)", r"(?P<part>\d\d?)[/-](?P<year>\d{4})")
_NAMED_DAYS = (
    *("%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
    *("%d%b%Y", "%d%b%y"),
)
_NAMED_MONTHS = ("%b %Y", "%B %Y", "%b-%Y", "%b%Y")


@dataclass(frozen=True)
class Periods:
    sql: str
    grain: Grain

    @property
    def is_dated(self) -> bool:
        return is_dated(self.grain)


def is_dated(grain: Grain) -> bool:
    """Whether periods of this grain are days of the calendar, and not mere numbers."""
    return grain in ("quarter", "month", "date")


def same_order(day_first: Array, month_first: Array) -> bool:
    return np.array_equal(day_first.argsort(kind="stable"), month_first.argsort(kind="stable"))


def same_year(day_first: Array, month_first: Array) -> bool:
    return np.array_equal(day_first // ONE_YEAR, month_first // ONE_YEAR)


def read_periods(
    sheet: Sheet,
    column: Column,
    order: str | None,
    *,
    harmless: Callable[[Array, Array], bool] = np.array_equal,
    beside: Sequence[Column] = (),
    like: Grain | None = None,
) -> Periods:
    """Return the SQL and the grain of a column of periods or dates.

    `order` is "dmy" or "mdy". Without it, the order is inferred from the dates in this column and
    in the columns `beside`. If they are ambiguous the column is refused, unless `harmless` returns
    True for the day-first and the month-first keys. `like` is the expected grain.
    """
    if column.kind == "date":
        key = f"year({column.sql}) * 10000 + month({column.sql}) * 100 + day({column.sql})"
        return Periods(f"({key})::DOUBLE", "date")
    says_date = like == "date" or "date" in column.name.lower()
    if column.kind in ("integer", "real"):
        (latest,) = sheet.database.row(
            f"SELECT max({column.sql}) FROM {sheet.view} WHERE {column.sql} < 1e15"
        )
        if not latest or (latest < FIRST_DATE and not (says_date and latest in _SERIAL_DAYS)):
            return Periods(f"{column.sql}::DOUBLE", "number")
    texts = _distinct(sheet, column)
    others = [text for other in beside if other.kind == "text" for text in _distinct(sheet, other)]
    month_first = order == "mdy" if order else _month_first([*texts, *others])
    split = like not in ("month", "date") and _are_split_years(texts)
    parsed = [_parse(text, bool(month_first), split) for text in texts]
    if says_date and all(grain is None or key in _SERIAL_DAYS for key, grain in parsed):
        days = [_SERIAL_ZERO + datetime.timedelta(key) if grain else None for key, grain in parsed]
        keys = np.array([float(f"{day:%Y%m%d}") if day else np.nan for day in days])
        return Periods(_lookup(sheet, column, texts, keys), "date")
    keys = np.array([key for key, _ in parsed], float)
    if month_first is None:
        swapped = np.array([_parse(text, True, split)[0] for text in texts], float)
        if (is_period := ~np.isnan(keys)).any() and not harmless(
            keys[is_period], swapped[is_period]
        ):
            unclear = _lookup(sheet, column, texts, is_period & (keys != swapped))
            problem = "a date that could be day-first or month-first"
            sheet.reject(column, unclear, problem, "Give --date-order dmy or mdy.")
    grains = [grain for _, grain in parsed if grain]
    common: Grain = max(sorted(set(grains)), key=grains.count, default="number")
    if len(set(grains)) > 1:
        odd = _lookup(sheet, column, texts, np.array([g not in (None, common) for _, g in parsed]))
        sheet.reject(column, odd, f"a period of another kind than the others ({common}s)")
    if all(map(_spells_key, texts, keys)):
        # A cast is much quicker than a look-up.
        return Periods(f"try_cast(replace({_without_time(column)}, '-', '') AS DOUBLE)", common)
    return Periods(_lookup(sheet, column, texts, keys), common)


def _spells_key(text: str, key: float) -> bool:
    """Whether a cell's digits are its period's key, as in 2019 or 2019-03-31."""
    is_digits = re.fullmatch(r"[0-9][0-9-]*", text)
    return bool(is_digits and float(text.replace("-", "")) == key)


def parse_period(text: str, like: Grain) -> float:
    """Return the key of a period typed by a user for a book of grain `like`; NaN if invalid."""
    return _parse(text, False, like != "month" and _are_split_years([text]))[0]


def period_text(key: float, grain: Grain) -> str:
    number = int(key)
    year, month = number // ONE_YEAR, number // 100 % 100
    shown = {
        "split year": f"{number}/{(number + 1) % 100:02d}",
        "quarter": f"{year}Q{(month + 2) // 3}",
        "month": f"{year}-{month:02d}",
        "date": f"{year}-{month:02d}-{number % 100:02d}",
    }
    return shown.get(grain, str(number))


def parse_year_start(text: str) -> int:
    """Parse MM-DD as the number mmdd."""
    try:
        day = datetime.datetime.strptime(f"2001-{text.strip()}", "%Y-%m-%d")
    except ValueError:
        raise InputError(f'Write --year-starts as MM-DD, such as 07-01, not "{text}".') from None
    return 100 * day.month + day.day


def policy_year(date: str, year_start: int) -> str:
    """Return the year in which the policy year of a date begins, as SQL."""
    return f"floor(({date} - {year_start}) / {ONE_YEAR})"


def as_date(key: str) -> str:
    return (
        f"make_date(({key})::BIGINT // 10000, ({key})::BIGINT // 100 % 100, ({key})::BIGINT % 100)"
    )


def day_number(date: str) -> str:
    """Return the days from 1 January 1970 to a date, as SQL."""
    return f"({date} - DATE '1970-01-01')::BIGINT"


def _without_time(column: Column) -> str:
    # SAS joins the time with a colon, as in 15MAR2018:00:00:00.
    time = r"^(\s*\d\d?[A-Za-z]{3}\d{2,4}):\d.*|,?[T ]\d\d?:.*"
    stripped = rf"regexp_replace({column.text}, '{time}', '\1')"
    return f"CASE WHEN contains({column.text}, ':') THEN {stripped} ELSE {column.text} END"


def _distinct(sheet: Sheet, column: Column) -> list[str]:
    rows = sheet.database.rows(
        f"SELECT DISTINCT {_without_time(column)} AS cell FROM {sheet.view} "
        f"WHERE cell IS NOT NULL LIMIT {limits.PERIODS + 1}"
    )
    limits.enforce(f'Periods in "{column.name}"', len(rows), limits.PERIODS, "Is it a period?")
    return sorted(text for (text,) in rows)


def _lookup(sheet: Sheet, column: Column, texts: list[str], values: Array) -> str:
    table = pa.table({"cell": pa.array(texts, "str"), "found": pa.array(values, from_pandas=True)})
    name = sheet.database.register("periods", table)
    return f"(SELECT found FROM {name} WHERE cell = {_without_time(column)})"


def _month_first(texts: Iterable[str]) -> bool | None:
    """Return whether the dates put the month first, or None if they do not tell.

    If they disagree the majority decides, and the others then fail to parse.
    """
    pairs = [(int(m[1]), int(m[2])) for text in texts if (m := _DAY_AND_MONTH.match(text.strip()))]
    days_first = sum(31 >= first > 12 >= second for first, second in pairs)
    months_first = sum(31 >= second > 12 >= first for first, second in pairs)
    return None if days_first == months_first else months_first > days_first


def _are_split_years(texts: Iterable[str]) -> bool:
    """Return whether texts such as 2011/12 are split years.

    They are taken as months only if one of them, such as 2011/11, cannot be a split year.
    """
    pairs = [(int(m[1]), int(m[2])) for text in texts if (m := _TWO_PARTS.fullmatch(text.strip()))]
    return not any(second <= 12 and (first + 1) % 100 != second for first, second in pairs)


def _parse(text: str, month_first: bool, split: bool) -> tuple[float, Grain | None]:
    text = unicodedata.normalize("NFKC", text).strip().lstrip("'")
    if match := re.fullmatch(r"(-?\d{1,15})([.,]0{1,2})?", text):
        is_date = len(match[1]) == 8 and int(match[1]) >= FIRST_DATE
        return _day(match[1], ["%Y%m%d"], "date") if is_date else (int(match[1]), "number")
    if match := re.fullmatch(r"([12])[,. '’](\d{3})([.,]0+)?", text):
        return int(match[1] + match[2]), "number"
    if match := re.fullmatch(r"(?i)(?:year|yr|y|fy|py|uy|uwy|period|p)[ _]?(\d{1,4})", text):
        return int(match[1]), "number"
    if split and (match := _TWO_PARTS.fullmatch(text)):
        follows = int(match[2]) in (int(match[1]) + 1, (int(match[1]) + 1) % 100)
        return (int(match[1]), "split year") if follows else (np.nan, None)
    for grain, patterns in zip(MONTHS_IN, (_MONTHS, _QUARTERS), strict=True):
        for pattern in patterns:
            if match := re.fullmatch(pattern, text, re.I):
                month = 1 + MONTHS_IN[grain] * (int(match["part"]) - 1)
                return _day(f"{match['year']}-{month}", ["%Y-%m"], grain)
    order = "%m-%d" if month_first else "%d-%m"
    layouts = ("%Y-%m-%d", f"{order}-%Y", f"{order}-%y", *_NAMED_DAYS)
    as_day = _day(re.sub(r"[./]", "-", text), layouts, "date")
    return as_day if as_day[1] else _day(text, _NAMED_MONTHS, "month")


def _day(text: str, layouts: Iterable[str], grain: Grain) -> tuple[float, Grain | None]:
    for layout in layouts:
        try:
            day = datetime.datetime.strptime(text, layout)
        except ValueError:
            continue
        if day.year >= 1000:
            return day.year * ONE_YEAR + day.month * 100 + day.day, grain
    return np.nan, None
