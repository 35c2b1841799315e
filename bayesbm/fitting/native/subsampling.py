"""A large book's likelihood from a weighted sample of its histories, for the sampler.

A quadratic gives the sample the whole book's gradient and Hessian at the mode. What is then left to
chance is of the third order, and is measured against the whole book before any use.
"""

from dataclasses import dataclass

import numpy as np

from bayesbm.fitting.density import PosteriorDensity
from bayesbm.model.likelihoods.base import Likelihood
from bayesbm.model.likelihoods.counts import CountLikelihood
from bayesbm.model.names import AGEING, PAIRS, TREND
from bayesbm.model.optimise import Objective
from bayesbm.numerics import Array, bisect, blocks

# Samples grow by this ratio until one is good enough, or saves too little.
_FIRST_PARTS, _GROWTH, _LEAST_SAVING = 6_250, 2, 1.5
_WORTH_IT = 30_000
# The greatest standard deviation of the log posterior's error, and the points it is measured at.
TOLERANCE, _PROBES = 0.1, 50


@dataclass(frozen=True)
class Subsample:
    """A likelihood with a quadratic correction in the whitened coordinates z.

    The whole book's log likelihood is about this one's + gradient · z − z · curvature · z/2.
    """

    likelihood: Likelihood
    gradient: Array
    curvature: Array
    remark: str = ""

    @classmethod
    def whole(cls, likelihood: Likelihood) -> "Subsample":
        size = likelihood.response.size
        return cls(likelihood, np.zeros(size), np.zeros((size, size)))


def subsample(density: PosteriorDensity) -> Subsample:
    """Subsample a large book with a trend, ageing or pairs. Use `cheap_likelihood` otherwise."""
    cheap, response, mode = density.cheap_likelihood, density.response, density.mode
    has_parts = response.model_name.parts & {TREND, AGEING, PAIRS}
    if not (has_parts and isinstance(cheap, CountLikelihood) and len(cheap.parts) >= _WORTH_IT):
        return Subsample.whole(cheap)
    rows, yearly, likelihood = len(cheap.parts), density.portfolio.yearly, density.of_counts
    if not likelihood.yearly:
        likelihood = response.count_risk.yearly_likelihood(response, yearly)
    rng, whitening = np.random.default_rng(0), mode.whitening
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
        sample = response.count_risk.yearly_likelihood(
            response, yearly.take(kept, 1 / chances[kept])
        )
        gradient_gap = (gradient - sample.value_and_gradient(mode.vector)[1]) @ whitening
        curvature = Objective(sample, np.ones(len(gradient_gap))).curvature(mode.vector)
        curvature_gap = whitening.T @ (mode.curvature - curvature) @ whitening
        corrected = (
            sample.totals(probes)
            + points @ gradient_gap
            - ((points @ curvature_gap) * points).sum(axis=1) / 2
        )
        if (error := np.std(corrected - exact)) < TOLERANCE:
            remark = (
                f"The sampler worked on {len(kept):,} of the {len(order):,} histories, corrected "
                f"to the whole book's log posterior within {error:.2g}."
            )
            return Subsample(sample, gradient_gap, curvature_gap, remark)
        parts *= _GROWTH
    return Subsample.whole(cheap)


def _influence(likelihood: CountLikelihood, vector: Array, whitening: Array) -> Array:
    """Return each history's importance for subsampling, shaped (history,).

    It grows with the history's expected and actual claims, and with the uncertainty of its rate.
    """
    design, root = likelihood.design.operator, whitening[len(likelihood.response.scalars) :]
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
    """Return each history's chance of being sampled, for a sample with about so many parts.

    The chances are in proportion to the influence, but at most 1.
    """

    def at(log_scale: Array) -> Array:
        return np.minimum(influence * np.exp(log_scale), 1)

    low, high = -np.log([influence.sum(), influence.min()])
    return at(bisect(lambda log_scale: at(log_scale) @ lengths - parts, low, high, 20))
