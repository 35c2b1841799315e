"""What goes into a report."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import pandas as pd

from bayesbm.checks.counts import PredictiveCheck
from bayesbm.checks.tariff import TariffCheck
from bayesbm.errors import InputError
from bayesbm.fitting.diagnostics import FAILED
from bayesbm.fitting.fit import Fit
from bayesbm.renewal.summary import Renewal
from bayesbm.report.charge import Charge
from bayesbm.result import Result
from bayesbm.spreadsheet.live import LiveForm
from bayesbm.tables.table import PremiumTable

Kind = TypeVar("Kind", bound=Result)
_FIXED_TABLES = (
    "parameters",
    "comparison",
    "predictive-check",
    "hyperpriors",
    "set-aside",
    "reconciliation",
    "parts",
)


def slug(name: str) -> str:
    """A name that is safe for a file and an anchor."""
    return re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:60] or "step"


@dataclass(frozen=True)
class Section:
    name: str
    result: Result

    @cached_property
    def charge(self) -> Charge | None:
        """The section's `Charge`, or None unless its result is a table of claim counts.

        It is cached, as making it prices the claim sizes on every draw.
        """
        return Charge.of(self.result) if isinstance(self.result, PremiumTable) else None


@dataclass
class Contents:
    title: str
    description: str = ""
    fit: Fit | None = None
    comparison: Result | None = None
    predictive: PredictiveCheck | None = None
    hyperpriors: Result | None = None
    sections: list[Section] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    study_text: str = ""
    # The files that steps wrote, by their names beside the report; and which are calculators.
    files: dict[str, Path] = field(default_factory=dict)
    calculators: list[str] = field(default_factory=list)
    # The calculator within the page.
    live: LiveForm | None = None
    # The checks of the tariff of the study's own fit.
    tariff_check: TariffCheck | None = None
    # The table that the first screen speaks of, if that is not the first.
    typical_table: PremiumTable | None = None

    def results_of(self, kind: type[Kind]) -> dict[str, Kind]:
        """The results of one type, by the names of their sections."""
        return {s.name: s.result for s in self.sections if isinstance(s.result, kind)}

    @property
    def first_table(self) -> PremiumTable | None:
        return next(iter(self.results_of(PremiumTable).values()), None)

    @property
    def leading_table(self) -> PremiumTable | None:
        return self.typical_table or self.first_table

    @property
    def charge(self) -> Charge | None:
        """What the leading table charges, if it is a table of claim counts."""
        table = self.leading_table
        return next((section.charge for section in self.sections if section.result is table), None)

    @property
    def own_charge(self) -> Charge | None:
        charge = self.charge
        return charge if charge and charge.is_from(self.fit) else None

    @property
    def priced_fit(self) -> Fit | None:
        """The study's fit, at the claim level for next year that the leading table assumes."""
        charge = self.own_charge
        return charge.counts.fit if charge else self.fit

    def unused_name(self, name: str) -> str:
        taken = {section.name for section in self.sections}
        numbered = (f"{name} {number}" for number in range(2, len(taken) + 3))
        return name if name not in taken else next(n for n in numbered if n not in taken)

    def add(self, name: str, result: Result) -> None:
        self.sections.append(Section(self.unused_name(name), result))

    @contextmanager
    def attempting(self, name: str) -> Iterator[None]:
        """Guard an optional step's block: an InputError is noted in `skipped`, and not raised."""
        try:
            yield
        except InputError as error:
            self.skipped.append(f"{name} was left out. {error}")

    def all_warnings(self) -> list[str]:
        """Return every distinct warning, with failed diagnostics first."""
        results = [self.predictive, self.comparison, *(s.result for s in self.sections)]
        warnings = self.fit.all_warnings() if self.fit else []
        warnings += [text for result in results if result for text in result.warnings]
        failures = self.failures()
        return sorted(dict.fromkeys(warnings + self.skipped), key=lambda text: text not in failures)

    def failures(self) -> list[str]:
        """Return the verdicts of the fits that failed their diagnostics and were used here."""
        warnings = self.fit.all_warnings() if self.fit else []
        warnings += [text for section in self.sections for text in section.result.warnings]
        return [text for text in dict.fromkeys(warnings) if FAILED in text]

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table under a distinct name that is safe for a file."""
        tables: dict[str, pd.DataFrame] = {}
        for section in self.sections:
            # A renewal's rows are only the first of its own file.
            main_table = (
                {} if isinstance(section.result, Renewal) else {"": section.result.to_frame()}
            )
            for table_name, frame in (main_table | section.result.tables).items():
                name = (
                    f"{slug(section.name)}-{slug(table_name)}" if table_name else slug(section.name)
                )
                while name in tables or name in _FIXED_TABLES:
                    name += "-2"
                tables[name] = frame
        if self.fit:
            checks = (self.comparison, self.predictive, self.hyperpriors)
            frames = [self.fit.summary(), *(c.frame if c else None for c in checks)]
            frames += [self.fit.portfolio.set_aside, self.fit.portfolio.reconciliation]
            frames.append(self.comparison.tables.get("parts") if self.comparison else None)
            pairs = zip(_FIXED_TABLES, frames, strict=True)
            tables |= {name: frame for name, frame in pairs if frame is not None and len(frame)}
        return tables
