"""A class's share is a smooth function of the risk, so a few risks can stand for many."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from bayesbm.numerics import CHEBYSHEV_NODES, TO_SERIES, Array, gauss_rules

# In the log risk. Panels start at this width, and are halved until their series have converged.
_WIDTH, _MOST_HALVINGS, _RANGE = 4.0, 7, (-27.9, 19.9)
_ERROR, _NOBODY = 1e-9, np.log(1e-60)
# Shares are nearly linear in risks below this.
_SMALL_RISK = 0.02


class LawCurves:
    """Interpolates the logarithms of laws, so that a rare class keeps its relative accuracy."""

    def __init__(self, laws: Callable[[Array], Array], classes: int) -> None:
        self._laws, self._classes = laws, classes
        # By halvings and position: a series and a ceiling, or None for a panel that is halved.
        self._panels: dict[tuple[int, int], tuple[Array, Array] | None] = {}

    def __call__(self, risks: Array) -> Array:
        logs = np.clip(np.log(np.maximum(risks, 1e-300)), *_RANGE)
        found, waiting = np.empty((len(risks), self._classes)), np.ones(len(risks), bool)
        for depth in range(_MOST_HALVINGS + 1):
            panel, offset = np.divmod(logs * 2**depth / _WIDTH, 1)
            needed = [int(own) for own in np.unique(panel[waiting])]
            self._work_out(depth, [own for own in needed if (depth, own) not in self._panels])
            for own in needed:
                if (known := self._panels[depth, own]) is not None:
                    inside = waiting & (panel == own)
                    values = chebyshev.chebvander(2 * offset[inside] - 1, len(CHEBYSHEV_NODES) - 1)
                    found[inside] = np.minimum(values @ known[0], known[1])
                    waiting &= ~inside
        laws = np.where(found > -690, np.exp(np.maximum(found, -690)), 0)
        return laws / laws.sum(axis=1, keepdims=True)

    def _work_out(self, depth: int, panels: list[int]) -> None:
        if not panels:
            return
        points = (np.array(panels)[:, None] + (CHEBYSHEV_NODES + 1) / 2) * _WIDTH / 2**depth
        logs = np.log(self._laws(np.exp(points).ravel()) + 1e-300).reshape(*points.shape, -1)
        for panel, own in zip(panels, logs, strict=True):
            series, peak = TO_SERIES @ own, own.max(axis=0)
            is_close = np.abs(series[-2:, peak > _NOBODY]).max() < _ERROR
            is_final = is_close or depth == _MOST_HALVINGS
            self._panels[depth, panel] = (series, np.minimum(peak + 5, 0)) if is_final else None


def condensed(risks: Array, weights: Array, nodes: int) -> tuple[Array, Array]:
    """Gauss nodes for the first row of `weights`, and every row's weights at those nodes."""
    kept = weights[0] > 1e-15 * weights[0].sum()
    places, own = np.unique(np.log(risks[kept] + _SMALL_RISK).round(13), return_inverse=True)
    summed = np.array([np.bincount(own, row[kept]) for row in weights])
    if len(places) <= 2 * nodes:
        return np.maximum(np.exp(places) - _SMALL_RISK, 1e-13), summed
    points, first = gauss_rules(np.zeros(len(places), int), places, summed[0], nodes)
    others = summed[1:] @ lagrange(points, places) if len(summed) > 1 else summed[1:, :nodes]
    return np.maximum(np.exp(points) - _SMALL_RISK, 1e-13), np.vstack([first, others])


def lagrange(nodes: Array, points: Array) -> Array:
    """The weight of each node (across) in the polynomial through them, at each point."""
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    ratios = (points[:, None, None] - nodes) / gaps
    return np.where(np.eye(len(nodes), dtype=bool), 1, ratios).prod(axis=2)
