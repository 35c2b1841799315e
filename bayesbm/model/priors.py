"""Prior distributions of the fitted parameters. Users write one as in `lognormal:-2.3,2`."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from bayesbm.errors import InputError, check_choice, to_numbers
from bayesbm.numerics import Array, Real


class Law(NamedTuple):
    pymc_name: str
    # PyMC's names for the parameters, in the order in which a user writes them.
    parameters: tuple[str, ...]


LAWS = {
    "lognormal": Law("LogNormal", ("mu", "sigma")),
    "gamma": Law("Gamma", ("alpha", "beta")),
    "exponential": Law("Exponential", ("lam",)),
    "halfnormal": Law("HalfNormal", ("sigma",)),
    "normal": Law("Normal", ("mu", "sigma")),
}


@dataclass(frozen=True)
class Prior:
    """The prior distribution of a fitted parameter, or of a block of coefficients.

    It is normal if the parameter may be negative, and otherwise a law on the positive numbers.
    """

    law: str
    values: tuple[Real, ...]
    # If true, the standard deviation of this normal prior is estimated from the data.
    is_learnt: bool = False

    @classmethod
    def parse(cls, parameter: str, text: str, signed: bool) -> Self:
        law, _, listed = (piece.strip() for piece in str(text).lower().partition(":"))
        allowed = [name for name in LAWS if (name == "normal") == signed]
        check_choice(f"prior for {parameter}", law, allowed)
        values, names = to_numbers(listed, f"Prior for {parameter}"), LAWS[law].parameters
        if len(values) != len(names) or min(values[names[0] == "mu" :]) <= 0:
            raise InputError(
                f'Prior for {parameter}: write {law}:{",".join(names)}, not "{text}". '
                "All but mu must be positive."
            )
        return cls(law, tuple(values))

    def __str__(self) -> str:
        return f"{self.law}:{','.join(f'{value:.12g}' for value in self.values)}"

    @property
    def is_signed(self) -> bool:
        return self.law == "normal"

    @property
    def standard_deviation(self) -> Real:
        """The standard deviation of a normal prior."""
        return self.values[1]

    def per_unit(self, spreads: Array) -> Self:
        """Convert a normal prior on coefficient × `spreads` to the prior on the coefficient."""
        return replace(self, values=tuple(value / spreads for value in self.values))

    def density_constants(self) -> tuple[Real, Real, Real, Real, Real, Real]:
        """Return (constant, slope, precision, centre, rate, power), as `log_density` takes them."""
        if self.law in ("normal", "lognormal"):
            centre, spread = self.values
            return -np.log(2 * np.pi * spread**2) / 2, 0.0, spread**-2.0, centre, 0.0, 0.0
        if self.law == "halfnormal":
            variance = self.values[0] ** 2
            return -np.log(np.pi / 2 * variance) / 2, 1.0, 0.0, 0.0, 1 / (2 * variance), 2.0
        shape, rate = self.values if self.law == "gamma" else (1.0, *self.values)
        return shape * np.log(rate) - special.gammaln(shape), shape, 0.0, 0.0, rate, 1.0


STANDARD_NORMAL = Prior("normal", (0.0, 1.0))


def log_density(vector: Array, constants: Array) -> tuple[Array, Array]:
    """Return the log prior density of each coordinate, and its derivative.

    A positive parameter is fitted as its logarithm x. In x, every law's log density is
    constant + slope · x − precision · (x − centre)²/2 − rate · exp(power · x).
    `constants` is shaped (6, coordinate).
    """
    constant, slope, precision, centre, rate, power = constants
    shrinkage, exponential = precision * (vector - centre), rate * np.exp(power * vector)
    value = constant + slope * vector - shrinkage * (vector - centre) / 2 - exponential
    return value, slope - shrinkage - power * exponential
