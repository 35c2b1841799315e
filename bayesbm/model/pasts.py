"""From what policies have had to what a fitted model then believes of each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesbm.families.ageing import AgeingGamma, DatedHistory
from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.model.structure import Structure
from bayesbm.numerics import Array, blocks
from bayesbm.portfolio.years import Yearly

_BLOCK_YEARS = 1_000_000
_BY_YEAR = ("exposure", "expected", "claims")


def log_predictive(model: Family, past: History, new: History) -> Array:
    """Return the log probability of the claims of a new period, given those of the past."""
    if updated := model.updated(past):
        kernel = updated.log_kernel(new)
    else:
        both = History.of(past.years + new.years, past.claims + new.claims)
        kernel = model.log_kernel(both) - model.log_kernel(past)
    return kernel + model.outcome.log_constant(new)


@dataclass(frozen=True)
class Past:
    """Every array has one row a policy. `expected` is of the a priori rates."""

    years: Array
    expected: Array
    claims: Array
    # For ageing: the expected and the actual claims in each year (down) up to the one priced.
    by_year: tuple[Array, Array] | None = None

    def without_claims(self) -> "Past":
        by_year = self.by_year and (self.by_year[0], 0 * self.by_year[1])
        return replace(self, claims=0 * self.claims, by_year=by_year)

    def belief(self, structure: Structure, vectors: Array, rate: Array) -> tuple[Family, History]:
        """Years at other a priori rates count as so many years at the current one."""
        level = np.where(self.expected > 0, self.expected / np.maximum(self.years, 1e-300), rate)
        model = structure.model(vectors, rate, level)
        totals = self.expected / rate, self.claims, np.zeros(self.claims.shape)
        if not isinstance(model, AgeingGamma) or self.by_year is None:
            return model, History(*totals)
        return model, DatedHistory(*totals, model.belief_after(*self.by_year))


@dataclass(frozen=True)
class Panel:
    """Some histories (across) in consecutive years (down), under one fitted vector."""

    structure: Structure
    vector: Array
    rows: slice
    weights: Array
    exposure: Array
    # At the a priori rates, with each year's level.
    expected: Array
    claims: Array

    def predicted(self, year: int) -> Array:
        """Each policy's expected claims in the year at this position, given those before it."""
        return self.expected[year] * self.relativities(year)

    def take(self, histories: Array) -> "Panel":
        by_year = {name: getattr(self, name)[:, histories] for name in _BY_YEAR}
        return replace(self, weights=self.weights[histories], **by_year)

    def _belief(self, year: int) -> tuple[Family, History, Array]:
        """Return each policy's model, its years before this one, and the model's a priori rate."""
        years, expected, claims = (getattr(self, name)[:year].sum(axis=0) for name in _BY_YEAR)
        if not self.structure.family.takes_factors:
            model = self.structure.model(self.vector, np.exp(self.vector[0]))
            return model, History.of(years, claims), model.prior_mean()
        by_year = (np.vstack([rows[:year], 0 * rows[0]]) for rows in (self.expected, self.claims))
        past = Past(years, expected, claims, (next(by_year), next(by_year)))
        # Without a past, it is the rate that tells how much risks differ under +varying.
        rate = np.where(expected > 0, 1.0, self._levels)
        return *past.belief(self.structure, self.vector, rate), rate

    def relativities(self, year: int, order: int = 1) -> Array:
        """A moment of each policy's risk over its a priori rate; NaN where it is infinite."""
        with np.errstate(all="ignore"):
            model, history, rate = self._belief(year)
            moments = model.moment(order, history) / rate**order
        return np.where(model.moment_condition(order, history)[0], moments, np.nan)

    def count_probabilities(self, year: int, counts: Array) -> Array:
        """Return the chance of each count (down) in this year, given each policy's earlier ones."""
        model, past, rate = self._belief(year)
        years = self.expected[year] / rate
        each = (History.of(years, np.full(len(years), count)) for count in counts)
        return np.exp([log_predictive(model, past, new) for new in each])

    @cached_property
    def _levels(self) -> Array:
        """Each policy's mean a priori rate."""
        return self.expected.sum(axis=0) / self.exposure.sum(axis=0)

    @property
    def prior(self) -> Family:
        """Each policy's, at a rate of 1 if it can be scaled."""
        if not self.structure.family.takes_factors:
            return self.structure.model(self.vector, np.exp(self.vector[0]))
        return self.structure.model(self.vector, 1.0, self._levels)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance of the relative risk in each year, given those before it.

        Whoever leaves or stays because of their claims, these hold for those who are there.
        An infinite variance is NaN.
        """
        years = range(len(self.claims))
        mean, square = (np.array([self.relativities(y, order) for y in years]) for order in (1, 2))
        return mean, np.maximum(square - mean**2, 0)


def a_priori_rates(structure: Structure, vector: Array, yearly: Yearly) -> Array:
    """Each cell's mean claims a year."""
    levels = np.exp(structure.log_levels_at(vector, structure.terms_in(yearly)))
    if structure.family.takes_factors:
        return levels
    return np.broadcast_to(structure.model(vector, levels[0]).prior_mean(), len(levels))


def panels(structure: Structure, vector: Array, yearly: Yearly) -> Iterator[Panel]:
    """The book in blocks. Years count from its first."""
    rates, position = a_priori_rates(structure, vector, yearly), yearly.year - yearly.year[0]
    span = int(position[-1]) + 1
    for rows in blocks(len(yearly.histories), span, _BLOCK_YEARS):
        parts = yearly.parts.iloc[yearly.starts[rows.start] : yearly.starts[rows.stop]]
        history, cell, exposure, claims = (
            parts[name].to_numpy() for name in ("history", "segment", "exposure", "claims")
        )
        count = rows.stop - rows.start
        at = position[cell] * count + (history - rows.start)
        exposure, expected, claims = (
            np.bincount(at, own, span * count).reshape(span, count)
            for own in (exposure, exposure * rates[cell], claims)
        )
        weights = yearly.histories["policies"].to_numpy(float)[rows]
        yield Panel(structure, vector, rows, weights, exposure, expected, claims.astype(np.int64))
