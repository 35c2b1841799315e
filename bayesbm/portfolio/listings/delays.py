"""The share of each year's claims that has been reported, estimated from a listing's delays."""

import datetime
import re

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.numerics import Array
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.cells import dates
from bayesbm.portfolio.cover import first_day
from bayesbm.portfolio.listings.columns import accident_dates
from bayesbm.portfolio.listings.listing import Listing
from bayesbm.portfolio.sheet import Column, plain

_BESIDE_REPORT = (
    r"(date|dt|datum|data|fecha|of|de|du|di|la|on|at|am|to|first|claim|clm|loss|accident|insurer"
    r"|company|sinistre|schaden)*"
)
_REPORT_DATE = (
    rf"{_BESIDE_REPORT}(report|re?pt|notif|declar|advi[sc]|fnol|(an|ge)?meld|aviso|denuncia)\w*"
)
_LEAST_CLAIMS = 100
# Reports count as having stopped at a pause if an equally long time before it held at least
# _BEFORE_PAUSE of them, and _FALL_AT_PAUSE times as many as follow it.
_BEFORE_PAUSE, _FALL_AT_PAUSE = 20, 10
# The days on either side of --as-at whose reports are compared, and the most that may be mistyped.
_AROUND_AS_AT, _MOST_MISTYPED = 30, 0.02
# A column holds dates of extracts or of batches if one date has this share of the claims, or if it
# has so few dates for each date of an accident.
_ONE_DATE, _FEW_DATES = 0.25, 0.1
# A day is crowded if it has so many times the reports of a busy day, and this share of all.
_CROWDED_DAY, _CROWDED_SHARE = 5, 0.01
# A delay is estimated only if so many accidents are old enough to have had it.
_OLD_ENOUGH = 30
# The least share of accidents that must lie within the cover, for the delays to apply to it.
_WITHIN_COVER = 0.95
_NEARLY_ALL = 0.995


def reported_by_delays(book: Book) -> str | None:
    """Return the value for --reported that the delays imply; None if they are not known.

    A year's share is the chance that a claim is reported by the date of the extract,
    averaged over the days of that year's cover.
    """
    claims = _accidents_and_reports(book.listing) if book.listing else None
    if claims is None:
        return None
    today = _extract_day(np.sort(claims["report"].to_numpy()), book.options.last_day())
    claims = _without_placeholders(claims[claims["report"] <= today], today)
    if len(claims) < _LEAST_CLAIMS:
        return None
    cover = _cover(book, claims["accident"])
    if (
        claims["accident"].between(cover["begins"].min(), cover["ends"].max()).mean()
        < _WITHIN_COVER
    ):
        return None
    by_delay = _delay_distribution(
        (claims["report"] - claims["accident"]).to_numpy(), (today - claims["accident"]).to_numpy()
    )
    # If old accidents had only long delays and new ones only short, nothing links the two.
    if by_delay[int((claims["report"] - claims["accident"]).median())] == 0:
        return None
    # The days of cover from `today` back to each age, each counted by its share reported.
    reported_days = np.r_[0, by_delay.cumsum()]

    def up_to(age: pd.Series) -> Array:
        within_delays = np.clip(age.to_numpy(), 0, len(by_delay))
        return reported_days[within_delays] + np.maximum(age.to_numpy() - within_delays, 0)

    days = up_to(today + 1 - cover["begins"]) - up_to(today + 1 - cover["ends"])
    reported = cover["exposure"] * days / (cover["ends"] - cover["begins"])
    shares = reported.groupby(cover["year"]).sum() / cover.groupby("year")["exposure"].sum()
    shares = shares[shares < _NEARLY_ALL].clip(lower=0.01)
    if shares.empty:
        return None
    if "period" not in book.roles:
        return f"{shares.iloc[0]:.0%}"
    return ",".join(f"{book.calendar.label(year)}={share:.0%}" for year, share in shares.items())


def _without_placeholders(claims: pd.DataFrame, today: int) -> pd.DataFrame:
    """Leave out the claims whose delays a placeholder date has spoilt.

    A crowded day may be real, as after a storm or a closure. It is a placeholder if it is `today`,
    or if hardly any report precedes it: older claims were then loaded on that day.
    """
    by_day = claims["report"].value_counts().sort_index()
    is_crowded = by_day > max(_CROWDED_DAY * by_day.quantile(0.9), _CROWDED_SHARE * len(claims))
    is_load = is_crowded & (by_day.cumsum() - by_day < by_day / _FALL_AT_PAUSE)
    is_filled = (claims["report"] == today) & is_crowded.get(today, False)
    return claims[~is_filled & (claims["accident"] > max(by_day.index[is_load], default=-np.inf))]


