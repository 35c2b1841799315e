"""A few rows that give the sampler the same likelihood as many.

Histories with one segment and one claim count differ only in exposure (or amount), in which the
likelihood is smooth. A Gauss rule for their distribution sums it to many digits with four rows.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesbm.fitting.optimise import Optimum
from bayesbm.model.likelihood import Likelihood
from bayesbm.numerics import Array, evenly_spaced, gauss_rules
from bayesbm.portfolio.portfolio import Portfolio

_NODES = 4
_WORTH_IT = 500
_PROBED_COEFFICIENTS = 50
# The most that the log posterior may change anywhere within five standard deviations.
_TOLERANCE = 1e-4


def condensed(likelihood: Likelihood, portfolio: Portfolio, mode: Optimum) -> Likelihood:
    """A cheaper likelihood that differs by a constant, or the given one if the check fails."""
    if len(likelihood.weights) < _WORTH_IT:
        return likelihood
    shrink = _by_exposure if likelihood.family.outcome.counts else _by_amount
    cheaper = Likelihood(likelihood.structure, shrink(portfolio))
    scalars = len(likelihood.structure.scalars)
    others = scalars + evenly_spaced(len(mode.vector) - scalars, _PROBED_COEFFICIENTS)
    axes = 5 * mode.whitening().T[np.r_[:scalars, others]]
    probes = mode.vector + np.concatenate([axes, -axes])
    with np.errstate(all="ignore"):
        change = np.ptp(cheaper.totals(probes) - likelihood.totals(probes))
    return cheaper if change < _TOLERANCE else likelihood


def _by_exposure(portfolio: Portfolio) -> Portfolio:
    histories, parts = portfolio.histories, portfolio.parts
    simple = (np.bincount(parts["history"]) == 1) & ~histories["is_open"].to_numpy()
    own = simple[parts["history"]]
    rows = histories[simple].assign(segment=parts["segment"][own].to_numpy())
    rows = _condense(
        rows,
        "exposure",
        ["segment", "claims"],
        np.ceil(2 * np.log2(np.maximum(rows["exposure"], 1))),
    )
    others = parts[~own].assign(history=(np.cumsum(~simple) - 1)[parts["history"][~own]])
    rows = rows.assign(history=(~simple).sum() + np.arange(len(rows)), is_open=False)
    return replace(
        portfolio,
        histories=pd.concat([histories[~simple], rows[histories.columns]], ignore_index=True),
        parts=pd.concat([others, rows[parts.columns]], ignore_index=True),
        records=None,
    )


def _by_amount(portfolio: Portfolio) -> Portfolio:
    rows = portfolio.amounts
    assert rows is not None
    bands = np.floor(2 * np.log(rows["amount"] + 1e-300))
    return replace(portfolio, amounts=_condense(rows, "amount", ["claims"], bands))


def _condense(rows: pd.DataFrame, variable: str, keys: list[str], bands: Array) -> pd.DataFrame:
    rows = rows[[*keys, variable, "policies"]]
    crowded = rows.groupby([*keys, bands])[variable].transform("nunique") > _NODES
    many = rows[crowded]
    groups = many.groupby([*keys, bands[crowded]])
    nodes, weights = gauss_rules(
        groups.ngroup().to_numpy(),
        many[variable].to_numpy(),
        many["policies"].to_numpy(float),
        _NODES,
    )
    few = groups.size().index.to_frame(index=False).iloc[:, : len(keys)]
    few = few.loc[few.index.repeat(_NODES)].assign(**{variable: nodes, "policies": weights})
    return pd.concat([rows[~crowded], few], ignore_index=True)
