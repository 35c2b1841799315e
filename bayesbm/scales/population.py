"""How a portfolio's policies are spread over risks and classes."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayesbm.families.belief import Reweighting
from bayesbm.numerics import Array, blocks, evenly_spaced
from bayesbm.scales import chain
from bayesbm.scales.curves import condensed
from bayesbm.scales.ladder import Ladder, Rules
from bayesbm.scales.risk_nodes import Band, Mix, RiskNodes

_YEARLY_NODES = 96
# A share of the book a year.
_NEGLIGIBLE_FLOW = 1e-16


@dataclass(eq=False)
class Population(ABC):
    """The policies of some bands of a priori rates, under one set of classes.

    A `Mix` gives the share of policies at each node of risk. Class laws are shaped (node, class),
    and give the share of time that a node's policies spend in each class.
    """

    bands: list[Band]
    ladder: Ladder
    # The weight of each year from entry, or None for the long run.
    year_weights: Array | None

    @property
    def is_banded(self) -> bool:
        return len(self.bands) > 1

    @property
    def draw_count(self) -> int:
        """The number of draws of the parameters. A fixed prior has none."""
        return self.bands[0].model.rows - 1

    @property
    @abstractmethod
    def laws(self) -> Array:
        """The class laws at the estimate."""

    @abstractmethod
    def mix(self, reweighting: Reweighting | None = None) -> Mix:
        """Return the share of policies at each node of risk, at the estimate.

        With `reweighting`, the prior of the risk is distorted first.
        """

    @cached_property
    def estimate(self) -> Mix:
        return self.mix()

    @abstractmethod
    def draws(self, most: int | None = None) -> Iterator[tuple[Mix, Array]]:
        """Yield batches of draws, each as a mix shaped (draw, node) with its class laws.

        With `most`, the draws are an evenly spaced subset. A fixed prior yields its estimate.
        """

    def draw_rows(self, most: int | None) -> Array:
        """Return the rows of the bands' models that `draws` takes. Row 0 is the estimate."""
        if not self.draw_count:
            return np.zeros(1, int)
        return evenly_spaced(self.draw_count, most or self.draw_count) + 1

    @abstractmethod
    def yearly_shares(self, rules: Rules) -> Iterator[Array]:
        """Yield each class's share of the a priori premium, in each year from entry on."""

    def under(self, ladder: Ladder, year_weights: Array | None) -> Self:
        """Return the same risks under other classes, or over other years."""
        return replace(self, ladder=ladder, year_weights=year_weights)

    def finer(self) -> Self | None:
        """Return the population on a grid that is twice as fine, or None if it needs no finer."""
        return None

    def for_comparing_rules(self, power: int) -> Self:
        """Return a population whose draws are cheap enough to take under many sets of rules.

        `power` is that of the a priori rate in the weights of the criterion.
        """
        return self

    @property
    def notes(self) -> list[str]:
        return []


@dataclass(eq=False)
class LastingPopulation(Population):
    """A population in which each policy's risk never changes.

    All draws then share the nodes and their class laws.
    """

    nodes: RiskNodes
    # The class laws on the grid that is half as fine, which are reused.
    coarser_laws: Array | None = None

    @cached_property
    def laws(self) -> Array:
        risks, is_new = self.nodes.risks, np.ones(len(self.nodes.risks), bool)
        laws = np.empty((len(risks), len(self.ladder)))
        if self.coarser_laws is not None:
            is_new = self.nodes.is_new
            laws[~is_new] = self.coarser_laws
        laws[is_new] = self.ladder.laws(self.nodes.outcome, risks[is_new], self.year_weights)
        return laws

    def mix(self, reweighting: Reweighting | None = None) -> Mix:
        return self.nodes.estimate(reweighting)

    def draws(self, most: int | None = None) -> Iterator[tuple[Mix, Array]]:
        rows = self.draw_rows(most)
        for batch in blocks(len(rows), 16 * len(self.nodes.risks)):
            yield self.nodes.mix(rows[batch]), self.laws

    def yearly_shares(self, rules: Rules) -> Iterator[Array]:
        mix = self.estimate
        risks, (tariff,) = condensed(mix.risks, mix.tariff[None], _YEARLY_NODES)
        chances = np.exp(rules.log_chances(self.nodes.outcome, risks))
        chances[chances * tariff < _NEGLIGIBLE_FLOW] = 0
        years = chain.yearly_laws(rules.moves, chances, rules.first_state)
        return (rules.by_class(tariff @ law) for law in years)

    def under(self, ladder: Ladder, year_weights: Array | None) -> Self:
        return replace(self, ladder=ladder, year_weights=year_weights, coarser_laws=None)

    def finer(self) -> Self | None:
        if self.nodes.is_exact:
            return None
        nodes = RiskNodes(self.bands, 2 * self.nodes.fineness)
        return replace(self, nodes=nodes, coarser_laws=self.laws)
