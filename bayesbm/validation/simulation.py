"""Portfolios simulated from any model."""

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, check_range
from bayesbm.fitting.draws import Model, Segment, draws_of, sizes_beside


def simulate(
    model: Model,
    policies: int,
    years: int = 1,
    *,
    severity: Model | None = None,
    segment: Segment = None,
    seed: int = 1,
) -> pd.DataFrame:
    """A seeded portfolio from any model.

    Parameters
    ----------
    model : Fit, prior, path or str
        A fit stands at its estimate. A claim-size model on its own gives one claim a year.
    policies, years : int
        How many policies, each insured for this many whole years.
    severity : Fit, prior, path or str, optional
        A claim-size model, or a fit that has one.
    segment : dict or str, optional
        Levels of a fit's rating factors. By default the largest segment.
    seed : int
        The same seed gives the same portfolio.

    Returns
    -------
    DataFrame
        One row for each policy and year, with the policy's true `risk`; under ageing, a risk
        that is drawn for that year from its past. With claim sizes there
        are also `amount`, the year's total, and the true `size_risk`.

    Examples
    --------
    >>> import bayesbm as bm
    >>> book = bm.simulate(bm.PoissonGamma(shape=2, rate=8), policies=100, years=3)
    >>> len(book), list(book)
    (300, ['policy', 'period', 'exposure', 'claims', 'risk'])
    """
    check_range("policies", policies, 1, limits.SIMULATED_ROWS)
    check_range("years", years, 1, limits.YEARS)
    limits.enforce("Simulated rows", policies * years, limits.SIMULATED_ROWS)
    rng, draws = np.random.default_rng(seed), draws_of(model, segment)
    prior, sizes = draws.centre, None if severity is None else sizes_beside(severity, draws).centre
    frame = pd.DataFrame(
        {
            "policy": np.repeat(np.arange(1, policies + 1), years),
            "period": np.tile(np.arange(1, years + 1), policies),
            "exposure": 1.0,
            "claims": 1,
        }
    )
    if prior.outcome.counts:
        whole = np.ones((policies, years))
        risk, claims = prior.simulate(rng, whole, whole).reshape(2, -1)
        frame["claims"], frame["risk"] = claims.astype(np.int64), risk
    elif sizes is not None:
        raise InputError("The first model must be of claim counts when a severity is given.")
    else:
        sizes = prior
    if sizes is not None:
        size_risk = np.repeat(sizes.sample(rng, policies), years)
        limits.enforce("Simulated claims", frame["claims"].sum(), limits.SIMULATED_ROWS)
        owner = np.repeat(np.arange(len(frame)), frame["claims"])
        amounts = sizes.outcome.sample(rng, size_risk[owner], np.ones(1))
        frame["amount"], frame["size_risk"] = np.bincount(owner, amounts, len(frame)), size_risk
    return frame
