"""The entry points: design or judge one class scale, and compare several."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, check_choice, check_level, check_range
from bayesbm.fitting.draws import Draws, Model, Segment, draws_of, sizes_beside
from bayesbm.idle_options import idle, idle_level
from bayesbm.portfolio.sources import Source
from bayesbm.principles.risk import Function
from bayesbm.progress import announce
from bayesbm.result import Result
from bayesbm.scales.constraints import BALANCES, Shape
from bayesbm.scales.design import CRITERIA, METHODS, Design, ErrorWeight, Horizon, error_weight
from bayesbm.scales.ladder import Classes, GivenLaws, Ladder
from bayesbm.scales.reading import open_rules, read_rates
from bayesbm.scales.risk_nodes import Band, bands_of
from bayesbm.scales.rulebook import Rulebook
from bayesbm.scales.summary import ClassScale, quality_of, retention_of, summarise, uncertainty_of
from bayesbm.sensitivity.distortions import DEFAULT_TOLERANCE, has_no_spread, shift_of


@dataclass(repr=False, eq=False, kw_only=True)
class ScaleComparison(Result):
    """Scales side by side. `best` names the one with the least mean absolute error."""

    best: str


@dataclass(frozen=True)
class Specification:
    """What a user asks of a scale, whatever its rules: the objective and the constraints."""

    method: str
    horizon: Horizon
    criterion: str
    balance: str
    shape: Shape
    entry: int | str | None
    reference_class: int | str | None

    def design(self, ladder: Ladder, *error_weights: Function) -> Design:
        """Return the design problem for these classes.

        `error_weights` are the goal program's weights of overcharging and of undercharging.
        """
        reference = None if self.reference_class is None else ladder.position(self.reference_class)
        constraints = self.shape.constraints(ladder, reference)
        return Design(
            ladder,
            self.method,
            self.balance,
            constraints,
            self.horizon,
            self.criterion,
            *error_weights,
        )

    def idle_reference(self) -> list[str]:
        """Return a warning if a reference class was given without a floor or a cap.

        Call it only if the entry class is known. Otherwise the reference class serves as the entry.
        """
        has_bound = self.shape.level != (None, None)
        is_idle = self.reference_class is not None and not has_bound
        return idle("without --floor or --cap", reference_class=is_idle)


def class_scale(
    model: Model,
    rules: Source,
    method: str = "bayes",
    *,
    classes: int | None = None,
    sheet: str | None = None,
    entry: int | str | None = None,
    horizon: int | None = None,
    lapse: float = 0.0,
    balance: str | None = None,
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
    over: ErrorWeight = 1.0,
    under: ErrorWeight = 1.0,
    segment: Segment = None,
    severity: Model | None = None,
    interest: float = 0.03,
    years: int = 30,
    tolerance: float | str = DEFAULT_TOLERANCE,
    level: float = 0.95,
    criterion: str = "rate",
    rates: Source | None = None,
    kinds: str | Mapping[str, float] | None = None,
    premiums: Source | None = None,
) -> ClassScale:
    """A premium for each class of the rules, designed at the estimate, and how well it works.

    Parameters
    ----------
    model : Fit, prior, path or str
        A model of claim counts: a fit, a prior, a saved fit, or a prior as text.
    rules : str, path or DataFrame
        A short form such as "-1/+2:9", a national system such as "france", a table of moves, or a
        .toml file of rules with memory.
    method : {"bayes", "linear", "goal", "given"}
        Least squares over all scales or over straight lines; the least weighted rating error;
        or no design at all, to judge the premiums in the rules.
    classes : int, optional
        The number of classes of a short form.
    sheet : str, optional
        The sheet of a workbook of rules.
    entry : int or str, optional
        The class of a new policy. By default as the rules say, or else the middle one.
    horizon : int, optional
        Aim at this many years from entry, and not at the long run.
    lapse : float
        The share of policies that leave in each year of the horizon.
    balance : {"equal", "at-least", "none"}, optional
        How the income must stand to expected claims: "equal", or under another criterion "none".
    monotone : bool, optional
        A worse class never costs less. By default only under "goal".
    min_step, max_step : float, optional
        Bounds on the ratio of a class to the next better one.
    min_difference, max_difference : float, optional
        Bounds on that step in points of relativity.
    floor, cap : float, optional
        Bounds on the ratio of any class to the reference class, or without one to the mean.
    min_spread, max_spread : float, optional
        Bounds on the ratio of the worst class to the best.
    reference_class : int or str, optional
        The class that `floor` and `cap` refer to, or "middle".
    constraints : list of str
        Linear constraints in points of relativity, as "P[5] - P[1] <= 120".
    over, under : float, str or function
        For "goal", the weights of over- and undercharging: a number, a function of the frequency,
        or steps such as "0:1,0.5:3", which is 3 from a frequency of 0.5.
    segment : dict or str, optional
        Design for these levels of the rating factors. By default for the whole portfolio.
    severity : Fit, prior, path or str, optional
        A claim-size model, for retentions in money. By default the fit's own.
    interest : float
        The interest rate for retentions.
    years : int
        How many years of shares and drift to show.
    tolerance : float or str
        The size of the distorted band under which the balance is tested.
    level : float
        The probability of the intervals.
    criterion : {"rate", "norberg", "squared-rate"}
        Whether a policy's error is weighted by its a priori rate, by nothing, or by its square.
    rates : path or DataFrame, optional
        A mix of a priori rates, as columns `rate` and `weight`, in place of the model's own.
    kinds : dict or str, optional
        The share of claims that are of each kind that the rules know, as "shared=0.2".
    premiums : path or DataFrame, optional
        For "given", columns `class` and `relativity` in place of the rules' own premiums.

    Returns
    -------
    ClassScale
        One row a class, with its `share`, `premium`, `relativity` and `retention`. `tables` has
        "balance", "quality", "by risk", "by year" and "shares by year".

    Examples
    --------
    >>> import bayesbm as bm
    >>> scale = bm.class_scale(bm.PoissonGamma(shape=2, rate=8), "-1/top:3")
    >>> scale.frame["relativity"].round().tolist()
    [80.0, 127.0, 142.0]
    """
    check_choice("method", method, METHODS)
    check_level(level)
    check_range("interest", interest, 1e-4, 1)
    is_monotone = method == "goal" if monotone is None else monotone
    step, difference = (min_step, max_step), (min_difference, max_difference)
    shape = Shape(
        is_monotone, step, difference, (min_spread, max_spread), (floor, cap), constraints
    )
    aim, settled_balance = check_years(years, horizon, lapse), balance_under(criterion, balance)
    specification = Specification(
        method, aim, criterion, settled_balance, shape, entry, reference_class
    )
    warnings = idle("on a given scale", balance=method == "given" and balance not in (None, "none"))
    if premiums is not None and method != "given":
        raise InputError("--premiums states a scale to judge: give --method given too.")
    shift_of(tolerance, 1.0)
    weights = error_weight(over, "over"), error_weight(under, "under")
    if method != "goal" and (over, under) != (1, 1):
        raise InputError("The weights over and under belong to --method goal.")
    draws = draws_of(model, segment, counts=True)
    opened = open_rules(rules, classes, sheet, premiums)
    if isinstance(opened, GivenLaws):
        is_given = {"severity": severity is not None, "interest": interest != 0.03}
        is_given |= {"entry": entry is not None, "years": years != 30}
        warnings += idle("on stationary laws, which have no moves", **is_given)
    if len(draws) == 1:
        warnings += idle_level(level)
    if has_no_spread(draws.centre):
        warnings += idle("on a prior without spread", tolerance=tolerance != DEFAULT_TOLERANCE)
    if entry is not None or opened.entry is not None:
        warnings += specification.idle_reference()
    if severity is None and draws.fit:
        severity = draws.fit.severity
    sizes = None if severity is None else sizes_beside(severity, draws)
    choose_entry(opened, entry, reference_class)
    if isinstance(opened, GivenLaws) and kinds:
        raise InputError(f"{opened.name} has no kinds of claim, so it takes no --kinds.")
    ladder = opened if isinstance(opened, GivenLaws) else opened.ladder(kinds, method == "given")
    design = specification.design(ladder, *weights)

    announce("Working out the %s scale for %s", method, ladder.name)
    settled = design.settle(bands_for(draws, segment, rates))
    draws = draws if rates is None else draws.at_stated_rates(settled.population.estimate.mean_rate)
    extras = (
        uncertainty_of(design, draws, settled, level, tolerance)
        + quality_of(design, draws, settled, years)
        + retention_of(ladder, settled, sizes, interest)
    )
    scale = summarise(design, draws, settled, extras)
    scale.warnings += warnings
    return scale


def check_years(years: int, horizon: int | None, lapse: float = 0.0) -> Horizon:
    """Check the number of years to show, and return the horizon that the scale aims at."""
    check_range("years", years, 1, limits.YEARS)
    return Horizon(horizon, lapse)


def compare_scales(scales: Sequence[ClassScale] | Mapping[str, ClassScale]) -> ScaleComparison:
    """Several scales side by side.

    Parameters
    ----------
    scales : list or dict
        Results of `class_scale`. A dict names them.

    Returns
    -------
    ScaleComparison
        One row a scale, with its measures of quality.

    Examples
    --------
    >>> import bayesbm as bm
    >>> prior = bm.PoissonGamma(shape=2, rate=8)
    >>> scales = {rules: bm.class_scale(prior, rules) for rules in ("-1/top:3", "-1/+2:9")}
    >>> bm.compare_scales(scales).best
    '-1/+2:9'
    """
    results = list(scales.values() if isinstance(scales, Mapping) else scales)
    if not results or not all(isinstance(result, ClassScale) for result in results):
        raise InputError("Give a list of results of class_scale to compare.")
    names = list(scales) if isinstance(scales, Mapping) else [result.name for result in results]
    frame = pd.concat([result.tables["quality"] for result in results], ignore_index=True)
    frame.insert(0, "scale", names)
    best = frame.loc[frame["mean_absolute_error"].idxmin()]
    note = f"{best['scale']} has the least mean absolute error, {best['mean_absolute_error']:.5g}."
    if "weighted_error" in frame:
        note = f"In the long run, {note}"
        if len({result.aim for result in results}) == 1 and frame["weighted_error"].notna().all():
            least = frame["scale"][frame["weighted_error"].idxmin()]
            note = f"{least} has the least squared error {results[0].aim}. {note}"
    if len({result.model for result in results}) > 1:
        note += " The scales rest on different models, so this does not rank their rules."
    warnings = list(dict.fromkeys(text for result in results for text in result.warnings))
    return ScaleComparison("Scales compared", frame, {}, [note], warnings, best=best["scale"])


def balance_under(criterion: str, balance: str | None) -> str:
    check_choice("criterion", criterion, CRITERIA)
    balance = balance or ("equal" if criterion == "rate" else "none")
    check_choice("balance", balance, BALANCES)
    return balance


def bands_for(draws: Draws, segment: Segment, rates: Source | None) -> list[Band]:
    if rates is None:
        return bands_of(draws, whole_portfolio=not segment)
    if segment:
        raise InputError("Give --segment or --rates, not both: each says whom the scale is for.")
    return bands_of(draws, True, read_rates(rates))


def choose_entry(rules: Classes, entry: int | str | None, reference: int | str | None) -> None:
    if entry is not None:
        rules.entry = rules.position(entry)
    elif rules.entry is None and isinstance(rules, Rulebook):
        rules.entry = rules.position("middle" if reference is None else reference)
        rules.notes.append(
            f"New policies are taken to enter class {rules.labels[rules.entry]}; "
            "choose another with --entry."
        )
