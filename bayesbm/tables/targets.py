"""Solving for a principle's parameter, given the relativity that can be sold."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, Numbers, counted, noun, to_number, to_numbers
from bayesbm.numerics import Array
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Balanced, Net, Principle, as_principle, principle_type

# The target cell's relativity under a rule: at the estimate alone, or as the table prints it.
Relativity = Callable[[PremiumRule, bool], float]
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Target:
    relativity: float
    years: float
    claims: int

    @classmethod
    def of(cls, target: float | str, cell: Numbers) -> "Target":
        text, numbers = str(target).strip().replace("−", "-"), to_numbers(cell, "Target cell")
        if len(numbers) != 2 or numbers[0] <= 0 or numbers[1] < 0 or numbers[1] % 1:
            raise InputError(f"Write the target cell as YEARS,CLAIMS, not {cell}.")
        limits.enforce("Years in the target cell", numbers[0], limits.YEARS)
        limits.enforce("Claims in the target cell", numbers[1], limits.CLAIMS)
        wanted = to_number(text.removesuffix("%"), "Target")
        if text.startswith(("+", "-")):
            wanted += 100
        return cls(wanted, numbers[0], int(numbers[1]))

    def __str__(self) -> str:
        return f"{counted(self.claims, 'claim')} in {self.years:g} {noun(self.years, 'year')}"

    def is_met_by(self, relativity: float) -> bool:
        return abs(relativity - self.relativity) <= _TOLERANCE * abs(self.relativity)


def solve_for_target(
    target: Target,
    relativity: Relativity,
    principle: Principle | str,
    collective: Principle | str,
    shares: pd.DataFrame | None,
) -> tuple[PremiumRule, str]:
    """Return the rule that brings the target cell to its relativity, and a note that says so.

    Of several solutions, it has the parameter that is smallest in size.
    """
    from scipy.optimize import brentq  # slow to import

    levels = {"principle": principle, "collective": collective}
    is_set = not _lacks_parameter(principle) and not isinstance(as_principle(principle), Balanced)
    if is_set and _is_net(collective):
        levels["collective"] = "balanced"
    unsolved = [level for level, choice in levels.items() if _lacks_parameter(choice)]
    if len(unsolved) != 1:
        raise InputError(
            "With a target, name one principle without its parameter, as in --collective balanced."
        )
    kind = principle_type(str(levels[unsolved[0]]))

    def rule_at(value: float) -> PremiumRule:
        return PremiumRule.of(**{**levels, unsolved[0]: kind(float(value))}, shares=shares)  # type: ignore[call-arg]

    def excess(value: float, at_estimate: bool = False) -> float:
        rule = rule_at(value)
        try:
            return relativity(rule, at_estimate) - target.relativity
        except InputError:
            return np.nan

    low, high = kind.parameter_range
    sizes = 10 ** np.arange(-6, 4.1, 0.25)
    paths = [np.unique(np.minimum(max(low, 0) + sizes, high))]
    if low < 0:
        paths.append(-sizes)
    scouted = [np.array([excess(value, True) for value in path]) for path in paths]
    brackets = [
        bracket
        for path, excesses in zip(paths, scouted, strict=True)
        for bracket in _brackets(path, excesses, excess)
    ]
    for ends in sorted(brackets, key=lambda ends: abs(ends[0])):
        with contextlib.suppress(ValueError):  # the premium may not exist all the way
            value = ends[0] if ends[0] == ends[1] else brentq(excess, *ends, xtol=1e-13, rtol=1e-11)
            if target.is_met_by(excess(value) + target.relativity):
                solved = rule_at(value)
                return (
                    solved,
                    f"Solved so that {target} has relativity {target.relativity:g}: {solved}.",
                )
    reached = np.concatenate(scouted) + target.relativity
    extent = "that premium does not exist"
    if np.isfinite(reached).any():
        extent = f"it gives {np.nanmin(reached):.1f} to {np.nanmax(reached):.1f}"
    raise InputError(
        f"No parameter of {kind.name} brings {target} to {target.relativity:g}: {extent}. The "
        "balanced principle reaches any target between 100 and the net relativity."
    )


def _brackets(
    path: Array, scouted: Array, excess: Callable[[float], float]
) -> Iterator[tuple[float, float]]:
    """Yield pairs of parameters between which the printed relativity crosses the target.

    `scouted` has the excess at the estimate for each parameter of `path`. It shows where to look:
    where it changes sign, comes nearest to 0, or ceases to exist.
    """
    excess_by_position: dict[int, float] = {}

    def printed(position: int) -> float:
        if position not in excess_by_position:
            excess_by_position[position] = excess(path[position])
        return excess_by_position[position]

    if not (exists := np.isfinite(scouted)).any():
        return
    hints = {*np.flatnonzero(scouted[:-1] * scouted[1:] <= 0), int(np.nanargmin(np.abs(scouted)))}
    hints |= {*np.flatnonzero(exists[:-1] != exists[1:])}
    near = {hint + step for hint in hints for step in range(-3, 3)}
    for left in sorted(near & {*range(len(path) - 1)}):
        first, second = printed(left), printed(left + 1)
        if first * second <= 0 or abs(first) < _TOLERANCE:
            yield path[left], path[left + (first * second <= 0)]
        elif np.isnan(first) != np.isnan(second):
            inside, outside = (path[left], path[left + 1])[:: 1 if np.isnan(second) else -1]
            yield from _before_the_edge(inside, outside, excess)


def _before_the_edge(
    inside: float, outside: float, excess: Callable[[float], float]
) -> Iterator[tuple[float, float]]:
    """Yield a bracket of the target, if any, just before the premium ceases to exist.

    The premium exists at the parameter `inside` and not at `outside`, and can climb steeply between
    them.
    """
    start, sign = inside, np.sign(excess(inside))
    for _ in range(20):
        middle = (inside + outside) / 2
        if np.isnan(middle_excess := excess(middle)):
            outside = middle
        elif np.sign(middle_excess) != sign:
            yield start, middle
            return
        else:
            inside = middle


def _is_net(principle: Principle | str) -> bool:
    return isinstance(principle, Net) or principle == "net"


def _lacks_parameter(principle: Principle | str) -> bool:
    if not isinstance(principle, str) or ":" in principle:
        return False
    principle_type(principle)
    try:
        as_principle(principle)
    except InputError:
        return True
    return False
