"""The class totals of many tables at once, on a few risks that stand for the population."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bayesbm.families.outcomes import Outcome
from bayesbm.numerics import Array, blocks, gauss_rules
from bayesbm.scales import chain
from bayesbm.scales.ageing import drifts
from bayesbm.scales.curves import condensed
from bayesbm.scales.design import Design
from bayesbm.scales.risk_nodes import Band, RiskNodes
from bayesbm.scales.search.tables import is_returning

_BLOCK_ELEMENTS = 500_000
# Where risks drift: groups by a priori rate, nodes in each, and the years that stand for the limit.
_GROUPS, _GROUP_NODES, _SETTLING_YEARS = 3, 8, 30


class Totals(NamedTuple):
    """The sums by class from which a scale is designed, each shaped (table, class)."""

    # Under the criterion's weights: the class's share, and that times its fair relativity.
    shares: Array
    claims: Array
    # Its share of the a priori premium.
    tariff: Array

    def take(self, index: Array | int) -> "Totals":
        return Totals(*(values[index] for values in self))


@dataclass
class Screen:
    """A few risks on which many tables are scored at once, approximately.

    A risk that drifts is here redrawn with some probability each year, which gives it the same
    autocorrelation.
    """

    outcome: Outcome
    risks: Array
    # Shaped (3, risk), with a row for each field of `Totals`.
    weights: Array
    year_weights: Array | None
    entry: int
    # The share of each node's policies that has each risk a year later, shaped (risk, next risk).
    drift: Array | None = None

    @classmethod
    def of(cls, bands: list[Band], design: Design, nodes: int) -> Self:
        lasting = [Band(band.model.take([0]).lasting(), band.weight) for band in bands]
        mix, entry = RiskNodes(lasting).estimate(), design.ladder.entry
        outcome = bands[0].model.outcome
        assert entry is not None
        criterion_weights = mix.weighted(design.power)
        weights = np.array([criterion_weights, criterion_weights * mix.fair, mix.tariff])
        common = design.horizon.weights, entry
        if not drifts(bands):
            return cls(outcome, *condensed(mix.risks, weights, nodes), *common)
        means = np.array([band.rates[0] for band in bands])
        shares = np.bincount(mix.band, criterion_weights)
        groups = _groups(np.log(means), shares)
        by_group = [condensed(mix.risks, weights * g[mix.band], _GROUP_NODES) for g in groups]
        risks, weights = (np.hstack(arrays) for arrays in zip(*by_group, strict=True))
        group = np.repeat(np.arange(len(by_group)), [len(rule[0]) for rule in by_group])
        anew = (group[:, None] == group) * weights[0][:, None]
        kept = float(bands[0].model.autocorrelation[0])
        drift = kept * np.eye(len(risks)) + (1 - kept) * anew / anew.sum(axis=0)
        return cls(outcome, risks, weights, *common, drift)

    def work(self, classes: int) -> float:
        """Return roughly the microseconds that one table takes."""
        years = _SETTLING_YEARS if self.drift is not None else 0
        years = years if self.year_weights is None else len(self.year_weights)
        return len(self.risks) * classes * (0.03 + 0.003 * classes + 0.012 * years) + 5

    def totals(self, tables: Array) -> Totals:
        """Return the class totals for a stack of tables of moves, shaped (table, class, claims).

        They are 0 for a table that fails `is_returning`.
        """
        count, classes, columns = tables.shape
        chances = np.exp(chain.log_claim_chances(self.outcome, self.risks, columns))
        # So that no class is more than 1e280 times as common as another.
        chances = np.maximum(chances, 1e-100)
        chances[0] = np.maximum(chances[0], 10 ** (-280 / classes))
        sums, valid = np.zeros((count, classes, 3)), np.flatnonzero(is_returning(tables))
        for batch in blocks(len(valid), classes**2 * len(self.risks), _BLOCK_ELEMENTS):
            sums[valid[batch]] = self._laws(tables[valid[batch]], chances) @ self.weights.T
        return Totals(*np.moveaxis(sums, -1, 0))

    def _laws(self, tables: Array, chances: Array) -> Array:
        """Return the class laws, shaped (table, class, risk)."""
        if self.year_weights is not None:
            first = np.zeros((*tables.shape[:2], len(self.risks)))
            first[:, self.entry] = 1
            return self._over_years(tables, chances, first, self.year_weights)
        laws = _stationary(tables, chances)
        if self.drift is None:
            return laws
        return self._over_years(tables, chances, laws, np.eye(_SETTLING_YEARS)[-1])

    def _over_years(self, tables: Array, chances: Array, law: Array, weights: Array) -> Array:
        count, classes, _ = tables.shape
        leads = (tables.reshape(count, 1, -1) == np.arange(classes)[:, None]).astype(float)
        total = weights[0] * law
        for weight in weights[1:]:
            law = leads @ (law[:, :, None] * chances).reshape(count, -1, len(self.risks))
            law = law if self.drift is None else law @ self.drift
            if weight:
                total += weight * law
        return total


def _groups(log_rates: Array, shares: Array) -> Array:
    """Group the bands by a priori rate, and return a mask shaped (group, band)."""
    if len(np.unique(log_rates.round(9))) <= _GROUPS:
        centres = np.unique(log_rates.round(9))
    else:
        centres = gauss_rules(np.zeros(len(shares), int), log_rates, shares, _GROUPS)[0]
    nearest = np.abs(log_rates[:, None] - centres).argmin(axis=1)
    return np.unique(nearest)[:, None] == nearest


def _stationary(tables: Array, chances: Array) -> Array:
    """Return the stationary laws, shaped (table, class, risk).

    It uses the elimination of Grassmann, Taksar and Heyman, which in a monotone table adds no new
    downward move.
    """
    count, classes, _ = tables.shape
    # By origin, destination, table and risk.
    flows = np.zeros((classes, classes, count, chances.shape[1]))
    origins, all_tables = np.arange(classes)[:, None], np.arange(count)
    for targets, chance in zip(tables.T, chances, strict=True):
        flows[origins, targets, all_tables] += chance
    lowest, highest = tables[..., 0].min(axis=0), tables[..., -1].max(axis=0)
    first = np.searchsorted(highest, np.arange(classes))
    for last in range(classes - 1, 0, -1):
        into, out = slice(first[last], last), slice(lowest[last], last)
        flows[into, last] /= flows[last, out].sum(axis=0)
        flows[into, out] += flows[into, last, None] * flows[last, out]
    laws = np.ones(flows.shape[1:])
    for last in range(1, classes):
        into = slice(first[last], last)
        laws[last] = np.einsum("itr,itr->tr", laws[into], flows[into, last])
    return (laws / laws.sum(axis=0)).swapaxes(0, 1)
