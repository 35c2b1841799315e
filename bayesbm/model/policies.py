"""A likelihood's weighted rows as single policies: all of them, or a random sample."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import check_range
from bayesbm.families.history import History
from bayesbm.model.likelihoods.base import Likelihood
from bayesbm.model.likelihoods.counts import HistoryLikelihood
from bayesbm.model.random_claims import draw_claims
from bayesbm.model.risk.base import Simulator
from bayesbm.numerics import Array

# Log likelihoods of this many policies over 4,000 draws take 320 MB.
USUAL_POLICIES = 10_000


@dataclass(frozen=True)
class Policies:
    """Single policies of a likelihood, in the order of its rows. They have no identifiers."""

    likelihood: Likelihood
    # Each policy's row of the likelihood.
    history: Array
    # Each policy's record, where the portfolio has them.
    record: Array | None = None

    @classmethod
    def of(cls, likelihood: Likelihood, most: int, seed: int) -> "Policies":
        """Take up to `most` policies. One portfolio and seed give every family the same sample."""
        check_range("policies", most, 0, limits.SINGLE_POLICIES)
        check_range("seed", seed, 0, 2**63 - 1)
        records = likelihood.records
        weights = likelihood.weights if records is None else records.policies["policies"]
        ends = np.cumsum(np.asarray(weights).round().astype(np.int64))
        if ends[-1] <= most:
            numbers = np.arange(ends[-1])
        else:
            numbers = np.sort(np.random.default_rng(seed).choice(ends[-1], most, replace=False))
        rows = np.searchsorted(ends, numbers, side="right")
        if records is None:
            return cls(likelihood, rows)
        return cls(likelihood, records.policies["history"].to_numpy()[rows], rows)

    def __len__(self) -> int:
        return len(self.history)

    @property
    def others(self) -> Array:
        """For each row of the likelihood, how many of its policies are not among these."""
        weights = self.likelihood.weights
        return weights - np.bincount(self.history, minlength=len(weights))

    @property
    def by_history(self) -> HistoryLikelihood:
        assert isinstance(self.likelihood, HistoryLikelihood)
        return self.likelihood

    def describe(self) -> str:
        total = self.likelihood.weights.sum()
        if len(self) == total:
            return f"all {total:,.0f} policies"
        return f"a random sample of {len(self):,} of the {total:,.0f} policies"

    def spells(self) -> dict[str, Array]:
        """Return the policies' spells of cover by column name, each shaped (policy, spell).

        Spells are in the order of time. Policies with fewer spells are padded with zeros.
        """
        rows, owner = self.likelihood.spell_rows(self)
        wanted, position = np.unique(owner, return_inverse=True)
        rows = rows[rows["owner"].isin(wanted)]
        across = rows.groupby("owner").cumcount().to_numpy()
        down, width = pd.Index(wanted).get_indexer(rows["owner"]), across.max() + 1
        way_out = "Ask for fewer policies."
        limits.enforce("Policies × spells", len(self) * width, limits.SINGLE_SPELLS, way_out)
        spells = {}
        for name in rows.columns.drop("owner"):
            table = np.zeros((len(wanted), width), rows[name].dtype)
            table[down, across] = rows[name]
            spells[name] = table[position]
        return spells

    def gaps(self, spells: dict[str, Array]) -> Array:
        """Return the years from each spell's predecessor to it, shaped (policy, spell)."""
        assert self.by_history.yearly
        years = self.by_history.yearly.year[spells["segment"]]
        return np.maximum(np.diff(years, prepend=years[:, :1]), 0).astype(float)

    def simulator_of_totals(self, volume: Callable[[History], Array]) -> Simulator:
        """Return a simulator of each policy's total, over the years or claims given by `volume`."""

        def totals(vector: Array, rng: np.random.Generator) -> Array:
            likelihood = self.by_history
            hyper, history = likelihood.hyper_and_history(vector[None], self.history)
            return draw_claims(likelihood.family, hyper, volume(history).reshape(-1, 1), rng)[:, 0]

        return totals
