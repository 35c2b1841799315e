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
_YEAR_DAYS = 365
# A start that is worked out from an exposure may be this many days off.
_SPLIT_DAYS = 2
_LONGEST_DAYS = round(365 * SEVERAL_YEARS)
# Exposure up to this multiple of a month or a quarter is that of the period itself.
_ROUNDED_UP = 1.1
# An extract was cut on its last day if this share of the policies end there, in rows of so many
# different lengths.
_SHARE_CUT, _LENGTHS_CUT = 0.25, 30
# So many policies may run past that day, by a mistyped or an uncut date.
_SHARE_PAST_CUT = 0.005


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
    """Return an SQL aggregate for whether a policy is in force at the end of the book.

    A policy without cover yet is in force. So is one with a later row without cover, as such a
    row states next year's factors.
    """
    if book.first_period == book.last_period and "end" not in book.roles:
        return "true"
    end, reach = _end_of_cover(book)
    if end == "period" and book.census["shortest"].min() >= LEAST_EXPOSURE:
        return f"bool_or(period >= {book.last_period})"
    insured = f"SELECT max({end}), max(period) FROM {book.rows} WHERE {INSURED}"
    latest, last_period = book.database.row(insured)
    if latest is None:
        return "true"
    policy_end = f"max(CASE WHEN {INSURED} THEN {end} END)"
    may_be_cut = reach == _YEAR_DAYS - 1 and book.census["shortest"].min() < 1
    latest = _common_end(book, policy_end, latest) if may_be_cut else latest
    is_covered = f"{policy_end} >= {latest - reach}"
    if may_be_cut:
        is_covered += f" AND {_is_not_cancelled(book, end, policy_end, latest)}"
    return f"coalesce({is_covered} OR max(period) > {last_period}, true)"


def _end_of_cover(book: Book) -> tuple[str, int]:
    """Return SQL for the day or period in which a row's cover ends, and a tolerance.

    A policy is in force if its cover ends within that tolerance of the book's latest end.

    Yearly contracts end on their own anniversaries, so any of the last twelve months will do.
    """
    grain, longest = book.spells.grain, book.census["longest"].max()
    last_day, end = book.options.last_day(), dates.day_number(dates.as_date("finish"))
    if last_day and book.database.exists(f"FROM {book.rows} WHERE finish >= {last_day:%Y%m%d}"):
        return end, 0
    if 12 * longest <= _ROUNDED_UP * dates.MONTHS_IN.get(grain, 0):
        return "period", 0
    if "end" not in book.roles:
        if not dates.is_dated(grain):
            return "period", 0
        end = f"({dates.day_number(dates.as_date('period'))} + round(365 * exposure)::INTEGER)"
    is_snapshots = 12 * longest <= _ROUNDED_UP * dates.MONTHS_IN["quarter"]
    return end, max(round(365 * longest) - _SLACK_DAYS, 0) if is_snapshots else _YEAR_DAYS - 1


def _common_end(book: Book, policy_end: str, latest: int) -> int:
    """Return the day on which many policies end and next to none later, or else `latest`."""
    ends = book.database.frame(
        f"SELECT day, count(*) AS policies FROM (SELECT {policy_end} AS day FROM {book.rows} "
        f"GROUP BY {book.key}) WHERE day > {latest - 2 * _YEAR_DAYS} GROUP BY day ORDER BY day"
    )
    shares, usual = ends["policies"] / ends["policies"].sum(), int(ends["policies"].argmax())
    is_cut = shares[usual] > _SHARE_CUT and shares[usual + 1 :].sum() <= _SHARE_PAST_CUT
    return int(ends["day"][usual]) if is_cut else latest


