"""Classes and how policyholders come to be in them."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from bayesbm.errors import InputError, unknown
from bayesbm.families.outcomes import Outcome
from bayesbm.numerics import Array, blocks, log_sum_exp
from bayesbm.scales import chain
from bayesbm.scales.curves import LawCurves
from bayesbm.scales.elimination import Elimination

# Below these sizes, solving the chain for every risk is quicker than interpolating.
_FEW_STATES, _FEW_RISKS = 30, 600


@dataclass(kw_only=True)
class Classes:
    """The bonus-malus classes of a scale, held from the cheapest to the dearest.

    `listed` is the order in which the user gave them.
    """

    name: str
    labels: list[str]
    listed: Array
    # In per cent.
    premiums: Array | None = None
    entry: int | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.labels)

    def position(self, label: object) -> int:
        keys = [class_key(name) for name in self.labels]
        if class_key(label) in keys:
            return keys.index(class_key(label))
        if class_key(label) == "middle":
            return (len(self) - 1) // 2
        raise unknown(f"class of {self.name}", str(label), self.labels)

    def named(self, positions: Array) -> str:
        names = list(dict.fromkeys(self.labels[p] for p in positions))
        return ", ".join(names[:12]) + (", …" if len(names) > 12 else "")


@dataclass(kw_only=True)
class Ladder(Classes, ABC):
    """Classes, with the law by which policies are spread over them.

    Classes that share a label are one visible class at its several premiums. `listed` orders the
    visible classes.
    """

    # Each class's position among all the classes of the rules. A linear scale is linear in it.
    places: Array

    @cached_property
    def visible(self) -> Array:
        """A matrix shaped (class, visible class) that is 1 where a class has that visible label."""
        return (self.places[:, None] == np.unique(self.places)).astype(float)

    @property
    def visible_labels(self) -> list[str]:
        return list(dict.fromkeys(self.labels))

    @abstractmethod
    def laws(self, outcome: Outcome, risks: Array, year_weights: Array | None = None) -> Array:
        """Return the share of time spent in each class, shaped (risk, class).

        It is the stationary law, or with `year_weights` the weighted mean over the first years.
        """

    @abstractmethod
    def unvisited(self, horizon: int | None) -> Array:
        """Return the classes that hold nobody in the limit, or in the first `horizon` years."""


def class_key(label: object) -> str:
    # The apostrophe is the guard that a CSV file puts before what looks like a formula.
    text = " ".join(str(label).removeprefix("'").split()).casefold()
    if re.fullmatch(r"[+-]?\d{1,5}[.,]\d{6,}", text):
        # A computed class, such as 0.58 × 100, is a trace off its number.
        text = f"{float(text.replace(',', '.')):.6g}"
    whole = re.fullmatch(r"([+-]?\d{1,9})([.,]0+)?", text)
    return str(int(whole[1])) if whole else text


@dataclass(kw_only=True)
class Rules(Ladder):
    """A scale's transition rules, as a Markov chain.

    A state is a class with whatever the rules remember of earlier years. `moves` has each state's
    next state, with a column for each outcome of a year, and `class_of` has its class.
    """

    moves: Array
    # The moves had there been one more claim.
    onward: Array
    class_of: Array
    # A new policy's state, where the entry class does not tell it.
    start: int | None = None
    # With kinds of claim, the probability of each column of `moves` given the number of claims,
    # shaped (column, number of claims).
    mixing: Array | None = None
    _curves: dict[tuple[type, bytes], LawCurves] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        closed = chain.closed_sets(self.moves)
        if len(closed) > 1:
            groups = " and ".join(f"[{self.named(self.class_of[states])}]" for states in closed[:4])
            raise InputError(
                f"{self.name} has {len(closed)} closed sets of classes that are never left, "
                f"{groups}. The long run depends on where a policy starts, so there is no single "
                "stationary state. Add a move between them."
            )
        if (period := chain.period(self.moves, closed[0])) > 1:
            raise InputError(
                f"{self.name} is periodic: policies cycle through the classes every {period} "
                "years and their shares never settle. Let some class keep its policyholders."
            )
        never = np.setdiff1d(np.arange(len(self)), self.class_of)
        if never.size:
            self.warnings.append(
                f"{self.name}: these classes cannot be reached from entry: {self.named(never)}."
            )
        left = self.unvisited(None)
        # A class with several premiums is visited if any of them is.
        left = left[~np.isin(self.places[left], np.delete(self.places, left))]
        if (transient := np.setdiff1d(left, never)).size:
            self.warnings.append(
                f"{self.name}: these classes are unreachable in the long run, as no policy that "
                f"leaves them comes back: {self.named(transient)}."
            )
        if (np.diff(self.places[self.class_of][[self.moves, self.onward]], axis=0) < 0).any():
            self.warnings.append(
                f"{self.name}: in some class more claims lead to a better class, taking the order "
                f"from best to worst as {self.named(np.arange(len(self)))}."
            )

    @property
    def first_state(self) -> int:
        state = self.entry if self.start is None else self.start
        assert state is not None
        return state

    @property
    def counts(self) -> int:
        """How many claim counts the rules tell apart. The last stands for that many or more."""
        return (self.moves if self.mixing is None else self.mixing).shape[1]

    def log_chances(self, outcome: Outcome, risks: Array) -> Array:
        """Return the log probability of each column of the moves, shaped (column, risk)."""
        return log_column_chances(outcome, risks, self.counts, self.mixing)

    @cached_property
    def _in_class(self) -> sparse.csr_array:
        states = np.arange(len(self.moves))
        shape = (len(states), len(self))
        return sparse.csr_array((np.ones(len(states)), (states, self.class_of)), shape)

    def by_class(self, by_state: Array) -> Array:
        """Sum values shaped (…, state) into values shaped (…, class)."""
        flat = by_state.reshape(-1, len(self.moves)) @ self._in_class
        return flat.reshape(*by_state.shape[:-1], len(self))

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self.moves)

    def state_laws(
        self, outcome: Outcome, risks: Array, year_weights: Array | None = None
    ) -> Array:
        chances = self.log_chances(outcome, risks)
        if year_weights is None:
            return self._elimination.laws(chances)
        return chain.laws_over_years(self.moves, chances, self.first_state, year_weights)

    def laws(self, outcome: Outcome, risks: Array, year_weights: Array | None = None) -> Array:
        exact = partial(self._exact_laws, outcome, year_weights)
        key = (type(outcome), b"" if year_weights is None else year_weights.tobytes())
        if key not in self._curves and (len(self.moves) < _FEW_STATES or len(risks) < _FEW_RISKS):
            return exact(risks)
        return self._curves.setdefault(key, LawCurves(exact, len(self)))(risks)

    def _exact_laws(self, outcome: Outcome, year_weights: Array | None, risks: Array) -> Array:
        return self.by_class(self.state_laws(outcome, risks, year_weights))

    def unvisited(self, horizon: int | None) -> Array:
        if horizon is None:
            visited = chain.closed_sets(self.moves)[0]
        else:
            visited = np.flatnonzero(chain.years_from(self.moves, self.first_state) < horizon)
        return np.setdiff1d(np.arange(len(self)), self.class_of[visited])


def log_column_chances(outcome: Outcome, risks: Array, counts: int, mixing: Array | None) -> Array:
    chances = chain.log_claim_chances(outcome, risks, counts)
    if mixing is None:
        return chances
    with np.errstate(divide="ignore"):
        logs = np.log(mixing)[..., None]
    batches = blocks(len(risks), mixing.size)
    return np.hstack([log_sum_exp(logs + chances[:, batch], axis=1) for batch in batches])


@dataclass(kw_only=True)
class GivenLaws(Ladder):
    """Stationary laws stated for a few frequencies, with no rules behind them."""

    frequencies: Array
    shares: Array

    def laws(self, outcome: Outcome, risks: Array, year_weights: Array | None = None) -> Array:
        matches = np.isclose(risks[:, None], self.frequencies, rtol=1e-9, atol=0)
        if not matches.any(axis=1).all():
            raise InputError(
                f"{self.name} gives laws for some frequencies only. The model must be a "
                "poisson-discrete grid on those."
            )
        return self.shares[matches.argmax(axis=1)]

    def unvisited(self, horizon: int | None) -> Array:
        if horizon is not None:
            raise InputError(f"{self.name} holds stationary laws, so it has no finite horizon.")
        return np.flatnonzero(~self.shares.any(axis=0))
