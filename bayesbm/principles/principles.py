"""Premium principles. Each serves at both levels: on the claims, and on the belief."""

from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass, fields, is_dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from bayesbm.errors import InputError, to_number, unknown
from bayesbm.families.outcomes import Outcome
from bayesbm.numerics import Array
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
    """A rule that puts a premium on a risk. Subclass it and write `premium`.

    The risk has `mean()`, `variance()`, `moment(n)`, `log_mgf(c)`, `tilted_mean(c)`,
    `hazard_mean(index)`, `linex1(c)` and `expect(function)`. One principle serves at both levels:
    as `principle` on the claims of a known risk, and as `collective` on the belief about it.

    Attributes
    ----------
    name : str
        If set, the principle can be written as text too: "name", or "name:1,2" for a dataclass.
    preserves_order : bool
        Whether a risk that is larger in the likelihood-ratio order never gets a smaller premium.
        The distorted band takes only such principles.

    Examples
    --------
    >>> import bayesbm as bm
    >>> class RootMeanSquare(bm.Principle):
    ...     def premium(self, risk):
    ...         return risk.moment(2) ** 0.5
    >>> table = bm.premium_table("poisson-gamma:shape=2,rate=8", collective=RootMeanSquare())
    >>> print(table.frame["premium"][0].round(4))
    0.3062
    """

    name: ClassVar[str] = ""
    preserves_order: ClassVar[bool] = False
    # The values that the parameter may take, for checking it and for solving for it.
    parameter_range: ClassVar[tuple[float, float]] = (0.0, np.inf)

    def __init_subclass__(cls) -> None:
        if vars(cls).get("name"):
            PRINCIPLES[cls.name] = cls

    def __post_init__(self) -> None:
        low, high = self.parameter_range
        for value in self._values() if type(self).__module__.startswith("bayesbm.") else ():
            if not low <= to_number(value, self.name) <= high:
                raise InputError(
                    f"{self.name} takes a value from {low:g} to {high:g}, not {value}."
                )

    def _values(self) -> tuple[float, ...]:
        return astuple(self) if is_dataclass(self) else ()

    def __str__(self) -> str:
        values = ",".join(f"{v:.6g}" if isinstance(v, float) else str(v) for v in self._values())
        name = self.name or type(self).__name__
        return f"{name}:{values}" if values else name

    @abstractmethod
    def premium(self, risk: Risk) -> Array:
        """Return the premium of every risk that `risk` holds, element by element."""

    def ratio_form(self) -> RatioForm | None:
        """Return the premium as a ratio of expectations, or None. Contamination needs that form."""
        return None


@dataclass(frozen=True)
class Net(Principle):
    """E X, the best estimate under squared loss.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonGamma(2, 8), collective=bm.Net())
    >>> print(table.frame["premium"][2].round(4))  # after one claim in one year
    0.3333
    """

    name = "net"
    preserves_order = True

    def premium(self, risk: Risk) -> Array:
        return risk.mean()

    def ratio_form(self) -> RatioForm:
        return RatioForm(np.log)


@dataclass(frozen=True)
class ExpectedValue(Principle):
    """(1 + loading) E X.

    Parameters
    ----------
    loading : float
        At least 0.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonGamma(2, 8), collective=bm.ExpectedValue(0.1))
    >>> print(table.frame["premium"][2].round(4))  # after one claim in one year
    0.3667
    """

    loading: float
    name = "expected-value"
    preserves_order = True

    def premium(self, risk: Risk) -> Array:
        return (1 + self.loading) * risk.mean()

    def ratio_form(self) -> RatioForm:
        return RatioForm(lambda x: np.log(x) + np.log1p(self.loading))


@dataclass(frozen=True)
class Variance(Principle):
    """E X + loading · Var X.

    Parameters
    ----------
    loading : float
        At least 0.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonGamma(2, 8), collective=bm.Variance(0.1))
    >>> print(table.frame["premium"][2].round(4))  # after one claim in one year
    0.337
    """

    loading: float
    name = "variance"

    def premium(self, risk: Risk) -> Array:
        return risk.mean() + self.loading * risk.variance()


@dataclass(frozen=True)
class StandardDeviation(Principle):
    """E X + loading · √Var X.

    Parameters
    ----------
    loading : float
        At least 0.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonGamma(2, 8), collective=bm.StandardDeviation(0.1))
    >>> print(table.frame["premium"][2].round(4))  # after one claim in one year
    0.3526
    """

    loading: float
    name = "standard-deviation"

    def premium(self, risk: Risk) -> Array:
        return risk.mean() + self.loading * np.sqrt(risk.variance())


@dataclass(frozen=True)
class Exponential(Principle):
    """log E exp(cX) / c, the zero-utility premium.

    Parameters
    ----------
    c : float
        The risk aversion, at least 0.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonGamma(2, 8), collective=bm.Exponential(0.5))
    >>> print(table.frame["premium"][2].round(4))  # after one claim in one year
    0.343
    """

    c: float
    name = "exponential"
    preserves_order = True

    def premium(self, risk: Risk) -> Array:
        return risk.log_mgf(self.c) / self.c if self.c else risk.mean()

    def ratio_form(self) -> RatioForm:
        c = self.c
        if not c:
            return RatioForm(np.log)
        return RatioForm(lambda x: c * x, np.zeros_like, lambda log: log / c, lambda p: c * p)


@dataclass(frozen=True)
class Linex(Exponential):
    """The best estimate under the Linex loss: the exponential premium, with c of either sign.

    Parameters
    ----------
    c : float
        Above 0 undercharging costs more than overcharging; below 0, less.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonGamma(2, 8), collective=bm.Linex(-5))
    >>> print(table.frame["premium"][2].round(4))  # after one claim in one year
    0.2651
    """

    name = "linex"
    parameter_range = (-np.inf, np.inf)


