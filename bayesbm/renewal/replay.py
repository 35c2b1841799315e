"""From a policy's years to its state before and after the last one.

What the rules remembered before the first year is not known. So every possibility is followed, with
the assumed one first, to see for whom the assumption matters.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbm.errors import check_choice, to_number
from bayesbm.numerics import Array
from bayesbm.renewal.classed_book import ClassedBook
from bayesbm.renewal.counting import STAYS
from bayesbm.renewal.policy_years import Year
from bayesbm.scales.kinds import Assignments, assignments
from bayesbm.scales.rulebook import Rulebook


class Moves(NamedTuple):
    """Each policy's state before and after its last year. Every array is shaped (policy,)."""

    before: Array
    after: Array
    # As `after`, but with each memory at the furthest value that it may have instead.
    furthest: Array
    # The class in the first year in which it is known.
    first_class: Array
    # Whether some memory rests on the assumption, and whether a class or a premium does.
    is_unsure: Array
    is_assumed: Array
    # The moves from one year to the next, and those of them that the rules cannot have made.
    seen: Array
    unruly: Array

    def take(self, index: Array) -> "Moves":
        return Moves(*(values[index] for values in self))


def assumed_memories(rules: Rulebook, assume: Assignments) -> dict[str, int]:
    assumed = {memory.name: memory.start for memory in rules.memories}
    for name, text in assignments(assume, "assume", "clean_years=2").items():
        check_choice(f"memory of {rules.name}", name, assumed)
        memory = next(candidate for candidate in rules.memories if candidate.name == name)
        value = to_number(text, f"The assumed {name}")
        check_choice(f"value of {name}", f"{value:g}", map(str, range(memory.low, memory.high + 1)))
        assumed[name] = int(value)
    return assumed


@dataclass
class Replay:
    classed: ClassedBook
    assumed: dict[str, int]

    @cached_property
    def _first_states(self) -> Array:
        """The states that a policy may have had before its first year, shaped (possibility,).

        The first has the assumed memory. The book may omit the class too, so the rest pair every
        memory with the worst class and with the best. Rules without a memory give a single state.
        """
        rules = self.classed.rules
        memories = np.r_[rules.memory_number(self.assumed), np.arange(rules.memory_size)]
        worst = (len(rules) - 1) * rules.memory_size
        return np.r_[worst + memories, memories[1:]] if rules.memories else memories[:1]

    @cached_property
    def _can_occur(self) -> Array:
        """A mask of the states that a policy can be in, in the long run or after entry."""
        rules = self.classed.rules
        reachable = np.ones(len(rules.moves), bool)
        while True:
            following = np.zeros(len(reachable), bool)
            following[rules.moves[reachable]] = True
            following[rules.entry_state()] = True
            if (following == reachable).all():
                return reachable
            reachable = following

    @cached_property
    def _assumed_states(self) -> Array:
        """Each class's state with the assumed memory, shaped (class,).

        If that memory cannot occur in a class, the nearest one that can is taken.
        """
        rules = self.classed.rules
        memories = np.arange(rules.memory_size)
        values = rules.memory_values(memories)
        gaps = sum((np.abs(values[k] - value) for k, value in self.assumed.items()), 0 * memories)
        is_possible = self._can_occur.reshape(len(rules), -1) | (
            memories == rules.memory_number({})
        )
        return np.arange(len(rules)) * len(memories) + np.where(is_possible, gaps, np.inf).argmin(
            axis=1
        )

    def first_states(self, codes: Array) -> Array:
        """Return the states of policies whose earlier years are not known."""
        assumed = self._assumed_states[self.classed.classes_of(codes)]
        return self.classed.overridden(assumed[:, None], codes)[:, 0]

    def states(self, years: Iterable[Year]) -> Iterator[Array]:
        """Yield each year's states under the assumed memory, with -1 where there was no cover."""
        after: Array = np.full(1, -1)
        for code, column in years:
            stated_code = np.maximum(code, 0)
            later = self.classed.overridden(
                (np.maximum(after, 0) + 0 * code)[:, None], stated_code
            )[:, 0]
            state = np.where(after < 0, self.first_states(stated_code), later)
            after = np.where(code < 0, after, self._moved(state, column))
            yield np.where(code < 0, -1, state)

    def moves(self, years: Iterable[Year]) -> Moves:
        classed, rules = self.classed, self.classed.rules
        # Policies with the same years so far are of one kind, and are followed as one.
        kind: Array = np.zeros(1, np.int64)
        before = after = self._first_states[None]
        first, has_begun, follows, seen, unruly = np.array([[-1], [0], [0], [0], [0]])
        for year in years:
            kind, old, code, column = _refined(kind, year)
            before, after, first = before[old], after[old], first[old]
            is_covered, code = code >= 0, np.maximum(code, 0)
            stated_class = classed.classes_of(code)
            is_checked = (follows[old] > 0) & (stated_class >= 0)
            is_off = (after // rules.memory_size != stated_class[:, None]).all(axis=1)
            seen, unruly = seen[old] + is_checked, unruly[old] + (is_checked & is_off)
            start, column = classed.overridden(after, code), column[:, None]
            is_first = is_covered & (has_begun[old] == 0)
            start[is_first, 0], has_begun = (
                self.first_states(code[is_first]),
                has_begun[old] | is_covered,
            )
            moved = self._moved(start, column)
            before = np.where(is_covered[:, None], start, before)
            after = np.where(is_covered[:, None], moved, after)
            first, follows = np.where(first < 0, stated_class, first), stated_class >= 0
        is_unsure, is_assumed = self._doubts(before, after)
        states = (before[:, 0], after[:, 0], self._furthest(before, after))
        return Moves(*states, first, is_unsure, is_assumed, seen, unruly).take(kind)

    def _moved(self, states: Array, column: Array) -> Array:
        return np.where(column == STAYS, states, self.classed.rules.moves[states, column])

    def _furthest(self, before: Array, after: Array) -> Array:
        rules, furthest = self.classed.rules, {}
        for name, values in rules.memory_values(after).items():
            gaps = np.abs(values - values[:, :1]) * self._can_occur[before]
            furthest[name] = values[np.arange(len(values)), gaps.argmax(axis=1)]
        return after[:, 0] // rules.memory_size * rules.memory_size + rules.memory_number(furthest)

    def _doubts(self, before: Array, after: Array) -> tuple[Array, Array]:
        rules, is_possible = self.classed.rules, self._can_occur[before]

        def varies(values: Array) -> Array:
            return ((values != values[:, :1]) & is_possible).any(axis=1)

        is_assumed = varies(after // rules.memory_size)
        if rules.premiums is not None:
            is_assumed |= varies(rules.premiums[before]) | varies(rules.premiums[after])
        return varies(before), is_assumed


def _refined(kind: Array, year: Year) -> tuple[Array, Array, Array, Array]:
    """Split groups of policies with identical histories by their code and column in one more year.

    `kind` is each policy's group so far. Return each policy's new group, and then each new group's
    old group, code and column.
    """
    codes, columns = int(year.code.max()) + 2, int(year.column.max()) + 2
    new_kind, keys = pd.factorize((kind * codes + year.code + 1) * columns + year.column + 1)
    return new_kind, keys // (codes * columns), keys // columns % codes - 1, keys % columns - 1
