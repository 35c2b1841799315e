"""A random amount as a premium principle sees it, at either level."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayesbm.errors import InputError
from bayesbm.families.belief import Belief
from bayesbm.families.outcomes import Condition, Outcome
from bayesbm.numerics import Array, Real, log_sum_exp

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

Function = Callable[[Array], Array]
CONVERGES = "an integral that converges, and this one does not, or too slowly to trust"


class Risk(ABC):
    """An array of random amounts X, with the expectations that principles are made of.

    Every method gives NaN where its value does not exist. `unmet` then maps each condition that
    failed, in words, to a mask of where it failed.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.unmet: dict[str, Array] = {}

    def _given(self, condition: Condition, compute: Callable[[], Real]) -> Array:
        holds = np.broadcast_to(condition[0], self.shape)
        if not holds.all():
            self.unmet[condition[1]] = ~holds | self.unmet.get(condition[1], False)
        if not holds.any():
            return np.full(self.shape, np.nan)
        with np.errstate(all="ignore"):
            return np.where(holds, compute(), np.nan)

    @abstractmethod
    def _moment_condition(self, order: float) -> Condition: ...

    @abstractmethod
    def _mgf_condition(self, c: Real) -> Condition: ...

    @abstractmethod
    def log_expect(self, log_function: Function) -> Array:
        """Return log E exp(log_function(X))."""

    @abstractmethod
    def _hazard_mean(self, index: float) -> Array: ...

    def _closed(self, name: str, argument: Real) -> Array | None:
        """Return the closed form of the named method, or None if it has none."""
        return None

    def _best(self, name: str, argument: Real, quadrature: Callable[[], Array]) -> Array:
        closed = self._closed(name, argument)
        return quadrature() if closed is None else closed

    def expect(self, function: Function) -> Array:
        """Return E function(X). The function gets an array, and must work element by element."""
        seen = {"negative": False}

        def log_part(x: Array, sign: int) -> Array:
            values = sign * np.asarray(function(x), float)
            seen["negative"] |= bool((values < 0).any())
            # An overflow far out is capped: either it has no weight, or the integral diverges.
            return np.log(np.clip(values, 0, 1e300))

        with np.errstate(all="ignore"):
            total = np.exp(self.log_expect(lambda x: log_part(x, 1)))
            if seen["negative"]:
                total = total - np.exp(self.log_expect(lambda x: log_part(x, -1)))
        return total

    def moment(self, order: float) -> Array:
        def quadrature() -> Array:
            return np.exp(self.log_expect(lambda x: order * np.log(x)))

        condition = self._moment_condition(order)
        return self._given(condition, lambda: self._best("moment", order, quadrature))

    def mean(self) -> Array:
        return self.moment(1)

    def variance(self) -> Array:
        return np.maximum(self.moment(2) - self.mean() ** 2, 0)

    def log_mgf(self, c: Real) -> Array:
        """Return log E exp(cX)."""
        return self._given(
            self._mgf_condition(c),
            lambda: self._best("log_mgf", c, lambda: self.log_expect(lambda x: c * x)),
        )

    def tilted_mean(self, c: float) -> Array:
        """Return E X exp(cX) / E exp(cX)."""

        def quadrature() -> Array:
            return np.exp(self.log_expect(lambda x: np.log(x) + c * x) - self.log_mgf(c))

        return self._given(self._mgf_condition(c), lambda: self._best("tilted_mean", c, quadrature))

    def hazard_mean(self, index: float) -> Array:
        """Return the proportional hazard premium, ∫ P(X > x)^(1/index) dx."""
        return self._given(self._moment_condition(index), lambda: self._hazard_mean(index))

    def linex1(self, c: float) -> Array:
        """Return the d that minimises the mean Linex loss of d/X − 1."""

        def newton() -> Array:
            target = self.log_expect(lambda x: -np.log(x)) - c
            estimate = np.exp(-target - c)
            for _ in range(60):
                first, second = (
                    self.log_expect(lambda x, n=n, d=estimate: -n * np.log(x) - c * d / x)  # type: ignore[misc]
                    for n in (1, 2)
                )
                step = (first - target) / c * np.exp(first - second)
                estimate = np.maximum(estimate + step, estimate / 4)
                if not (unsettled := np.abs(step) > 1e-11 * estimate).any():
                    break
            return np.where(unsettled, np.nan, estimate)

        return self._given(self._moment_condition(-1), lambda: self._best("linex1", c, newton))


