"""The entry points: design or judge one class scale, and compare several."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, check_choice, check_level, check_range
from bayesbm.fitting.draws import Segment, draws_of
from bayesbm.numerics import Array
from bayesbm.progress import announce
from bayesbm.result import Result
from bayesbm.scales.constraints import BALANCES, shape_constraints
from bayesbm.scales.design import METHODS, Design, error_weight
from bayesbm.scales.ladder import Ladder, Rules
from bayesbm.scales.population import bands_of
from bayesbm.scales.reading import read_rules
from bayesbm.scales.summary import Summary
from bayesbm.sensitivity.distortions import DEFAULT_TOLERANCE, shift_of


def class_scale(
    model: Any,
    rules: Any,
    method: str = "bayes",
    *,
    classes: int | None = None,
    sheet: str | None = None,
    entry: int | str | None = None,
    horizon: int | None = None,
    lapse: float = 0.0,
    balance: str = "equal",
    monotone: bool | None = None,
    min_step: float | None = None,
    max_step: float | None = None,
    min_difference: float | None = None,
    max_difference: float | None = None,
    floor: float | None = None,
    cap: float | None = None,
    min_spread: float | None = None,
    max_spread: float | None = None,
    reference_class: int | str | None = None,
    constraints: Sequence[str] = (),
    over: Any = 1.0,
    under: Any = 1.0,
    segment: Segment = None,
    severity: Any = None,
    interest: float = 0.03,
    years: int = 30,
    tolerance: float | str = DEFAULT_TOLERANCE,
    level: float = 0.95,
) -> Result:
    """A premium for each class of the rules, and how well that scale works.

    `method` is "bayes", "linear", "goal", or "given" to judge the premiums in the rules. The scale
    is designed at the fit's estimate. docs/commands.md has every option.
    """
    check_choice("method", method, METHODS)
    check_level(level)
    check_range("interest", interest, 1e-4, 1)
    check_range("years", years, 1, limits.YEARS)
    check_choice("balance", balance, BALANCES)
    shift_of(tolerance, 1.0)
    draws, ladder = draws_of(model, segment, counts=True), read_rules(rules, classes, sheet)
    reference = None if reference_class is None else ladder.position(reference_class)
    _choose_entry(ladder, entry, reference)
    sizes = {"min_step": min_step, "max_step": max_step, "floor": floor, "cap": cap}
    sizes |= {"min_difference": min_difference, "max_difference": max_difference}
    sizes |= {"min_spread": min_spread, "max_spread": max_spread}
    written = [constraints] if isinstance(constraints, str) else constraints
    rising = method == "goal" if monotone is None else monotone
    design = Design(
        ladder,
        method,
        balance,
        shape_constraints(ladder, sizes, rising, reference, written),
        error_weight(over, "over"),
        error_weight(under, "under"),
        _year_weights(horizon, lapse),
    )
    if method != "goal" and (over, under) != (1, 1):
        raise InputError("The weights over and under belong to --method goal.")
    _check_design(design, horizon)
    announce("Working out the %s scale for %s", method, ladder.name)
    settled = design.settle(bands_of(draws, whole_portfolio=not segment))
    summary = Summary(design, draws, settled)
    summary.add_uncertainty(level, tolerance)
    summary.add_quality(years)
    summary.add_retention(severity, interest)
    return summary.finished(horizon)


def compare_scales(scales: Sequence[Result] | Mapping[str, Result]) -> Result:
    """One row for each result of `class_scale`, with its measures of quality."""
    results = list(scales.values() if isinstance(scales, Mapping) else scales)
    if not results or not all(isinstance(r, Result) and "quality" in r.tables for r in results):
        raise InputError("Give a list of results of class_scale to compare.")
    names = list(scales) if isinstance(scales, Mapping) else [r._details["name"] for r in results]
    frame = pd.concat([result.tables["quality"] for result in results], ignore_index=True)
    frame.insert(0, "scale", names)
    best = frame.loc[frame["mean_absolute_error"].idxmin()]
    note = f"{best['scale']} has the least mean absolute error, {best['mean_absolute_error']:.5g}."
    if len({result._details["model"] for result in results}) > 1:
        note += " The scales rest on different models, so this does not rank their rules."
    warnings = list(dict.fromkeys(text for result in results for text in result.warnings))
    return Result("Scales compared", frame, notes=[note], warnings=warnings)


def _choose_entry(ladder: Ladder, entry: int | str | None, reference: int | None) -> None:
    if entry is not None:
        ladder.entry = ladder.position(entry)
    elif ladder.entry is None and isinstance(ladder, Rules):
        ladder.entry = ladder.position("middle") if reference is None else reference
        ladder.notes.append(
            f"New policies are taken to enter class {ladder.labels[ladder.entry]}; "
            "choose another with --entry."
        )


def _year_weights(horizon: int | None, lapse: float) -> Array | None:
    check_range("lapse", lapse, 0, 0.9)
    if horizon is None:
        if lapse:
            raise InputError("A lapse rate weights the years of a horizon: give --horizon too.")
        return None
    check_range("horizon", horizon, 2, limits.YEARS)
    weights = (1 - lapse) ** np.arange(horizon)
    return weights / weights.sum()


def _check_design(design: Design, horizon: int | None) -> None:
    ladder, empty = design.ladder, design.ladder.unvisited(horizon)
    if design.method == "given":
        if ladder.premiums is None:
            raise InputError(f"{ladder.name} has no premium column, so there is no scale to judge.")
        if design.constraints:
            raise InputError("A given scale is judged as it is, and takes no constraints.")
    elif empty.size and (design.method != "linear" or len(ladder) - empty.size < 2):
        when = f"within {horizon} years of entry" if horizon else "in the long run"
        raise InputError(
            f"{ladder.name}: classes {ladder.named(empty)} are unreachable {when}, so nothing "
            "determines their premiums. Use --method linear, or a --horizon that reaches them."
        )
