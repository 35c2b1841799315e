"""The tables and the words that describe a designed scale."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.families.history import NEWCOMER
from bayesbm.fitting.draws import Draws
from bayesbm.numerics import Array
from bayesbm.result import Extras, Result
from bayesbm.scales import quality
from bayesbm.scales.design import Design, Settled
from bayesbm.scales.ladder import Ladder, Rules
from bayesbm.scales.retention import retentions
from bayesbm.scales.uncertainty import balance_table, scale_draws

_SEGMENTS_NOTE = (
    "The scale serves the whole portfolio, taken at {} a priori rates, and multiplies each "
    "policy's own rate. share is of the a priori premium, and policy_share of the policies."
)
CRITERION_NOTES = {
    "rate": "Errors are weighted by the a priori rate, under which a scale balances of itself.",
    "norberg": "Every policy's error counts alike. That overcharges a book of mixed rates, "
    "unless --balance equal holds it.",
    "squared-rate": "Errors are weighted by the squared a priori rate. That undercharges a book "
    "of mixed rates, unless --balance equal holds it.",
}


@dataclass(repr=False, eq=False, kw_only=True)
class ClassScale(Result):
    """A premium for each class of a set of rules.

    Attributes
    ----------
    name : str
        The rules and the method, as `compare_scales` lists them.
    model : str
        The model that the scale rests on, in words.
    aim : str
        The criterion and the years for which its errors are weighted, in words.
    """

    name: str
    model: str
    aim: str = ""
    # Whether the premiums are the rules' own, and were not designed.
    is_given: bool = False


def summarise(design: Design, draws: Draws, settled: Settled, extras: Extras) -> ClassScale:
    """Return the result for a designed scale, with the classes in the order of the rules.

    The columns of `extras` must run from the cheapest class to the dearest.
    """
    ladder, population = design.ladder, settled.population
    scale = by_visible(ladder, settled.shares, settled.scale)
    columns = {
        "class": ladder.visible_labels,
        "share": settled.shares @ ladder.visible,
        "premium": population.estimate.mean_rate * scale,
        "relativity": 100 * scale,
    }
    frame = pd.DataFrame(columns | extras.columns).iloc[ladder.listed].reset_index(drop=True)
    subject = f"{design.method.capitalize()} scale for {ladder.name}"
    notes = [_finding(frame, extras.tables["balance"], design), *ladder.notes, *extras.notes]
    if len(frame) < len(ladder):
        levels = {"class": ladder.labels, "relativity": 100 * settled.scale}
        extras.tables["premiums"] = pd.DataFrame(levels | {"share": settled.shares})
        notes.append(
            "Some classes have several premiums, and their relativity is the mean over those who "
            "are there, or the lowest if nobody is. The side table premiums has each."
        )
    if population.is_banded:
        title = f"{subject}: {draws.label}"
        notes.append(_SEGMENTS_NOTE.format(len(population.bands)))
        notes += [] if design.method == "given" else [CRITERION_NOTES[design.criterion]]
    else:
        title = draws.title(subject)
        notes += draws.notes
    notes += [*population.notes, *design.constraint_notes]
    warnings = draws.warnings + ladder.warnings + doubts_about(design, settled)
    name, horizon = f"{ladder.name}, {design.method}", design.horizon
    aim = f"over the first {horizon.years} years" if horizon.years else "in the long run"
    aim += f" with {horizon.lapse:.4g} lapsing" if horizon.lapse else ""
    aim += f", by the criterion {design.criterion}" if population.is_banded else ""
    return ClassScale(
        title,
        frame,
        extras.tables,
        notes,
        warnings,
        name=name,
        model=draws.label,
        aim=aim,
        is_given=design.method == "given",
    )


def uncertainty_of(
    design: Design, draws: Draws, settled: Settled, level: float, tolerance: float | str
) -> Extras:
    population, by_draw, columns = settled.population, scale_draws(design, settled), {}
    ladder, scales = design.ladder, by_draw.scales
    if len(ladder.listed) < len(ladder):
        scales = by_visible(ladder, by_draw.shares, scales)
    columns["lower"], columns["upper"] = draws.interval(100 * scales, level)
    if population.draw_count:
        premiums, shares = scales * by_draw.mean_rates[:, None], by_draw.shares @ ladder.visible
        columns["premium_lower"], columns["premium_upper"] = draws.interval(premiums, level)
        columns["share_lower"], columns["share_upper"] = draws.interval(shares, level)
    if population.is_banded:
        columns["policy_share"] = population.estimate.policies @ settled.laws @ ladder.visible
    if design.method == "given":
        balanced = 100 * settled.scale / (settled.shares @ settled.scale)
        columns["balanced_relativity"] = by_visible(ladder, settled.shares, balanced)
    ends = draws.interval(by_draw.balance[:, None], level)[:, 0]
    balance, notes = balance_table(settled, ends, tolerance)
    return Extras(columns, [*by_draw.notes, *notes], {"balance": balance})


def quality_of(design: Design, draws: Draws, settled: Settled, years: int) -> Extras:
    ladder, population, scale = design.ladder, settled.population, settled.scale
    limit, tables = settled, {}
    if design.horizon.years:
        population = population.under(ladder, None)
        limit = Settled(population, scale)
    mix = population.estimate
    measures = quality.measures(ladder, limit)
    if population.is_banded or design.horizon.years:
        aimed = settled.population.estimate
        measures["weighted_error"] = float(design.weighted_error(aimed, settled.laws, scale))
    if not np.all(draws.centre.moment_condition(2, NEWCOMER)[0]):
        measures |= dict.fromkeys(
            measures.keys() & {"mean_squared_error", "weighted_error"}, np.inf
        )
    if design.method == "goal":
        measures["goal_value"] = design.goal_value(settled)
    elasticity = np.full(len(mix.risks), np.nan)
    if isinstance(ladder, Rules):
        rates, weights = np.array([(band.rates[0], band.weight) for band in population.bands]).T
        risks = np.r_[mix.risks, rates]
        efficiencies = quality.efficiency(ladder, draws.centre.outcome, risks, scale)
        elasticity, measures["efficiency"] = (
            efficiencies[: -len(rates)],
            weights @ efficiencies[-len(rates) :],
        )
        measures["mean_efficiency"] = mix.policies @ elasticity
        tables["by year"], tables["shares by year"], measures["years_to_converge"] = (
            quality.by_year(ladder, population, limit.shares, scale, years)
        )
    tables |= {"by risk": quality.by_risk(limit, elasticity), "quality": pd.DataFrame([measures])}
    return Extras(tables=tables)


def retention_of(
    ladder: Ladder, settled: Settled, severity: Draws | None, interest: float
) -> Extras:
    if not isinstance(ladder, Rules):
        return Extras()
    by_class = retentions(ladder, settled, None if severity is None else severity.centre, interest)
    unit = "mean claims, taken as exponential" if severity is None else "money"
    if severity is not None and severity.segment:
        unit += f", for the claim sizes of {severity.segment}"
    note = (
        "retention is the claim size below which a policyholder who claims at the a priori rate "
        f"does better not to report, at {interest:.1%} interest, in {unit}. The scale assumes that "
        "all is reported."
    )
    return Extras({"retention": by_visible(ladder, settled.shares, by_class)}, [note])


def by_visible(ladder: Ladder, shares: Array, values: Array) -> Array:
    """Return each visible class's mean of `values` over its several premiums.

    A class that holds nobody takes the value at its lowest premium.
    """
    if len(ladder.listed) == len(ladder):
        return values
    shares = shares + 1e-200 * (np.diff(ladder.places, prepend=-1) > 0)
    return (shares * values) @ ladder.visible / (shares @ ladder.visible)


def doubts_about(design: Design, settled: Settled) -> list[str]:
    ladder, scale, moved, warnings = design.ladder, settled.scale, settled.moved, []
    falls = np.flatnonzero(np.diff(scale) < -1e-7) + 1
    if falls.size and len(ladder.listed) == len(ladder):
        warnings.append(
            f"These classes cost less than the next better one: {ladder.named(falls)}. "
            "--monotone rules that out, in the command scale or a [[scale]] step."
        )
    if (free := np.flatnonzero(scale < 1e-6)).size:
        warnings.append(f"Classes {ladder.named(free)} pay nothing. Set a --floor.")
    if moved > 1e-4:
        warnings.append(
            f"The scale still moved by {100 * moved:.2g} points when its grid was last refined: "
            "other scales do nearly as well. More constraints would settle it."
        )
    return warnings


def _finding(frame: pd.DataFrame, balance: pd.DataFrame, design: Design) -> str:
    horizon, earned = design.horizon.years, balance["premium_to_claims"][0]
    low, high = frame["relativity"].agg(["min", "max"])
    fullest = frame.loc[frame["share"].idxmax()]
    whole = "a priori premium" if "policy_share" in frame else "book"
    return (
        f"Relativities run from {low:.0f} to {high:.0f}. "
        f"{f'Over the first {horizon} years' if horizon else 'In the long run'} the scale earns "
        f"{earned:.1%} of expected claims, and class {fullest['class']} holds "
        f"{fullest['share']:.0%} of the {whole}."
    )
