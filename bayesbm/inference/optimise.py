"""The maximum of the likelihood or the posterior, and the curvature there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesbm.errors import InputError
from bayesbm.inference.likelihood import Likelihood
from bayesbm.numerics import Array

LEAST_DISPERSION = 1e-6
_MOST_DISPERSION = 1e6
_MOST_STEPS = 200
_DIFFERENCE_STEP = 1e-4

Objective = Callable[[Array], tuple[float, Array]]


@dataclass
class Optimum:
    vector: Array
    # Minus the Hessian.
    curvature: Array
    converged: bool

    def whitening(self) -> Array:
        """The matrix that turns standard normal draws into draws with this curvature."""
        return _inverse_root(self.curvature)


def penalised(likelihood: Likelihood, with_prior: Array) -> Objective:
    """The log likelihood plus the log prior of the marked coordinates."""

    def objective(vector: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            value, gradient = likelihood.value_and_gradient(vector)
        if not with_prior.any():
            return value, gradient
        prior, slope = likelihood.structure.log_prior(vector)
        return value + prior @ with_prior, gradient + slope * with_prior

    return objective


def posterior_mode(likelihood: Likelihood) -> Optimum:
    return maximise(likelihood, penalised(likelihood, np.ones(likelihood.structure.size)))


def likelihood_objective(likelihood: Likelihood) -> Objective:
    structure = likelihood.structure
    return penalised(likelihood, np.r_[np.zeros(len(structure.scalars)), structure.design.thin])


def curvature_at(
    likelihood: Likelihood, objective: Objective, vector: Array, central: bool
) -> Array:
    steps = np.diag(_DIFFERENCE_STEP * _units(likelihood))
    ahead = np.array([objective(vector + step)[1] for step in steps])
    behind = (
        np.array([objective(vector - s)[1] for s in steps]) if central else objective(vector)[1]
    )
    hessian = (ahead - behind) / (np.diag(steps)[:, None] * (1 + central))
    return -(hessian + hessian.T) / 2


def maximise(likelihood: Likelihood, objective: Objective) -> Optimum:
    """Newton's method with a line search. The curvature is kept for as long as it serves."""
    structure, units = likelihood.structure, _units(likelihood)
    vector = _start(likelihood)
    low, high = np.full(structure.size, -np.inf), np.full(structure.size, np.inf)
    if "dispersion" in structure.scalars:
        at = structure.position("dispersion")
        low[at], high[at] = np.log(LEAST_DISPERSION), np.log(_MOST_DISPERSION)
    value, gradient = objective(vector)
    if not np.isfinite(value):
        raise InputError(f"The {structure.title} likelihood cannot be evaluated on this data.")
    curvature, gain, stale = np.eye(len(vector)), np.inf, True
    noise = 1e-13 * max(abs(value), 1e3)
    for _ in range(_MOST_STEPS):
        fresh = stale
        if stale:
            curvature = curvature_at(likelihood, objective, vector, central=False)
        free = ~(((vector <= low) & (gradient < 0)) | ((vector >= high) & (gradient > 0)))
        root = _inverse_root(curvature[np.ix_(free, free)])
        step = np.zeros(len(vector))
        step[free] = root @ (root.T @ gradient[free])
        previous_gain, gain = gain, float(step @ gradient)
        if gain < 1e-10:
            break
        stale = gain > previous_gain / 4
        step /= max(1.0, np.abs(step / units).max() / 2)
        for halvings in range(30):
            trial = np.clip(vector + step / 2**halvings, low, high)
            trial_value, trial_gradient = objective(trial)
            if trial_value > value - noise and np.isfinite(trial_gradient).all():
                break
        else:
            if fresh:
                break
            stale = True
            continue
        stale |= halvings > 0
        if fresh and trial_value - value < noise and gain < 1e-4:
            break
        vector, value, gradient = trial, trial_value, trial_gradient
    curvature = curvature_at(likelihood, objective, vector, central=True)
    return Optimum(vector, curvature, bool(gain < 1e-4 and (vector < high).all()))


def _units(likelihood: Likelihood) -> Array:
    structure = likelihood.structure
    return np.r_[np.ones(len(structure.scalars)), 1 / np.array(structure.design.spreads)]


def _start(likelihood: Likelihood) -> Array:
    structure, weights = likelihood.structure, likelihood.weights
    vector = np.zeros(structure.size)
    if structure.family.outcome.counts:
        expected = likelihood.exposures @ np.exp(structure.log_levels(vector))
        vector[0] = np.log(weights @ likelihood.history.claims / (weights @ expected))
    vector[1 : len(structure.family.hyperpriors)] = -0.5
    return vector


def _inverse_root(curvature: Array) -> Array:
    """R with R Rᵀ the inverse of the curvature, after making that positive definite."""
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-12))
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature * scale * scale[:, None]))
    # The symmetric root is unique, so seeded draws do not depend on the signs of eigenvectors.
    return scale[:, None] * (vectors / np.sqrt(np.maximum(np.abs(values), 1e-10))) @ vectors.T
