"""The bonus-malus table."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesbm.errors import InputError, Numbers, check_choice, check_level, to_numbers
from bayesbm.families.history import NEWCOMER, History
from bayesbm.fitting.draws import Draws, Model, Segment, draws_of, sizes_beside
from bayesbm.idle_options import idle
from bayesbm.portfolio.sources import Source
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Linex, Net, Principle
from bayesbm.result import Result
from bayesbm.tables.balance import table_balance
from bayesbm.tables.cells import Amounts, Cells, CountCells, explain_missing, table_cells
from bayesbm.tables.claim_ages import claim_age_tables
from bayesbm.tables.components import Component, Premiums, Recipe, Severity
from bayesbm.tables.datasets import as_dataset
from bayesbm.tables.evidence import evidence_for
from bayesbm.tables.shares import observed_shares
from bayesbm.tables.targets import Target, solve_for_target


@dataclass(repr=False, eq=False, kw_only=True)
class PremiumTable(Result):
    """A bonus-malus table.

    Attributes
    ----------
    level : float
        The probability of its intervals.
    segment : str
        The segment that it is for; empty without rating factors.
    components : list of Component
        The frequency, the claim size, or both, each with its draws and its principles.
    """

    level: float
    segment: str
    components: list[Component]


def premium_table(
    model: Model,
    *,
    max_years: int = 5,
    max_claims: int = 4,
    principle: Principle | str = "net",
    collective: Principle | str = "net",
    level: float = 0.95,
    segment: Segment = None,
    severity: Model | None = None,
    amounts: Numbers | None = None,
    amounts_per: str = "claim",
    severity_principle: Principle | str | None = None,
    severity_collective: Principle | str | None = None,
    shares: Source | None = None,
    target: float | str | None = None,
    target_cell: Numbers = (1, 1),
    base: str = "collective",
    next_level: float | str | None = None,
    evidence: bool = False,
) -> PremiumTable:
    """Premiums and relativities by years and claims, from a fit or a fixed prior.

    Parameters
    ----------
    model : Fit, prior, path or str
        A fit, a prior, a saved fit, or text such as "poisson-gamma:shape=2,rate=8".
    max_years, max_claims : int
        The longest history and the most claims to show.
    principle : Principle or str
        Prices the claims of a known risk, as "esscher:0.1".
    collective : Principle or str
        Prices the belief about that risk, as "linex:-5" or "balanced:10".
    level : float
        The probability of the intervals.
    segment : dict or str, optional
        Levels of the rating factors, as {"fuel": "diesel"}. By default the largest segment.
    severity : Fit, prior, path or str, optional
        A claim-size model, or a fit that has one. Premiums are then in money.
    amounts : list of float, optional
        Total amounts to show. By default each claim is of the mean size.
    amounts_per : {"claim", "year"}
        Whether one amount is observed for each claim or for each year.
    severity_principle, severity_collective : Principle or str, optional
        The two principles for claim sizes. Net by default. Linex pairs with Linex1 where that is
        not below the net premium, and always with one amount a year.
    shares : "model", "observed", path or DataFrame, optional
        The policies by years and claims over which a balanced premium balances.
    target : float or str, optional
        A relativity, as 140 or "+40%". The principle named without its parameter is solved for
        it; by default, the balanced one is.
    target_cell : (years, claims)
        The cell that must meet the target.
    base : {"collective", "net"}
        Which premium of a new policyholder has relativity 100.
    next_level : float or str, optional
        For a fit with "+trend", next year's level over the last fitted year's, as 1.05 or "+5%".
    evidence : bool
        For a fit, add each cell's range over the models that the data cannot rule out, as
        `model_min` and `model_max`; the `policies` that have stood in it, and their `share` of the
        book; and whether it is `extrapolated`.

    Returns
    -------
    PremiumTable
        One row a cell. `lower` and `upper` bound the relativity over the fitted parameters;
        `risk_lower` and `risk_upper` bound the policyholder's own risk premium. For claim counts,
        `tables["balance"]` has each year's mean premium, and with ageing `tables["claim by age"]`
        has what a claim costs as it grows older.

    Examples
    --------
    >>> import bayesbm as bm
    >>> table = bm.premium_table(bm.PoissonGamma(shape=2, rate=8), max_years=1, max_claims=2)
    >>> table.to_frame()[["years", "claims", "relativity"]].round(1)
       years  claims  relativity
    0      0       0       100.0
    1      1       0        88.9
    2      1       1       133.3
    3      1       2       177.8
    """
    check_level(level)
    check_choice("base", base, ("collective", "net"))
    check_choice("amounts_per", amounts_per, ("claim", "year"))
    draws = draws_of(
        model, segment, counts=None if severity is None else True, next_level=next_level
    )
    observed, sizes = observed_shares(shares, draws), None
    if severity is not None:
        size_draws = sizes_beside(severity, draws)
        sizes = Severity(
            size_draws, severity_principle, severity_collective, amounts_per == "claim"
        )
    cells = _cells(draws, sizes, max_years, max_claims, amounts)
    if not cells.amounts and (amounts is not None or severity_principle or severity_collective):
        raise InputError(
            "Amounts and severity principles need a claim-size model: give --severity."
        )
    recipe = Recipe(draws, sizes, base)
    if target is None:
        rule, solved = PremiumRule.of(principle, collective, observed), []
    else:
        goal = Target.of(target, target_cell)
        relativity = recipe.relativity_of(_target_cells(goal, cells))
        rule, note = solve_for_target(goal, relativity, principle, collective, observed)
        solved = [note]
    table = _table(recipe, rule, cells, level, solved)
    if target is None:
        is_moved = to_numbers(target_cell, "--target-cell") != [1, 1]
        table.warnings += idle("without --target", target_cell=is_moved)
    if sizes is None:
        table.warnings += idle("without --severity", amounts_per=amounts_per != "claim")
    if evidence:
        extras = evidence_for(recipe, rule, cells, table.frame["relativity"].to_numpy())
        table.frame = table.frame.assign(**extras.columns)
        table.notes += extras.notes
        table.tables |= extras.tables
    return table


def _cells(
    draws: Draws, sizes: Severity | None, max_years: int, max_claims: int, amounts: Numbers | None
) -> Cells:
    if sizes is None:
        return table_cells(draws.centre, max_years, max_claims, amounts, len(draws))
    rows = max(len(draws), len(sizes.draws))
    return CountCells(max_years, max_claims, Amounts.of(sizes.draws.centre, amounts), rows)


def _target_cells(target: Target, cells: Cells) -> History:
    amount = 0.0
    if cells.amounts and target.claims:
        amount, *others = cells.amounts.up_to(target.claims)[-1]
        if others:
            raise InputError(
                f"With several amounts, {target} has several relativities, and one parameter "
                "cannot bring them all to the target. Give one amount, or solve without claim "
                "sizes first."
            )
    return cells.beside_newcomer(target.years, target.claims, amount)


def _table(
    recipe: Recipe, rule: PremiumRule, cells: Cells, level: float, solved: list[str]
) -> PremiumTable:
    draws, premiums = recipe.draws, recipe.premiums(rule, cells.history)
    frame = _rows(premiums, recipe.lead, cells, level)
    per_draw = {"premium": premiums.values, "relativity": premiums.relativities}
    tables = {"balance": _balance(recipe, rule, cells)} if isinstance(cells, CountCells) else {}
    tables |= claim_age_tables(draws, rule, cells.max_years, level)
    return PremiumTable(
        draws.title("Bonus-malus table"),
        frame,
        warnings=list(_warnings(premiums, frame)),
        notes=[*draws.notes, *solved, *_notes(recipe, premiums, cells, level)],
        tables=tables,
        data=as_dataset(frame, cells.axes, per_draw, recipe.lead.chains),
        level=level,
        segment=draws.segment,
        components=premiums.components,
    )


def _rows(premiums: Premiums, lead: Draws, cells: Cells, level: float) -> pd.DataFrame:
    frame, relativities, first = cells.frame(), premiums.relativities, premiums.components[0]
    tails = np.array([(1 - level) / 2, (1 + level) / 2])
    frame["premium"] = lead.estimate(premiums.values)
    frame["relativity"] = lead.estimate(relativities)
    frame["lower"], frame["upper"] = lead.interval(relativities, level)
    frame["risk_lower"], frame["risk_upper"] = premiums.risk_bounds(tails)
    if len(premiums.components) > 1:
        for name, component in zip(("frequency", "size"), premiums.components, strict=True):
            frame[name] = component.draws.estimate(component.values)[component.position]
            frame[f"{name}_lower"], frame[f"{name}_upper"] = np.exp(
                component.log_quantiles(tails)
            ).T
    weight = first.draws.model.credibility(cells.history.years) if first.rule.is_net else None
    if weight is not None:
        frame["credibility"] = first.draws.estimate(np.atleast_2d(weight))
    frame["note"] = premiums.reasons()
    return frame


def _balance(recipe: Recipe, rule: PremiumRule, cells: Cells) -> pd.DataFrame:
    if recipe.severity and not recipe.severity.by_claim:
        recipe = replace(recipe, severity=None)
    newcomer = recipe.at_centre().premiums(rule, NEWCOMER)
    last = newcomer.components[-1]
    sizes = (last.draws.centre, last.rule) if recipe.severity else None
    return table_balance(recipe.draws.centre, rule, cells.max_years, newcomer.start.item(), sizes)


def _notes(recipe: Recipe, premiums: Premiums, cells: Cells, level: float) -> Iterator[str]:
    rule, unit = premiums.components[0].rule, cells.premium_unit
    if recipe.severity:
        unit = "money a year"
        yield f"Claim sizes: {recipe.severity.draws.label}, with {premiums.components[1].rule}."
    yield f"Principles: {rule}. Premiums are in {unit}."
    if (sizes := premiums.components[-1].draws.fit) and not sizes.response.is_frequency:
        yield f"Sums are in {sizes.money}."
    yield (
        f"{100 * level:g}% intervals: lower and upper bound the relativity over the fitted "
        "parameters; risk_lower and risk_upper bound the policyholder's own risk premium."
    )
    yield from recipe.draws.model.timing_notes
    if rule.shares is not None:
        seen = set(rule.shares["years"][rule.shares["policies"] > 0])
        if unseen := [str(year) for year in range(1, cells.max_years + 1) if year not in seen]:
            yield f"No shares were observed for years {', '.join(unseen)}: the model's are used."
    if recipe.severity and not recipe.severity.by_claim:
        yield "With one amount a year, the balance is of the frequency alone."


def _warnings(premiums: Premiums, frame: pd.DataFrame) -> Iterator[str]:
    rule = premiums.components[0].rule
    yield from dict.fromkeys(
        text for component in premiums.components for text in component.draws.warnings
    )
    yield from explain_missing(frame["note"].to_numpy(), frame["premium"].to_numpy(), "premium")
    if np.isnan(premiums.start).any():
        yield (
            "A new policyholder has no premium, so there are no relativities. "
            "--base net relates the others to the net collective premium, if that exists."
        )
    if isinstance(rule.principle, Linex) and isinstance(rule.collective, Net):
        yield (
            "Linex is applied to the claims of a known risk. For the Linex estimate of the risk "
            f"itself, use --collective {rule.principle}."
        )
    if (frame["premium"] < 0).any():
        yield "Some premiums are negative: the shares do not suit this model."
