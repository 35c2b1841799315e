"""From a population and its class laws to relativities, by each method."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesbm import limits
from bayesbm.errors import InputError, check_range, to_number
from bayesbm.numerics import Array
from bayesbm.principles.risk import Function
from bayesbm.scales import solvers
from bayesbm.scales.ageing import population_of
from bayesbm.scales.constraints import (
    Constraint,
    System,
    balance_constraint,
    refuse_conflict,
    straight_line,
)
from bayesbm.scales.ladder import Ladder
from bayesbm.scales.population import Population
from bayesbm.scales.risk_nodes import Band, Mix

METHODS = ("bayes", "linear", "goal", "given")
# The grid is refined until no relativity changes by more than this. The goal program has a looser
# tolerance, as its loss has kinks.
_SETTLED = {"goal": 2e-4}
_SETTLED_SMOOTH = 1e-7
_MOST_NODES = 20_000
# The power of its a priori rate by which a policy's error in relativity is weighted.
CRITERIA = {"rate": 1, "norberg": 0, "squared-rate": 2}

# A number, a function of the frequency, or steps such as "0:1,0.5:3" (3 from 0.5 on).
ErrorWeight = float | str | Function


@dataclass(frozen=True)
class Horizon:
    """The number of years from entry over which a scale is optimised, and their lapse rate.

    If `years` is None, the scale is optimised for the stationary distribution.
    """

    years: int | None
    lapse: float = 0.0

    def __post_init__(self) -> None:
        check_range("lapse", self.lapse, 0, 0.9)
        if self.years is not None:
            check_range("horizon", self.years, 2, limits.YEARS)
        elif self.lapse:
            raise InputError("A lapse rate weights the years of a horizon: give --horizon too.")

    @property
    def weights(self) -> Array | None:
        if self.years is None:
            return None
        weights = (1 - self.lapse) ** np.arange(self.years)
        return weights / weights.sum()


@dataclass
class Settled:
    """A scale, with the population that it was designed on."""

    population: Population
    scale: Array
    # How far the scale moved when the grid was last refined, if it had not come to rest.
    moved: float = 0.0

    @property
    def laws(self) -> Array:
        return self.population.laws

    @property
    def shares(self) -> Array:
        return self.population.estimate.tariff @ self.laws

    @property
    def paid(self) -> Array:
        """The mean premium at each node."""
        return self.population.estimate.rates * (self.laws @ self.scale)


@dataclass
class Design:
    ladder: Ladder
    method: str
    balance: str
    constraints: list[Constraint]
    horizon: Horizon
    criterion: str
    # For the goal: the weights of over- and undercharging.
    over: Function = np.ones_like
    under: Function = np.ones_like

    def __post_init__(self) -> None:
        ladder, years = self.ladder, self.horizon.years
        empty = ladder.unvisited(years)
        if self.method == "given":
            if ladder.premiums is None:
                raise InputError(
                    f"{ladder.name} has no premium column, so there is no scale to judge."
                )
            if self.constraints:
                raise InputError("A given scale is judged as it is, and takes no constraints.")
        elif empty.size and (self.method != "linear" or len(ladder) - empty.size < 2):
            when = f"within {years} years of entry" if years else "in the long run"
            raise InputError(
                f"{ladder.name}: classes {ladder.named(empty)} are unreachable {when}, so nothing "
                "determines their premiums. Use --method linear, or a --horizon that reaches them."
            )

    def unconstrained(self, shares: Array, claims: Array) -> Array:
        """Return the Bayes or the linear scale, from each class's weight and weighted claims.

        Classes run along the last axis.
        """
        if self.method != "linear":
            return claims / np.maximum(shares, 1e-300)
        rank = self.ladder.places
        centred = rank - (shares @ rank)[..., None]
        variance = np.maximum((shares * centred**2).sum(axis=-1, keepdims=True), 1e-300)
        slope = (claims * centred).sum(axis=-1, keepdims=True) / variance
        return claims.sum(axis=-1, keepdims=True) + slope * centred

    @cached_property
    def system(self) -> System:
        return System.of(self.constraints, len(self.ladder))

    @cached_property
    def _nearest(self) -> solvers.NearestScale:
        return solvers.NearestScale(self.ladder.places if self.method == "linear" else None)

    def solve(self, mix: Mix, laws: Array, explain: bool = True) -> Array:
        """Return the scale, as factors, for a population with these class laws.

        With `explain`, constraints that conflict are named. That costs a linear program or more.
        """
        if self.method == "given":
            assert self.ladder.premiums is not None
            return self.ladder.premiums / 100
        weights, tariff = mix.weighted(self.power), mix.tariff @ laws
        if self.method != "goal":
            return self.nearest(weights @ laws, (weights * mix.fair) @ laws, tariff, explain)
        over, under = (weights * weight(mix.risks) for weight in (self.over, self.under))
        return solvers.goal_scale(laws, mix.fair, over, under, self._balanced(tariff, explain))

    @property
    def power(self) -> int:
        return CRITERIA[self.criterion]

    @property
    def constraint_notes(self) -> list[str]:
        names = "; ".join(constraint.name for constraint in self.constraints)
        return [f"Constraints: {names}."] if self.constraints else []

    def is_allowed(self, free: Array, tariff: Array) -> Array:
        """Return whether scales that were designed without the constraints meet them anyway.

        `free` and `tariff` are shaped (…, class).
        """
        # With errors weighted by the a priori rate, an unconstrained scale is already in balance.
        short = 0 if self.power == 1 else 1 - (free * tariff).sum(axis=-1)
        off = {"equal": np.abs(short), "at-least": short, "none": 0}[self.balance]
        return (self.system.violation(free) <= 0) & (off < 1e-10)

    def nearest(self, shares: Array, claims: Array, tariff: Array, explain: bool) -> Array:
        """Return the least-squares scale under the constraints.

        `tariff` has each class's share of the a priori premium.
        """
        free = self.unconstrained(shares, claims)
        if self.is_allowed(free, tariff):
            return free
        return self._nearest(free, shares, self._balanced(tariff, explain))

    def _balanced(self, tariff: Array, explain: bool) -> System:
        balance = balance_constraint(self.balance, tariff)
        if explain:
            places = self.ladder.places
            line = [straight_line(places)] if self.method == "linear" and len(places) > 2 else []
            refuse_conflict(self.constraints + balance + line, len(places))
        return self.system.with_rows(balance)

    def goal_value(self, settled: Settled) -> float:
        """Return the goal program's objective: the weighted mean absolute rating error.

        It is in claims a year, with separate weights for overcharging and undercharging.
        """
        mix = settled.population.estimate
        errors = settled.paid - mix.risks
        weights = np.where(errors > 0, self.over(mix.risks), -self.under(mix.risks))
        policies = mix.weighted(self.power) * mix.mean_rate / mix.rates
        return float(policies @ (weights * errors))

    def weighted_error(self, mix: Mix, laws: Array, scale: Array) -> Array:
        """Return the criterion's mean squared error of relativity, times the mean squared rate.

        There is one value for each draw of the mix.
        """
        mean = laws @ scale
        errors = (laws * (scale - mean[:, None]) ** 2).sum(axis=1) + (mean - mix.fair) ** 2
        return np.vecdot(mix.weighted(self.power), errors) * mix.mean_of(mix.rates**2)

    def population(self, bands: list[Band]) -> Population:
        """Return the population of these bands under the design's classes, on its coarsest grid."""
        return population_of(bands, self.ladder, self.horizon.weights)

    def on(self, population: Population) -> Settled:
        """Return the scale designed on this population, without refining its grid of risks."""
        return Settled(population, self.solve(population.estimate, population.laws))

    def settle(self, bands: list[Band]) -> Settled:
        """Return the scale for these bands, refining the grid of risks until it converges."""
        previous = self.on(self.population(bands))
        while finer := previous.population.finer():
            current = self.on(finer)
            moved = float(np.abs(current.scale - previous.scale).max())
            if max(moved, np.abs(current.shares - previous.shares).max()) < _SETTLED_SMOOTH:
                break
            if moved < _SETTLED.get(self.method, 0):
                return current
            if 2 * len(current.laws) > _MOST_NODES:
                return replace(current, moved=moved)
            previous = current
        return previous


def error_weight(setting: ErrorWeight, name: str) -> Function:
    if callable(setting):
        function = setting
    else:
        steps = [piece.rpartition(":") for piece in str(setting).split(",")]
        pairs = [(to_number(start or 0, name), to_number(value, name)) for start, _, value in steps]
        starts, values = np.array(sorted(pairs)).T
        if starts[0] != 0 or len(set(starts)) < len(starts):
            raise InputError(f'Write {name} as a number, or as steps from 0 like "0:1,0.5:3".')

        def function(risks: Array) -> Array:
            return values[np.searchsorted(starts, risks, side="right") - 1]

    def weight(risks: Array) -> Array:
        weights = np.broadcast_to(np.asarray(function(risks), float), risks.shape)
        if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
            raise InputError(f"The weight {name} must be finite, at least 0, and not always 0.")
        return weights

    return weight
