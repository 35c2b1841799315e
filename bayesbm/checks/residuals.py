"""Actual against expected claims, by factor, by year and by exposure."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbm.checks.combinations import Cells, Levels
from bayesbm.checks.leaving import (
    LENGTH_BANDS,
    LENGTH_EDGES,
    Leaving,
    claims_while_at_risk,
    in_complete_year,
)
from bayesbm.checks.misses import MATERIAL, contrasted, fails, is_testable
from bayesbm.checks.yearly_levels import YearlyLevels
from bayesbm.families.history import History
from bayesbm.fitting.fit import Fit
from bayesbm.model.panels import a_priori_rates, panels
from bayesbm.model.seasons import season_errors
from bayesbm.model.terms.quantiles import quantile_edges
from bayesbm.model.terms.training import given_bands
from bayesbm.numerics import Array
from bayesbm.portfolio.cells.labels import band_names
from bayesbm.portfolio.census import TARIFF

_NUMERIC_BANDS = 10
# The band for the covers of incomplete years, which the check of exposure leaves out.
_INCOMPLETE = "incomplete"


@dataclass(frozen=True)
class _Grouping:
    levels: list[str]
    # Each cell's level; or None to go by each part's exposure.
    of_cell: Array | None


@dataclass(frozen=True)
class Total:
    """The book's actual and experience-rated expected claims, and their gap's standard error."""

    actual: float
    charged: float
    std_error: float


@dataclass(frozen=True)
class Misses:
    # Those that the data allow, of "by factor", "by period" and "by exposure".
    tables: dict[str, pd.DataFrame]
    total: Total
    frequencies: YearlyLevels
    cells: Cells


@dataclass
class Residuals:
    fit: Fit

    @cached_property
    def rates(self) -> Array:
        return a_priori_rates(self.fit.response, self.fit.centre, self.fit.portfolio.yearly)

    @cached_property
    def claims(self) -> Array:
        """The claims of each part of the histories. An open cell has the mean of its tail."""
        yearly = self.fit.portfolio.yearly
        claims = yearly.parts["claims"].to_numpy()
        if not (rows := np.flatnonzero(yearly.histories["is_open"])).size:
            return claims
        at, claims = yearly.starts[rows], claims.astype(float)
        exposure, least = yearly.parts["exposure"].to_numpy()[at], claims[at]
        rates, response = self.rates[yearly.parts["segment"].to_numpy()[at]], self.fit.response
        level = rates if response.family.takes_factors else np.exp(self.fit.centre[0])
        counts = np.arange(least.max()).astype(int)[:, None]
        model = response.risk.family_at(self.fit.centre, level)
        chances = np.exp(model.log_marginal(History(exposure, counts, 0 * exposure)))
        chances *= counts < least
        rest = 1 - chances.sum(axis=0)
        means = (exposure * rates - (counts * chances).sum(axis=0)) / np.maximum(rest, 1e-9)
        claims[at] = np.where(rest > 1e-9, np.maximum(means, least), least)
        return claims

    @cached_property
    def by_cell(self) -> pd.DataFrame:
        """The totals of each cell (a segment in one year), with `expected` and `actual` claims.

        `claims` takes an open count such as 8+ as it was read, and `actual` at the mean of its
        tail.
        """
        yearly = self.fit.portfolio.yearly
        totals = yearly.totals.assign(expected=yearly.totals["exposure"] * self.rates)
        if not yearly.histories["is_open"].any():
            return totals.assign(actual=totals["claims"])
        weights = yearly.histories["policies"].to_numpy()[yearly.parts["history"]]
        return totals.assign(actual=np.bincount(yearly.parts["segment"], weights * self.claims))

    @cached_property
    def leaving(self) -> Leaving:
        return Leaving.of(self.fit)

    @cached_property
    def overall(self) -> float:
        return self.by_cell["actual"].sum() / self.by_cell["expected"].sum()

    @cached_property
    def factors(self) -> dict[str, Levels]:
        """Each factor's levels, with numbers in bands."""
        portfolio = self.fit.portfolio
        exposure, edges = portfolio.by_segment("exposure"), given_bands(portfolio)
        return {
            name.strip("()") if name == TARIFF else name: _levels(values, exposure, edges.get(name))
            for name, values in portfolio.segments.items()
        }

    def misses(self) -> Misses:
        portfolio, yearly = self.fit.portfolio, self.fit.portfolio.yearly
        years, position = np.unique(yearly.year, return_inverse=True)
        groupings = [
            *(_Grouping(labels, codes[yearly.segment]) for labels, codes in self.factors.values()),
            _Grouping([portfolio.calendar.label(year) for year in years], position),
            _Grouping([*LENGTH_BANDS, _INCOMPLETE], None),
        ]
        sums, at_risk, cells = self._sums(groupings)
        sums[-1], groupings[-1] = sums[-1][:, :-1], _Grouping(list(LENGTH_BANDS), None)
        if ending_share := self.leaving.ending_share:
            sums[-1] = _with_endings(sums[-1], at_risk, ending_share)
        *by_factor, by_period, by_exposure = (
            _table(grouping.levels, totals)
            for grouping, totals in zip(groupings, sums, strict=True)
        )
        seasons = season_errors(portfolio, years)
        # A part year's season also moves the whole book, against which every year is set.
        of_book = np.linalg.norm(seasons * by_period["expected"] / by_period["expected"].sum())
        by_period["std_error"] = np.hypot(by_period["std_error"], np.hypot(seasons, of_book))
        tables = {}
        if by_factor:
            each = dict(zip(self.factors, by_factor, strict=True))
            tables["by factor"] = pd.concat(each, names=["factor"]).reset_index(0)
        tables["by period"] = by_period.rename(columns={"level": "period"})
        tables["by exposure"] = by_exposure.rename(columns={"level": "years_insured"})
        tables = {
            name: rows.reset_index(drop=True) for name, rows in tables.items() if len(rows) > 1
        }
        for name, table in tables.items():
            largest = table["gap"].abs()
            if not (ending_share and name == "by exposure"):
                largest = np.maximum(largest, abs(table["actual_to_expected"] / self.overall - 1))
            table["fails"] = fails(table["gap"], table["std_error"], largest > MATERIAL)
        _, _, actual, _, charged, variance = sums[-2][:6].sum(axis=1)
        total = Total(actual, charged, np.sqrt(variance))
        return Misses(tables, total, self._frequencies(years, sums[-2], seasons), cells)

    def _frequencies(self, years: Array, sums: Array, seasons: Array) -> YearlyLevels:
        """Return each year's ratio of actual to experience-rated expected claims, around 1.

        Any fitted trend is taken out of the expected claims, so that a trend shows in the ratios.
        """
        _, _, actual, _, charged, modelled, observed = sums[:7]
        due = charged / self.fit.response.year_factors(self.fit.centre, years)
        due *= actual.sum() / due.sum()
        dispersion = max(modelled.sum(), observed.sum()) / charged.sum()
        return YearlyLevels(years, actual / due, 1 / (dispersion / due + seasons**2))

    def _sums(self, groupings: list[_Grouping]) -> tuple[list[Array], Array, Cells]:
        """Return actual and experience-rated totals by each grouping, by time at risk, and by cell.

        A policy is charged its expected claims given its earlier years. Each grouping's sums are
        shaped (9, level): years insured, claims as read, actual claims, a priori claims, charges,
        variance, and the three `_squares` of the residuals. The second result is the charges as
        `claims_while_at_risk` divides them.
        """
        fit, yearly, leaving = self.fit, self.fit.portfolio.yearly, self.leaving
        at_risk, by_cell = np.zeros(len(LENGTH_BANDS)), np.zeros((3, len(yearly.year)))
        is_complete = in_complete_year(fit.portfolio)
        sums = [np.zeros((9, len(grouping.levels))) for grouping in groupings]
        for panel in panels(fit.response, fit.centre, yearly):
            starts = yearly.starts[panel.rows.start : panel.rows.stop + 1]
            at, starts = slice(starts[0], starts[-1]), starts - starts[0]
            cell, exposure, claims = (
                yearly.parts[name].to_numpy()[at] for name in ("segment", "exposure", "claims")
            )
            history = np.arange(len(panel.weights)).repeat(np.diff(starts))
            mean, spread = (
                moment[yearly.year[cell] - yearly.year[0], history] for moment in panel.moments
            )
            expected, actual = exposure * self.rates[cell], self.claims[at]
            charged = expected * mean * leaving.survivor_factor(expected, mean, spread)
            lengths = fit.portfolio.years_insured_by_part[at]
            if leaving.ending_share:
                charges = panel.weights[history] * charged * is_complete[cell]
                at_risk += claims_while_at_risk(lengths, charges, leaving.exit_step)
            variance = charged + expected**2 * np.nan_to_num(spread)
            plain = panel.weights[history] * np.array(
                [lengths, claims, actual, expected, charged, variance]
            )
            by_cell += [np.bincount(cell, plain[row], len(yearly.year)) for row in (2, 4, 5)]
            band = np.where(
                is_complete[cell], np.digitize(lengths, LENGTH_EDGES), len(LENGTH_BANDS)
            )
            for grouping, totals in zip(groupings, sums, strict=True):
                size, of_cell = len(grouping.levels), grouping.of_cell
                level = band if of_cell is None else of_cell[cell]
                totals[:6] += [np.bincount(level, row, size) for row in plain]
                totals[6:] += _squares(actual - charged, panel.weights, level, starts, size)
        return sums, at_risk, Cells(yearly.segment, yearly.year, *by_cell)


