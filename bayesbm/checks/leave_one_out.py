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
    """The draws that a check over every history can afford."""
    most = 4000 if len(fit.likelihood.weights) < 5000 else 1000
    return fit.draws[evenly_spaced(len(fit.draws), most)]


def pointwise_elpd(fit: Fit) -> tuple[Array, float, Array]:
    """For one policy of each history its elpd, then the effective parameters, then each k-hat."""
    likelihood = fit.likelihood
    rows, weights = np.arange(len(likelihood.weights)), likelihood.weights
    at_centre = likelihood.pointwise(fit.centre[None], rows)[0]
    if fit.is_point:
        size = fit.response.size
        return at_centre - size / weights.sum(), size, np.zeros(len(rows))
    draws, condensed = checking_draws(fit), fit.density.condensed
    cheap, spread = condensed.likelihood, condensed.spread
    scores = _scores(cheap, draws, fit.centre, np.arange(len(cheap.weights)))
    found = (spread @ scores.T).T
    if cheap is not likelihood:
        # Scores are interpolated only where the weights are steady, and the likelihood bears it.
        probes = np.vstack([fit.centre, draws[evenly_spaced(len(draws), 4)]])
        nodes = np.diff(cheap.pointwise(probes, np.arange(len(cheap.weights))), axis=0)
        errors = np.diff(likelihood.pointwise(probes, rows), axis=0) - (spread @ nodes.T).T
        is_rough = abs(spread) @ (scores[2] != 0) > 0
        redone = np.flatnonzero(is_rough | ~(np.abs(errors).max(axis=0) < _INTERPOLATION_ERROR))
        found[:, redone] = _scores(likelihood, draws, fit.centre, redone)
    left_out, within, k_hat = found
    return at_centre + left_out, float(weights @ (within - left_out)), k_hat


def _scores(likelihood: Likelihood, draws: Array, centre: Array, rows: Array) -> Array:
    """Each row's log density left out and kept in, both less that at the centre, and its k-hat."""
    found, vectors = np.zeros((3, len(rows))), np.vstack([centre, draws])

    def score(part: slice) -> tuple[Array, Array]:
        values = likelihood.pointwise(vectors, rows[part]).T
        values = values[:, 1:] - values[:, :1]
        found[0, part] = np.log(len(draws)) - log_sum_exp(-values)
        found[1, part] = log_sum_exp(values) - np.log(len(draws))
        rough = np.flatnonzero(values.std(axis=1) > _STEADY_WEIGHTS)
        return part.start + rough, values[rough]

    for rough, values in in_parallel(score, blocks(len(rows), len(draws), 4 * CACHED_ELEMENTS)):
        if rough.size:
            log_weights, found[2, rough] = generations.pareto_smooth(-values)
            found[0, rough] = log_sum_exp(values + log_weights)
    return found
