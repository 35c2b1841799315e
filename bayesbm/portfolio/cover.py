"""When the policies of an open book were insured, and where their policy years begin and end.

Pricing, renewal and judging all ask here. `years.py` has the calendar that they share with the fit.
"""

from dataclasses import dataclass

import numpy as np

from bayesbm.portfolio.book import Book
from bayesbm.portfolio.cells import dates
from bayesbm.portfolio.checks import LEAST_EXPOSURE
from bayesbm.portfolio.years import (
    MOST_OF_A_YEAR,
    SEVERAL_YEARS,
    are_calendar_years,
    short_periods_error,
)

INSURED = f"exposure >= {LEAST_EXPOSURE}"
# A renewal may come this many days before or after the anniversary.
SLACK_DAYS = 7
YEAR_DAYS = 365
LONGEST_DAYS = round(365 * SEVERAL_YEARS)


def has_short_periods(book: Book) -> bool:
    """Whether the periods are numbered 1, 2, 3 and no policy has most of a year in any of them."""
    if book.spells.grain != "number" or book.first_period == book.last_period:
        return False
    is_yearly = are_calendar_years(book.first_period, book.last_period)
    if is_yearly or book.census["longest"].max() >= MOST_OF_A_YEAR:
        return False
    return not book.database.exists(
        f"SELECT 1 FROM {book.rows} GROUP BY {book.key}, period "
        f"HAVING sum(exposure) >= {MOST_OF_A_YEAR} OR period <> floor(period)"
    )


def require_years(book: Book, purpose: str) -> None:
    """Refuse a book whose periods cannot be grouped into years."""
    if has_short_periods(book):
        raise short_periods_error(book.name, purpose)


@dataclass(frozen=True)
class YearsOfCover:
    """The book's rows with their `policy_year`, which counts from 0."""

    rows: str
    span: int
    notes: list[str]
    # The renewal date that ends a row's policy year, as SQL that may hold a window over `rows`.
    renewal_date: str


def first_day(book: Book) -> str | None:
    """Return the date on which a row's cover begins, as SQL, if the book gives days."""
    if book.spells.grain == "date":
        return dates.as_date("period")
    return dates.as_date("start") if "start" in book.roles else None


def is_written(book: Book) -> str:
    """Return SQL for whether a row has cover, or would have it but for the cut by --as-at."""
    last_day = book.options.last_day()
    return f"({INSURED} OR start > {last_day:%Y%m%d})" if last_day else INSURED


def _day_after(day: str) -> str:
    """Return the date after a row's cover, before any cut by --as-at."""
    by_exposure = f"{day} + round(365 * exposure)::INTEGER"
    return f"CASE WHEN expiry - {day} <= {LONGEST_DAYS} THEN expiry ELSE {by_exposure} END"


def has_anniversary_years(book: Book) -> bool:
    """Whether a policy's years follow its own anniversary, and not the book's periods.

    They do if the periods are dates, or are merely the calendar years of the rows' first days.
    """
    if book.key != "policy" or book.first_period == book.last_period or book.options.year_starts:
        return False
    if book.spells.grain != "number" or "end" not in book.roles:
        return book.spells.grain == "date"
    year = dates.policy_year("start", dates.NEW_YEAR)
    return not book.database.exists(f"FROM {book.rows} WHERE {INSURED} AND period <> {year}")


def years_of_cover(book: Book, state: str, needs_dates: bool) -> YearsOfCover:
    """Group the rows into policy years. `state` is SQL for what changes only at a renewal.

    Unless `needs_dates`, the renewal date is worked out only where the years depend on it.
    """
    require_years(book, "Moving a policy once a year")
    calendar, day = book.calendar, first_day(book)
    rows, year, notes = book.rows, calendar.year_sql, []
    by_anniversary = has_anniversary_years(book)
    first, last = calendar.years(np.array([book.first_period, book.last_period])).tolist()
    if day is None or book.options.year_starts or not (by_anniversary or needs_dates):
        month, day_of_month = divmod(calendar.year_start, 100)
        renewal = f"make_date(({year})::INTEGER + 1, {month}, {day_of_month})"
    else:
        rows = _with_anniversaries(book, day, state)
        renewal = _renewal_date(book, day, "(anniversary + to_years(years_passed + 1))::DATE")
        if by_anniversary:
            year = "year(anniversary) + years_passed"
            first, last = book.database.row(f"SELECT min({year}), max({year}) FROM {rows}")
            notes.append(
                "A policy's years run back from its present renewal date. For a common day, give "
                "--year-starts."
            )
    if book.key == "line":
        year, first, last = "0", 0, 0
    numbered = f"SELECT *, ({year} - {first})::INTEGER AS policy_year FROM {rows}"
    return YearsOfCover(book.database.view("rows", numbered), last - first + 1, notes, renewal)


def _placed(begins: str, ends: str) -> str:
    """Return SQL for the day that decides a row's policy year.

    That day is a little after the row's start, as a renewal may come early. It stays within the
    row, which may be only the last few days of a year.
    """
    half = f"CASE WHEN {ends} > {begins} THEN ({ends} - {begins} - 1) // 2 END"
    return f"({begins} + least({SLACK_DAYS}, {half})::INTEGER)"


