"""A fit's a priori rates as a base rate and relativities."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbm import limits
from bayesbm.checks.residuals import Residuals
from bayesbm.checks.tariff import TariffCheck, tariff_check
from bayesbm.errors import check_level
from bayesbm.fitting.draws import Draws, draws_of, fit_of_counts
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.part_notes import part_notes
from bayesbm.model.rating import band_edges
from bayesbm.model.structure import COEFFICIENT, INTERACTION
from bayesbm.numerics import Array, blocks
from bayesbm.portfolio.cells.labels import band_names
from bayesbm.portfolio.census import TARIFF
from bayesbm.result import Result

# A number that enters as a line and has more values than this gets one row.
_LISTED_VALUES = 100
_LARGEST_PAIRS = 15
BASE, PER_UNIT, INTERACTIONS = "base", "per unit above", "largest interactions"


@dataclass(repr=False, eq=False, kw_only=True)
class Tariff(Result):
    """A priori rates to read.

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
    checks, rows = tariff_check(fitted), _Rows(fitted, draws_of(fitted), level)
    pairs = list(rows.interactions())
    frame = pd.concat([rows.base(), *rows.factors(), *pairs], ignore_index=True)
    tables = {}
    if pairs:
        tables[INTERACTIONS] = _largest(pd.concat(pairs, ignore_index=True))
    if fitted.structure.trend:
        tables["levels"] = rows.years()
    return Tariff(
        f"Tariff: {rows.draws.label}",
        frame,
        tables,
        [*_notes(fitted, frame), f"Checks of the tariff. {checks.notes[0]}", *checks.notes[1:]],
        fitted.warnings + checks.warnings,
        base_rate=float(frame["relativity"][0]),
        checks=checks,
    )


@dataclass
class _Rows:
    fit: Fit
    draws: Draws
    level: float

    @cached_property
    def _totals(self) -> pd.DataFrame:
        """By segment."""
        return Residuals(self.fit).by_cell.groupby(self.fit.portfolio.yearly.segment).sum()

    @cached_property
    def _vectors(self) -> Array:
        """The estimate, at which policies are priced, and then the draws."""
        return np.vstack([self.fit.centre, self.fit.draws])

    def _summary(self, values: Array) -> Array:
        return np.column_stack([values[0], *self.draws.interval(values[1:], self.level)])

    def _effects(self, columns: sparse.csr_array, place: Array) -> Array:
        coefficients = self._vectors[:, place].T
        parts = blocks(columns.shape[0], len(self._vectors))
        return np.vstack([self._summary(np.exp(columns[own] @ coefficients).T) for own in parts])

    def _rows(self, factor: str, labels: list[str], level_of: Array, found: Array) -> pd.DataFrame:
        """`level_of` has each segment's position among the labels, or −1."""
        totals = self._totals.groupby(level_of).sum().reindex(range(len(labels)))
        columns = {"factor": factor, "level": labels, "exposure": totals["exposure"]}
        frame = pd.DataFrame({**columns, "claims": totals["claims"].round().astype(int)})
        frame[["relativity", "lower", "upper"]] = found
        return frame.assign(actual_to_expected=totals["actual"] / totals["expected"])

    def base(self) -> pd.DataFrame:
        structure, vectors = self.fit.structure, self._vectors
        logs = vectors[:, :1]
        if structure.trend:
            logs = logs + structure.trend.log_levels(vectors, np.array([np.inf]))
        rates = structure.model(vectors, np.exp(logs)).prior_mean()
        return self._rows(BASE, ["rate"], np.zeros(len(self._totals), int), self._summary(rates))

    def factors(self) -> Iterator[pd.DataFrame]:
        structure, rating = self.fit.structure, self.fit.structure.rating
        if not rating.names:
            return
        sources, design = rating.sources(structure.segments), structure.linear_terms[0]
        places = np.arange(structure.size)[structure.place(COEFFICIENT)]
        for terms in dict.fromkeys(sources):
            own = np.flatnonzero([other == terms for other in sources])
            values = pd.DataFrame({term: self._in_order(term) for term in terms})
            level_of = values.groupby(list(terms), observed=True).ngroup().to_numpy()
            first = np.unique(level_of, return_index=True)[1]
            if len(first) > _LISTED_VALUES and [rating.names[at] for at in own] == [*terms]:
                labels, level_of = [f"{PER_UNIT} {rating.centres[own[0]]:.12g}"], 0 * level_of
                columns = sparse.csr_array([[1.0]])
            else:
                limits.enforce(f"Rows of {terms[0]}", len(first), limits.TARIFF_ROWS, "Round it.")
                labels = [
                    " × ".join(map(_text, row)) for row in values.iloc[first].to_numpy(object)
                ]
                columns = sparse.csr_array(design[first][:, own])
            yield self._rows(":".join(terms), labels, level_of, self._effects(columns, places[own]))

    def _in_order(self, term: str) -> pd.Series:
        rating = self.fit.structure.rating
        values = rating.values(self.fit.structure.segments, term)
        if edges := (band_edges(self.fit.portfolio) | rating.edges).get(term):
            order = dict.fromkeys([*band_names(edges), *values])
            return values.astype(pd.CategoricalDtype(list(order)))
        return values

    def interactions(self) -> Iterator[pd.DataFrame]:
        structure = self.fit.structure
        if structure.pairs is None:
            return
        members = structure.pairs.members(structure.rating, structure.segments)
        places = np.arange(structure.size)[structure.place(INTERACTION)]
        cells = structure.pairs.cells
        for terms, positions in itertools.groupby(range(len(cells)), lambda at: cells[at][:2]):
            own = np.array(list(positions))
            level_of = (members[:, own] @ np.arange(1, len(own) + 1)).astype(int) - 1
            found = self._effects(structure.pairs.centring[own], places)
            labels = [" × ".join(cells[at][2:]) for at in own]
            yield self._rows(":".join(terms), labels, level_of, found)

    def years(self) -> pd.DataFrame:
        trend = self.fit.structure.trend
        assert trend
        found = self._summary(np.exp(trend.log_levels(self._vectors, np.r_[trend.years, np.inf])))
        frame = pd.DataFrame(found, trend.labels, ["level", "lower", "upper"])
        if trend.given is None:
            frame["weight"] = [*trend.weights, 1 - sum(trend.weights), np.nan]
        return frame.rename_axis("period").reset_index()


def _text(value: str | float) -> str:
    return value if isinstance(value, str) else repr(float(value)).removesuffix(".0")


def _largest(pairs: pd.DataFrame) -> pd.DataFrame:
    """By the claims that they move, so that a thin cell does not lead."""
    moved = pairs["claims"] * (1 - 1 / pairs["relativity"]).abs()
    return pairs.loc[moved.nlargest(_LARGEST_PAIRS).index].reset_index(drop=True)


def _notes(fit: Fit, frame: pd.DataFrame) -> Iterator[str]:
    structure = fit.structure
    given = " × its given tariff" if TARIFF in structure.segments else ""
    yield (
        f"A policy's a priori rate is {frame['relativity'][0]:.6g} claims a year{given} × each "
        "relativity that applies to it. Its history, and any claim sizes, come on top."
    )
    if frame["level"].str.startswith(PER_UNIT).any():
        yield f'A relativity "{PER_UNIT} c" is raised to the power of the value less c.'
    if structure.pairs:
        yield (
            "A pair of levels that is not listed has 1. Factors and their interactions can stand "
            "in for each other, so their intervals are wider than that of their product."
        )
    yield from part_notes(structure, fit.centre, fit.draws)