class ClaimRisk(Risk):
    """A year's claims, or one claim's size, for each of an array of known risks."""

    def __init__(self, outcome: Outcome, risk: Array) -> None:
        super().__init__(risk.shape)
        self.outcome, self.risk = outcome, risk

    def _moment_condition(self, order: float) -> Condition:
        return self.outcome.moment_condition(order)

    def _mgf_condition(self, c: Real) -> Condition:
        return self.outcome.mgf_condition(c)

    def _closed(self, name: str, argument: Real) -> Array | None:
        if name == "moment" and argument in (1, 2):
            mean = self.outcome.mean(self.risk)
            return mean if argument == 1 else self.outcome.variance(self.risk) + mean**2
        closed = {"log_mgf": self.outcome.log_mgf, "tilted_mean": self.outcome.tilted_mean}
        return closed[name](argument, self.risk) if name in closed else None

    def variance(self) -> Array:
        return self._given(self._moment_condition(2), lambda: self.outcome.variance(self.risk))

    def _hazard_mean(self, index: float) -> Array:
        return self.outcome.hazard_mean(index, self.risk)

    def log_expect(self, log_function: Function) -> Array:
        values, log_weights = self.outcome.quadrature(self.risk)
        terms = log_function(values) + log_weights
        total = log_sum_exp(terms, axis=0)
        still_open = terms[-1] > total - 20
        if not self.outcome.counts:
            still_open |= terms[0] > total - 20
        return np.where(still_open, np.nan, total - log_sum_exp(log_weights, axis=0))


@dataclass(frozen=True)
class RiskCurve:
    """The risk premium as a function of a known risk."""

    log_risks: Array
    premiums: Array

    @classmethod
    def of(cls, premium: Callable[[Risk], Array], outcome: Outcome, label: str) -> "RiskCurve":
        log_risks = np.arange(-30, outcome.log_reach + 0.01, 0.02)
        risk = ClaimRisk(outcome, np.exp(log_risks))
        with np.errstate(all="ignore"):
            premiums = np.broadcast_to(premium(risk), log_risks.shape)
        if not np.isfinite(premiums).all():
            need = next(iter(risk.unmet), CONVERGES)
            raise InputError(f"The risk premium under {label} does not exist: it needs {need}.")
        if not (premiums > 0).all():
            raise InputError(f"The risk premium under {label} is not positive for every risk.")
        return cls(log_risks, premiums)

    @cached_property
    def line(self) -> tuple[float, float] | None:
        """Return the intercept and slope if the curve is straight, and otherwise None.

        On a straight line, the closed forms for the risk carry over to its premium.
        """
        risks, premiums = np.exp(self.log_risks), self.premiums
        slope = (premiums[-1] - premiums[0]) / (risks[-1] - risks[0])
        for intercept in (0.0, premiums[0] - slope * risks[0]):
            if slope > 0 and np.allclose(intercept + slope * risks, premiums, rtol=1e-10, atol=0):
                return intercept, slope
        return None

    @cached_property
    def powers(self) -> tuple[float, float]:
        """Return the powers of the risk that the premium follows near 0 and for large risks."""
        slopes = np.diff(np.log(self.premiums))[[0, -1]] / 0.02
        halves = np.round(2 * slopes) / 2
        low, high = np.where(np.abs(slopes - halves) < 0.02, halves, slopes)
        return float(low), float(high)

    @property
    def rises(self) -> bool:
        return bool((np.diff(np.log(self.premiums)) > -1e-9).all())

    @cached_property
    def _spline(self) -> "CubicSpline":
        from scipy.interpolate import CubicSpline  # slow to import

        return CubicSpline(self.log_risks, np.log(self.premiums))

    def log_at(self, log_risk: Array) -> Array:
        if self.line:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.logaddexp(np.log(self.line[0]), np.log(self.line[1]) + log_risk)
        inside = np.clip(log_risk, self.log_risks[0], self.log_risks[-1])
        beyond = log_risk - inside
        return self._spline(inside) + beyond * np.where(beyond < 0, *self.powers)

    def log_derivative(self, log_risk: Array) -> Array:
        """Return the log of the premium's derivative in the log risk."""
        if self.line:
            return np.log(self.line[1]) + log_risk
        inside = np.clip(log_risk, self.log_risks[0], self.log_risks[-1])
        outside = np.where(log_risk < inside, *self.powers)
        power = np.where(log_risk == inside, self._spline(inside, 1), outside)
        return self.log_at(log_risk) + np.log(np.maximum(power, 1e-300))

    def at(self, log_risk: Array) -> Array:
        return np.exp(np.clip(self.log_at(log_risk), -700, 700))


