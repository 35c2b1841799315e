"""Premium principles. Each serves at both levels: on the claims, and on the belief."""

from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass, fields, is_dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from bayesbm.errors import InputError, to_number, unknown
from bayesbm.families.outcomes import Outcome
from bayesbm.numerics import Array, Real
from bayesbm.principles.risk import Function, Risk, RiskCurve

PRINCIPLES: dict[str, type["Principle"]] = {}


@dataclass(frozen=True)
class RatioForm:
    """A premium written as outer(log(E numerator(X) / E denominator(X))), with `outer` monotone.

    The numerator and the denominator are given as logarithms.
    """

    log_numerator: Function
    log_denominator: Function = np.zeros_like
    outer: Function = np.exp
    inverse: Function = np.log


class Principle(ABC):
    """Subclass this and write `premium`, using the methods of the risk that it is given:

    `mean()`, `variance()`, `moment(n)`, `log_mgf(c)`, `tilted_mean(c)`, `hazard_mean(index)`,
    `linex1(c)` and `expect(function)`. A subclass with a `name` can be written as text too.
    """

    name: ClassVar[str] = ""
    # Whether a risk that is larger in the likelihood-ratio order never gets a smaller premium.
    preserves_order: ClassVar[bool] = False
    # The values that the parameter may take, for checking it and for solving for it.
    _span: ClassVar[tuple[float, float]] = (0.0, np.inf)

    def __init_subclass__(cls) -> None:
        if vars(cls).get("name"):
            PRINCIPLES[cls.name] = cls

    def __post_init__(self) -> None:
        low, high = self._span
        for value in self._values() if type(self).__module__.startswith("bayesbm.") else ():
            if not low <= to_number(value, self.name) <= high:
                raise InputError(
                    f"{self.name} takes a value from {low:g} to {high:g}, not {value}."
                )

    def _values(self) -> tuple[Any, ...]:
        return astuple(self) if is_dataclass(self) else ()

    def __str__(self) -> str:
        values = ",".join(f"{v:.6g}" if isinstance(v, float) else str(v) for v in self._values())
        return (self.name or type(self).__name__) + f":{values}" * bool(values)

    @abstractmethod
    def premium(self, risk: Risk) -> Array: ...

    def _ratio_form(self) -> RatioForm | None:
        return None


@dataclass(frozen=True)
class Net(Principle):
    """E X."""

    name = "net"
    preserves_order = True

    def premium(self, risk: Risk) -> Array:
        return risk.mean()

    def _ratio_form(self) -> RatioForm:
        return RatioForm(np.log)


@dataclass(frozen=True)
class ExpectedValue(Principle):
    """(1 + loading) E X."""

    loading: float
    name = "expected-value"
    preserves_order = True

    def premium(self, risk: Risk) -> Array:
        return (1 + self.loading) * risk.mean()

    def _ratio_form(self) -> RatioForm:
        return RatioForm(lambda x: np.log(x) + np.log1p(self.loading))


@dataclass(frozen=True)
class Variance(Principle):
    """E X + loading · Var X."""

    loading: float
    name = "variance"

    def premium(self, risk: Risk) -> Array:
        return risk.mean() + self.loading * risk.variance()


@dataclass(frozen=True)
class StandardDeviation(Principle):
    """E X + loading · √Var X."""

    loading: float
    name = "standard-deviation"

    def premium(self, risk: Risk) -> Array:
        return risk.mean() + self.loading * np.sqrt(risk.variance())


@dataclass(frozen=True)
class Exponential(Principle):
    """log E exp(cX) / c, the zero-utility premium under risk aversion c."""

    c: float
    name = "exponential"
    preserves_order = True

    def premium(self, risk: Risk) -> Array:
        return risk.log_mgf(self.c) / self.c if self.c else risk.mean()

    def _ratio_form(self) -> RatioForm:
        c = self.c
        if not c:
            return RatioForm(np.log)
        return RatioForm(lambda x: c * x, np.zeros_like, lambda log: log / c, lambda p: c * p)


@dataclass(frozen=True)
class Linex(Exponential):
    """The best estimate under the Linex loss: the exponential premium, with c of either sign."""

    name = "linex"
    _span = (-np.inf, np.inf)


