"""The distribution of claim sizes and its tail, against the model's."""

import numpy as np
import pandas as pd

from bayesbm.fitting.fit import Fit
from bayesbm.model.likelihoods.sizes import SizeLikelihood
from bayesbm.model.observations import Observations
from bayesbm.model.random_claims import draw_claims
from bayesbm.numerics import Array

_QUANTILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.999])
_REPLICATES = 200_000
_LEAST_BEYOND = 5
# A miss must be this many standard errors, and as large as the share or the ratio that follow.
_STANDARD_ERRORS, _MATERIAL_SHARE, _MATERIAL_RATIO = 4.0, 0.1, 2.0


def size_distribution(sizes: Fit, observations: Observations) -> pd.DataFrame:
    """Compare the observed and modelled shares of average claims that reach each amount.

    The amounts are quantiles of the observations, up to the cap.
    """
    averages, basis = observations.excess / observations.claims, sizes.response.size_risk.basis
    cap, start = basis.cap, basis.threshold
    probabilities = _QUANTILES[
        observations.count * np.minimum(1 - _QUANTILES, _QUANTILES) >= _LEAST_BEYOND
    ]
    amounts, first = np.unique(observations.quantiles(averages, probabilities), return_index=True)
    is_modelled = start + amounts <= cap * (1 + 1e-9)
    amounts, wanted = amounts[is_modelled], 1 - probabilities[first][is_modelled]
    simulated = np.sort(_replicates(sizes, observations))
    expected = 1 - np.searchsorted(simulated, amounts) / len(simulated)
    # Where many claims have one amount, any share within that step agrees with them.
    least, most = (
        np.array([observations.total(averages >= amount * factor) for amount in amounts])
        / observations.count
        for factor in (1 + 1e-9, 1 - 1e-9)
    )
    nearest = np.clip(expected, least, most)
    gap, larger = np.abs(nearest - expected), np.maximum(nearest, expected)
    is_far = (wanted <= 0.1) & (larger > _MATERIAL_RATIO * np.minimum(nearest, expected))
    is_real = gap > _STANDARD_ERRORS * np.sqrt(np.maximum(expected, wanted) / observations.count)
    columns = {"amount": start + amounts, "observed": most, "expected": expected}
    return pd.DataFrame({**columns, "fails": is_real & (is_far | (gap > _MATERIAL_SHARE))})


def _replicates(sizes: Fit, observations: Observations) -> Array:
    rng, likelihood, vector = np.random.default_rng(sizes.seed), sizes.likelihood, sizes.centre
    weights = observations.weights[observations.owner]
    rows = rng.choice(len(weights), _REPLICATES, p=weights / weights.sum())
    claims, response = observations.claims[rows], sizes.response
    if isinstance(likelihood, SizeLikelihood):
        laws = likelihood.hyper(vector, likelihood.rows)
        picked = {
            name: np.broadcast_to(values, len(weights))[rows] for name, values in laws.items()
        }
        return likelihood.family.from_hyper(**picked).draw_totals(rng, claims) / claims
    hyper = response.risk.hyper(vector, np.exp(response.log_levels(vector)))
    return draw_claims(response.family, hyper, claims[:, None], rng)[:, 0] / claims
