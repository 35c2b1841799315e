"""How well a size model predicts the claims of policies that it has not seen."""

from dataclasses import dataclass

import numpy as np

from bayesbm.model.likelihoods.sizes import size_likelihood
from bayesbm.model.observations import Observations
from bayesbm.model.optimise import Optimum, posterior_mode
from bayesbm.model.response import Response
from bayesbm.numerics import Array, tweedie_deviance

FOLDS = 5


@dataclass(frozen=True)
class HeldOut:
    """A size model's cross-validated scores, with one value for each policy.

    The deviances are Tweedie deviances, whose expectation the true mean minimises.
    """

    response: Response
    mode: Optimum
    weights: Array
    capped_deviance: Array
    cost_deviance: Array
    log_score: Array

    @classmethod
    def of(cls, response: Response, seen: Observations, near: Optimum | None) -> "HeldOut":
        whole = size_likelihood(response, seen)
        mode, rows = posterior_mode(whole, near), whole.rows
        scores = np.zeros((3, len(seen.weights)))
        for held in _folds(seen.weights):
            rest = seen.weighted(seen.weights - held)
            vector = posterior_mode(size_likelihood(response, rest), mode).vector
            expected = rows.claims * whole.means(vector, rows)
            for score, amounts in zip(scores, (rows.amount, seen.excess), strict=False):
                # As for a price, the level is that at which the fitted policies add up.
                scaled = expected * rest.total(amounts) / rest.total(expected)
                unit = seen.total(amounts) / seen.total(rows.claims)
                score += held * seen.by_owner(tweedie_deviance(amounts, scaled) / unit**0.5)
            scores[2] += held * seen.by_owner(whole.log_densities(vector, rows))
        return cls(response, mode, seen.weights, *scores / seen.weights)


def _folds(weights: Array) -> list[Array]:
    """Return how many policies of each row are in each fold.

    The rows are sorted by their totals and dealt out in turn, so all folds are alike.
    """
    ends = weights.cumsum()
    return [(ends + fold) // FOLDS - (ends - weights + fold) // FOLDS for fold in range(FOLDS)]
