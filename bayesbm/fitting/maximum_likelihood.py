"""Maximum likelihood, with draws that show its sampling error."""

from dataclasses import replace

import numpy as np

from bayesbm.families.ageing import FORGETTING
from bayesbm.fitting.estimate import Estimate, Request
from bayesbm.fitting.profile import Profile
from bayesbm.model.optimise import (
    Objective,
    Optimum,
    likelihood_objective,
    maximise,
)
from bayesbm.model.size_likelihood import AnyLikelihood
from bayesbm.model.structure import SLOPE, Structure
from bayesbm.numerics import Array

# Past this standard error of the log dispersion, the normal approximation is not trusted.
_LOOSE_DISPERSION = 0.4
# A slope that is steeper, or known less well than its default prior tells, is not identified.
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


def maximum_likelihood(request: Request) -> Estimate:
    objective, best, warnings = _maximum(request.posterior.likelihood, request.posterior.start)
    structure, root = request.posterior.structure, best.whitening()
    rng = np.random.default_rng(request.seed)
    noise = rng.standard_normal((request.draws * request.chains, structure.size))
    estimate = Estimate((best.vector + noise @ root.T)[None], root_covariance=root)
    if best.converged and (loose := _loose_scalars(structure, best)):
        profile = Profile(objective, best, loose[0])
        estimate.vectors, estimate.bounds = profile.draws(noise)[None], profile.bounds()
        is_open = "on or near its boundary of 0, and those that reach it are open"
        state = is_open if profile.reaches_boundary else "loosely known"
        estimate.remark = _PROFILE.format(loose[0], state)
    estimate.vectors[0, 0], estimate.warnings = best.vector, warnings
    if not best.converged:
        estimate.failures.append("the likelihood has no clear maximum")
    return estimate


def _maximum(
    likelihood: AnyLikelihood, start: Array | None
) -> tuple[Objective, Optimum, list[str]]:
    objective, structure = likelihood_objective(likelihood), likelihood.structure
    best = maximise(objective, start)
    warnings = []
    if _runs_off(structure, best):
        objective.with_prior[len(structure.scalars) :] = 1
        best, warnings = maximise(objective), [_ALL_SHRUNK]
    if structure.ages and structure.heterogeneity in _loose_scalars(structure, best):
        objective.with_prior[structure.position(FORGETTING)] = 1
        best, warnings = maximise(objective), [*warnings, _FORGETTING_SHRUNK]
    if not structure.varying:
        return objective, best, warnings
    at = structure.position(SLOPE)
    is_known = np.linalg.norm(best.whitening()[at]) <= _LOOSEST_SLOPE
    if best.converged and is_known and abs(best.vector[at]) <= _STEEPEST_SLOPE:
        return objective, best, warnings
    # Even under its prior, the slope would bend flat rates apart to explain other differences.
    objective = replace(objective, held=at)
    return objective, maximise(objective), [*warnings, _SLOPE_HELD]


def _runs_off(structure: Structure, best: Optimum) -> bool:
    """Whether a curve has dived where there are no claims to hold it up."""
    if not structure.rating.names:
        return False
    matrix, offset = structure.linear_terms
    effects = structure.log_levels(best.vector) - offset
    lowest = int(effects.argmin())
    if effects[lowest] > np.median(effects) + np.log(_VANISHING_RATE):
        return False
    root = best.whitening()
    error = np.linalg.norm(root[0] + matrix[[lowest]] @ root[len(structure.scalars) :])
    return bool(error > _LOOSEST_LOG_RATE)


def _loose_scalars(structure: Structure, best: Optimum) -> list[str]:
    """Of those with a boundary at 0."""
    errors = np.linalg.norm(best.whitening(), axis=1)
    bounded = [own for own in (structure.heterogeneity, FORGETTING) if own in structure.scalars]
    return [own for own in bounded if own and errors[structure.position(own)] > _LOOSE_DISPERSION]
