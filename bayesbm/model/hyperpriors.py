"""Hyperpriors as data: `lognormal:-2.3,2` names a law and its parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesbm.errors import InputError, check_choice, to_numbers
from bayesbm.numerics import Array, Real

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
    values: tuple[Real, ...]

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

    def terms(self) -> tuple[Real, Real, Real, Real, Real, Real]:
        """Every law's log density in the fitted coordinate x, the log of what is positive, is
        constant + slope · x − precision · (x − centre)²/2 − rate · exp(power · x), in that order.
        """
        if self.law in ("normal", "lognormal"):
            centre, spread = self.values
            return -np.log(2 * np.pi * spread**2) / 2, 0.0, spread**-2.0, centre, 0.0, 0.0
        if self.law == "halfnormal":
            variance = self.values[0] ** 2
            return -np.log(np.pi / 2 * variance) / 2, 1.0, 0.0, 0.0, 1 / (2 * variance), 2.0
        shape, rate = self.values if self.law == "gamma" else (1.0, *self.values)
        return shape * np.log(rate) - special.gammaln(shape), shape, 0.0, 0.0, rate, 1.0


def log_density(position: Array, terms: Array) -> tuple[Array, Array]:
    """The log density and its slope in each coordinate. `terms` has a column for each."""
    constant, slope, precision, centre, rate, power = terms
    pull, wall = precision * (position - centre), rate * np.exp(power * position)
    value = constant + slope * position - pull * (position - centre) / 2 - wall
    return value, slope - pull - power * wall
