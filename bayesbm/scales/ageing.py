"""A portfolio whose risks drift: a node is those whose risk is now at that value."""

from collections.abc import Iterator

import numpy as np

from bayesbm import limits
from bayesbm.families.ageing import AgeingGamma
from bayesbm.families.belief import Reweighting, reweighted
from bayesbm.numerics import Array
from bayesbm.scales.ageing_chain import AgeingChain
from bayesbm.scales.ladder import Rules
from bayesbm.scales.population import Band, Mix, Population

# Nodes and the tolerance of the limit: for the estimate, and for each draw.
_FINE, _COARSE = (120, 1e-9), (40, 1e-5)
_LASTING = 1 - 1e-7


def drifts(bands: list[Band]) -> bool:
    """Return whether risks change enough from year to year to need the chain of drifting risks."""
    return bool(bands[0].model.autocorrelation[0] < _LASTING)


class AgedPopulation(Population):
    """Of one row of the models. Unlike the laws of lasting risks, its `laws` hold for no other."""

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
        each = [band.model.take([row]).parameters().values() for band in bands]
        shapes, rates, ageing = (np.vstack(own) for own in zip(*each, strict=True))
        ageing = np.minimum(ageing, _LASTING)
        self._chain = chain = AgeingChain(rules, shapes / rates, 1 / shapes, ageing, nodes)
        self._shares = np.array([[band.weight] for band in bands])
        if year_weights is None:
            joint = chain.by_risk(*chain.in_the_limit(tolerance))
        else:
            years = zip(year_weights, chain.from_entry(), strict=False)
            joint = np.sum([weight * chain.by_risk(*own) for weight, own in years], axis=0)
        # Sharing among three nodes can leave a trace below 0 where there is next to nobody.
        joint = np.maximum(joint, 0) + 1e-200
        totals = joint.sum(axis=-1, keepdims=True)
        self._within = totals[..., 0] / totals.sum(axis=1)
        self.laws = (joint / totals).reshape(-1, len(rules))
        self.band = np.arange(len(bands)).repeat(chain.risks.shape[1])
        self.risks = (chain.rates * chain.risks).ravel()

    def mix(self, row: int, reweighting: Reweighting | None = None) -> Mix:
        within = np.array([reweighted(own, reweighting) for own in self._within])
        rates = self._chain.rates.repeat(within.shape[1])
        return Mix((self._shares * within).ravel(), rates, self.risks)

    def yearly_shares(self) -> Iterator[Array]:
        """Of the a priori premium, from the year of entry on."""
        tariff = (self._shares * self._chain.rates).ravel()
        years = (tariff @ joint.sum(axis=1) for joint, _ in self._chain.from_entry())
        return (self.rules.by_class(states) / tariff.sum() for states in years)
