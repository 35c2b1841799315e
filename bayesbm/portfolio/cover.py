"""When the policies of an open book were insured: their policy years, and which are in force.

Pricing, renewal, judging and the report all ask here. `years.py` has the calendar that they share
with the fit.
"""

from dataclasses import dataclass

import numpy as np

from bayesbm.errors import check_choice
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
LAPSED = "no cover in the last period"
# A renewal may come this many days before or after the anniversary.
_SLACK_DAYS = 7
_LONGEST_DAYS = round(365 * SEVERAL_YEARS)
_EPOCH = "DATE '1970-01-01'"
# Exposure up to this multiple of a month or a quarter is that of the period itself.
_ROUNDED_UP = 1.1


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


def in_force(book: Book) -> str:
    """Whether a policy is in force at the end of the book, as an aggregate of its rows.

    A policy without cover yet is in force. So is one with a later row without cover, as such a
    row states next year's factors.
    """
    if book.first_period == book.last_period and not book.options.as_at:
        return "true"
    moment, reach = _recent_cover(book)
    if moment == "period" and book.census["shortest"].min() >= LEAST_EXPOSURE:
        return f"bool_or(period >= {book.last_period})"
    insured = f"SELECT max({moment}), max(period) FROM {book.rows} WHERE {INSURED}"
    latest, last_period = book.database.row(insured)
    if latest is None:
        return "true"
    row = f"CASE WHEN {INSURED} THEN {moment} >= {latest - reach} ELSE period > {last_period} END"
    return f"(bool_or({row}) OR NOT bool_or({INSURED}))"


def _recent_cover(book: Book) -> tuple[str, int]:
    """The moment at which a row's cover ends, and how far before the latest it may lie.

    Yearly contracts end on their own anniversaries, so any of the last twelve months will do.
    """
    grain, longest = book.spells.grain, book.census["longest"].max()
    last_day = book.options.last_day()
    if last_day and book.database.exists(f"FROM {book.rows} WHERE finish >= {last_day:%Y%m%d}"):
        return f"({dates.as_date('finish')} - {_EPOCH})", 0
    if not dates.is_dated(grain) or 12 * longest <= _ROUNDED_UP * dates.MONTHS_IN.get(grain, 0):
        return "period", 0
    is_snapshots = 12 * longest <= _ROUNDED_UP * dates.MONTHS_IN["quarter"]
    reach = max(round(365 * longest) - _SLACK_DAYS, 0) if is_snapshots else 364
    if "end" in book.roles:
        return f"({dates.as_date('finish')} - {_EPOCH})", reach
    return f"({dates.as_date('period')} - {_EPOCH} + round(365 * exposure)::INTEGER)", reach


def drops_lapsed(lapsed: str) -> bool:
    """Read the option. Each command's word for keeping the policies is taken by both."""
    check_choice("treatment of lapsed policies", lapsed, ("keep", "renew", "drop"))
    return lapsed == "drop"


def set_aside_lapsed(book: Book) -> None:
    gone = f"SELECT {book.key} FROM {book.rows} GROUP BY {book.key} HAVING NOT {in_force(book)}"
    book.set_aside(LAPSED, f"{book.key} IN ({gone})")


@dataclass(frozen=True)
class YearsOfCover:
    """The book's rows with their `policy_year`, which counts from 0."""

    rows: str
    span: int
    notes: list[str]
    # The renewal date that ends a row's policy year, as SQL that may hold a window over `rows`.
    renewal_date: str


def first_day(book: Book) -> str | None:
    """The date on which a row's cover begins, as SQL, if the book gives days."""
    if book.spells.grain == "date":
        return dates.as_date("period")
    return dates.as_date("start") if "start" in book.roles else None


def _day_after(day: str) -> str:
    """The date after a row's cover, before any cut by --as-at."""
    by_exposure = f"{day} + round(365 * exposure)::INTEGER"
    return f"CASE WHEN expiry - {day} <= {_LONGEST_DAYS} THEN expiry ELSE {by_exposure} END"


