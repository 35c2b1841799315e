"""Two principles and a model make a premium for any history."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, check_range, to_numbers
from bayesbm.families.base import Family
from bayesbm.families.belief import Reweighting
from bayesbm.families.history import NEWCOMER, History
from bayesbm.numerics import Array, blocks, evenly_spaced, interpolated
from bayesbm.premiums.principles import (
    Balanced,
    Linex,
    Linex1,
    Net,
    Principle,
    as_principle,
    risk_curve,
)
from bayesbm.premiums.risk import BeliefRisk

_NEGLIGIBLE = 1e-9
_SHIFT_ERROR = 1e-8


@dataclass(frozen=True, eq=False)
class Pricing:
    """`principle` prices the claims of a known risk; `collective` prices the belief about it."""

    principle: Principle
    collective: Principle
    # Observed policies by years and claims, for the balanced premium. Other years use the model's.
    shares: pd.DataFrame | None = None

    @classmethod
    def of(cls, principle: Any = "net", collective: Any = "net", shares: Any = None) -> "Pricing":
        first, second = as_principle(principle), as_principle(collective)
        if isinstance(first, Balanced):
            if not isinstance(second, Net):
                raise InputError("The balanced premium is itself a collective principle.")
            first, second = second, first
        if shares is not None and not isinstance(second, Balanced):
            raise InputError("Observed shares are for the balanced premium, as in balanced:10.")
        return cls(first, second, shares)

    def for_sizes(self, principle: Any, collective: Any) -> "Pricing":
        """The pricing of claim sizes. Linex on the frequency pairs with Linex1, else net."""
        paired = Linex1(self.collective.c) if isinstance(self.collective, Linex) else Net()
        return Pricing.of(principle or "net", collective or paired)

    def __str__(self) -> str:
        return f"{self.principle} on the risk and {self.collective} on the belief"

    @property
    def is_net(self) -> bool:
        return isinstance(self.principle, Net) and isinstance(self.collective, Net)

    def risk(
        self, model: Family, history: History, reweighting: Reweighting | None = None
    ) -> BeliefRisk:
        return BeliefRisk(model, history, risk_curve(self.principle, model.outcome), reweighting)

    def premiums(
        self, model: Family, history: History, reweighting: Reweighting | None = None
    ) -> tuple[Array, BeliefRisk]:
        """One row a draw and one column a history, NaN where there is none; the risk says why."""
        risk = self.risk(model, history, reweighting)
        with np.errstate(all="ignore"):
            if isinstance(self.collective, Balanced):
                values = self._balanced(self.collective, risk)
            else:
                values = np.broadcast_to(self.collective.premium(risk), risk.shape)
        return np.where(np.isfinite(values), values, np.nan), risk

    def _balanced(self, principle: Balanced, risk: BeliefRisk) -> Array:
        model, history = risk.model, risk.history
        if not model.outcome.counts:
            raise InputError("The balanced premium is for claim counts, not claim sizes.")
        start = self.risk(model, NEWCOMER)
        collective = start.mean()
        risk.unmet |= {text: np.broadcast_to(at, risk.shape) for text, at in start.unmet.items()}
        if np.isnan(collective).any():
            return np.full(risk.shape, np.nan)
        if history.years.ndim == 2:
            shifts = self._shift(principle, model, history.years, collective)
        else:
            years, position = np.unique(history.years, return_inverse=True)
            shifts = self._shifts(principle, model, years, collective)[:, position]
        return collective + principle.spread(risk, collective) - shifts

    def _shifts(self, principle: Balanced, model: Family, years: Array, collective: Array) -> Array:
        """One column a year. Later years sum over more counts, so a long table interpolates."""

        def exact(spans: Array) -> Array:
            return np.hstack([self._shift(principle, model, t, collective) for t in spans[:, None]])

        observed = () if self.shares is None else self.shares["years"].to_numpy()
        smooth = (years > 0) & ~np.isin(years, observed)
        in_logs = np.log(years[smooth])
        found = interpolated(lambda x: exact(np.exp(x)), in_logs, _SHIFT_ERROR * collective)
        if found is None:
            return exact(years)
        shifts = np.empty((len(found), len(years)))
        shifts[:, smooth] = found
        if not smooth.all():
            shifts[:, ~smooth] = exact(years[~smooth])
        return shifts

    def _shift(self, principle: Balanced, model: Family, years: Array, collective: Array) -> Array:
        """The mean of the spread over the policies that have been insured this long."""
        counts, shares = self.shares_after(model, years)
        if years.ndim == 2:
            # Each policy has its own row of the model, so the counts take turns.
            each = (History.of(years, count) for count in counts)
            spread = np.hstack([principle.spread(self.risk(model, h), collective) for h in each])
            return (shares * spread).sum(axis=1, keepdims=True)
        total = np.zeros((model.rows, 1))
        for part in blocks(len(counts), model.rows):
            spread = principle.spread(self.risk(model, History.of(years, counts[part])), collective)
            total += (shares[:, part] * spread).sum(axis=1, keepdims=True)
        return total

    def observed_shares(self, years: float) -> tuple[Array, Array] | None:
        if (
            self.shares is None
            or not (own := self.shares[self.shares["years"] == years])["policies"].any()
        ):
            return None
        return own["claims"].to_numpy(), (own["policies"] / own["policies"].sum()).to_numpy()[None]

    def shares_after(self, model: Family, years: Array) -> tuple[Array, Array]:
        observed = self.observed_shares(years[0]) if years.ndim == 1 else None
        return observed or claim_shares(model, years)


def claim_shares(model: Family, years: Array, most: int = 2048) -> tuple[Array, Array]:
    """Counts 0, 1, … and their probabilities after the years; the last takes what is left."""
    if not years.any():
        return np.zeros(1, int), np.ones((1, 1))
    size, most = 16, min(most, max(64, 8_000_000 // max(model.rows, years.size)))
    if years.ndim == 1 and model.rows > 40:
        # A few draws show how far to go, so that all of them need not search for it.
        scouted = claim_shares(model.take(evenly_spaced(model.rows, 4)), years, most)[1]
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


def check_table_size(max_years: int, max_claims: int, by_year: bool) -> None:
    check_range("max_years", max_years, 0, limits.YEARS)
    check_range("max_claims", max_claims, 0, limits.CLAIMS)
    size = by_year * max_years * (max_claims + 1)
    limits.enforce("Cells in the table", size, limits.TABLE_CELLS, "Ask for fewer.")


def table_cells(
    model: Family, max_years: int, max_claims: int, amounts: Array | None, rows: int
) -> History:
    """The newcomer, then every history of a table. Claim sizes have no years.

    `amounts` has one row for each claim count from 1, and a column for each amount to show.
    """
    check_table_size(max_years, max_claims, model.outcome.counts)
    years = np.arange(1, max_years + 1) if model.outcome.counts else np.zeros(1)
    claims, totals = np.arange(max_claims + 1), np.zeros(max_claims + 1)
    size = len(years) * (len(claims) if amounts is None else 1 + amounts.size)
    limits.enforce("Cells in the table", size, limits.TABLE_CELLS, "Ask for fewer.")
    limits.enforce("Cells × draws", size * rows, limits.CELL_DRAWS, "Ask for fewer.")
    if amounts is not None:
        claims = np.r_[0, np.repeat(claims[1:], amounts.shape[1])]
        totals = np.r_[0, amounts.ravel()]
    if not model.outcome.counts:
        return History.of(0.0, claims, totals)
    repeat = len(years)
    return History.of(
        np.r_[0, np.repeat(years, len(claims))],
        np.r_[0, np.tile(claims, repeat)],
        np.r_[0, np.tile(totals, repeat)],
    )


def amount_grid(sizes: Family, max_claims: int, amounts: Any) -> Array:
    """The amounts to show for each claim count. By default each claim is a typical one."""
    check_range("max_claims", max_claims, 0, limits.CLAIMS)
    if amounts is not None:
        listed = np.unique(to_numbers(amounts, "Amounts"))
        if not (listed.size and listed.min() > 0):
            raise InputError(f"Amounts must be positive, not {amounts}.")
        return np.broadcast_to(listed, (max_claims, len(listed)))
    typical = float(np.mean(sizes.prior_mean()))
    if np.isnan(typical):
        raise InputError(f"{sizes.describe()} has no mean claim size. Give the amounts to show.")
    return sizes.outcome.summary_of(np.arange(1, max_claims + 1), typical)[:, None]


def cell_frame(model: Family, cells: History, with_amount: bool) -> pd.DataFrame:
    years = (
        cells.years.astype(int) if model.outcome.counts else pd.array([None] * len(cells), "Int64")
    )
    frame = pd.DataFrame({"years": years, "claims": cells.claims})
    return frame.assign(amount=cells.amount) if with_amount else frame


def explain_missing(reasons: Array, values: Array, what: str) -> list[str]:
    """Warnings about the cells that have no value. Raises if none has one."""
    missing = np.isnan(values)
    causes = list(dict.fromkeys(reasons[missing]))
    if missing.all():
        raise InputError(f"No {what} exists here: it {causes[-1]}.")
    if not missing.any():
        return []
    return [f"{missing.sum()} of {missing.size} cells have no {what}. The first {causes[0]}."]
