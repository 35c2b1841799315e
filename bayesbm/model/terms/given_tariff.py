"""An existing tariff, which the model multiplies. It is an offset, and has no coefficient."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayesbm.model.terms.base import Block, Cell, PolicySheet, SheetEffect, Term
from bayesbm.model.terms.design import Design
from bayesbm.numerics import Array
from bayesbm.portfolio.census import TARIFF


def log_tariff(segments: pd.DataFrame) -> Array:
    """Return the log of each segment's given tariff, or 0 if the segments have none."""
    if TARIFF not in segments:
        return np.zeros(len(segments))
    return np.log(segments[TARIFF].to_numpy(float))


@dataclass(frozen=True)
class GivenTariff(Term):
    kind = "given tariff"

    @property
    def blocks(self) -> dict[Block, list[str]]:
        return {}

    def design(self, segments: pd.DataFrame) -> Design:
        return Design.of_offset(log_tariff(segments))

    def sheet_effects(
        self, sheet: PolicySheet[Cell], coefficients: Array
    ) -> list[SheetEffect[Cell]]:
        return [SheetEffect("the log of the tariff", sheet.logarithm(TARIFF), 1.0)]

    def saved(self) -> dict[str, object]:
        return {}

    @classmethod
    def restore(cls, saved: dict, segments: pd.DataFrame) -> Self:
        return cls()
