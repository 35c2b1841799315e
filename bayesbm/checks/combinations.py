"""Whether a factor's effect depends on a second factor, or changes from year to year.

Each two-way table is first scaled to its margins, so that a miss of one factor or of one year,
which has a check of its own, does not show here.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from bayesbm.checks import remedies
from bayesbm.checks.misses import Finding, reach_of_chance
from bayesbm.checks.yearly_levels import YearlyLevels
from bayesbm.display import as_change
from bayesbm.fitting.fit import Fit
from bayesbm.model.seasons import season_errors
from bayesbm.numerics import Array

# The cells of a two-way table are many and small, so a miss must be larger to matter.
_MATERIAL = 0.1
_LEAST_EXPECTED = 20
_SCALING_ROUNDS = 10
_AS_CLEAR = 0.75
# A factor's levels, and the level of each segment.
Levels = tuple[list[str], Array]


@dataclass(frozen=True)
class Cells:
    """Actual and expected totals by segment and year, in units of claims.

    `variance` is the sampling variance of `actual`. Every array is shaped (cell,).
    """

    segment: Array
    year: Array
    actual: Array
    expected: Array
    variance: Array

    def crossed(self, rows: Array, columns: Array) -> tuple[Array, Array, Array]:
        """Return a two-way table's actual and expected totals, and the variance of their ratio.

        The variance is infinite where too few claims are expected to test the cell.
        """
        shape = rows.max() + 1, columns.max() + 1
        actual, expected, variance = (
            np.bincount(rows * shape[1] + columns, values, np.prod(shape)).reshape(shape)
            for values in (self.actual, self.expected, self.variance)
        )
        dispersion = variance / np.maximum(expected, 1e-300)
        for axis in (0, 1) * _SCALING_ROUNDS:
            totals = np.maximum(expected.sum(axis, keepdims=True), 1e-300)
            expected = expected * actual.sum(axis, keepdims=True) / totals
        # A cell above its mean is given the variance that it has there, as the totals are skewed.
        spread = dispersion * np.maximum(actual, expected) / np.maximum(expected, 1e-100) ** 2
        return actual, expected, np.where(expected >= _LEAST_EXPECTED, spread, np.inf)


@dataclass(frozen=True)
class Subject:
    """The quantity under test (claim frequency or mean claim), and the names of its two checks."""

    words: str
    pairs: str
    years: str


CLAIMS = Subject("claim frequency", "pairs of factors", "factors by year")
COSTS = Subject("mean claim", "cost by pairs of factors", "cost by factor and year")


def combination_findings(
    fit: Fit,
    subject: Subject,
    cells: Cells,
    factors: Mapping[str, Levels],
    mispriced: Collection[str] = (),
) -> Iterator[Finding]:
    """Yield the checks that the data allow: one needs two factors, and the other several years.

    A `mispriced` factor is not tested by year. Experience rating makes up for more of its miss
    in each year, which would look like a trend.
    """
    factors = {name: levels for name, levels in factors.items() if len(levels[0]) > 1}
    if len(factors) > 1:
        yield _pairs(fit, subject, cells, factors)
    factors = {name: levels for name, levels in factors.items() if name not in mispriced}
    if factors and np.ptp(cells.year):
        yield _by_year(fit, subject, cells, factors)


def _pairs(fit: Fit, subject: Subject, cells: Cells, factors: Mapping[str, Levels]) -> Finding:
    tests, misses = 0, []
    for names in itertools.combinations(factors, 2):
        codes = (factors[name][1][cells.segment] for name in names)
        actual, expected, variance = cells.crossed(*codes)
        # The margins are fitted, which leaves a cell less room to differ.
        room = np.prod([1 - _shares(expected, axis) for axis in (0, 1)], axis=0)
        is_tested = np.isfinite(variance) & (room > 1e-6)
        gaps = np.where(is_tested, actual / np.maximum(expected, 1e-300) - 1, 0)
        errors = np.abs(gaps) / np.sqrt(np.where(is_tested, variance * room, 1))
        errors *= np.abs(gaps) > _MATERIAL
        # In a small table, several cells share one error. The one that misses most is named.
        clearest = np.abs(gaps) * (errors > _AS_CLEAR * errors.max())
        cell = np.unravel_index(clearest.argmax(), errors.shape)
        tests += is_tested.sum()
        misses.append((errors.max(), float(gaps[cell]), names, cell))
    error, gap, names, cell = max(misses)
    if error <= reach_of_chance(tests):
        return _no_miss(subject.pairs, tests, f"pair of levels has a {subject.words}")
    place = " and ".join(f"{n}={factors[n][0][at]}" for n, at in zip(names, cell, strict=True))
    detail = (
        f"With {place}, the {subject.words} is {as_change(gap, 0)} from what the two factors give "
        f"apart. {remedies.for_pair(fit, names, is_of_claims=subject == CLAIMS)}"
    )
    return Finding(subject.pairs, False, detail)


def _by_year(fit: Fit, subject: Subject, cells: Cells, factors: Mapping[str, Levels]) -> Finding:
    years, position = np.unique(cells.year, return_inverse=True)
    changes, seasons = [], season_errors(fit.portfolio, years)
    for name, (labels, codes) in factors.items():
        actual, expected, variance = cells.crossed(codes[cells.segment], position)
        room = np.maximum(1 - _shares(expected, 0), 1e-6)
        for level, is_tested in enumerate(np.isfinite(variance)):
            if is_tested[-1] and is_tested.sum() > 1:
                ratios = actual[level, is_tested] / expected[level, is_tested]
                weights = 1 / (variance * room + seasons**2)[level, is_tested]
                levels = YearlyLevels(years[is_tested], ratios, weights)
                group = f"{name}={labels[level]}"
                changes += [(levels.drift(), group, True), (levels.last_step(), group, False)]
    misses = [miss for miss in changes if miss[0].fails(len(changes), _MATERIAL)]
    if not misses:
        return _no_miss(
            subject.years, len(changes), f"group has a trend or a step in its {subject.words}"
        )
    change, group, is_drift = max(misses, key=lambda miss: miss[0].clarity * abs(miss[0].size))
    last = fit.portfolio.calendar.label(years[-1])
    how = f"in {last} was {as_change(change.size, 0)} from its earlier years"
    if is_drift:
        how = f"has a trend that puts next year's {as_change(change.size, 0)} from its price"
    detail = (
        f"Against the rest of the book, the {subject.words} of {group} {how}. The tariff takes all "
        "years alike. See whether that group's latest claims are complete, or price it apart."
    )
    return Finding(subject.years, False, detail)


def _shares(table: Array, axis: int) -> Array:
    return table / np.maximum(table.sum(axis, keepdims=True), 1e-300)


def _no_miss(check: str, tests: int, subject: str) -> Finding:
    if not tests:
        return Finding(check, None, "Too few claims are expected to tell. It takes more policies.")
    return Finding(check, True, f"No {subject} that is clearly over {_MATERIAL:.0%} off.")
