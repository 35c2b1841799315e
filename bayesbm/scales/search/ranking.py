"""The best of a stack of tables, each with its best premiums under the constraints.

A table's loss is its weighted squared error of relativity, less a constant. Premiums are solved for
only where a bound from the dual program leaves the table a chance.
"""

import heapq
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bayesbm.errors import InputError
from bayesbm.numerics import Array, blocks
from bayesbm.scales.constraints import straight_line
from bayesbm.scales.design import Design
from bayesbm.scales.search.screen import Screen, Totals
from bayesbm.scales.search.tables import trimmed

_FINALISTS = 12
_BINDS, _RAREST = 1e-8, 1e-10
# What `Screen.work` would be for one program.
_SOLVING_WORK = 600


class Scored(NamedTuple):
    loss: float
    table: Array


@dataclass
class Ranking:
    design: Design
    screen: Screen
    # Roughly the microseconds spent. It is counted and not timed, so that a search repeats.
    work: float = 0.0
    tried: int = 0
    _leaders: dict[bytes, Scored] = field(default_factory=dict)
    # The inequalities that bound the last scale.
    _binding: Array | None = None

    def finalists(self) -> list[Scored]:
        return heapq.nsmallest(_FINALISTS, self._leaders.values(), key=lambda scored: scored.loss)

    def best(
        self,
        tables: Array,
        keep: int = _FINALISTS,
        to_beat: float = np.inf,
        most_solved: float = np.inf,
    ) -> list[Scored]:
        """Return the `keep` best tables whose loss is below `to_beat`, the best first.

        `tables` is shaped (table, class, claims). The result is exact unless the search stops after
        solving `most_solved` programs.
        """
        self.tried += len(tables)
        self.work += (len(tables) + 20) * self.screen.work(tables.shape[1])
        totals = self.screen.totals(tables)
        waiting = np.flatnonzero((totals.shares > 0).all(axis=1))
        bounds, is_exact = np.full(len(tables), np.inf), np.zeros(len(tables), bool)
        valid_totals = totals.take(waiting)
        free = self.design.unconstrained(valid_totals.shares, valid_totals.claims)
        bounds[waiting], is_exact[waiting] = (
            _loss(free, valid_totals),
            self.design.is_allowed(free, valid_totals.tariff),
        )
        leaders: list[Scored] = []
        used: set[bytes] = set()
        waiting = waiting[np.argsort(bounds[waiting], kind="stable")]
        while waiting.size and bounds[waiting[0]] < to_beat and most_solved > 0:
            if self._binding is not None and (key := self._binding.tobytes()) not in used:
                used.add(key)
                waiting = waiting[bounds[waiting] < to_beat]
                loose = waiting[~is_exact[waiting]]
                bounds[loose] = np.maximum(bounds[loose], self._dual_bounds(totals.take(loose)))
                waiting = waiting[np.argsort(bounds[waiting], kind="stable")]
                continue
            position, waiting = waiting[0], waiting[1:]
            loss = bounds[position] if is_exact[position] else self._solved(totals.take(position))
            most_solved -= not is_exact[position]
            if loss < to_beat:
                leaders = sorted(
                    [*leaders, Scored(loss, tables[position])], key=lambda scored: scored.loss
                )[:keep]
                to_beat = leaders[-1].loss if len(leaders) == keep else to_beat
        self._leaders |= {trimmed(scored.table).tobytes(): scored for scored in leaders}
        return leaders

    def _solved(self, totals: Totals) -> float:
        self.work += _SOLVING_WORK
        try:
            scale = self.design.nearest(*totals, explain=False)
        except InputError:
            return np.inf
        system = self.design.system
        self._binding = system.upper - system.upper_rows @ scale < _BINDS
        return float(_loss(scale, totals))

    def _dual_bounds(self, totals: Totals) -> Array:
        """Return a lower bound on each table's loss, from the dual program.

        The multipliers are fitted to the constraints that were binding in the last program solved.
        Any multipliers with the right signs give a valid bound.
        """
        design, system = self.design, self.design.system
        rows, ends = [system.equal_rows], [system.equal]
        if design.method == "linear" and len(design.ladder) > 2:
            rows.append(straight_line(design.ladder.places).rows)
            ends.append(np.zeros(len(rows[-1])))
        equalities = sum(map(len, ends))
        shared = np.vstack([*rows, system.upper_rows.toarray()[self._binding]])
        bounds = np.concatenate([*ends, system.upper[self._binding], [-1.0]])
        is_signed = np.r_[np.arange(len(shared)) >= equalities, design.balance != "equal"]
        count, classes = totals.shares.shape
        self.work += count * (len(bounds) ** 2 / 30 + 3)
        lower_bounds = np.empty(count)
        for batch in blocks(count, len(bounds) * classes):
            shares, claims, tariff = (values[batch] for values in totals)
            balance = -tariff[:, None] * (design.balance != "none")
            all_rows = np.hstack([np.broadcast_to(shared, (len(shares), *shared.shape)), balance])
            excess = np.einsum("tri,ti->tr", all_rows, claims / shares) - bounds
            gram = (all_rows / np.maximum(shares, _RAREST)[:, None]) @ all_rows.swapaxes(1, 2)
            # Rows may depend on each other, or be empty.
            ridge = 1e-12 * np.einsum("tii->ti", gram) + 1e-12
            multipliers = np.linalg.solve(
                gram + ridge[..., None] * np.eye(len(bounds)), excess[..., None]
            )
            multipliers = np.where(
                is_signed, np.maximum(multipliers[..., 0], 0), multipliers[..., 0]
            )
            pushed = claims - np.einsum("tr,tri->ti", multipliers, all_rows)
            lower_bounds[batch] = -(pushed**2 / shares).sum(axis=1) - 2 * multipliers @ bounds
        return lower_bounds


def _loss(scale: Array, totals: Totals) -> Array:
    return (scale * (totals.shares * scale - 2 * totals.claims)).sum(axis=-1)
