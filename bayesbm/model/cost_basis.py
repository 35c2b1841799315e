"""What a claim costs the insurer, and how much of that counts as a policy's experience."""

from dataclasses import dataclass

import numpy as np

from bayesbm import limits
from bayesbm.numerics import Array
from bayesbm.portfolio.cells.dates import FIRST_DATE, NEW_YEAR
from bayesbm.portfolio.years import Calendar

# An amount this close to the deductible or the threshold is taken to equal it.
_ROUNDING = 1e-9


def year_of(period: Array, year_start: int = NEW_YEAR) -> Array:
    """Return the year of each period, which is a day number if it is large and otherwise a year."""
    dated, numbered = Calendar("date", year_start), Calendar("number", year_start)
    return np.where(period >= FIRST_DATE, dated.years(period), numbered.years(period))


def check_years(periods: Array, money_year: int) -> None:
    way_out = f"Amounts are brought to the money of {money_year}: are the periods such years?"
    furthest = np.abs(money_year - year_of(periods)).max()
    limits.enforce("Years of inflation", furthest, limits.YEARS, way_out)


@dataclass(frozen=True)
class Basis:
    """Amounts are brought to one year's money and lose the deductible, which gives their cost.

    Experience is the cost above the threshold, up to the cap. For a total of n claims, the
    deductible, the threshold and the cap are multiplied by n. Fits use the methods on arrays, and
    prices use the same rules as SQL.
    """

    cap: float = np.inf
    deductible: float = 0.0
    threshold: float = 0.0
    inflation: float = 0.0
    money_year: int = 0
    # The day on which each year of inflation begins, as mmdd.
    year_start: int = NEW_YEAR

    @property
    def room(self) -> float:
        """The width of the layer that counts as experience, from the threshold to the cap."""
        return self.cap - self.threshold

    def cost(self, claims: Array, amount: Array, period: Array) -> Array:
        """Return each amount after inflation and the deductible. A recovery bears no deductible."""
        if self.inflation:
            years = self.money_year - year_of(period, self.year_start)
            amount = amount * (1 + self.inflation) ** years
        return np.where(amount > 0, _above(amount, claims * self.deductible), amount)

    def excess(self, claims: Array, cost: Array) -> Array:
        """Return the cost above the threshold, before the cap."""
        return np.where(claims > 0, _above(cost, claims * self.threshold), 0)

    def cost_sql(self, claims: str, amount: str) -> str:
        """Return `cost` as SQL, for a row that has a column `period`."""
        if self.inflation:
            dated, numbered = Calendar("date", self.year_start), Calendar("number", self.year_start)
            year = f"if(period >= {FIRST_DATE}, {dated.year_sql}, {numbered.year_sql})"
            growth = f"pow({1 + self.inflation!r}::DOUBLE, {self.money_year} - {year})"
            amount = f"({amount} * {growth})"
        if not self.deductible:
            return amount
        paid = _above_sql(amount, claims, self.deductible)
        return f"(CASE WHEN {amount} > 0 THEN {paid} ELSE {amount} END)"

    def experience_sql(self, claims: str, amount: str) -> str:
        excess = _above_sql(self.cost_sql(claims, amount), claims, self.threshold)
        if np.isfinite(self.cap):
            excess = f"least({excess}, {claims} * {self.room!r}::DOUBLE)"
        return f"(CASE WHEN {claims} > 0 THEN {excess} ELSE 0 END)"


def _above(amount: Array, limit: Array) -> Array:
    return np.where(amount > limit * (1 + _ROUNDING), amount - limit, 0)


def _above_sql(amount: str, claims: str, each: float) -> str:
    limit = f"{claims} * {each!r}::DOUBLE"
    return f"(CASE WHEN {amount} > {limit} * {1 + _ROUNDING!r} THEN {amount} - {limit} ELSE 0 END)"
