"""Where a book ends, and which of its policies are in force then.

Pricing, renewal, the backtest and the report all ask here.
"""

from functools import partial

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
# Late rows are stragglers if over this many rows end for each that begins.
_ENDS_PER_STRAGGLER = 2
# The policies in force are doubted below this share of those that were lately insured. A whole year
# earlier, the lower share applies, as more leave in that time.
_LEAST_OF_LATELY, _LEAST_OF_YEAR_BEFORE = 0.75, 0.5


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
    latest, last_period, longest, are_most_short = book.database.row(
        f"SELECT max({end}) FILTER ({begins} <= {began}), max(period), max({end} - {begins}), "
        f"avg(({end} - {begins} <= {LONGEST_DAYS})::INTEGER) > 0.5 FROM {book.rows} WHERE {INSURED}"
    )
    policy_end = f"max(CASE WHEN {INSURED} THEN {end} END)"
    are_contracts = reach == YEAR_DAYS - 1
    may_be_cut = are_contracts and book.census["shortest"].min() < 1
    latest = _common_end(book, policy_end, latest) if may_be_cut else latest
    earliest = latest - reach
    if are_contracts and are_most_short:
        # A contract may be shorter than a year. A leap year or a longer one ends over a year after
        # the last renewal, and must not make those that were due on that day look lapsed.
        earliest = min(latest - min(reach, longest), began)
    is_covered = f"{policy_end} >= {earliest}"
    if may_be_cut:
        is_covered += f" AND {_is_not_cancelled(book, end, policy_end, latest)}"
    return f"coalesce({is_covered} OR max(period) > {last_period}, true)"


def last_start(book: Book, begins: str = "period", ends: str | None = None) -> float | None:
    """Return the last period or day in which insured rows begin, without any stragglers.

    Stragglers are a few late rows, such as renewals that were written ahead, while far more rows
    end without a renewal. `begins` and `ends` are SQL for a row's first and last period or day.
    """
    if begins == "period" and _is_last_period_full(book):
        return float(book.last_period)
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


def _is_last_period_full(book: Book) -> bool:
    """Return whether the last period has too many rows to be stragglers, without reading all."""
    enough = int(STRAGGLERS * book.census["exposure"].sum()) + 1
    rows = f"FROM {book.rows} WHERE period = {book.last_period} AND {INSURED} AND weight >= 1"
    return book.database.row(f"SELECT count(*) FROM (SELECT 1 {rows} LIMIT {enough})")[0] == enough


def doubts_about_leavers(book: Book, policies: float, policies_in_force: float) -> list[str]:
    """Return a warning if far fewer policies are in force than were lately insured."""
    if book.options.as_at or policies_in_force >= _LEAST_OF_LATELY * policies:
        return []
    grain, period, label = book.spells.grain, book.calendar.year_sql, book.calendar.label
    in_a_year, least_shares = 1.0, (_LEAST_OF_LATELY, _LEAST_OF_YEAR_BEFORE)
    if grain in dates.MONTHS_IN and _end_of_cover(book)[0] == "period":
        period, label = "period", partial(dates.period_text, grain=grain)
        in_a_year, least_shares = 12 / dates.MONTHS_IN[grain], (_LEAST_OF_LATELY,) * 2
    # A row of several years is left out, as it puts all its exposure in the first.
    latest = book.database.frame(
        f"SELECT {period} AS period, {in_a_year} * sum(weight * exposure) FROM {book.rows} "
        f"WHERE {INSURED} AND exposure <= {SEVERAL_YEARS} GROUP BY ALL ORDER BY 1 DESC LIMIT 2"
    )
    for (key, insured), least in zip(latest.to_numpy(float), least_shares, strict=False):
        if policies_in_force < least * insured:
            way_out = "give the date of the extract as --as-at"
            if "end" not in book.roles:
                way_out = "remove the rows of a period that has only begun"
            return [
                f"Next year's totals are for the {counted_policies(policies_in_force)} in force, "
                f"but {book.name} had {insured:,.0f} on average in {label(int(key))}. If the "
                f"others have not left, {way_out}."
            ]
    return []


def _end_of_cover(book: Book) -> tuple[str, int]:
    """Return SQL for the last day or period of a row's cover, and a tolerance.

    A policy is in force if its cover ends within that tolerance of the book's latest end.

    Yearly contracts end on their own anniversaries, so any of the last twelve months will do.
    """
    grain, longest = book.spells.grain, book.census["longest"].max()
    last_day, day_after = book.options.last_day(), "expiry"
    if last_day and book.database.exists(f"FROM {book.rows} WHERE finish >= {last_day:%Y%m%d}"):
        return dates.day_number(dates.as_date("finish")), 0
    if 12 * longest <= _ROUNDED_UP * dates.MONTHS_IN.get(grain, 0):
        return "period", 0
    if "end" not in book.roles:
        if not dates.is_dated(grain):
            return "period", 0
        start = dates.as_date("period")
        by_days = f"{start} + round(365 * exposure)::INTEGER"
        day_after = f"if(exposure = 1, ({start} + INTERVAL 1 YEAR)::DATE, {by_days})"
    end = f"({dates.day_number(day_after)} - 1)"
    is_snapshots = 12 * longest <= _ROUNDED_UP * dates.MONTHS_IN["quarter"]
    return end, max(round(365 * longest) - SLACK_DAYS, 0) if is_snapshots else YEAR_DAYS - 1


def _common_end(book: Book, policy_end: str, latest: int) -> int:
    """Return the day on which many policies end and next to none later, or else `latest`."""
    ends = book.database.frame(
        f"SELECT day, count(*) AS policies FROM (SELECT {policy_end} AS day FROM {book.rows} "
        f"GROUP BY {book.key}) WHERE day > {latest - 2 * YEAR_DAYS} GROUP BY day ORDER BY day"
    )
    shares, usual = ends["policies"] / ends["policies"].sum(), int(ends["policies"].argmax())
    is_cut = shares[usual] > _SHARE_CUT and shares[usual + 1 :].sum() <= STRAGGLERS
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
    counts = f"SELECT sum(weight), sum(weight * is_in_force::INTEGER) FROM {policies}"
    book.warnings += doubts_about_leavers(book, *book.database.row(counts))
    gone = f"SELECT {book.key} FROM {policies} WHERE NOT is_in_force"
    book.set_aside(LAPSED, f"{book.key} IN ({gone})")
