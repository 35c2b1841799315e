"""A portfolio whose risks drift. A node stands for the policies whose risk now has its value."""

from collections.abc import Iterator

import numpy as np

from bayesbm import limits
from bayesbm.families.ageing import AgeingGamma
from bayesbm.families.belief import Reweighting, reweighted
from bayesbm.numerics import Array
from bayesbm.scales.ageing_chain import AgeingChain
from bayesbm.scales.ladder import Rules
from bayesbm.scales.population import Band, Mix, Population

# The number of nodes and the tolerance of the stationary law: fine for the estimate, and coarse for
# each draw.
_FINE, _COARSE = (120, 1e-9), (40, 1e-5)
_LASTING = 1 - 1e-7


def drifts(bands: list[Band]) -> bool:
    """Return whether risks change enough from year to year to need the chain of drifting risks."""
    return bool(bands[0].model.autocorrelation[0] < _LASTING)


class AgedPopulation(Population):
    """The distribution of policies over risks and classes, when risks drift.

    `laws` has the class probabilities at each risk, shaped (node, class). With drift they depend on
    the model's parameters, so they hold only for the draw numbered `row`.
    """

    def __init__(
        self, bands: list[Band], rules: Rules, year_weights: Array | None, row: int = 0
    ) -> None:
        limits.enforce(
            f"Entries of {rules.name}, under ageing",
            len(rules.moves) * rules.counts,
            limits.AGED_RULES,
        )
        self.bands, self.rows, self.outcome = bands, bands[0].model.rows, AgeingGamma.outcome
        self.is_banded, self.is_exact, self.rules = len(bands) > 1, False, rules
        nodes, tolerance = _COARSE if row else _FINE
        by_band = [band.model.take([row]).parameters().values() for band in bands]
        shapes, rates, ageing = (np.vstack(values) for values in zip(*by_band, strict=True))
        ageing = np.minimum(ageing, _LASTING)
        self._chain = chain = AgeingChain(rules, shapes / rates, 1 / shapes, ageing, nodes)
        self._shares = np.array([[band.weight] for band in bands])
        if year_weights is None:
            joint = chain.by_risk(*chain.in_the_limit(tolerance))
        else:
            years = zip(year_weights, chain.from_entry(), strict=False)
            joint = np.sum([weight * chain.by_risk(*year) for weight, year in years], axis=0)
        # Sharing among three nodes can leave a trace below 0 where there is next to nobody.
        joint = np.maximum(joint, 0) + 1e-200
        totals = joint.sum(axis=-1, keepdims=True)
        self._within = totals[..., 0] / totals.sum(axis=1)
        self.laws = (joint / totals).reshape(-1, len(rules))
        self.band = np.arange(len(bands)).repeat(chain.risks.shape[1])
        self.risks = (chain.rates * chain.risks).ravel()

    def mix(self, row: int, reweighting: Reweighting | None = None) -> Mix:
        within = np.array([reweighted(band_weights, reweighting) for band_weights in self._within])
        rates = self._chain.rates.repeat(within.shape[1])
        return Mix((self._shares * within).ravel(), rates, self.risks)

    def yearly_shares(self) -> Iterator[Array]:
        """Yield each class's share of the a priori premium, in each year from entry on."""
        tariff = (self._shares * self._chain.rates).ravel()
        years = (tariff @ joint.sum(axis=1) for joint, _ in self._chain.from_entry())
        return (self.rules.by_class(states) / tariff.sum() for states in years)
