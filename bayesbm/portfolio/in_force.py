"""Where a book ends, and which of its policies are in force then.

Pricing, renewal, the backtest and the report all ask here.
"""

from bayesbm.errors import check_choice, counted_policies
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.cells import dates
from bayesbm.portfolio.checks import LEAST_EXPOSURE
from bayesbm.portfolio.cover import INSURED, LONGEST_DAYS, SLACK_DAYS, YEAR_DAYS, first_day
from bayesbm.portfolio.years import SEVERAL_YEARS, STRAGGLERS

LAPSED = "no cover in the last period"
# A start that is worked out from an exposure may be this many days off.
_SPLIT_DAYS = 2
# Exposure up to this multiple of a month or a quarter is that of the period itself.
_ROUNDED_UP = 1.1
# An extract was cut on its last day if this share of the policies end there, in rows of so many
# different lengths.
_SHARE_CUT, _LENGTHS_CUT = 0.25, 30
# So many policies may run past that day, by a mistyped or an uncut date.
_SHARE_PAST_CUT = 0.005
# Late rows are stragglers if over this many rows end for each that begins.
_ENDS_PER_STRAGGLER = 2
# The policies in force are doubted below these shares of the exposure of the book's last year, and
# of the year before.
_LEAST_OF_LAST_YEAR, _LEAST_OF_YEAR_BEFORE = 0.75, 0.5


def in_force(book: Book) -> str:
    """Return an SQL aggregate for whether a policy is in force at the end of the book.

    A policy without cover yet is in force. So is one with a later row without cover, as such a
    row states next year's factors.
    """
    if book.first_period == book.last_period and "end" not in book.roles:
        return "true"
    end, reach = _end_of_cover(book)
    if end == "period" and book.census["shortest"].min() >= LEAST_EXPOSURE:
        return f"bool_or(period >= {last_start(book)})"
    begins = end
    if end != "period":
        begins = dates.day_number(first_day(book) or dates.as_date("period"))
    if (began := last_start(book, begins, end)) is None:
        return "true"
    latest, last_period, usual_length = book.database.row(
        f"SELECT max({end}) FILTER ({begins} <= {began}), max(period), "
        f"avg(({end} - {begins} <= {LONGEST_DAYS})::INTEGER) > 0.5 FROM {book.rows} WHERE {INSURED}"
    )
    policy_end = f"max(CASE WHEN {INSURED} THEN {end} END)"
    is_yearly = reach == YEAR_DAYS - 1
    may_be_cut = is_yearly and book.census["shortest"].min() < 1
    latest = _common_end(book, policy_end, latest) if may_be_cut else latest
    # A leap year or a longer contract ends over a year after the last renewal, and so would make
    # those that were due on that day look lapsed.
    earliest = min(latest - reach, began) if is_yearly and usual_length else latest - reach
    is_covered = f"{policy_end} >= {earliest}"
    if may_be_cut:
        is_covered += f" AND {_is_not_cancelled(book, end, policy_end, latest)}"
    return f"coalesce({is_covered} OR max(period) > {last_period}, true)"


def last_start(book: Book, begins: str = "period", ends: str | None = None) -> float | None:
    """Return the last period or day in which insured rows begin, without any stragglers.

    Stragglers are a few late rows, such as renewals that were written ahead, while far more rows
    end without a renewal. `begins` and `ends` are SQL for a row's first and last period or day.
    """
    rows = book.database.frame(
        f"SELECT {begins} AS begins, {ends or begins} AS ends, {book.calendar.year_sql} AS year, "
        f"sum(weight) AS count, sum(weight * exposure) AS exposure FROM {book.rows} "
        f"WHERE {INSURED} GROUP BY ALL"
    )
    if rows.empty:
        return None
    starts = rows.groupby("begins")["count"].sum()
    later = starts.sum() - starts.cumsum()
    early = (later <= STRAGGLERS * rows.groupby("year")["exposure"].sum().max()).idxmax()
    last = starts.index[-1]
    ending = rows["count"][rows["ends"].between(early, last, inclusive="left")].sum()
    return float(early if ending > _ENDS_PER_STRAGGLER * later[early] else last)


