"""The loading at which a book's net premiums, at its own exposures, add up to its cost."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbm.errors import InputError
from bayesbm.families.size_law import given_earlier
from bayesbm.fitting.fit import Fit
from bayesbm.model.likelihoods.sizes import SizeLikelihood
from bayesbm.model.observations import cost_entries, records_with_amounts
from bayesbm.model.risk.sizes import Balance
from bayesbm.numerics import Array
from bayesbm.portfolio.portfolio import Portfolio

_LEAST_VARIATION = 1e-6


@dataclass(frozen=True)
class ExpectedClaims:
    """The expected number of claims that each policy's premium pays for, by segment.

    `matrix` is for one policy, and is shaped (history, segment) unless `is_by_record`.
    """

    portfolio: Portfolio
    matrix: sparse.csr_array
    # Whether the rows of `matrix` are records, as they are for a model that tells years apart.
    is_by_record: bool = False

    @classmethod
    def actual(cls, portfolio: Portfolio) -> "ExpectedClaims":
        parts, shape = portfolio.parts, (len(portfolio.histories), len(portfolio.segments))
        at = (parts["history"].to_numpy(), parts["segment"].to_numpy())
        return cls(portfolio, sparse.csr_array((parts["claims"].to_numpy(float), at), shape))

    @classmethod
    def of(cls, counts: Fit) -> "ExpectedClaims":
        """Return the claims that the fit expects, or the actual ones if it has no net premium."""
        likelihood = counts.density.of_counts
        model, history = likelihood.model_and_history(counts.centre[None])
        # These are the expected claims of past years, so no year is discounted for its age.
        model = model.lasting()
        if not np.all(model.moment_condition(1, history)[0]):
            return cls.actual(counts.portfolio)
        risks = np.broadcast_to(model.moment(1, history), (1, len(likelihood.weights)))[0]
        matrix = sparse.diags_array(risks) @ likelihood.exposures
        if likelihood.family.takes_factors:
            matrix = matrix @ sparse.diags_array(np.exp(likelihood.log_levels(counts.centre)))
        if yearly := likelihood.yearly:
            matrix = (
                matrix @ sparse.eye_array(len(counts.portfolio.segments)).tocsr()[yearly.segment]
            )
        return cls(counts.portfolio, sparse.csr_array(matrix), yearly is not None)

    @cached_property
    def history(self) -> Array:
        history = records_with_amounts(self.portfolio).policies["history"].to_numpy()
        return np.arange(len(history)) if self.is_by_record else history

    @cached_property
    def policies(self) -> Array:
        return records_with_amounts(self.portfolio).policies["policies"].to_numpy(float)

    def by_record(self, by_segment: Array) -> Array:
        """Return a weighted sum of one policy's expected claims, shaped (record,).

        The claims in each segment are weighted by `by_segment`, such as the mean claim there.
        """
        return (self.matrix @ by_segment)[self.history]

    def by_segment(self, by_record: Array) -> Array:
        """Return a weighted sum of the whole book's expected claims, shaped (segment,).

        Each policy's claims are weighted by `by_record`, such as its relativity for claim sizes.
        """
        totals = np.bincount(self.history, self.policies * by_record, self.matrix.shape[0])
        return self.matrix.T @ totals


@dataclass(frozen=True)
class ClaimPrices:
    """The price of one claim, which is `floor` + `levels`[segment] × `factors`[record].

    `levels` are the loaded mean claims of newcomers. `factors` are the relativities that the
    policies' own amounts have earned.
    """

    floor: float
    levels: Array
    factors: Array

    @classmethod
    def of(
        cls,
        sizes: SizeLikelihood,
        vector: Array,
        balance: Balance,
        records: int,
        further: tuple[int, float] = (0, 0.0),
    ) -> "ClaimPrices":
        """Return the prices for a book of so many records, at a fitted vector and a balance.

        `further` adds claims to every record: their number, and their size in mean claims.
        """
        relative, claims = np.zeros((2, records))
        relative[sizes.observations.record], claims[sizes.observations.record] = sizes.policy_sums(
            vector
        )
        count, size = further
        factors, _ = given_earlier(
            sizes.risk.persistence(vector),
            relative / balance.collective + count * size,
            claims + count,
            1,
        )
        levels = balance.loading * balance.collective * np.exp(sizes.response.log_levels(vector))
        levels *= sizes.risk.paid_shares(sizes.response.design)
        return cls(balance.floor, levels, np.asarray(factors))

    def premiums(self, claims: ExpectedClaims) -> Array:
        """Return the premium of one policy of each record, for all its exposure."""
        counts = claims.by_record(np.ones(len(self.levels)))
        return self.floor * counts + self.factors * claims.by_record(self.levels)

    def by_segment(self, claims: ExpectedClaims) -> Array:
        counts = claims.by_segment(np.ones(len(self.factors)))
        return self.floor * counts + self.levels * claims.by_segment(self.factors)


def balanced(sizes: Fit, claims: ExpectedClaims, entries: pd.DataFrame | None = None) -> Fit:
    """Return the fit with the loading at which these claims carry the book's cost.

    A fit that takes no loading is returned as it is. `entries` are the book's `cost_entries`.
    """
    if not isinstance(likelihood := sizes.likelihood, SizeLikelihood):
        return sizes
    entries = cost_entries(sizes.portfolio, likelihood.risk.basis) if entries is None else entries
    risk = replace(likelihood.risk, balance=balance_of(likelihood, sizes.centre, entries, claims))
    return sizes.repriced(replace(sizes.response, risk=risk))


def balance_of(
    sizes: SizeLikelihood, vector: Array, entries: pd.DataFrame, claims: ExpectedClaims
) -> Balance:
    """Return the balance at which the premiums for these claims add up to the book's cost.

    `entries` are the book's `cost_entries`. Nil claims and recoveries lower the loading.
    """
    seen, weights, records = sizes.observations, claims.policies, len(claims.policies)
    costs = np.bincount(entries["record"], entries["cost"], records)
    counted = entries["policies"] * entries["claims"]
    floor = sizes.risk.basis.threshold * (counted @ (entries["cost"] > 0)) / counted.sum()
    rest = weights @ (costs - floor * claims.by_record(np.ones(claims.matrix.shape[1])))
    if not rest > 0:
        raise InputError("The claims cost nothing above the threshold, net of their recoveries.")
    unloaded = Balance(variation=_within(sizes, vector), collective=_collective(sizes, vector))
    plain = ClaimPrices.of(sizes, vector, unloaded, records).premiums(claims)
    capped = np.zeros(records)
    capped[seen.record] = seen.by_owner(sizes.rows.amount)
    misses = costs / (weights @ costs) - capped / (weights @ capped)
    error = np.sqrt(weights @ misses**2)
    loading = rest / (weights @ plain)
    return replace(unloaded, loading=float(loading), floor=float(floor), error=float(error))


def _collective(sizes: SizeLikelihood, vector: Array) -> float:
    """Return the credibility-weighted mean of the capped claims, in units of their modelled means.

    With this as the collective mean, rating by amounts leaves the total income unchanged.
    """
    relative, claims = sizes.policy_sums(vector)
    weights = sizes.weights / (1 + sizes.risk.persistence(vector) * claims)
    return float(weights @ relative / (weights @ claims))


def _within(sizes: SizeLikelihood, vector: Array) -> float:
    """Return a capped claim's variance over its squared mean, given its policyholder.

    It is found by moments, as the fitted law knows of no cap.
    """
    rows, laws = sizes.rows, sizes.hyper(vector, sizes.rows)
    relative = rows.amount / laws["size"]
    relative *= (rows.weights @ rows.claims) / (rows.weights @ relative)
    misses = (relative - rows.claims) ** 2 / rows.claims
    whole = np.exp(vector[1]) * np.average(misses / laws["variation"], weights=rows.weights)
    persistence = sizes.risk.persistence(vector).item()
    between = whole * persistence / (1 + persistence)
    return float(max((whole - between) / (1 + between), _LEAST_VARIATION))
