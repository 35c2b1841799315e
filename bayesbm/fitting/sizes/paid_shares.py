"""How the share of claims that cost something differs by segment, as a deductible makes it."""

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.model.terms.rating import Rating
from bayesbm.numerics import Array

# The factors must raise the penalised log likelihood by this much, plus 1 for each coefficient.
_LEAST_GAIN = 3.0


def paid_log_odds(
    entries: pd.DataFrame, rating: Rating, segments: pd.DataFrame
) -> tuple[float, ...]:
    """Fit a logistic regression for whether a claim costs something, on the rating factors.

    Return its intercept and coefficients, or an empty tuple if the factors explain too little.
    """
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
        """Return minus the log posterior and its gradient, with standard normal priors."""
        odds = vector[0] + matrix @ (vector[1:] / spreads)
        misses = every * special.expit(odds) - paid
        value = every @ np.logaddexp(0, odds) - paid @ odds + vector[1:] @ vector[1:] / 2
        return value, np.r_[misses.sum(), matrix.T @ misses / spreads + vector[1:]]

    start = np.r_[special.logit(paid.sum() / every.sum()), 0 * spreads]
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-14})
    if loss(start)[0] - best.fun < len(spreads) + _LEAST_GAIN:
        return ()
    return tuple((best.x / np.r_[1, spreads]).tolist())
