"""A level for each year, and the rule that gives the next year's."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse, special

from bayesbm.errors import InputError, check_range, to_number
from bayesbm.numerics import Array
from bayesbm.portfolio.years import Calendar, Yearly

# Before the data: the standard deviation of a lasting yearly change in the log level, and the
# half-normal scale of that of a single year's change around it.
_DRIFT, _SCATTER = 0.05, 0.1
_THIN_CLAIMS = 5


@dataclass(frozen=True)
class Trend:
    """The coefficients are each earlier year's log level over the last's, and a standard shock.

    next log level = `carried` × the mean yearly change + `spread` × the shock.
    """

    years: list[int]
    # One more, for the next year.
    labels: list[str]
    thin: list[bool]
    carried: float = 0.0
    spread: float = _SCATTER
    # The next level over the last, if the user has set it.
    given: float | None = None

    @classmethod
    def of(cls, yearly: Yearly, calendar: Calendar) -> Self:
        years, claims = yearly.years.tolist(), yearly.totals["claims"].groupby(yearly.year).sum()
        thin = np.minimum(claims.to_numpy()[:-1], claims.iloc[-1]) < _THIN_CLAIMS
        return cls(years, list(map(calendar.label, [*years, years[-1] + 1])), thin.tolist())

    @property
    def _next_row(self) -> Array:
        row = np.zeros(len(self.years))
        if self.given is None:
            row[0], row[-1] = -self.carried / (self.years[-1] - self.years[0]), self.spread
        return row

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

    def with_rule(self, levels: Array, covariance: Array) -> Self:
        """From the earlier years' fitted log levels, taken as a random walk with drift."""
        gaps, count = np.diff(self.years).astype(float), len(levels)
        differences = np.eye(count, k=1) - np.eye(count)
        steps, noise = differences @ levels, differences @ covariance @ differences.T
        variances = (_SCATTER * np.linspace(0.01, 10, 500)) ** 2
        laws = noise + _DRIFT**2 * np.outer(gaps, gaps) + variances[:, None, None] * np.diag(gaps)
        distances = np.linalg.solve(laws, steps[:, None])[..., 0] @ steps
        weights = special.softmax(
            -(np.linalg.slogdet(laws)[1] + distances + variances / _SCATTER**2) / 2
        )
        span = gaps.sum()
        shares = _DRIFT**2 / (_DRIFT**2 + variances / span + covariance[0, 0] / span**2)
        unknown_drift = 1 / (1 / _DRIFT**2 + span / variances)
        spread = np.sqrt(weights @ (variances + unknown_drift))
        return replace(self, carried=float(weights @ shares), spread=float(spread))


def as_level(given: float | str) -> float:
    """1.05, 105% and +5% are one level."""
    text = str(given).strip()
    level = to_number(text.removesuffix("%"), "The next level") / (100 if text[-1:] == "%" else 1)
    if text[0] in "+-":
        if not text.endswith("%"):
            raise InputError(f'Write the next level as 1.05, 105% or +5%, not "{text}".')
        level += 1
    check_range("The next level, as a multiple of the last year's,", level, 0.1, 10)
    return level
