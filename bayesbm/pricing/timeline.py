"""A book's years as a fit sees them: each with its level, and counted up to the one priced."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesbm import limits
from bayesbm.errors import counted
from bayesbm.fitting.fit import Fit
from bayesbm.numerics import Array
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.checks import LEAST_EXPOSURE
from bayesbm.portfolio.cover import has_short_periods
from bayesbm.portfolio.years import SEVERAL_YEARS, Calendar
from bayesbm.pricing import experience


@dataclass
class Timeline:
    fit: Fit
    # Consecutive years, numbered as in the fit, and ending with the one to be priced.
    years: Array
    # SQL for a row's position among the years. None if years are not told apart.
    position: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def up_to(cls, fit: Fit, book: Book, period: float) -> Self:
        if not fit.response.is_timed:
            return cls(fit, np.zeros(1))
        calendar = book.calendar
        first, priced = calendar.years(np.array([book.first_period, period]))
        limits.enforce(f"Years of {book.name}", priced - first, limits.YEARS)
        return cls(fit, np.arange(first, priced + 1), f"({calendar.year_sql} - {first})::INTEGER")

    @classmethod
    def for_pricing(cls, fit: Fit, book: Book) -> Self:
        """Return the timeline from the book's first year to the year being priced.

        That is the year after the book's last, or after the fit's last if that is later.
        """
        if not fit.response.is_timed:
            return cls(fit, np.zeros(1))
        fitted, calendar = fit.portfolio.years, book.calendar
        notes = fit.pricing_notes()
        first, last = calendar.years(np.array([book.first_period, book.last_period])).tolist()
        following = max(last, _last_insured(book, calendar) + 1)
        is_apart = following <= fitted[0] or following - fitted[-1] > limits.YEARS
        is_short = has_short_periods(book)
        if "period" not in book.roles or last - first > limits.YEARS or is_short:
            return cls(fit, np.array(fitted[-1:]), None, notes, [_without_years(fit, book)])
        shift = fitted[-1] + 1 - following if is_apart else 0
        priced = max(following + shift, fitted[-1] + 1)
        notes += fit.response.count_risk.pricing_notes(fit.portfolio.calendar.label(priced))
        position = f"({calendar.year_sql} - {first})::INTEGER"
        warnings = list(_doubts(fit, book, following, shift))
        return cls(fit, np.arange(first + shift, priced + 1), position, notes, warnings)

    def dated(self, rated: str) -> str:
        """Return SQL for the rated rows with their `year`, each `rate` at that year's level."""
        factors, year = (
            self.fit.response.year_factors(self.fit.centre, self.years),
            self.position or "0",
        )
        rate = "rate"
        if (factors != 1).any():
            rate += f" * ({factors.tolist()!r}::DOUBLE[])[{year} + 1]"
        return f"(SELECT * REPLACE ({rate} AS rate), {year} AS year FROM {rated})"

    def sums(self, window: str = "") -> dict[str, str]:
        """Return SQL for the yearly sums of a policy's dated rows that its risk process needs."""
        years = self.fit.response.count_risk.years_told_apart(len(self.years))
        return experience.year_sums(years if self.position else 0, window)

    def by_year(self, rows: pa.RecordBatch | pd.DataFrame) -> tuple[Array, Array] | None:
        """Return the expected and the actual claims from `sums`, each shaped (year, policy, 1)."""
        if not (names := list(self.sums())):
            return None
        both = np.stack([rows[name].to_numpy() for name in names])[..., None]
        return both[::2], both[1::2]


def _without_years(fit: Fit, book: Book) -> str:
    response = fit.response
    assumed = [text for term in response.terms for text in term.undated_assumptions()]
    listed = " and ".join([*assumed, *response.count_risk.undated_assumptions])
    return f"{book.name} has no years, so {listed}. Name years or dates with --period."


def _doubts(fit: Fit, book: Book, following: int, shift: int) -> Iterator[str]:
    """Yield warnings on how the book's years match the fit's.

    `following` is the year after the book's last, numbered as in the book.
    """
    label, last = fit.portfolio.calendar.label, fit.portfolio.years[-1]
    if "end" in book.roles and book.census["longest"].max() > SEVERAL_YEARS:
        yield f"Some rows of {book.name} last several years. Each counts in its first."
    if shift:
        yield (
            f"The periods of {book.name} lie outside the fitted ones, so its "
            f"{book.calendar.label(following - 1)} is taken as the fit's {label(last)}."
        )
    elif following <= last:
        for effect in fit.response.count_risk.effects_of_waiting:
            yield (
                f"{book.name} ends before the fitted data do. It is priced for {label(last + 1)}, "
                f"and {effect}."
            )
    elif following > last + 1:
        latest = f"SELECT count(*) FROM {book.rows} WHERE period = {book.last_period}"
        rows = counted(book.database.row(latest)[0], "row")
        text = (
            f"{book.name} runs past the fitted years, with {rows} in its last period, so all its "
            f"policies are priced for {label(following)}."
        )
        later = (note for term in fit.response.terms for note in term.later_year_notes())
        yield " ".join([text, *later])


def _last_insured(book: Book, calendar: Calendar) -> int:
    """Return the last year with exposure. Later rows may only state the year to be priced."""
    last = book.last_period
    if book.census["shortest"].min() < LEAST_EXPOSURE:
        insured = f"SELECT max(period) FROM {book.rows} WHERE exposure >= {LEAST_EXPOSURE}"
        if (last := book.database.row(insured)[0]) is None:
            return int(calendar.years(book.last_period)) - 1
    return int(calendar.years(last))
