"""The profile likelihood of the dispersion, for when it lies on or near its boundary of 0.

The likelihood is then far from normal in the dispersion. At a fixed dispersion it is still about
normal in the other parameters. The same holds for the forgetting of a model that ages.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesbm.model import parameters
from bayesbm.model.optimise import (
    LEAST_DISPERSION,
    MOST_DISPERSION,
    Objective,
    Optimum,
    inverse_root,
    maximise,
)
from bayesbm.numerics import Array, delta_method

NORMAL_975 = 1.959963984540054
# Narrower beliefs price the same to a hundredth of a point, and are costly to integrate.
LEAST_DRAWN_DISPERSION = 1e-4
_REACH, _WIDEST_GAP, _MOST_KNOTS = 4.0, 0.6, 80
_LEAST, _MOST = np.log(LEAST_DISPERSION), np.log(MOST_DISPERSION)


@dataclass
class _Knot:
    vector: Array
    # The signed root of twice the fall in log likelihood, which is a standard normal pivot.
    root: float
    # Turns standard normal draws into draws of the other coordinates.
    spread: Array


def _along(roots: Array, values: Array, wanted: Array) -> Array:
    from scipy.interpolate import PchipInterpolator  # slow to import

    return PchipInterpolator(roots, values)(wanted)


class Profile:
    def __init__(self, objective: Objective, best: Optimum, scalar: str) -> None:
        self.response = objective.likelihood.response
        self._objective = replace(objective, anchor=best.vector)
        self._position = self.response.risk.position(scalar)
        self._is_heterogeneity = scalar == self.response.risk.heterogeneity
        self._top = objective(best.vector)[0]
        self._best, self._knots = best.vector, dict[float, _Knot]()
        place = highest = float(best.vector[self._position])
        self._knot(place)
        while self._knot(highest).root < _REACH and highest < _MOST:
            highest = min(max(highest + 1, np.log(1e-3)), _MOST)
        while self._knot(place).root > -_REACH and place > _LEAST:
            place = place - 1 if place > highest - 7 else _LEAST
            place = max(place, _LEAST)
        self._fill_gaps()
        for level in (-NORMAL_975, NORMAL_975):
            self._add_crossing(level)

    def _knot(self, place: float) -> _Knot:
        if place not in self._knots:
            nearest = min(self._knots, key=lambda known: abs(known - place), default=None)
            start = (self._best if nearest is None else self._knots[nearest].vector).copy()
            start[self._position] = place
            optimum = maximise(self._objective, start, fixed=self._position)
            fall = max(self._top - self._objective(optimum.vector)[0], 0)
            free = np.arange(len(start)) != self._position
            spread = np.zeros((len(start), len(start) - 1))
            spread[free] = inverse_root(optimum.curvature[np.ix_(free, free)])
            root = np.sign(place - self._best[self._position]) * np.sqrt(2 * fall)
            self._knots[place] = _Knot(optimum.vector, float(root), spread)
        return self._knots[place]

    def _ordered(self) -> tuple[Array, list[_Knot]]:
        """Return the profile's signed likelihood roots in rising order, and their knots.

        A knot whose root does not exceed all the earlier ones is dropped.
        """
        knots = [self._knots[place] for place in sorted(self._knots)]
        roots = np.array([knot.root for knot in knots])
        rising = np.r_[True, roots[1:] > np.maximum.accumulate(roots)[:-1] + 1e-9]
        return roots[rising], [knot for knot, kept in zip(knots, rising, strict=True) if kept]

    def _fill_gaps(self) -> None:
        while len(self._knots) < _MOST_KNOTS:
            places = np.array(sorted(self._knots))
            gaps = np.diff(np.clip([self._knots[place].root for place in places], -_REACH, _REACH))
            if gaps.max(initial=0) <= _WIDEST_GAP or np.diff(places)[gaps.argmax()] < 1e-3:
                return
            self._knot(2 * float(np.log(np.exp(places[gaps.argmax() :][:2] / 2).mean())))

    def _add_crossing(self, level: float) -> None:
        from scipy import optimize  # slow to import

        roots, knots = self._ordered()
        if 0 < (after := int(np.searchsorted(roots, level))) < len(roots):
            ends = (float(knot.vector[self._position]) for knot in knots[after - 1 : after + 1])
            optimize.brentq(lambda place: self._knot(place).root - level, *ends, xtol=1e-5)

    @property
    def reaches_boundary(self) -> bool:
        """Whether the 95% interval holds a dispersion of 0."""
        return self._ordered()[0][0] > -NORMAL_975

    def draws(self, noise: Array) -> Array:
        """Turn standard normal draws shaped (draw, coordinate) into vectors along the profile."""
        roots, knots = self._ordered()
        wanted = np.clip(noise[:, self._position], roots[0], roots[-1])
        path = np.array([knot.vector for knot in knots])
        # Near the boundary the root is about linear in the root of the dispersion, not in its log.
        path[:, self._position] = np.exp(path[:, self._position] / 2)
        vectors = _along(roots, path, wanted)
        vectors[:, self._position] = np.log(
            np.maximum(vectors[:, self._position] ** 2, LEAST_DRAWN_DISPERSION)
        )
        nearest = np.rint(np.interp(wanted, roots, np.arange(len(roots))))
        others = np.delete(noise, self._position, axis=1)
        for position, knot in enumerate(knots):
            vectors[nearest == position] += others[nearest == position] @ knot.spread.T
        return vectors

    def bounds(self) -> tuple[Array, Array]:
        """Return each reported parameter's least and greatest value within the 95% region."""
        roots, knots = self._ordered()
        positive = parameters.is_positive(self.response)

        def scaled(vectors: Array) -> Array:
            values = parameters.table_values(self.response, vectors)
            return np.where(positive, np.log(np.where(positive, values, 1)), values)

        def error(knot: _Knot) -> Array:
            return delta_method(scaled, knot.vector, knot.spread)

        grid = np.linspace(max(roots[0], -NORMAL_975), min(roots[-1], NORMAL_975), 2001)
        centres, errors = (
            _along(roots, np.array(rows), grid)
            for rows in (scaled(np.array([knot.vector for knot in knots])), list(map(error, knots)))
        )
        reach = np.sqrt(np.maximum(NORMAL_975**2 - grid**2, 0))[:, None] * errors
        ends = np.array([(centres - reach).min(axis=0), (centres + reach).max(axis=0)])
        for knot, side in ((knots[0], -1), (knots[-1], 1)):
            if side * knot.root < NORMAL_975 - 1e-3:
                # What follows the dispersion, as a gamma's shape does, has no bound on that side.
                step = side * np.eye(len(self._best))[[self._position]]
                drift = (scaled(knot.vector + step) - scaled(knot.vector[None]))[0]
                ends[0, drift < -0.5], ends[1, drift > 0.5] = -np.inf, np.inf
        if self.reaches_boundary and self._is_heterogeneity:
            # With no dispersion, any order or slope of it fits as well as any other.
            is_idle = np.isin(
                list(parameters.table_rows(self.response, self._best[None])),
                self.response.risk.signed,
            )
            ends[:, is_idle] = [[-np.inf], [np.inf]]
        with np.errstate(over="ignore"):
            lower, upper = np.where(positive, np.exp(ends), ends)
        return lower, upper
