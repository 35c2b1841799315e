"""From a portfolio and the user's options to the terms of its rating factors."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import pandas as pd
from scipy import sparse

from bayesbm.errors import InputError, unknown
from bayesbm.model.terms import identification
from bayesbm.model.terms.bands import Bands
from bayesbm.model.terms.base import TERM_KINDS
from bayesbm.model.terms.formula import Formula
from bayesbm.model.terms.formula_syntax import formula_columns
from bayesbm.model.terms.levels import Levels
from bayesbm.model.terms.line import Line
from bayesbm.model.terms.rating import Rating
from bayesbm.model.terms.rating_term import RatingTerm
from bayesbm.model.terms.spline import Spline
from bayesbm.model.terms.training import TrainingData
from bayesbm.numerics import Array
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.reduction import as_portfolio, read_portfolio
from bayesbm.portfolio.sources import Source

TermKinds = Mapping[str, type[RatingTerm]]


@dataclass(frozen=True)
class RatingPlan:
    """A portfolio with the user's choice of formula or terms for its rating factors.

    The terms are made once, when first needed, and serve every model of the portfolio.
    """

    portfolio: Portfolio
    formula: str | None = None
    # The user's own kind of term for some factors.
    kinds: TermKinds = field(default_factory=dict)

    @classmethod
    def of(cls, data: Portfolio | Source, formula: str | None, kinds: TermKinds | None) -> Self:
        """Return the plan for a portfolio, reading the data first if need be.

        Unread data are read with the factors that `formula` or `kinds` names.
        """
        names = formula_columns(formula) if formula else list(kinds or ())
        if names and not isinstance(data, Portfolio):
            data = read_portfolio(data, factors=names)
        return cls(as_portfolio(data), formula, kinds or {})

    @cached_property
    def for_counts(self) -> Rating:
        return self.given_observations(self._data.claims)

    def given_observations(self, observations: Array) -> Rating:
        """Return the rating terms, with coefficients that have too few observations marked thin.

        `observations` has a count for each segment.
        """
        return identification.with_thin_marked(*self._rating_and_matrix, observations)

    @cached_property
    def _data(self) -> TrainingData:
        return TrainingData(self.portfolio)

    @cached_property
    def _rating_and_matrix(self) -> tuple[Rating, sparse.csr_array]:
        terms = self._terms()
        entries = len(self.portfolio.segments) * sum(term.entries_per_row for term in terms)
        identification.enforce_size(sum(term.width for term in terms), entries)
        # The coefficients of one block must stand together.
        blocks = [term.block for term in terms]
        terms.sort(key=lambda term: blocks.index(term.block))
        rating = Rating(tuple(term.standardised(self._data) for term in terms))
        for term in rating.terms:
            if type(term) in self.kinds.values():
                _refuse_lossy_saving(term, self.portfolio.segments)
        matrix = rating.design(self.portfolio.segments).matrix
        identification.refuse_collinear(rating, matrix, self.portfolio.segments)
        return rating, matrix

    def _terms(self) -> list[RatingTerm]:
        kinds, segments = self._shaped_numbers(), self.portfolio.segments
        if self.formula:
            if self.kinds:
                raise InputError("Give either a formula or terms, and not both.")
            if shaped := [name for name in formula_columns(self.formula) if name in kinds]:
                raise InputError(
                    f'A formula shapes "{shaped[0]}" itself, as in cr({shaped[0]}, df=5). '
                    "Leave out the smoothing or the automatic bands."
                )
            return [Formula.of(self.formula, self._data)]
        names = self.portfolio.origin["options"]["factors"]
        for name, kind in self.kinds.items():
            if name not in names:
                raise unknown("factor of the portfolio", name, names)
            if name in kinds:
                raise InputError(f'"{name}" has a term, so leave out its smoothing or its bands.')
            if not (isinstance(kind, type) and issubclass(kind, RatingTerm)):
                raise InputError(f'The term for "{name}" must be a subclass of RatingTerm.')
        kinds |= self.kinds

        def usual_kind(name: str) -> type[RatingTerm]:
            return Line if name in segments and segments[name].dtype.kind == "f" else Levels

        return [kinds.get(name, usual_kind(name)).of(name, self._data) for name in names]

    def _shaped_numbers(self) -> dict[str, type[RatingTerm]]:
        """Return the kind of term for each number that is to be smoothed or put in bands."""
        given, segments = self.portfolio.origin["options"], self.portfolio.segments
        options = DataOptions.of(bands=given.get("bands"), smooth=given.get("smooth"))
        kinds: dict[str, type[RatingTerm]] = dict.fromkeys(options.smooth, Spline)
        kinds |= dict.fromkeys(options.chosen_bands(), Bands)
        for name in kinds:
            if segments[name].dtype.kind != "f" or segments[name].nunique() < 2:
                raise InputError(f'"{name}" has no range of numbers to smooth or to put in bands.')
        return kinds


def _refuse_lossy_saving(term: RatingTerm, segments: pd.DataFrame) -> None:
    """Raise unless a user's term would come back from a saved fit as the same term."""
    kind = type(term)
    if TERM_KINDS.get(vars(kind).get("kind", "")) is not kind:
        raise InputError(
            f"The term {kind.__name__} needs a `kind` that no other class has, which names it in a "
            "saved fit."
        )
    try:
        restored = kind.restore(json.loads(json.dumps(term.saved())), segments)
        is_same = not (restored.design(segments).matrix != term.design(segments).matrix).nnz
    except (TypeError, ValueError):
        is_same = False
    if not is_same:
        raise InputError(
            f"A saved fit could not rebuild the term {kind.__name__}. Let its `settings` return "
            "every field but `factors` and `scaling`, as JSON values."
        )
