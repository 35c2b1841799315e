"""R-hat and effective sample sizes.

They are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC". Tests hold them equal to
ArviZ's, which takes longer to import than most fits take.
"""

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.numerics import Array

_NAMES = ("r_hat", "ess_bulk", "ess_tail")
_TAILS = (0.05, 0.95)
_LEAST_DRAWS = 4


def convergence(values: Array) -> dict[str, Array]:
    """For each quantity, from draws shaped (chain, draw, quantity)."""
    found = np.array([_figures(chains) for chains in np.moveaxis(values, -1, 0)])
    return dict(zip(_NAMES, found.T, strict=True))


def _figures(chains: Array) -> tuple[float, float, float]:
    if chains.shape[1] < _LEAST_DRAWS or np.isnan(chains).any():
        return np.nan, np.nan, np.nan
    halves = _halves(chains)
    scores = _normal_scores(halves)
    # A quantity that never moves has no R-hat, and one that overflows may have no quantile.
    with np.errstate(divide="ignore", invalid="ignore"):
        distances = _normal_scores(np.abs(halves - np.median(halves)))
        r_hat = np.fmax(_r_hat(scores), _r_hat(distances))
        ends = np.quantile(chains, _TAILS)
    return r_hat, _effective_size(scores), min(_effective_size(halves <= end) for end in ends)


def _halves(chains: Array) -> Array:
    """A chain that drifts then differs from itself."""
    length = chains.shape[1] // 2
    return np.concatenate([chains[:, :length], chains[:, -length:]])


def _normal_scores(chains: Array) -> Array:
    ranks = pd.Series(chains.ravel()).rank().to_numpy().reshape(chains.shape)
    return special.ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))


def _variances(chains: Array) -> tuple[float, float]:
    """That within a chain, and the estimate of the posterior's."""
    within, between = chains.var(axis=1, ddof=1).mean(), chains.mean(axis=1).var(ddof=1)
    return within, within * (1 - 1 / chains.shape[1]) + between


def _r_hat(chains: Array) -> float:
    within, overall = _variances(chains)
    return np.sqrt(overall / within)


def _autocorrelations(chains: Array) -> Array:
    length = chains.shape[1]
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=0))[:length] / length
    within, overall = _variances(chains)
    return np.r_[1, 1 - (within - covariances[1:]) / overall]


def _effective_size(chains: Array) -> float:
    """By Geyer's rule: pairs of lags, made to fall, are summed while they are positive."""
    if chains.min() == chains.max():
        return chains.size
    usable = max((chains.shape[1] - 1) // 2, 1)
    lags = _autocorrelations(chains)[: 2 * usable].reshape(usable, 2)
    pairs = lags.sum(axis=1)
    stop = np.r_[np.flatnonzero(pairs <= 0), usable - 1][0]
    # The next even lag steadies the sum for chains that alternate.
    last = lags[stop, 0] if pairs[stop] >= 0 else max(lags[stop, 0], 0)
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() + last - 1
    return chains.size / max(time, 1 / np.log10(chains.size))
