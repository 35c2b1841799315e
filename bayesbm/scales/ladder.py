"""Classes and how policyholders come to be in them."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from bayesbm.errors import InputError, unknown
from bayesbm.families.outcomes import Outcome
from bayesbm.numerics import Array
from bayesbm.scales import chain


@dataclass(kw_only=True)
class Ladder(ABC):
    """Classes are held from the cheapest to the dearest. `listed` is the order the user gave."""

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
        keys = [class_key(own) for own in self.labels]
        if class_key(label) in keys:
            return keys.index(class_key(label))
        if class_key(label) == "middle":
            return (len(self) - 1) // 2
        raise unknown(f"class of {self.name}", str(label), self.labels)

    def named(self, positions: Array) -> str:
        listed = ", ".join(self.labels[p] for p in positions[:12])
        return f"{listed}, …" if len(positions) > 12 else listed

    @abstractmethod
    def laws(self, outcome: Outcome, risks: Array, year_weights: Array | None = None) -> Array:
        """The share of time spent in each class, one row a risk: in the limit, or over years."""

    @abstractmethod
    def unvisited(self, horizon: int | None) -> Array:
        """The classes that hold nobody in the limit, or in the first `horizon` years."""


def class_key(label: object) -> str:
    text = " ".join(str(label).split()).casefold()
    whole = re.fullmatch(r"([+-]?\d{1,9})([.,]0+)?", text)
    return str(int(whole[1])) if whole else text


@dataclass(kw_only=True)
class Rules(Ladder):
    moves: Array

    def __post_init__(self) -> None:
        closed = chain.closed_sets(self.moves)
        if len(closed) > 1:
            groups = " and ".join(f"[{self.named(group)}]" for group in closed[:4])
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
        if (transient := self.unvisited(None)).size:
            self.warnings.append(
                f"{self.name}: these classes are unreachable in the long run, as no policy that "
                f"leaves them comes back: {self.named(transient)}."
            )
        if (np.diff(self.moves, axis=1) < 0).any():
            self.warnings.append(
                f"{self.name}: in some class more claims lead to a better class, taking the order "
                f"from best to worst as {self.named(np.arange(len(self)))}."
            )

    def log_chances(self, outcome: Outcome, risks: Array) -> Array:
        return chain.log_claim_chances(outcome, risks, self.moves.shape[1])

    def laws(self, outcome: Outcome, risks: Array, year_weights: Array | None = None) -> Array:
        chances = self.log_chances(outcome, risks)
        if year_weights is None:
            return chain.stationary_laws(self.moves, chances)
        assert self.entry is not None
        return chain.laws_over_years(self.moves, chances, self.entry, year_weights)

    def unvisited(self, horizon: int | None) -> Array:
        if horizon is None:
            return np.setdiff1d(np.arange(len(self)), chain.closed_sets(self.moves)[0])
        assert self.entry is not None
        return np.flatnonzero(chain.years_from(self.moves, self.entry) >= horizon)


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
