"""What a claim costs the insurer, and how much of that counts as a policy's experience."""

from dataclasses import dataclass

import numpy as np

from bayesbm import limits
from bayesbm.numerics import Array
from bayesbm.portfolio.cells.dates import FIRST_DATE, ONE_YEAR

# An amount this close to the deductible or the threshold is taken to equal it.
_ROUNDING = 1e-9


def year_of(period: Array) -> Array:
    return np.where(period >= FIRST_DATE, period // ONE_YEAR, period)


def check_years(periods: Array, money_year: int) -> None:
    way_out = f"Amounts are brought to the money of {money_year}: are the periods such years?"
    furthest = np.abs(money_year - year_of(periods)).max()
    limits.enforce("Years of inflation", furthest, limits.YEARS, way_out)


@dataclass(frozen=True)
class Basis:
    """Amounts are brought to one year's money and lose the deductible, which gives their cost.

    Experience is the cost above the threshold, up to the cap. A total of n claims has n of each.
    Fits use the arrays, and prices the same rules as SQL.
    """

    cap: float = np.inf
    deductible: float = 0.0
    threshold: float = 0.0
    inflation: float = 0.0
    money_year: int = 0

    @property
    def room(self) -> float:
        return self.cap - self.threshold

    def cost(self, claims: Array, amount: Array, period: Array) -> Array:
        """A recovery, which is negative, bears no deductible."""
        if self.inflation:
            amount = amount * (1 + self.inflation) ** (self.money_year - year_of(period))
        return np.where(amount > 0, _above(amount, claims * self.deductible), amount)

    def excess(self, claims: Array, cost: Array) -> Array:
        """The cost above the threshold, before the cap."""
        return np.where(claims > 0, _above(cost, claims * self.threshold), 0)

    def cost_sql(self, claims: str, amount: str) -> str:
        """Of a row that has a column `period`."""
        if self.inflation:
            year = (
                f"CASE WHEN period >= {FIRST_DATE} THEN floor(period / {ONE_YEAR}) ELSE period END"
            )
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
