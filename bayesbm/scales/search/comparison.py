"""Rules scored exactly, beside the full Bayesian table and over the draws of a fit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesbm.numerics import Array, evenly_spaced
from bayesbm.parallel import in_parallel
from bayesbm.scales.ageing import AgedPopulation, drifts
from bayesbm.scales.design import Design, Settled
from bayesbm.scales.population import Band, Mix, Population

# Under ageing each draw has a chain of its own for each rate.
_AGED_DRAWS, _AGED_RATES = 40, 4


@dataclass
class Entry:
    """One row of the comparison."""

    name: str
    kind: str
    design: Design
    settled: Settled
    table: Array | None = None

    @property
    def error(self) -> float:
        settled = self.settled
        return self.design.weighted_error(settled.population.estimate, settled.laws, settled.scale)

    @property
    def squared_error(self) -> float:
        """The mean squared error of the premiums, which are in claims a year."""
        settled, design = self.settled, replace(self.design, criterion="squared-rate")
        return design.weighted_error(settled.population.estimate, settled.laws, settled.scale)

    def errors_by_draw(self, shared: Population) -> Array:
        """Return the weighted error under each draw, with the scale's premiums held fixed.

        Lasting risks are judged on the nodes of the `shared` population.
        """
        design, population, scale = self.design, self.settled.population, self.settled.scale
        if isinstance(population, AgedPopulation):
            bands, weights = _few(population.bands, design.power), design.horizon.weights
            rows = evenly_spaced(population.rows - 1, _AGED_DRAWS) + 1
            populations = in_parallel(
                partial(AgedPopulation, bands, population.rules, weights), rows
            )
            return np.array(
                [design.weighted_error(aged.estimate, aged.laws, scale) for aged in populations]
            )
        laws = self.settled.laws if population is shared else design.laws(shared)
        mean, square, by_batch = laws @ scale, laws @ scale**2, []
        for rows in shared.draw_blocks():
            policies, rates = shared.weights(rows), shared.rates(rows)
            fair, weights = shared.risks / rates, policies * rates**design.power
            errors = (weights * (square + fair * (fair - 2 * mean))).sum(axis=1)
            by_batch.append(errors / weights.sum(axis=1) * (policies * rates**2).sum(axis=1))
        return np.concatenate(by_batch)


def _few(bands: list[Band], power: int) -> list[Band]:
    """Return a few bands that stand for all.

    Each is the middle one of a group, and the groups weigh the same under the criterion.
    """
    if len(bands) <= _AGED_RATES:
        return bands
    rising = sorted(bands, key=lambda band: band.rates[0])
    weights = np.cumsum([band.weight * band.rates[0] ** power for band in rising])
    middles = np.searchsorted(weights, (np.arange(_AGED_RATES) + 0.5) / _AGED_RATES * weights[-1])
    shares = np.array([rising[middle].rates[0] ** -power for middle in middles])
    return [
        Band(rising[middle].model, share)
        for middle, share in zip(middles, shares / shares.sum(), strict=True)
    ]


def settled_beside(design: Design, bands: list[Band], like: Settled | None) -> Settled:
    """Design a scale on the nodes of the scale `like`, to save refining a grid.

    If there is none, or if risks drift, the scale gets nodes of its own.
    """
    if like is None or drifts(bands):
        return design.settle(bands)
    laws = design.laws(like.population)
    return Settled(like.population, laws, design.solve(like.population.estimate, laws))


class FullTable:
    """The errors of premiums that use every claim of a policy's history, and no classes."""

    def __init__(self, bands: list[Band]) -> None:
        self._models = [band.model.take([0]) for band in bands]
        rates, weights = np.array([(band.rates[0], band.weight) for band in bands]).T
        self._mix, self.drifts = Mix(weights, rates, rates), drifts(bands)

    def errors(self, years: Array, power: int) -> Array:
        """Return the error after each number of years, in the units of `Design.weighted_error`."""
        mix = self._mix
        variances = np.array([model.remaining_variance(years) for model in self._models])
        return mix.weighted(power) / mix.rates**2 @ variances * (mix.policies @ mix.rates**2)
