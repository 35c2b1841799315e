"""The columns of a formula such as `~ zone * log(age)`, as one term."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import pandas as pd
from scipy import sparse

from bayesbm.model.terms.base import Cell, PolicySheet
from bayesbm.model.terms.factor import Factor
from bayesbm.model.terms.formula_matrix import FormulaColumns, formula_matrix, formula_width
from bayesbm.model.terms.formula_syntax import curved_columns, formula_columns
from bayesbm.model.terms.identification import enforce_size
from bayesbm.model.terms.rating_term import RatingTerm
from bayesbm.model.terms.training import TrainingData


@dataclass(frozen=True, eq=False)
class Formula(RatingTerm):
    text: str
    # The fitted segments, from which functions such as `scale` and `bs` take their constants.
    training: pd.DataFrame
    column_names: tuple[str, ...]
    # True only in a saved fit of format 1, where a sum of comparisons is at most 1.
    logical_sums: bool = False
    kind = "formula"

    @classmethod
    def of(cls, name: str, data: TrainingData) -> Self:
        """Return the term for a formula, whose text is given as `name`."""
        factors = tuple(map(data.factor, formula_columns(name)))
        width = formula_width(name, data.segments)
        enforce_size(width, width * len(data.segments))
        unnamed = cls(factors, name, data.segments, ())
        return cls(factors, name, data.segments, tuple(unnamed._on_training.names))

    @property
    def labels(self) -> list[str]:
        return list(self.column_names)

    def columns(self, segments: pd.DataFrame) -> sparse.csc_array:
        return (self._on_training if segments is self.training else self._on(segments)).values

    @cached_property
    def _on_training(self) -> FormulaColumns:
        return self._on(self.training)

    def _on(self, segments: pd.DataFrame) -> FormulaColumns:
        kinds = {
            factor.name: pd.CategoricalDtype(factor.levels)
            for factor in self.factors
            if factor.levels
        }
        training = self.training.astype(kinds)
        wanted = training if segments is self.training else segments.astype(kinds)
        return formula_matrix(self.text, training, wanted, self.logical_sums)

    def sheet_columns(self, sheet: PolicySheet[Cell]) -> list[Cell]:
        return sheet.formula_columns(self)

    @property
    def sources(self) -> list[tuple[str, ...]]:
        return self._on_training.sources

    @property
    def explanations(self) -> list[str]:
        return [f"{constant}." for constant in self._on_training.constants]

    def extrapolations(self, segments: pd.DataFrame) -> Iterator[str]:
        numeric = {factor.name for factor in self.factors if not factor.levels}
        for name in (name for name in curved_columns(self.text) if name in numeric):
            low, high = self.training[name].min(), self.training[name].max()
            if (beyond := segments[name][~segments[name].between(low, high)]).size:
                yield (
                    f'"{name}" was fitted from {low:g} to {high:g}, and here reaches '
                    f"{beyond.max() if beyond.max() > high else beyond.min():g}. Past the data, bs "
                    "keeps its last value, cr goes on in a line, and poly follows its curve."
                )

    def settings(self) -> dict[str, object]:
        return {
            "formula": self.text,
            "labels": self.column_names,
            "logical_sums": self.logical_sums,
        }

    @classmethod
    def from_settings(
        cls, factors: tuple[Factor, ...], settings: dict, segments: pd.DataFrame
    ) -> Self:
        labels = tuple(settings["labels"])
        return cls(factors, settings["formula"], segments, labels, settings["logical_sums"])
