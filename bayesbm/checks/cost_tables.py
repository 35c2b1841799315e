"""A book's cost against its premiums: by factor, by year and by number of claims."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesbm.checks.combinations import Cells
from bayesbm.checks.misses import CAPPED_AT, fails
from bayesbm.checks.yearly_levels import YearlyLevels
from bayesbm.families.history import NEWCOMER, History
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.sizes.balancing import ClaimPrices, ExpectedClaims
from bayesbm.model.likelihoods.sizes import SizeLikelihood
from bayesbm.model.observations import cost_entries, records_with_amounts
from bayesbm.numerics import Array
from bayesbm.portfolio.census import TARIFF

# A row fails only if it misses by more than this share, as well as by more than chance.
_MATERIAL = 0.1
_BANDS, _MOST_ALIKE = 5, 5
# With fewer amounts than this beyond one a year, their variance is unknown.
_LEAST_FREEDOM = 30
_TRIMMED_SHARE, _LEAST_TRIMMED = 0.001, 2


@dataclass
class CostedBook:
    counts: Fit
    sizes: Fit

    @cached_property
    def entries(self) -> pd.DataFrame:
        return cost_entries(self.counts.portfolio, self.sizes.response.size_risk.basis)

    @cached_property
    def claims(self) -> ExpectedClaims:
        return ExpectedClaims.of(self.counts)

    def _by_record(self, column: str) -> Array:
        return np.bincount(self.entries["record"], self.entries[column], len(self._policies))

    @cached_property
    def _policies(self) -> Array:
        return records_with_amounts(self.counts.portfolio).policies["policies"].to_numpy(float)

    @cached_property
    def prices(self) -> ClaimPrices:
        """The price of a claim by segment and record. It is NaN where the model has no mean."""
        return self._prices_after(0, 0.0)

    def _prices_after(self, claims: int, size: float) -> ClaimPrices:
        """Return the price of a claim by segment and record, after `claims` more claims a policy.

        Each added claim costs `size` times the mean claim.
        """
        sizes, likelihood, records = self.sizes, self.sizes.likelihood, len(self.claims.policies)
        if isinstance(likelihood, SizeLikelihood):
            balance = likelihood.risk.balance
            return ClaimPrices.of(likelihood, sizes.centre, balance, records, (claims, size))
        model = sizes.response.risk.family_at(
            sizes.centre, np.exp(sizes.response.log_levels(sizes.centre))
        )
        mean = model.prior_mean().item()
        amounts = np.maximum(self.costs, 0) + (claims * size * mean if claims else 0)
        past = History.of(0, self._by_record("claims") + claims, amounts)
        levels = np.full(len(self.counts.portfolio.segments), mean)
        return ClaimPrices(0.0, levels, model.moment(1, past) / model.moment(1, NEWCOMER))

    @property
    def cost(self) -> float:
        return float(self.entries["policies"] @ self.entries["cost"])

    @property
    def premium(self) -> float:
        return float(self.claims.policies @ self.prices.premiums(self.claims))

    @cached_property
    def _tested(self) -> pd.DataFrame:
        """The cost entries with their `claim_price`, and their `priced` and `trimmed` cost.

        Trimming caps the largest losses, so that no single one decides a test.
        """
        entries, prices = self.entries, self.prices
        claim_price = (
            prices.floor + prices.levels[entries["segment"]] * prices.factors[entries["record"]]
        )
        units = claim_price * np.maximum(entries["claims"], 1)
        relative = (entries["cost"] / units).to_numpy()
        order = np.argsort(-relative)
        above = entries["policies"].to_numpy()[order].cumsum()
        trimmed = max(_TRIMMED_SHARE * above[-1], min(_LEAST_TRIMMED, above[-1] - 1))
        most = max(relative[order][np.searchsorted(above, trimmed, side="right")], 1)
        return entries.assign(
            claim_price=claim_price,
            priced=claim_price * entries["claims"],
            trimmed=units * relative.clip(-most, most),
        )

    def by_factor(self) -> pd.DataFrame:
        rows, portfolio = self._tested, self.counts.portfolio
        weights, count = rows["policies"], len(portfolio.segments)
        measures = {
            "actual": rows["cost"],
            "trimmed": rows["trimmed"],
            "square": rows["trimmed"] ** 2,
        }
        sums = pd.DataFrame(
            {k: np.bincount(rows["segment"], weights * v, count) for k, v in measures.items()}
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
        spread = weights @ (
            (rows["trimmed"] / rows["claim_price"]) ** 2 / np.maximum(rows["claims"], 1)
        )
        usual = expected**2 / table["expected_claims"] * spread / (weights @ rows["claims"])
        error = np.sqrt(np.maximum(table["square"], usual)) / expected
        table["actual_to_expected"], table["std_error"] = table["actual"] / table["expected"], error
        table["gap"] = table["trimmed"] / expected - 1
        table["fails"] = _fails(table["gap"], error)
        table["claims"] = table["claims"].round().astype(int)
        shown = ["factor", "level", "claims", "actual", "expected", "actual_to_expected"]
        return table[[*shown, "std_error", "fails", "gap"]]

    def by_number_of_claims(self) -> pd.DataFrame:
        """Compare the mean claim with its price, by the policy's number of claims in the period.

        Each row is tested against the first.
        """
        rows = self._tested.query("claims > 0")
        weights = rows["policies"]
        level = (weights @ rows["trimmed"]) / (weights @ rows["priced"])
        misses = (rows["trimmed"] - level * rows["priced"]) ** 2
        usual = rows["claim_price"] * rows["priced"]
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

    def by_year(self) -> pd.DataFrame:
        """Compare each year's mean claim with its price."""
        rows, label = self._claims_by_year, self.counts.portfolio.calendar.label
        sums = rows[["claims", "cost", "a_priori"]].mul(rows["policies"], axis=0)
        sums = sums.groupby(rows["year"]).sum()
        capped = self.mean_claims[0]
        error = np.sqrt(1 / capped.weights - 1 / capped.weights.sum())
        return pd.DataFrame(
            {
                "period": map(label, capped.years),
                "claims": sums["claims"].round().astype(int).to_numpy(),
                "mean_cost": (sums["cost"] / sums["claims"]).to_numpy(),
                "mean_price": (sums["a_priori"] / sums["claims"]).to_numpy(),
                "std_error": error,
                "fails": _fails(pd.Series(capped.levels - 1), pd.Series(error)),
            }
        )

    @cached_property
    def _claims_by_year(self) -> pd.DataFrame:
        """The cost entries that have claims, with the columns `year`, `a_priori` and `capped`.

        `a_priori` is the price of the claims for a newcomer, as an experience-rated price would
        depend on the amounts under test. `capped` is the ratio of cost to that price, capped at a
        quantile.
        """
        rows, prices = self._tested.query("claims > 0"), self.prices
        portfolio = self.counts.portfolio
        years = portfolio.calendar.years(rows["period"].to_numpy())
        a_priori = (prices.floor + prices.levels[rows["segment"]]) * rows["claims"]
        most = max((rows["cost"] / a_priori).quantile(CAPPED_AT), 1)
        return rows.assign(
            year=0 if portfolio.why_not_yearly() else years,
            a_priori=a_priori,
            capped=(rows["cost"] / a_priori).clip(-most, most),
        )

    def cells(self) -> Cells:
        """Total the capped costs by segment and year, in units of the mean claim."""
        rows = self._claims_by_year
        ratios = rows["capped"].clip(lower=0)
        ratios /= max(np.average(ratios, weights=rows["policies"] * rows["claims"]), 1e-300)
        sums = rows[["claims"]].assign(actual=ratios * rows["claims"])
        # A policy's claims may be alike in size, so policies are the units of chance.
        misses = np.bincount(rows["record"], sums["actual"] - sums["claims"], len(self._policies))
        dispersion = max(self._policies @ misses**2 / (rows["policies"] @ rows["claims"]), 1e-12)
        sums = sums.mul(rows["policies"], axis=0).groupby([rows["segment"], rows["year"]]).sum()
        segment, year, claims, actual = (
            column.to_numpy() for _, column in sums.reset_index().items()
        )
        return Cells(segment, year, actual, claims, dispersion * claims)

    @cached_property
    def mean_claims(self) -> list[YearlyLevels]:
        """Two measures of each year's claim sizes; none unless several years have claims.

        The first is the mean with the largest claims capped. The second is the cube of the mean
        cube root, which inflation moves as much, and which large losses hardly disturb.
        """
        if self._claims_by_year["year"].nunique() < 2:
            return []
        rows = self._claims_by_year
        weights, relative = rows["policies"], rows["cost"] / rows["a_priori"]
        capped = _by_year(rows["capped"], rows)
        roots, alike = np.cbrt(relative.clip(lower=0)), rows["claims"].clip(upper=_MOST_ALIKE)
        # The average of several claims has a larger root than one claim has.
        usual = (weights * roots).groupby(alike).sum() / weights.groupby(alike).sum()
        typical = _by_year((roots / alike.map(usual)).fillna(1), rows)
        return [capped, YearlyLevels(typical.years, typical.levels**3, typical.weights / 9)]

    @cached_property
    def mean_claim_error(self) -> float:
        """The sampling error of the book's mean claim, as a share of it."""
        policies, claims = self._policies, self._by_record("claims")
        misses = self.costs - claims * self.cost / (policies @ claims)
        return float(np.sqrt(policies @ misses**2) / self.cost)

    @property
    def costs(self) -> Array:
        """The cost of one policy of each record."""
        return self._by_record("cost")

    @property
    def yearly_history(self) -> Array:
        """Each record's row among the portfolio's yearly histories."""
        portfolio = self.counts.portfolio
        history = records_with_amounts(portfolio).policies["history"].to_numpy()
        return history if portfolio.why_not_yearly() else np.arange(len(history))

    def size_relativities(self, further_claim: float | None = None) -> Array:
        """Return each record's price of a claim over a newcomer's.

        With `further_claim`, it is the price after one more claim of that share of the mean.
        """
        prices = self.prices if further_claim is None else self._prices_after(1, further_claim)
        level = prices.levels.mean()
        return (prices.floor + level * prices.factors) / (prices.floor + level)


