"""Whether the claim frequency or the mean claim has changed in a way that bears on next year."""

from dataclasses import dataclass

import numpy as np

from bayesbm.checks.misses import MATERIAL, reach_of_chance
from bayesbm.numerics import Array
from bayesbm.portfolio.years import STRAGGLERS

_LATEST_YEARS = 5
# A year with this share of its claims is taken as complete.
NEARLY_COMPLETE = 0.97


@dataclass(frozen=True)
class Change:
    """A relative change from the level of the years `first_year` to `reference_year`."""

    size: float
    std_error: float
    first_year: int
    reference_year: int

    @property
    def clarity(self) -> float:
        """The absolute size of the change, in standard errors."""
        return abs(self.size) / self.std_error

    def fails(self, tests: float = 1, material: float = MATERIAL) -> bool:
        """Return whether the change is material, and significant as one of so many tests."""
        return abs(self.size) > material and self.clarity > reach_of_chance(tests)


@dataclass(frozen=True)
class Forecast:
    """How far next year's claim frequency or mean claim may be from the one that is priced."""

    # As a share of the fitted level.
    sampling_error: float
    # By the trend of the years; None if there is only one, or if the model has a trend itself.
    drift: Change | None
    # How far the years that are covered only in part have moved the level from the whole years'.
    season: float = 0.0


@dataclass(frozen=True)
class YearlyLevels:
    """Each year's level, with the rating factors held constant. The years' errors are independent.

    The arrays have one entry a year. `weights` are the inverse variances of the `levels`, which
    average about 1.
    """

    years: Array
    levels: Array
    weights: Array

    def latest(self, count: int = _LATEST_YEARS) -> "YearlyLevels":
        return YearlyLevels(self.years[-count:], self.levels[-count:], self.weights[-count:])

    def without_stragglers(self) -> "YearlyLevels":
        """Drop the last years if they hold next to nothing, but keep at least two."""
        count = max(np.flatnonzero(self.weights >= STRAGGLERS * self.weights.max())[-1] + 1, 2)
        return YearlyLevels(self.years[:count], self.levels[:count], self.weights[:count])

    def _line(self) -> tuple[float, float, float]:
        """Return the weighted mean year, and the slope of the levels with its standard error."""
        middle = np.average(self.years, weights=self.weights)
        information = self.weights @ (self.years - middle) ** 2
        slope = self.weights @ ((self.years - middle) * self.levels) / information
        return middle, slope, information**-0.5

    def drift(self) -> Change:
        """Return the change from the years' mean level to next year's, on a linear trend."""
        middle, slope, error = self._line()
        mean, ahead = np.average(self.levels, weights=self.weights), self.years[-1] + 1 - middle
        return _change(mean, mean + slope * ahead, error * ahead, self.years[0], self.years[-1])

    def shift_by(self, is_chosen: Array) -> float:
        """Return the relative change in the mean level that comes from including the chosen years.

        The mean of all years is taken as 1. The result is 0 if all years or none are chosen.
        """
        if is_chosen.all() or not is_chosen.any():
            return 0.0
        return float(1 / np.average(self.levels[~is_chosen], weights=self.weights[~is_chosen]) - 1)

    def yearly_growth(self) -> float:
        seen = self.levels > 0
        if seen.sum() < 2:
            return 0.0
        logs = YearlyLevels(self.years[seen], np.log(self.levels[seen]), self.weights[seen])
        return float(np.expm1(logs._line()[1]))

    def last_step(self) -> Change:
        """Compare the last year with the mean of the earlier ones."""
        earlier = np.average(self.levels[:-1], weights=self.weights[:-1])
        error = np.sqrt(1 / self.weights[-1] + 1 / self.weights[:-1].sum())
        return _change(earlier, self.levels[-1], error, self.years[0], self.years[-2])

    def _steady_change(self) -> Change:
        middle, slope, error = self._line()
        ends = np.average(self.levels, weights=self.weights) + slope * (
            self.years[[0, -1]] - middle
        )
        return _change(ends[0], ends[1], error * np.ptp(self.years), self.years[0], self.years[0])

    def latest_fall(self) -> Change | None:
        """Return the clearest material fall into the last year, be it sudden or gradual."""
        latest = self.latest()
        changes = [self.latest(2).last_step(), latest.last_step(), latest._steady_change()]
        # Only falls count, so the three tests share the false alarms of half as many two-sided.
        falls = [fall for fall in changes if fall.size < 0 and fall.fails(len(changes) / 2)]
        return max(falls, key=lambda fall: fall.clarity, default=None)

    def shares_behind_fall(self) -> dict[int, float]:
        """Return the share complete, by year, that would explain the latest years' whole fall."""
        from scipy import optimize  # slow to import

        latest = self.latest()
        falling = optimize.isotonic_regression(
            latest.levels, weights=latest.weights, increasing=False
        ).x
        shares = dict(zip(latest.years.tolist(), falling / falling[0], strict=True))
        incomplete = {year: share for year, share in shares.items() if share < NEARLY_COMPLETE}
        return incomplete or {int(self.years[-1]): latest.levels[-1] / latest.levels.max()}


def _change(before: float, after: float, error: float, first: int, reference: int) -> Change:
    before = max(before, 1e-9)
    return Change(max(after / before - 1, -1), error / before, int(first), int(reference))
