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
    weights: Array
    means: Array
    within_squares: float
    # Those with weight.
    rows: int

    @property
    def is_seen(self) -> Array:
        return self.weights > 0

    @property
    def groups(self) -> int:
        return int(self.is_seen.sum())


@dataclass(frozen=True)
class _Given:
    """Each is a column, with one row for each ratio of the variance between to that within."""

    ratio: Array
    collective: Array
    precision: Array
    squares: Array
    log_density: Array

    @classmethod
    def at(cls, sums: GroupSums, log_odds: Array) -> "_Given":
        """`log_odds` are those of the median group's credibility."""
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
    """The mean, the lower and the upper bound (down) of each group's true mean."""
    nodes = np.linspace(-_REACH, _REACH, _NODES)
    for _ in range(_ZOOMS):
        density = _Given.at(sums, nodes).log_density[:, 0]
        inside = np.flatnonzero(density > density.max() - _LOG_DROP)
        ends = nodes[np.clip([inside[0] - 1, inside[-1] + 1], 0, _NODES - 1)]
        nodes = np.linspace(ends[0], ends[1], _NODES)
    given, found = _Given.at(sums, nodes), np.empty((3, len(sums.weights)))
    for part in blocks(len(sums.weights), _NODES):
        found[:, part] = _mixture(given, sums.weights[part], sums.means[part], sums.rows - 1, level)
    return found


def _mixture(given: _Given, weights: Array, means: Array, freedom: int, level: float) -> Array:
    shares, doubt = special.softmax(given.log_density[:, 0]), 1 / (1 + given.ratio * weights)
    centres = doubt * given.collective + (1 - doubt) * means
    scales = np.sqrt(given.squares / freedom * (given.ratio * doubt + doubt**2 / given.precision))

    def quantile(probability: float) -> Array:
        def excess(value: Array) -> Array:
            scores = (value - centres) / scales
            below = special.ndtr(scores) if freedom > _AS_NORMAL else special.stdtr(freedom, scores)
            return shares @ below - probability

        each = centres + scales * special.stdtrit(freedom, probability)
        return bisect(excess, each.min(axis=0), each.max(axis=0), 32)

    return np.array([shares @ centres, quantile((1 - level) / 2), quantile((1 + level) / 2)])
