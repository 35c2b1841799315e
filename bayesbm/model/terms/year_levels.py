"""A level for each year, and the rule that forecasts the next year's."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayesbm.errors import InputError, check_range, to_share
from bayesbm.model.names import TREND
from bayesbm.model.priors import STANDARD_NORMAL
from bayesbm.model.seasons import SEASON
from bayesbm.model.terms.base import Block, Term
from bayesbm.model.terms.design import Design
from bayesbm.numerics import Array
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.years import Yearly

LEVEL = Block("level", "year", STANDARD_NORMAL, row_format="level[{}]")
SHOCK = Block("level_shock", "next_year", STANDARD_NORMAL, True, "level_shock[{}]")
NEXT_YEAR = np.array([np.inf])
# Priors of the random walk in the log level: the standard deviation of its drift, and the
# half-normal scale of the standard deviation of its yearly steps.
_DRIFT, _SCATTER = 0.05, 0.1
_THIN_CLAIMS = 5
_WHOLE_YEAR, _LOOSE_STEP, _SHARP_FALL = 0.9, 0.2, 0.2
# A level outside this range must be written as a change, so that 5 is not taken for +5%.
_LEAST_MULTIPLE, _GREATEST_MULTIPLE = 0.5, 2


@dataclass(frozen=True)
class YearLevels(Term):
    """A term with a level of claim frequency for each year, and a forecast for the next.

    The coefficients are log(each earlier year's level / the last year's), and then a standard
    normal shock. Next year's log level is `weights` · the earlier log levels + `shock_size` × the
    shock.
    """

    years: list[int]
    # The name of each fitted year, and then of the next.
    labels: list[str]
    # For each earlier year, whether it or the last has too few claims to compare them.
    is_thin: list[bool]
    # How much of each year's calendar the rows cover, as a share of the fullest year's.
    covered: list[float]
    weights: list[float]
    shock_size: float = _SCATTER
    # The next level over the last, if the user has set it.
    given: float | None = None

    kind = "year levels"
    part = TREND
    is_timed = learns = True

    @classmethod
    def of(cls, yearly: Yearly, portfolio: Portfolio) -> Self:
        """Return the term before its forecast is learnt.

        `yearly` holds all of the portfolio's years, or its first ones.
        """
        calendar = portfolio.calendar
        covered = calendar.coverage(portfolio.insured_events)
        years, claims = yearly.years.tolist(), yearly.totals["claims"].groupby(yearly.year).sum()
        is_thin = np.minimum(claims.to_numpy()[:-1], claims.iloc[-1]) < _THIN_CLAIMS
        labels = list(map(calendar.label, [*years, years[-1] + 1]))
        return cls(years, labels, is_thin.tolist(), covered[years].tolist(), [0.0] * len(is_thin))

    @property
    def blocks(self) -> dict[Block, list[str]]:
        return {LEVEL: self.labels[:-2], SHOCK: self.labels[-1:]}

    @property
    def always_shrunk(self) -> Array:
        return np.array([*self.is_thin, True])

    def design(self, segments: pd.DataFrame) -> Design:
        return self.design_in_years(NEXT_YEAR.repeat(len(segments)))

    def design_in_years(self, years: Array) -> Design:
        """Return one row for each year. A later year than the fitted ones has next year's level.

        A year in a gap of the data has the level of the year before it.
        """
        is_later, count = years > self.years[-1], len(self.years)
        position = np.maximum(np.searchsorted(self.years, years, side="right") - 1, 0) + is_later
        next_row = np.r_[self.weights, self.shock_size] * (self.given is None)
        rows = sparse.csr_array(np.vstack([np.eye(count)[:-1], np.zeros(count), next_row]))
        return Design(rows[position], is_later * np.log(self.given or 1.0))

    def learnt(self, estimates: Array, covariance: Array) -> Self:
        """Return the term with the weights and the shock size that forecast next year's level.

        The years' log rates are taken as a random walk with drift, observed with error.
        """
        gaps, count = np.diff(self.years).astype(float), len(self.years)
        by_year = np.column_stack([np.ones(count), np.eye(count, count - 1), np.zeros(count)])
        levels, covariance = by_year @ estimates, by_year @ covariance @ by_year.T
        seasons = np.diag((SEASON * (1 - np.array(self.covered))) ** 2)
        differences = np.diff(np.eye(count), axis=0)
        steps, errors = differences @ levels, differences @ (covariance + seasons)
        variances = (_SCATTER * np.linspace(0.01, 10, 500)) ** 2
        # The covariance of the true steps, the next one included, for each size of their scatter.
        spans = np.r_[gaps, 1]
        walks = _DRIFT**2 * np.outer(spans, spans) + variances[:, None, None] * np.diag(spans)
        observed = walks[:, :-1, :-1] + errors @ differences.T
        with_next = _DRIFT**2 * gaps - errors[:, -1]
        solved = np.linalg.solve(observed, np.column_stack([steps, with_next])[None])
        chances = special.softmax(
            -(np.linalg.slogdet(observed)[1] + solved[..., 0] @ steps + variances / _SCATTER**2) / 2
        )
        on_steps = chances @ solved[..., 1]
        weights, miss = on_steps @ differences + np.eye(count)[-1], np.r_[-on_steps, 1]
        variance = chances @ (walks @ miss @ miss) + weights @ seasons @ weights
        return replace(self, weights=weights[:-1].tolist(), shock_size=float(np.sqrt(variance)))

    def base_effect(self, coefficients: Array) -> Array:
        return self.design_in_years(NEXT_YEAR).predictor(coefficients)[..., 0]

    def side_tables(self, relativities: Callable[[Design], Array]) -> dict[str, pd.DataFrame]:
        levels = relativities(self.design_in_years(np.r_[self.years, NEXT_YEAR]))
        frame = pd.DataFrame(levels, self.labels, ["level", "lower", "upper"])
        if self.given is None:
            frame["weight"] = [*self.weights, 1 - sum(self.weights), np.nan]
        return {"levels": frame.rename_axis("period").reset_index()}

    def pricing_notes(self, coefficients: Array) -> Iterator[str]:
        last, following = self.labels[-2:]
        levels = np.exp(self.base_effect(coefficients))
        text = f"Premiums are at the level of {following}, which is {levels[0]:.1%} of {last}'s"
        if self.given is not None:
            yield f"{text}, as you set it."
            return
        low, high = np.quantile(levels[1:], [0.025, 0.975])
        yield (
            f"{text} (95% interval {low:.1%} to {high:.1%}): the recent levels, carried on by "
            "the steady part of their change. Set another with --next-level."
        )

    def undated_assumptions(self) -> Iterator[str]:
        yield f"its rows are taken at the level of {self.labels[-2]}"

    def later_year_notes(self) -> Iterator[str]:
        last, following = self.labels[-2:]
        yield (
            f"Every year after {last} is taken at the level of {following}: "
            "fit again, or give --next-level."
        )

    def warnings(self, coefficients: Array) -> Iterator[str]:
        """Yield a warning if the last year's level is an unreliable base for the forecast."""
        last, fall = self.labels[-2], coefficients[1:, -2]
        if self.covered[-1] < _WHOLE_YEAR:
            yield (
                f"The data cover only part of {last}, whose level may be that of a season. It "
                "counts for less in the next level, but --next-level is a multiple of it."
            )
        elif fall.std() > max(_LOOSE_STEP, fall.mean() / 3):
            yield (
                f"Few claims tell the level of {last} from the year's before. The next level "
                "allows for that, but one that you set with --next-level is a multiple of "
                f"{last}'s."
            )
        elif fall.mean() > max(_SHARP_FALL, 3 * fall.std()):
            yield (
                f"The level fell by {-np.expm1(-fall.mean()):.0%} in {last}, and the next level "
                "follows it, unless you give --next-level. Are that year's claims all reported?"
            )

    @property
    def assumptions(self) -> list[str]:
        if self.given is None:
            return []
        if _LEAST_MULTIPLE <= self.given <= _GREATEST_MULTIPLE:
            return [f"next_level={self.given:.10g}"]
        return [f'next_level="{self.given - 1:+.8%}"']

    def saved(self) -> dict[str, object]:
        return {
            "years": self.years,
            "labels": self.labels,
            "thin": self.is_thin,
            "covered": self.covered,
            "weights": self.weights,
            "shock_size": self.shock_size,
            "given": self.given,
        }

    @classmethod
    def restore(cls, saved: dict, segments: pd.DataFrame) -> Self:
        keys = ("years", "labels", "thin", "covered", "weights", "shock_size", "given")
        return cls(*(saved[key] for key in keys))


def as_level(given: float | str) -> float:
    """Read next year's level as a multiple of the last year's. 1.05, 105% and +5% are the same."""
    text = str(given).strip()
    level = to_share(text, "The next level")
    is_change = text[0] in "+-"
    if not (text.endswith("%") if is_change else _LEAST_MULTIPLE <= level <= _GREATEST_MULTIPLE):
        raise InputError(
            f"Write the next level as a change like +5%, or a multiple of {_LEAST_MULTIPLE} to "
            f'{_GREATEST_MULTIPLE}, not "{text}".'
        )
    level += is_change
    check_range("The next level, as a multiple of the last year's,", level, 0.1, 10)
    return level
