"""A book's cost against its premiums: by factor, by number of claims, and at the extremes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesbm.checks.misses import reach_of_chance
from bayesbm.families.history import NEWCOMER, History
from bayesbm.fitting.balancing import ClaimPrices, ExpectedClaims
from bayesbm.fitting.fit import Fit
from bayesbm.model.cost_basis import Basis
from bayesbm.model.likelihood import Likelihood
from bayesbm.model.observations import cost_entries
from bayesbm.model.pasts import panels
from bayesbm.model.size_likelihood import SizeLikelihood
from bayesbm.numerics import Array
from bayesbm.portfolio.census import TARIFF

# For all the rows of one table together. A row must also miss by the share that follows.
_MATERIAL = 0.1
_BANDS, _LARGEST = 5, 5
_TRIMMED_SHARE, _LEAST_TRIMMED = 0.001, 2


@dataclass
class CostedBook:
    counts: Fit
    sizes: Fit

    @cached_property
    def entries(self) -> pd.DataFrame:
        likelihood = self.sizes.likelihood
        basis = likelihood.structure.basis if isinstance(likelihood, SizeLikelihood) else Basis()
        return cost_entries(self.counts.portfolio, basis)

    @cached_property
    def claims(self) -> ExpectedClaims:
        return ExpectedClaims.of(self.counts)

    def _by_record(self, column: str) -> Array:
        return np.bincount(self.entries["record"], self.entries[column], len(self.claims.policies))

    @cached_property
    def prices(self) -> ClaimPrices:
        """NaN where the papers' model has no mean."""
        sizes, likelihood, records = self.sizes, self.sizes.likelihood, len(self.claims.policies)
        if isinstance(likelihood, SizeLikelihood):
            return ClaimPrices.of(likelihood, sizes.centre, likelihood.structure.balance, records)
        model = sizes.structure.model(
            sizes.centre, np.exp(sizes.structure.log_levels(sizes.centre))
        )
        past = History.of(0, self._by_record("claims"), np.maximum(self._by_record("cost"), 0))
        levels = np.full(len(self.counts.portfolio.segments), model.prior_mean().item())
        return ClaimPrices(0.0, levels, model.moment(1, past) / model.moment(1, NEWCOMER))

    @property
    def cost(self) -> float:
        return float(self.entries["policies"] @ self.entries["cost"])

    @property
    def premium(self) -> float:
        return float(self.claims.policies @ self.prices.premiums(self.claims))

    @cached_property
    def _tested(self) -> pd.DataFrame:
        """The entries with their `priced` cost, and a `trimmed` one that no single loss rules."""
        entries, prices = self.entries, self.prices
        each = prices.floor + prices.levels[entries["segment"]] * prices.factors[entries["record"]]
        units = each * np.maximum(entries["claims"], 1)
        relative = (entries["cost"] / units).to_numpy()
        order = np.argsort(-relative)
        above = entries["policies"].to_numpy()[order].cumsum()
        trimmed = max(_TRIMMED_SHARE * above[-1], min(_LEAST_TRIMMED, above[-1] - 1))
        most = max(relative[order][np.searchsorted(above, trimmed, side="right")], 1)
        return entries.assign(
            each=each, priced=each * entries["claims"], trimmed=units * relative.clip(-most, most)
        )

    def by_factor(self) -> pd.DataFrame:
        rows, portfolio = self._tested, self.counts.portfolio
        weights, count = rows["policies"], len(portfolio.segments)
        parts = {"actual": rows["cost"], "trimmed": rows["trimmed"], "square": rows["trimmed"] ** 2}
        sums = pd.DataFrame(
            {k: np.bincount(rows["segment"], weights * v, count) for k, v in parts.items()}
        )
        sums["claims"] = portfolio.by_segment("claims")
        sums["expected"] = self.prices.by_segment(self.claims)
        sums["expected_claims"] = self.claims.by_segment(np.ones(len(self.claims.policies)))
        exposure = portfolio.by_segment("exposure")
        factors = portfolio.segments.rename(columns={TARIFF: TARIFF.strip("()")})
        groups = {
            name: sums.groupby(_levels(values, exposure), observed=True).sum()
            for name, values in factors.items()
        }
        table = pd.concat(groups, names=["factor", "level"]).reset_index().astype({"level": str})
        expected = table["expected"] * sums["trimmed"].sum() / sums["expected"].sum()
        spread = weights @ ((rows["trimmed"] / rows["each"]) ** 2 / np.maximum(rows["claims"], 1))
        usual = expected**2 / table["expected_claims"] * spread / (weights @ rows["claims"])
        error = np.sqrt(np.maximum(table["square"], usual)) / expected
        table["actual_to_expected"], table["std_error"] = table["actual"] / table["expected"], error
        table["fails"] = _fails(table["trimmed"] / expected - 1, error)
        table["claims"] = table["claims"].round().astype(int)
        shown = ["factor", "level", "claims", "actual", "expected", "actual_to_expected"]
        return table[[*shown, "std_error", "fails"]]

    def by_number_of_claims(self) -> pd.DataFrame:
        """By the claims that the policy had in the period. Each row is tested against the first."""
        rows = self._tested.query("claims > 0")
        weights = rows["policies"]
        level = (weights @ rows["trimmed"]) / (weights @ rows["priced"])
        misses = (rows["trimmed"] - level * rows["priced"]) ** 2
        usual = rows["each"] * rows["priced"]
        usual *= np.average(misses / usual, weights=weights)
        sums = rows[["claims", "cost", "priced", "trimmed"]].assign(misses=misses, usual=usual)
        table = sums.mul(weights, axis=0).groupby(np.minimum(rows["period_claims"], 3)).sum()
        ratio = table["trimmed"] / table["priced"] / level
        error = np.sqrt(np.maximum(table["misses"], table["usual"])) / table["priced"] / level
        return pd.DataFrame(
            {
                "claims_in_period": table.index.map({1: "1", 2: "2", 3: "3+"}),
                "claims": table["claims"].round().astype(int),
                "mean_cost": table["cost"] / table["claims"],
                "mean_price": table["priced"] / table["claims"],
                "std_error": error,
                "fails": _fails(ratio - ratio.iloc[0], np.hypot(error, error.iloc[0])),
            }
        ).reset_index(drop=True)

    def relativities(self) -> pd.DataFrame:
        """The largest few, and the largest that comes of amounts."""
        likelihood = self.counts.posterior.by_history
        frequency = _frequency_relativities(likelihood, self.counts.centre)[self.claims.history]
        floor, level = self.prices.floor, self.prices.levels.mean()
        size = (floor + level * self.prices.factors) / (floor + level)
        total = frequency * size
        largest = dict.fromkeys([*np.argsort(-total, kind="stable")[:_LARGEST], size.argmax()])
        at = np.array(list(largest))
        years = likelihood.history.years[self.claims.history[at]]
        columns = {"years": years, "claims": self._by_record("claims")[at].astype(int)}
        columns |= {
            "cost": self._by_record("cost")[at],
            "frequency_relativity": 100 * frequency[at],
        }
        return pd.DataFrame(
            {**columns, "size_relativity": 100 * size[at], "relativity": 100 * total[at]}
        )


