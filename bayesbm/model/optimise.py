"""The maximum of the likelihood or the posterior, and the curvature there."""

import contextlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesbm.errors import InputError
from bayesbm.model.likelihoods.base import Likelihood
from bayesbm.model.likelihoods.counts import SLOPE
from bayesbm.model.names import VARYING
from bayesbm.numerics import DIFFERENCE_STEP, Array

LEAST_DISPERSION = 1e-6
MOST_DISPERSION = 1e6
_MOST_STEPS = 200
_ANCHOR_SPREAD = 3.0


@dataclass
class Optimum:
    vector: Array
    # Minus the Hessian.
    curvature: Array
    converged: bool

    @cached_property
    def whitening(self) -> Array:
        """The matrix that turns standard normal draws into draws from the normal approximation."""
        return inverse_root(self.curvature)


@dataclass
class Objective:
    """The log likelihood plus the log prior of the marked coordinates."""

    likelihood: Likelihood
    with_prior: Array
    # Along a profile likelihood, a signed scalar such as the slope can become unidentified. A weak
    # normal penalty then holds it near its value in this vector.
    anchor: Array | None = None
    # A coordinate that stays at 0, with the uncertainty of a standard normal.
    held: int | None = None

    @cached_property
    def _anchor_precision(self) -> Array:
        response = self.likelihood.response
        signed = [name in response.risk.signed for name in response.scalars]
        return np.r_[signed, np.zeros(response.width)] / _ANCHOR_SPREAD**2

    def __call__(self, vector: Array) -> tuple[float, Array]:
        """Return the value and the gradient."""
        with np.errstate(all="ignore"):
            value, gradient = self.likelihood.value_and_gradient(vector)
        if self.held is not None:
            gradient[self.held] = 0
        if self.anchor is not None:
            penalty = self._anchor_precision * (vector - self.anchor)
            value, gradient = value - penalty @ (vector - self.anchor) / 2, gradient - penalty
        if not self.with_prior.any():
            return value, gradient
        prior, prior_gradient = self.likelihood.response.log_prior(vector)
        return value + prior @ self.with_prior, gradient + prior_gradient * self.with_prior

    def curvature(self, vector: Array) -> Array:
        """Return minus the Hessian.

        The priors are independent, so their Hessian is diagonal and takes one central difference.
        """
        step = DIFFERENCE_STEP / self.likelihood.response.spreads
        with np.errstate(all="ignore"):
            ahead, behind = self.likelihood.response.log_prior(
                np.stack([vector + step, vector - step])
            )[1]
            prior = np.where(self.with_prior, (ahead - behind) / (2 * step), 0)
            prior -= 0 if self.anchor is None else self._anchor_precision
            curvature = -self.likelihood.hessian(vector) - np.diag(prior)
        if self.held is not None:
            curvature[self.held] = curvature[:, self.held] = np.arange(len(vector)) == self.held
        return curvature


def posterior_mode(
    likelihood: Likelihood, near: Optimum | None = None, start: Array | None = None
) -> Optimum:
    """Return the posterior mode, with the curvature there.

    `near` is the mode of a similar posterior. If it is given, the search starts there and its
    curvature is reused.
    """
    objective = Objective(likelihood, np.ones(likelihood.response.size))
    if near:
        return maximise(objective, near.vector, like=near.curvature)
    return maximise(objective, start)


def likelihood_objective(likelihood: Likelihood) -> Objective:
    """Return the objective of maximum likelihood, with priors only where `always_shrunk` is 1."""
    return Objective(likelihood, likelihood.always_shrunk)


def maximise(
    objective: Objective,
    start: Array | None = None,
    fixed: int | None = None,
    like: Array | None = None,
) -> Optimum:
    """Find the maximum by Newton's method with a line search, holding the `fixed` coordinate.

    The Hessian is worked out again only when progress slows. `like` is the curvature of a similar
    objective. If it is given, the search begins with it, and none is worked out at the end.
    """
    response = objective.likelihood.response
    if start is not None:
        return _climb(objective, start, fixed, like)
    start = objective.likelihood.starting_vector()
    if SLOPE not in response.scalars:
        return _climb(objective, start, fixed, like)
    # At the start all rates are equal, so the slope is not identified and can lead to a local
    # maximum. The rates are therefore fitted first, with the slope held at 0.
    rated = _climb(objective, start, response.risk.position(SLOPE), like)
    staged = _climb(objective, rated.vector, fixed, like)
    if response.model_name.parts != {VARYING}:
        return staged
    # Prefer the direct search where it is as good, so that seeded results stay reproducible.
    direct = _climb(objective, start, fixed, like)
    return staged if objective(staged.vector)[0] > objective(direct.vector)[0] + 0.01 else direct


def _climb(objective: Objective, vector: Array, fixed: int | None, like: Array | None) -> Optimum:
    response = objective.likelihood.response
    low, high = np.full(response.size, -np.inf), np.full(response.size, np.inf)
    for position in map(response.risk.position, response.risk.bounded):
        low[position], high[position] = np.log(LEAST_DISPERSION), np.log(MOST_DISPERSION)
    value, gradient = objective(vector)
    if not np.isfinite(value):
        raise InputError(f"The {response.title} likelihood cannot be evaluated on this data.")
    curvature, gain, stale = np.eye(len(vector)) if like is None else like, np.inf, like is None
    noise = 1e-13 * max(abs(value), 1e3)
    for _ in range(_MOST_STEPS):
        fresh = stale
        if stale:
            curvature = objective.curvature(vector)
        free = ~(((vector <= low) & (gradient < 0)) | ((vector >= high) & (gradient > 0)))
        free &= np.arange(len(vector)) != fixed
        step = np.zeros(len(vector))
        step[free] = _newton_step(curvature[np.ix_(free, free)], gradient[free])
        previous_gain, gain = gain, float(step @ gradient)
        if gain < 1e-10:
            break
        stale = gain > previous_gain / 4
        step /= max(1.0, np.abs(step * response.spreads).max() / 2)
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
    curvature = objective.curvature(vector) if like is None else curvature
    return Optimum(vector, curvature, bool(gain < 1e-4 and (vector < high).all()))


def _newton_step(curvature: Array, gradient: Array) -> Array:
    """Solve for Newton's step, by Cholesky (ten times faster) if safely positive definite."""
    with contextlib.suppress(linalg.LinAlgError, ValueError):
        factor = linalg.cholesky(curvature)
        if (np.diag(factor) ** 2 > 1e-8 * np.diag(curvature) + 1e-12).all():
            return linalg.cho_solve((factor, False), gradient, check_finite=False)
    root = inverse_root(curvature)
    return root @ (root.T @ gradient)


def inverse_root(curvature: Array) -> Array:
    """Return R such that R Rᵀ inverts the curvature, which is first made positive definite."""
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-12))
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature * scale * scale[:, None]))
    # The symmetric root is unique, so seeded draws do not depend on the signs of eigenvectors.
    return scale[:, None] * (vectors / np.sqrt(np.maximum(np.abs(values), 1e-10))) @ vectors.T
