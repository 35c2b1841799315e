"""The bonus-malus table."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.errors import InputError, check_choice, check_level
from bayesbm.families.history import NEWCOMER, History
from bayesbm.fitting.draws import Draws, Segment, draws_of
from bayesbm.numerics import Array, bisect, interpolate_rows
from bayesbm.portfolio.small_tables import read_shares
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Linex, Net, Principle
from bayesbm.principles.risk import BeliefRisk
from bayesbm.result import Result
from bayesbm.tables.balance import table_balance
from bayesbm.tables.cells import amount_grid, cell_frame, explain_missing, table_cells
from bayesbm.tables.datasets import as_dataset
from bayesbm.tables.targets import Relativity, Target, solve_for_target


@dataclass
class _Factor:
    """The frequency or the size part of a premium."""

    draws: Draws
    pricing: PremiumRule
    values: Array
    risk: BeliefRisk
    # Where each cell of the table is among this part's distinct histories.
    position: Array

    @classmethod
    def of(cls, draws: Draws, pricing: PremiumRule, cells: History) -> "_Factor":
        counts = draws.model.outcome.counts
        keys = np.column_stack([cells.years, cells.claims, cells.amount * (not counts)])
        distinct, position = np.unique(keys, axis=0, return_inverse=True)
        values, risk = pricing.premiums(draws.model, History.of(*distinct.T))
        return cls(draws, pricing, values, risk, position.ravel())

    def for_cells(self, rows: int) -> Array:
        return self.values.take(np.arange(rows) % len(self.values), 0).take(self.position, 1)

    def log_quantiles(self, probabilities: Array) -> Array:
        return self.risk.log_quantiles(probabilities)[self.position]


@dataclass
class _Recipe:
    """From a pricing to the cells of a table. A target is solved on this too, so the two agree."""

    draws: Draws
    sizes: Draws | None
    size_principle: Principle | str | None
    size_collective: Principle | str | None
    amounts_per: str
    base: str

    @property
    def lead(self) -> Draws:
        """Summaries follow the part with the most draws, and are plug-in only if both parts are."""
        parts = [self.draws, self.sizes] if self.sizes else [self.draws]
        return max(parts, key=lambda own: (not own.is_point and len(own) > 1, len(own)))

    def premiums(self, pricing: PremiumRule, cells: History) -> tuple[list[_Factor], Array, Array]:
        """The parts, their product for each draw and cell, and the premium that is 100."""
        factors = [_Factor.of(self.draws, pricing, cells)]
        if self.sizes:
            by_claim = self.amounts_per == "claim"
            observed = cells.claims if by_claim else cells.years * (cells.claims > 0)
            size_pricing = pricing.for_sizes(self.size_principle, self.size_collective)
            factors.append(
                _Factor.of(self.sizes, size_pricing, History.of(0, observed, cells.amount))
            )
        rows = max(len(factor.draws) for factor in factors)
        premiums = np.prod([factor.for_cells(rows) for factor in factors], axis=0)
        return factors, premiums, _start(factors, rows, self.base)

    def relativity_of(self, cells: History) -> Relativity:
        """The relativity of the second of these cells, the first being the newcomer."""
        sizes = self.sizes.at_centre() if self.sizes else None
        centre = replace(self, draws=self.draws.at_centre(), sizes=sizes)

        def relativity(pricing: PremiumRule, at_estimate: bool) -> float:
            recipe = centre if at_estimate else self
            _, premiums, start = recipe.premiums(pricing, cells)
            with np.errstate(all="ignore"):
                return float(recipe.lead.estimate(100 * premiums / start)[1])

        return relativity


def _target_cells(target: Target, draws: Draws, sized: Draws | None, amounts: Any) -> History:
    amount = 0.0
    if sized and target.claims:
        amount, *others = amount_grid(sized.centre, target.claims, amounts)[-1]
        if others:
            raise InputError(
                f"With several amounts, {target} has several relativities, "
                "and one parameter cannot "
                "bring them all to the target. Give one amount, or solve without claim sizes first."
            )
    years = target.years if draws.model.outcome.counts else 0
    return History.of([0, years], [0, target.claims], [0, amount])


def premium_table(
    model: Any,
    *,
    max_years: int = 5,
    max_claims: int = 4,
    principle: Principle | str = "net",
    collective: Principle | str = "net",
    level: float = 0.95,
    segment: Segment = None,
    severity: Any = None,
    amounts: Any = None,
    amounts_per: str = "claim",
    severity_principle: Principle | str | None = None,
    severity_collective: Principle | str | None = None,
    shares: Any = None,
    target: float | str | None = None,
    target_cell: Any = (1, 1),
    base: str = "collective",
) -> Result:
    """Premiums and relativities by years and claims, from a fit or a fixed prior.

    `lower` and `upper` bound the relativity over the fitted parameters. `risk_lower` and
    `risk_upper` bound the policyholder's own risk premium. docs/commands.md has every option.
    """
    check_level(level)
    check_choice("base", base, ("collective", "net"))
    check_choice("amounts_per", amounts_per, ("claim", "year"))
    draws = draws_of(model, segment, counts=True if severity is not None else None)
    notes, observed = list(draws.notes), observed_shares(shares, draws)
    sizes = draws_of(severity, counts=False) if severity is not None else None
    sized = sizes or (None if draws.model.outcome.counts else draws)
    if sized is None and (amounts is not None or severity_principle or severity_collective):
        raise InputError(
            "Amounts and severity principles need a claim-size model: give --severity."
        )
    rows = max(len(draws), len(sizes) if sizes else 1)
    grid = amount_grid(sized.centre, max_claims, amounts) if sized else None
    cells = table_cells(draws.model, max_years, max_claims, grid, rows)
    recipe = _Recipe(draws, sizes, severity_principle, severity_collective, amounts_per, base)
    if target is None:
        pricing = PremiumRule.of(principle, collective, observed)
    else:
        goal = Target.of(target, target_cell)
        relativity = recipe.relativity_of(_target_cells(goal, draws, sized, amounts))
        pricing, note = solve_for_target(goal, relativity, principle, collective, observed)
        notes.append(note)
    factors, premiums, start = recipe.premiums(pricing, cells)
    lead, relativities = recipe.lead, 100 * premiums / start

    frame = cell_frame(draws.model, cells, sized is not None)
    frame["premium"], frame["relativity"] = lead.estimate(premiums), lead.estimate(relativities)
    frame["lower"], frame["upper"] = lead.interval(relativities, level)
    tails = np.array([(1 - level) / 2, (1 + level) / 2])
    own = (
        _product_quantiles(factors[0], factors[1], tails)
        if sizes
        else factors[0].log_quantiles(tails)
    )
    frame["risk_lower"], frame["risk_upper"] = np.exp(own).T
    for name, factor in zip(("frequency", "size"), factors, strict=True) if sizes else ():
        frame[name] = factor.draws.estimate(factor.values)[factor.position]
        frame[f"{name}_lower"], frame[f"{name}_upper"] = np.exp(factor.log_quantiles(tails)).T
    if pricing.is_net and (weight := draws.model.credibility(cells.years)) is not None:
        frame["credibility"] = draws.estimate(np.atleast_2d(weight))
    reasons = np.full(len(cells), "", object)
    for factor in reversed(factors):
        own_reasons = factor.risk.reasons(factor.values)[factor.position]
        reasons = np.where(own_reasons != "", own_reasons, reasons)
    frame["note"] = reasons

    result = Result(draws.title("Bonus-malus table"), frame, notes=notes)
    result.warnings = list(dict.fromkeys(text for f in factors for text in f.draws.warnings))
    result.warnings += explain_missing(reasons, frame["premium"].to_numpy(), "premium")
    _describe(result, factors, level, start)
    if draws.model.outcome.counts:
        if sizes and amounts_per == "year":
            result.notes.append("With one amount a year, the balance is of the frequency alone.")
        result.tables["balance"] = _balance(
            factors[: 1 + (amounts_per == "claim")], max_years, base
        )
    by_default_amount = sized is not None and amounts is None
    per_draw = {"premium": premiums, "relativity": relativities}
    result.data = as_dataset(frame, per_draw, lead.chains, by_default_amount)
    result._details = {"level": level, "factors": factors, "segment": draws.segment}
    return result


def observed_shares(shares: Any, draws: Draws) -> pd.DataFrame | None:
    """Shares from a file or DataFrame, or with "observed" from the fit's own segment."""
    if shares is None or (isinstance(shares, str) and shares == "model"):
        return None
    if not (isinstance(shares, str) and shares == "observed"):
        return read_shares(shares)
    if draws.fit is None:
        raise InputError("Observed shares need a fit. For a fixed prior, give a file of shares.")
    histories = draws.histories()
    whole = histories[(histories["exposure"] - histories["exposure"].round()).abs() < 0.02]
    years = whole["exposure"].round().astype(int).rename("years")
    if not (years > 0).any():
        raise InputError("No policy of this segment was observed for whole years.")
    return whole.groupby([years, "claims"])["policies"].sum().reset_index()


