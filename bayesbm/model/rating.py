"""Rating factors as the columns of a log-linear a priori rate."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bayesbm import limits
from bayesbm.errors import InputError, counted, unknown
from bayesbm.model import curves
from bayesbm.model.formula import curved_columns, formula_columns
from bayesbm.model.formula_matrix import (
    FormulaColumns,
    formula_matrix,
    formula_width,
    normalised_gram,
)
from bayesbm.numerics import Array
from bayesbm.portfolio.cells.labels import band_names
from bayesbm.portfolio.census import TARIFF
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.portfolio import Portfolio

# A level with fewer claims keeps its prior even under maximum likelihood, where it could diverge.
_THIN_CLAIMS = 5
# Levels are shrunk toward the base, so the first level is the base only if it is not a rare one.
_BASE_LEVEL_SHARE = 0.1
_NARROW = 40


@dataclass
class Rating:
    """Plain data, so that a saved fit can rebuild its columns for any segment."""

    terms: list[str] = field(default_factory=list)
    formula: str | None = None
    # For each categorical term or column, its levels with the base level first.
    levels: dict[str, list[str]] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    centres: list[float] = field(default_factory=list)
    # The standard deviation of a numeric column; its prior is for a change of that size.
    spreads: list[float] = field(default_factory=list)
    thin: list[bool] = field(default_factory=list)
    # Only in a fit of format 1, in whose formula a sum of comparisons is at most 1.
    logical_sums: bool = False
    # Numeric factors in bands that were chosen here, and those that follow a curve.
    edges: dict[str, list[float]] = field(default_factory=dict)
    knots: dict[str, list[float]] = field(default_factory=dict)

    @classmethod
    def of(
        cls, portfolio: Portfolio, formula: str | None = None, observed: Array | None = None
    ) -> "Rating":
        """`observed` counts what each segment tells of its effects: by default, its claims."""
        segments = portfolio.segments
        claims, exposure = portfolio.by_segment("claims"), portfolio.by_segment("exposure")
        observed = claims if observed is None else observed
        terms = formula_columns(formula) if formula else portfolio.origin["options"]["factors"]
        rating = cls(list(terms), formula)
        rating._shape_numbers(portfolio, claims, exposure)
        bands = band_edges(portfolio) | rating.edges
        for term in terms:
            if missing := [name for name in term.split(":") if name not in segments]:
                raise unknown("factor of the portfolio", missing[0], segments.columns)
            values = rating.values(segments, term)
            if values.dtype.kind != "f":
                totals = pd.Series(claims).groupby(values.to_numpy()).sum()
                limits.enforce(f'Levels of "{term}"', len(totals), limits.LEVELS)
                if term in bands:
                    rising = [name for name in band_names(bands[term]) if name in totals.index]
                    totals = totals[[*rising, *totals.index.drop(rising)]]
                common = totals.iloc[0] >= _BASE_LEVEL_SHARE * totals.max()
                base = totals.index[0] if common else totals.idxmax()
                rating.levels[term] = [base, *totals.index.drop(base)]
        width = sum(len(rating.levels.get(term, "..")) - 1 for term in terms)
        width = formula_width(formula, segments) if formula else width
        limits.enforce("Coefficients", width, limits.COEFFICIENTS, "Group some levels.")
        entries = width * len(segments)
        limits.enforce("Segments × coefficients", entries, limits.DESIGN_ENTRIES, "Band factors.")
        rating.names, columns = rating._columns(segments, segments)
        curved = {name for term in rating.knots for name in rating.names_of(term)}
        for name, (start, stop) in zip(
            rating.names, itertools.pairwise(columns.indptr), strict=True
        ):
            rows, values = columns.indices[start:stop], columns.data[start:stop]
            indicator = np.isin(values, (0, 1)).all()
            centre, spread = 0.0, 1.0
            if not indicator and name not in curved:
                column = np.bincount(rows, values, len(segments))
                centre = np.average(column, weights=exposure)
                spread = np.sqrt(np.average((column - centre) ** 2, weights=exposure))
            rating.centres.append(float(centre))
            rating.spreads.append(float(spread) or 1.0)
            own = observed[rows] @ values
            rating.thin.append(bool(indicator and min(own, observed.sum() - own) < _THIN_CLAIMS))
        centred = rating._centred(columns)
        rating._refuse_collinear(centred, segments)
        # An effect that only segments without claims can tell would run off to infinity.
        unbounded = rating._undetermined(centred[np.flatnonzero(observed > 0)])
        rating.thin = (np.array(rating.thin, bool) | unbounded).tolist()
        return rating

    def _shape_numbers(self, portfolio: Portfolio, claims: Array, exposure: Array) -> None:
        segments, given = portfolio.segments, portfolio.origin["options"]
        options = DataOptions.of(bands=given.get("bands"), smooth=given.get("smooth"))
        for name in (*options.chosen_bands(), *options.smooth):
            if self.formula and name in self.terms:
                raise InputError(
                    f'A formula shapes "{name}" itself, as in cr({name}, df=5). '
                    "Leave out the smoothing or the automatic bands."
                )
            if segments[name].dtype.kind != "f" or segments[name].nunique() < 2:
                raise InputError(f'"{name}" has no range of numbers to smooth or to put in bands.')
        if self.formula:
            return
        for name in options.chosen_bands():
            factors = {term: _term_values(segments, term) for term in self.terms}
            basis = exposure * np.exp(log_tariff(segments))
            self.edges[name] = curves.best_edges(name, factors, claims, basis)
        for name in options.smooth:
            self.knots[name] = curves.knots_for(segments[name], exposure, claims.sum())
            if len(self.knots[name]) < 3:
                raise InputError(f'"{name}" has too few values to smooth. Put it in --bands.')

    def values(self, segments: pd.DataFrame, term: str) -> pd.Series:
        """Each segment's level, or its number."""
        if term in self.edges:
            return pd.Series(curves.in_bands(segments[term], self.edges[term]), segments.index)
        return _term_values(segments, term)

    def names_of(self, term: str) -> list[str]:
        """A curve's coefficients are its values at the knots, less that at the middle one."""
        if knots := self.knots.get(term):
            return [f"{term}[at {knot:.12g}]" for knot in np.delete(knots, len(knots) // 2)]
        if term in self.levels:
            return [f"{term}[{level}]" for level in self.levels[term][1:]]
        return [term]

    def _columns(
        self, training: pd.DataFrame, segments: pd.DataFrame
    ) -> tuple[list[str], sparse.csc_array]:
        for term, level in self.unseen(segments):
            raise unknown(
                f'level of "{term}" (the fitted data did not have it)', level, self.levels[term]
            )
        if self.formula:
            found = self._formula_columns(self.formula, training, segments)
            return found.names, found.values
        parts, rows = [sparse.csc_array((len(segments), 0))], np.arange(len(segments))
        for term in self.terms:
            values = self.values(segments, term).to_numpy()
            if levels := self.levels.get(term):
                at = (rows, pd.Index(levels).get_indexer(values))
                every = sparse.csc_array((np.ones(len(rows)), at), (len(rows), len(levels)))
                parts.append(every[:, 1:])
            elif knots := self.knots.get(term):
                every = curves.spline_columns(segments[term], knots)
                parts.append(sparse.csc_array(np.delete(every, len(knots) // 2, axis=1)))
            else:
                parts.append(sparse.csc_array(values.astype(float)[:, None]))
        names = [name for term in self.terms for name in self.names_of(term)]
        return names, sparse.hstack(parts, format="csc")

    def _formula_columns(
        self, formula: str, training: pd.DataFrame, segments: pd.DataFrame
    ) -> FormulaColumns:
        kinds = {name: pd.CategoricalDtype(levels) for name, levels in self.levels.items()}
        known = training.astype(kinds)
        wanted = known if segments is training else segments.astype(kinds)
        return formula_matrix(formula, known, wanted, self.logical_sums)

    def sources(self, training: pd.DataFrame) -> list[tuple[str, ...]]:
        """For each coefficient, the terms that it is of. Only a formula's has several."""
        if self.formula:
            return self._formula_columns(self.formula, training, training).sources
        return [(term,) for term in self.terms for _ in self.names_of(term)]

    def constants(self, training: pd.DataFrame) -> list[str]:
        """What a formula's functions took from the fitted data, in words."""
        if not self.formula:
            return []
        return self._formula_columns(self.formula, training, training).constants

    def extrapolations(self, training: pd.DataFrame, segments: pd.DataFrame) -> list[str]:
        """Warnings about values that lie beyond those on which a curve was fitted."""
        found = []
        for name in curved_columns(self.formula) if self.formula else ():
            if name in self.levels:
                continue
            low, high = training[name].min(), training[name].max()
            if (beyond := segments[name][~segments[name].between(low, high)]).size:
                found.append(
                    f'"{name}" was fitted from {low:g} to {high:g}, and here reaches '
                    f"{beyond.max() if beyond.max() > high else beyond.min():g}. Past the data, bs "
                    "keeps its last value, cr goes on in a line, and poly follows its curve."
                )
        return found

    def _centred(self, columns: sparse.csc_array) -> sparse.csc_array:
        ones = sparse.csc_array(np.ones((columns.shape[0], 1)))
        return columns - ones @ sparse.csc_array(np.array([self.centres]))

    def matrix(self, training: pd.DataFrame, segments: pd.DataFrame) -> Array | sparse.csr_array:
        return side_by_side(self._centred(self._columns(training, segments)[1]))

    def unseen(self, segments: pd.DataFrame) -> Iterator[tuple[str, str]]:
        for term, levels in self.levels.items():
            found = self.values(segments, term).unique()
            yield from ((term, new) for new in sorted({*found} - {*levels}))

    def at_base_levels(self, segments: pd.DataFrame) -> pd.DataFrame:
        """The segments with every unseen level replaced by its factor's base level."""
        segments = segments.copy()
        for term, level in list(self.unseen(segments)):
            names = term.split(":")
            base = self.levels[term][0].split(" × ", len(names) - 1)
            segments.loc[_term_values(segments, term) == level, names] = base
        return segments

    def _undetermined(self, matrix: sparse.sparray, given: sparse.sparray | None = None) -> Array:
        """Which coefficients these rows cannot tell apart, beside an intercept or given columns."""
        if not self.names:
            return np.zeros(0, bool)
        scaled = matrix @ sparse.diags_array(1 / np.array(self.spreads))
        given = sparse.csc_array(np.ones((matrix.shape[0], 1))) if given is None else given
        columns = sparse.hstack([given, scaled])
        values, vectors = linalg.eigh(normalised_gram(columns))
        return np.abs(vectors[given.shape[1] :, values < 1e-11]).max(axis=1, initial=0) > 1e-4

    def confounded(self, matrix: sparse.sparray, given: sparse.sparray | None = None) -> list[str]:
        involved = itertools.compress(self.names, self._undetermined(matrix, given))
        return list(dict.fromkeys(name.split("[")[0] for name in involved))

    def _refuse_collinear(self, matrix: sparse.csc_array, segments: pd.DataFrame) -> None:
        if names := self.confounded(matrix):
            if self.formula:
                self._refuse_empty_cells(matrix, segments)
            else:
                self._refuse_repeated_in_crossing()
            raise InputError(
                f"These factors are collinear or constant: {', '.join(names)}. The data cannot "
                "tell their effects apart, so leave one out or merge their levels."
            )

    def _refuse_repeated_in_crossing(self) -> None:
        for crossed in self.levels:
            parts = set(crossed.split(":"))
            if held := [term for term in self.levels if set(term.split(":")) < parts]:
                rest = ",".join(term for term in self.terms if term not in held)
                raise InputError(
                    f'The crossed factor "{crossed}" has a level for every combination, so it '
                    f"already holds {' and '.join(held)}. Give --factors {rest}."
                )

    def _refuse_empty_cells(self, matrix: sparse.csc_array, segments: pd.DataFrame) -> None:
        """A formula's interaction has a coefficient for every combination of its levels."""
        involved = itertools.compress(self.sources(segments), self._undetermined(matrix))
        for terms in dict.fromkeys(involved):
            # A number within C() is a factor with levels too.
            factors = [t for t in terms if t in self.levels or f"C({t})" in "".join(self.names)]
            if len(factors) < 2:
                continue
            seen = pd.MultiIndex.from_frame(segments[factors]).unique()
            if (empty := pd.MultiIndex.from_product(seen.levels).difference(seen)).size:
                cell = " and ".join(f"{n}={v}" for n, v in zip(factors, empty[0], strict=True))
                others = f", nor {counted(len(empty) - 1, 'other cell')}" if empty[1:].size else ""
                raise InputError(
                    f"No row has {cell}{others}, so the formula's interaction of "
                    f"{' and '.join(factors)} cannot be estimated. Merge levels, or cross them as "
                    f'the factor "{":".join(factors)}", which has only the cells that occur.'
                )


def side_by_side(*columns: Array | sparse.sparray) -> Array | sparse.csr_array:
    """Dense if it is narrow, which is multiplied faster; else sparse."""
    matrix = sparse.hstack([sparse.csc_array(own) for own in columns])
    is_small = matrix.shape[1] <= _NARROW and np.prod(matrix.shape) <= limits.DESIGN_ENTRIES
    return matrix.toarray(order="F") if is_small else matrix.tocsr()


def band_edges(portfolio: Portfolio) -> dict[str, list[float]]:
    return DataOptions.of(bands=portfolio.origin["options"].get("bands")).band_edges()


def _term_values(segments: pd.DataFrame, term: str) -> pd.Series:
    first, *others = term.split(":")
    values = segments[first]
    for name in others:
        values = values + " × " + segments[name]
    return values


def log_tariff(segments: pd.DataFrame) -> Array:
    return (
        np.log(segments[TARIFF].to_numpy(float)) if TARIFF in segments else np.zeros(len(segments))
    )
