"""How complete each year is: the share of its claims reported, and of their cost paid."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from bayesbm import limits
from bayesbm.errors import InputError, to_share
from bayesbm.numerics import Array
from bayesbm.portfolio.cells import dates

REPORTED, PAID, ALL = "reported", "paid", "all"
_LEAST_SHARE = 0.01
# Case reserves can exceed the final cost, but no more claims are reported than happened.
_GREATEST_SHARE = {REPORTED: 1.0, PAID: 2.0}


@dataclass(frozen=True)
class Shares:
    """The share of each year's claims that is reported or paid, as --reported or --paid gives it.

    A year that is not named is complete.
    """

    by_year: Mapping[int, float] = field(default_factory=dict)
    # A share that was given without a year, for a book of one year.
    overall: float = 1.0

    @classmethod
    def parse(cls, option: str, text: str | None) -> Self:
        if text is None or text.strip().lower() == ALL:
            return cls()
        if "=" not in text and "," not in text:
            return cls(overall=_share(option, text))
        items = text.split(",")
        limits.enforce(f"Years in --{option}", len(items), limits.YEARS)
        by_year: dict[int, float] = {}
        for item in items:
            label, _, share = item.partition("=")
            year = dates.parse_period(label, "number")
            if not (share and abs(year) < dates.FIRST_DATE):
                raise _misspelt(option, item)
            if year in by_year:
                raise InputError(f"--{option} names the year {label.strip()} twice.")
            by_year[int(year)] = _share(option, share)
        return cls(by_year)

    @property
    def is_complete(self) -> bool:
        return all(share == 1 for share in (self.overall, *self.by_year.values()))

    def of(self, years: Array) -> Array:
        """Return the share of each of these years."""
        shares = np.full(np.shape(years), self.overall)
        for year, share in self.by_year.items():
            shares[years == year] = share
        return shares

    def sql(self, year: str) -> str:
        """Return the share of a row as SQL, given the SQL for its year."""
        cases = " ".join(f"WHEN {y} THEN {share!r}::DOUBLE" for y, share in self.by_year.items())
        return f"CASE {year} {cases} ELSE 1 END" if cases else f"{self.overall!r}::DOUBLE"


def shares_text(given: object) -> str:
    """Write a mapping of years to shares, or a list of "year=share", as the option's text."""
    if isinstance(given, Mapping):
        return ",".join(f"{year}={share}" for year, share in given.items())
    if isinstance(given, Iterable) and not isinstance(given, str):
        return ",".join(map(str, given))
    return str(given)


def _share(option: str, text: str) -> float:
    try:
        share = to_share(text, f"--{option}")
    except InputError:
        raise _misspelt(option, text) from None
    greatest = _GREATEST_SHARE[option]
    if not _LEAST_SHARE <= share <= greatest:
        raise InputError(
            f"A share in --{option} must be from {_LEAST_SHARE:.0%} to {greatest:.0%}, written as "
            f'80% or 0.8, not "{text.strip()}".'
        )
    return share


def _misspelt(option: str, text: str) -> InputError:
    return InputError(
        f'Write --{option} as a share for each year, such as 2023=95%,2024=80%, or as "{ALL}" if '
        f'every year is complete. "{text.strip()}" is neither.'
    )
