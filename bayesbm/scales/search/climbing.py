"""A seeded search where there are too many tables to try: climb, kick, and climb again."""

from collections.abc import Callable

import numpy as np

from bayesbm.numerics import Array
from bayesbm.scales.search import tables
from bayesbm.scales.search.ranking import Ranking, Scored

_COMBINED, _MOST_SOLVED = 8, 10
_GAIN = 1e-11
# Kicks in a row that find nothing better, after which the search stops early.
_PATIENCE = 150


def climb(ranking: Ranking, start: Scored) -> Scored:
    """Improve a table until no neighbour beats it, and return that local optimum.

    Changes that help on their own are also tried together.
    """
    while better := ranking.best(
        tables.neighbours(start.table), _COMBINED, start.loss - _GAIN, _MOST_SOLVED
    ):
        changes = np.cumsum([scored.table - start.table for scored in better], axis=0)[1:]
        start, before = better[0], start.table
        if len(changes):
            together = tables.raised(before + np.clip(changes, -1, 1))
            start = next(iter(ranking.best(together, 1, start.loss, 3)), start)
    return start


def explore(
    ranking: Ranking, starts: list[Scored], work: float, seed: int, report: Callable[[float], None]
) -> None:
    """Climb from the starts and from random kicks, until `ranking` has done so much `work`.

    The best tables that were seen are kept in `ranking`.
    """
    rng, peaks = np.random.default_rng(seed), [climb(ranking, starts[0])]
    for start in starts[1:]:
        if ranking.work < work / 3:
            peaks.append(climb(ranking, start))
    idle = 0
    while ranking.work < work and idle < _PATIENCE:
        report(ranking.work)
        peaks = sorted(
            {round(scored.loss, 10): scored for scored in peaks}.values(), key=lambda p: p.loss
        )
        # Mostly from the best peak, and now and then from a lesser one.
        peak = peaks[min(rng.geometric(0.5), len(peaks)) - 1]
        kicked = np.array([_kicked(peak.table, rng) for _ in range(12)])
        kicked = kicked[(kicked != peak.table).any(axis=(1, 2))]
        idle += 1
        if best_kicked := ranking.best(kicked, 3, most_solved=3):
            peaks.append(climb(ranking, best_kicked[rng.integers(len(best_kicked))]))
            idle *= peaks[-1].loss > peaks[0].loss - _GAIN


def _kicked(table: Array, rng: np.random.Generator) -> Array:
    classes, columns = table.shape
    if classes > 2 and rng.random() < 0.5:
        # A class moves elsewhere, which renumbers those between.
        fewer = tables.without_class(table, int(rng.integers(classes)))
        split = int(rng.integers(classes - 1))
        table = tables.with_class_doubled(fewer, split)
        entries = np.flatnonzero(table == split)
        if entries.size:
            table.flat[rng.choice(entries)] += 1
        return tables.raised(table)
    for _ in range(rng.integers(1, 4)):
        first, last = np.sort(rng.integers(classes, size=2))
        size, change = rng.integers(1, 2 + classes // 6), np.zeros(table.shape, np.int8)
        column = rng.integers(columns)
        change[first : last + 1, column] = size if column else 1
        is_up = rng.random() < 0.5
        table = tables.raised(table + change) if is_up else tables.lowered(table - change)
    return table
