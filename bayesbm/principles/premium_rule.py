"""Two principles and a model make a premium for any history."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.families.base import Family
from bayesbm.families.belief import Belief, Reweighting, scouts_of
from bayesbm.families.grid import GriddedPrior
from bayesbm.families.history import NEWCOMER, History
from bayesbm.numerics import Array, blocks, interpolated
from bayesbm.principles.principles import (
    Balanced,
    Linex,
    Linex1,
    Net,
    Principle,
    as_principle,
    risk_curve,
)
from bayesbm.principles.risk import BeliefRisk

_NEGLIGIBLE = 1e-9
_SHIFT_ERROR = 1e-8


@dataclass(frozen=True, eq=False)
class PremiumRule:
    """The two principles that make a premium.

    `principle` prices the claims of a known risk, and `collective` prices the belief about that
    risk.
    """

    principle: Principle
    collective: Principle
    # Observed policies by years and claims, for the balanced premium. Other years use the model's.
    shares: pd.DataFrame | None = None

    @classmethod
    def of(
        cls,
        principle: Principle | str = "net",
        collective: Principle | str = "net",
        shares: pd.DataFrame | None = None,
    ) -> "PremiumRule":
        first, second = as_principle(principle), as_principle(collective)
        if isinstance(first, Balanced):
            if not isinstance(second, Net):
                raise InputError("The balanced premium is itself a collective principle.")
            first, second = second, first
        if shares is not None and not isinstance(second, Balanced):
            raise InputError("Observed shares are for the balanced premium, as in balanced:10.")
        return cls(first, second, shares)

    def for_sizes(
        self,
        principle: Principle | str | None,
        collective: Principle | str | None,
        sizes: Family,
        always_pair: bool = False,
    ) -> "PremiumRule":
        """Return the rule for claim sizes that goes with this rule for the frequency.

        It is net by default. But Linex on the frequency pairs with Linex1 on the sizes, if
        `always_pair` is set or if a newcomer then pays more than the net premium.
        """
        if collective is None and isinstance(self.collective, Linex):
            paired = PremiumRule.of(principle or "net", Linex1(self.collective.c))
            plain = PremiumRule.of(principle or "net")
            theirs, net = (rule.premiums(sizes, NEWCOMER)[0].item() for rule in (paired, plain))
            if always_pair or np.isnan(net) or theirs > net * (1 + _NEGLIGIBLE):
                return paired
        return PremiumRule.of(principle or "net", collective or "net")

    def __str__(self) -> str:
        return f"{self.principle} on the risk and {self.collective} on the belief"

    @property
    def is_net(self) -> bool:
        return isinstance(self.principle, Net) and isinstance(self.collective, Net)

    def risk(
        self, model: Family, history: History, reweighting: Reweighting | None = None
    ) -> BeliefRisk:
        return BeliefRisk(
            Belief.of(model, history, reweighting), risk_curve(self.principle, model.outcome)
        )

    def premiums(
        self, model: Family, history: History, reweighting: Reweighting | None = None
    ) -> tuple[Array, BeliefRisk]:
        """Return the premiums, shaped (draw, history), and the risk that they price.

        A premium that does not exist is NaN, and the risk's `reasons` says why.
        """
        risk = self.risk(model, history, reweighting)
        return self._premiums(risk), risk

    def by_reweighting(self, model: Family, history: History) -> Callable[[Reweighting], Array]:
        """Return the premiums as a function of the reweighting. Calls share the prior's grids."""
        prior, curve = GriddedPrior(model), risk_curve(self.principle, model.outcome)
        return lambda change: self._premiums(
            BeliefRisk(Belief.given(prior, history, change), curve)
        )

    def _premiums(self, risk: BeliefRisk) -> Array:
        with np.errstate(all="ignore"):
            if isinstance(self.collective, Balanced):
                values = self._balanced(self.collective, risk)
            else:
                values = np.broadcast_to(self.collective.premium(risk), risk.shape)
        return np.where(np.isfinite(values), values, np.nan)

    def _balanced(self, principle: Balanced, risk: BeliefRisk) -> Array:
        model, history = risk.model, risk.history
        if not model.outcome.counts:
            raise InputError("The balanced premium is for claim counts, not claim sizes.")
        start = self.risk(model, NEWCOMER)
        collective = start.mean()
        risk.unmet |= {
            text: np.broadcast_to(fails, risk.shape) for text, fails in start.unmet.items()
        }
        if np.isnan(collective).any():
            return np.full(risk.shape, np.nan)
        if history.years.ndim == 2:
            shifts = self._shift(principle, model, history.years, collective)
        else:
            years, position = np.unique(history.years, return_inverse=True)
            shifts = self._shifts(principle, model, years, collective)[:, position]
        return collective + principle.spread(risk, collective) - shifts

    def _shifts(self, principle: Balanced, model: Family, years: Array, collective: Array) -> Array:
        """Return the shifts that restore balance after each of `years`, shaped (draw, year).

        Later years sum over more claim counts, so a long table interpolates them.
        """

        def exact(spans: Array) -> Array:
            return np.hstack([self._shift(principle, model, t, collective) for t in spans[:, None]])

        observed = () if self.shares is None else self.shares["years"].to_numpy()
        smooth = (years > 0) & ~np.isin(years, observed)
        in_logs = np.log(years[smooth])
        smooth_shifts = interpolated(lambda x: exact(np.exp(x)), in_logs, _SHIFT_ERROR * collective)
        if smooth_shifts is None:
            return exact(years)
        shifts = np.empty((len(smooth_shifts), len(years)))
        shifts[:, smooth] = smooth_shifts
        if not smooth.all():
            shifts[:, ~smooth] = exact(years[~smooth])
        return shifts

    def _shift(self, principle: Balanced, model: Family, years: Array, collective: Array) -> Array:
        """Return the mean of `Balanced.spread` over the claim counts after `years`.

        This is the mean premium before balancing, shaped (draw, 1).
        """
        counts, shares = self.shares_after(model, years)
        if years.ndim == 2:
            # Each policy has its own row of the model, so the counts take turns.
            histories = (History.of(years, count) for count in counts)
            spread = np.hstack(
                [principle.spread(self.risk(model, history), collective) for history in histories]
            )
            return (shares * spread).sum(axis=1, keepdims=True)
        total = np.zeros((model.rows, 1))
        for batch in blocks(len(counts), model.rows):
            spread = principle.spread(
                self.risk(model, History.of(years, counts[batch])), collective
            )
            total += (shares[:, batch] * spread).sum(axis=1, keepdims=True)
        return total

    def observed_shares(self, years: float) -> tuple[Array, Array] | None:
        if (
            self.shares is None
            or not (rows := self.shares[self.shares["years"] == years])["policies"].any()
        ):
            return None
        return rows["claims"].to_numpy(), (rows["policies"] / rows["policies"].sum()).to_numpy()[
            None
        ]

    def shares_after(self, model: Family, years: Array) -> tuple[Array, Array]:
        observed = self.observed_shares(years[0]) if years.ndim == 1 else None
        return observed or claim_shares(model, years)


def claim_shares(model: Family, years: Array, most: int = 2048) -> tuple[Array, Array]:
    """Return claim counts 0, 1, … and their probabilities after `years`, shaped (row, count).

    The last count takes the probability of all higher ones too.
    """
    if not years.any():
        return np.zeros(1, int), np.ones((1, 1))
    size, most = 16, min(most, max(64, 8_000_000 // max(model.rows, years.size)))
    if years.ndim == 1 and (scouts := scouts_of(model)):
        scouted = claim_shares(scouts, years, most)[1]
        size = min(
            most, 4 + int(1.2 * (scouted.cumsum(axis=1) < 1 - _NEGLIGIBLE).sum(axis=1).max())
        )
    while True:
        counts = np.arange(size)
        shares = np.atleast_2d(np.exp(model.log_marginal(History(years, counts, np.zeros(1)))))
        rest = 1 - shares.sum(axis=1)
        if rest.max() < _NEGLIGIBLE or size >= most:
            shares[:, -1] += np.maximum(rest, 0)
            return counts, shares
        size = min(2 * size, most)
