"""The ways to fit: each gives draws of the fitted vector and says what is wrong with them."""

from dataclasses import dataclass, field, replace

import numpy as np

from bayesbm.errors import InputError
from bayesbm.inference import generations
from bayesbm.inference.condensing import condensed
from bayesbm.inference.likelihood import Likelihood
from bayesbm.inference.optimise import (
    LEAST_DISPERSION,
    Optimum,
    likelihood_objective,
    maximise,
    posterior_mode,
)
from bayesbm.inference.structure import Structure
from bayesbm.numerics import Array, blocks
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.progress import announce

WORST_K_HAT = 0.7
# Tried in turn while transitions diverge. With many coefficients, longer steps halve the work.
_ACCEPTANCE_RATES, _FIRST_RATE_WITH_FACTORS = (0.8, 0.95, 0.99), 0.7
_BOOTSTRAP_SAMPLES = 400
# Narrower beliefs price the same to a hundredth of a point, and are costly to integrate.
_LEAST_DRAWN_DISPERSION = 1e-4


@dataclass(frozen=True)
class Request:
    likelihood: Likelihood
    portfolio: Portfolio
    draws: int
    chains: int
    seed: int


@dataclass
class Estimate:
    """`vectors` is shaped (chain, draw, coordinate). A point method puts its point first."""

    vectors: Array
    statistics: dict[str, Array] = field(default_factory=dict)
    facts: dict[str, float] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    # For Wald intervals and standard errors.
    root_covariance: Array | None = None


class PoorApproximationError(InputError):
    """The Laplace approximation is too far from the posterior to be corrected."""


def nuts(request: Request) -> Estimate:
    from bayesbm.inference.pymc_model import sample

    mode = posterior_mode(request.likelihood)
    likelihood = condensed(request.likelihood, request.portfolio, mode)
    first = _FIRST_RATE_WITH_FACTORS if len(mode.vector) > 6 else _ACCEPTANCE_RATES[0]
    for rate in (first, *_ACCEPTANCE_RATES[1:]):
        vectors, statistics = sample(
            likelihood, mode, request.draws, request.chains, request.seed, rate
        )
        if not statistics["diverging"].any():
            break
        announce("Some transitions diverged at an acceptance rate of %s", rate)
    return Estimate(vectors, statistics, {"target_accept": rate})


def laplace(request: Request) -> Estimate:
    """Draws around the posterior mode, resampled by Pareto-smoothed importance weights."""
    likelihood, rng = request.likelihood, np.random.default_rng(request.seed)
    mode, count = posterior_mode(likelihood), request.draws * request.chains
    # Student's t: heavier tails than the posterior keep the weights bounded.
    size = len(mode.vector)
    freedom = max(10, 4 * size)
    points = rng.standard_normal((count, size)) / np.sqrt(
        rng.chisquare(freedom, (count, 1)) / freedom
    )
    proposal = -(freedom + size) / 2 * np.log1p((points**2).sum(axis=1) / freedom)
    vectors = mode.vector + points @ mode.whitening().T
    with np.errstate(all="ignore"):
        target = condensed(likelihood, request.portfolio, mode).totals(vectors)
        target += likelihood.structure.log_prior(vectors)[0].sum(axis=1)
    ratios = np.nan_to_num(target - proposal - np.nanmax(target), nan=-1e3, neginf=-1e3)
    log_weights, k_hat = generations.pareto_smooth(ratios[None])
    weights = np.exp(log_weights[0]) / np.exp(log_weights[0]).sum()
    facts = {"k_hat": float(k_hat[0]), "importance_ess": float(1 / (weights**2).sum())}
    if not facts["k_hat"] <= WORST_K_HAT or facts["importance_ess"] < count / 10:
        raise PoorApproximationError(
            f"The Laplace approximation is too poor to correct (Pareto k-hat {k_hat[0]:.2f}, limit "
            f"{WORST_K_HAT}; {facts['importance_ess']:.0f} effective draws of {count}). "
            "Use --method nuts."
        )
    picked = np.searchsorted(weights.cumsum(), (np.arange(count) + rng.random()) / count)
    return Estimate(vectors[rng.permutation(np.minimum(picked, count - 1))][None], facts=facts)