@dataclass(frozen=True)
class Linex1(Principle):
    """The best estimate d under the Linex loss of the relative error d/X − 1."""

    c: float
    name = "linex1"
    preserves_order = True
    _span = (-np.inf, np.inf)

    def premium(self, risk: Risk) -> Array:
        return risk.linex1(self.c) if self.c else risk.moment(-1) / risk.moment(-2)


@dataclass(frozen=True)
class Esscher(Principle):
    """E X exp(cX) / E exp(cX)."""

    c: float
    name = "esscher"
    preserves_order = True

    def premium(self, risk: Risk) -> Array:
        return risk.tilted_mean(self.c) if self.c else risk.mean()

    def _ratio_form(self) -> RatioForm:
        return RatioForm(lambda x: np.log(x) + self.c * x, lambda x: self.c * x)


@dataclass(frozen=True)
class Kamps(Principle):
    """E X w(X) / E w(X), with the weight w(x) = 1 − exp(−cx)."""

    c: float
    name = "kamps"
    preserves_order = True
    _span = (1e-12, np.inf)

    def _weight(self, x: Array) -> Array:
        return -np.expm1(-self.c * x)

    def premium(self, risk: Risk) -> Array:
        exists = np.isfinite(risk.mean())
        weighted = risk.expect(lambda x: x * self._weight(x)) / risk.expect(self._weight)
        return np.where(exists, weighted, np.nan)

    def _ratio_form(self) -> RatioForm:
        return RatioForm(lambda x: np.log(x * self._weight(x)), lambda x: np.log(self._weight(x)))


@dataclass(frozen=True)
class ModifiedVariance(Principle):
    """E X² / E X."""

    name = "modified-variance"
    preserves_order = True

    def premium(self, risk: Risk) -> Array:
        return risk.moment(2) / risk.mean()

    def _ratio_form(self) -> RatioForm:
        return RatioForm(lambda x: 2 * np.log(x), np.log)


@dataclass(frozen=True)
class ProportionalHazard(Principle):
    """The integral of P(X > x) to the power 1/index: Wang's premium, with index at least 1."""

    index: float
    name = "proportional-hazard"
    preserves_order = True
    _span = (1.0, 20.0)

    def premium(self, risk: Risk) -> Array:
        return risk.hazard_mean(self.index)


@dataclass(frozen=True)
class Balanced(Principle):
    """The exponential-loss premium that is in financial balance each year.

    A larger c flattens the table. It applies to the risk over its mean, so it has no unit.
    """

    c: float
    name = "balanced"
    _span = (1e-6, 1e6)

    def premium(self, risk: Risk) -> Array:
        raise InputError("The balanced premium belongs to a whole table of claim counts.")

    def spread(self, risk: Risk, collective: Real) -> Array:
        """The premium, up to the yearly shift that restores balance."""
        return -collective * risk.log_mgf(-self.c / collective) / self.c


def principle_type(name: str) -> type[Principle]:
    key = name.strip().lower().replace("_", "-")
    key = {"sd": "standard-deviation", "ph": "proportional-hazard"}.get(key, key)
    if key not in PRINCIPLES:
        raise unknown("principle", name, PRINCIPLES)
    return PRINCIPLES[key]


def as_principle(given: Principle | str) -> Principle:
    if isinstance(given, Principle):
        return given
    name, _, listed = str(given).partition(":")
    kind = principle_type(name)
    expected: list[str] = [field.name for field in fields(kind)] if is_dataclass(kind) else []
    values = [to_number(value, f'Principle "{given}"') for value in listed.split(",") if value]
    if len(values) != len(expected):
        usage = kind.name + f":{','.join(expected).upper()}" * bool(expected)
        raise InputError(f'Write the principle as {usage}, not "{given}".')
    return kind(*values)


def risk_curve(principle: Principle, outcome: Outcome) -> RiskCurve:
    own = type(principle).__module__ == __name__
    return (_cached_curve if own else _curve)(principle, outcome)


def _curve(principle: Principle, outcome: Outcome) -> RiskCurve:
    return RiskCurve.of(principle.premium, outcome, str(principle))


_cached_curve = lru_cache(maxsize=64)(_curve)