def _is_not_cancelled(book: Book, end: str, policy_end: str, latest: int) -> str:
    """Return SQL for whether a policy covered in the last twelve months is still on the books.

    If most policies end on the book's last day, that is a common renewal date or the date of the
    extract, and those that end earlier have left. Beside a common renewal date, a few policies may
    have completed a year on an anniversary of their own. Where many leave in a year, fewer
    reach the last day, but their rows of all lengths still show the cut. Only policies that have
    renewed can tell a cut from a common date, as a newcomer's first row is short in both.
    """
    slack = _SLACK_DAYS / _YEAR_DAYS
    is_at_end = f"{policy_end} >= {latest - _SLACK_DAYS}"
    length = f"arg_max(exposure, ({INSURED}, {end}))"
    is_complete = (
        f"({length} >= {1 - slack} "
        f"OR abs(sum(exposure) - greatest(round(sum(exposure)), 1)) <= {slack})"
    )
    share_at_end, share_complete, lengths = book.database.row(
        "SELECT avg(is_at_end::INTEGER), "
        "coalesce(avg(is_complete::INTEGER) FILTER (is_at_end AND has_renewed), 1), "
        "count(DISTINCT length) FILTER (is_at_end) FROM ("
        f"SELECT {is_at_end} AS is_at_end, {is_complete} AS is_complete, {length} AS length, "
        f"sum(exposure) > {1 + slack} AS has_renewed "
        f"FROM {book.rows} GROUP BY {book.key} HAVING {policy_end} > {latest - _YEAR_DAYS})"
    )
    if share_at_end <= (_SHARE_CUT if lengths >= _LENGTHS_CUT else 0.5):
        return "true"
    if share_complete <= 0.5:
        return is_at_end
    # Rows that are split at the common date would go on to the next one if the policy did.
    is_split = f"bool_or(abs({end} - 365 * exposure - {latest - _YEAR_DAYS}) <= {_SPLIT_DAYS})"
    return f"({is_at_end} OR {is_complete} AND NOT {is_split})"


def drops_lapsed(lapsed: str) -> bool:
    """Return whether --lapsed drops lapsed policies. Both "keep" and "renew" keep them."""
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
    """Return the date on which a row's cover begins, as SQL, if the book gives days."""
    if book.spells.grain == "date":
        return dates.as_date("period")
    return dates.as_date("start") if "start" in book.roles else None


def _day_after(day: str) -> str:
    """Return the date after a row's cover, before any cut by --as-at."""
    by_exposure = f"{day} + round(365 * exposure)::INTEGER"
    return f"CASE WHEN expiry - {day} <= {_LONGEST_DAYS} THEN expiry ELSE {by_exposure} END"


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
    """Return the day that decides a row's policy year.

    It lies a little after the row's start, as a renewal may come early. It stays within the row,
    which may be only the last few days of a year.
    """
    half = f"CASE WHEN {ends} > {begins} THEN ({ends} - {begins} - 1) // 2 END"
    return f"({begins} + least({_SLACK_DAYS}, {half})::INTEGER)"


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
    is_anniversary = f"policy_year = {last} AND {ended} <= {anniversary} + {_SLACK_DAYS}"
    is_anniversary += f" OR abs({ended} - {anniversary}) <= {_SLACK_DAYS}"
    return f"CASE WHEN {is_anniversary} THEN {anniversary} ELSE {ended} END"


def _anniversaries(book: Book, day: str, state: str) -> str:
    """Create a table with one `anniversary` for each policy: a date on which a policy year began.

    That is a year before its cover ends, unless the last year was cut short. A row that runs
    across that date shows this, and so do a change of state after it and an open end. The latest
    known renewal is then taken instead. So is a row of the last year that begins on an anniversary
    of the last change of state.
    """
    key, slack, has_ends = book.key, _SLACK_DAYS, "end" in book.roles
    is_open = f"coalesce(expiry - {day} > {_LONGEST_DAYS}, true)" if book.options.as_at else "false"
    spells = (
        f"(SELECT {key}, line, period, {day} AS begins, {_day_after(day)} AS ends, "
        f"{state} AS state, {is_open} AS is_open FROM {book.rows} WHERE {INSURED})"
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
        f"RANGE BETWEEN {_YEAR_DAYS + slack} PRECEDING AND {_YEAR_DAYS - slack} PRECEDING) > 0"
    )
    gap, length = "begins - lag(ends) OVER earlier", "ends - begins"
    is_numbered = book.spells.grain == "number"
    begins_period = "period > lag(period) OVER earlier" if is_numbered else "dayofyear(begins) = 1"
    is_renewal = (
        f"greatest({length}, lag({length}) OVER earlier, {gap}) >= {_YEAR_DAYS} "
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