def _extract_day(reports: Array, as_at: datetime.date | None) -> int:
    """Return the day up to which the sorted `reports` arrive densely. Later ones are mistyped."""
    if as_at:
        day = (as_at - datetime.date(1970, 1, 1)).days
        edges = day + _AROUND_AS_AT * np.array([-1, 0, 1])
        before, after = np.diff(np.searchsorted(reports, edges, side="right"))
        # A listing whose reports go on was extracted later than the cover was cut.
        if before > _FALL_AT_PAUSE * after and (reports > day).mean() < _MOST_MISTYPED:
            reports = reports[reports <= day]
    # Many mistyped dates leave no long pause, but the reports still all but stop on one day.
    days = reports[int((1 - _MOST_MISTYPED) * len(reports)) :]
    edges = days[:, None] + _AROUND_AS_AT * np.array([-1, 0, 1])
    before, after = np.diff(np.searchsorted(reports, edges, side="right")).T
    if (falls := before - np.maximum(_FALL_AT_PAUSE * after, _BEFORE_PAUSE)).max() > 0:
        reports = reports[reports <= days[(falls - after).argmax()]]
    so_far = np.arange(1, len(reports))
    recent = so_far - np.searchsorted(reports, reports[:-1] - np.diff(reports), side="right")
    has_stopped = recent >= np.maximum(_BEFORE_PAUSE, _FALL_AT_PAUSE * (len(reports) - so_far))
    return int(reports[np.r_[has_stopped, True].argmax()])


def _delay_distribution(delays: Array, ages: Array) -> Array:
    """Return the chance that a claim is reported within each number of days.

    A recent accident is listed only if its delay is short, so the delays are truncated. This is the
    product-limit estimate in reverse time, which is the chain ladder by days. It takes every claim
    as reported by the longest delay that was seen.
    """
    size = delays.max() + 1
    at_delay = np.bincount(delays, minlength=size)
    too_young = np.bincount(np.minimum(ages + 1, size), minlength=size + 1).cumsum()[:size]
    could_be_seen = at_delay.cumsum() - too_young
    earlier = 1 - at_delay / np.maximum(could_be_seen, 1)
    earlier[len(ages) - too_young < _OLD_ENOUGH] = 1
    return np.r_[np.cumprod(earlier[:0:-1])[::-1], 1]


def _accidents_and_reports(listing: Listing) -> pd.DataFrame | None:
    """Return both dates of each claim as day numbers, if the listing has them."""
    sheet = listing.sheet
    reports = [column for column in sheet.columns if re.fullmatch(_REPORT_DATE, plain(column.name))]
    named = [listing.columns["claim_date"]] if listing.is_dated else []
    accidents = accident_dates(sheet.columns) or named
    if not accidents:
        return None
    candidates = (_days(listing, accidents[0], c) for c in reports if c != accidents[0])
    return next((days for days in candidates if days is not None and _are_reports(days)), None)


def _are_reports(claims: pd.DataFrame) -> bool:
    """Return whether there are enough claims, and their report dates look like real ones.

    Dates that crowd on one day, or take few distinct values, do not.
    """
    by_day = claims["report"].value_counts()
    return (
        len(claims) >= _LEAST_CLAIMS
        and by_day.max() < _ONE_DATE * len(claims)
        and len(by_day) > _FEW_DATES * claims["accident"].nunique()
    )


def _days(listing: Listing, accidents: Column, reports: Column) -> pd.DataFrame | None:
    sheet = listing.sheet

    def days(column: Column, beside: Column) -> str | None:
        order = listing.options.date_order
        try:
            periods = dates.read_periods(sheet, column, order, beside=[beside], like="date")
        except InputError:
            return None
        return dates.day_number(dates.as_date(periods.sql)) if periods.grain == "date" else None

    accident, report = days(accidents, reports), days(reports, accidents)
    if not (accident and report):
        return None
    return sheet.database.frame(
        f"SELECT min(accident) AS accident, min(report) AS report FROM (SELECT line AS claim, "
        f"unnest(lines) AS line FROM {listing.claims} WHERE claims > 0) JOIN (SELECT line, "
        f"{accident} AS accident, {report} AS report FROM {sheet.view}) USING (line) "
        "GROUP BY claim HAVING min(report) >= min(accident)"
    )


def _cover(book: Book, accidents: pd.Series) -> pd.DataFrame:
    """Return the book's `exposure` by `year` and by the days on which it `begins` and `ends`."""
    year, grain = book.calendar.year_sql, book.spells.grain
    if day := first_day(book):
        begins = dates.day_number(day)
        ends = f"{begins} + greatest(round(365 * exposure), 1)::BIGINT"
    elif dates.is_dated(grain):
        begins = dates.day_number(dates.as_date("period"))
        ends = f"{begins} + {round(365 * dates.MONTHS_IN[grain] / 12)}"
    elif "period" in book.roles and 1000 < book.first_period <= book.last_period < 9999:
        begins = dates.day_number(
            dates.as_date(f"period * {dates.ONE_YEAR} + {book.calendar.year_start}")
        )
        ends = f"{begins} + 365"
    elif book.first_period == book.last_period:
        begins, ends = str(accidents.min()), str(accidents.max() + 1)
    else:
        begins, ends = "0", "1"
    return book.database.frame(
        f"SELECT ({year})::BIGINT AS year, {begins} AS begins, {ends} AS ends, "
        f"sum(weight * exposure) AS exposure FROM {book.rows} GROUP BY ALL"
    )
