"""A portfolio's weighted rows as single policies: all of them, or a random sample."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import check_range
from bayesbm.model.likelihood import Likelihood
from bayesbm.model.size_likelihood import AnyLikelihood, SizeLikelihood
from bayesbm.numerics import Array

# Log likelihoods of this many policies over 4,000 draws take 320 MB.
USUAL_POLICIES = 10_000


@dataclass(frozen=True)
class Policies:
    """Policies come in the order of their histories, as a portfolio has no identifiers."""

    likelihood: AnyLikelihood
    # Each policy's row of the likelihood.
    history: Array
    # Each policy's record, where the portfolio has them.
    record: Array | None

    @classmethod
    def of(cls, likelihood: AnyLikelihood, most: int, seed: int) -> "Policies":
        """One portfolio and one seed give the same sample for every family."""
        check_range("policies", most, 1, limits.SINGLE_POLICIES)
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
            return cls(likelihood, rows, None)
        return cls(likelihood, records.policies["history"].to_numpy()[rows], rows)

    def __len__(self) -> int:
        return len(self.history)

    @property
    def others(self) -> Array:
        """How many policies of each history are not among these."""
        weights = self.likelihood.weights
        return weights - np.bincount(self.history, minlength=len(weights))

    @property
    def by_history(self) -> Likelihood:
        assert isinstance(self.likelihood, Likelihood)
        return self.likelihood

    def describe(self) -> str:
        total = self.likelihood.weights.sum()
        if len(self) == total:
            return f"all {total:,.0f} policies"
        return f"a random sample of {len(self):,} of the {total:,.0f} policies"

    def constants(self) -> Array:
        """What makes the log likelihood of each policy's history that of what is observed of it."""
        if isinstance(self.likelihood, SizeLikelihood):
            return np.zeros(len(self))
        if self.record is None:
            history = self.likelihood.history[self.history]
            return self.likelihood.family.outcome.log_total_constant(history)
        own = self.likelihood.record_constants[self.record]
        return own - self.likelihood.constants[self.history]

    def spells(self) -> dict[str, Array]:
        """Columns shaped (policy, spell), in the order of time, and filled up with empty spells."""
        records = self.likelihood.records
        if isinstance(self.likelihood, SizeLikelihood):
            seen, owner = self.likelihood.seen, self.history
            columns = {
                name: getattr(seen, name) for name in ("owner", "period", "segment", "claims")
            }
            rows = pd.DataFrame({**columns, "amount": self.likelihood.rows.amount})
        elif records is None or self.record is None or not records.is_complete:
            rows, owner = self.likelihood.parts.rename(columns={"history": "owner"}), self.history
        else:
            rows, owner = records.periods.rename(columns={"record": "owner"}), self.record
        wanted, position = np.unique(owner, return_inverse=True)
        rows = rows[rows["owner"].isin(wanted)]
        across = rows.groupby("owner").cumcount().to_numpy()
        down, width = pd.Index(wanted).get_indexer(rows["owner"]), across.max() + 1
        way_out = "Ask for fewer policies."
        limits.enforce("Policies × spells", len(self) * width, limits.SINGLE_SPELLS, way_out)
        found = {}
        measure = "amount" if isinstance(self.likelihood, SizeLikelihood) else "exposure"
        for name in ("period", "segment", measure, "claims"):
            if name in rows:
                table = np.zeros((len(wanted), width), rows[name].dtype)
                table[down, across] = rows[name]
                found[name] = table[position]
        if self.likelihood.structure.ages:
            assert self.by_history.yearly
            years = self.by_history.yearly.year[found["segment"]]
            found["gap"] = np.maximum(np.diff(years, prepend=years[:, :1]), 0).astype(float)
        return found