def _frequency_relativities(likelihood: Likelihood, vector: Array) -> Array:
    """Next year's, for each history."""
    if likelihood.structure.ages and likelihood.yearly:
        each = panels(likelihood.structure, vector, likelihood.yearly)
        return np.concatenate([panel.relativities(len(panel.claims)) for panel in each])
    model, history = likelihood.model_and_history(vector[None])
    with np.errstate(all="ignore"):
        return np.broadcast_to(model.moment(1, history) / model.prior_mean(), (1, len(history)))[0]


def _fails(miss: pd.Series, error: pd.Series) -> pd.Series:
    return miss.abs() > np.maximum(reach_of_chance(len(miss)) * error, _MATERIAL)


def _levels(values: pd.Series, exposure: Array) -> pd.Series:
    """A numeric factor goes in bands of about equal exposure."""
    if values.dtype.kind != "f":
        return values
    totals = pd.Series(exposure).groupby(values).sum()
    bands = ((totals.cumsum() - totals / 2) / totals.sum() * _BANDS).astype(int)
    ends = totals.index.to_series().groupby(bands).agg(["min", "max"])
    names = {
        n: " to ".join(dict.fromkeys(f"{end:.6g}" for end in own)) for n, own in ends.iterrows()
    }
    kind = pd.CategoricalDtype(list(dict.fromkeys(names.values())), ordered=True)
    return values.map(bands.map(names)).astype(kind)
