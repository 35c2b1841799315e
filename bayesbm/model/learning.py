"""What is learnt from the data before a fit, and then held: the shrinkage and the next level."""

from dataclasses import replace

import numpy as np

from bayesbm.model.likelihood import Likelihood
from bayesbm.model.optimise import Optimum, posterior_mode
from bayesbm.model.pairs import learnt_spread
from bayesbm.model.size_likelihood import AnyLikelihood
from bayesbm.model.structure import INTERACTION, LEVEL
from bayesbm.numerics import Array

# The normal approximation behind a spread is made again if that has moved by a greater ratio.
_SETTLED, _MOST_ROUNDS = 2.0, 3


def learn(likelihood: AnyLikelihood, start: Array | None = None) -> Optimum | None:
    """Settle the likelihood's structure, and give its posterior mode if that had to be found."""
    structure = likelihood.structure
    if not (structure.trend or structure.learns_spread):
        return None
    mode = posterior_mode(likelihood, start=start)
    for _ in range(_MOST_ROUNDS if structure.learns_spread else 0):
        before = float(structure.hyperpriors[INTERACTION].values[1])
        spread = learnt_spread(*_marginal(mode, structure.place(INTERACTION)), before)
        priors = structure.priors | {INTERACTION: f"normal:0,{spread:.4g}"}
        likelihood.structure = structure = replace(structure, priors=priors)  # type: ignore[assignment]
        mode = posterior_mode(likelihood, start=mode.vector)
        if abs(np.log(spread / before)) < np.log(_SETTLED):
            break
    if structure.trend:
        trend = structure.trend.with_rule(*_yearly_rates(likelihood, mode))
        likelihood.structure = replace(structure, trend=trend)  # type: ignore[assignment]
    return mode


def _yearly_rates(likelihood: AnyLikelihood, mode: Optimum) -> tuple[Array, Array]:
    """Each year's log rate at the book's mean factors, and their covariance."""
    assert isinstance(likelihood, Likelihood)
    structure, exposure = likelihood.structure, likelihood.segment_exposures
    place, scalars = structure.place(LEVEL), len(structure.scalars)
    mean = np.r_[np.eye(scalars)[0], exposure @ likelihood.terms[0] / exposure.sum()]
    years = len(structure.blocks[LEVEL]) + 1
    rows = np.tile(mean, (years, 1))
    rows[:, place] = np.eye(years, years - 1)
    root = rows @ mode.whitening()
    return rows @ mode.vector, root @ root.T


def _marginal(mode: Optimum, place: int | slice) -> tuple[Array, Array]:
    root = mode.whitening()[place]
    return mode.vector[place], root @ root.T
