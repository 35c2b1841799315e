"""Refitting only the distribution of the risk, with the a priori rates held at a fit's estimate."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesbm.model.assembly import count_risk
from bayesbm.model.likelihoods.counts import CountLikelihood
from bayesbm.model.names import ModelName
from bayesbm.model.optimise import Optimum, posterior_mode
from bayesbm.model.panels import a_priori_rates
from bayesbm.model.response import Response
from bayesbm.model.terms.given_tariff import GivenTariff
from bayesbm.numerics import Array, blocks
from bayesbm.parallel import in_parallel
from bayesbm.portfolio.census import TARIFF
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.years import Yearly

# The widths of a bin, in the log of a policy's rate and of its expected claims.
_RATE_STEP, _EXPECTED_STEP = 0.25, 0.15
_BLOCK_HISTORIES = 20_000


@dataclass
class HeldRates:
    """A fit's a priori rates held fixed, so that other laws of the risk can be refitted.

    The rates act as a given tariff, which each refitted model may multiply by one number.
    """

    fitted: Response
    centre: Array
    portfolio: Portfolio

    @property
    def has_one_rate(self) -> bool:
        return self.portfolio.segments.columns.empty and self.fitted.year_levels is None

    @cached_property
    def _rates(self) -> Array:
        """The fitted a priori rate of each cell, which is a segment in one year."""
        if self.has_one_rate:
            return np.ones(len(self.portfolio.yearly.year))
        return a_priori_rates(self.fitted, self.centre, self.portfolio.yearly)

    def as_segments(self, rates: Array) -> pd.DataFrame:
        return pd.DataFrame({} if self.has_one_rate else {TARIFF: rates}, range(len(rates)))

    @cached_property
    def binned(self) -> tuple[Yearly, Array]:
        """Similar histories merged at their mean expected claims, and the rate of each bin."""
        yearly = self.portfolio.yearly
        rows, parts = yearly.histories, yearly.parts
        expected = np.bincount(parts["history"], parts["exposure"] * self._rates[parts["segment"]])
        weights, log_rates = rows["policies"].to_numpy(float), np.log(expected / rows["exposure"])
        segment = pd.factorize(np.round(log_rates / _RATE_STEP))[0]
        rates = np.exp(np.bincount(segment, weights * log_rates) / np.bincount(segment, weights))
        keys = {"segment": segment, "bin": np.round(np.log(expected) / _EXPECTED_STEP)}
        sums = rows.assign(**keys, policies=weights, expected=weights * expected)
        sums = sums.groupby([*keys, "claims", "is_open"], as_index=False).sum()
        sums["exposure"] = sums["expected"] / sums["policies"] / rates[sums["segment"]]
        each = np.arange(len(rates))
        return Yearly(sums, sums.assign(history=sums.index), None, each, 0 * each), rates

    def _response(self, name: ModelName, rates: Array) -> Response:
        terms = () if self.has_one_rate else (GivenTariff(),)
        risk = count_risk(name, self.fitted.risk.reference)
        return Response.of(risk, terms, self.as_segments(rates))

    def _likelihoods(self, name: ModelName) -> tuple[CountLikelihood, CountLikelihood]:
        """Return the likelihood of the whole book, and one that is enough to find the mode."""
        response, (binned, rates) = self._response(name, self._rates), self.binned
        cells = replace(self.portfolio.yearly, segment=np.arange(len(self._rates)))
        if response.is_timed:
            whole = response.count_risk.yearly_likelihood(response, cells)
            return whole, whole
        rough = CountLikelihood(self._response(name, rates), binned)
        if self.has_one_rate:
            return CountLikelihood(self._response(name, np.ones(1)), self.portfolio), rough
        return CountLikelihood(response, cells), rough

    def fit(self, name: ModelName) -> tuple[Response, Optimum, Array]:
        """Fit the named model, and return its response, its mode and its log likelihoods.

        Those are at the mode, for one policy of each record or history. `weights` counts them.
        """
        whole, rough = self._likelihoods(name)
        start = None
        if set(whole.response.scalars) == set(self.fitted.scalars) and not self.has_one_rate:
            start = np.r_[0, self.centre[1 : len(self.fitted.scalars)]]
        mode, rows = posterior_mode(rough, start=start), np.arange(len(whole.weights))
        batches = (rows[batch] for batch in blocks(len(rows), 1, _BLOCK_HISTORIES))
        each = in_parallel(lambda batch: whole.pointwise(mode.vector[None], batch)[0], batches)
        values = np.concatenate(list(each))
        if whole.yearly is None and whole.records:
            values = whole.by_record(values, whole.records)
        return whole.response, mode, values

    @property
    def weights(self) -> Array:
        """The number of policies behind each log likelihood that `fit` returns."""
        records = self.portfolio.records
        kinds = (
            records.policies if records and self.has_one_rate else self.portfolio.yearly.histories
        )
        return kinds["policies"].to_numpy(float)
