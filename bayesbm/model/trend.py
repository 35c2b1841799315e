"""A level for each year, and the rule that gives the next year's."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse, special

from bayesbm.errors import InputError, check_range, to_share
from bayesbm.numerics import Array
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.years import Yearly

# Before the data: the standard deviation of a lasting yearly change in the log level, and the
# half-normal scale of that of a single year's change around it.
_DRIFT, _SCATTER = 0.05, 0.1
# How far the seasons may put a few days' log level from their year's.
_SEASON = 0.3
_SLIGHT_SEASON = 0.03
_THIN_CLAIMS = 5


@dataclass(frozen=True)
class Trend:
    """The coefficients are each earlier year's log level over the last's, and a standard shock.

    next log level = `weights` · the earlier log levels + `spread` × the shock.
    """

    years: list[int]
    # One more, for the next year.
    labels: list[str]
    thin: list[bool]
    # How much of each year's calendar the rows cover, as a share of the fullest year's.
    covered: list[float]
    weights: list[float]
    spread: float = _SCATTER
    # The next level over the last, if the user has set it.
    given: float | None = None

    @classmethod
    def of(cls, yearly: Yearly, portfolio: Portfolio) -> Self:
        """`yearly` is the portfolio's, or its first years."""
        calendar = portfolio.calendar
        covered = calendar.coverage(portfolio.insured_events)
        years, claims = yearly.years.tolist(), yearly.totals["claims"].groupby(yearly.year).sum()
        thin = np.minimum(claims.to_numpy()[:-1], claims.iloc[-1]) < _THIN_CLAIMS
        labels = list(map(calendar.label, [*years, years[-1] + 1]))
        return cls(years, labels, thin.tolist(), covered[years].tolist(), [0.0] * len(thin))

    @property
    def _next_row(self) -> Array:
        return np.r_[self.weights, self.spread] * (self.given is None)

    def terms(self, years: Array) -> tuple[sparse.csr_array, Array]:
        """Columns and offsets. Any later year is the next; one not fitted is as the one before."""
        is_later = years > self.years[-1]
        position = np.maximum(np.searchsorted(self.years, years, side="right") - 1, 0) + is_later
        rows = np.vstack([np.eye(len(self.years))[:-1], np.zeros(len(self.years)), self._next_row])
        return sparse.csr_array(rows)[position], is_later * np.log(self.given or 1.0)

    def log_levels(self, vectors: Array, years: Array) -> Array:
        """Over the last fitted year's; years run across."""
        columns, offset = self.terms(years)
        return vectors[..., -len(self.years) :] @ columns.toarray().T + offset

    def next_levels(self, vectors: Array) -> Array:
        """Over the last fitted year's, under each vector."""
        return np.exp(self.log_levels(vectors, np.array([np.inf])))[:, 0]

    def with_rule(self, levels: Array, covariance: Array) -> Self:
        """From every year's fitted log rate, taken as a random walk with drift, seen with error."""
        gaps, count = np.diff(self.years).astype(float), len(levels)
        seasons = np.diag((_SEASON * (1 - np.array(self.covered))) ** 2)
        differences = np.diff(np.eye(count), axis=0)
        steps, errors = differences @ levels, differences @ (covariance + seasons)
        variances = (_SCATTER * np.linspace(0.01, 10, 500)) ** 2
        # The law of the true steps, the next one included, for each size of their scatter.
        spans = np.r_[gaps, 1]
        walks = _DRIFT**2 * np.outer(spans, spans) + variances[:, None, None] * np.diag(spans)
        laws = walks[:, :-1, :-1] + errors @ differences.T
        shared = _DRIFT**2 * gaps - errors[:, -1]
        solved = np.linalg.solve(laws, np.column_stack([steps, shared])[None])
        chances = special.softmax(
            -(np.linalg.slogdet(laws)[1] + solved[..., 0] @ steps + variances / _SCATTER**2) / 2
        )
        on_steps = chances @ solved[..., 1]
        weights, miss = on_steps @ differences + np.eye(count)[-1], np.r_[-on_steps, 1]
        variance = chances @ (walks @ miss @ miss) + weights @ seasons @ weights
        return replace(self, weights=weights[:-1].tolist(), spread=float(np.sqrt(variance)))


def season_errors(portfolio: Portfolio, years: Array) -> Array:
    """Return how far the season may move each year's log level, if its cover is partial."""
    if portfolio.why_not_yearly():
        return np.zeros(len(years))
    return _SEASON * (1 - portfolio.calendar.coverage(portfolio.insured_events)[years].to_numpy())


def is_seasonal(portfolio: Portfolio, years: Array) -> Array:
    """Return whether the data miss so much of each year that its season matters."""
    return season_errors(portfolio, years) > _SLIGHT_SEASON


def as_level(given: float | str) -> float:
    """1.05, 105% and +5% are one level."""
    text = str(given).strip()
    level = to_share(text, "The next level")
    is_change = text[0] in "+-"
    if not (text.endswith("%") if is_change else 0.5 <= level <= 2):
        raise InputError(
            f'Write the next level as a change like +5%, or a multiple of 0.5 to 2, not "{text}".'
        )
    level += is_change
    check_range("The next level, as a multiple of the last year's,", level, 0.1, 10)
    return level
