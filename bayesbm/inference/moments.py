"""The method of moments."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bayesbm.errors import InputError
from bayesbm.inference.estimate import Estimate, Request
from bayesbm.inference.likelihood import Likelihood
from bayesbm.inference.optimise import (
    LEAST_DISPERSION,
    likelihood_objective,
    maximise,
)
from bayesbm.inference.profile import LEAST_DRAWN_DISPERSION
from bayesbm.inference.structure import Structure
from bayesbm.numerics import Array, blocks

_BOOTSTRAP_SAMPLES = 1000


def moments(request: Request) -> Estimate:
    """Gisler's estimator for claim counts and Lomax's for sizes, with bootstrap intervals."""
    likelihood, structure = request.likelihood, request.likelihood.structure
    if structure.varying:
        raise InputError("The method of moments has no varying heterogeneity. Use ml or nuts.")
    family, weights, history = structure.family, likelihood.weights, likelihood.history
    family.hyper_from_moments(1.0, 1.0)
    rng = np.random.default_rng(request.seed)
    vectors = np.zeros((_BOOTSTRAP_SAMPLES, structure.size))
    rates = _Rates(request) if structure.design.names else None
    for part in blocks(_BOOTSTRAP_SAMPLES, len(weights)):
        samples = rng.multinomial(
            int(weights.sum()), weights / weights.sum(), part.stop - part.start
        )
        samples = np.where(np.arange(part.start, part.stop)[:, None] == 0, weights, samples)
        if rates:
            vectors[part, len(structure.scalars) :] = rates.coefficients(
                samples, rng, part.start == 0
            )
        if family.outcome.counts:
            base_rates = np.exp(structure.log_levels(vectors[part]))
            mean, dispersion = _count_moments(likelihood, samples, base_rates)
        else:
            claims, amount = history.claims, history.amount / structure.reference
            mean = np.maximum(samples @ amount, 1e-9) / (samples @ claims)
            dispersion = samples @ amount**2 / (samples @ (claims * (claims + 1.0))) / mean**2 - 1
        least = np.where(np.arange(part.start, part.stop), LEAST_DRAWN_DISPERSION, LEAST_DISPERSION)
        hyper = family.hyper_from_moments(mean, np.maximum(dispersion, least))
        vectors[part, : len(hyper)] = np.log(np.column_stack(list(hyper.values())))
    return Estimate(vectors[None])


class _Rates:
    """The a priori rates are those of the Poisson model, which are right in the mean for any mixture.

    Its own standard errors are not, as they ignore the heterogeneity. So each bootstrap sample moves
    the coefficients by one Newton step on that sample.
    """

    def __init__(self, request: Request) -> None:
        portfolio = request.portfolio
        plain = Structure.of(portfolio, "poisson", request.likelihood.structure.design.formula)
        closed = replace(portfolio, histories=portfolio.histories.assign(is_open=False))
        likelihood = Likelihood(plain, closed)
        best = maximise(likelihood_objective(likelihood))
        self.vector, self.weights = best.vector, likelihood.weights
        self.covariance = best.whitening() @ best.whitening().T
        # A level that keeps its prior is as uncertain as that prior leaves it.
        self.prior_pull = np.r_[0, np.multiply(plain.design.thin, plain.design.spreads)]
        rates = sparse.diags_array(np.exp(plain.log_levels(best.vector)))
        self.residuals = likelihood.claims_by_segment - likelihood.exposures @ rates
        self.design = plain.linear_terms[0]

    def coefficients(self, samples: Array, rng: np.random.Generator, is_first: bool) -> Array:
        by_segment = self.residuals.T @ (samples - self.weights).T
        scores = np.vstack([by_segment.sum(axis=0), self.design.T @ by_segment]).T
        noise = rng.standard_normal(scores.shape) * self.prior_pull
        noise[0] *= not is_first
        return (self.vector + (scores + noise) @ self.covariance)[:, 1:]


def _count_moments(likelihood: Likelihood, samples: Array, rates: Array) -> tuple[Array, Array]:
    claims = likelihood.history.claims
    exposure = (likelihood.exposures @ rates.T).T
    mean = np.maximum(samples @ claims, 0.5) / (samples * exposure).sum(axis=1)
    expected = mean[:, None] * exposure
    # The outcome's variance is r + curvature · r²: 0 for the Poisson, 1 for the geometric.
    curvature = likelihood.family.outcome.variance(np.ones(1))[0] - 1
    within = curvature * expected**2 / likelihood.history.years
    excess = (samples * ((claims - expected) ** 2 - claims - within)).sum(axis=1)
    return mean, excess / (samples * (expected**2 + within)).sum(axis=1)
