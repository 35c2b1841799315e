"""Running nutpie's chains, in coordinates that the curvature at the mode has whitened.

The posterior is nearly a standard normal there, whatever the size of the portfolio.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import nutpie
from nutpie.sample import CompiledModel

from bayesbm.fitting.methods.estimate import Estimate, Sampling
from bayesbm.generations import Trace, arviz_defaults
from bayesbm.model.optimise import Optimum
from bayesbm.numerics import Array
from bayesbm.progress import announce, working

# The name of a compiled model's one variable, which holds the whitened coordinates.
POINT = "point"
# Target acceptance rates that are tried in turn after the first, while transitions diverge.
_CAREFUL_RATES = (0.95, 0.99)
# Whitened coordinates leave the sampler little to learn.
_TUNING_DRAWS = 200
# ArviZ's name for each of nutpie's statistics that is kept.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "n_steps",
    "depth": "tree_depth",
}
_SECONDS_BETWEEN_LOOKS = 0.1
# How far two implementations of the log posterior, and of its gradient, may differ.
_AGREEMENT = 0.01

# From a whitened point to the log posterior and its gradient.
LogDensity = Callable[[Array], tuple[float, Array]]


@dataclass
class Target:
    model: CompiledModel
    cores: int
    # An array of one number, to which the model adds 1 for each draw. Without it there is no bar.
    draws_made: Array | None = None


def run_chains(target: Target, mode: Optimum, sampling: Sampling) -> Estimate:
    """Sample, and start again at a higher target acceptance rate if transitions diverge."""
    for rate in (_first_acceptance_rate(len(mode.vector)), *_CAREFUL_RATES):
        # nutpie builds its result with ArviZ, whose settings a user may have changed.
        with arviz_defaults():
            trace = _sample(target, sampling, rate)
        statistics = {
            name: trace["sample_stats"][key].to_numpy() for key, name in _STATISTICS.items()
        }
        if not statistics["diverging"].any():
            break
        announce("Some transitions diverged at an acceptance rate of %s", rate)
    vectors = mode.vector + trace["posterior"][POINT].to_numpy() @ mode.whitening.T
    return Estimate(vectors, statistics)


def agree(first: LogDensity, second: LogDensity, size: int) -> bool:
    """Return whether two log densities differ only by a constant, at some typical points."""
    points = np.random.default_rng(0).standard_normal((2, size))

    def changes(density: LogDensity) -> list[Array]:
        height = density(np.zeros(size))[0]
        return [np.r_[value - height, gradient] for value, gradient in map(density, points)]

    return np.allclose(changes(first), changes(second), 1e-3, _AGREEMENT)


def _first_acceptance_rate(size: int) -> float:
    """Return the target acceptance rate to try first, for a vector of this size.

    A lower rate gives longer steps, which halve the work. With up to about 20 coordinates, three
    such steps cross the posterior.
    """
    if size <= 6:
        return 0.8
    return 0.6 if size <= 20 else 0.7


def _sample(target: Target, sampling: Sampling, rate: float) -> Trace:
    draws_made = np.zeros(1) if target.draws_made is None else target.draws_made
    draws_made[0] = 0
    with working("Sampling", sampling.chains * (_TUNING_DRAWS + sampling.draws)) as report:
        sampler = nutpie.sample(
            target.model,
            draws=sampling.draws,
            tune=_TUNING_DRAWS,
            chains=sampling.chains,
            cores=min(target.cores, sampling.chains),
            seed=sampling.seed,
            target_accept=rate,
            progress_bar=False,
            save_warmup=False,
            # When it blocks, nutpie takes Ctrl-C as a request for the draws so far.
            blocking=False,
        )
        try:
            while True:
                try:
                    return sampler.wait(timeout=_SECONDS_BETWEEN_LOOKS)
                except TimeoutError:
                    if target.draws_made is not None:
                        report(draws_made[0])
        except BaseException:
            sampler.cancel()
            raise
