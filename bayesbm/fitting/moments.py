"""The method of moments: Gisler's estimator for claim counts, and Lomax's for sizes."""

from dataclasses import replace

import numpy as np

from bayesbm.errors import InputError
from bayesbm.families.poisson import Poisson
from bayesbm.fitting.estimate import Estimate, Request
from bayesbm.fitting.maximum_likelihood import maximum_likelihood
from bayesbm.model.likelihood import Likelihood
from bayesbm.model.optimise import LEAST_DISPERSION, likelihood_objective, maximise
from bayesbm.numerics import Array


def moments(request: Request) -> Estimate:
    """The estimate is by moments, and its intervals are the likelihood's.

    A bootstrap of a second moment misses the tail that the sample happens to lack, and its 95%
    intervals cover as little as 78%.
    """
    structure = request.posterior.structure
    if structure.varying:
        raise InputError("The method of moments has no varying heterogeneity. Use ml or nuts.")
    if structure.ages:
        raise InputError("The method of moments has no ageing. Use ml or nuts.")
    structure.family.hyper_from_moments(1.0, 1.0)
    likelihood, vector = request.posterior.by_history, np.zeros(structure.size)
    if structure.width:
        vector[len(structure.scalars) :] = _poisson_coefficients(request)
    if structure.family.outcome.counts:
        mean, dispersion = _count_moments(likelihood, np.exp(likelihood.log_levels(vector)))
    else:
        mean, dispersion = _size_moments(likelihood)
    hyper = structure.family.hyper_from_moments(mean, max(dispersion, LEAST_DISPERSION))
    vector[: len(hyper)] = np.log(np.array(list(hyper.values())))
    estimate = maximum_likelihood(request)
    estimate.vectors[0, 0], estimate.root_covariance = vector, None
    return estimate


def _poisson_coefficients(request: Request) -> Array:
    """The Poisson model's a priori rates are right in the mean for any mixture."""
    structure = request.posterior.structure
    priors = {name: text for name, text in structure.priors.items() if name != "dispersion"}
    plain = replace(structure, family=Poisson, priors=priors)
    data = request.posterior.by_history.yearly or request.posterior.portfolio
    closed = replace(data, histories=data.histories.assign(is_open=False))
    return maximise(likelihood_objective(Likelihood(plain, closed))).vector[1:]


def _count_moments(likelihood: Likelihood, rates: Array) -> tuple[float, float]:
    claims, weights = likelihood.history.claims, likelihood.weights
    exposure = likelihood.exposures @ rates
    mean = weights @ claims / (weights @ exposure)
    expected = mean * exposure
    # The outcome's variance is r + curvature · r²: 0 for the Poisson, 1 for the geometric.
    curvature = likelihood.family.outcome.variance(np.ones(1))[0] - 1
    within = curvature * expected**2 / likelihood.history.years
    excess = weights @ ((claims - expected) ** 2 - claims - within)
    return mean, excess / (weights @ (expected**2 + within))


def _size_moments(likelihood: Likelihood) -> tuple[float, float]:
    claims, weights = likelihood.history.claims, likelihood.weights
    amount = likelihood.history.amount / likelihood.structure.reference
    mean = weights @ amount / (weights @ claims)
    return mean, weights @ amount**2 / (weights @ (claims * (claims + 1.0))) / mean**2 - 1
