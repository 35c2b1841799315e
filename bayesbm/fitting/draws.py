"""One form for whatever a user calls a model: a fixed prior, a literal, a fit or its file."""

import bisect
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayesbm.errors import InputError, to_number, unknown
from bayesbm.families.base import Family
from bayesbm.fitting.density import PosteriorDensity
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.storage import load_fit
from bayesbm.model.literals import is_literal, parse_literal
from bayesbm.model.terms.training import given_bands
from bayesbm.numerics import Array, around, evenly_spaced
from bayesbm.portfolio.cells.labels import band_names, label_of, match_levels
from bayesbm.portfolio.census import TARIFF
from bayesbm.portfolio.sheet import match_column

# A fit, a prior, the path of a saved fit, or a prior as text.
Model = Fit | Family | str | Path
Segment = str | Mapping[str, str | float] | None
_NO_FACTORS = pd.DataFrame()
_NO_SEGMENTS = "A segment was named, but this model has no rating factors."


@dataclass
class Draws:
    """A prior whose parameters have one row for each draw, and how to summarise over the draws."""

    model: Family
    # The model at the estimate, for what is computed once.
    centre: Family
    label: str
    chains: int = 1
    # Whether the first row is the estimate itself, as under maximum likelihood.
    is_point: bool = False
    fit: Fit | None = None
    # One row, with a column for each rating factor.
    row: pd.DataFrame = field(default_factory=lambda: _NO_FACTORS)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return self.model.rows

    @property
    def segment(self) -> str:
        return segment_label(self.row) if self.row.size else ""

    def histories(self) -> pd.DataFrame:
        """The fitted histories that lie wholly in this segment."""
        assert self.fit is not None
        portfolio = self.fit.portfolio
        elsewhere = (portfolio.segments != self.row.iloc[0]).any(axis=1).to_numpy()
        parts = portfolio.parts
        return portfolio.histories[np.bincount(parts["history"], elsewhere[parts["segment"]]) == 0]

    def estimate(self, values: Array) -> Array:
        """Return the first draw for a point method, and otherwise the mean over the draws.

        `values` are shaped (draw, …). The result is NaN wherever any draw is.
        """
        mean = values.mean(axis=0)
        return np.where(np.isnan(mean), np.nan, values[0]) if self.is_point else mean

    def interval(self, values: Array, level: float) -> Array:
        with np.errstate(invalid="ignore"):
            ends = np.quantile(values.T.copy(), [(1 - level) / 2, (1 + level) / 2], axis=-1)
        ends = np.where(np.isinf(values).any(axis=0) & np.isnan(ends), values.max(axis=0), ends)
        return around(ends, values[0]) if self.is_point else ends

    def thinned(self, most: int) -> "Draws":
        return replace(self, model=self.model.take(evenly_spaced(len(self), most)), chains=1)

    def at_stated_rates(self, mean: float) -> "Draws":
        label = f"{self.label}, at stated rates with a mean of {mean:.6g}"
        return replace(self, label=label, row=_NO_FACTORS, notes=[])

    def at_centre(self) -> "Draws":
        return replace(self, model=self.centre, chains=1)

    def title(self, subject: str) -> str:
        return f"{subject}: {self.label}" + (f", for {self.segment}" if self.segment else "")


def open_model(model: Model) -> Family | Fit:
    if isinstance(model, Family | Fit):
        return model
    if not isinstance(model, str | Path):
        raise InputError(f"A model is a fit, a saved fit or a prior, not {type(model).__name__}.")
    return parse_literal(str(model)) if is_literal(str(model)) else load_fit(model)


def fit_of_counts(fit: Model, task: str) -> Fit:
    fitted = open_model(fit)
    if not (isinstance(fitted, Fit) and fitted.response.is_frequency):
        raise InputError(f"{task} needs a fit of claim counts. Make one with `bayesbm fit --out`.")
    return fitted


def draws_of(
    model: Model,
    segment: Segment = None,
    *,
    counts: bool | None = None,
    next_level: float | str | None = None,
) -> Draws:
    """Return a model's prior for a newcomer of one segment, by default the largest.

    `counts` asks for a model of claim counts (True) or of claim sizes (False).
    """
    source = open_model(model)
    if next_level is not None:
        if not isinstance(source, Fit):
            raise InputError("--next-level needs a fit with +trend, and this is a fixed prior.")
        source = source.at_level(next_level)
    if counts is False and isinstance(source, Fit) and source.severity:
        source = source.severity
    if segment and not isinstance(source, Fit):
        raise InputError(_NO_SEGMENTS)
    draws = _from_fit(source, segment) if isinstance(source, Fit) else _from_prior(source)
    if counts is not None and draws.model.outcome.counts != counts:
        wanted = "claim counts" if counts else "claim sizes"
        raise InputError(f"This needs a model of {wanted}, and {draws.label} is not one.")
    return draws


