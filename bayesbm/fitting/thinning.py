"""A large book's likelihood from a weighted sample of its histories, for the sampler.

A quadratic gives the sample the whole book's slope and curvature at the mode. What is then left to
chance is of the third order, and is measured against the whole book before any use.
"""

from dataclasses import dataclass

import numpy as np

from bayesbm.fitting.posterior import Posterior
from bayesbm.model.likelihood import Likelihood
from bayesbm.model.optimise import Objective
from bayesbm.model.size_likelihood import AnyLikelihood, yearly_likelihood
from bayesbm.numerics import Array, bisect, blocks

# Samples grow by this ratio until one is good enough, or saves too little.
_FIRST_PARTS, _GROWTH, _LEAST_SAVING = 6_250, 2, 1.5
_WORTH_IT = 30_000
# The standard deviation of the log posterior's error, over so many typical points.
TOLERANCE, _PROBES = 0.1, 50


@dataclass(frozen=True)
class Thinned:
    """In whitened coordinates z, the log likelihood is this one's + slope · z − z · bend · z/2."""

    likelihood: AnyLikelihood
    slope: Array
    bend: Array
    remark: str = ""

    @classmethod
    def unchanged(cls, likelihood: AnyLikelihood) -> "Thinned":
        size = likelihood.structure.size
        return cls(likelihood, np.zeros(size), np.zeros((size, size)))


def thin(posterior: Posterior) -> Thinned:
    """Only for a model with the further parts. The others are condensed without any chance."""
    cheap, structure, mode = posterior.cheap_likelihood, posterior.structure, posterior.mode
    rows = len(cheap.parts) if isinstance(cheap, Likelihood) else 0
    if rows < _WORTH_IT or not (structure.is_timed or structure.pairs):
        return Thinned.unchanged(cheap)
    yearly = posterior.portfolio.yearly
    likelihood = (
        posterior.by_history if structure.is_timed else yearly_likelihood(structure, yearly)
    )
    rng, whitening = np.random.default_rng(0), mode.whitening()
    points = rng.standard_normal((_PROBES, len(mode.vector)))
    probes = mode.vector + points @ whitening.T
    exact, influence = likelihood.totals(probes), _influence(likelihood, mode.vector, whitening)
    lengths, parts = np.diff(yearly.starts), _FIRST_PARTS
    # Like histories stand together, so that taking them at even steps leaves little to chance.
    segment = yearly.segment[yearly.parts["segment"].to_numpy()[yearly.starts[:-1]]]
    order = np.lexsort([likelihood.history.years, likelihood.history.claims, segment])
    gradient = likelihood.value_and_gradient(mode.vector)[1]
    while _LEAST_SAVING * parts <= rows:
        chances = _chances(influence / np.sqrt(lengths), lengths, parts)
        kept = np.sort(order[np.diff(np.floor(chances[order].cumsum() + 0.5), prepend=0) > 0])
        sample = yearly_likelihood(likelihood.structure, yearly.take(kept, 1 / chances[kept]))
        slope = (gradient - sample.value_and_gradient(mode.vector)[1]) @ whitening
        curvature = Objective(sample, np.ones(len(slope))).curvature(mode.vector)
        bend = whitening.T @ (mode.curvature - curvature) @ whitening
        found = sample.totals(probes) + points @ slope - ((points @ bend) * points).sum(axis=1) / 2
        if (error := np.std(found - exact)) < TOLERANCE:
            remark = (
                f"The sampler worked on {len(kept):,} of the {len(order):,} histories, corrected "
                f"to the whole book's log posterior within {error:.2g}."
            )
            return Thinned(sample, slope, bend, remark)
        parts *= _GROWTH
    return Thinned.unchanged(cheap)


def _influence(likelihood: Likelihood, vector: Array, whitening: Array) -> Array:
    """A history counts by its claims, and more so where its rate is loosely known."""
    design, root = likelihood.terms[0], whitening[len(likelihood.structure.scalars) :]
    errors = np.concatenate(
        [
            np.linalg.norm(whitening[0] + design[cells] @ root, axis=1)
            for cells in blocks(design.shape[0], len(vector))
        ]
    )
    parts, rates = likelihood.parts, np.exp(likelihood.log_levels(vector))
    cubes = errors**3 + np.average(errors**3, weights=likelihood.segment_exposures * rates) / 2
    cell = parts["segment"].to_numpy()
    sizes = (parts["exposure"] * rates[cell] + parts["claims"] / 2) * cubes[cell]
    return likelihood.weights * np.bincount(parts["history"], sizes)


def _chances(influence: Array, lengths: Array, parts: int) -> Array:
    """In proportion to the influence but at most 1, for a sample with about so many parts."""

    def at(log_scale: Array) -> Array:
        return np.minimum(influence * np.exp(log_scale), 1)

    low, high = -np.log([influence.sum(), influence.min()])
    return at(bisect(lambda log_scale: at(log_scale) @ lengths - parts, low, high, 20))
