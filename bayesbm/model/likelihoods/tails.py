"""The probability of an open cell, such as "8 claims or more"."""

import numpy as np

from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.numerics import Array, log_one_minus_exp, log_sum_exp

# A tail whose log probability is below THIN_TAIL is summed directly, over TAIL_TERMS counts.
THIN_TAIL, TAIL_TERMS = -14, 60


def log_tail(model: Family, history: History) -> Array:
    """Return the log probability of at least each history's claims, shaped (…, history)."""
    least = history.claims
    # The counts take a new first axis, ahead of whatever axes the parameters have.
    depth = len(np.broadcast_shapes(*map(np.shape, [*model.parameters().values(), history.years])))
    first = np.arange(least.max()).reshape(-1, *[1] * depth)

    def log_probabilities(counts: Array) -> Array:
        return model.log_marginal(History(history.years, counts, history.amount))

    below = log_sum_exp(np.where(first < least, log_probabilities(first), -np.inf), axis=0)
    tail = log_one_minus_exp(np.minimum(below, -1e-300))
    if (tail > THIN_TAIL).all():
        return tail
    # Subtracting from 1 loses precision here, but so thin a tail falls fast enough to sum.
    onward = least + np.arange(TAIL_TERMS).reshape(-1, *[1] * depth)
    return np.where(tail > THIN_TAIL, tail, log_sum_exp(log_probabilities(onward), axis=0))
