"""A portfolio reduced to what a likelihood needs."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.display import as_html, as_text
from bayesbm.errors import InputError, counted, counted_policies
from bayesbm.numerics import Array
from bayesbm.portfolio.development import PAID, REPORTED, Shares
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.records import Records
from bayesbm.portfolio.years import (
    MOST_OF_A_YEAR,
    SEVERAL_YEARS,
    Calendar,
    Yearly,
    are_calendar_years,
    short_periods_error,
    short_periods_text,
)


class Origin(TypedDict):
    name: str
    sha256: str
    # The roles that the data have, and the options that read them in this way, as JSON.
    roles: list[str]
    options: dict[str, Any]
    # The value for `reported` that a listing's delays imply, if they show a year to be incomplete.
    reported_by_delays: NotRequired[str]


@dataclass(repr=False, eq=False)
class Portfolio:
    """Distinct histories, each with its number of policies. It holds no policy identifiers.

    `read_portfolio` makes it. Attributes that are not listed here may change.

    Attributes
    ----------
    histories : DataFrame
        One row a history: its ``exposure``, ``claims``, ``is_open`` and ``policies``.
    policies, claims, exposure : number
        The totals, with the exposure in years. A year whose claims are not all reported counts for
        its `reported` share, here and in the histories.
    notes, warnings : list of str
        How the data were read, and what is doubtful in them.
    set_aside : DataFrame
        The ``line`` of each row that was left out, and the ``reason``.
    reconciliation : DataFrame
        From the totals of the file to those of the portfolio.
    """

    histories: pd.DataFrame
    # history, segment, exposure, claims: how each history divides among segments
    parts: pd.DataFrame
    # One row a segment, one column a factor
    segments: pd.DataFrame
    # claims, amount, policies: for policies with claims, if the file has amounts
    amounts: pd.DataFrame | None
    origin: Origin
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    set_aside: pd.DataFrame = field(default_factory=pd.DataFrame)
    # file, stage, reason, rows, policies, exposure, claims, amount. Empty in a fit of format 1.
    reconciliation: pd.DataFrame = field(default_factory=pd.DataFrame)
    # None in a fit of format 1, which kept only totals.
    records: Records | None = None

    def _total(self, column: str) -> float:
        return float(self.histories[column] @ self.histories["policies"])

    @property
    def policies(self) -> int:
        return int(self.histories["policies"].sum())

    @property
    def claims(self) -> int:
        """The total number of claims. An open count such as 8+ is taken at its lower bound."""
        return round(self._total("claims"))

    @property
    def exposure(self) -> float:
        return self._total("exposure")

    @property
    def years_insured(self) -> float:
        """The exposure, with every year counted in full."""
        if self._reported.is_complete:
            return self.exposure
        return float(self.reconciliation.query("stage == 'used'")["exposure"].iloc[0])

    @cached_property
    def _reported(self) -> Shares:
        return Shares.parse(REPORTED, self.origin["options"].get(REPORTED))

    @cached_property
    def _paid(self) -> Shares:
        return Shares.parse(PAID, self.origin["options"].get(PAID))

    @property
    def is_complete(self) -> bool:
        """Whether every year is taken as fully reported and paid."""
        return self._reported.is_complete and self._paid.is_complete

    def reported_shares(self, years: Array) -> Array:
        """Return the share reported in each of these years, which are numbered as in `yearly`."""
        is_one_year = len(self.years) == 1
        return self._reported.of(np.full(len(years), self.years[0]) if is_one_year else years)

    def shares_up_to(self, years: Array) -> Array:
        """Return the shares reported and paid, shaped (2, year). The years end with the last."""
        shares = np.array([self._reported.of(years), self._paid.of(years)])
        # A share that was given without its year is that of the last.
        shares[:, :-1] /= np.array([[self._reported.overall], [self._paid.overall]])
        return shares

    @cached_property
    def years_insured_by_part(self) -> Array:
        """The years insured of each row of `yearly.parts`, not reduced by the share reported."""
        parts = self.yearly.parts
        if self._reported.is_complete:
            return parts["exposure"].to_numpy()
        return (
            parts["exposure"].to_numpy() / self.reported_shares(self.yearly.year)[parts["segment"]]
        )

    @property
    def insured_events(self) -> pd.DataFrame:
        """The table `records.events`, with the exposure not reduced by the share reported."""
        assert self.records
        events = self.records.events
        if self._reported.is_complete:
            return events
        shares = self._reported.of(self.calendar.years(events["period"].to_numpy()))
        return events.assign(exposure=events["exposure"] / shares)

    def by_segment(self, column: str) -> Array:
        weights = self.histories["policies"].to_numpy()[self.parts["history"]]
        totals = weights * self.parts[column].to_numpy()
        return np.bincount(self.parts["segment"], totals, len(self.segments))

    @property
    def calendar(self) -> Calendar:
        start = DataOptions(year_starts=self.origin["options"].get("year_starts")).year_start()
        return Calendar(self.records.grain if self.records else "number", start)

    @cached_property
    def years(self) -> list[int]:
        """The years that have exposure. The list is empty if the periods were not kept."""
        if not (self.records and self.records.is_complete and "period" in self.origin["roles"]):
            return []
        return np.unique(self.calendar.years(self.records.events["period"].unique())).tolist()

    @cached_property
    def yearly(self) -> Yearly:
        """The histories year by year. If years cannot be told apart, everything is in year 0."""
        if self.records and not self.why_not_yearly():
            return Yearly.of(self.records, self.histories, self.calendar)
        segments = np.arange(len(self.segments))
        return Yearly(self.histories, self.parts, None, segments, 0 * segments)

    def why_not_yearly(self) -> str:
        """Return why years cannot be told apart, as the end of a sentence, or "" if they can."""
        name, records = self.origin["name"], self.records
        if "period" not in self.origin["roles"]:
            return f"{name} has no periods"
        if records is None or not records.is_complete:
            return f"the periods of {name} were not kept"
        if len(self.years) < 2:
            return f"{name} has one year"
        if self.years[-1] - self.years[0] >= limits.YEARS:
            return f"the periods of {name} span more than {limits.YEARS} years"
        return short_periods_text(name) if self._has_short_periods else self._long_rows_text()

    def require_years(self, purpose: str) -> None:
        """Refuse periods that cannot be grouped into years."""
        if self._has_short_periods and not are_calendar_years(self.years[0], self.years[-1]):
            raise short_periods_error(self.origin["name"], purpose)
        if reason := self._long_rows_text():
            raise InputError(f"{purpose} needs years, and {reason}.")

    @cached_property
    def _has_short_periods(self) -> bool:
        """Whether the periods are whole numbers, and no policy has most of a year in any."""
        records = self.records
        if records is None or records.grain != "number" or len(self.years) < 2:
            return False
        events = self.insured_events
        if events["exposure"].max() >= MOST_OF_A_YEAR or (events["period"] % 1).any():
            return False
        periods = records.links.join(events, on="event")
        by_period = periods.groupby(["record", "period"])["exposure"].sum()
        return bool(by_period.max() < MOST_OF_A_YEAR)

    def _long_rows_text(self) -> str:
        records = self.records
        if records and records.is_complete and "end" in self.origin["roles"]:
            exposure = self.insured_events["exposure"]
            totals = exposure * np.bincount(records.links["event"], minlength=len(exposure))
            if totals[exposure > SEVERAL_YEARS].sum() > totals.sum() / 10:
                return f"many rows of {self.origin['name']} last several years: split them by year"
        return ""

    def headline(self) -> str:
        return (
            f"{self.origin['name']}: {counted_policies(self.policies)}, "
            f"{counted(self.claims, 'claim')} in {self.years_insured:,.0f} policy-years, "
            f"{counted(len(self.histories), 'distinct history', 'distinct histories')}"
        )

    def _by_claims(self) -> pd.DataFrame:
        grouped = self.histories.groupby(["claims", "is_open"], as_index=False)["policies"].sum()
        labels = grouped["claims"].astype(str) + np.where(grouped["is_open"], "+", "")
        return pd.DataFrame({"claims": labels, "policies": grouped["policies"].astype(int)})

    def __repr__(self) -> str:
        return as_text(self.headline(), self._by_claims(), self.warnings, self.notes)

    def _repr_html_(self) -> str:
        return as_html(self.headline(), self._by_claims(), self.warnings, self.notes)