def _with_endings(sums: Array, at_risk: Array, ending_share: float) -> Array:
    """Return the sums by length of cover, adjusted for the claims that end the cover.

    The share `ending_share` of the charges moves to the bands in which such claims would fall.
    """
    *observed, charged, variance = sums[:6]
    moved = (1 - ending_share) * charged + ending_share * at_risk
    # A row's own residual is no longer a measure of chance, so only the model's variance is used.
    return np.vstack([*observed, moved, moved * variance.sum() / charged.sum(), 0 * sums[6:]])


def _levels(
    values: pd.Series, exposure: Array, edges: list[float] | None
) -> tuple[list[str], Array]:
    """Return a factor's levels in their order, and the position of each segment's level.

    A number with many values is cut into bands of about equal exposure.
    """
    if values.dtype.kind == "f" and values.nunique() > _NUMERIC_BANDS:
        edges = quantile_edges(values, exposure, _NUMERIC_BANDS)
        return band_names(edges), np.searchsorted(edges, values, side="right")
    if values.dtype.kind == "f":
        distinct, codes = np.unique(values, return_inverse=True)
        return [f"{number:.7g}" for number in distinct], codes
    levels = list(dict.fromkeys([*(band_names(edges) if edges else ()), *sorted(set(values))]))
    return levels, pd.Index(levels).get_indexer(values)


