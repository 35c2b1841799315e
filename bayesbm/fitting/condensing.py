"""A few rows that give nearly the same likelihood as many.

Histories with one segment and one claim count differ only in exposure (or amount), in which the
likelihood is smooth. A Gauss rule for their distribution sums it to many digits with a few rows,
and a polynomial through those gives back each history's own value.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbm.model.likelihoods.base import Likelihood
from bayesbm.model.likelihoods.counts import HistoryLikelihood
from bayesbm.model.optimise import Optimum
from bayesbm.numerics import Array, evenly_spaced, gauss_rules
from bayesbm.portfolio.portfolio import Portfolio

# Tried in turn: the nodes of a rule, and the ratio of the ends of the band that it covers.
_SCHEMES = ((4, 3.0), (5, 3.0), (4, 2**0.5))
# A likelihood with fewer rows is not condensed.
_WORTH_IT = 500
_PROBED_COEFFICIENTS = 50
# The most that the log posterior may change anywhere within five standard deviations.
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Condensed:
    likelihood: Likelihood
    # Shaped (original row, condensed row). It interpolates a smooth function of the rows.
    spread: sparse.csr_array

    @classmethod
    def unchanged(cls, likelihood: Likelihood) -> "Condensed":
        return cls(likelihood, sparse.eye_array(len(likelihood.weights), format="csr"))


def condense(likelihood: Likelihood, portfolio: Portfolio, mode: Optimum) -> Condensed:
    """Return a cheaper likelihood that differs by a constant, or the given one if there is none."""
    response = likelihood.response
    is_by_totals = isinstance(likelihood, HistoryLikelihood) and not likelihood.yearly
    if not is_by_totals or len(likelihood.weights) < _WORTH_IT:
        return Condensed.unchanged(likelihood)
    shrink = _by_exposure if response.is_frequency else _by_amount
    scalars = len(response.scalars)
    others = scalars + evenly_spaced(len(mode.vector) - scalars, _PROBED_COEFFICIENTS)
    axes = 5 * mode.whitening.T[np.r_[:scalars, others]]
    probes = mode.vector + np.concatenate([axes, -axes])
    with np.errstate(all="ignore"):
        exact = likelihood.totals(probes)
        for size, ratio in _SCHEMES:
            smaller, spread = shrink(portfolio, size, ratio)
            cheaper = response.risk.likelihood(response, smaller)
            if np.ptp(cheaper.totals(probes) - exact) < _TOLERANCE:
                return Condensed(cheaper, spread)
    return Condensed.unchanged(likelihood)


def _by_exposure(
    portfolio: Portfolio, size: int, ratio: float
) -> tuple[Portfolio, sparse.csr_array]:
    histories, parts = portfolio.histories, portfolio.parts
    is_simple = (np.bincount(parts["history"]) == 1) & ~histories["is_open"].to_numpy()
    segment, exposure = np.zeros(len(histories), np.int64), histories["exposure"].to_numpy()
    segment[parts["history"]] = parts["segment"]
    band = np.ceil(np.log(np.maximum(exposure, ratio)) / np.log(ratio) - 1e-9)
    keys = pd.DataFrame({"segment": segment, "claims": histories["claims"], "band": band})
    rows, is_kept, spread = _condense(histories, "exposure", keys, is_simple, size)
    kept = parts[is_kept[parts["history"]]]
    kept = kept.assign(history=(np.cumsum(is_kept) - 1)[kept["history"]])
    nodes = rows[is_kept.sum() :]
    nodes = nodes.assign(history=np.arange(is_kept.sum(), len(rows)), segment=segment[nodes.index])
    smaller = replace(
        portfolio,
        histories=rows.reset_index(drop=True),
        parts=pd.concat([kept, nodes[parts.columns]], ignore_index=True),
        records=None,
    )
    return smaller, spread


def _by_amount(portfolio: Portfolio, size: int, ratio: float) -> tuple[Portfolio, sparse.csr_array]:
    amounts = portfolio.amounts
    assert amounts is not None
    keys = amounts[["claims"]].assign(band=np.log(amounts["amount"] + 1e-300) // np.log(ratio))
    rows, _, spread = _condense(amounts, "amount", keys, np.ones(len(amounts), bool), size)
    return replace(portfolio, amounts=rows.reset_index(drop=True)), spread


def _condense(
    rows: pd.DataFrame, variable: str, keys: pd.DataFrame, is_simple: Array, size: int
) -> tuple[pd.DataFrame, Array, sparse.csr_array]:
    """Return the kept rows followed by the nodes, which rows are kept, and `Condensed.spread`.

    Each node's index is the position of a row that it stands for.
    """
    rows = rows.reset_index(drop=True)
    values, group = rows[variable].to_numpy(), keys.groupby(list(keys)).ngroup().to_numpy()
    group = np.where(is_simple, group, -1)
    is_kept = ~is_simple | (rows.groupby(group)[variable].transform("nunique") <= size).to_numpy()
    kept, many = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
    _, first, group = np.unique(group[many], return_index=True, return_inverse=True)
    nodes, weights = gauss_rules(group, values[many], rows["policies"].to_numpy(float)[many], size)
    few = rows.iloc[many[first].repeat(size)].assign(**{variable: nodes, "policies": weights})
    columns = size * group[:, None] + np.arange(size)
    shares = np.r_[np.ones(len(kept)), _lagrange(values[many], nodes[columns]).ravel()]
    at = np.r_[kept, many.repeat(size)], np.r_[: len(kept), len(kept) + columns.ravel()]
    spread = sparse.csr_array((shares, at), (len(rows), len(kept) + len(few)))
    return pd.concat([rows[is_kept], few]), is_kept, spread


def _lagrange(points: Array, nodes: Array) -> Array:
    """Return the Lagrange weights of each point's nodes, shaped (point, node)."""
    shares = np.ones(nodes.shape)
    for node, other in itertools.permutations(range(nodes.shape[1]), 2):
        shares[:, node] *= (points - nodes[:, other]) / (nodes[:, node] - nodes[:, other])
    return shares
