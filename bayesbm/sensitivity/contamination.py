"""ε-contamination by any prior or by any unimodal one, where an extreme is at a single atom."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.numerics import Array, blocks
from bayesbm.parallel import in_parallel
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.result import Extras
from bayesbm.sensitivity.atoms import Atoms, still_grows
from bayesbm.sensitivity.distortions import shift_of
from bayesbm.sensitivity.prior_class import PriorClass
from bayesbm.sensitivity.quotients import Quotients, plain_quotients
from bayesbm.tables.cells import Cells

_ATOMS = 16_385
_STRIDES = (64, 8, 1)

# Takes positions of quotients, log targets R and signs. Returns the largest value of sign · (a − R
# b) in the class, with a and b as in `quotients`.
Excess = Callable[[Array, Array, Array], Array]


@dataclass
class Contamination(PriorClass):
    rule: PremiumRule
    epsilon: float
    tolerance: float | str
    centre: Family
    # None leaves the contaminating prior free.
    mode: float | None

    def __str__(self) -> str:
        by = "any prior" if self.mode is None else f"unimodal priors with mode {self.mode:.4g}"
        return f"contamination by {by} (ε = {self.epsilon:g})"

    def _atoms(self, cells: History) -> Atoms:
        marks = np.unique(self.centre.outcome.risk_limit(cells))
        return Atoms.around(self.centre, _ATOMS, marks, self.mode)

    def bounds(self, model: Family, cells: History, base: Array) -> dict[str, Array]:
        quotients, atoms = plain_quotients(self.rule, model, cells), self._atoms(cells)

        def changes(batch: slice) -> Array:
            on_atoms, integrals = (
                quotients.on_atoms_quickly(atoms, batch),
                quotients.log_integrals[..., batch],
            )
            return extreme_changes(atoms, on_atoms, integrals, self.epsilon)

        width = len(atoms) * (8 + model.rows // _STRIDES[0])
        low, high = quotients.premium_range(_side_by_side(changes, len(cells), width))
        return {"min": low, "max": high}

    def extras(self, centre: Family, cells: Cells, frame: pd.DataFrame) -> Extras:
        quotients = plain_quotients(self.rule, centre, cells.history)
        atoms = self._atoms(cells.history)

        def excess(which: Array, log_target: Array, sign: Array) -> Array:
            def largest(batch: slice) -> Array:
                logs = quotients.on_atoms_quickly(atoms, which[batch])
                logs -= quotients.log_integrals[..., which[batch]]
                logs[1] += log_target[batch]
                return _largest_difference(atoms, *np.where(sign[batch] > 0, logs, logs[::-1]))

            return _side_by_side(largest, len(which), 8 * len(atoms))

        return local_sensitivity(quotients, excess, self.tolerance)


def _side_by_side(function: Callable[[slice], Array], length: int, width: int) -> Array:
    """Apply a function to batches of an axis in parallel, and join them along the last axis."""
    return np.concatenate(list(in_parallel(function, blocks(length, width))), axis=-1)


def _largest_difference(atoms: Atoms, first: Array, second: Array) -> Array:
    """Return the largest exp(first) − exp(second) over the atoms.

    Both arguments are shaped (atom, case).
    """
    gains = first > second
    with np.errstate(all="ignore"):
        log_gain = np.full_like(first, -np.inf)
        log_gain[gains] = first[gains] + np.log(-np.expm1((second - first)[gains]))
        largest, loses = np.exp(log_gain.max(axis=0)), ~gains.any(axis=0)
        largest[loses] = (np.exp(first[:, loses]) - np.exp(second[:, loses])).max(axis=0)
    return np.where(still_grows(log_gain[atoms.far_pair]), np.inf, largest)


def extreme_changes(atoms: Atoms, on_atoms: Array, log_integrals: Array, epsilon: float) -> Array:
    """Return the least and greatest log change of each quotient over the atoms.

    `on_atoms` is shaped (2, atom, quotient). `log_integrals` and the result are shaped (2, draw,
    quotient).
    """
    if epsilon == 0:
        return 0 * log_integrals
    shifts = np.log(epsilon / (1 - epsilon)) - log_integrals
    columns, extremes = np.arange(shifts.shape[2]), np.empty(shifts.shape)
    coarse = np.r_[: len(atoms) : _STRIDES[0], len(atoms) - 1][:, None, None]

    def change(index: Array, rows: slice) -> Array:
        return _log_change(on_atoms[:, index, columns], shifts[:, None, rows])

    for rows in blocks(shifts.shape[1], 2 * len(coarse) * len(columns)):
        scanned = _in_order_of_change(on_atoms[:, coarse, columns], shifts[:, None, rows])
        for side, sign in enumerate((-1, 1)):
            best = coarse.ravel()[(sign * scanned).argmax(axis=0)]
            for stride in _STRIDES[1:]:
                near = np.clip(best + stride * np.arange(-8, 9)[:, None, None], 0, len(atoms) - 1)
                values = sign * change(near, rows)
                best = np.take_along_axis(near, values.argmax(axis=0)[None], axis=0)[0]
            endless = still_grows(sign * change(atoms.far_pair[:, None, None], rows))
            extremes[side, rows] = sign * np.where(endless, np.inf, values.max(axis=0))
    return extremes


def _log_change(logs: Array, shifts: Array) -> Array:
    """Return log (1 + κa)/(1 + κb), where logs + shifts holds log κa and log κb."""
    with np.errstate(invalid="ignore"):
        above, below = np.logaddexp(0, logs + shifts)
    return above - below


def _in_order_of_change(logs: Array, shifts: Array) -> Array:
    """Return values that rank as `_log_change` does, without its slow logarithms where safe."""
    most_above, most_below = (logs + shifts.max(axis=2, keepdims=True)).max(axis=(1, 2, 3))
    # Nothing may overflow, and a quotient near 0 must keep its digits when 1 is taken off.
    if not (np.abs(shifts).max() < 100 and most_above < 500 and most_below < 15):
        return _log_change(logs, shifts)
    above, below = np.exp(np.maximum(logs, -500)) * np.exp(shifts)
    return (above - below) / (1 + below)


def local_sensitivity(quotients: Quotients, excess: Excess, tolerance: float | str) -> Extras:
    """Return each bound's derivative at ε = 0, and the largest ε within the tolerance.

    A quotient stays below R times its base value while κ · max(a − R b) ≤ R − 1. The module
    `quotients` defines κ, a and b.
    """
    premiums, count = quotients.premiums, len(quotients)
    signs = np.array([[-1], [1]])
    both_sides = np.tile(np.arange(count), 2)
    rates = signs * excess(both_sides, np.zeros(2 * count), signs.repeat(count)).reshape(2, count)
    with np.errstate(over="ignore"):
        derivatives = rates[:, None, quotients.link_quotient] * (
            100 * quotients.derivatives() / premiums[0, 0]
        )
    low, high = quotients.over_links(derivatives, 0 * premiums)

    linked = premiums[:, quotients.link_cell]
    with np.errstate(all="ignore"):
        targets = quotients.to_change(linked + signs * shift_of(tolerance, linked))
    # A premium that cannot be reached at all sets no limit.
    reachable = np.abs(targets) < 600
    which = np.broadcast_to(quotients.link_quotient, targets.shape)[reachable]
    worst = np.zeros(targets.shape)
    worst[reachable] = excess(which, targets[reachable], np.where(targets[reachable] > 0, 1, -1))
    room = np.abs(np.expm1(np.where(reachable, targets, 1)))
    epsilons = room / (room + np.maximum(worst, 0))
    largest = quotients.over_links(epsilons[:, None], np.ones(premiums.shape))[0][0]
    measures = {"slope_min": low[0], "slope_max": high[0], "largest_epsilon": largest}
    columns = {
        name: np.where(np.isnan(premiums[0]), np.nan, values) for name, values in measures.items()
    }
    note = (
        "At the estimate: slope_min and slope_max are the derivatives of the relativity's bounds "
        f"at ε = 0, and largest_epsilon keeps the premium within {tolerance} of its base value."
    )
    return Extras(columns, [note])
