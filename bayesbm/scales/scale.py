"""The entry points: design or judge one class scale, and compare several."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, check_choice, check_level, check_range
from bayesbm.families.history import NEWCOMER
from bayesbm.inference.draws import Draws, Segment, draws_of
from bayesbm.numerics import Array
from bayesbm.premiums.distortions import DEFAULT_TOLERANCE, shift_of
from bayesbm.progress import announce
from bayesbm.result import Result
from bayesbm.scales import quality
from bayesbm.scales.constraints import BALANCES, shape_constraints
from bayesbm.scales.design import METHODS, Design, error_weight
from bayesbm.scales.ladder import Ladder, Rules
from bayesbm.scales.population import Population, bands_of
from bayesbm.scales.reading import read_rules
from bayesbm.scales.retention import retentions
from bayesbm.scales.uncertainty import balance_table, scale_draws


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
    population, laws, scale, moved = design.settle(bands_of(draws, whole_portfolio=not segment))

    several = len(population.bands) > 1
    subject = f"{method.capitalize()} scale for {ladder.name}"
    title = f"{subject}: {draws.label}" if several else draws.title(subject)
    result = Result(title, _class_frame(ladder, population, laws, scale))
    result.warnings = draws.warnings + ladder.warnings + _doubts(ladder, scale, moved)
    _add_uncertainty(result, design, draws, population, laws, scale, level, tolerance)
    _add_quality(result, design, draws, population, laws, scale, years)
    if isinstance(ladder, Rules):
        _add_retention(result, ladder, draws, population, scale, severity, interest)
    result._frame = result._frame.iloc[ladder.listed].reset_index(drop=True)
    result.notes = [_finding(result, horizon), *ladder.notes, *result.notes]
    result.notes += [_SEGMENTS_NOTE.format(len(population.bands))] if several else draws.notes
    if design.constraints:
        result.notes.append(f"Constraints: {'; '.join(c.name for c in design.constraints)}.")
    result._details = {"name": f"{ladder.name}, {method}", "model": draws.label}
    return result


_SEGMENTS_NOTE = (
    "The scale serves the whole portfolio, in {} bands of a priori rate, and multiplies each "
    "policy's own rate. share is of the a priori premium, and policy_share of the policies."
)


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


def _class_frame(ladder: Ladder, population: Population, laws: Array, scale: Array) -> pd.DataFrame:
    mix = population.estimate
    columns = {"class": ladder.labels, "share": mix.tariff @ laws, "premium": mix.mean_rate * scale}
    return pd.DataFrame({**columns, "relativity": 100 * scale})


def _doubts(ladder: Ladder, scale: Array, moved: float) -> list[str]:
    found = []
    if (falls := np.flatnonzero(np.diff(scale) < -1e-7) + 1).size:
        found.append(
            f"Classes {ladder.named(falls)} cost less than the next better class. "
            "--monotone rules that out."
        )
    if (free := np.flatnonzero(scale < 1e-6)).size:
        found.append(f"Classes {ladder.named(free)} pay nothing. Set a --floor.")
    if moved > 1e-4:
        found.append(
            f"The scale still moved by {100 * moved:.2g} points when its grid was last refined: "
            "other scales do nearly as well. More constraints would settle it."
        )
    return found


def _add_uncertainty(
    result: Result,
    design: Design,
    draws: Draws,
    population: Population,
    laws: Array,
    scale: Array,
    level: float,
    tolerance: float | str,
) -> None:
    frame, found = result._frame, scale_draws(design, population, laws, scale)
    frame["lower"], frame["upper"] = draws.interval(100 * found.scales, level)
    if population.rows > 1:
        premiums = found.scales * found.mean_rates[:, None]
        frame["premium_lower"], frame["premium_upper"] = draws.interval(premiums, level)
        frame["share_lower"], frame["share_upper"] = draws.interval(found.shares, level)
    if len(population.bands) > 1:
        frame["policy_share"] = population.estimate.policies @ laws
    if design.method == "given":
        frame["balanced_relativity"] = frame["relativity"] / (frame["share"] @ scale)
    ends = draws.interval(found.balance[:, None], level)[:, 0]
    result.tables["balance"], note = balance_table(population, laws, scale, ends, tolerance)
    result.notes += [*found.notes, note]


def _add_quality(
    result: Result,
    design: Design,
    draws: Draws,
    population: Population,
    laws: Array,
    scale: Array,
    years: int,
) -> None:
    ladder, mix = design.ladder, population.estimate
    limit = laws if design.year_weights is None else ladder.laws(population.outcome, mix.risks)
    found = quality.measures(ladder, mix, limit, scale)
    if not np.all(draws.centre.moment_condition(2, NEWCOMER)[0]):
        found["mean_squared_error"] = np.inf
    if design.method == "goal":
        found["goal_value"] = design.goal_value(mix, laws, scale)
    elasticity = np.full(len(mix.risks), np.nan)
    if isinstance(ladder, Rules):
        every = quality.efficiency(ladder, population, np.r_[mix.risks, mix.mean_rate], scale)
        elasticity, found["efficiency"] = every[:-1], every[-1]
        found["mean_efficiency"] = mix.policies @ elasticity
        drift, shares, found["years_to_converge"] = quality.by_year(
            ladder, population, mix.tariff @ limit, scale, years
        )
        result.tables |= {"by year": drift, "shares by year": shares}
    result.tables["by risk"] = quality.by_risk(mix, limit, scale, elasticity)
    result.tables["quality"] = pd.DataFrame([found])


def _add_retention(
    result: Result,
    rules: Rules,
    draws: Draws,
    population: Population,
    scale: Array,
    severity: Any,
    interest: float,
) -> None:
    source = severity if severity is not None else draws.fit.severity if draws.fit else None
    sizes = None if source is None else draws_of(source, counts=False).centre
    frequency = population.estimate.mean_rate
    result._frame["retention"] = retentions(
        rules, population.outcome, frequency, scale, sizes, interest
    )
    unit = "mean claims, taken as exponential" if sizes is None else "money"
    result.notes.append(
        f"retention is the claim size below which a policyholder of mean frequency does better not "
        f"to report, at {interest:.1%} interest, in {unit}. The scale assumes that all is reported."
    )


def _finding(result: Result, horizon: int | None) -> str:
    frame, balance = result._frame, result.tables["balance"]["premium_to_claims"][0]
    low, high = frame["relativity"].agg(["min", "max"])
    fullest = frame.loc[frame["share"].idxmax()]
    return (
        f"Relativities run from {low:.0f} to {high:.0f}. "
        f"{f'Over the first {horizon} years' if horizon else 'In the long run'} the scale earns "
        f"{balance:.1%} of expected claims, and class {fullest['class']} holds "
        f"{fullest['share']:.0%} of the book."
    )
