"""A number whose effect on the log rate is a straight line."""

import pandas as pd

from bayesbm.model.terms.base import Cell, PolicySheet
from bayesbm.model.terms.rating_term import RatingTerm
from bayesbm.numerics import Array


class Line(RatingTerm):
    kind = "line"

    @property
    def labels(self) -> list[str]:
        return [self.factor.name]

    def columns(self, segments: pd.DataFrame) -> Array:
        return self.factor.values(segments).to_numpy(float)[:, None]

    def sheet_columns(self, sheet: PolicySheet[Cell]) -> list[Cell]:
        return [sheet.number(self.factor.name)]
