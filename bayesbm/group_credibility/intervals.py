"""The normal hierarchy behind Bühlmann–Straub, with the collective and both variances unknown.

Given the ratio of the variances, all else integrates out and a group's mean is Student's t. The
priors are flat on the collective and on the log of the variance within, and uniform on the
credibility of a group of median weight.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesbm.numerics import Array, bisect, blocks

_NODES, _ZOOMS, _REACH, _LOG_DROP = 81, 3, 40.0, 18.0
# From here on, Student's quantiles are the normal ones to a part in 10,000.
_AS_NORMAL = 20_000


@dataclass(frozen=True)
class GroupSums:
    # The total weight and the weighted mean ratio of each group, both shaped (group,).
    weights: Array
    means: Array
    # The weighted sum of squares of the ratios about their groups' means.
    within_squares: float
    # The number of rows with a positive weight.
    rows: int

    @property
    def is_seen(self) -> Array:
        return self.weights > 0

    @property
    def groups(self) -> int:
        return int(self.is_seen.sum())


@dataclass(frozen=True)
class _Conditional:
    """The posterior given each of several ratios of the variance between groups to that within.

    Every array is shaped (ratio, 1).
    """

    ratio: Array
    collective: Array
    precision: Array
    squares: Array
    log_density: Array

    @classmethod
    def at(cls, sums: GroupSums, log_odds: Array) -> "_Conditional":
        """Return the conditional posterior at each of `log_odds`, which is shaped (ratio,).

        They are the log odds of the credibility factor of a group with the median weight.
        """
        weights, means = sums.weights[sums.is_seen], sums.means[sums.is_seen]
        ratio = np.exp(log_odds)[:, None] / np.median(weights)
        precisions = 1 / (ratio + 1 / weights)
        precision = precisions.sum(axis=1, keepdims=True)
        collective = (precisions @ means)[:, None] / precision
        squares = sums.within_squares + (precisions * (means - collective) ** 2).sum(
            axis=1, keepdims=True
        )
        squares = np.maximum(squares, 1e-300)
        logs = np.log(precisions).sum(axis=1, keepdims=True) - np.log(precision)
        prior = (special.log_expit(log_odds) + special.log_expit(-log_odds))[:, None]
        return cls(
            ratio,
            collective,
            precision,
            squares,
            prior + (logs - (sums.rows - 1) * np.log(squares)) / 2,
        )


def posterior_summary(sums: GroupSums, level: float) -> Array:
    """Return the posterior mean, lower and upper bound of each true mean, shaped (3, group)."""
    nodes = np.linspace(-_REACH, _REACH, _NODES)
    for _ in range(_ZOOMS):
        density = _Conditional.at(sums, nodes).log_density[:, 0]
        inside = np.flatnonzero(density > density.max() - _LOG_DROP)
        ends = nodes[np.clip([inside[0] - 1, inside[-1] + 1], 0, _NODES - 1)]
        nodes = np.linspace(ends[0], ends[1], _NODES)
    conditional, summary = _Conditional.at(sums, nodes), np.empty((3, len(sums.weights)))
    for block in blocks(len(sums.weights), _NODES):
        summary[:, block] = _mixture(
            conditional, sums.weights[block], sums.means[block], sums.rows - 1, level
        )
    return summary


def _mixture(
    conditional: _Conditional, weights: Array, means: Array, freedom: int, level: float
) -> Array:
    shares, shrinkage = (
        special.softmax(conditional.log_density[:, 0]),
        1 / (1 + conditional.ratio * weights),
    )
    centres = shrinkage * conditional.collective + (1 - shrinkage) * means
    scales = np.sqrt(
        conditional.squares
        / freedom
        * (conditional.ratio * shrinkage + shrinkage**2 / conditional.precision)
    )

    def quantile(probability: float) -> Array:
        def excess(value: Array) -> Array:
            scores = (value - centres) / scales
            below = special.ndtr(scores) if freedom > _AS_NORMAL else special.stdtr(freedom, scores)
            return shares @ below - probability

        quantiles = centres + scales * special.stdtrit(freedom, probability)
        return bisect(excess, quantiles.min(axis=0), quantiles.max(axis=0), 32)

    return np.array([shares @ centres, quantile((1 - level) / 2), quantile((1 + level) / 2)])