def _by_year(ratios: pd.Series, rows: pd.DataFrame) -> YearlyLevels:
    """Average the ratios of cost to price by year, each weighted by its number of claims."""
    claims = rows["policies"] * rows["claims"]
    counts = claims.groupby(rows["year"]).sum()
    means = (claims * ratios).groupby(rows["year"]).sum() / counts
    overall = np.average(means, weights=counts)
    squares = claims @ (ratios - rows["year"].map(means)) ** 2
    freedom = rows["policies"].sum() - len(counts)
    variance = max(squares / freedom / overall**2, 1e-12) if freedom >= _LEAST_FREEDOM else 1e12
    return YearlyLevels(
        counts.index.to_numpy(), means.to_numpy() / overall, counts.to_numpy() / variance
    )


def _fails(miss: pd.Series, error: pd.Series) -> pd.Series:
    return fails(miss, error, miss.abs() > _MATERIAL)


def _levels(values: pd.Series, exposure: Array) -> pd.Series:
    """Return each segment's level, with a numeric factor in bands of about equal exposure."""
    if values.dtype.kind != "f":
        return values
    totals = pd.Series(exposure).groupby(values).sum()
    bands = ((totals.cumsum() - totals / 2) / totals.sum() * _BANDS).astype(int)
    ends = totals.index.to_series().groupby(bands).agg(["min", "max"])
    names = {
        n: " to ".join(dict.fromkeys(f"{end:.6g}" for end in limits))
        for n, limits in ends.iterrows()
    }
    kind = pd.CategoricalDtype(list(dict.fromkeys(names.values())), ordered=True)
    return values.map(bands.map(names)).astype(kind)
