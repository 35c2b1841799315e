"""Hyperpriors as data: `lognormal:-2.3,2` names a law and its parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesbm.errors import InputError, check_choice, to_numbers
from bayesbm.numerics import Array

# The PyMC distribution and its parameters, in the order in which they are written.
LAWS = {
    "lognormal": ("LogNormal", ("mu", "sigma")),
    "gamma": ("Gamma", ("alpha", "beta")),
    "exponential": ("Exponential", ("lam",)),
    "halfnormal": ("HalfNormal", ("sigma",)),
    "normal": ("Normal", ("mu", "sigma")),
}


@dataclass(frozen=True)
class Hyperprior:
    law: str
    values: tuple[Any, ...]

    @classmethod
    def parse(cls, parameter: str, text: str, signed: bool) -> "Hyperprior":
        law, _, listed = (part.strip() for part in str(text).lower().partition(":"))
        allowed = [name for name in LAWS if (name == "normal") == signed]
        check_choice(f"prior for {parameter}", law, allowed)
        values, names = to_numbers(listed, f"Prior for {parameter}"), LAWS[law][1]
        if len(values) != len(names) or min(values[names[0] == "mu" :]) <= 0:
            raise InputError(
                f'Prior for {parameter}: write {law}:{",".join(names)}, not "{text}". '
                "All but mu must be positive."
            )
        return cls(law, tuple(values))

    def log_density(self, position: Array) -> tuple[Array, Array]:
        """The log density and its slope, in the fitted coordinate: the log of what is positive."""
        if self.law in ("normal", "lognormal"):
            centre, spread = self.values
            distance = (position - centre) / spread
            return -(distance**2 + np.log(2 * np.pi * spread**2)) / 2, -distance / spread
        if self.law == "halfnormal":
            square = np.exp(2 * position) / self.values[0] ** 2
            return position - (square + np.log(np.pi / 2 * self.values[0] ** 2)) / 2, 1 - square
        shape, rate = self.values if self.law == "gamma" else (1.0, *self.values)
        scaled = rate * np.exp(position)
        return shape * (position + np.log(rate)) - scaled - special.gammaln(shape), shape - scaled
