"""A fit's a priori rates as a base rate and relativities."""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

from bayesbm.checks.residuals import Residuals
from bayesbm.checks.tariff import TariffCheck, checks_of
from bayesbm.errors import check_level
from bayesbm.fitting.draws import Draws, draws_of, fit_of_counts
from bayesbm.fitting.fit import Fit
from bayesbm.model.terms.base import RatingTable
from bayesbm.model.terms.design import Design
from bayesbm.model.terms.given_tariff import GivenTariff
from bayesbm.model.terms.training import given_bands
from bayesbm.numerics import Array, blocks
from bayesbm.result import Result

_LARGEST_PAIRS = 15
BASE, INTERACTIONS = "base", "largest interactions"


@dataclass(repr=False, eq=False, kw_only=True)
class Tariff(Result):
    """A fit's a priori rates, as a base rate and tables of relativities.

    Attributes
    ----------
    base_rate : float
        In claims a year. Times a policy's relativities, it is that policy's a priori rate.
    checks : TariffCheck
        What `tariff_check` gives. Its warnings are here too.
    """

    base_rate: float
    checks: TariffCheck


def tariff(
    fit: Fit | str | Path, *, level: float = 0.95, next_level: float | str | None = None
) -> Tariff:
    """Each level's exposure, claims and relativity, and its actual to expected claims.

    Parameters
    ----------
    fit : Fit or path
        A fit of claim counts, or its file.
    level : float
        The probability of the intervals.
    next_level : float or str, optional
        For a fit with "+trend", next year's level over the last fitted year's, as 1.05 or "+5%".

    Returns
    -------
    Tariff
        The first row has the base rate as its `relativity`, and the others are multipliers.
        An interaction has the factor "a:b" and the level "x × y".

    Examples
    --------
    >>> import bayesbm as bm
    >>> book = bm.simulate(bm.PoissonGamma(shape=2, rate=8), policies=2000)
    >>> book["zone"] = ["town", "country"] * 1000
    >>> fit = bm.fit(bm.read_portfolio(book, factors="zone"), method="ml")
    >>> list(bm.tariff(fit).frame["level"])
    ['rate', 'country', 'town']
    """
    check_level(level)
    fitted = fit_of_counts(fit, "A tariff").at_level(next_level)
    residuals, response = Residuals(fitted), fitted.response
    checks, rows = checks_of(residuals), _Rows(residuals, draws_of(fitted), level)
    by_table, side_tables = [], dict[str, pd.DataFrame]()
    for term, place in response.term_places():
        for table in term.rating_tables(response.segments, given_bands(fitted.portfolio)):
            by_table.append((table, rows.of_table(table, place)))
        side_tables |= term.side_tables(partial(rows.relativities, place=place))
    frame = pd.concat([rows.base(), *(frame for _, frame in by_table)], ignore_index=True)
    tables = side_tables
    if pairs := [frame for table, frame in by_table if table.is_interaction]:
        tables = {INTERACTIONS: _largest(pd.concat(pairs, ignore_index=True)), **side_tables}
    notes = [_how_to_read(fitted, frame), *dict.fromkeys(t.note for t, _ in by_table if t.note)]
    notes += [*fitted.model_notes(), f"Checks of the tariff. {checks.notes[0]}", *checks.notes[1:]]
    return Tariff(
        f"Tariff: {rows.draws.label}",
        frame,
        tables,
        notes,
        fitted.warnings + checks.warnings,
        base_rate=float(frame["relativity"][0]),
        checks=checks,
    )


@dataclass
class _Rows:
    """Makes the rows of the tariff, each with its relativity and its actual to expected claims."""

    residuals: Residuals
    draws: Draws
    level: float

    @cached_property
    def _totals_by_segment(self) -> pd.DataFrame:
        return self.residuals.by_cell.groupby(self.residuals.fit.portfolio.yearly.segment).sum()

    @cached_property
    def _vectors(self) -> Array:
        """The estimate, at which policies are priced, and then the draws."""
        return np.vstack([self.residuals.fit.centre, self.residuals.fit.draws])

    def _summary(self, values: Array) -> Array:
        """Return each column's estimate and interval, shaped (column, 3)."""
        return np.column_stack([values[0], *self.draws.interval(values[1:], self.level)])

    def relativities(self, design: Design, place: slice) -> Array:
        """Return the estimate and interval of each row's relativity, shaped (row, 3).

        `design` holds one term's columns, and `place` is its slice of the fitted vector.
        """
        rows, coefficients = np.arange(len(design)), self._vectors[:, place]
        batches = blocks(len(design), len(coefficients))
        logs = (design.predictor(coefficients, rows[batch]) for batch in batches)
        return np.vstack([self._summary(np.exp(values)) for values in logs])

    def base(self) -> pd.DataFrame:
        response, vectors = self.residuals.fit.response, self._vectors
        effects = (term.base_effect(vectors[:, place]) for term, place in response.term_places())
        level = np.exp(sum(effects, vectors[:, 0]))[:, None]
        rates = self._summary(response.risk.family_at(vectors, level).prior_mean())
        return self._frame(BASE, ["rate"], np.zeros(len(response.segments), int), rates)

    def of_table(self, table: RatingTable, place: slice) -> pd.DataFrame:
        relativities = self.relativities(Design.of(table.columns), place)
        return self._frame(table.factor, table.labels, table.row_of_segment, relativities)

    def _frame(
        self, factor: str, labels: list[str], row_of_segment: Array, summary: Array
    ) -> pd.DataFrame:
        totals = self._totals_by_segment.groupby(row_of_segment).sum().reindex(range(len(labels)))
        columns = {"factor": factor, "level": labels, "exposure": totals["exposure"]}
        frame = pd.DataFrame({**columns, "claims": totals["claims"].round().astype(int)})
        frame[["relativity", "lower", "upper"]] = summary
        return frame.assign(actual_to_expected=totals["actual"] / totals["expected"])


def _largest(pairs: pd.DataFrame) -> pd.DataFrame:
    """Return the interactions that move the most claims, so that a thin cell does not lead."""
    moved = pairs["claims"] * (1 - 1 / pairs["relativity"]).abs()
    return pairs.loc[moved.nlargest(_LARGEST_PAIRS).index].reset_index(drop=True)


def _how_to_read(fit: Fit, frame: pd.DataFrame) -> str:
    tariff_words = " × its given tariff" if fit.response.find(GivenTariff) else ""
    return (
        f"A policy's a priori rate is {frame['relativity'][0]:.6g} claims a year{tariff_words} × "
        "each relativity that applies to it. Its history, and any claim sizes, come on top."
    )
