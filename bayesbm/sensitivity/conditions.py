"""Moment conditions on the contaminating prior, from text or from functions."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bayesbm import limits
from bayesbm.errors import InputError, check_choice, to_number
from bayesbm.families.base import Family
from bayesbm.families.grid import RiskGrid
from bayesbm.families.history import NEWCOMER, History
from bayesbm.numerics import Array
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.risk import Function

# Text such as "below:1>=0.9", a function of the risk, or (function, relation, value).
GivenCondition = str | Function | tuple[Function, str, float]
RELATIONS = {"=": 0, "<=": 1, ">=": -1}
_WRITTEN = re.compile(r"([a-z]+)(?::([^<>=]+))?(?:(<=|>=|=)(.+))?")
_ARGUMENTS = {"mean": "", "variance": "", "moment": "N", "below": "X", "probability": "K"}


@dataclass(frozen=True)
class Condition:
    """The condition that E function(risk) stands in `relation` to `target`.

    `at_base` is that expectation under the base prior.
    """

    label: str
    function: Function
    relation: str
    target: float
    at_base: float
    # A risk at which the function jumps.
    mark: float = 0.0

    def __str__(self) -> str:
        return f"{self.label} {self.relation} {self.target:.6g}"


def conditions_for(requested: Iterable[GivenCondition], model: Family) -> list[Condition]:
    """Parse the conditions for a model with one row.

    A condition without a value takes the value that it has under the base prior.
    """
    listed = list(requested)
    limits.enforce("Moment conditions", len(listed), limits.CONDITIONS)
    written = [_split(item) for item in listed if isinstance(item, str)]
    names = [name for name, *_ in written]
    if "variance" in names and "mean" not in names:
        written.insert(0, ("mean", np.nan, "=", None))
    conditions: list[Condition] = []
    for name, argument, relation, value in sorted(written, key=lambda item: item[0] != "mean"):
        function, at_base = _quantity(name, argument, model, conditions)
        label = f"{name}:{argument:g}" if _ARGUMENTS[name] else name
        mark = argument if name == "below" else 0.0
        if name == "variance" and value is None:
            value = _base(model, PremiumRule.of().risk(model, NEWCOMER).variance(), 2)
        conditions.append(_condition(label, function, relation, value, at_base, mark))
    return conditions + [
        _from_function(item, model) for item in listed if not isinstance(item, str)
    ]


def _split(text: str) -> tuple[str, float, str, float | None]:
    match = _WRITTEN.fullmatch("".join(text.lower().split()))
    if match:
        check_choice("moment condition", match[1], _ARGUMENTS)
    if not match or bool(match[2]) != bool(_ARGUMENTS[match[1]]):
        raise InputError(
            f'The condition "{text}" cannot be read. Write mean, variance, moment:N, below:X or '
            "probability:K, alone or followed by =, <= or >= and a value."
        )
    place = f'Condition "{text}"'
    argument = to_number(match[2], place) if match[2] else np.nan
    if argument < 0 or (argument == 0 and match[1] != "probability"):
        raise InputError(f"{place}: {_ARGUMENTS[match[1]]} must be positive.")
    return match[1], argument, match[3] or "=", to_number(match[4], place) if match[4] else None


def _base(model: Family, value: Array, power: float) -> float:
    """Convert a moment of the net risk premium, of order `power`, to that of the risk."""
    return value.item() / model.outcome.mean(np.ones(1)).item() ** power


def _expectation(model: Family, function: Function) -> float:
    unit = model.outcome.mean(np.ones(1)).item()
    return PremiumRule.of().risk(model, NEWCOMER).expect(lambda x: function(x / unit)).item()


def _quantity(
    name: str, argument: float, model: Family, earlier: list[Condition]
) -> tuple[Function, float]:
    risk = PremiumRule.of().risk(model, NEWCOMER)
    if name in ("mean", "moment"):
        order = 1 if name == "mean" else argument
        return lambda x: x**order, _base(model, risk.moment(order), order)
    if name == "variance":
        if not (means := [c.target for c in earlier if c.label == "mean" and c.relation == "="]):
            raise InputError("A condition on the variance needs the mean fixed, not bounded.")
        offset = _base(model, risk.mean(), 1) - means[0]
        return lambda x: (x - means[0]) ** 2, _base(model, risk.variance(), 2) + offset**2
    if name == "below":
        return lambda x: x <= argument * (1 + 1e-12), _probability_below(model, argument)
    if not model.outcome.counts or argument % 1:
        raise InputError("The condition probability:K needs claim counts and a whole K.")
    year, outcome = History.of(1.0, argument), model.outcome
    return (
        lambda x: np.exp(outcome.log_likelihood(np.log(x), year) + outcome.log_constant(year)),
        np.exp(model.log_marginal(year)).item(),
    )


def _probability_below(model: Family, risk: float) -> float:
    if (atoms := model.atoms()) is not None:
        return float((atoms[0][0] <= risk) @ atoms[1])
    grid = RiskGrid.around(model).finer(128)
    return float(
        np.exp(np.interp(np.log(risk), grid.log_risk, np.ravel(grid.prior_tails(model)[0])))
    )


def _from_function(item: GivenCondition, model: Family) -> Condition:
    pieces: tuple = tuple(item) if isinstance(item, tuple | list) else (item,)
    if len(pieces) not in (1, 3) or not callable(pieces[0]):
        raise InputError("A condition is a text, a function, or (function, relation, value).")
    function, relation, value = pieces if len(pieces) == 3 else (pieces[0], "=", None)
    check_choice("relation", relation, RELATIONS)
    label = f"E {getattr(function, '__name__', 'function')}"
    return _condition(label, function, relation, value, _expectation(model, function), 0.0)


def _condition(
    label: str, function: Function, relation: str, value: float | None, at_base: float, mark: float
) -> Condition:
    target = at_base if value is None else value
    if not np.isfinite(target):
        raise InputError(
            f'The base prior has no finite value for the condition "{label}". '
            "Give the condition a value, or choose others with --condition."
        )
    return Condition(label, function, relation, target, at_base, mark)
