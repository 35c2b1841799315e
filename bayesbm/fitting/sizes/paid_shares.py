"""How the share of claims that cost something differs by segment, as a deductible makes it."""

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.model.terms.rating import Rating
from bayesbm.numerics import Array

# Beyond the one that each coefficient gains by chance, in log likelihood.
_LEAST_GAIN = 3.0


def paid_log_odds(
    entries: pd.DataFrame, rating: Rating, segments: pd.DataFrame
) -> tuple[float, ...]:
    """Return a logistic regression's intercept and coefficients, or none if it gains too little."""
    claims = entries["policies"] * entries["claims"]
    every, paid = (
        np.bincount(entries["segment"], count, len(segments))
        for count in (claims, claims * (entries["excess"] > 0))
    )
    if not rating or paid.sum() == every.sum():
        return ()
    from scipy import optimize  # slow to import

    used, spreads = np.flatnonzero(every), rating.spreads
    matrix, every, paid = rating.design(segments).operator[used], every[used], paid[used]

    def loss(vector: Array) -> tuple[float, Array]:
        """Each coefficient has a standard normal prior, for a change of its spread."""
        odds = vector[0] + matrix @ (vector[1:] / spreads)
        misses = every * special.expit(odds) - paid
        value = every @ np.logaddexp(0, odds) - paid @ odds + vector[1:] @ vector[1:] / 2
        return value, np.r_[misses.sum(), matrix.T @ misses / spreads + vector[1:]]

    start = np.r_[special.logit(paid.sum() / every.sum()), 0 * spreads]
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-14})
    if loss(start)[0] - best.fun < len(spreads) + _LEAST_GAIN:
        return ()
    return tuple((best.x / np.r_[1, spreads]).tolist())
