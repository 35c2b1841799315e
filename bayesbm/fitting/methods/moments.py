"""The method of moments: Gisler's estimator for claim counts, and Lomax's for sizes."""

from dataclasses import replace

import numpy as np

from bayesbm.errors import InputError
from bayesbm.families.poisson import Poisson
from bayesbm.fitting.density import PosteriorDensity
from bayesbm.fitting.methods.estimate import Estimate, Sampling
from bayesbm.fitting.methods.maximum_likelihood import maximum_likelihood
from bayesbm.model.likelihoods.counts import CountLikelihood, HistoryLikelihood
from bayesbm.model.names import AGEING, VARYING
from bayesbm.model.optimise import LEAST_DISPERSION, likelihood_objective, maximise
from bayesbm.model.risk.base import DISPERSION
from bayesbm.numerics import Array


def moments(density: PosteriorDensity, sampling: Sampling) -> Estimate:
    """Return the estimate by the method of moments, with the intervals of the likelihood.

    A bootstrap of a second moment misses the tail that the sample happens to lack, and its 95%
    intervals cover as little as 78%.
    """
    response = density.response
    for part, words in ((VARYING, "varying heterogeneity"), (AGEING, "ageing")):
        if part in response.model_name:
            raise InputError(f"The method of moments has no {words}. Use ml or nuts.")
    # This raises an InputError for a family that a mean and a variance do not determine.
    response.family.hyper_from_moments(1.0, 1.0)
    likelihood, vector = density.likelihood, np.zeros(response.size)
    assert isinstance(likelihood, HistoryLikelihood)
    if response.width:
        vector[len(response.scalars) :] = _poisson_coefficients(density)
    if response.is_frequency:
        mean, dispersion = _count_moments(likelihood, np.exp(likelihood.log_levels(vector)))
    else:
        mean, dispersion = _size_moments(likelihood)
    hyper = response.family.hyper_from_moments(mean, max(dispersion, LEAST_DISPERSION))
    vector[: len(hyper)] = np.log(np.array(list(hyper.values())))
    estimate = maximum_likelihood(density, sampling)
    estimate.vectors[0, 0], estimate.root_covariance = vector, None
    return estimate


def _poisson_coefficients(density: PosteriorDensity) -> Array:
    """Return the coefficients of a Poisson regression, which are consistent for any mixture."""
    response = density.response
    priors = {name: prior for name, prior in response.priors.items() if name != DISPERSION}
    plain = replace(response, risk=replace(response.risk, family=Poisson), priors=priors)
    data = density.of_counts.yearly or density.portfolio
    closed = replace(data, histories=data.histories.assign(is_open=False))
    return maximise(likelihood_objective(CountLikelihood(plain, closed))).vector[1:]


def _count_moments(likelihood: HistoryLikelihood, rates: Array) -> tuple[float, float]:
    claims, weights = likelihood.history.claims, likelihood.weights
    exposure = likelihood.exposures @ rates
    mean = weights @ claims / (weights @ exposure)
    expected = mean * exposure
    # The outcome's variance is r + curvature · r²: 0 for the Poisson, 1 for the geometric.
    curvature = likelihood.family.outcome.variance(np.ones(1))[0] - 1
    within = curvature * expected**2 / likelihood.history.years
    excess = weights @ ((claims - expected) ** 2 - claims - within)
    return mean, excess / (weights @ (expected**2 + within))


def _size_moments(likelihood: HistoryLikelihood) -> tuple[float, float]:
    claims, weights = likelihood.history.claims, likelihood.weights
    amount = likelihood.history.amount / likelihood.response.risk.reference
    mean = weights @ amount / (weights @ claims)
    return mean, weights @ amount**2 / (weights @ (claims * (claims + 1.0))) / mean**2 - 1
