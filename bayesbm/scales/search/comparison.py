"""Rules scored exactly, beside the full Bayesian table and over the draws of a fit."""

from dataclasses import dataclass, replace

import numpy as np

from bayesbm.numerics import Array
from bayesbm.scales.ageing import drifts
from bayesbm.scales.design import Design, Settled
from bayesbm.scales.population import Population
from bayesbm.scales.risk_nodes import Band, Mix


@dataclass
class Entry:
    """One set of rules with its designed scale, as a row of the search's comparison."""

    name: str
    kind: str
    design: Design
    settled: Settled
    table: Array | None = None

    def _error_under(self, design: Design) -> float:
        population, scale = self.settled.population, self.settled.scale
        return float(design.weighted_error(population.estimate, population.laws, scale))

    @property
    def error(self) -> float:
        return self._error_under(self.design)

    @property
    def squared_error(self) -> float:
        """The mean squared error of the premiums, which are in claims a year."""
        return self._error_under(replace(self.design, criterion="squared-rate"))

    def errors_by_draw(self, shared: Population) -> Array:
        """Return the weighted error under each draw of `shared`, with the premiums held fixed."""
        design, scale = self.design, self.settled.scale
        draws = shared.under(design.ladder, design.horizon.weights).draws()
        return np.concatenate([design.weighted_error(mix, laws, scale) for mix, laws in draws])


class FullTable:
    """The benchmark of premiums that use a policy's whole claim history, with no classes."""

    def __init__(self, bands: list[Band]) -> None:
        self._models = [band.model.take([0]) for band in bands]
        rates, weights = np.array([(band.rates[0], band.weight) for band in bands]).T
        self._mix, self.drifts = Mix(weights, rates, rates, np.arange(len(bands))), drifts(bands)

    def errors(self, years: Array, power: int) -> Array:
        """Return the error after each number of years, in the units of `Design.weighted_error`."""
        mix = self._mix
        variances = np.array([model.remaining_variance(years) for model in self._models])
        return mix.weighted(power) / mix.rates**2 @ variances * mix.mean_of(mix.rates**2)
