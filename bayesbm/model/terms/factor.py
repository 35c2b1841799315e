"""A rating factor, as the terms read it from a table of segments."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import pandas as pd

from bayesbm.model.terms import quantiles
from bayesbm.portfolio.cells.labels import band_names

CROSS = " × "


@dataclass(frozen=True)
class Factor:
    """A number, a factor with levels, or a number that is cut into bands."""

    # A column's name, or several joined by colons for a crossed factor.
    name: str
    # The levels that the fit knows, with the base level first. A number has none.
    levels: tuple[str, ...] = ()
    # The lower edges of the bands after the first, if a number is cut into bands.
    edges: tuple[float, ...] | None = None

    @property
    def columns(self) -> list[str]:
        return self.name.split(":")

    def values(self, segments: pd.DataFrame) -> pd.Series:
        """Return each segment's level of this factor, or its number."""
        first, *others = self.columns
        values = segments[first]
        if self.edges is not None:
            return pd.Series(quantiles.in_bands(values, self.edges), segments.index)
        for name in others:
            values = values + CROSS + segments[name]
        return values

    def sortable_values(
        self, segments: pd.DataFrame, given_bands: Mapping[str, list[float]]
    ) -> pd.Series:
        """Return `values` in a form that sorts bands from the lowest, and not by their names.

        `given_bands` has the edges of the factors that were cut into bands as they were read.
        """
        values = self.values(segments)
        if edges := self.edges or given_bands.get(self.name):
            order = dict.fromkeys([*band_names(list(edges)), *values])
            return values.astype(pd.CategoricalDtype(list(order)))
        return values

    def unseen_levels(self, segments: pd.DataFrame) -> list[str]:
        return sorted({*self.values(segments).unique()} - {*self.levels}) if self.levels else []

    def saved(self) -> dict[str, object]:
        return {"name": self.name, "levels": self.levels, "edges": self.edges}

    @classmethod
    def restore(cls, saved: dict) -> Self:
        edges = None if saved["edges"] is None else tuple(saved["edges"])
        return cls(saved["name"], tuple(saved["levels"]), edges)
