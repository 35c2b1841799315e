"""The exact minimum of an ordered weighted average of quadratic losses."""

import math
from dataclasses import dataclass

import numpy as np

from bayesbm.numerics import Array, blocks

_FEW_EXPERTS = 8
# A cell with more candidate intervals than this is flat, and halving them rules out no more.
_MOST_INTERVALS = 256
_TIE = 1e-12


@dataclass
class Optimum:
    """The premium that minimises the experts' pooled loss, and that loss as `objective`.

    The pooled loss is the ordered weighted average of their losses. Each field is shaped (cell,),
    and is NaN where that loss is unbounded below.
    """

    premium: Array
    objective: Array
    # The least and the greatest premium that attain the minimum.
    lowest: Array
    highest: Array


@dataclass
class Losses:
    """The experts' expected quadratic losses in each cell, as functions of the premium P.

    Expert i's loss is confidence[i] · ((P − mean[cell, i])² + variance[cell, i]). `weights` pools
    the losses by rank, from the largest to the smallest.
    """

    mean: Array
    variance: Array
    confidence: Array
    weights: Array

    def each(self, cells: Array, premium: Array) -> Array:
        """Return every expert's loss at each pair of cell and premium, shaped (…, expert)."""
        return self.confidence * (
            (premium[..., None] - self.mean[cells]) ** 2 + self.variance[cells]
        )

    def pooled(self, cells: Array, premium: Array) -> Array:
        return np.sort(self.each(cells, premium), axis=-1) @ self.weights[::-1]

    def minimise(self) -> Optimum:
        """Return the premium that minimises the pooled loss in each cell.

        Between two crossings of losses their order is fixed, and so the objective is a quadratic.
        """
        experts, optima = len(self.weights), []
        for batch in blocks(len(self.mean), 256 * experts):
            losses = Losses(self.mean[batch], self.variance[batch], self.confidence, self.weights)
            optima.append(losses.minimise_at_once())
        return Optimum(*np.concatenate(optima, axis=1))

    def minimise_at_once(self) -> Array:
        """Return the fields of an `Optimum` as the rows of an array shaped (4, cell).

        The cells must be few enough to hold in memory together.
        """
        count = len(self.mean)
        cells, low, high = self._pieces()
        candidates = [
            self._best_in(cells[batch], low[batch], high[batch])
            for batch in blocks(len(cells), 32 * len(self.weights))
        ]
        point, value, scale, flat = np.concatenate(candidates, axis=1)
        best, ceiling = np.full((2, count), np.inf)
        np.minimum.at(best, cells, value)
        # Far out the losses are large, and a value may be the least by rounding alone.
        np.minimum.at(ceiling, cells, value + _TIE * scale)
        tied = value - _TIE * scale <= ceiling[cells]
        lowest, highest, first = (np.full(count, end) for end in (np.inf, -np.inf, np.inf))
        np.minimum.at(lowest, cells[tied], np.where(flat, low, point)[tied])
        np.maximum.at(highest, cells[tied], np.where(flat, high, point)[tied])
        exact = value == best[cells]
        np.minimum.at(first, cells[exact], point[exact])
        all_cells = np.arange(count)
        size = np.abs(self.mean).max(axis=1)
        wide = highest - lowest > 1e-5 * size
        # The middle of an interval of optima; where they are apart or endless, the least.
        middle = np.where(np.isfinite(highest), (lowest + highest) / 2, lowest)
        slack = _TIE * (np.sort(self.each(all_cells, middle)) @ np.abs(self.weights[::-1]))
        among = np.where(self.pooled(all_cells, middle) <= ceiling + slack, middle, lowest)
        premium = np.where(wide, among, first)
        ends = [np.where(wide, end, premium) for end in (lowest, highest)]
        return np.where(np.isfinite(best), [premium, best, *ends], np.nan)

    def _pieces(self) -> tuple[Array, Array, Array]:
        """Return the cell and the two ends of each interval that can hold the optimum.

        The intervals are cut wherever two losses cross.
        """
        cells, low, high = self._promising()
        crossed, crossings = self._crossings(cells, low, high)
        owners = np.r_[: len(cells), : len(cells), crossed]
        points = np.r_[low, high, crossings]
        order = np.lexsort((points, owners))
        owners, points = owners[order], points[order]
        inside = np.flatnonzero(owners[:-1] == owners[1:])
        return cells[owners[inside]], points[inside], points[inside + 1]

    def _ranges(self, cells: Array, low: Array, high: Array) -> Array:
        """Return each expert's least and greatest loss, shaped (2, interval, expert).

        On an unbounded interval they may be replaced by bounds that keep the order of the losses.
        """
        means, low, high = self.mean[cells], low[:, None], high[:, None]
        farthest = np.maximum(means - low, np.minimum(high, 1e150) - means)
        distances = np.stack([np.clip(means, low, high) - means, farthest])
        ranges = self.confidence * (distances**2 + self.variance[cells])
        if not np.ptp(self.confidence) and (endless := np.isinf(high[:, 0])).any():
            # Take off the P² that all share, and divide by P: what is left stays bounded.
            means, variances = means[endless], self.variance[cells[endless]]
            ranges[:, endless] = -2 * means, (means**2 + variances) / low[endless] - 2 * means
        return ranges

    def _promising(self) -> tuple[Array, Array, Array]:
        """Return the cell and the two ends of each interval that may hold the minimum."""
        all_cells, top = np.arange(len(self.mean)), self.mean.max(axis=1)
        if (self.weights >= 0).all():
            # With no negative weight the optimum is among the experts' own premiums.
            return self._narrowed(all_cells, self.mean.min(axis=1), top)
        edges = top[:, None] * np.r_[0, 4.0 ** np.arange(6)]
        cells, low, high = self._narrowed(
            all_cells.repeat(6), edges[:, :-1].ravel(), edges[:, 1:].ravel()
        )
        far = all_cells[~self._stays_above(edges[:, -1], self.pooled(all_cells, top))]
        return np.r_[cells, far], np.r_[low, edges[far, -1]], np.r_[high, np.full(len(far), np.inf)]

    def _stays_above(self, start: Array, attained: Array) -> Array:
        """Return whether the objective exceeds `attained` at every premium from `start` on.

        The test uses bounds on each loss divided by P².
        """
        rising, square = self.weights[::-1], start[:, None] ** 2
        least = self.confidence * (start[:, None] - self.mean) ** 2
        most = self.confidence * (square + self.variance)
        bound = np.sort(least) @ np.maximum(rising, 0) + np.sort(most) @ np.minimum(rising, 0)
        return bound > 2 * np.abs(attained)

    def _narrowed(self, cells: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """Halve the intervals until they hold few crossings, and drop those that cannot win.

        The objective is a difference of two convex functions. So on an interval it falls below the
        lesser of its end values by at most the second difference of the first function.
        """
        if len(self.weights) <= _FEW_EXPERTS:
            return cells, low, high
        left, right = self._probe(cells, low), self._probe(cells, high)
        best, done = np.full(len(self.mean), np.inf), []
        for _ in range(math.ceil(2 * math.log2(len(self.weights)))):
            middle = self._probe(cells, (left[0] + right[0]) / 2)
            rounding = 10 * _TIE * (left[2] + right[2] + np.abs(middle[1]))
            np.minimum.at(best, cells, np.minimum.reduce([left[1], middle[1], right[1]]) + rounding)
            bound = np.minimum(left[1], right[1]) - (left[2] + right[2] - 2 * middle[2])
            kept = bound - rounding <= best[cells]
            flat = kept & (np.bincount(cells, kept)[cells] > _MOST_INTERVALS)
            done.append((cells[flat], left[0, flat], right[0, flat]))
            cells, left, middle, right = (
                a[..., kept & ~flat] for a in (cells, left, middle, right)
            )
            cells, left, right = np.r_[cells, cells], np.c_[left, middle], np.c_[middle, right]
        cells, low, high = map(np.concatenate, zip(*done, (cells, left[0], right[0]), strict=True))
        return cells, low, high

    def _probe(self, cells: Array, premium: Array) -> Array:
        """Return the premium, the objective and its convex part, shaped (3, point).

        The convex part takes only the increases of the weights from one rank to the next.
        """
        rising = self.weights[::-1]
        convex = np.maximum(np.diff(rising, prepend=0), 0).cumsum()
        values = np.tile(premium, (3, 1))
        for batch in blocks(len(cells), 32 * len(rising)):
            values[1:, batch] = [rising, convex] @ np.sort(
                self.each(cells[batch], premium[batch])
            ).T
        return values

    def _crossings(self, cells: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the interval and the premium of each crossing of two experts' losses.

        Only losses whose ranges overlap can cross.
        """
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
        """Minimise the quadratic objective on each interval, and return an array (4, interval).

        Its rows are the best premium, the objective there, the size of the objective's terms, and
        whether the objective is flat.
        """
        size = np.abs(self.mean[cells]).max(axis=1)
        endless = np.isinf(high)
        probe = np.where(endless, 2 * low + size, (low + high) / 2)
        order = np.argsort(-self.each(cells, probe), axis=1)
        loss_weights = self.weights * self.confidence[order]
        curvature = loss_weights.sum(axis=1)
        centre = (loss_weights * np.take_along_axis(self.mean[cells], order, axis=1)).sum(axis=1)
        noise = _TIE * np.abs(loss_weights).sum(axis=1)
        straight = np.abs(curvature) <= noise
        flat = straight & (np.abs(centre) <= noise * size)
        with np.errstate(all="ignore"):
            vertex = np.clip(centre / curvature, low, high)
            falls = np.where(straight, centre > 0, curvature * (low + high) < 2 * centre) & ~flat
        point = np.where((curvature > 0) & ~straight, vertex, np.where(falls, high, low))
        unbounded = np.isinf(point)
        point = np.where(unbounded, low, point)
        losses = np.sort(self.each(cells, point), axis=1)
        value = np.where(unbounded, -np.inf, losses @ self.weights[::-1])
        return np.array([point, value, losses @ np.abs(self.weights[::-1]), flat])

    def deciding(self, premium: Array) -> Array:
        """Return whether each expert's loss has weight at the premium, shaped (cell, expert).

        A loss that ties with one that has weight counts too.
        """
        losses = self.each(np.arange(len(premium)), premium)
        ranked, counted = np.sort(losses), np.flatnonzero(self.weights[::-1])
        # Only the nearest weighted loss on either side can tie with an expert's.
        above = np.searchsorted(counted, losses.argsort(axis=1).argsort(axis=1))
        nearest = (counted.take(above - side, mode="clip") for side in (0, 1))
        close = [
            np.isclose(losses, np.take_along_axis(ranked, rank, axis=1), rtol=1e-9, atol=0)
            for rank in nearest
        ]
        return (close[0] | close[1]) & (self.confidence > 0)
