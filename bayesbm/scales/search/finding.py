"""The tables that deserve an exact scoring, for one number of classes."""

from dataclasses import dataclass

import numpy as np

from bayesbm import limits
from bayesbm.errors import counted
from bayesbm.numerics import Array
from bayesbm.progress import working
from bayesbm.scales.design import Design
from bayesbm.scales.risk_nodes import Band
from bayesbm.scales.search import tables
from bayesbm.scales.search.climbing import climb, explore
from bayesbm.scales.search.ranking import Ranking, Scored
from bayesbm.scales.search.screen import Screen

USUAL_CLAIMS = 3
# The budget of a search, in the units of `Screen.work`.
_WORK_FOR_EIGHT, _WORK_POWER = 1_000_000, 2.6
_LEAST_WORK, _MOST_WORK = 700_000, 40_000_000
_FIXED_FINALISTS = 4


@dataclass(frozen=True)
class Plan:
    # The most claims that a table tells apart. If None, fixed steps have all that they need.
    max_claims: int | None
    effort: float
    seed: int

    @property
    def columns(self) -> int:
        return (self.max_claims or USUAL_CLAIMS) + 1


@dataclass
class Finalists:
    tables: list[Array]
    # The best of those with fixed steps.
    fixed: list[Array]
    # How many tables there are, if all were tried.
    total: int | None
    tried: int


def finalists(
    design: Design, bands: list[Band], plan: Plan, fewer: Array | None = None
) -> Finalists:
    """Screen the tables of moves, and return those that deserve an exact scoring.

    `fewer` is the best table with one class less, if the search is to start from it.
    """
    classes = len(design.ladder)
    usual = _WORK_FOR_EIGHT * (classes / 8) ** _WORK_POWER
    work = plan.effort * np.clip(usual, _LEAST_WORK, _MOST_WORK)
    work /= 1 if fewer is None else 2
    ranking = Ranking(design, Screen.of(bands, design, nodes=14 + classes // 2))
    stacks = tables.fixed_steps(classes, plan.columns if plan.max_claims else classes)
    fixed = [scored for stack in stacks for scored in ranking.best(stack, _FIXED_FINALISTS)]
    fixed.sort(key=lambda scored: scored.loss)
    most = plan.effort * limits.ENUMERATED_RULES * (1 if fewer is None else 0.2)
    total = tables.every_table(classes, plan.columns, int(most))
    if total is not None:
        ranking.best(total)
    elif starts := _starts(ranking, fixed, plan.columns, fewer):
        with working(f"Searching rules of {counted(classes, 'class', 'classes')}", work) as report:
            explore(ranking, starts, work, plan.seed, report)
    # Where claims are many, fixed steps may win by telling more of them apart.
    if fixed and fixed[0].loss <= ranking.finalists()[0].loss:
        climb(ranking, fixed[0])
    return Finalists(
        [scored.table for scored in ranking.finalists()],
        [scored.table for scored in fixed[:_FIXED_FINALISTS]],
        None if total is None else len(total),
        ranking.tried,
    )


def _starts(
    ranking: Ranking, fixed: list[Scored], columns: int, fewer: Array | None
) -> list[Scored]:
    classes, starts = len(ranking.design.ladder), []
    if fewer is not None:
        doubled = [tables.with_class_doubled(fewer, position) for position in range(len(fewer))]
        ones = np.eye(doubled[0].size, dtype=np.int8).reshape(-1, *doubled[0].shape)
        split = [table + ones[table.ravel() == position] for position, table in enumerate(doubled)]
        starts = ranking.best(tables.distinct(tables.raised(np.vstack(split))), 2)
    # Moves that do not depend on the class reach every class soonest, as a short horizon needs.
    positions, direct = np.arange(classes)[:, None], np.linspace(0, classes - 1, columns)
    steps = [share * (direct - positions) for share in np.linspace(0.1, 1, 12)]
    towards = [positions + np.sign(step) * np.ceil(np.abs(step)) for step in steps]
    others = [tables.with_columns(scored.table, columns) for scored in fixed[:8]]
    return starts + ranking.best(tables.distinct(tables.raised(np.array(others + towards))), 4)
