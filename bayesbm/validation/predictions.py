"""Each held-out row's claims and cost, predicted from its policy's earlier rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.sizes.balancing import ExpectedClaims, balanced
from bayesbm.model.observations import cost_entries
from bayesbm.model.panels import log_predictive
from bayesbm.model.risk.lasting import Past
from bayesbm.numerics import Array
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.census import TARIFF
from bayesbm.portfolio.grouping import OBSERVED_TICKS, TICKS, TICKS_PER_YEAR
from bayesbm.pricing import experience
from bayesbm.pricing.size_pricing import SizePricing
from bayesbm.pricing.timeline import Timeline
from bayesbm.validation.holdouts import Holdout
from bayesbm.validation.present import PresentTariff, Reference
from bayesbm.validation.scores import as_poisson

FLAT, AS_GIVEN, TARIFF_MODEL = "flat", "tariff-as-given", "a-priori"


@dataclass
class Predictor:
    """Predicts a holdout's rows. Earlier rows within it count as a policy's past too."""

    book: Book
    held: Holdout
    # By family, and "poisson" among them.
    fits: dict[str, Fit]
    sizes: Fit | None
    present: PresentTariff | None

    def __post_init__(self) -> None:
        self.segments = self.fits["poisson"].response.rating.with_unseen_replaced(
            self.book.segments
        )
        self.pricing = SizePricing(self.sizes, self.segments) if self.sizes else None

    def predictions(self) -> dict[str, pd.DataFrame]:
        """Return the predictions by model.

        The baselines that ignore a policy's claims come first, the best informed last. Each family
        follows.
        """
        by_family = {name: self._counts(fit) for name, fit in self.fits.items()}
        for rows in by_family.values():
            rows["reference"] = self._reference(rows)
        plain, portfolio = by_family["poisson"], self.fits["poisson"].portfolio
        rates = {FLAT: portfolio.claims / portfolio.exposure}
        if TARIFF in self.segments:
            rates[AS_GIVEN] = self.segments[TARIFF].to_numpy()[plain["segment"]]
        baselines = {
            name: as_poisson(plain, plain["exposure"] * rate) for name, rate in rates.items()
        }
        if self.pricing:
            baselines, by_family = self._with_costs(self.pricing, baselines, by_family)
        plain = by_family.pop("poisson")
        return baselines | ({TARIFF_MODEL: plain} if len(self.segments.columns) else {}) | by_family

    @property
    def reference(self) -> Reference:
        if self.present and not self.present.relativity_of:
            return Reference(f'the present premiums in "{self.present.column}"', True, True)
        if TARIFF in self.segments:
            base = "the given tariff"
        elif len(self.segments.columns):
            base = "the rating factors" if self.present else "the rating factors alone"
        else:
            base = "one rate for all"
        if self.present:
            return Reference(f"the present classes with {base}", True)
        return Reference(base, TARIFF in self.segments)

    def _reference(self, rows: pd.DataFrame) -> pd.Series:
        """Return the reference's charge for each row, in proportion to its expected claims."""
        charged = rows["exposure"] * rows.get("charged", 1)
        if self.present and not self.present.relativity_of:
            return charged
        if TARIFF in self.segments:
            return charged * self.segments[TARIFF].to_numpy()[rows["segment"]]
        # Use the model's own a priori rates, so that its interactions are not credited to
        # experience rating.
        return rows["a_priori"] * rows.get("charged", 1)

    def _rows(self, rates: Array, timeline: Timeline) -> pd.DataFrame:
        book, pricing = self.book, self.pricing
        rated = timeline.dated(experience.rated_rows(book, rates))
        charged, kept = "", "rate, years, expected, past_claims"
        if self.present:
            value, join = self.present.values_sql(book)
            mean = f"sum({TICKS} * {value}) FILTER (period >= {self.held.first}) / sum({TICKS})"
            charged = f", {mean} AS charged"
            rated, kept = rated + join, f"{kept}, charged"
        # Rows of one policy, period and segment are one observation, as they are for a fit.
        spells = (
            "(SELECT policy AS owner, period, segment, rate, year, min(start) AS start, "
            f"max(weight) AS weight, sum({OBSERVED_TICKS}) / {TICKS_PER_YEAR} AS exposure, "
            f"1 AS reported, sum(claims)::BIGINT AS claims{charged} FROM {rated} "
            f"WHERE period <= {self.held.last} GROUP BY ALL)"
        )
        sums = experience.past_sums("OVER earlier")
        for name, sql in timeline.sums("OVER earlier").items():
            sums, kept = f"{sums}, {sql} AS {name}", f"{kept}, {name}"
        if pricing:
            spells += f" LEFT JOIN {pricing.experience_rows(book)} USING (owner, period, segment)"
            for name in ("size_claims", "size_amount"):
                total = f"sum({name}::DECIMAL(38, 18)) OVER earlier"
                sums += f", coalesce({total}, 0)::DOUBLE AS past_{name}"
            kept += ", coalesce(cost, 0) AS cost, past_size_claims, past_size_amount"
        return book.database.frame(
            f"SELECT segment, exposure, claims, {kept}, sum(weight) AS rows FROM "
            f"(SELECT *, {sums} FROM {spells} WINDOW earlier AS (PARTITION BY owner "
            "ORDER BY period, start GROUPS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)) "
            f"WHERE period >= {self.held.first} GROUP BY ALL ORDER BY ALL"
        )

    def _counts(self, fit: Fit) -> pd.DataFrame:
        response = fit.response
        rates = np.exp(response.log_levels_of(fit.centre, self.segments))
        timeline = Timeline.up_to(fit, self.book, self.held.first)
        rows = self._rows(rates, timeline)
        rate, years, expected, claims = (
            rows[n].to_numpy() for n in ("rate", "years", "expected", "past_claims")
        )
        by_year = timeline.by_year(rows)
        earlier = Past(
            years, expected, claims, by_year and (by_year[0][..., 0], by_year[1][..., 0])
        )
        model, past = response.count_risk.belief(fit.centre, rate, earlier)
        new = History.of(rows["exposure"], rows["claims"])
        _require_mean(fit, model, past)
        return rows.drop(columns=list(timeline.sums())).assign(
            predicted=new.years * model.moment(1, past),
            a_priori=new.years * model.moment(1, History.of(0 * rate)),
            log_score=log_predictive(model, past, new),
        )

    def _with_costs(
        self,
        pricing: SizePricing,
        baselines: dict[str, pd.DataFrame],
        by_family: dict[str, pd.DataFrame],
    ) -> tuple[dict[str, pd.DataFrame], dict[str, pd.DataFrame]]:
        """Add predicted costs to the baselines and to the families.

        Each family gets the loading that balances it. The baselines get one mean claim for all.
        """
        sizes, portfolio = pricing.fit, pricing.fit.portfolio
        entries = cost_entries(portfolio, pricing.basis)
        mean_claim = entries["policies"] @ entries["cost"] / portfolio.claims

        def costed(rows: pd.DataFrame, claim: float | Array) -> pd.DataFrame:
            counts = rows["predicted"]
            return rows.assign(predicted_cost=counts * claim, flat_cost=counts * mean_claim)

        priced = {}
        for name, rows in by_family.items():
            claims = ExpectedClaims.of(self.fits[name])
            balance = balanced(sizes, claims, entries).response.size_risk.balance
            means = _mean_claims(pricing, rows)
            priced[name] = costed(rows, balance.floor + balance.loading * means)
        return {name: costed(rows, mean_claim) for name, rows in baselines.items()}, priced


def _require_mean(fit: Fit, model: Family, past: History) -> None:
    exists, condition = model.moment_condition(1, past)
    if not np.all(exists):
        raise InputError(f"{fit.response.title} has no premium to score: it needs {condition}.")


def _mean_claims(pricing: SizePricing, rows: pd.DataFrame) -> Array:
    segment = rows["segment"].to_numpy()
    amount = rows["past_size_amount"].clip(lower=0) * pricing.priced_levels[segment]
    past, model = (
        History.of(0, rows["past_size_claims"], amount)[:, None],
        pricing.at_centre(segment),
    )
    _require_mean(pricing.fit, model, past)
    return model.moment(1, past)[:, 0]
