"""A premium as its frequency, its claim size, or the product of the two."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from bayesbm.families.history import NEWCOMER, History
from bayesbm.fitting.draws import Draws
from bayesbm.numerics import Array, bisect, interpolate_rows
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Principle
from bayesbm.principles.risk import BeliefRisk
from bayesbm.tables.targets import Relativity


@dataclass
class Component:
    """The frequency or the size factor of a premium, computed once for each distinct history."""

    draws: Draws
    rule: PremiumRule
    values: Array
    risk: BeliefRisk
    # Where each cell of the table is among those histories.
    position: Array

    @classmethod
    def of(cls, draws: Draws, rule: PremiumRule, cells: History) -> Self:
        amount = np.zeros(len(cells)) if draws.model.outcome.counts else cells.amount
        keys = np.column_stack([cells.years, cells.claims, amount])
        distinct, position = np.unique(keys, axis=0, return_inverse=True)
        values, risk = rule.premiums(draws.model, History.of(*distinct.T))
        return cls(draws, rule, values, risk, position.ravel())

    def for_cells(self, rows: int) -> Array:
        return self.values.take(np.arange(rows) % len(self.values), 0).take(self.position, 1)

    def log_quantiles(self, probabilities: Array) -> Array:
        return self.risk.log_quantiles(probabilities)[self.position]

    def reasons(self) -> Array:
        return self.risk.reasons(self.values)[self.position]


@dataclass
class Premiums:
    """A table's premiums, shaped (draw, cell). `start` is the premium with relativity 100."""

    components: list[Component]
    values: Array
    start: Array

    @property
    def relativities(self) -> Array:
        return 100 * self.values / self.start

    def reasons(self) -> Array:
        """Return for each cell why it has no premium, or "" where it has one."""
        first, last = self.components[0].reasons(), self.components[-1].reasons()
        return np.where(first != "", first, last)

    def risk_bounds(self, probabilities: Array) -> Array:
        """Return quantiles of the policyholder's own risk premium, shaped (probability, cell)."""
        first, *others = self.components
        if others:
            return np.exp(_product_quantiles(first, others[0], probabilities)).T
        return np.exp(first.log_quantiles(probabilities)).T


@dataclass(frozen=True)
class Severity:
    """A model of claim sizes beside one of counts, and how to price it."""

    draws: Draws
    principle: Principle | str | None
    collective: Principle | str | None
    # Whether one amount is observed for each claim, and not for each year.
    by_claim: bool

    def component(self, frequency_rule: PremiumRule, cells: History) -> Component:
        observed = cells.claims if self.by_claim else np.where(cells.claims > 0, cells.years, 0)
        # One amount a year is the paper's own setting, and its estimator is always the pair.
        sizes, always_pair = self.draws.centre, not self.by_claim
        rule = frequency_rule.for_sizes(self.principle, self.collective, sizes, always_pair)
        return Component.of(self.draws, rule, History.of(0, observed, cells.amount))


@dataclass(frozen=True)
class Recipe:
    """The models and the base that turn a premium rule into the cells of a table.

    A target is solved on the same recipe, so that it agrees with the table.
    """

    draws: Draws
    severity: Severity | None
    # "collective" or "net": the premium that has relativity 100.
    base: str

    @property
    def lead(self) -> Draws:
        """The `Draws`, of frequency or of severity, whose methods summarise the results.

        It is the one with more draws, except that summaries are plug-in estimates only if those of
        both components are.
        """
        candidates = [self.draws, self.severity.draws] if self.severity else [self.draws]
        return max(
            candidates, key=lambda draws: (not draws.is_point and len(draws) > 1, len(draws))
        )

    def at_centre(self) -> Self:
        severity = self.severity and replace(self.severity, draws=self.severity.draws.at_centre())
        return replace(self, draws=self.draws.at_centre(), severity=severity)

    def premiums(self, rule: PremiumRule, cells: History) -> Premiums:
        """Return the premiums of the cells, the first of which must be the newcomer."""
        components = [Component.of(self.draws, rule, cells)]
        if self.severity:
            components.append(self.severity.component(rule, cells))
        rows = max(len(component.draws) for component in components)
        values = np.prod([component.for_cells(rows) for component in components], axis=0)
        if self.base == "collective":
            return Premiums(components, values, values[:, :1])
        net = [
            Component.of(component.draws, PremiumRule.of(), NEWCOMER) for component in components
        ]
        return Premiums(
            components, values, np.prod([component.for_cells(rows) for component in net], axis=0)
        )

    def relativity_of(self, cells: History) -> Relativity:
        """Return the function that gives the second cell's relativity under a premium rule."""
        centre = self.at_centre()

        def relativity(rule: PremiumRule, at_estimate: bool) -> float:
            recipe = centre if at_estimate else self
            premiums = recipe.premiums(rule, cells)
            with np.errstate(all="ignore"):
                return float(recipe.lead.estimate(premiums.relativities)[1])

        return relativity


def _product_quantiles(frequency: Component, size: Component, probabilities: Array) -> Array:
    """Return log quantiles of frequency × size, shaped (cell, probability).

    The two are independent given the history.
    """
    scores = np.linspace(-6, 6, 1201)
    first, second = (
        component.log_quantiles(special.ndtr(scores)) for component in (frequency, size)
    )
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
