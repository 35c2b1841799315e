"""Empirical Bayes: what is estimated from the data before a fit, and then held fixed."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import special

from bayesbm.model.likelihoods.base import Likelihood
from bayesbm.model.likelihoods.counts import HistoryLikelihood
from bayesbm.model.optimise import Optimum, posterior_mode
from bayesbm.model.priors import Prior
from bayesbm.model.response import Response
from bayesbm.numerics import Array

_Kind = TypeVar("_Kind", bound=Likelihood)
# Learning is repeated until no standard deviation changes by this ratio, for at most these rounds.
_SETTLED, _MOST_ROUNDS = 2.0, 3
# The half-normal scale of a learnt standard deviation, before the data.
_HYPERPRIOR_SCALE = 0.5


def learn(likelihood: _Kind, start: Array | None = None) -> tuple[_Kind, Optimum | None]:
    """Estimate the learnt priors and terms, and return the likelihood with them held fixed.

    The second result is the posterior mode, or None if there was nothing to learn.
    """
    response = likelihood.response
    names = [name for name, prior in response.priors.items() if prior.is_learnt]
    if not (names or any(term.learns for term in response.terms)):
        return likelihood, None
    mode = posterior_mode(likelihood, start=start)
    for _ in range(_MOST_ROUNDS if names else 0):
        before = response.priors
        after = {name: _learnt_prior(before[name], response, name, mode) for name in names}
        response = replace(response, priors={**before, **after})
        likelihood = likelihood.for_response(response)
        mode = posterior_mode(likelihood, start=mode.vector)
        ratios = [after[n].standard_deviation / before[n].standard_deviation for n in names]
        if np.abs(np.log(np.array(ratios))).max() < np.log(_SETTLED):
            break
    for term, place in list(response.term_places()):
        if term.learns:
            response = response.with_term(term, term.learnt(*_estimates(likelihood, place, mode)))
    return likelihood.for_response(response), mode


def _learnt_prior(prior: Prior, response: Response, block: str, mode: Optimum) -> Prior:
    """Return the normal prior whose variance is the posterior mean of the block's variance.

    `mode` was found under `prior`. Dividing that out leaves a normal approximation of the
    likelihood, which is then integrated against each variance on a grid.
    """
    place = response.places[block]
    spreads = response.spreads[place]
    effects, root = mode.vector[place] * spreads, mode.whitening[place] * spreads[:, None]
    variances, axes = np.linalg.eigh(root @ root.T)
    information = np.maximum(1 / variances - prior.standard_deviation**-2, 0)
    scores = effects @ axes / variances
    grid = np.geomspace(1e-3, 5 * _HYPERPRIOR_SCALE, 400)
    widening = 1 + grid[:, None] ** 2 * information
    evidence = ((grid[:, None] * scores) ** 2 / widening - np.log(widening)).sum(axis=1) / 2
    weights = special.softmax(evidence + np.log(grid) - (grid / _HYPERPRIOR_SCALE) ** 2 / 2)
    # With four digits, a user can give the same prior by hand and repeat the fit.
    return replace(prior, values=(0.0, float(f"{np.sqrt(weights @ grid**2):.4g}")))


def _estimates(likelihood: Likelihood, place: slice, mode: Optimum) -> tuple[Array, Array]:
    """Return the arguments of `Term.learnt` for the term whose coefficients are at `place`."""
    assert isinstance(likelihood, HistoryLikelihood)
    exposure, size = likelihood.segment_exposures, len(mode.vector)
    intercept = np.eye(len(likelihood.response.scalars))[0]
    mean_row = np.r_[intercept, exposure @ likelihood.design.operator / exposure.sum()]
    mean_row[place] = 0
    rows = np.vstack([mean_row, np.eye(size)[place]])
    root = rows @ mode.whitening
    return rows @ mode.vector, root @ root.T
