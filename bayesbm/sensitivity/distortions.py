"""Distortions of a prior's distribution function, and the band between two of them."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from bayesbm.errors import InputError, check_range, to_number
from bayesbm.families.base import Family
from bayesbm.families.belief import Reweighting
from bayesbm.families.history import NEWCOMER
from bayesbm.numerics import Array, Real, bisect, log_one_minus_exp
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.risk import Function

DEFAULT_TOLERANCE = "5%"
_LEAST_DISPERSION = 1e-6
_LARGEST_EXPONENT = 1e6
_LOG_LEAST_MASS = np.log(1e-7)


@dataclass(frozen=True)
class PowerDistortion:
    """A power distortion of the prior's cumulative probability p.

    The concave one is 1 − (1 − p)^exponent, and favours good risks. The convex one is p^exponent.
    """

    exponent: float
    concave: bool
    has_corners = False

    def __call__(self, probability: Array) -> Array:
        return (
            1 - (1 - probability) ** self.exponent if self.concave else probability**self.exponent
        )

    def log_derivative(self, log_below: Array, log_above: Array) -> Array:
        return np.log(self.exponent) + (self.exponent - 1) * (
            log_above if self.concave else log_below
        )

    def __str__(self) -> str:
        return f"exponent {self.exponent:.6g}"


@dataclass(frozen=True)
class FunctionDistortion:
    """A distortion given as a user's function on [0, 1].

    Very near 0 and 1, where rounding spoils the function's values, a power law replaces it.
    """

    function: Function

    @classmethod
    def checked(cls, function: Function, concave: bool) -> "FunctionDistortion":
        try:
            function(np.array([0.25, 0.5]))
        except (TypeError, ValueError):
            function = np.vectorize(function, otypes=[float])
        distortion, kind = cls(function), "concave" if concave else "convex"
        near = 10 ** np.arange(-7.0, -3, 0.25)
        points = np.unique(np.r_[np.linspace(0, 1, 2001), near, 1 - near])
        values = distortion(points)
        derivatives = np.diff(values) / np.diff(points)
        curvature = np.diff(derivatives) * (1 if concave else -1)
        problems = {
            "take 0 to 0 and 1 to 1": not np.allclose(values[[0, -1]], [0, 1], atol=1e-12),
            "be finite and never fall": not (derivatives > -1e-7).all(),
            f"be {kind}": (curvature > 1e-7 * (1 + np.abs(derivatives[1:]))).any(),
        }
        for demand, fails in problems.items():
            if fails:
                raise InputError(f"The {kind} distortion must {demand} on [0, 1], and it does not.")
        return distortion

    @cached_property
    def has_corners(self) -> bool:
        curvatures = np.abs(np.diff(self(np.linspace(0, 1, 20_001)), 2))
        return bool(
            (curvatures[3:-3] > 5 * np.maximum(curvatures[:-6], curvatures[6:]) + 1e-10).any()
        )

    def __call__(self, probability: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.function(probability), float)

    def log_derivative(self, log_below: Array, log_above: Array) -> Array:
        lower = _log_secant(self, log_below)
        upper = _log_secant(lambda tail: 1 - self(1 - tail), log_above)
        return np.where(log_below < log_above, lower, upper)

    def __str__(self) -> str:
        return "a user's function"


def _log_secant(mass: Function, log_tail: Array) -> Array:
    """Return the log derivative of `mass`, the distorted probability of a tail, at each node.

    It is a secant over the node's own cell. That averaging lets the quadrature converge where the
    distortion has a corner.
    """

    def log_known(log_size: Array) -> Array:
        return np.log(np.maximum(mass(np.exp(np.minimum(log_size, 0))), 1e-300))

    edge = bisect(lambda x: log_known(x) - _LOG_LEAST_MASS, np.full(1, -15.0), np.zeros(1))
    near, far = log_known(edge), log_known(edge + 0.05)
    power = np.maximum((far - near) / 0.05, 1e-3)
    with np.errstate(all="ignore"):
        width = np.clip(np.abs(np.gradient(log_tail, axis=-1)) / 2, 1e-6, 1e-3)
        inner, outer = (
            np.where(end < edge, near + power * (end - edge), log_known(np.maximum(end, edge)))
            for end in (log_tail - width, log_tail + width)
        )
        gain = outer + log_one_minus_exp(np.minimum(inner - outer, -1e-300))
        return gain - log_tail - np.log(2 * np.sinh(width))


def as_distortion(distortion: float | Function, concave: bool) -> Reweighting:
    if callable(distortion):
        return FunctionDistortion.checked(distortion, concave)
    name = f"The {'concave' if concave else 'convex'} exponent"
    check_range(name, exponent := to_number(distortion, name), 1, _LARGEST_EXPONENT)
    return PowerDistortion(exponent, concave)


def shift_of(tolerance: float | str, premium: Real) -> Real:
    """Return the tolerance in the premium's unit.

    A number is taken to be in that unit already, and text like "10%" is a share of `premium`.
    """
    text = str(tolerance).strip()
    return to_number(text.removesuffix("%"), "Tolerance") * (premium / 100 if "%" in text else 1)


def has_no_spread(model: Family) -> bool:
    if not np.all(model.moment_condition(2, NEWCOMER)[0]):
        return False
    mean, square = (np.ravel(model.moment(order, NEWCOMER))[0] for order in (1, 2))
    return bool(square < (1 + _LEAST_DISPERSION) * mean**2)


def calibrate(
    model: Family, rule: PremiumRule, tolerance: float | str
) -> tuple[Reweighting, Reweighting]:
    """Return the power distortions that move the collective premium down and up by `tolerance`."""
    from scipy.optimize import brentq  # slow to import

    values, risk = rule.premiums(model, NEWCOMER)
    if np.isnan(collective := values.item()):
        raise InputError(
            f"There is no collective premium to calibrate on: it {risk.reasons(values)[0]}."
        )
    shift = shift_of(tolerance, collective)
    if not 0 <= shift < collective:
        raise InputError(
            f"The tolerance must be at least 0 and below the collective premium, {collective:.6g}; "
            f"it is {shift:.6g}."
        )

    if shift and has_no_spread(model):
        raise InputError(
            "This prior gives all policyholders the same risk, so no distortion moves it."
        )
    premium = rule.by_reweighting(model, NEWCOMER)

    def solve(concave: bool) -> PowerDistortion:
        @cache  # the root finder asks again for the ends of its bracket
        def excess(log_exponent: float) -> float:
            distortion = PowerDistortion(np.exp(log_exponent), concave)
            return abs(premium(distortion).item() - collective) - shift

        if excess(0.0) >= 0:
            return PowerDistortion(1.0, concave)
        for end in np.log([2, 10, 1e3, _LARGEST_EXPONENT]).tolist():
            if excess(end) > 0:
                return PowerDistortion(float(np.exp(brentq(excess, 0, end, xtol=1e-12))), concave)
        raise InputError(
            f"No power distortion moves the collective premium {'down' if concave else 'up'} by "
            f"{shift:.6g}: the prior is too narrow for that. Ask for a smaller tolerance."
        )

    return solve(True), solve(False)
