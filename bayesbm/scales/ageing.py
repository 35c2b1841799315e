"""A portfolio whose risks drift. A node stands for the policies whose risk now has its value."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayesbm import limits
from bayesbm.families.belief import Reweighting, reweighted
from bayesbm.numerics import Array
from bayesbm.parallel import in_parallel
from bayesbm.progress import tracked
from bayesbm.scales.ageing_chain import AgeingChain
from bayesbm.scales.ladder import Ladder, Rules
from bayesbm.scales.population import LastingPopulation, Population
from bayesbm.scales.risk_nodes import Band, Mix, RiskNodes

# The number of nodes and the tolerance of the stationary law: fine for the estimate, and coarse for
# each draw.
_FINE, _COARSE = (120, 1e-9), (40, 1e-5)
_LASTING = 1 - 1e-7
# Each draw needs a chain for each band. These bound the chains, and the draws.
_MOST_CHAINS, _LEAST_DRAWS, _MOST_DRAWS = 600, 40, 200
_COMPARED_BANDS = 4


def drifts(bands: list[Band]) -> bool:
    """Return whether risks change enough from year to year to need the chain of drifting risks."""
    return bool(bands[0].model.autocorrelation[0] < _LASTING)


def population_of(bands: list[Band], ladder: Ladder, year_weights: Array | None) -> Population:
    """Return the population of these bands under these classes, on its coarsest grid."""
    if not (drifts(bands) and isinstance(ladder, Rules)):
        return LastingPopulation(bands, ladder, year_weights, RiskNodes(bands))
    most_draws = int(np.clip(_MOST_CHAINS // len(bands), _LEAST_DRAWS, _MOST_DRAWS))
    return AgeingPopulation(bands, ladder, year_weights, most_draws)


class _Solved(NamedTuple):
    """The chain, node shares and class laws of an ageing population under one parameter draw."""

    chain: AgeingChain
    # The share of a band's policies at each of its nodes, shaped (band, node of the band).
    within: Array
    laws: Array


@dataclass(eq=False)
class AgeingPopulation(Population):
    """A population whose risks drift from year to year.

    The nodes and their class laws then depend on the parameters. Each draw therefore needs a
    separate chain, and only `most_draws` draws are taken.
    """

    ladder: Rules
    most_draws: int

    def __post_init__(self) -> None:
        rules = self.ladder
        entries = len(rules.moves) * rules.counts
        limits.enforce(f"Entries of {rules.name}, under ageing", entries, limits.AGED_RULES)

    def _solved(self, row: int) -> _Solved:
        nodes, tolerance = _COARSE if row else _FINE
        by_band = [band.model.take([row]).parameters().values() for band in self.bands]
        shapes, rates, ageing = (np.vstack(values) for values in zip(*by_band, strict=True))
        ageing = np.minimum(ageing, _LASTING)
        chain = AgeingChain(self.ladder, shapes / rates, 1 / shapes, ageing, nodes)
        if self.year_weights is None:
            joint = chain.by_risk(*chain.in_the_limit(tolerance))
        else:
            years = zip(self.year_weights, chain.from_entry(), strict=False)
            joint = np.sum([weight * chain.by_risk(*year) for weight, year in years], axis=0)
        # Sharing among three nodes can leave a trace below 0 where there is next to nobody.
        joint = np.maximum(joint, 0) + 1e-200
        totals = joint.sum(axis=-1, keepdims=True)
        laws = (joint / totals).reshape(-1, len(self.ladder))
        return _Solved(chain, totals[..., 0] / totals.sum(axis=1), laws)

    @cached_property
    def _at_estimate(self) -> _Solved:
        return self._solved(0)

    @property
    def _band_shares(self) -> Array:
        return np.array([[band.weight] for band in self.bands])

    def _mix(self, solved: _Solved, reweighting: Reweighting | None = None) -> Mix:
        within = np.array([reweighted(shares, reweighting) for shares in solved.within])
        band, rates = np.arange(len(within)).repeat(within.shape[1]), solved.chain.rates
        risks = (rates * solved.chain.risks).ravel()
        return Mix((self._band_shares * within).ravel(), rates[band, 0], risks, band)

    @property
    def laws(self) -> Array:
        return self._at_estimate.laws

    def mix(self, reweighting: Reweighting | None = None) -> Mix:
        return self._mix(self._at_estimate, reweighting)

    @cached_property
    def _draws(self) -> list[tuple[Mix, Array]]:
        def draw(row: int) -> tuple[Mix, Array]:
            solved = self._solved(row) if row else self._at_estimate
            return self._mix(solved).take(np.newaxis), solved.laws

        rows = self.draw_rows(self.most_draws)
        progress = tracked(list(rows), "Following the drifting risks for each draw")
        return [result for _, result in zip(progress, in_parallel(draw, rows), strict=True)]

    def draws(self, most: int | None = None) -> Iterator[tuple[Mix, Array]]:
        """Yield the draws one at a time. They are few already, so `most` leaves none out."""
        return iter(self._draws)

    def yearly_shares(self, rules: Rules) -> Iterator[Array]:
        chain = self._at_estimate.chain
        tariff = (self._band_shares * chain.rates).ravel()
        years = (tariff @ joint.sum(axis=1) for joint, _ in chain.from_entry())
        return (rules.by_class(states) / tariff.sum() for states in years)

    def for_comparing_rules(self, power: int) -> Self:
        return replace(self, bands=_few(self.bands, power), most_draws=_LEAST_DRAWS)

    @property
    def notes(self) -> list[str]:
        note = (
            "Risks drift, and each class is judged by its policies' risk of the coming year. Only "
            "efficiency and retention are those of a policyholder whose risk stays as it is."
        )
        if self.draw_count:
            note += f" The intervals rest on {min(self.draw_count, self.most_draws)} draws."
        return [note]


def _few(bands: list[Band], power: int) -> list[Band]:
    """Return a few bands of a priori rates that represent all of them.

    The bands are grouped by rate into groups of equal weight × rate^`power`, and the middle band of
    each group is kept.
    """
    if len(bands) <= _COMPARED_BANDS:
        return bands
    rising = sorted(bands, key=lambda band: band.rates[0])
    weights = np.cumsum([band.weight * band.rates[0] ** power for band in rising])
    centres = (np.arange(_COMPARED_BANDS) + 0.5) / _COMPARED_BANDS
    middles = [rising[middle] for middle in np.searchsorted(weights, centres * weights[-1])]
    shares = np.array([band.rates[0] ** -power for band in middles])
    pairs = zip(middles, shares / shares.sum(), strict=True)
    return [Band(band.model, share) for band, share in pairs]
