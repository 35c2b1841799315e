"""The main effects of a model's rating factors, taken together."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesbm.model.terms.design import Design
from bayesbm.model.terms.factor import Factor
from bayesbm.model.terms.rating_term import RatingTerm
from bayesbm.numerics import Array


@dataclass(frozen=True, eq=False)
class Rating:
    terms: tuple[RatingTerm, ...] = ()

    def __bool__(self) -> bool:
        """Whether there is any coefficient. The formula `~ 1` has none."""
        return bool(self.labels)

    @cached_property
    def labels(self) -> list[str]:
        return [label for term in self.terms for label in term.labels]

    @property
    def factors(self) -> dict[str, Factor]:
        return {factor.name: factor for term in self.terms for factor in term.factors}

    @property
    def columns(self) -> list[str]:
        """The names of the data's columns that are used. A crossed factor has several."""
        names = (name for factor in self.factors.values() for name in factor.columns)
        return list(dict.fromkeys(names))

    def term_of(self, column: str) -> RatingTerm:
        """Return the first term that uses this column of the data."""
        return next(
            term for term in self.terms if any(column in factor.columns for factor in term.factors)
        )

    @property
    def sources(self) -> list[tuple[str, ...]]:
        """For each coefficient, the names of the factors that its column is made from."""
        return [source for term in self.terms for source in term.sources]

    @property
    def centres(self) -> list[float]:
        return [centre for term in self.terms for centre in term.scaling.centres]

    @property
    def spreads(self) -> Array:
        return np.array([spread for term in self.terms for spread in term.scaling.spreads])

    @property
    def thin_labels(self) -> list[str]:
        is_thin = (flag for term in self.terms for flag in term.scaling.is_thin)
        return [label for label, flag in zip(self.labels, is_thin, strict=True) if flag]

    def design(self, segments: pd.DataFrame) -> Design:
        nothing = Design.of_offset(np.zeros(len(segments)))
        return Design.side_by_side([nothing, *(term.design(segments) for term in self.terms)])

    def unseen(self, segments: pd.DataFrame) -> Iterator[tuple[Factor, str]]:
        """Yield each level in these segments that the fit has no coefficient for."""
        for term in self.terms:
            yield from term.unseen(segments)

    def with_unseen_replaced(self, segments: pd.DataFrame) -> pd.DataFrame:
        for term in self.terms:
            segments = term.with_unseen_replaced(segments)
        return segments

    def extrapolations(self, segments: pd.DataFrame) -> list[str]:
        return [warning for term in self.terms for warning in term.extrapolations(segments)]
