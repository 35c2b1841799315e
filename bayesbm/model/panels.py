"""A fitted book year by year, with what the model believed of each policy before each year."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.model.response import Response
from bayesbm.model.risk.lasting import Past
from bayesbm.numerics import Array, blocks
from bayesbm.portfolio.years import Yearly

_BLOCK_YEARS = 1_000_000
_BY_YEAR = ("exposure", "expected", "claims")


def log_predictive(model: Family, past: History, new: History) -> Array:
    """Return the log posterior predictive probability of each policy's claim count in `new`.

    `model` is the prior of the policy's risk, which is updated by the history `past`.
    """
    if updated := model.updated(past):
        kernel = updated.log_kernel(new)
    else:
        both = History.of(past.years + new.years, past.claims + new.claims)
        kernel = model.log_kernel(both) - model.log_kernel(past)
    return kernel + model.outcome.log_constant(new)


@dataclass(frozen=True)
class Panel:
    """Some histories under one fitted vector. The yearly arrays are shaped (year, history)."""

    response: Response
    vector: Array
    rows: slice
    weights: Array
    exposure: Array
    # The claims that the a priori rates expect, at each year's level.
    expected: Array
    claims: Array

    def predicted(self, year: int) -> Array:
        """Return each policy's expected claims in the year at this position, given its past."""
        return self.expected[year] * self.relativities(year)

    def take(self, histories: Array) -> "Panel":
        by_year = {name: getattr(self, name)[:, histories] for name in _BY_YEAR}
        return replace(self, weights=self.weights[histories], **by_year)

    def _belief(self, year: int) -> tuple[Family, History, Array]:
        """Return each policy's model, its years before this one, and the model's a priori rate."""
        years, expected, claims = (getattr(self, name)[:year].sum(axis=0) for name in _BY_YEAR)
        if not self.response.family.takes_factors:
            model = self.response.risk.family_at(self.vector, np.exp(self.vector[0]))
            return model, History.of(years, claims), model.prior_mean()
        by_year = (np.vstack([rows[:year], 0 * rows[0]]) for rows in (self.expected, self.claims))
        past = Past(years, expected, claims, (next(by_year), next(by_year)))
        # Without a past, it is the rate that tells how much risks differ under +varying.
        rate = np.where(expected > 0, 1.0, self._levels)
        with np.errstate(all="ignore"):
            return *self.response.count_risk.belief(self.vector, rate, past), rate

    def relativities(self, year: int, order: int = 1) -> Array:
        """Return E (risk / a priori rate)^order for each history, given the years before `year`.

        The result is NaN where that moment is infinite.
        """
        return _relative_moment(*self._belief(year), order)

    def count_probabilities(self, year: int, counts: Array) -> Array:
        """Return the probability of each claim count in `year`, shaped (count, history).

        It is conditional on the policy's earlier years.
        """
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
        """Each policy's prior, at an a priori rate of 1 if the family takes factors."""
        if not self.response.family.takes_factors:
            return self.response.risk.family_at(self.vector, np.exp(self.vector[0]))
        return self.response.risk.family_at(self.vector, 1.0, self._levels)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance of the relative risk, each shaped (year, history).

        Both are conditional on the earlier years. They hold for the policies in force even if
        lapses depend on past claims. An infinite variance is NaN.
        """
        years = range(len(self.claims))
        beliefs = [self._belief(year) for year in years]
        mean, square = (
            np.array([_relative_moment(*b, order) for b in beliefs]) for order in (1, 2)
        )
        return mean, np.maximum(square - mean**2, 0)


def _relative_moment(model: Family, history: History, rate: Array, order: int) -> Array:
    with np.errstate(all="ignore"):
        moments = model.moment(order, history) / rate**order
    return np.where(model.moment_condition(order, history)[0], moments, np.nan)


def a_priori_rates(response: Response, vector: Array, yearly: Yearly) -> Array:
    """Return the mean claims a year of a new policy in each cell."""
    levels = np.exp(response.log_levels(vector, response.design_in(yearly)))
    if response.family.takes_factors:
        return levels
    return np.broadcast_to(response.risk.family_at(vector, levels[0]).prior_mean(), len(levels))


def panels(response: Response, vector: Array, yearly: Yearly) -> Iterator[Panel]:
    """Yield the book in batches of histories. Years count from its first."""
    rates, position = a_priori_rates(response, vector, yearly), yearly.year - yearly.year[0]
    span = int(position[-1]) + 1
    for rows in blocks(len(yearly.histories), span, _BLOCK_YEARS):
        parts = yearly.parts.iloc[yearly.starts[rows.start] : yearly.starts[rows.stop]]
        history, cell, exposure, claims = (
            parts[name].to_numpy() for name in ("history", "segment", "exposure", "claims")
        )
        count = rows.stop - rows.start
        at = position[cell] * count + (history - rows.start)
        exposure, expected, claims = (
            np.bincount(at, values, span * count).reshape(span, count)
            for values in (exposure, exposure * rates[cell], claims)
        )
        weights = yearly.histories["policies"].to_numpy(float)[rows]
        yield Panel(response, vector, rows, weights, exposure, expected, claims.astype(np.int64))
