"""The cells of a table: which histories they are, and why some have no value."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, Numbers, check_range, to_numbers
from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.numerics import Array


@dataclass(frozen=True)
class Amounts:
    """The total amounts that a table shows: those listed, or else those of typical claims."""

    sizes: Family
    listed: Array | None

    @classmethod
    def of(cls, sizes: Family, amounts: Numbers | None) -> Self:
        if amounts is None:
            return cls(sizes, None)
        listed = np.unique(to_numbers(amounts, "Amounts"))
        if not (listed.size and listed.min() > 0):
            raise InputError(f"Amounts must be positive, not {amounts}.")
        return cls(sizes, listed)

    def __len__(self) -> int:
        return 1 if self.listed is None else len(self.listed)

    def up_to(self, max_claims: int) -> Array:
        """Return the amounts for each claim count from 1, shaped (count, amount)."""
        if self.listed is not None:
            return np.broadcast_to(self.listed, (max_claims, len(self.listed)))
        typical = float(np.mean(self.sizes.prior_mean()))
        if np.isnan(typical):
            raise InputError(
                f"{self.sizes.describe()} has no mean claim size. Give the amounts to show."
            )
        return self.sizes.outcome.summary_of(np.arange(1, max_claims + 1), typical)[:, None]


@dataclass(frozen=True)
class Cells(ABC):
    """The histories that a table prices, with the newcomer first.

    Creating it raises an error if the table would be too large.
    """

    max_years: int
    max_claims: int
    amounts: Amounts | None = None
    # How many draws each cell is worked out for.
    draws: int = 1
    # Other histories that are to be priced in place of the cells' own.
    stand_in: History | None = None

    premium_unit: ClassVar[str]
    # The column of `frame` that measures the length of a history.
    experience: ClassVar[str]

    def __post_init__(self) -> None:
        check_range("max_years", self.max_years, 0, limits.YEARS)
        check_range("max_claims", self.max_claims, 0, limits.CLAIMS)
        size = self._rows() * (1 + self.max_claims * (len(self.amounts) if self.amounts else 1))
        limits.enforce("Cells in the table", size, limits.TABLE_CELLS, "Ask for fewer.")
        limits.enforce("Cells × draws", size * self.draws, limits.CELL_DRAWS, "Ask for fewer.")

    def __len__(self) -> int:
        return len(self.history)

    @abstractmethod
    def _rows(self) -> int:
        """Return the number of table rows, in each of which the claims and amounts repeat."""

    @abstractmethod
    def _histories(self, claims: Array, totals: Array) -> History: ...

    @abstractmethod
    def _years_shown(self) -> Array | pd.api.extensions.ExtensionArray: ...

    @abstractmethod
    def beside_newcomer(self, years: float, claims: int, amount: float) -> History:
        """Return two histories: the newcomer's, and the one given."""

    @cached_property
    def history(self) -> History:
        if self.stand_in is not None:
            return self.stand_in
        claims = np.arange(self.max_claims + 1)
        if self.amounts is None:
            return self._histories(claims, np.zeros(len(claims)))
        totals = self.amounts.up_to(self.max_claims)
        return self._histories(
            np.r_[0, np.repeat(claims[1:], totals.shape[1])], np.r_[0, totals.ravel()]
        )

    def frame(self) -> pd.DataFrame:
        """Return the columns that identify each cell, with one row for each cell."""
        frame = pd.DataFrame({"years": self._years_shown(), "claims": self.history.claims})
        return frame.assign(amount=self.history.amount) if self.amounts else frame

    @property
    def axes(self) -> list[str]:
        """The names of the columns that identify a cell.

        `amount` is one only if amounts were listed, as a typical amount follows from the claims.
        """
        axes = list(dict.fromkeys([self.experience, "claims"]))
        return [*axes, "amount"] if self.amounts and self.amounts.listed is not None else axes


class CountCells(Cells):
    """The cells of a table of claim frequency, by years and claims."""

    premium_unit = "claims a year"
    experience = "years"

    def _rows(self) -> int:
        return self.max_years

    def _histories(self, claims: Array, totals: Array) -> History:
        return History.of(
            np.r_[0, np.repeat(np.arange(1, self.max_years + 1), len(claims))],
            np.r_[0, np.tile(claims, self.max_years)],
            np.r_[0, np.tile(totals, self.max_years)],
        )

    def _years_shown(self) -> Array:
        return self.history.years.astype(int)

    def beside_newcomer(self, years: float, claims: int, amount: float) -> History:
        return History.of([0, years], [0, claims], [0, amount])


class SizeCells(Cells):
    """The cells of a table of claim sizes, by claims and amount. Years say nothing of sizes."""

    premium_unit = "money per claim"
    experience = "claims"

    def _rows(self) -> int:
        return 1

    def _histories(self, claims: Array, totals: Array) -> History:
        return History.of(0.0, claims, totals)

    def _years_shown(self) -> pd.api.extensions.ExtensionArray:
        return pd.array(np.full(len(self), None), "Int64")

    def beside_newcomer(self, years: float, claims: int, amount: float) -> History:
        return History.of(0.0, [0, claims], [0, amount])


def table_cells(
    model: Family, max_years: int, max_claims: int, amounts: Numbers | None, draws: int
) -> Cells:
    """Return the cells of one model's table. Only a model of claim sizes has amounts."""
    if model.outcome.counts:
        return CountCells(max_years, max_claims, None, draws)
    return SizeCells(max_years, max_claims, Amounts.of(model, amounts), draws)


def explain_missing(reasons: Array, values: Array, what: str) -> list[str]:
    """Return warnings about the cells that have no value, or raise if no cell has one."""
    missing = np.isnan(values)
    causes = list(dict.fromkeys(reasons[missing]))
    if missing.all():
        raise InputError(f"No {what} exists here: it {causes[-1]}.")
    if not missing.any():
        return []
    return [f"{missing.sum()} of {missing.size} cells have no {what}. The first {causes[0]}."]
