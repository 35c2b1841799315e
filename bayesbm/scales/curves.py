"""A class's share is a smooth function of the risk, so a few risks can stand for many."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from bayesbm.numerics import CHEBYSHEV_NODES, TO_SERIES, Array, gauss_rules

# The width of a panel and the range are in the log risk. Panels are halved until their series have
# converged.
_WIDTH, _MOST_HALVINGS, _RANGE = 4.0, 7, (-27.9, 19.9)
_ERROR, _NOBODY = 1e-9, np.log(1e-60)
# Shares are nearly linear in risks below this.
_SMALL_RISK = 0.02


class LawCurves:
    """Class laws as piecewise Chebyshev series in the log risk.

    The series are of the logarithms of the shares, so that a rare class keeps its relative
    accuracy.
    """

    def __init__(self, laws: Callable[[Array], Array], classes: int) -> None:
        self._laws, self._classes = laws, classes
        # By halvings and position: a series and a ceiling, or None for a panel that is halved.
        self._panels: dict[tuple[int, int], tuple[Array, Array] | None] = {}

    def __call__(self, risks: Array) -> Array:
        logs = np.clip(np.log(np.maximum(risks, 1e-300)), *_RANGE)
        log_laws, waiting = np.empty((len(risks), self._classes)), np.ones(len(risks), bool)
        for depth in range(_MOST_HALVINGS + 1):
            panel, offset = np.divmod(logs * 2**depth / _WIDTH, 1)
            needed = [int(index) for index in np.unique(panel[waiting])]
            self._work_out(depth, [index for index in needed if (depth, index) not in self._panels])
            for index in needed:
                if (series_and_ceiling := self._panels[depth, index]) is not None:
                    inside = waiting & (panel == index)
                    values = chebyshev.chebvander(2 * offset[inside] - 1, len(CHEBYSHEV_NODES) - 1)
                    log_laws[inside] = np.minimum(
                        values @ series_and_ceiling[0], series_and_ceiling[1]
                    )
                    waiting &= ~inside
        laws = np.where(log_laws > -690, np.exp(np.maximum(log_laws, -690)), 0)
        return laws / laws.sum(axis=1, keepdims=True)

    def _work_out(self, depth: int, panels: list[int]) -> None:
        if not panels:
            return
        points = (np.array(panels)[:, None] + (CHEBYSHEV_NODES + 1) / 2) * _WIDTH / 2**depth
        logs = np.log(self._laws(np.exp(points).ravel()) + 1e-300).reshape(*points.shape, -1)
        for panel, log_laws in zip(panels, logs, strict=True):
            series, peak = TO_SERIES @ log_laws, log_laws.max(axis=0)
            is_close = np.abs(series[-2:, peak > _NOBODY]).max() < _ERROR
            is_final = is_close or depth == _MOST_HALVINGS
            self._panels[depth, panel] = (series, np.minimum(peak + 5, 0)) if is_final else None


def condensed(risks: Array, weights: Array, nodes: int) -> tuple[Array, Array]:
    """Return at most 2 · `nodes` risks that stand for many, and the weights at those risks.

    `weights` is shaped (row, risk). Many risks are replaced by the Gauss nodes of its first row.
    """
    kept = weights[0] > 1e-15 * weights[0].sum()
    places, place_of = np.unique(np.log(risks[kept] + _SMALL_RISK).round(13), return_inverse=True)
    summed = np.array([np.bincount(place_of, row[kept]) for row in weights])
    if len(places) <= 2 * nodes:
        return np.maximum(np.exp(places) - _SMALL_RISK, 1e-13), summed
    points, first = gauss_rules(np.zeros(len(places), int), places, summed[0], nodes)
    others = summed[1:] @ lagrange(points, places) if len(summed) > 1 else summed[1:, :nodes]
    return np.maximum(np.exp(points) - _SMALL_RISK, 1e-13), np.vstack([first, others])


def lagrange(nodes: Array, points: Array) -> Array:
    """Return the weights of Lagrange interpolation, shaped (point, node)."""
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    ratios = (points[:, None, None] - nodes) / gaps
    return np.where(np.eye(len(nodes), dtype=bool), 1, ratios).prod(axis=2)