class BeliefRisk(Risk):
    """The risk premium as a random amount, when the risk is unknown. Shaped (draw, history)."""

    def __init__(self, belief: Belief, curve: RiskCurve) -> None:
        super().__init__(belief.shape)
        self.belief, self.curve = belief, curve
        self.model, self.history = belief.model, belief.history

    def _moment_condition(self, order: float) -> Condition:
        return self.model.moment_condition(order * self.curve.powers[order > 0], self.history)

    def _mgf_condition(self, c: Real) -> Condition:
        power = self.curve.powers[1]
        bounded = np.isfinite(self.model.largest_risk) or self.model.atoms() is not None
        if power == 1:
            far_slope = self.curve.premiums[-1] / np.exp(self.curve.log_risks[-1])
            slope = self.curve.line[1] if self.curve.line else far_slope
            return self.model.mgf_condition(c * slope, self.history)
        return (c <= 0) | bounded | (power < 1), "a risk premium that grows no faster than the risk"

    def _closed(self, name: str, argument: Real) -> Array | None:
        if self.belief.reweighting or not self.curve.line:
            return None
        (intercept, slope), model, history = self.curve.line, self.model, self.history
        if name == "moment":
            if argument not in (1, 2):
                return None
            if not intercept:
                return slope**argument * model.moment(1 if argument == 1 else 2, history)
            mean = intercept + slope * model.moment(1, history)
            second = slope**2 * model.moment(2, history) + intercept * (2 * mean - intercept)
            return mean if argument == 1 else second
        if name == "linex1":
            estimate = None if intercept else model.linex1(argument, history)
            return None if estimate is None else slope * estimate
        closed_form = getattr(model, name)(argument * slope, history)
        if closed_form is None:
            return None
        return (
            argument * intercept + closed_form
            if name == "log_mgf"
            else intercept + slope * closed_form
        )

    def log_expect(self, log_function: Function) -> Array:
        return self.belief.log_expect(lambda log_risk: log_function(self.curve.at(log_risk)))

    def _hazard_mean(self, index: float) -> Array:
        rising = (self.curve.rises, "a risk premium that rises with the risk")
        curve = self.curve
        return self._given(
            rising, lambda: self.belief.hazard_mean(index, curve.log_at, curve.log_derivative)
        )

    def log_quantiles(self, probabilities: Array) -> Array:
        """Return log quantiles of the risk premium, shaped (history, probability).

        They are of the mixture over the draws.
        """
        quantiles = self.curve.log_at(self.belief.log_quantiles(probabilities))
        return quantiles if self.curve.rises else np.full(quantiles.shape, np.nan)

    def reasons(self, values: Array) -> Array:
        """Return for each history why its values are missing, or "" where they are not."""
        missing = ~np.isfinite(values)
        reasons = np.full(self.shape[1], "", object)
        for text, failed in [*self.unmet.items(), (CONVERGES, missing)]:
            shares = (failed & missing).mean(axis=0)
            for cell in np.flatnonzero((shares > 0) & (reasons == "")):
                reasons[cell] = f"needs {text}"
                if self.shape[0] > 1:
                    reasons[cell] += f"; that fails in {100 * shares[cell]:.3g}% of the draws"
        return reasons
