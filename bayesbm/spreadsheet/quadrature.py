"""The mean of a risk as a sum over a grid of its logarithm, with a live check of that sum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesbm.families.base import Family
from bayesbm.numerics import Array
from bayesbm.spreadsheet.expressions import (
    ABS,
    AND,
    ASINH,
    EXP,
    INDEX,
    LN,
    MAX,
    SINH,
    SQRT,
    SUMPRODUCT,
    Expr,
    count,
    largest,
)
from bayesbm.spreadsheet.sheets import Sheets

_INTERVALS, _FIXED_INTERVALS = 400, 1200
# A grid ends where the log density has fallen so far.
_DROP = 36
_REACHES = np.geomspace(1e-7, 300, 100)
# The relative tolerance of the sum over every other node. The error of the whole sum is about its
# square.
_TOLERANCE = 1e-7
_MOST_AT_AN_END = 1e-10
# A fixed grid must also hold the belief about a policy with e⁹ times the claims that were expected.
_LEAST_TOP = 9.0


@dataclass(frozen=True)
class Mean:
    value: Expr
    # Whether the grid was fine enough and wide enough for this history.
    is_sound: Expr


def lognormal_mean(sheets: Sheets, dispersion: Expr, expected: Expr, claims: Expr) -> Mean:
    step = sheets.working.step
    variance = step("Variance of the log risk", LN(1 + dispersion))
    mode_without_exposure = step("Its mode, but for the exposure", (claims - 0.5) * variance)
    level = step(
        "Pull of the exposure: level", LN(MAX(expected * variance, 1e-100)) + mode_without_exposure
    )
    # Wright's omega function, by Newton's steps.
    omega = step("Pull of the exposure: start", MAX(level, 0) + EXP(0 - ABS(level)) / 2)
    for number in range(1, 5):
        omega = step(
            f"Pull of the exposure: step {number}", omega * (1 + level - LN(omega)) / (1 + omega)
        )

    def log_density(x: Expr) -> Expr:
        return (claims - 0.5) * x - x * x / (2 * variance) - expected * EXP(x)

    return _around_mode(sheets, "Risk", log_density, mode_without_exposure - omega)


def gig_mean(
    sheets: Sheets, name: str, order: Expr, dispersion: Expr, expected: Expr | None = None
) -> Mean:
    """Return the formula for the mean of a generalised inverse Gaussian risk.

    Its density is ∝ y^(order − 1) exp(−(y + 1/y)/(2 · dispersion) − expected · y).
    """

    def log_density(x: Expr) -> Expr:
        prior = order * x - 2 * SINH(x / 2) * SINH(x / 2) / dispersion
        return prior if expected is None else prior - expected * EXP(x)

    if expected is None:
        return _around_mode(sheets, name, log_density, ASINH(order * dispersion))
    root = sheets.working.step(f"{name}: root", SQRT(1 + 2 * dispersion * expected))
    return _around_mode(sheets, name, log_density, ASINH(order * dispersion / root) - LN(root))


def _around_mode(
    sheets: Sheets, name: str, log_density: Callable[[Expr], Expr], mode_formula: Expr
) -> Mean:
    """Return the formula for the mean of a risk whose log has this concave log density.

    The grid is placed around the mode, so that it suits any number of claims.
    """
    step, reaches = sheets.working.step, sheets.table("Grid: reaches", _REACHES)
    mode = step(f"{name}: mode of its log", mode_formula)
    floor = step(f"{name}: log density at the grid's ends", log_density(mode) - _DROP)
    below = count(log_density(mode - reaches) > floor)
    above = count(log_density(mode + reaches) + reaches > floor)
    low = step(f"{name}: lowest node", mode - INDEX(reaches, below + 1))
    width = step(f"{name}: width of the grid", mode + INDEX(reaches, above + 1) - low)
    nodes = low + width * sheets.table("Grid: nodes", np.linspace(0, 1, _INTERVALS + 1))
    return _mean(sheets, name, nodes, log_density(nodes))


def fixed_grid_mean(
    sheets: Sheets, model: Family, rate: float, expected: Expr, claims: Expr
) -> Mean:
    """Return the formula for the posterior mean of the risk divided by the a priori rate.

    It sums over a fixed grid of log risks, and so serves any Poisson mixture that has a density.
    """
    nodes, log_weights = _fixed_grid(model, rate)
    x = sheets.table("Grid: log risk", nodes)
    prior = sheets.table("Grid: log weight", log_weights)
    return _mean(sheets, "Risk", x, prior + claims * x - expected * EXP(x))


def _fixed_grid(model: Family, rate: float) -> tuple[Array, Array]:
    """Return nodes of the log relative risk, and the prior's log weights at them.

    Steps are even above the prior's bulk, and grow below it, where no history narrows the belief.
    """
    centre, spread = (float(np.ravel(value)[0]) for value in model.locate())
    centre, spread = centre - np.log(rate), min(spread, 1.0)

    def laid(steps: Array) -> tuple[Array, Array]:
        nodes = centre + spread * (steps - np.exp(-steps - 4))
        density = np.ravel(model.log_density(nodes + np.log(rate)))
        return nodes, np.fmax(density + np.log1p(np.exp(-steps - 4)), -1e100)

    steps = np.linspace(-12, 60, 721)
    nodes, log_weights = laid(steps)
    low = steps[log_weights > log_weights.max() - 2 * _DROP].min()
    tilted = log_weights + nodes
    high = steps[(tilted > tilted.max() - _DROP) | (nodes < _LEAST_TOP)].max()
    return laid(np.linspace(low, high, _FIXED_INTERVALS + 1))


def _mean(sheets: Sheets, name: str, nodes: Expr, log_weights: Expr) -> Mean:
    step, position = sheets.working.step, np.arange(len(nodes.values))
    peak = step(f"{name}: largest log weight", largest(log_weights))
    # Weights are kept from underflow, which some spreadsheets take for an error.
    weights, moments = (
        EXP(_at_least(logs - peak, -600)) for logs in (log_weights, log_weights + nodes)
    )
    alternate = sheets.table("Grid: every other node", position % 2)
    ends = sheets.table("Grid: ends", np.isin(position, position[[0, -1]]).astype(int))
    total = step(f"{name}: sum of weights", SUMPRODUCT(weights))
    moment = step(f"{name}: weighted sum", SUMPRODUCT(moments))
    gaps = [
        step(f"{name}: change on half the grid", ABS(2 * SUMPRODUCT(terms * alternate) / whole - 1))
        for terms, whole in ((weights, total), (moments, moment))
    ]
    at_ends = SUMPRODUCT((weights / total + moments / moment) * ends)
    is_wide = step(f"{name}: share at the grid's ends", at_ends) < _MOST_AT_AN_END
    return Mean(step(f"{name}: mean", moment / total), AND(MAX(*gaps) < _TOLERANCE, is_wide))


def _at_least(values: Expr, least: float) -> Expr:
    """Return the elementwise maximum with `least`. MAX would reduce a range to one number."""
    return (values > least) * (values - least) + least