def doubts_about_leavers(book: Book, policies_in_force: float) -> list[str]:
    """Return a warning if far fewer policies are in force than were lately insured."""
    # Rows of several years put all their exposure in the first.
    if book.options.as_at or book.census["longest"].max() > SEVERAL_YEARS:
        return []
    years = book.database.frame(
        f"SELECT {book.calendar.year_sql} AS year, sum(weight * exposure) AS exposure "
        f"FROM {book.rows} WHERE {INSURED} GROUP BY ALL ORDER BY year DESC LIMIT 2"
    )
    least_shares = _LEAST_OF_LAST_YEAR, _LEAST_OF_YEAR_BEFORE
    for (year, exposure), least in zip(years.to_numpy(), least_shares, strict=False):
        if policies_in_force < least * exposure:
            way_out = "give the date of the extract as --as-at"
            if "end" not in book.roles:
                way_out = "remove the rows of a period that has only begun"
            return [
                f"Next year's totals are for the {counted_policies(policies_in_force)} in force, "
                f"but {book.name} has {exposure:,.0f} policy-years in "
                f"{book.calendar.label(int(year))}. If the others have not left, {way_out}."
            ]
    return []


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
    return end, max(round(365 * longest) - SLACK_DAYS, 0) if is_snapshots else YEAR_DAYS - 1


def _common_end(book: Book, policy_end: str, latest: int) -> int:
    """Return the day on which many policies end and next to none later, or else `latest`."""
    ends = book.database.frame(
        f"SELECT day, count(*) AS policies FROM (SELECT {policy_end} AS day FROM {book.rows} "
        f"GROUP BY {book.key}) WHERE day > {latest - 2 * YEAR_DAYS} GROUP BY day ORDER BY day"
    )
    shares, usual = ends["policies"] / ends["policies"].sum(), int(ends["policies"].argmax())
    is_cut = shares[usual] > _SHARE_CUT and shares[usual + 1 :].sum() <= _SHARE_PAST_CUT
    return int(ends["day"][usual]) if is_cut else latest


def _is_not_cancelled(book: Book, end: str, policy_end: str, latest: int) -> str:
    """Return SQL for whether a policy covered in the last twelve months is still on the books.

    If most policies end on the book's last day, that day is a common renewal date or the date of
    the extract, and policies that end earlier have left. With a common renewal date, a policy that
    completed a year on a different anniversary stays too. A smaller share of policies suffices if
    their last rows have many different lengths, which shows that an extract cut them off. Only
    renewed policies can tell the two kinds of date apart, as a newcomer's first row is short under
    both.
    """
    slack = SLACK_DAYS / YEAR_DAYS
    is_at_end = f"{policy_end} >= {latest - SLACK_DAYS}"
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
        f"FROM {book.rows} GROUP BY {book.key} HAVING {policy_end} > {latest - YEAR_DAYS})"
    )
    if share_at_end <= (_SHARE_CUT if lengths >= _LENGTHS_CUT else 0.5):
        return "true"
    if share_complete <= 0.5:
        return is_at_end
    # Rows that are split at the common date would go on to the next one if the policy did.
    is_split = f"bool_or(abs({end} - 365 * exposure - {latest - YEAR_DAYS}) <= {_SPLIT_DAYS})"
    return f"({is_at_end} OR {is_complete} AND NOT {is_split})"


def drops_lapsed(lapsed: str) -> bool:
    """Return whether --lapsed drops lapsed policies. Both "keep" and "renew" keep them."""
    check_choice("treatment of lapsed policies", lapsed, ("keep", "renew", "drop"))
    return lapsed == "drop"


def set_aside_lapsed(book: Book) -> None:
    policies = book.database.table(
        "policies",
        f"SELECT {book.key}, max(weight) AS weight, {in_force(book)} AS is_in_force "
        f"FROM {book.rows} GROUP BY {book.key}",
    )
    (kept,) = book.database.row(f"SELECT sum(weight * is_in_force::INTEGER) FROM {policies}")
    book.warnings += doubts_about_leavers(book, kept)
    gone = f"SELECT {book.key} FROM {policies} WHERE NOT is_in_force"
    book.set_aside(LAPSED, f"{book.key} IN ({gone})")
