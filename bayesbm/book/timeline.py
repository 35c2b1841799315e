"""A book's years as a fit sees them: each with its level, and counted up to the one priced."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesbm import limits
from bayesbm.book import experience
from bayesbm.errors import counted
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.part_notes import next_level_note
from bayesbm.numerics import Array
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.checks import LEAST_EXPOSURE
from bayesbm.portfolio.cover import has_short_periods
from bayesbm.portfolio.years import SEVERAL_YEARS, Calendar


@dataclass
class Timeline:
    fit: Fit
    # Consecutive, in the fit's numbers, and ending with the one priced.
    years: Array
    # A row's position among them, as SQL. None if they are not told apart.
    position: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def up_to(cls, fit: Fit, book: Book, period: float) -> Self:
        if not fit.structure.is_timed:
            return cls(fit, np.zeros(1))
        calendar = book.calendar
        first, priced = calendar.years(np.array([book.first_period, period]))
        limits.enforce(f"Years of {book.name}", priced - first, limits.YEARS)
        return cls(fit, np.arange(first, priced + 1), f"({calendar.year_sql} - {first})::INTEGER")

    @classmethod
    def for_pricing(cls, fit: Fit, book: Book) -> Self:
        """The year after the book's last, or after the fit's if that is later."""
        structure = fit.structure
        if not structure.is_timed:
            return cls(fit, np.zeros(1))
        fitted, calendar = fit.portfolio.years, book.calendar
        notes = [next_level_note(structure.trend, fit.centre, fit.draws)] if structure.trend else []
        first, last = calendar.years(np.array([book.first_period, book.last_period])).tolist()
        following = max(last, _last_insured(book, calendar) + 1)
        is_apart = following <= fitted[0] or following - fitted[-1] > limits.YEARS
        is_short = has_short_periods(book)
        if "period" not in book.roles or last - first > limits.YEARS or is_short:
            return cls(fit, np.array(fitted[-1:]), None, notes, [_without_years(fit, book)])
        shift = fitted[-1] + 1 - following if is_apart else 0
        priced = max(following + shift, fitted[-1] + 1)
        if structure.ages:
            label = fit.portfolio.calendar.label(priced)
            notes.append(f"Claims have aged until {label}, through any gap in cover too.")
        position = f"({calendar.year_sql} - {first})::INTEGER"
        warnings = list(_doubts(fit, book, following, shift))
        return cls(fit, np.arange(first + shift, priced + 1), position, notes, warnings)

    def dated(self, rated: str) -> str:
        """The rated rows with their `year`, and with each `rate` at that year's level."""
        structure, year = self.fit.structure, self.position or "0"
        if structure.trend is None:
            return f"(SELECT *, {year} AS year FROM {rated})"
        factors = structure.year_factors(self.fit.centre, self.years).tolist()
        rate = f"rate * ({factors!r}::DOUBLE[])[{year} + 1]"
        return f"(SELECT * REPLACE ({rate} AS rate), {year} AS year FROM {rated})"

    def sums(self, window: str = "") -> dict[str, str]:
        """What ageing needs of a policy's dated rows."""
        is_needed = self.fit.structure.ages and self.position
        return experience.year_sums(len(self.years), window) if is_needed else {}

    def by_year(self, rows: pa.RecordBatch | pd.DataFrame) -> tuple[Array, Array] | None:
        """Those sums, shaped (year, policy, 1): the expected claims and the actual ones."""
        if not (names := list(self.sums())):
            return None
        both = np.stack([rows[name].to_numpy() for name in names])[..., None]
        return both[::2], both[1::2]


def _without_years(fit: Fit, book: Book) -> str:
    last = fit.portfolio.calendar.label(fit.portfolio.years[-1])
    taken = {
        f"its rows are taken at the level of {last}": bool(fit.structure.trend),
        "each policy's claims are spread evenly over its years": fit.structure.ages,
    }
    listed = " and ".join(text for text, applies in taken.items() if applies)
    return f"{book.name} has no years, so {listed}. Name years or dates with --period."


def _doubts(fit: Fit, book: Book, following: int, shift: int) -> Iterator[str]:
    """`following` is the year after the book's last, in its own numbers."""
    label, last = fit.portfolio.calendar.label, fit.portfolio.years[-1]
    if "end" in book.roles and book.census["longest"].max() > SEVERAL_YEARS:
        yield f"Some rows of {book.name} last several years. Each counts in its first."
    if shift:
        yield (
            f"The periods of {book.name} lie outside the fitted ones, so its "
            f"{book.calendar.label(following - 1)} is taken as the fit's {label(last)}."
        )
    elif following <= last and fit.structure.ages:
        yield (
            f"{book.name} ends before the fitted data do. It is priced for {label(last + 1)}, "
            "and its claims have aged until then."
        )
    elif following > last + 1:
        latest = f"SELECT count(*) FROM {book.rows} WHERE period = {book.last_period}"
        rows = counted(book.database.row(latest)[0], "row")
        text = (
            f"{book.name} runs past the fitted years, with {rows} in its last period, so all its "
            f"policies are priced for {label(following)}."
        )
        if fit.structure.trend:
            text += (
                f" Every year after {label(last)} is taken at the level of {label(last + 1)}: "
                "fit again, or give --next-level."
            )
        yield text


def _last_insured(book: Book, calendar: Calendar) -> int:
    """Rows without exposure may state the year to be priced."""
    last = book.last_period
    if book.census["shortest"].min() < LEAST_EXPOSURE:
        insured = f"SELECT max(period) FROM {book.rows} WHERE exposure >= {LEAST_EXPOSURE}"
        if (last := book.database.row(insured)[0]) is None:
            return int(calendar.years(book.last_period)) - 1
    return int(calendar.years(last))
