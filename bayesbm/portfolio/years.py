"""The calendar that groups periods into years, and a portfolio's histories year by year."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.numerics import Array
from bayesbm.portfolio.cells import dates
from bayesbm.portfolio.cells.dates import Grain
from bayesbm.portfolio.records import Records

# A period of one year has some exposure of at least the first, and none above the second.
MOST_OF_A_YEAR, SEVERAL_YEARS = 0.75, 1.5
# A book's last rows do not set its end if they are under this share of its fullest year.
STRAGGLERS = 0.01
_CALENDAR_YEARS = range(1900, 2201)


def short_periods_text(name: str) -> str:
    return (
        f"the numbered periods of {name} seem shorter than a year: write them as months, "
        "quarters or dates"
    )


def short_periods_error(name: str, purpose: str) -> InputError:
    return InputError(
        f"{purpose} needs years, and {short_periods_text(name)}, such as 2024Q1. If they are "
        "years, write them with four digits."
    )


def are_calendar_years(first: float, last: float) -> bool:
    """Return whether periods are numbered like 2024.

    Those are years, however little cover they hold.
    """
    return first in _CALENDAR_YEARS and last in _CALENDAR_YEARS


@dataclass(frozen=True)
class Calendar:
    """The mapping from periods to years.

    A numbered period is a year. A dated one belongs to the policy year in which it begins.
    """

    grain: Grain
    year_start: int

    def years(self, periods: Array | float) -> Array:
        if dates.is_dated(self.grain):
            periods = (periods - self.year_start) / dates.ONE_YEAR
        return np.floor(periods).astype(np.int64)

    @property
    def year_sql(self) -> str:
        is_dated = dates.is_dated(self.grain)
        return dates.policy_year("period", self.year_start) if is_dated else "floor(period)"

    def coverage(self, events: pd.DataFrame) -> pd.Series:
        """Return the months that each year's cover spans, as a share of the fullest year's."""
        periods, lengths = events["period"].to_numpy(), 12 * events["exposure"].to_numpy()
        years = self.years(periods)
        if not dates.is_dated(self.grain):
            return pd.Series(1.0, np.unique(years))
        starts = periods // dates.ONE_YEAR * 12 + periods // 100 % 100 + periods % 100 / 31
        ends = pd.Series(starts + dates.MONTHS_IN.get(self.grain, lengths)).groupby(years).max()
        spans = np.minimum(ends - pd.Series(starts).groupby(years).min(), 12)
        return spans / spans.max()

    def label(self, year: int) -> str:
        is_split = dates.is_dated(self.grain) and self.year_start != dates.NEW_YEAR
        is_split |= self.grain == "split year"
        return dates.period_text(year, "split year" if is_split else "number")


@dataclass(eq=False)
class Yearly:
    """A portfolio's histories year by year.

    The frames are like a `Portfolio`'s, but each record is a history, and the column `segment`
    holds the number of a cell.

    A cell is one segment in one year. A history's parts are in the order of time.
    """

    histories: pd.DataFrame
    parts: pd.DataFrame
    records: Records | None
    # The segment and the year of each cell, both shaped (cell,).
    segment: Array
    year: Array

    @classmethod
    def of(cls, records: Records, histories: pd.DataFrame, calendar: Calendar) -> Self:
        events, links = records.events, records.links
        years, segments = calendar.years(events["period"].to_numpy()), events["segment"].to_numpy()
        width = int(segments.max()) + 1
        cells, cell = np.unique((years - years.min()) * width + segments, return_inverse=True)
        event = links["event"].to_numpy()
        columns = {
            "history": links["record"].to_numpy(),
            "segment": cell.astype(np.int32)[event],
            "exposure": events["exposure"].to_numpy()[event],
            "claims": events["claims"].to_numpy(np.int32)[event],
        }
        parts = pd.DataFrame(columns, copy=False)
        if events["period"].nunique() > len(np.unique(years)):
            parts = parts.groupby(["history", "segment"], as_index=False).sum()
        by_record = histories.iloc[records.policies["history"]].reset_index(drop=True)
        by_record["policies"] = records.policies["policies"]
        policies = records.policies.assign(history=np.arange(len(by_record)))
        by_cell = replace(records, policies=policies, events=events.assign(segment=cell))
        return cls(by_record, parts, by_cell, cells % width, cells // width + years.min())

    @cached_property
    def years(self) -> Array:
        """The distinct years that have exposure, in order."""
        return np.unique(self.year)

    @cached_property
    def starts(self) -> Array:
        """The offset of each history's first row in `parts`, followed by the number of rows.

        The shape is (history + 1,).
        """
        history = self.parts["history"].to_numpy()
        return np.searchsorted(history, np.arange(len(self.histories) + 1, dtype=history.dtype))

    @cached_property
    def totals(self) -> pd.DataFrame:
        """The exposure and the claims of each cell."""
        weights = self.histories["policies"].to_numpy()[self.parts["history"]]
        cell, size = self.parts["segment"].to_numpy(), len(self.year)
        names = ("exposure", "claims")
        return pd.DataFrame({n: np.bincount(cell, weights * self.parts[n], size) for n in names})

    @cached_property
    def repeated(self) -> float:
        """The number of policies that were insured in more than one year."""
        cell = self.parts["segment"].to_numpy()
        first, last = self.year[cell[self.starts[:-1]]], self.year[cell[self.starts[1:] - 1]]
        return float(self.histories["policies"] @ (first < last))

    def take(self, rows: Array, multiples: Array) -> Self:
        """Return the histories at the increasing positions `rows`, with their policies multiplied.

        `multiples` has one factor for each of `rows`.
        """
        parts = self.parts[np.isin(self.parts["history"], rows)].reset_index(drop=True)
        parts["history"] = np.searchsorted(rows, parts["history"])
        histories = self.histories.iloc[rows].reset_index(drop=True)
        histories["policies"] = histories["policies"] * multiples
        cells, parts["segment"] = np.unique(parts["segment"], return_inverse=True)
        return type(self)(histories, parts, None, self.segment[cells], self.year[cells])

    def before(self, year: int) -> Self:
        """Return the histories before this year.

        Cells are in time order, so they keep their numbers.
        """
        cells = int(np.searchsorted(self.year, year))
        parts = self.parts[self.parts["segment"] < cells]
        used, history = np.unique(parts["history"], return_inverse=True)
        sums = {name: np.bincount(history, parts[name]) for name in ("exposure", "claims")}
        histories = self.histories.iloc[used].reset_index(drop=True).assign(**sums)
        parts = parts.assign(history=history.astype(np.int32)).reset_index(drop=True)
        return type(self)(histories, parts, None, self.segment[:cells], self.year[:cells])
