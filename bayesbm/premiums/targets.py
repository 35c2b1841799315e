"""Solving for a principle's parameter, given the relativity that can be sold."""

from typing import Any

import numpy as np

from bayesbm.errors import InputError, to_number, to_numbers
from bayesbm.families.history import History
from bayesbm.inference.draws import Draws
from bayesbm.premiums.premium import Pricing
from bayesbm.premiums.principles import Net, as_principle, principle_type


def solve_for_target(
    draws: Draws, principle: Any, collective: Any, shares: Any, target: Any, cell: Any
) -> tuple[Pricing, str]:
    """The pricing nearest to net at which the cell's relativity is at most the target."""
    from scipy.optimize import brentq  # slow to import

    text = str(target).strip()
    wanted = to_number(text.removesuffix("%"), "Target") + 100 * (text[:1] in "+-")
    years, claims = _cell(cell)
    cells = History.of([0, years], [0, claims])
    levels = {"principle": principle, "collective": collective}
    if all(map(_is_net, levels.values())):
        levels["collective"] = "balanced"
    unsolved = [level for level, given in levels.items() if _lacks_parameter(given)]
    if len(unsolved) != 1:
        raise InputError(
            "With a target, name one principle without its parameter, as in --collective balanced."
        )
    kind = principle_type(levels[unsolved[0]])

    def pricing(value: float) -> Pricing:
        return Pricing.of(**{**levels, unsolved[0]: kind(float(value))}, shares=shares)  # type: ignore[call-arg]

    def excess(value: float, using: Draws = draws) -> float:
        try:
            premiums = pricing(value).premiums(using.model, cells)[0]
        except InputError:
            return np.nan
        return float(using.estimate(100 * premiums[:, 1:] / premiums[:, :1])[0]) - wanted

    low, high = kind._span
    sizes = 10 ** np.arange(-6, 4.1, 0.25)
    paths = [np.minimum(max(low, 0) + sizes, high)] + [-sizes] * (low < 0)
    where = f"{claims} claim{'s' * (claims != 1)} in {years:g} year{'s' * (years != 1)}"
    if (first := excess(paths[0][0])) <= 0:
        note = (
            f"The target for {where} is met without any loading (relativity {first + wanted:.2f})."
        )
        return pricing(paths[0][0]), note
    reached = []
    for path in paths:
        excesses = np.array([excess(value, draws.at_centre()) for value in path])
        reached += list(excesses[np.isfinite(excesses)] + wanted)
        if (below := np.flatnonzero(excesses <= 0)).size:
            ends = path[max(below[0] - 2, 0)], path[min(below[0] + 1, len(path) - 1)]
            if excess(ends[0]) > 0 >= excess(ends[1]):
                solved = pricing(brentq(excess, *ends, xtol=1e-13, rtol=1e-11))
                return solved, f"Solved so that {where} has relativity {wanted:g}: {solved}."
    extent = (
        f"it gives {min(reached):.1f} to {max(reached):.1f}" if reached else "it does not exist"
    )
    raise InputError(
        f"No parameter of {kind.name} brings {where} down to {wanted:g}: {extent}. "
        "The balanced principle reaches any target above 100."
    )


def _cell(cell: Any) -> tuple[float, int]:
    numbers = to_numbers(cell, "Target cell")
    if len(numbers) != 2 or numbers[0] <= 0 or numbers[1] < 0 or numbers[1] % 1:
        raise InputError(f"Write the target cell as YEARS,CLAIMS, not {cell}.")
    return numbers[0], int(numbers[1])


def _is_net(given: Any) -> bool:
    return isinstance(given, Net) or given == "net"


def _lacks_parameter(given: Any) -> bool:
    if not isinstance(given, str) or ":" in given:
        return False
    principle_type(given)
    try:
        as_principle(given)
    except InputError:
        return True
    return False
