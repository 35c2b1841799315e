"""Linear-fractional programs over mixtures of atoms, by the Charnes–Cooper transformation."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, linprog

from bayesbm.errors import InputError
from bayesbm.numerics import Array, log_sum_exp
from bayesbm.sensitivity.atoms import still_grows

_STRIDE = 32
_ROUNDS = 25
_INFEASIBLE = 2
_TOLERANCE = 1e-9
# Conditions that all but pin the prior down can defeat the solver. It then gets fewer of the
# directions that they span, which can only widen the bounds.
_CUTOFFS = (1e-8, 1e-6, 1e-4, 1e-3)
_ATTEMPTS = (("highs-ds", _TOLERANCE, False), ("highs-ipm", 1e-8, False), ("highs-ds", 1e-8, True))
_MISS = 1e-4


class NoPriorError(InputError):
    """No mixture of the atoms meets the conditions."""


@dataclass
class Solution:
    value: float
    log_change: float
    # The mixture, if one attains the value to within rounding.
    atoms: Array
    weights: Array


@dataclass
class Program:
    """A linear-fractional program over the mixtures q of atoms that meet moment conditions.

    Each row of misses @ q must be = 0, ≤ 0 or ≥ 0, as its relation is 0, 1 or −1. `logs` holds log
    a and log b of every atom, as `quotients` defines them. The first columns are the atoms, in
    order of risk.
    """

    logs: Array
    misses: Array
    relations: Array
    far_pair: Array

    def maximise(self, sign: int, log_target: float = 0.0, odds: float = 0.0) -> Solution:
        """Return the mixture that maximises sign · (a − target · b)/(1 + odds · b)."""
        allowed = self._allowed()
        with np.errstate(all="ignore"):
            log_odds = np.log(odds)
            above, below = np.logaddexp(0, log_odds + self.logs)
            # Every column is scaled to entries of at most 1, however far out its atom lies.
            log_misses = np.log(np.abs(self.misses)) - below
            log_scale = log_misses.max(axis=0, initial=0)
            rows = np.sign(self.misses) * np.exp(log_misses - log_scale)
            gain, loss = (self.logs + np.c_[[0, log_target]] - below - log_scale)[::sign]
            log_objective = np.where(gain > loss, gain + np.log(-np.expm1(loss - gain)), -np.inf)
        far = log_objective[self.far_pair]
        if allowed[self.far_pair].all() and still_grows(far):
            self._solve(np.zeros(len(gain)), rows, np.exp(-log_scale), allowed)
            return Solution(np.inf, sign * np.inf, np.zeros(0, int), np.zeros(0))
        log_size = max(log_objective[allowed].max(initial=-30), -30)
        with np.errstate(over="ignore", invalid="ignore"):
            objective = np.where(
                gain > loss,
                np.exp(log_objective - log_size),
                np.exp(np.minimum(loss - log_size, 14)) * np.expm1(np.fmin(gain - loss, 0)),
            )
        used, amounts = self._solve(objective, rows, np.exp(-log_scale), allowed)
        log_shares = np.log(amounts) - log_scale[used]
        log_change = float(
            log_sum_exp(log_shares + (above - below)[used]) - log_sum_exp(log_shares)
        )
        weights = np.exp(log_shares - below[used] - log_sum_exp(log_shares - below[used]))
        missed = self.misses[:, used] @ weights
        met = (np.where(self.relations, self.relations * missed, np.abs(missed)) < _MISS).all()
        value = float(objective[used] @ amounts * np.exp(min(log_size, 700)))
        return Solution(value, log_change, used[: met * len(used)], weights[: met * len(used)])

    def _allowed(self) -> Array:
        """Return a mask of the atoms that a mixture may use.

        An atom that misses a condition is ruled out if no other atom can make up for it.
        """
        over, under = self.misses > 1e-13, self.misses < -1e-13
        capped = (self.relations >= 0) & ~under.any(axis=1)
        floored = (self.relations <= 0) & ~over.any(axis=1)
        return np.vstack([over[capped], under[floored]]).sum(axis=0) == 0

    def _solve(
        self, objective: Array, rows: Array, total: Array, allowed: Array
    ) -> tuple[Array, Array]:
        capped = (self.relations[:, None] * rows)[self.relations != 0]
        jumps = np.flatnonzero(np.abs(np.diff(rows)).max(axis=0, initial=0) > 0.3)
        chosen = np.zeros(len(objective), bool)
        chosen[::_STRIDE] = chosen[-2:] = chosen[jumps] = chosen[jumps + 1] = True
        if not (chosen & allowed).any():
            raise NoPriorError
        last = self.misses[:, -1]
        surely_met = (np.where(self.relations, self.relations * last, np.abs(last)) < 1e-12).all()
        for cutoff in _CUTOFFS:
            equal = np.vstack([total, _independent(rows[self.relations == 0], cutoff)])
            result = _generate_columns(objective, equal, capped, allowed, chosen.copy())
            if isinstance(result, tuple):
                return result
            if result == _INFEASIBLE and not surely_met:
                raise NoPriorError
        raise InputError(
            "The moment conditions are too nearly dependent to solve. "
            "Use fewer of them, or a smaller --max-claims."
        )


def _independent(rows: Array, cutoff: float) -> Array:
    """Return the same equations with orthogonal rows, less the directions below the cutoff."""
    if len(rows) < 3:
        return rows
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    kept = directions[sizes > cutoff * sizes[0]]
    return kept / np.abs(kept).max(axis=1, keepdims=True)


def _generate_columns(
    objective: Array, equal: Array, capped: Array, allowed: Array, chosen: Array
) -> tuple[Array, Array] | int:
    """Solve the program by column generation, and return the columns used and their amounts.

    On failure return the solver's status, which is 2 if the program is infeasible. It starts on a
    coarse grid, and refines wherever the dual prices show room to gain.
    """
    for turn in range(_ROUNDS):
        columns = np.flatnonzero(chosen & allowed)
        result = _linear_program(objective[columns], equal[:, columns], capped[:, columns])
        if result.status == _INFEASIBLE and turn == 0:
            chosen[:] = True
            continue
        if result.status:
            return int(result.status)
        room = objective + result.eqlin.marginals @ equal + result.ineqlin.marginals @ capped
        room = np.where(allowed & ~chosen, room, 0)
        padded = np.r_[0, room, 0]
        peaks = np.flatnonzero((room > _TOLERANCE) & (room >= padded[2:]) & (room > padded[:-2]))
        if not peaks.size:
            break
        peaks = peaks[np.argsort(-room[peaks])[:12]]
        near = peaks[:, None] + np.arange(-_STRIDE // 2, _STRIDE // 2 + 1)
        chosen[np.clip(near, 0, len(chosen) - 1)] = True
    return columns[result.x > 0], result.x[result.x > 0]


def _linear_program(objective: Array, equal: Array, capped: Array) -> OptimizeResult:
    """Return the result of the first HiGHS method that finds an optimum or infeasibility.

    If none does, return that of the last.
    """
    for method, tolerance, presolve in _ATTEMPTS:
        result = linprog(
            -objective,
            capped,
            np.zeros(len(capped)),
            equal,
            np.eye(len(equal))[0],
            method=method,
            options={
                "presolve": presolve,
                "primal_feasibility_tolerance": tolerance,
                "dual_feasibility_tolerance": tolerance,
            },
        )
        if result.status in (0, _INFEASIBLE):
            break
    return result
