"""A number whose effect on the log rate is a natural cubic spline."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.model.terms.base import Cell, PolicySheet
from bayesbm.model.terms.factor import Factor
from bayesbm.model.terms.quantiles import rounded_quantiles
from bayesbm.model.terms.rating_term import RatingTerm
from bayesbm.model.terms.training import TrainingData
from bayesbm.numerics import Array

# Shares of the exposure. The knots are closer at the ends, where rates such as an age's bend most.
_KNOTS = (0.005, 0.06, 0.22, 0.5, 0.78, 0.94, 0.995)
_FEW_KNOTS, _CLAIMS_FOR_ALL_KNOTS = (0.005, 0.15, 0.5, 0.85, 0.995), 1000
# Between two knots, the basis is a cubic of a cubic.
_DEGREE = 9


@dataclass(frozen=True, eq=False)
class Spline(RatingTerm):
    """A natural cubic spline in one numeric factor.

    The coefficients are the curve's values at the knots, less its value at the middle knot. The
    curve is level beyond the outer knots.
    """

    knots: tuple[float, ...]
    kind = "spline"
    is_standardised = False

    @classmethod
    def of(cls, name: str, data: TrainingData) -> Self:
        shares = _KNOTS if data.claims.sum() >= _CLAIMS_FOR_ALL_KNOTS else _FEW_KNOTS
        knots = rounded_quantiles(data.segments[name], data.exposure, np.array(shares))
        if len(knots) < 3:
            raise InputError(f'"{name}" has too few values to smooth. Put it in --bands.')
        return cls((data.factor(name),), tuple(knots))

    @property
    def labels(self) -> list[str]:
        knots = np.delete(self.knots, len(self.knots) // 2)
        return [f"{self.factor.name}[at {knot:.12g}]" for knot in knots]

    def columns(self, segments: pd.DataFrame) -> Array:
        return self._basis(self.factor.values(segments).to_numpy())

    def _basis(self, values: Array) -> Array:
        """Return the spline's columns, shaped (value, coefficient).

        A monotone map first spaces the knots evenly, so that a skewed factor cannot make the curve
        oscillate.
        """
        from scipy.interpolate import CubicSpline, PchipInterpolator  # slow to import

        knots, places = self.knots, np.arange(len(self.knots))
        position = PchipInterpolator(knots, places)(np.clip(values, knots[0], knots[-1]))
        basis = CubicSpline(places, np.eye(len(knots)), bc_type="natural")(position)
        return np.delete(basis, len(knots) // 2, axis=1)

    def sheet_columns(self, sheet: PolicySheet[Cell]) -> list[Cell]:
        return sheet.curves(self.factor.name, self.knots, _DEGREE, self._basis)

    @property
    def explanations(self) -> list[str]:
        return ["A smoothed factor's estimates are points on its curve."]

    def settings(self) -> dict[str, object]:
        return {"knots": self.knots}

    @classmethod
    def from_settings(
        cls, factors: tuple[Factor, ...], settings: dict, segments: pd.DataFrame
    ) -> Self:
        return cls(factors, tuple(settings["knots"]))