def _start(factors: list[_Factor], rows: int, base: str) -> Array:
    """The premium that has relativity 100."""
    if base == "net":
        factors = [_Factor.of(factor.draws, PremiumRule.of(), NEWCOMER) for factor in factors]
    return np.prod([f.values[np.arange(rows) % len(f.values), :1] for f in factors], axis=0)


def _balance(factors: list[_Factor], max_years: int, base: str) -> pd.DataFrame:
    start = _start([_Factor.of(f.draws.at_centre(), f.pricing, NEWCOMER) for f in factors], 1, base)
    frequency, *sizes = ((factor.draws.centre, factor.pricing) for factor in factors)
    return table_balance(*frequency, max_years, start.item(), sizes[0] if sizes else None)


def _product_quantiles(frequency: _Factor, size: _Factor, probabilities: Array) -> Array:
    """Log quantiles of frequency × size, which are independent given the history."""
    scores = np.linspace(-6, 6, 1201)
    first, second = (factor.log_quantiles(special.ndtr(scores)) for factor in (frequency, size))
    broken = np.isnan(first + second).any(axis=1, keepdims=True)
    first, second = np.nan_to_num(first), np.nan_to_num(second)
    # Summing over the narrower of the two keeps the summand smooth.
    swap = (first[:, [800]] - first[:, [400]]) > (second[:, [800]] - second[:, [400]])
    narrow, wide = np.where(swap, second, first)[:, ::10], np.where(swap, first, second)
    weights = special.softmax(-(scores[::10] ** 2) / 2)

    def quantile(probability: float) -> Array:
        def excess(total: Array) -> Array:
            below = special.ndtr(interpolate_rows(total - narrow, wide, scores))
            return (below @ weights)[:, None] - probability

        return bisect(excess, narrow[:, :1] + wide[:, :1], narrow[:, -1:] + wide[:, -1:], 32)

    return np.where(broken, np.nan, np.hstack([quantile(p) for p in probabilities]))


