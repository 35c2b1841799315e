"""A book's years as a fit sees them: each with its level, and counted up to the one priced."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesbm import limits
from bayesbm.book import experience
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.part_notes import next_level_note
from bayesbm.numerics import Array
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.checks import LEAST_EXPOSURE
from bayesbm.portfolio.years import Calendar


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
        calendar = _calendar(book)
        first, priced = calendar.years(np.array([book.first_period, period]))
        limits.enforce(f"Years of {book.name}", priced - first, limits.YEARS)
        return cls(fit, np.arange(first, priced + 1), f"({calendar.year_sql} - {first})::INTEGER")

    @classmethod
    def for_pricing(cls, fit: Fit, book: Book) -> Self:
        """The year after the book's last, or after the fit's if that is later."""
        structure = fit.structure
        if not structure.is_timed:
            return cls(fit, np.zeros(1))
        fitted, label, calendar = fit.portfolio.years, fit.portfolio.calendar.label, _calendar(book)
        notes = [next_level_note(structure.trend, fit.centre, fit.draws)] if structure.trend else []
        first, last = calendar.years(np.array([book.first_period, book.last_period])).tolist()
        if "period" not in book.roles or last - first > limits.YEARS:
            taken = {
                f"its rows are taken at the level of {label(fitted[-1])}": bool(structure.trend),
                "each policy's claims are spread evenly over its years": structure.ages,
            }
            listed = " and ".join(text for text, applies in taken.items() if applies)
            warning = f"{book.name} has no years, so {listed}. Name them with --period."
            return cls(fit, np.array(fitted[-1:]), None, notes, [warning])
        following, shift, warnings = max(last, _last_insured(book, calendar) + 1), 0, []
        if following <= fitted[0] or following - fitted[-1] > limits.YEARS:
            shift = fitted[-1] + 1 - following
            warnings.append(
                f"The periods of {book.name} lie outside the fitted ones, so its "
                f"{calendar.label(following - 1)} is taken as the fit's {label(fitted[-1])}."
            )
        priced = max(following + shift, fitted[-1] + 1)
        if following + shift < priced and structure.ages:
            warnings.append(
                f"{book.name} ends before the fitted data do. It is priced for {label(priced)}, "
                "and its claims have aged until then."
            )
        if priced > fitted[-1] + 1 and structure.trend:
            warnings.append(
                f"{book.name} is priced for {label(priced)}, but every year after "
                f"{label(fitted[-1])} is taken at the level of {label(fitted[-1] + 1)}. Fit again, "
                "or give --next-level."
            )
        if structure.ages:
            notes.append(f"Claims have aged until {label(priced)}, through any gap in cover too.")
        position = f"({calendar.year_sql} - {first})::INTEGER"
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


def _calendar(book: Book) -> Calendar:
    return Calendar(book.spells.grain, book.options.year_start())


def _last_insured(book: Book, calendar: Calendar) -> int:
    """Rows without exposure may state the year to be priced."""
    last = book.last_period
    if book.census["shortest"].min() < LEAST_EXPOSURE:
        insured = f"SELECT max(period) FROM {book.rows} WHERE exposure >= {LEAST_EXPOSURE}"
        if (last := book.database.row(insured)[0]) is None:
            return int(calendar.years(book.last_period)) - 1
    return int(calendar.years(last))