def _table(levels: list[str], sums: Array) -> pd.DataFrame:
    """Return each level's actual and expected claims, and its gap from the whole book.

    The standard errors treat policies, and not their rows, as independent.
    """
    exposure, claims, actual, expected, charged, modelled, squares, mixed, whole = sums
    share = charged / max(charged.sum(), 1e-300)
    due = pd.Series(share * actual.sum())
    variance = np.maximum(
        squares - 2 * share * mixed + share**2 * whole, contrasted(modelled, share)
    )
    columns = {"level": levels, "exposure": exposure, "claims": claims.round().astype(int)}
    table = pd.DataFrame({**columns, "expected": expected})
    table["actual_to_expected"], table["gap"] = actual / table["expected"], actual / due - 1
    table["std_error"] = (np.sqrt(variance) / due).where(is_testable(charged))
    return table[exposure > 0]


def _squares(values: Array, weights: Array, level: Array, starts: Array, size: int) -> Array:
    """Return the weighted sums over histories of a², a · t and t², shaped (3, level).

    Here a is a history's sum of `values` at one level, and t is its sum over all levels.
    """
    by_level = sparse.csr_array((values, level, starts), (len(weights), size), copy=True)
    by_level.sum_duplicates()
    totals = by_level.sum(axis=1)
    return np.array(
        [
            weights @ by_level.power(2),
            (weights * totals) @ by_level,
            np.full(size, weights @ totals**2),
        ]
    )