def _describe(result: Result, factors: list[_Factor], level: float, start: Array) -> None:
    first = factors[0]
    unit = "claims a year" if first.draws.model.outcome.counts else "money per claim"
    if len(factors) > 1:
        unit = "money a year"
        result.notes.append(f"Claim sizes: {factors[1].draws.label}, with {factors[1].pricing}.")
    result.notes.append(f"Principles: {first.pricing}. Premiums are in {unit}.")
    result.notes.append(
        f"{100 * level:g}% intervals: lower and upper bound the relativity over the fitted "
        "parameters; risk_lower and risk_upper bound the policyholder's own risk premium."
    )
    if (shares := first.pricing.shares) is not None:
        seen = set(shares["years"][shares["policies"] > 0])
        if unseen := sorted(set(result.frame["years"]) - seen - {0}):
            years = ", ".join(map(str, unseen))
            result.notes.append(f"No shares were observed for years {years}: the model's are used.")
    if np.isnan(start).any():
        result.warnings.append(
            "A new policyholder has no premium, so there are no relativities. "
            "--base net relates the others to the net collective premium, if that exists."
        )
    if isinstance(first.pricing.principle, Linex) and isinstance(first.pricing.collective, Net):
        result.warnings.append(
            "Linex is applied to the claims of a known risk. For the Linex estimate of the risk "
            f"itself, use --collective {first.pricing.principle}."
        )
    if (result.frame["premium"] < 0).any():
        result.warnings.append("Some premiums are negative: the shares do not suit this model.")
