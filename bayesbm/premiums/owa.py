"""The exact minimum of an ordered weighted average of quadratic losses."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesbm.errors import InputError, check_choice, check_range, to_numbers
from bayesbm.numerics import Array, blocks

_SPLITS = 8
_MOST_LOSSES = 500_000
_TIE = 1e-12


def owa_weights(rule: Any, experts: int) -> Array:
    """The weights of a named operator or of a list, from the largest loss to the smallest."""
    if not isinstance(rule, str) or rule.strip()[:1] in "+-.0123456789":
        weights = np.array(to_numbers(rule, "OWA weights"))
        if len(weights) != experts or not weights.any():
            raise InputError(
                f"{experts} experts need {experts} OWA weights, not all 0; got {rule}."
            )
        return weights
    name, _, listed = rule.strip().lower().partition(":")
    arguments = {"hurwicz": "A", "centrum": "K", "anti-centrum": "K", "trimmed": "K1,K2"}
    check_choice("OWA operator", name, ["sum", "max", "min", "median", "range", *arguments])
    values = to_numbers(listed, f"OWA {name}") if listed else []
    if len(values) != (arguments[name].count(",") + 1 if name in arguments else 0):
        usage = f"{name}:{arguments[name]}" if name in arguments else name
        raise InputError(f'Write the operator as {usage}, not "{rule}".')
    rank = np.arange(experts)
    largest, smallest = 1.0 * (rank == 0), 1.0 * (rank == experts - 1)
    if name == "hurwicz":
        check_range("Hurwicz's weight on the smallest loss", values[0], 0, 1)
        return (1 - values[0]) * largest + values[0] * smallest
    if any(value % 1 or not 0 <= value <= experts for value in values):
        raise InputError(
            f'"{rule}" needs whole numbers from 0 to the number of experts, {experts}.'
        )
    first, last = (values[0], values[-1]) if values else (0, 0)
    weights = {
        "sum": np.ones(experts),
        "max": largest,
        "min": smallest,
        "median": ((rank == experts // 2) * 1.0 + (rank == (experts - 1) // 2)) / 2,
        "range": largest - smallest,
        "centrum": 1.0 * (rank < first),
        "anti-centrum": 1.0 * (rank >= experts - first),
        "trimmed": 1.0 * ((rank >= first) & (rank < experts - last)),
    }[name]
    if not weights.any():
        raise InputError(f'"{rule}" gives no weight to any of {experts} experts.')
    return weights


@dataclass
class Optimum:
    """For each cell. The premium is NaN where the objective is unbounded below."""

    premium: Array
    objective: Array
    # The least and the greatest premium that attain the minimum.
    lowest: Array
    highest: Array


@dataclass
class Losses:
    """Expert i's loss in a cell is confidence[i] · ((P − mean[cell, i])² + variance[cell, i])."""

    mean: Array
    variance: Array
    confidence: Array
    weights: Array

    def each(self, cells: Array, premium: Array) -> Array:
        return self.confidence * (
            (premium[..., None] - self.mean[cells]) ** 2 + self.variance[cells]
        )

    def pooled(self, cells: Array, premium: Array) -> Array:
        return np.sort(self.each(cells, premium), axis=-1) @ self.weights[::-1]

    def minimise(self) -> Optimum:
        """Between two crossings of losses their order is fixed and the objective is a quadratic."""
        experts, parts = len(self.weights), []
        for part in blocks(len(self.mean), 256 * experts):
            own = Losses(self.mean[part], self.variance[part], self.confidence, self.weights)
            parts.append(own._minimise())
        return Optimum(*np.concatenate(parts, axis=1))

    def _minimise(self) -> Array:
        count = len(self.mean)
        cells, low, high = self._pieces()
        found = [
            self._best_in(cells[p], low[p], high[p]) for p in blocks(len(cells), len(self.weights))
        ]
        point, value, scale, flat = np.concatenate(found, axis=1)
        best = np.full(count, np.inf)
        np.minimum.at(best, cells, value)
        tied = value <= best[cells] + _TIE * scale
        lowest, highest, first = (np.full(count, end) for end in (np.inf, -np.inf, np.inf))
        np.minimum.at(lowest, cells[tied], np.where(flat, low, point)[tied])
        np.maximum.at(highest, cells[tied], np.where(flat, high, point)[tied])
        exact = value == best[cells]
        np.minimum.at(first, cells[exact], point[exact])
        every = np.arange(count)
        size = np.abs(self.mean).max(axis=1)
        wide = highest - lowest > 1e-5 * size
        # The middle of an interval of optima; where they are apart or endless, the least.
        middle = np.where(np.isfinite(highest), (lowest + highest) / 2, lowest)
        slack = _TIE * (np.sort(self.each(every, middle)) @ np.abs(self.weights[::-1]))
        among = np.where(self.pooled(every, middle) <= best + slack, middle, lowest)
        premium = np.where(wide, among, first)
        ends = [np.where(wide, end, premium) for end in (lowest, highest)]
        return np.where(np.isfinite(best), [premium, best, *ends], np.nan)

    def _pieces(self) -> tuple[Array, Array, Array]:
        """The intervals that can hold the optimum, cut wherever two losses cross."""
        cells, low, high = self._promising()
        crossed, crossings = self._crossings(cells, low, high)
        owners = np.r_[: len(cells), : len(cells), crossed]
        points = np.r_[low, high, crossings]
        order = np.lexsort((points, owners))
        owners, points = owners[order], points[order]
        inside = np.flatnonzero(owners[:-1] == owners[1:])
        return cells[owners[inside]], points[inside], points[inside + 1]

    def _ranges(self, cells: Array, low: Array, high: Array) -> Array:
        """Each expert's least and greatest loss on each interval."""
        means, low, high = self.mean[cells], low[:, None], np.minimum(high, 1e150)[:, None]
        distances = np.stack(
            [np.clip(means, low, high) - means, np.maximum(means - low, high - means)]
        )
        return self.confidence * (distances**2 + self.variance[cells])

    def _promising(self) -> tuple[Array, Array, Array]:
        """An interval is ruled out if its most favourable losses pool above an attained value."""
        experts, every = len(self.weights), np.arange(len(self.mean))
        signed = (self.weights < 0).any()
        # With no negative weight the optimum is among the experts' own premiums.
        cells, low, high = every, self.mean.min(axis=1), self.mean.max(axis=1)
        if signed:
            edges = high[:, None] * np.r_[0, 4.0 ** np.arange(6)]
            cells, low, high = every.repeat(6), edges[:, :-1].ravel(), edges[:, 1:].ravel()
        best, rising = np.full(len(every), np.inf), self.weights[::-1]
        for _ in range(math.ceil(math.log(experts, 4)) if experts > _SPLITS else 0):
            if len(cells) * experts > _MOST_LOSSES:
                break
            edges = np.linspace(low, high, _SPLITS + 1, axis=1)
            cells, low, high = cells.repeat(_SPLITS), edges[:, :-1].ravel(), edges[:, 1:].ravel()
            np.minimum.at(best, cells, self.pooled(cells, (low + high) / 2))
            least, most = self._ranges(cells, low, high)
            gains = np.sort(least) @ np.maximum(rising, 0)
            losses = np.sort(most) @ np.maximum(-rising, 0) if signed else 0.0
            kept = gains - losses <= best[cells] + 1e-9 * (gains + losses)
            cells, low, high = cells[kept], low[kept], high[kept]
        if not signed:
            return cells, low, high
        beyond = self.mean.max(axis=1) * 4.0**5
        return np.r_[cells, every], np.r_[low, beyond], np.r_[high, np.full(len(every), np.inf)]

    def _crossings(self, cells: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Each crossing's interval, and its place. Only losses whose ranges overlap can cross."""
        ranges = self._ranges(cells, low, high)
        order = ranges[0].argsort(axis=1)
        least, most = np.take_along_axis(ranges, order[None], axis=2)
        linear = self.confidence * self.mean
        constant = self.confidence * (self.mean**2 + self.variance)
        piece, rank = np.indices(order.shape).reshape(2, -1)
        owners, points = [piece[:0]], [low[:0]]
        for gap in range(1, len(self.weights)):
            within = rank + gap < len(self.weights)
            piece, rank = piece[within], rank[within]
            overlap = least[piece, rank + gap] <= most[piece, rank]
            if not overlap.any():
                break
            piece, rank = piece[overlap], rank[overlap]
            cell, first, second = cells[piece], order[piece, rank], order[piece, rank + gap]
            a = self.confidence[first] - self.confidence[second]
            b, c = (terms[cell, first] - terms[cell, second] for terms in (linear, constant))
            with np.errstate(all="ignore"):
                q = b + np.copysign(np.sqrt(b**2 - a * c), b)
                for root in (q / a, c / q):
                    inside = (root > low[piece]) & (root < high[piece])
                    owners.append(piece[inside])
                    points.append(root[inside])
        return np.concatenate(owners), np.concatenate(points)

    def _best_in(self, cells: Array, low: Array, high: Array) -> Array:
        """Each piece's best point, its value, the size of its terms, and whether it is flat."""
        size = np.abs(self.mean[cells]).max(axis=1)
        endless = np.isinf(high)
        probe = np.where(endless, 2 * low + size, (low + high) / 2)
        order = np.argsort(-self.each(cells, probe), axis=1)
        pulls = self.weights * self.confidence[order]
        curve = pulls.sum(axis=1)
        centre = (pulls * np.take_along_axis(self.mean[cells], order, axis=1)).sum(axis=1)
        noise = _TIE * np.abs(pulls).sum(axis=1)
        straight = np.abs(curve) <= noise
        flat = straight & (np.abs(centre) <= noise * size)
        with np.errstate(all="ignore"):
            vertex = np.clip(centre / curve, low, high)
            falls = np.where(straight, centre > 0, curve * (low + high) < 2 * centre) & ~flat
        point = np.where((curve > 0) & ~straight, vertex, np.where(falls, high, low))
        unbounded = np.isinf(point)
        point = np.where(unbounded, low, point)
        losses = np.sort(self.each(cells, point), axis=1)
        value = np.where(unbounded, -np.inf, losses @ self.weights[::-1])
        return np.array([point, value, losses @ np.abs(self.weights[::-1]), flat])

    def deciding(self, premium: Array) -> Array:
        """Which experts' losses carry weight at the premium, or tie with one that does."""
        losses = self.each(np.arange(len(premium)), premium)
        counted = -np.sort(-losses, axis=1)[:, self.weights != 0]
        close = [
            np.isclose(losses[part, :, None], counted[part, None, :], rtol=1e-9, atol=0).any(axis=2)
            for part in blocks(len(losses), losses.shape[1] ** 2)
        ]
        return np.concatenate(close) & (self.confidence > 0)
