"""Rules in full: what a year's claims do to any class, whatever the rules remember.

A state is a class with a value of each memory. Its number is the position of the class times
`memory_size`, plus the raveled memories.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from bayesbm.errors import InputError
from bayesbm.numerics import Array
from bayesbm.scales import chain
from bayesbm.scales.kinds import kind_shares, mixing_of
from bayesbm.scales.ladder import Classes, Rules


@dataclass(frozen=True)
class Memory:
    """A whole number that the rules keep beside the class, such as the years without a claim."""

    name: str
    low: int
    high: int
    # The value for a new policy.
    start: int
    # The value for a policy that comes from rules without this memory, if it is not `start`.
    transferred: int | None = None

    def __len__(self) -> int:
        return self.high - self.low + 1

    @property
    def on_transfer(self) -> int:
        return self.start if self.transferred is None else self.transferred


@dataclass(kw_only=True)
class Rulebook(Classes):
    """Rules with every class and every memory. `premiums` and `moves` have a row a state."""

    # The next state. A column is the raveled counts of ordinary claims and of each kind.
    moves: Array
    # For ordinary claims and then each kind, the count past which nothing changes.
    caps: tuple[int, ...]
    memories: list[Memory] = field(default_factory=list)
    kinds: list[str] = field(default_factory=list)
    # Further kinds, which do not count and so have no place among the columns.
    exempt: list[str] = field(default_factory=list)
    # By kind, the words that mark it in a listing's column of kinds.
    kind_labels: dict[str, list[str]] = field(default_factory=dict)
    # The claims of a year's last months count at the following renewal.
    delay_months: int = 0
    # With less cover than this, a year without claims moves nothing.
    least_months: int = 0
    # Whether the classes are all the values of a coefficient, of which some may never occur.
    is_coefficient: bool = False

    @classmethod
    def numbered(cls, name: str, moves: Array) -> Self:
        """Return rules without memory, whose classes are numbered from 1, the best."""
        labels = [str(number) for number in range(1, len(moves) + 1)]
        listed, caps = np.arange(len(moves)), (moves.shape[1] - 1,)
        return cls(name=name, labels=labels, listed=listed, moves=moves, caps=caps)

    @property
    def memory_size(self) -> int:
        return math.prod(map(len, self.memories))

    @property
    def has_premiums_by_memory(self) -> bool:
        """Whether some class has several premiums."""
        if self.premiums is None:
            return False
        return bool(np.ptp(self.premiums.reshape(len(self), -1), axis=1).any())

    @property
    def all_kinds(self) -> list[str]:
        return [*self.kinds, *self.exempt]

    def memory_number(self, values: Mapping[str, Array | int]) -> Array:
        """Return the memories' values raveled into one number.

        A memory that is not among `values` has the value of a new policy.
        """
        number = np.zeros((), np.int64)
        for memory in self.memories:
            number = number * len(memory) + values.get(memory.name, memory.start) - memory.low
        return number

    def entry_state(self, default_class: int = 0) -> int:
        """Return a new policy's state. It lies in `default_class` if the rules name no entry."""
        position = default_class if self.entry is None else self.entry
        return position * self.memory_size + int(self.memory_number({}))

    def memory_values(self, states: Array) -> dict[str, Array]:
        values, stride = {}, self.memory_size
        for memory in self.memories:
            stride //= len(memory)
            values[memory.name] = states // stride % len(memory) + memory.low
        return values

    def column_of(self, claims: Array, of_kinds: list[Array]) -> Array:
        """Return the column of `moves` for a year's claims.

        `claims` are all of the year's that count, including those in `of_kinds`.
        """
        column = np.minimum(claims - sum(of_kinds), self.caps[0])
        for counts, cap in zip(of_kinds, self.caps[1:], strict=True):
            column = column * (cap + 1) + np.minimum(counts, cap)
        return column

    def with_premiums(self, by_class: Array) -> Self:
        return replace(self, premiums=by_class.repeat(self.memory_size))

    def columns(self, kinds: str | Mapping[str, float] | None) -> tuple[Array, Array, Array | None]:
        """Return the moves that can occur under these shares of the kinds of claim.

        The results are the distinct columns of moves, shaped (state, column); the same after one
        more ordinary claim; and the probabilities of the columns, shaped (column, number of
        claims). The last is None if all claims are ordinary.
        """
        shares = kind_shares(kinds, self.all_kinds, self.name)
        grid = self.moves.reshape(len(self.moves), self.caps[0] + 1, -1)
        onward = np.concatenate([grid[:, 1:], grid[:, -1:]], axis=1)
        if not shares[1:].any():
            return grid[..., 0], onward[..., 0], None
        mixing = mixing_of(shares, self.caps + (0,) * len(self.exempt))
        both = np.vstack([self.moves, onward.reshape(self.moves.shape)])
        possible = np.flatnonzero(mixing.any(axis=1))
        first, alike = chain.alike_rows(both.T[possible])
        merged = np.zeros((len(first), mixing.shape[1]))
        np.add.at(merged, alike, mixing[possible])
        # Past some number of claims, all lead to the same column.
        varies = np.abs(merged - merged[:, -1:]).max(axis=0) > 1e-14
        moves, onward = np.split(both[:, possible[first]], 2)
        return moves, onward, merged[:, : np.flatnonzero(varies).max(initial=0) + 2]

    def ladder(
        self, kinds: str | Mapping[str, float] | None = None, by_premium: bool = False
    ) -> Rules:
        """Return the chain that policies follow from entry, reduced to the fewest states.

        With `by_premium`, a class that has several premiums is as many classes.
        """
        moves, onward, mixing = self.columns(kinds)
        states, start = np.arange(len(moves)), None
        if self.memories or self.is_coefficient:
            assert self.entry is not None
            start = self.entry_state()
            both = np.hstack([moves, onward])
            states = np.flatnonzero(np.isfinite(chain.years_from(both, start)))
        class_of_state = states // self.memory_size
        kept = np.unique(class_of_state) if self.is_coefficient else np.arange(len(self))
        # A class that nobody reaches still has a premium.
        absent = np.setdiff1d(kept, class_of_state) * self.memory_size + self.memory_number({})
        priced = np.r_[states, absent]
        paid = np.zeros(len(priced)) if self.premiums is None else self.premiums[priced]
        pairs = np.column_stack([priced // self.memory_size, paid * by_premium])
        cells, first, cell = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        within = np.searchsorted(states, np.hstack([moves, onward])[states])
        cell = cell.ravel()[: len(states)]
        lead, group = chain.lumped(within, cell)
        moves, onward = np.hsplit(group[within[lead]], 2)
        start = None if start is None else int(group[np.searchsorted(states, start)])
        shown = np.searchsorted(kept, cells[:, 0].astype(int))
        return Rules(
            name=self.name,
            labels=[self.labels[position] for position in kept[shown]],
            listed=np.searchsorted(kept, self.listed[np.isin(self.listed, kept)]),
            premiums=None if self.premiums is None else paid[first],
            entry=self.entry if start is None else int(cell[lead][start]),
            notes=self.notes + self._chain_notes(kinds, len(kept)),
            warnings=list(self.warnings),
            places=kept[shown],
            moves=moves,
            onward=onward,
            class_of=cell[lead],
            start=start,
            mixing=mixing,
        )

    def _chain_notes(self, kinds: str | Mapping[str, float] | None, reached: int) -> list[str]:
        notes, shares = [], kind_shares(kinds, self.all_kinds, self.name)[1:]
        if self.all_kinds:
            stated = [f"{s:.4g} {k}" for k, s in zip(self.kinds, shares, strict=False)]
            if self.exempt:
                stated.append(f"{shares[len(stated) :].sum():.4g} exempt")
            listed = ", ".join(stated)
            way = "" if kinds else f" Give another with --kinds {self.all_kinds[0]}=0.2."
            notes.append(f"The share of claims by kind is taken as {listed}.{way}")
        if reached < len(self):
            notes.append(
                f"Of the {len(self)} values of the coefficient, {len(self) - reached} cannot be "
                "reached from entry by these claims, and are left out."
            )
        return notes

    def doubts(self) -> list[str]:
        """Return the warnings and any error that designing a scale on these rules would give.

        None of them stops a renewal.
        """
        shares = {kind: 1 / (len(self.kinds) + 1) for kind in self.kinds}
        try:
            return self.ladder(shares).warnings
        except InputError as error:
            return [*self.warnings, str(error)]
