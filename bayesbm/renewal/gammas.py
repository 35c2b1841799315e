"""Averages over many gamma laws, of functions that are tabulated on one grid of risks."""

from functools import cache

import numpy as np

from bayesbm.numerics import Array

LOG_RISKS = np.linspace(np.log(1e-4), np.log(300), 600)
NODES = 16
# The width, in the log, within which shapes share a rule.
_SHAPE_BAND = 0.01


def gamma_nodes(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Return the log Gauss nodes and the weights of each gamma, along a new last axis."""
    logs = np.clip(2 * np.log(mean) - np.log(np.maximum(variance, 1e-300)), -6, 12)
    used, rule_index = np.unique(np.round(logs / _SHAPE_BAND), return_inverse=True)
    nodes, weights = np.array([_rule(band) for band in used.tolist()]).swapaxes(0, 1)
    rule_index = rule_index.reshape(logs.shape)
    return np.log(mean)[..., None] + nodes[rule_index], weights[rule_index]


@cache
def _rule(steps: float) -> tuple[Array, Array]:
    """Return the log Gauss–Laguerre nodes and the weights for a gamma with mean 1.

    Its log shape is `steps` times `_SHAPE_BAND`.
    """
    shape, order = np.exp(steps * _SHAPE_BAND), np.arange(NODES)
    links = np.sqrt(order[1:] * (order[1:] + shape - 1))
    nodes, vectors = np.linalg.eigh(np.diag(2 * order + shape) + np.diag(links, -1))
    return np.log(nodes / shape), vectors[0] ** 2


def looked_up(table: Array, rows: Array, log_risks: Array) -> Array:
    """Interpolate the given rows of a table linearly at `log_risks`, shaped (…, row, node).

    The table's columns are evenly spread over the range of `LOG_RISKS`.
    """
    width = table.shape[1]
    places = np.interp(log_risks, LOG_RISKS[[0, -1]], [0, width - 1.001])
    below = places.astype(int)
    low, high = (table.take(rows[..., None] * width + below + step) for step in (0, 1))
    return low + (places - below) * (high - low)
