"""What is believed of the risks in each state of a renewed book.

A policy's relative risk is a gamma with the mean and the variance that the fit gives it after its
history, moved by what its first class tells.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbm.families.ageing import RelativeRisk
from bayesbm.families.outcomes import Outcome
from bayesbm.numerics import Array, blocks
from bayesbm.renewal.class_evidence import class_evidence
from bayesbm.renewal.gammas import NODES, gamma_nodes, looked_up
from bayesbm.scales.rulebook import Rulebook

# Columns of the groups of policies that are means, weighted by their premiums.
MEANS = ["rate", "dispersion", "experience", "evidence"]
# The width, in the log, within which means are taken together.
_MEAN_BAND = 0.25
_SIMULATED = 500_000


class Risks:
    """The risks of policies, pooled by state and by mean risk.

    `rate`, `mean` and the variances are shaped (draw, pool), with the estimate first.
    """

    def __init__(
        self, groups: pd.DataFrame, draws: Array, rules: Rulebook, outcome: Outcome, seed: int
    ) -> None:
        """Work out the belief about each group's risk under each draw, and pool the groups.

        `draws` is shaped (3, draw): a multiple of the rates, one of the dispersions, and the
        ageing.
        """
        level, spread, self.kept = draws[..., None]
        rate, dispersion, experience, evidence = groups[MEANS].to_numpy().T
        rate, dispersion, experience = level * rate, spread * dispersion, level * experience
        shape = np.maximum(1 / dispersion + evidence, 0.01 / dispersion)
        mean = rate * shape / (1 / dispersion + experience)
        belief, rng = (mean[0], mean[0] ** 2 / shape[0]), np.random.default_rng(seed)
        from_class = class_evidence(groups, rules, outcome, belief, self.kept, rng)
        # A class's own claims correct the prior, which a long history outweighs.
        effects = 1 + (from_class.effects - 1) / (1 + dispersion * experience)
        square = (mean * effects) ** 2 * (1 + 1 / shape) * from_class.square
        mean = mean * effects * from_class.mean
        self._groups, self._rng = groups, rng
        self._belief = RelativeRisk(mean[0] / rate[0], (square[0] / mean[0] - mean[0]) / rate[0])
        keys = np.column_stack([groups["state"], np.log(mean[0]) // _MEAN_BAND])
        keys, group = np.unique(keys, axis=0, return_inverse=True)
        premium, self.states = groups["premium"].to_numpy(), keys[:, 0].astype(int)
        self.premium = np.bincount(group.ravel(), premium)
        self.square = np.bincount(group.ravel(), groups["square"])
        shares = premium / self.premium[group.ravel()]
        merging = sparse.csr_array((shares, (np.arange(len(groups)), group.ravel())))
        self.rate, self.mean = rate @ merging, mean @ merging
        self.variance = square @ merging - self.mean**2
        self.prior_variance = (rate**2 * dispersion) @ merging

    def _over(self, years: int) -> tuple[Array, Array]:
        """Return the mean and the variance of the risk averaged over the next `years` years."""
        lags = np.arange(years)
        correlations = self.kept[..., None] ** np.abs(lags[:, None] - lags)
        stale = (self.kept**lags).mean(axis=1, keepdims=True)
        renewed = correlations.mean(axis=(1, 2))[:, None] - stale**2
        mean = self.rate + stale * (self.mean - self.rate)
        return mean, stale**2 * self.variance + renewed * self.prior_variance

    def income(self, moments: Array, states: Array, years: int) -> tuple[Array, float]:
        """Return the expected income under each draw, and its process variance at the estimate.

        `moments` are the relativity's first two after `years` years, shaped (2, state, risk).
        """
        mean, variance = self._over(years)
        rows = states[self.states]

        def averaged(table: Array, draws: slice) -> Array:
            nodes, weights = gamma_nodes(mean[draws], variance[draws])
            return (looked_up(table, rows, nodes) * weights).sum(axis=-1)

        batches = blocks(len(mean), len(rows) * NODES)
        first = np.vstack([averaged(moments[0], draws) for draws in batches])
        spread = np.maximum(averaged(moments[1], slice(1))[0] - first[0] ** 2, 0)
        return first @ self.premium, float(spread @ self.square)

    def drifting(
        self, rules: Rulebook, states: Array, shares: Array
    ) -> Iterator[tuple[float, float]]:
        """Yield each later year's simulated income under ageing, and its Monte Carlo variance.

        The simulation uses the estimated parameters. The gamma approximation in `income` would be
        half a per cent off, so it serves only for the spread. `shares` divide the claims into
        ordinary ones and each kind.
        """
        groups, rng, total = self._groups, self._rng, self.premium.sum()
        points = (np.arange(_SIMULATED) + 0.5) / _SIMULATED * total
        group = np.searchsorted(groups["premium"].cumsum(), points)
        rate, dispersion, state = (
            groups[n].to_numpy()[group] for n in ("rate", "dispersion", "state")
        )
        mean, scale = (np.maximum(np.asarray(parameter)[group], 1e-9) for parameter in self._belief)
        belief, state = RelativeRisk(mean, scale), states[state]
        assert rules.premiums is not None
        while True:
            claims = rng.poisson(rate * rng.gamma(belief.mean / belief.scale, belief.scale))
            kinds = list(rng.multinomial(claims, shares).T[1:]) if rules.all_kinds else []
            counted = claims - sum(kinds[len(rules.kinds) :])
            state = rules.moves[state, rules.column_of(counted, kinds[: len(rules.kinds)])]
            belief = belief.given(rate, claims).aged(dispersion, self.kept[0, 0])
            paid = total * rules.premiums[state] / 100
            yield float(paid.mean()), float(paid.var()) / _SIMULATED