@dataclass(frozen=True)
class Linex1(Principle):
    """The best estimate d under the Linex loss of the relative error d/X − 1.

    Parameters
    ----------
    c : float
        The asymmetry of the loss, of either sign. A larger c raises the estimate.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonGamma(2, 8), collective=bm.Linex1(1))
    >>> print(table.frame["premium"][2].round(4))  # after one claim in one year
    0.1808
    """

    c: float
    name = "linex1"
    preserves_order = True
    parameter_range = (-np.inf, np.inf)

    def premium(self, risk: Risk) -> Array:
        return risk.linex1(self.c) if self.c else risk.moment(-1) / risk.moment(-2)


@dataclass(frozen=True)
class Esscher(Principle):
    """E X exp(cX) / E exp(cX).

    Parameters
    ----------
    c : float
        The tilt toward large values, at least 0.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonGamma(2, 8), collective=bm.Esscher(0.5))
    >>> print(table.frame["premium"][2].round(4))  # after one claim in one year
    0.3529
    """

    c: float
    name = "esscher"
    preserves_order = True

    def premium(self, risk: Risk) -> Array:
        return risk.tilted_mean(self.c) if self.c else risk.mean()

    def ratio_form(self) -> RatioForm:
        return RatioForm(lambda x: np.log(x) + self.c * x, lambda x: self.c * x)


@dataclass(frozen=True)
class Kamps(Principle):
    """E X w(X) / E w(X), with the weight w(x) = 1 − exp(−cx).

    Parameters
    ----------
    c : float
        Above 0. The premium nears the net one as c grows.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonGamma(2, 8), collective=bm.Kamps(5))
    >>> print(table.frame["premium"][2].round(4))  # after one claim in one year
    0.3764
    """

    c: float
    name = "kamps"
    preserves_order = True
    parameter_range = (1e-12, np.inf)

    def _weight(self, x: Array) -> Array:
        return -np.expm1(-self.c * x)

    def premium(self, risk: Risk) -> Array:
        exists = np.isfinite(risk.mean())
        weighted = risk.expect(lambda x: x * self._weight(x)) / risk.expect(self._weight)
        return np.where(exists, weighted, np.nan)

    def ratio_form(self) -> RatioForm:
        return RatioForm(lambda x: np.log(x * self._weight(x)), lambda x: np.log(self._weight(x)))


@dataclass(frozen=True)
class ModifiedVariance(Principle):
    """E X² / E X.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonGamma(2, 8), collective=bm.ModifiedVariance())
    >>> print(table.frame["premium"][2].round(4))  # after one claim in one year
    0.4444
    """

    name = "modified-variance"
    preserves_order = True

    def premium(self, risk: Risk) -> Array:
        return risk.moment(2) / risk.mean()

    def ratio_form(self) -> RatioForm:
        return RatioForm(lambda x: 2 * np.log(x), np.log)


@dataclass(frozen=True)
class ProportionalHazard(Principle):
    """The integral of P(X > x) to the power 1/index: Wang's premium.

    Parameters
    ----------
    index : float
        From 1, which gives the net premium, to 20.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonGamma(2, 8), collective=bm.ProportionalHazard(1.5))
    >>> print(table.frame["premium"][2].round(4))  # after one claim in one year
    0.4227
    """

    index: float
    name = "proportional-hazard"
    preserves_order = True
    parameter_range = (1.0, 20.0)

    def premium(self, risk: Risk) -> Array:
        return risk.hazard_mean(self.index)


@dataclass(frozen=True)
class Balanced(Principle):
    """The exponential-loss premium that is in financial balance each year.

    Parameters
    ----------
    c : float
        Above 0; a larger c flattens the table. It applies to the risk over its mean, so it has
        no unit.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonGamma(2, 8), collective=bm.Balanced(10))
    >>> print(table.frame["premium"][2].round(4))  # after one claim in one year
    0.2818
    """

    c: float
    name = "balanced"
    parameter_range = (1e-6, 1e6)

    def premium(self, risk: Risk) -> Array:
        raise InputError("The balanced premium belongs to a whole table of claim counts.")

    def spread(self, risk: Risk, collective: Array) -> Array:
        """Return the premium before the yearly shift that restores balance."""
        return -collective * risk.log_mgf(-self.c / collective) / self.c


def principle_type(name: str) -> type[Principle]:
    key = name.strip().lower().replace("_", "-")
    key = {"sd": "standard-deviation", "ph": "proportional-hazard"}.get(key, key)
    if key not in PRINCIPLES:
        raise unknown("principle", name, PRINCIPLES)
    return PRINCIPLES[key]


def as_principle(principle: Principle | str) -> Principle:
    if isinstance(principle, Principle):
        return principle
    name, _, listed = str(principle).partition(":")
    kind = principle_type(name)
    expected: list[str] = [field.name for field in fields(kind)] if is_dataclass(kind) else []
    values = [to_number(value, f'Principle "{principle}"') for value in listed.split(",") if value]
    if len(values) != len(expected):
        usage = f"{kind.name}:{','.join(expected).upper()}" if expected else kind.name
        raise InputError(f'Write the principle as {usage}, not "{principle}".')
    return kind(*values)


def risk_curve(principle: Principle, outcome: Outcome) -> RiskCurve:
    is_built_in = type(principle).__module__ == __name__
    return (_cached_curve if is_built_in else _curve)(principle, outcome)


def _curve(principle: Principle, outcome: Outcome) -> RiskCurve:
    return RiskCurve.of(principle.premium, outcome, str(principle))


_cached_curve = lru_cache(maxsize=64)(_curve)
