"""Maximum likelihood, with draws that show its sampling error."""

from dataclasses import replace

import numpy as np

from bayesbm.families.ageing import FORGETTING
from bayesbm.fitting.density import PosteriorDensity
from bayesbm.fitting.methods.estimate import Estimate, Sampling
from bayesbm.fitting.methods.profile import Profile
from bayesbm.model.likelihoods.base import Likelihood
from bayesbm.model.likelihoods.counts import SLOPE
from bayesbm.model.optimise import (
    Objective,
    Optimum,
    likelihood_objective,
    maximise,
)
from bayesbm.model.response import Response
from bayesbm.numerics import Array

# Past this standard error of the log dispersion, the normal approximation is not trusted.
_LOOSE_DISPERSION = 0.4
# A slope is not identified if it is steeper, or its standard error is above its default prior's.
_STEEPEST_SLOPE, _LOOSEST_SLOPE = 4.0, 1.0
_SLOPE_HELD = (
    "The data cannot tell how heterogeneity varies with the a priori rate, so heterogeneity_slope "
    "is held at 0, with the uncertainty of its default prior. The family without +varying will do."
)
_FORGETTING_SHRUNK = (
    "Policyholders differ too little for the data to tell how fast claims age, so forgetting keeps "
    "its prior. The family without +ageing will do."
)
_VANISHING_RATE, _LOOSEST_LOG_RATE = 1e-3, 2.0
_ALL_SHRUNK = (
    "Some segments have too few claims to hold their rate above 0, so the coefficients keep their "
    "priors and are shrunk. A simpler formula, or bands, would avoid that."
)
_PROFILE = "Intervals come from the profile likelihood, as the {} is {}."


def maximum_likelihood(density: PosteriorDensity, sampling: Sampling) -> Estimate:
    """Return the maximum as the first vector, followed by draws of its sampling error."""
    objective, best, warnings = _maximum(density.likelihood, density.start)
    response, root = density.response, best.whitening
    rng = np.random.default_rng(sampling.seed)
    noise = rng.standard_normal((sampling.draws * sampling.chains, response.size))
    estimate = Estimate((best.vector + noise @ root.T)[None], root_covariance=root)
    if best.converged and (loose := _loose_scalars(response, best)):
        profile = Profile(objective, best, loose[0])
        estimate.vectors, estimate.bounds = profile.draws(noise)[None], profile.bounds()
        is_open = "on or near its boundary of 0, and those that reach it are open"
        state = is_open if profile.reaches_boundary else "loosely known"
        estimate.remark = _PROFILE.format(loose[0], state)
    estimate.vectors[0, 0], estimate.warnings = best.vector, warnings
    if not best.converged:
        estimate.failures.append("the likelihood has no clear maximum")
    return estimate


def _maximum(likelihood: Likelihood, start: Array | None) -> tuple[Objective, Optimum, list[str]]:
    """Return the objective, its maximum and any warnings.

    Parameters that the data do not identify keep their priors or are held at 0, with a warning.
    """
    objective, response = likelihood_objective(likelihood), likelihood.response
    best = maximise(objective, start)
    warnings = []
    if _runs_off(response, best):
        objective.with_prior[len(response.scalars) :] = 1
        best, warnings = maximise(objective), [_ALL_SHRUNK]
    if FORGETTING in response.scalars and response.risk.heterogeneity in _loose_scalars(
        response, best
    ):
        objective.with_prior[response.risk.position(FORGETTING)] = 1
        best, warnings = maximise(objective), [*warnings, _FORGETTING_SHRUNK]
    if SLOPE not in response.scalars:
        return objective, best, warnings
    at = response.risk.position(SLOPE)
    is_known = np.linalg.norm(best.whitening[at]) <= _LOOSEST_SLOPE
    if best.converged and is_known and abs(best.vector[at]) <= _STEEPEST_SLOPE:
        return objective, best, warnings
    # Even under its prior, the slope would bend flat rates apart to explain other differences.
    objective = replace(objective, held=at)
    return objective, maximise(objective), [*warnings, _SLOPE_HELD]


def _runs_off(response: Response, best: Optimum) -> bool:
    """Return whether some segment's fitted level tends to 0, with a large standard error."""
    if not response.rating:
        return False
    matrix, offset = response.design.matrix, response.design.offset
    effects = response.log_levels(best.vector) - offset
    lowest = int(effects.argmin())
    if effects[lowest] > np.median(effects) + np.log(_VANISHING_RATE):
        return False
    root = best.whitening
    error = np.linalg.norm(root[0] + matrix[[lowest]] @ root[len(response.scalars) :])
    return bool(error > _LOOSEST_LOG_RATE)


def _loose_scalars(response: Response, best: Optimum) -> list[str]:
    """Return the scalars with a boundary at 0 for which the normal approximation is too rough."""
    errors, risk = np.linalg.norm(best.whitening, axis=1), response.risk
    return [name for name in risk.bounded if errors[risk.position(name)] > _LOOSE_DISPERSION]
