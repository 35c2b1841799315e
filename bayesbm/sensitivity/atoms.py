"""The priors of which all contaminating priors are mixtures."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bayesbm.families.base import Family
from bayesbm.numerics import Array, gauss_legendre, log_sum_exp
from bayesbm.principles.risk import Function

# Far enough for limits to be reached, near enough for exp(cθ − tθ) to keep its digits.
_LOG_REACH = 25.0
_GROWTH = 1e-2
# Flooring exponents keeps slow subnormal numbers out of a product of two. A sum of such products
# is sound if it is far above what the floor can add.
_FLOOR, _LEAST_SUM = -340, 1e-125


@dataclass(frozen=True)
class Atoms:
    """Point masses at the risks; or, with a mode, the uniform laws between it and each of them.

    By Khinchine's theorem the mixtures of those uniforms are the laws with that mode.
    """

    log_risks: Array
    mode: int | None

    @classmethod
    def around(
        cls, model: Family, size: int, marks: Iterable[float] = (), mode: float | None = None
    ) -> Self:
        """Return about `size` atoms, spread around the model's prior.

        `marks` are risks at which some function jumps. There is an atom on both sides of each.
        """
        reach = np.arcsinh(_LOG_REACH / 2)
        nodes = np.mean(model.locate()[0]) + 2 * np.sinh(np.linspace(-reach, reach, size))
        jumps = np.log([mark for mark in marks if 0 < mark < np.inf])
        nodes = np.unique(np.r_[nodes, jumps, jumps + 1e-10])
        if mode is None:
            return cls(nodes, None)
        log_mode = max(np.log(max(mode, 1e-300)), nodes[0])
        nodes = np.unique(np.r_[nodes, log_mode])
        return cls(nodes, int(np.searchsorted(nodes, log_mode)))

    def __len__(self) -> int:
        return len(self.log_risks)

    def log_means(self, log_function: Function) -> Array:
        """Return log E exp(log_function(log risk)) under each atom, shaped (atom, case).

        The function gets a column of log risks.
        """
        with np.errstate(all="ignore"):
            values = log_function(self.log_risks[:, None])
            if self.mode is None:
                return values
            means = self._from_mode(log_function) - self._log_widths
        return np.insert(means, self.mode, values[self.mode], axis=0)

    def log_joint_means(
        self, log_functions: Sequence[Function], log_shared: Function
    ) -> Array | None:
        """Return `log_means` of each function plus a shared one, shaped (function, atom, case).

        Every function gets a row of log risks, and the shared one returns a row for each case. The
        sums are of plain numbers and not of logarithms, which is far faster. Return None if they
        would underflow, or if there is no mode.
        """
        if (mode := self.mode) is None:
            return None
        points, log_steps = self._gauss_points, np.log(np.diff(self.log_risks))
        at_mode, by_function = self.log_risks[[mode]], []
        with np.errstate(all="ignore"):
            shared, shared_peak = _scaled(np.stack([log_shared(x) for x in points]))
            for log_function in log_functions:
                scaled, peak = _scaled((log_function(points) + points + log_steps)[:, None])
                pieces = scaled[0] * shared[0] + scaled[1] * shared[1]
                left = pieces[:, :mode][:, ::-1].cumsum(axis=1)[:, ::-1]
                sums = np.hstack([left, pieces[:, mode:].cumsum(axis=1)])
                if not sums.min() > _LEAST_SUM:
                    return None
                means = np.log(sums) + (peak + shared_peak) - self._log_widths.T
                value = log_function(at_mode) + log_shared(at_mode)
                by_function.append(np.hstack([means[:, :mode], value, means[:, mode:]]))
        return np.stack(by_function).swapaxes(1, 2)

    @cached_property
    def _gauss_points(self) -> Array:
        """The two Gauss points between each atom and the next, shaped (2, interval)."""
        return self.log_risks[:-1] + np.diff(self.log_risks) * gauss_legendre(2)[0][:, None]

    @cached_property
    def _log_widths(self) -> Array:
        return self._from_mode(np.zeros_like)

    def _from_mode(self, log_function: Function) -> Array:
        """Return the log of twice the integral over the risk, from the mode to each other atom."""
        inner, widths = self._gauss_points[..., None], np.diff(self.log_risks)[:, None]
        pieces = log_sum_exp(np.stack([log_function(x) + x for x in inner]), 0) + np.log(widths)
        left = np.logaddexp.accumulate(pieces[: self.mode][::-1])[::-1]
        return np.concatenate([left, np.logaddexp.accumulate(pieces[self.mode :])])

    def means(self, function: Function) -> Array:
        """Return E function(risk) under each atom. The function may take either sign."""

        def log_parts(log_risk: Array) -> Array:
            values = np.broadcast_to(np.asarray(function(np.exp(log_risk)), float), log_risk.shape)
            return np.log(np.clip(np.hstack([values, -values]), 0, 1e300))

        return np.exp(self.log_means(log_parts)) @ [1, -1]

    @property
    def far_pair(self) -> Array:
        """The positions of an atom well before the last and of the last, for `still_grows`."""
        return np.array([np.searchsorted(self.log_risks, self.log_risks[-1] - 1), len(self) - 1])


def _scaled(logs: Array) -> tuple[Array, Array]:
    """Return exp(logs) divided by each case's largest value, and the log of that value.

    `logs` is shaped (point, case, interval).
    """
    peak = logs.max(axis=(0, 2))[:, None]
    return np.exp(np.maximum(logs - peak, _FLOOR)), peak


def still_grows(logs: Array) -> Array:
    """Return whether a value rises without limit, from its logs at `Atoms.far_pair`.

    `logs` is shaped (2, …).
    """
    with np.errstate(invalid="ignore"):
        return logs[1] - logs[0] > _GROWTH


def mode_of(model: Family) -> float:
    """Return the mode of the risk's density, or the heaviest point of a discrete prior."""
    if (atoms := model.atoms()) is not None:
        return float(atoms[0][0, atoms[1].argmax()])
    centre = float(np.mean(model.locate()[0]))
    nodes = np.linspace(centre - _LOG_REACH, centre + _LOG_REACH, 2001)
    nodes = np.minimum(nodes, np.log(model.largest_risk))
    for _ in range(3):
        heights = np.ravel(model.log_density(nodes)) - nodes
        if np.ptp(heights) < 1e-12:  # a flat density peaks anywhere
            break
        best = int(heights.argmax())
        if nodes[best] < centre - _LOG_REACH + 1:
            return 0.0
        nodes = np.linspace(nodes[max(best - 1, 0)], nodes[min(best + 1, 2000)], 2001)
    return float(np.exp(nodes[[0, -1]]).mean())
