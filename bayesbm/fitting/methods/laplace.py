"""The Laplace approximation, corrected by importance resampling."""

import numpy as np

from bayesbm import generations
from bayesbm.errors import InputError
from bayesbm.fitting.density import PosteriorDensity
from bayesbm.fitting.methods.estimate import Estimate, Sampling

WORST_K_HAT = 0.7


class PoorApproximationError(InputError):
    """The Laplace approximation is too far from the posterior to be corrected."""


def laplace(density: PosteriorDensity, sampling: Sampling) -> Estimate:
    """Draw around the posterior mode, and resample by Pareto-smoothed importance weights."""
    rng = np.random.default_rng(sampling.seed)
    mode, count = density.mode, sampling.draws * sampling.chains
    # Student's t: heavier tails than the posterior keep the weights bounded.
    size = len(mode.vector)
    freedom = max(10, 4 * size)
    points = rng.standard_normal((count, size)) / np.sqrt(
        rng.chisquare(freedom, (count, 1)) / freedom
    )
    proposal = -(freedom + size) / 2 * np.log1p((points**2).sum(axis=1) / freedom)
    vectors = mode.vector + points @ mode.whitening.T
    with np.errstate(all="ignore"):
        target = density.cheap_likelihood.totals(vectors)
        target += density.response.log_prior(vectors)[0].sum(axis=1)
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