def years_of_cover(book: Book, state: str, needs_dates: bool) -> YearsOfCover:
    """Group the rows into policy years. `state` is SQL for what changes only at a renewal.

    Unless `needs_dates`, the renewal date is worked out only where the years depend on it.
    """
    require_years(book, "Moving a policy once a year")
    calendar, day = book.calendar, first_day(book)
    rows, year, notes = book.rows, calendar.year_sql, []
    is_panel = book.key == "policy" and book.first_period < book.last_period
    has_own_years = is_panel and book.spells.grain == "date"
    first, last = calendar.years(np.array([book.first_period, book.last_period])).tolist()
    if day is None or book.options.year_starts or not (has_own_years or needs_dates):
        month, day_of_month = divmod(calendar.year_start, 100)
        renewal = f"make_date(({year})::INTEGER + 1, {month}, {day_of_month})"
    else:
        rows = f"({rows} LEFT JOIN {_anniversaries(book, day, state)} USING ({book.key}))"
        passed = f"floor(({day} - coalesce(anniversary, {day}) + {_SLACK_DAYS}) / 365.25)::INTEGER"
        renewal = _renewal_date(book, day, f"(anniversary + to_years({passed} + 1))::DATE")
        if has_own_years:
            year = f"year(coalesce(anniversary, {day})) + {passed}"
            first, last = book.database.row(f"SELECT min({year}), max({year}) FROM {rows}")
            notes.append(
                "A policy's years run back from its present renewal date. For a common day, give "
                "--year-starts."
            )
    if book.key == "line":
        year, first, last = "0", 0, 0
    numbered = f"SELECT *, ({year} - {first})::INTEGER AS policy_year FROM {rows}"
    return YearsOfCover(book.database.view("rows", numbered), last - first + 1, notes, renewal)


def _renewal_date(book: Book, day: str, next_anniversary: str) -> str:
    """An earlier year ended with its cover. The last one may have been cut short."""
    of_year = f"OVER (PARTITION BY {book.key}, policy_year)"
    ended = f"max(CASE WHEN {INSURED} THEN {_day_after(day)} END) {of_year}"
    anniversary = f"max({next_anniversary}) {of_year}"
    last = f"max(CASE WHEN {INSURED} THEN policy_year END) OVER (PARTITION BY {book.key})"
    is_anniversary = f"policy_year = {last} AND {ended} <= {anniversary} + {_SLACK_DAYS}"
    is_anniversary += f" OR abs({ended} - {anniversary}) <= {_SLACK_DAYS}"
    return f"CASE WHEN {is_anniversary} THEN {anniversary} ELSE {ended} END"


def _anniversaries(book: Book, day: str, state: str) -> str:
    """A table with one `anniversary` for each policy: a date on which one of its years began.

    That is a year before its cover ends, unless the last year was cut short. A row that runs
    across that date shows this, and so do a change of state after it and an open end. The latest
    known renewal is then taken instead.
    """
    key, slack, has_ends = book.key, _SLACK_DAYS, "end" in book.roles
    is_open = f"coalesce(expiry - {day} > {_LONGEST_DAYS}, true)" if book.options.as_at else "false"
    spells = (
        f"SELECT {key}, line, {day} AS begins, {_day_after(day)} AS ends, {state} AS state, "
        f"{is_open} AS is_open FROM {book.rows} WHERE {INSURED}"
    )
    began_a_year_before = (
        f"count(*) OVER (PARTITION BY {key} ORDER BY begins - {_EPOCH} "
        f"RANGE BETWEEN {365 + slack} PRECEDING AND {365 - slack} PRECEDING) > 0"
    )
    gap, length = "begins - lag(ends) OVER earlier", "ends - begins"
    is_renewal = (
        f"greatest({length}, lag({length}) OVER earlier, {gap}) >= {365 - slack} "
        f"OR (state <> lag(state) OVER earlier AND ({gap} > {slack} OR {began_a_year_before}))"
    )
    marked = (
        f"SELECT *, {is_renewal} AS is_renewal, "
        f"(max(ends) OVER (PARTITION BY {key}) - INTERVAL 1 YEAR)::DATE AS year_ago "
        f"FROM ({spells}) WINDOW earlier AS (PARTITION BY {key} ORDER BY begins, line)"
    )
    recent = f"FILTER (WHERE begins >= year_ago - {slack})"
    known = "max(begins) FILTER (WHERE is_renewal)"
    # An end that is worked out from a rounded exposure is less exact than a start.
    nearest = "NULL" if has_ends else f"min(begins) FILTER (abs(begins - year_ago) <= {slack})"
    return book.database.table(
        "anniversaries",
        f"SELECT {key}, CASE WHEN bool_or(is_open) OR min(state) {recent} < max(state) {recent} "
        f"THEN coalesce({known}, min(begins)) "
        f"WHEN bool_or(begins < year_ago - {slack} AND ends > year_ago + {slack}) "
        f"THEN coalesce({known}, min(begins) {recent}) "
        f"ELSE coalesce({nearest}, max(year_ago)) END AS anniversary "
        f"FROM ({marked}) GROUP BY {key}",
    )
