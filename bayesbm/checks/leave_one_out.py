"""How well a fit predicts one policy of each history, had that policy been left out."""

import numpy as np

from bayesbm import generations
from bayesbm.fitting.fit import Fit
from bayesbm.model.likelihoods.base import Likelihood
from bayesbm.numerics import CACHED_ELEMENTS, Array, blocks, evenly_spaced, log_sum_exp
from bayesbm.parallel import in_parallel

# Importance weights that vary less than this have no tail for smoothing to change.
_STEADY_WEIGHTS = 0.3
# The most that a history's log likelihood may differ when it is read off the condensed rows.
_INTERPOLATION_ERROR = 1e-5


def checking_draws(fit: Fit) -> Array:
    """Return evenly spaced draws, few enough for a check over every history."""
    most = 4000 if len(fit.likelihood.weights) < 5000 else 1000
    return fit.draws[evenly_spaced(len(fit.draws), most)]


def pointwise_elpd(fit: Fit) -> tuple[Array, float, Array]:
    """Return each history's elpd, the effective number of parameters, and each Pareto k-hat.

    The elpd is the leave-one-out log predictive density of one policy with that history.
    """
    likelihood = fit.likelihood
    rows, weights = np.arange(len(likelihood.weights)), likelihood.weights
    at_centre = likelihood.pointwise(fit.centre[None], rows)[0]
    if fit.is_point:
        size = fit.response.size
        return at_centre - size / weights.sum(), size, np.zeros(len(rows))
    draws, condensed = checking_draws(fit), fit.density.condensed
    cheap, spread = condensed.likelihood, condensed.spread
    scores = _scores(cheap, draws, fit.centre, np.arange(len(cheap.weights)))
    row_scores = (spread @ scores.T).T
    if cheap is not likelihood:
        # Scores are interpolated only where the weights are steady, and the likelihood bears it.
        probes = np.vstack([fit.centre, draws[evenly_spaced(len(draws), 4)]])
        nodes = np.diff(cheap.pointwise(probes, np.arange(len(cheap.weights))), axis=0)
        errors = np.diff(likelihood.pointwise(probes, rows), axis=0) - (spread @ nodes.T).T
        is_rough = abs(spread) @ (scores[2] != 0) > 0
        redone = np.flatnonzero(is_rough | ~(np.abs(errors).max(axis=0) < _INTERPOLATION_ERROR))
        row_scores[:, redone] = _scores(likelihood, draws, fit.centre, redone)
    left_out, within, k_hat = row_scores
    return at_centre + left_out, float(weights @ (within - left_out)), k_hat


def _scores(likelihood: Likelihood, draws: Array, centre: Array, rows: Array) -> Array:
    """Return three scores of each row, shaped (3, row).

    They are its log predictive density when left out and when kept in, both less its log likelihood
    at `centre`, and its Pareto k-hat.
    """
    scores, vectors = np.zeros((3, len(rows))), np.vstack([centre, draws])

    def score(batch: slice) -> tuple[Array, Array]:
        values = likelihood.pointwise(vectors, rows[batch]).T
        values = values[:, 1:] - values[:, :1]
        scores[0, batch] = np.log(len(draws)) - log_sum_exp(-values)
        scores[1, batch] = log_sum_exp(values) - np.log(len(draws))
        rough = np.flatnonzero(values.std(axis=1) > _STEADY_WEIGHTS)
        return batch.start + rough, values[rough]

    for rough, values in in_parallel(score, blocks(len(rows), len(draws), 4 * CACHED_ELEMENTS)):
        if rough.size:
            log_weights, scores[2, rough] = generations.pareto_smooth(-values)
            scores[0, rough] = log_sum_exp(values + log_weights)
    return scores
