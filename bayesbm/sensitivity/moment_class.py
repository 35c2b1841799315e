"""Contamination by the priors that meet generalised moment conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.families.base import Family
from bayesbm.families.history import NEWCOMER, History
from bayesbm.numerics import Array
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Balanced
from bayesbm.progress import tracked
from bayesbm.result import Extras
from bayesbm.sensitivity.atoms import Atoms, mode_of
from bayesbm.sensitivity.conditions import RELATIONS, GivenCondition, conditions_for
from bayesbm.sensitivity.contamination import extreme_changes, local_sensitivity
from bayesbm.sensitivity.prior_class import PriorClass
from bayesbm.sensitivity.programs import NoPriorError, Program, Solution
from bayesbm.sensitivity.quotients import balanced_quotients, plain_quotients
from bayesbm.tables.cells import Cells

_ATOMS = 4097


@dataclass
class MomentClass(PriorClass):
    """Contamination by the priors that meet moment conditions.

    With the balanced premium this is the class of Gómez-Déniz, Bermúdez and Morillo.
    """

    rule: PremiumRule
    epsilon: float
    tolerance: float | str
    conditions: Sequence[GivenCondition]
    unimodal: bool
    # None takes each draw's own mode.
    mode: float | None
    # The first draw's problem, which is the estimate's too for a fixed prior or a point estimate.
    _first: "_Problem | None" = field(default=None, init=False)

    @property
    def most_draws(self) -> int:
        return 20

    @property
    def balanced(self) -> bool:
        return isinstance(self.rule.collective, Balanced)

    def __str__(self) -> str:
        name = "unimodal moment class" if self.unimodal else "moment class"
        return f"the {name} (ε = {self.epsilon:g})"

    def bounds(self, model: Family, cells: History, base: Array) -> dict[str, Array]:
        limits.enforce("Cells under the moment class", len(cells), limits.MOMENT_CLASS_CELLS)
        ranges = []
        for row in tracked(range(model.rows), "Solving the moment class for each draw"):
            problem = _Problem(self, model.take([row]), cells)
            if row == 0:
                self._first = problem
            ranges.append(np.concatenate([*problem.sharp(), *problem.outer()]))
        low, high, outer_low, outer_high = np.stack(ranges, axis=1)
        return {"min": low, "max": high, "outer_min": outer_low, "outer_max": outer_high}

    def extras(self, centre: Family, cells: Cells, frame: pd.DataFrame) -> Extras:
        problem = self._first
        if problem is None or not problem.is_about(centre, cells.history):
            problem = _Problem(self, centre, cells.history)
        local = local_sensitivity(problem.quotients, problem.excess, self.tolerance)
        stated = [str(condition) for condition in problem.conditions]
        if self.balanced:
            stated.insert(
                0,
                "the mean, and for all counts but one the probability and exponential moment, as "
                "in the base prior (the shares, and the terms of higher counts, are held too)",
            )
        if problem.atoms.mode is not None:
            stated.append(f"mode {np.exp(problem.atoms.log_risks[problem.atoms.mode]):.4g}")
        notes = [
            *local.notes,
            f"The contaminating prior has {'; '.join(stated)}.",
            "The bounds keep the conditions apart and are sharp. outer_min and outer_max add "
            "them into one, as the paper's Proposition 1 does, and are only outer bounds.",
        ]
        return Extras(local.columns, notes, {"attaining priors": problem.attaining_priors(cells)})


@dataclass
class _Problem:
    """The linear programs of the moment class around one draw of the model."""

    prior_class: MomentClass
    model: Family
    cells: History
    solved: dict[tuple[int, int], Solution] = field(default_factory=dict)

    def __post_init__(self) -> None:
        prior_class, model = self.prior_class, self.model
        self.conditions = conditions_for(prior_class.conditions, model)
        build = balanced_quotients if prior_class.balanced else plain_quotients
        self.quotients = build(prior_class.rule, model, self.cells)
        marks = [
            *np.unique(model.outcome.risk_limit(self.cells)),
            *(c.mark for c in self.conditions),
        ]
        mode = (
            mode_of(model)
            if prior_class.unimodal and prior_class.mode is None
            else prior_class.mode
        )
        self.atoms = Atoms.around(model, _ATOMS, marks, mode)
        self.on_atoms = self.quotients.on_atoms(self.atoms)
        self.logs = self.on_atoms - self.quotients.log_integrals
        # One row a condition: its value under each atom, then under the base prior.
        self.values = np.array(
            [np.r_[self.atoms.means(c.function), c.at_base] for c in self.conditions]
        ).reshape(-1, len(self.atoms) + 1)
        self.targets = np.array([condition.target for condition in self.conditions])
        self.relations = np.array([RELATIONS[c.relation] for c in self.conditions], int)
        has_mode = not prior_class.unimodal or (prior_class.mode is None and model.atoms() is None)
        # As one more atom, the base prior keeps a program feasible however coarse its grid.
        self.width = len(self.atoms) + (has_mode and np.isfinite(self.values[:, -1]).all())
        self.usable = np.flatnonzero(np.isfinite(self.quotients.log_integrals).all(axis=(0, 1)))

    def is_about(self, model: Family, cells: History) -> bool:
        parameters, other = self.model.parameters(), model.parameters()
        same = (
            np.array_equal(np.ravel(parameters[name]), np.ravel(other[name])) for name in parameters
        )
        return cells is self.cells and all(same)

    def _paper_conditions(self, free: int) -> tuple[Array, Array]:
        """Return the values and the targets of the moment conditions for the balanced premium.

        The values are shaped (condition, atom). The conditions fix the collective premium, and both
        integrals of every quotient in the same year as the quotient `free`, apart from `free`.
        """
        risk, history = self.quotients.risk, self.quotients.risk.history
        held = (history.years == history.years[free]) & (np.arange(len(history)) != free)
        constant = self.model.outcome.log_constant(history[held])
        values = np.exp(self.on_atoms[..., held] + constant).transpose(0, 2, 1)
        targets = np.exp(self.quotients.log_integrals[..., held] + constant)
        collective = self.prior_class.rule.risk(self.model, NEWCOMER).mean().item()
        mean = np.exp(self.atoms.log_means(risk.curve.log_at)).T / collective
        return np.vstack([mean, *values]), np.r_[1, targets.ravel()]

    def _program(self, quotient: int) -> Program:
        values, targets, relations = self.values, self.targets, self.relations
        if self.prior_class.balanced:
            paper_values, paper_targets = self._paper_conditions(quotient)
            values = np.vstack([values, np.column_stack([paper_values, paper_targets])])
            targets = np.r_[targets, paper_targets]
            relations = np.r_[relations, np.zeros(len(paper_targets), int)]
        misses = (values - targets[:, None]) / np.where(targets, np.abs(targets), 1)[:, None]
        logs = np.pad(self.logs[..., quotient], [(0, 0), (0, 1)])
        return Program(
            logs[:, : self.width], misses[:, : self.width], relations, self.atoms.far_pair
        )

    def _maximise(self, quotient: int, sign: int, log_target: float, odds: float) -> Solution:
        try:
            return self._program(quotient).maximise(sign, log_target, odds)
        except NoPriorError:
            stated = [str(condition) for condition in self.conditions]
            if self.prior_class.balanced:
                stated.append("those of the balanced premium's class")
            kind = "unimodal prior" if self.prior_class.unimodal else "prior"
            raise NoPriorError(
                f"No {kind} meets these conditions together: {'; '.join(stated)}."
            ) from None

    @cached_property
    def _changes(self) -> Array:
        epsilon = self.prior_class.epsilon
        changes = np.full((2, 1, len(self.quotients)), np.nan)
        for quotient in self.usable.tolist():
            for side, sign in enumerate((-1, 1)):
                solution = self._maximise(quotient, sign, 0.0, epsilon / (1 - epsilon))
                self.solved[quotient, side] = solution
                changes[side, 0, quotient] = solution.log_change if epsilon else 0.0
        return changes

    def sharp(self) -> tuple[Array, Array]:
        return self.quotients.premium_range(self._changes)

    def outer(self) -> tuple[Array, Array]:
        """Return lower and upper outer bounds on the premiums, from the sum of the conditions.

        This is Proposition 1 of Gómez-Déniz, Bermúdez and Morillo. Each atom is weighted in inverse
        ratio to the sum of its conditions.
        """
        summable = (
            (self.relations == 0) & (self.targets > 0) & (self.values[:, :-1] >= 0).all(axis=1)
        )
        total = (self.values[summable, :-1] / self.targets[summable, None]).sum(axis=0)
        sums = np.empty((len(self.atoms), len(self.quotients)))
        for quotient in range(len(self.quotients)):
            values, targets = np.ones((1, 1)), np.ones(1)
            if self.prior_class.balanced:
                values, targets = self._paper_conditions(quotient)
            sums[:, quotient] = (total + values.sum(axis=0)) / (summable.sum() + targets.sum())
        log_integrals, epsilon = self.quotients.log_integrals, self.prior_class.epsilon
        changes = extreme_changes(self.atoms, self.on_atoms - np.log(sums), log_integrals, epsilon)
        return self.quotients.premium_range(changes)

    def excess(self, which: Array, log_target: Array, sign: Array) -> Array:
        return np.array(
            [
                self._maximise(*job, 0.0).value if job[0] in self.usable else np.nan
                for job in zip(which, sign, log_target, strict=True)
            ]
        )

    def attaining_priors(self, cells: Cells) -> pd.DataFrame:
        """Return the contaminating prior that attains each bound.

        It is a mixture of points, uniforms and the base prior, with one row for each component.
        """
        quotients, risks, rows = self.quotients, np.exp(self.atoms.log_risks), []
        premiums = quotients.to_premium(self._changes[:, 0, quotients.link_quotient])
        keys = cells.frame().to_dict("records")
        for cell in np.unique(quotients.link_cell):
            links = np.flatnonzero(quotients.link_cell == cell)
            for bound, pick in (("min", np.argmin), ("max", np.argmax)):
                side, link = divmod(int(pick(premiums[:, links])), len(links))
                if (
                    solution := self.solved.get((quotients.link_quotient[links[link]], side))
                ) is None:
                    continue
                label = {**keys[cell], "bound": bound}
                if not solution.atoms.size:
                    rows.append({**label, "part": "none: the bound is a limit"})
                for atom, weight in zip(solution.atoms, solution.weights, strict=True):
                    component: dict[str, object] = {"part": "base prior", "weight": weight}
                    if atom < len(risks):
                        ends = sorted(
                            risks[[atom, atom if self.atoms.mode is None else self.atoms.mode]]
                        )
                        kind = "point" if ends[0] == ends[1] else "uniform"
                        component |= {"part": kind, "from": ends[0], "to": ends[1]}
                    rows.append(label | component)
        return pd.DataFrame(rows, columns=[*keys[0], "bound", "part", "weight", "from", "to"])
