"""A factor with one coefficient for each level but the base."""

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbm.model.terms.base import Cell, PolicySheet
from bayesbm.model.terms.rating_term import RatingTerm


class Levels(RatingTerm):
    kind = "levels"

    @property
    def labels(self) -> list[str]:
        return [f"{self.factor.name}[{level}]" for level in self.factor.levels[1:]]

    @property
    def entries_per_row(self) -> int:
        return 1

    def columns(self, segments: pd.DataFrame) -> sparse.csr_array:
        position = pd.Index(self.factor.levels).get_indexer(self.factor.values(segments).to_numpy())
        is_other = position > 0
        entries = np.ones(is_other.sum()), position[is_other] - 1, np.r_[0, is_other.cumsum()]
        return sparse.csr_array(entries, (len(segments), len(self.factor.levels) - 1))

    def sheet_columns(self, sheet: PolicySheet[Cell]) -> list[Cell]:
        return [sheet.indicator(self.factor, level) for level in self.factor.levels[1:]]
