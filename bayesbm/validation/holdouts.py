"""The periods that a backtest predicts."""

from dataclasses import dataclass

import numpy as np

from bayesbm import limits
from bayesbm.errors import InputError, check_range
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.cells import dates
from bayesbm.portfolio.in_force import last_start


@dataclass(frozen=True)
class Holdout:
    """The range of periods that one round of a backtest predicts, by its first and last key."""

    first: float
    last: float
    label: str


def check_rolling(rolling: int) -> None:
    check_range("rolling", rolling, 1, limits.ROLLING_PERIODS)


def holdouts(book: Book, holdout: int | str | None, rolling: int) -> list[Holdout]:
    """Return the periods to predict, in order of time and ending with the one named.

    With dates, a year stands for all its days.
    """
    if not {"period", "policy"} <= book.roles.keys():
        raise InputError(
            f"A backtest needs a policy and a period column, and {book.name} lacks one."
        )
    grain = book.spells.grain
    spans_years = _year_of(book, book.first_period) < _year_of(book, book.last_period)
    if holdout is not None:
        key = dates.parse_period(str(holdout), grain)
    elif dates.is_dated(grain) and (grain == "date" or spans_years):
        first, last = (_year_of(book, period) for period in (book.first_period, book.last_period))
        key = _last_to_predict(book, book.calendar.year_sql, first, last)
    else:
        key = _last_to_predict(book, "period", book.first_period, book.last_period)
    periods = [_holdout_at(book, key, None if holdout is None else str(holdout))]
    while len(periods) < rolling:
        before = f"SELECT max(period) FROM {book.rows} WHERE period < {periods[0].first}"
        (earlier,) = book.database.row(before)
        is_year = periods[0].first < periods[0].last
        key = _year_of(book, earlier) if is_year else earlier
        if key == (_year_of(book, book.first_period) if is_year else book.first_period):
            raise InputError(
                f"{book.name} allows --rolling {len(periods)} at most, as the first period has "
                "nothing to be predicted from."
            )
        periods.insert(0, _holdout_at(book, key, None))
    return periods


def _last_to_predict(book: Book, key: str, first: float, last: float) -> float:
    """Return the last year or period to predict, ignoring later ones that have only a few rows.

    `key` is the SQL for a row's year or period.
    """
    full = last_start(book, key)
    return full if full is not None and full > first else last


def _year_of(book: Book, date: float) -> float:
    return (date - book.options.year_start()) // dates.ONE_YEAR


def _holdout_at(book: Book, key: float, label: str | None) -> Holdout:
    grain, year_start = book.spells.grain, book.options.year_start()
    first = last = key
    if dates.is_dated(grain) and key < dates.FIRST_DATE:
        first = key * dates.ONE_YEAR + year_start
        last = first + dates.ONE_YEAR - 1
        grain = "number" if year_start == dates.NEW_YEAR else "split year"
    label = dates.period_text(key, grain) if label is None else label
    held = f"FROM {book.rows} WHERE period BETWEEN {first} AND {last}"
    if np.isnan(key) or first <= book.first_period or not book.database.exists(held):
        ends = (
            dates.period_text(p, book.spells.grain) for p in (book.first_period, book.last_period)
        )
        raise InputError(
            f"{book.name}: the holdout {label} must be a period with exposure, after the first. "
            f"The periods run from {' to '.join(ends)}."
        )
    return Holdout(first, last, label)
