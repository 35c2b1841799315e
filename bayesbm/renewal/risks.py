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
    """Policies by state and by their mean risk (across), for the estimate and each draw (down)."""

    def __init__(
        self, groups: pd.DataFrame, draws: Array, rules: Rulebook, outcome: Outcome, seed: int
    ) -> None:
        """`draws` has multiples of the rates and of the dispersions, and the ageing."""
        level, spread, self.kept = draws[..., None]
        rate, dispersion, experience, evidence = groups[MEANS].to_numpy().T
        rate, dispersion, experience = level * rate, spread * dispersion, level * experience
        shape = np.maximum(1 / dispersion + evidence, 0.01 / dispersion)
        mean = rate * shape / (1 / dispersion + experience)
        belief, rng = (mean[0], mean[0] ** 2 / shape[0]), np.random.default_rng(seed)
        told = class_evidence(groups, rules, outcome, belief, self.kept, rng)
        # A class's own claims correct the prior, which a long history outweighs.
        effects = 1 + (told.effects - 1) / (1 + dispersion * experience)
        square = (mean * effects) ** 2 * (1 + 1 / shape) * told.square
        mean = mean * effects * told.mean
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
        """The mean and the variance of the risk, on average over so many years."""
        each = np.arange(years)
        kept = self.kept[..., None] ** np.abs(each[:, None] - each)
        stale = (self.kept**each).mean(axis=1, keepdims=True)
        renewed = kept.mean(axis=(1, 2))[:, None] - stale**2
        mean = self.rate + stale * (self.mean - self.rate)
        return mean, stale**2 * self.variance + renewed * self.prior_variance

    def income(self, moments: Array, states: Array, years: int) -> tuple[Array, float]:
        """Its mean under each draw, and its variance by chance under the estimate."""
        mean, variance = self._over(years)
        rows = states[self.states]

        def averaged(table: Array, draws: slice) -> Array:
            nodes, weights = gamma_nodes(mean[draws], variance[draws])
            return (looked_up(table, rows, nodes) * weights).sum(axis=-1)

        parts = blocks(len(mean), len(rows) * NODES)
        first = np.vstack([averaged(moments[0], draws) for draws in parts])
        spread = np.maximum(averaged(moments[1], slice(1))[0] - first[0] ** 2, 0)
        return first @ self.premium, float(spread @ self.square)

    def drifting(
        self, rules: Rulebook, states: Array, shares: Array
    ) -> Iterator[tuple[float, float]]:
        """Each later year's income at the estimate, and the variance of simulating it.

        A gamma for the average risk would be half a per cent off, and serves only for the spread.
        `shares` are those of ordinary claims and of each kind.
        """
        groups, rng, total = self._groups, self._rng, self.premium.sum()
        points = (np.arange(_SIMULATED) + 0.5) / _SIMULATED * total
        own = np.searchsorted(groups["premium"].cumsum(), points)
        rate, dispersion, state = (
            groups[n].to_numpy()[own] for n in ("rate", "dispersion", "state")
        )
        mean, scale = (np.maximum(np.asarray(part)[own], 1e-9) for part in self._belief)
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
