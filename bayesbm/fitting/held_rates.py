"""A book with every a priori rate held at a fit's estimate, so that only the risk's law is open."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesbm.model.likelihood import Likelihood
from bayesbm.model.names import VARYING, ModelName
from bayesbm.model.optimise import Optimum, posterior_mode
from bayesbm.model.pasts import a_priori_rates
from bayesbm.model.rating import Rating
from bayesbm.model.size_likelihood import yearly_likelihood
from bayesbm.model.structure import SLOPE, Structure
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
    """The rates stand as a tariff, which a model may still multiply by one number."""

    fitted: Structure
    centre: Array
    portfolio: Portfolio

    @property
    def has_one_rate(self) -> bool:
        return self.portfolio.segments.columns.empty and self.fitted.trend is None

    @cached_property
    def _rates(self) -> Array:
        """Of each cell."""
        if self.has_one_rate:
            return np.ones(len(self.portfolio.yearly.year))
        return a_priori_rates(self.fitted, self.centre, self.portfolio.yearly)

    def as_segments(self, rates: Array) -> pd.DataFrame:
        return pd.DataFrame({} if self.has_one_rate else {TARIFF: rates}, range(len(rates)))

    @cached_property
    def binned(self) -> tuple[Yearly, Array]:
        """Like histories as one, with their mean expected claims; and the rate of each cell."""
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

    def _structure(self, name: ModelName, rates: Array) -> Structure:
        priors = dict(name.family.hyperpriors)
        priors |= {} if self.has_one_rate else {"mean": "lognormal:0,3"}
        priors |= {SLOPE: "normal:0,1"} if VARYING in name else {}
        segments, reference = self.as_segments(rates), self.fitted.reference
        return Structure(name.family, Rating(), segments, priors, VARYING in name, reference)

    def _whole(self, name: ModelName) -> Likelihood:
        if self.has_one_rate and not self._structure(name, self._rates).ages:
            return Likelihood(self._structure(name, np.ones(1)), self.portfolio)
        structure = self._structure(name, self._rates)
        cells = replace(self.portfolio.yearly, segment=np.arange(len(self._rates)))
        return (yearly_likelihood if structure.ages else Likelihood)(structure, cells)

    def fit(self, name: ModelName) -> tuple[Structure, Optimum, Array]:
        """The model, its mode, and there the log likelihood of one policy of each kind."""
        whole, (binned, rates) = self._whole(name), self.binned
        rough = whole if whole.structure.ages else Likelihood(self._structure(name, rates), binned)
        start = None
        if set(whole.structure.scalars) == set(self.fitted.scalars) and not self.has_one_rate:
            start = np.r_[0, self.centre[1 : len(self.fitted.scalars)]]
        mode, rows = posterior_mode(rough, start=start), np.arange(len(whole.weights))
        parts = (rows[part] for part in blocks(len(rows), 1, _BLOCK_HISTORIES))
        each = in_parallel(lambda own: whole.pointwise(mode.vector[None], own)[0], parts)
        values = np.concatenate(list(each))
        if whole.yearly is None and whole.records:
            history = whole.records.policies["history"].to_numpy()
            values = (values - whole.constants)[history] + whole.record_constants
        return whole.structure, mode, values

    @property
    def weights(self) -> Array:
        """The policies of each kind."""
        records = self.portfolio.records
        kinds = (
            records.policies if records and self.has_one_rate else self.portfolio.yearly.histories
        )
        return kinds["policies"].to_numpy(float)