def _with_anniversaries(book: Book, day: str, state: str) -> str:
    """Return SQL for the rows with their policy's `anniversary` and whole `years_passed` since."""
    placed = (
        f"SELECT * REPLACE (coalesce(anniversary, {day}) AS anniversary), "
        f"{_placed(day, _day_after(day))} AS placed FROM {book.rows} "
        f"LEFT JOIN {_anniversaries(book, day, state)} USING ({book.key})"
    )
    years = "(year(placed) - year(anniversary))::INTEGER"
    passed = f"{years} - (anniversary + to_years({years}) > placed)::INTEGER"
    return f"(SELECT * EXCLUDE (placed), {passed} AS years_passed FROM ({placed}))"


def _renewal_date(book: Book, day: str, next_anniversary: str) -> str:
    """Return SQL for the renewal date that ends a row's policy year.

    An earlier year ended with its cover. The last year may have been cut short, so it runs to the
    next anniversary.
    """
    of_year = f"OVER (PARTITION BY {book.key}, policy_year)"
    ended = f"max(CASE WHEN {INSURED} THEN {_day_after(day)} END) {of_year}"
    anniversary = f"max({next_anniversary}) {of_year}"
    last = f"max(CASE WHEN {INSURED} THEN policy_year END) OVER (PARTITION BY {book.key})"
    is_anniversary = f"policy_year = {last} AND {ended} <= {anniversary} + {SLACK_DAYS}"
    is_anniversary += f" OR abs({ended} - {anniversary}) <= {SLACK_DAYS}"
    return f"CASE WHEN {is_anniversary} THEN {anniversary} ELSE {ended} END"


def _anniversaries(book: Book, day: str, state: str) -> str:
    """Create a table with one `anniversary` for each policy, and return the table's name.

    An anniversary is a date on which a policy year began. By default it is one year before the
    cover ends. An open end, a change of `state` after that date, or a row that runs across it shows
    that the last year was cut short, and the latest known renewal is then taken. If a row of the
    last year begins on an anniversary of the last change of state, that day may be taken instead.
    """
    key, slack, has_ends = book.key, SLACK_DAYS, "end" in book.roles
    is_open = f"coalesce(expiry - {day} > {LONGEST_DAYS}, true)" if book.options.as_at else "false"
    spells = (
        f"(SELECT {key}, line, period, {day} AS begins, {_day_after(day)} AS ends, "
        f"{state} AS state, {is_open} AS is_open FROM {book.rows} WHERE {is_written(book)})"
    )
    # A last row of a whole year settles it, which spares most policies the windows below.
    # One of 365 days in a leap year does not, as it may have begun a day after the anniversary.
    policies = book.database.table(
        "policies",
        f"SELECT {key}, max(begins) AS last_start, (max(ends) - INTERVAL 1 YEAR)::DATE AS "
        "year_ago, year_ago - last_start IN (0, 1) AND NOT "
        f"bool_or(is_open) AS is_settled FROM {spells} GROUP BY {key}",
    )
    began_a_year_before = (
        f"count(*) OVER (PARTITION BY {key} ORDER BY {dates.day_number('begins')} "
        f"RANGE BETWEEN {YEAR_DAYS + slack} PRECEDING AND {YEAR_DAYS - slack} PRECEDING) > 0"
    )
    gap, length = "begins - lag(ends) OVER earlier", "ends - begins"
    is_numbered = book.spells.grain == "number"
    begins_period = "period > lag(period) OVER earlier" if is_numbered else "dayofyear(begins) = 1"
    is_renewal = (
        f"greatest({length}, lag({length}) OVER earlier, {gap}) >= {YEAR_DAYS} "
        f"OR (is_change AND ({gap} > {slack} OR {begins_period} OR {began_a_year_before}))"
    )
    marked = (
        f"SELECT *, state <> lag(state) OVER earlier AS is_change, {is_renewal} AS is_renewal "
        f"FROM {spells} JOIN {policies} USING ({key}) WHERE NOT is_settled "
        f"WINDOW earlier AS (PARTITION BY {key} ORDER BY begins, line)"
    )
    recent = f"FILTER (WHERE {_placed('begins', 'ends')} >= year_ago)"
    last_renewal = "max(begins) FILTER (WHERE is_renewal)"
    changed = "max(begins) FILTER (WHERE is_change)"
    recurs = f"({changed} + to_years(date_sub('year', {changed}, max(begins))::INTEGER))::DATE"
    # An end that is worked out from a rounded exposure is less exact than a start.
    distance = "abs(begins - year_ago)"
    nearest = "NULL" if has_ends else f"arg_min(begins, {distance}) FILTER ({distance} <= {slack})"
    return book.database.table(
        "anniversaries",
        f"SELECT {key}, last_start AS anniversary FROM {policies} WHERE is_settled UNION ALL "
        f"SELECT {key}, CASE WHEN bool_or(is_open) OR min(state) {recent} < max(state) {recent} "
        f"THEN coalesce({last_renewal}, min(begins)) "
        f"WHEN list_contains(list(begins) {recent}, {recurs}) THEN {recurs} "
        f"WHEN bool_or(begins < year_ago - {slack} AND ends > year_ago + {slack}) "
        f"THEN coalesce({last_renewal}, min(begins) {recent}) "
        f"ELSE coalesce({nearest}, max(year_ago)) END FROM ({marked}) GROUP BY {key}",
    )
