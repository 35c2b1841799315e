"""A portfolio's amounts as separate observations: each listed claim, or else a period's total."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.model.cost_basis import Basis
from bayesbm.numerics import Array
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.records import Records

_COLUMNS = ("period", "segment", "claims", "excess")


def records_with_amounts(portfolio: Portfolio) -> Records:
    name, records = portfolio.origin["name"], portfolio.records
    if portfolio.amounts is None:
        raise InputError(f"{name} has no claim amounts to fit. Name them with --amount.")
    if not portfolio.amounts["amount"].any():
        raise InputError(f"{name} has no claim amounts to fit: all that were read are nil.")
    if records is None or records.events["amount"].hasnans:
        raise InputError(f"This saved portfolio has each policy's total only. Read {name} again.")
    return records


def cost_entries(portfolio: Portfolio, basis: Basis) -> pd.DataFrame:
    """Return the entries that make up the book's cost, with nil claims and recoveries.

    The columns are record, policies, period, segment, claims, period_claims, cost and excess.
    """
    records = records_with_amounts(portfolio)
    events, listed = records.events, records.sizes
    is_listed = np.bincount(listed["event"], listed["claims"], len(events)) == events["claims"]
    is_listed &= events["claims"] > 0
    totals = events[~is_listed & ((events["claims"] > 0) | (events["amount"] != 0))]
    entries = pd.concat(
        [
            totals[["claims", "amount"]].assign(event=totals.index),
            listed[is_listed.to_numpy()[listed["event"]]],
        ]
    )
    links = records.links[np.isin(records.links["event"], entries["event"])]
    entries = entries.merge(links, on="event")
    event, claims = (entries[name].to_numpy(np.int64) for name in ("event", "claims"))
    period = events["period"].to_numpy()[event]
    cost = basis.cost(claims, entries["amount"].to_numpy(float), period)
    return pd.DataFrame(
        {
            "record": entries["record"],
            "policies": records.policies["policies"].to_numpy(float)[entries["record"]],
            "period": period,
            "segment": events["segment"].to_numpy()[event],
            "claims": claims,
            "period_claims": events["claims"].to_numpy()[event],
            "cost": cost,
            "excess": basis.excess(claims, cost),
        }
    )


@dataclass(frozen=True)
class Observations:
    """The amounts that a size law is fitted to, by policy and then in the order of time.

    The first five arrays are shaped (observation,). An `owner` numbers a record with amounts,
    and so stands for `weights[owner]` identical policies.
    """

    owner: Array
    period: Array
    segment: Array
    claims: Array
    excess: Array
    # For each owner: its record in the portfolio, and the policies that it stands for.
    record: Array
    weights: Array

    @classmethod
    def of(cls, entries: pd.DataFrame) -> Self:
        """Return the observations among `cost_entries`: those with a cost above the threshold.

        Policies are sorted by their totals, so that the order depends on no file or currency.
        """
        rows = entries[entries["excess"] > 0]
        if rows.empty:
            raise InputError("No claim costs anything, so there are no sizes to fit.")
        relative = (rows["excess"] / rows["excess"].max()).astype("float32").astype(float)
        keys = {"total": relative, "square": relative**2, "claims": rows["claims"]}
        keys |= {name: rows[name] for name in ("segment", "period")}
        ranked = pd.DataFrame(keys).groupby(rows["record"]).sum().sort_values(list(keys))
        rows = rows.assign(owner=ranked.index.get_indexer(rows["record"]))
        rows = rows.sort_values(["owner", "period", "segment", "claims", "excess"])
        # Within a period the order is not known, and one by size would look like a trend.
        lots = np.random.default_rng(0).random(len(rows))
        rows = rows.iloc[np.lexsort([lots, rows["period"], rows["owner"]])]
        columns = {name: rows[name].to_numpy() for name in ("owner", *_COLUMNS)}
        weights = rows.groupby("owner")["policies"].first().to_numpy()
        return cls(**columns, record=ranked.index.to_numpy(), weights=weights)

    @cached_property
    def per_owner(self) -> Array:
        return np.bincount(self.owner)

    @property
    def count(self) -> float:
        return float(self.weights @ self.per_owner)

    @property
    def repeated(self) -> int:
        """The number of policies that were observed more than once."""
        return int(self.weights @ (self.per_owner > 1))

    def capped(self, room: float) -> Array:
        return np.minimum(self.excess, self.claims * room)

    def by_owner(self, values: Array) -> Array:
        return np.bincount(self.owner, values)

    def total(self, values: Array) -> float:
        return float(self.weights[self.owner] @ values)

    def quantiles(self, values: Array, probabilities: Array) -> Array:
        order = np.argsort(values)
        below = self.weights[self.owner][order].cumsum()
        return values[order][np.searchsorted(below, probabilities * below[-1] * (1 - 1e-12))]

    def weighted(self, weights: Array) -> Self:
        return replace(self, weights=weights)

    def take(self, owners: Array) -> Self:
        """Return the observations of these owners, who must be in ascending order."""
        kept = np.isin(self.owner, owners)
        columns = {name: getattr(self, name)[kept] for name in _COLUMNS}
        owner = np.searchsorted(owners, self.owner[kept])
        return type(self)(
            owner, **columns, record=self.record[owners], weights=self.weights[owners]
        )
