"""From a population and its class laws to relativities, by each method."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesbm import limits
from bayesbm.errors import InputError, check_range, to_number
from bayesbm.numerics import Array
from bayesbm.principles.risk import Function
from bayesbm.scales import solvers
from bayesbm.scales.ageing import AgedPopulation, ages
from bayesbm.scales.constraints import (
    Constraint,
    System,
    balance_constraint,
    refuse_conflict,
    straight_line,
)
from bayesbm.scales.ladder import Ladder, Rules
from bayesbm.scales.population import Band, Mix, Population

METHODS = ("bayes", "linear", "goal", "given")
# The change of any relativity at which refining the grid stops. The goal's loss has kinks.
_SETTLED = {"goal": 2e-4}
_SETTLED_SMOOTH = 1e-7
_MOST_NODES = 20_000

# A number, a function of the frequency, or steps such as "0:1,0.5:3" (3 from 0.5 on).
ErrorWeight = float | str | Function


@dataclass(frozen=True)
class Horizon:
    """The years from entry that a scale aims at; with none, it aims at the long run."""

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
    """A scale, with the population and the class laws that it was designed on."""

    population: Population
    laws: Array
    scale: Array
    # How far the scale moved when the grid was last refined, if it had not come to rest.
    moved: float = 0.0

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
    over: Function
    under: Function
    horizon: Horizon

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

    def laws(self, population: Population, known: Array | None = None) -> Array:
        """`known` holds the laws on the grid that is half as fine."""
        risks, laws = population.risks, np.empty((len(population.risks), len(self.ladder)))
        new = np.ones(len(risks), bool)
        if known is not None:
            new = population.new_nodes
            laws[~new] = known
        laws[new] = self.ladder.laws(population.outcome, risks[new], self.horizon.weights)
        return laws

    def unconstrained(self, shares: Array, claims: Array) -> Array:
        """The Bayes or the linear scale, from each class's share of the tariff and of the claims.

        Classes run along the last axis.
        """
        if self.method != "linear":
            return claims / np.maximum(shares, 1e-300)
        rank = np.arange(shares.shape[-1])
        centred = rank - (shares @ rank)[..., None]
        variance = np.maximum((shares * centred**2).sum(axis=-1, keepdims=True), 1e-300)
        slope = (claims * centred).sum(axis=-1, keepdims=True) / variance
        return claims.sum(axis=-1, keepdims=True) + slope * centred

    @cached_property
    def system(self) -> System:
        return System.of(self.constraints, len(self.ladder))

    @cached_property
    def _nearest(self) -> solvers.NearestScale:
        return solvers.NearestScale(self.method == "linear")

    def solve(self, mix: Mix, laws: Array, explain: bool = True) -> Array:
        """With `explain`, constraints that conflict are named; that costs a program or more."""
        if self.method == "given":
            assert self.ladder.premiums is not None
            return self.ladder.premiums / 100
        shares, claims = mix.tariff @ laws, (mix.tariff * mix.fair) @ laws
        size, free = len(self.ladder), self.unconstrained(shares, claims)
        if self.method != "goal" and self.system.violation(free) <= 0:
            return free
        balance = balance_constraint(self.balance, shares)
        if explain:
            line = [straight_line(size)] if self.method == "linear" and size > 2 else []
            refuse_conflict(self.constraints + balance + line, size)
        system = System.of(self.constraints + balance, size)
        if self.method != "goal":
            return self._nearest(free, shares, system)
        over, under = (mix.tariff * weight(mix.risks) for weight in (self.over, self.under))
        return solvers.goal_scale(laws, mix.fair, over, under, system)

    def goal_value(self, settled: Settled) -> float:
        """The weighted mean of the rating errors, in claims a year."""
        mix = settled.population.estimate
        errors = settled.paid - mix.risks
        weights = np.where(errors > 0, self.over(mix.risks), -self.under(mix.risks))
        return float(mix.policies @ (weights * errors))

    def settle(self, bands: list[Band]) -> Settled:
        """Refine the population's grid until the scale stops moving."""
        if ages(bands) and isinstance(self.ladder, Rules):
            aged = AgedPopulation(bands, self.ladder, self.horizon.weights)
            return Settled(aged, aged.laws, self.solve(aged.estimate, aged.laws))
        previous, fineness = None, 1
        while True:
            population = Population(bands, fineness)
            laws = self.laws(population, None if previous is None else previous.laws)
            found = Settled(population, laws, self.solve(population.estimate, laws))
            if population.is_exact:
                return found
            if previous is not None:
                moved = float(np.abs(found.scale - previous.scale).max())
                if max(moved, np.abs(found.shares - previous.shares).max()) < _SETTLED_SMOOTH:
                    return previous
                if moved < _SETTLED.get(self.method, 0):
                    return found
                if 2 * len(population.risks) > _MOST_NODES:
                    return replace(found, moved=moved)
            previous, fineness = found, 2 * fineness


def error_weight(given: ErrorWeight, name: str) -> Function:
    if callable(given):
        function = given
    else:
        steps = [piece.rpartition(":") for piece in str(given).split(",")]
        pairs = [(to_number(start or 0, name), to_number(value, name)) for start, _, value in steps]
        starts, values = np.array(sorted(pairs)).T
        if starts[0] != 0 or len(set(starts)) < len(starts):
            raise InputError(f'Write {name} as a number, or as steps from 0 like "0:1,0.5:3".')

        def function(risks: Array) -> Array:
            return values[np.searchsorted(starts, risks, side="right") - 1]

    def weight(risks: Array) -> Array:
        found = np.broadcast_to(np.asarray(function(risks), float), risks.shape)
        if not (np.isfinite(found).all() and found.min() >= 0 and found.any()):
            raise InputError(f"The weight {name} must be finite, at least 0, and not always 0.")
        return found

    return weight