def sizes_beside(severity: Model, counts: Draws) -> Draws:
    """Return the `Draws` of a claim-size model, for the same segment as `counts`.

    The segment is matched on the rating factors that both models have.
    """
    source = open_model(severity)
    source = source.severity if isinstance(source, Fit) and source.severity else source
    if not (isinstance(source, Fit) and source.response.rating):
        return draws_of(source, counts=False)
    shared = [name for name in counts.row if name in source.response.segments]
    return draws_of(source, {name: counts.row[name].iloc[0] for name in shared}, counts=False)


def _from_prior(model: Family) -> Draws:
    centre = model
    if model.rows > 1:
        centre = model.unchecked(
            **{k: np.float64(np.mean(v)) for k, v in model.parameters().items()}
        )
    return Draws(model, centre, model.describe())


def _from_fit(fit: Fit, segment: Segment) -> Draws:
    response = fit.response
    row = find_segment(fit, segment)
    model, centre = (
        response.newcomers(vectors, row)[0] for vectors in (fit.draws, fit.centre[None])
    )
    label = f"{response.title} fitted by {fit.method}"
    draws = Draws(model, centre, label, len(fit.vectors), fit.is_point, fit, row)
    draws.warnings = list(fit.warnings)
    draws.warnings += response.rating.extrapolations(row)
    if draws.segment:
        rate = float(centre.outcome.mean(centre.prior_mean())[0, 0])
        unit = f"{rate:.4g} claims a year" if centre.outcome.counts else f"{rate:,.6g} a claim"
        choice = "" if segment else " It is the largest; choose another with --segment."
        draws.notes.append(f"Segment: {draws.segment}, a priori {unit}.{choice}")
    draws.notes += fit.pricing_notes()
    return draws


def segment_label(row: pd.DataFrame) -> str:
    return ", ".join(
        f"{name.strip('()') if name == TARIFF else name}={value:g}"
        if isinstance(value, float)
        else f"{name}={value}"
        for name, value in row.iloc[0].items()
    )


def largest_segments(fit: Fit | PosteriorDensity, most: int) -> list[dict[str, str | float]]:
    """The segments with the most exposure, in their natural order."""
    order = np.argsort(-fit.portfolio.by_segment("exposure"), kind="stable")
    return fit.response.segments.iloc[np.sort(order[:most])].to_dict("records")


def find_segment(fit: Fit | PosteriorDensity, segment: Segment) -> pd.DataFrame:
    """Return the named segment as one row. Other factors are as in the largest segment."""
    segments = fit.response.segments
    if segments.columns.empty:
        if segment:
            raise InputError(_NO_SEGMENTS)
        return segments
    row = largest_segments(fit, 1)[0]
    for key, value in _segment_items(segment):
        name = match_column(key, segments.columns, "the fitted factors")
        if segments[name].dtype.kind == "f":
            value = _number_in_band(fit, name, value)
            row[name] = number = to_number(value, f"Segment {name}")
            if name == TARIFF and number <= 0:
                raise InputError(f"A segment's tariff must be positive, not {value}.")
        else:
            row[name] = _level_named(fit, name, value)
    return pd.DataFrame([row])


def _number_in_band(fit: Fit | PosteriorDensity, factor: str, value: str | float) -> str | float:
    """Return the least fitted value in the band that `value` names, or else `value` itself."""
    segments, banded = fit.response.segments, fit.response.rating.factors.get(factor)
    if banded is None or banded.edges is None:
        return value
    inside = banded.values(segments) == str(value).strip()
    return segments[factor][inside].min() if inside.any() else value


def _level_named(fit: Fit | PosteriorDensity, factor: str, value: object) -> str:
    """Return the fitted level that a user's value names. A number names the band that holds it."""
    levels, written = fit.response.segments[factor].unique(), str(value).strip()
    if matches := match_levels([written], levels):
        return matches[written]
    level, edges = label_of(value), given_bands(fit.portfolio).get(factor)
    if edges and re.fullmatch(r"-?\d+(\.\d+)?", level):
        level = band_names(edges)[bisect.bisect_right(edges, float(level))]
    if level not in levels:
        raise unknown(f'level of "{factor}"', level, levels)
    return level


def _segment_items(segment: Segment) -> list[tuple[str, str | float]]:
    if not isinstance(segment, str):
        return list((segment or {}).items())
    items: list[tuple[str, str | float]] = []
    for piece in segment.split(","):
        name, equals, value = piece.partition("=")
        if equals:
            items.append((name.strip(), value))
        elif items:
            items[-1] = (items[-1][0], f"{items[-1][1]},{piece}")
        else:
            raise InputError(f'Write a segment as factor=level,factor=level, not "{segment}".')
    return items