def maximum_likelihood(request: Request) -> Estimate:
    likelihood = request.likelihood
    structure, objective = likelihood.structure, likelihood_objective(likelihood)
    best = maximise(objective)
    rng = np.random.default_rng(request.seed)
    noise = rng.standard_normal((request.draws * request.chains, structure.size))
    root = best.whitening()
    estimate = Estimate((best.vector + noise @ root.T)[None], root_covariance=root)
    if "dispersion" in structure.scalars:
        at = structure.position("dispersion")
        if np.linalg.norm(root[at]) > 0.4 and best.vector[at] < 0:
            # So near the boundary the likelihood is normal in the dispersion, not in its log.
            near = best.vector.copy()
            near[at] = max(near[at], np.log(1e-3))
            curvature = objective.curvature(near)
            curvature[at, at] += objective(near)[1][at]
            shifts = noise @ Optimum(near, curvature, True).whitening().T
            vectors = best.vector + shifts
            drawn = np.exp(best.vector[at]) + np.exp(near[at]) * shifts[:, at]
            vectors[:, at] = np.log(np.maximum(drawn, _LEAST_DRAWN_DISPERSION))
            estimate = Estimate(vectors[None])
    estimate.vectors[0, 0] = best.vector
    if not best.converged:
        estimate.failures.append("the likelihood has no clear maximum")
    return estimate


def moments(request: Request) -> Estimate:
    """Gisler's estimator for claim counts and Lomax's for sizes, with bootstrap intervals."""
    likelihood, structure = request.likelihood, request.likelihood.structure
    if structure.varying:
        raise InputError("The method of moments has no varying heterogeneity. Use ml or nuts.")
    family, weights, history = structure.family, likelihood.weights, likelihood.history
    family.hyper_from_moments(1.0, 1.0)
    rng = np.random.default_rng(request.seed)
    vectors = np.zeros((_BOOTSTRAP_SAMPLES, structure.size))
    if structure.design.names:
        # The a priori rates are those of the Poisson model, and carry its uncertainty.
        plain = Structure.of(request.portfolio, "poisson", structure.design.formula)
        closed = replace(
            request.portfolio, histories=request.portfolio.histories.assign(is_open=False)
        )
        base = Request(Likelihood(plain, closed), closed, _BOOTSTRAP_SAMPLES, 1, request.seed)
        vectors[:, len(structure.scalars) :] = maximum_likelihood(base).vectors[0, :, 1:]
    for part in blocks(_BOOTSTRAP_SAMPLES, len(weights)):
        samples = rng.multinomial(
            int(weights.sum()), weights / weights.sum(), part.stop - part.start
        )
        samples = np.where(np.arange(part.start, part.stop)[:, None] == 0, weights, samples)
        if family.outcome.counts:
            base_rates = np.exp(structure.log_levels(vectors[part]))
            mean, dispersion = _count_moments(likelihood, samples, base_rates)
        else:
            claims, amount = history.claims, history.amount / structure.reference
            mean = np.maximum(samples @ amount, 1e-9) / (samples @ claims)
            dispersion = samples @ amount**2 / (samples @ (claims * (claims + 1.0))) / mean**2 - 1
        least = np.where(
            np.arange(part.start, part.stop), _LEAST_DRAWN_DISPERSION, LEAST_DISPERSION
        )
        hyper = family.hyper_from_moments(mean, np.maximum(dispersion, least))
        vectors[part, : len(hyper)] = np.log(np.column_stack(list(hyper.values())))
    return Estimate(vectors[None])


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


METHODS = {"nuts": nuts, "laplace": laplace, "ml": maximum_likelihood, "moments": moments}
POINT_METHODS = ("ml", "moments")
