"""Rules that are written as the steps of a year, in a TOML file. Nothing in it is evaluated."""

import itertools
import math
import re
from pathlib import Path
from typing import Annotated

import numpy as np
import pydantic

from bayesbm import limits
from bayesbm.errors import InputError, check_choice, check_range, unknown
from bayesbm.numerics import Array
from bayesbm.portfolio.formats.toml import read_toml
from bayesbm.scales.ladder import class_key
from bayesbm.scales.rulebook import Memory, Rulebook

_CLASS, _CLAIM, _CLAIMS, _CHARGED = "class", "claim", "claims", "charged"
# The other columns of a renewal, whose names no memory or kind of claim may take.
_TAKEN = (
    "policy",
    "relativity",
    "change",
    "premium",
    "assumed",
    "base_rate",
    "expected_cost",
    "rebase",
)
# So many claims show whether one more still changes anything.
_VERY_MANY = 100_000
# Products such as 60 × 0.95 fall a trace short of their whole number.
_ROUNDING = 1e-9

_Whole = Annotated[int, pydantic.Field(ge=-100_000, le=100_000)]
_Positive = Annotated[float, pydantic.Field(gt=0, le=1e6)]
_When = dict[str, _Whole | str]


class _Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True)


class _Memory(_Section):
    least: _Whole = 0
    most: _Whole
    start: _Whole | None = None
    transferred: _Whole | None = None


class _Step(_Section):
    """One step of a year. Its actions are taken in the order of these fields."""

    when: _When = {}
    for_each: str | None = None
    forgive: Annotated[int, pydantic.Field(ge=0, le=100)] = 0
    set: dict[str, _Whole | str] = {}
    multiply: dict[str, _Positive] = {}
    add: dict[str, _Whole] = {}
    at_least: dict[str, _Whole] = {}
    at_most: dict[str, _Whole] = {}


class _OtherPremiums(_Section):
    when: _When
    premiums: list[_Positive]


class _File(_Section):
    best: _Whole
    worst: _Whole
    entry: _Whole
    names: list[str] | None = None
    premiums: list[_Positive] | str | None = None
    other_premiums: list[_OtherPremiums] = []
    kinds: list[str] = []
    exempt: list[str] = []
    labels: dict[str, list[str]] = {}
    delay_months: Annotated[int, pydantic.Field(ge=0, le=limits.DELAY_MONTHS)] = 0
    least_months: Annotated[int, pydantic.Field(ge=0, le=limits.LEAST_MONTHS)] = 0
    memory: dict[str, _Memory] = {}
    step: list[_Step]
    source: str = ""


def read_written_rules(path: Path) -> Rulebook:
    try:
        file = _File.model_validate(read_toml(path))
    except pydantic.ValidationError as error:
        raise _explain(error, path.name) from None
    try:
        return _Year(file).rulebook(path.name.removesuffix(".toml"))
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _explain(error: pydantic.ValidationError, name: str) -> InputError:
    first = min(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
    path = [str(key + 1) if isinstance(key, int) else key for key in first["loc"]]
    if first["type"] == "extra_forbidden":
        sections: dict[str, type[_Section]] = {"step": _Step, "memory": _Memory}
        sections["other_premiums"] = _OtherPremiums
        keys = sections.get(path[0], _File).model_fields if len(path) > 1 else _File.model_fields
        return unknown(f"key in {' '.join([name, *path[:-1]])}:", path[-1], keys)
    place = " ".join(key for key in path if not key.startswith(("constrained-", "list[")))
    problem = "It should be a table" if first["type"] == "model_type" else first["msg"]
    return InputError(f'{name}, key "{place}": {problem}.')


class _Year:
    """Works out the moves by taking every state through the steps, for every count of claims.

    Its arrays broadcast to (state, count).
    """

    def __init__(self, file: _File) -> None:
        self.file, self.low, self.high = file, *sorted((file.best, file.worst))
        check_range("The number of classes", self.high - self.low + 1, 2, limits.WRITTEN_CLASSES)
        check_range("entry", file.entry, self.low, self.high)
        limits.enforce("Steps", len(file.step), limits.RULE_STEPS)
        limits.enforce("Kinds of claim", len(file.kinds), limits.KINDS)
        limits.enforce("Exempt kinds of claim", len(file.exempt), limits.EXEMPT_KINDS)
        limits.enforce("Memories", len(file.memory), limits.MEMORIES)
        names = [*file.memory, *file.kinds, *file.exempt]
        delayed = [f"delayed_{name}" for name in (_CLAIMS, *file.kinds) if file.delay_months]
        self._check_names(names + [name for name in delayed if name in names])
        for kind in file.labels:
            check_choice("kind of claim in [labels]", kind, [*file.kinds, *file.exempt])
        self.memories = {
            name: Memory(
                name,
                written.least,
                written.most,
                written.least if written.start is None else written.start,
                written.transferred,
            )
            for name, written in file.memory.items()
        }
        for memory in self.memories.values():
            check_range(f"The start of {memory.name}", memory.start, memory.low, memory.high)
            check_range(
                f"The transferred {memory.name}", memory.on_transfer, memory.low, memory.high
            )
        self._check_tests()
        self.way = 1 if file.worst > file.best else -1
        self.numbers = np.arange(file.best, file.worst + self.way, self.way)
        sizes = [len(self.numbers), *map(len, self.memories.values())]
        limits.enforce("States, or classes × memories", math.prod(sizes), limits.STATES)
        ranges = [self.numbers, *(np.arange(m.low, m.high + 1) for m in self.memories.values())]
        grids = (grid.reshape(-1, 1) for grid in np.meshgrid(*ranges, indexing="ij"))
        self.before = dict(zip([_CLASS, *self.memories], grids, strict=True))

    @staticmethod
    def _check_names(names: list[str]) -> None:
        for name in names:
            is_taken = name in (_CLASS, _CLAIM, _CLAIMS, _CHARGED, *_TAKEN) or names.count(name) > 1
            if is_taken or not re.fullmatch(r"(?!next_|.*_or$)[a-z][a-z0-9_]{0,39}", name):
                raise InputError(
                    f'"{name}" cannot name a memory or a kind. Give each a name of its own, in '
                    "small letters, digits and _."
                )

    def _check_tests(self) -> None:
        tests = [step.when for step in self.file.step]
        for when in tests + [other.when for other in self.file.other_premiums]:
            for name in when.keys() & self.memories.keys():
                (low, high), memory = _ends(name, when[name]), self.memories[name]
                if low > memory.high or high < memory.low:
                    raise InputError(
                        f"{name} runs from {memory.low} to {memory.high}, "
                        f"and is never {when[name]}."
                    )

    def rulebook(self, name: str) -> Rulebook:
        file, (moves, caps) = self.file, self._all_moves()
        rising = np.argsort(self.numbers)
        return Rulebook(
            name=name,
            labels=self._labels(),
            listed=rising,
            premiums=self._premiums(),
            entry=abs(file.entry - file.best),
            notes=[file.source] if file.source else [],
            moves=moves,
            caps=caps,
            memories=list(self.memories.values()),
            kinds=file.kinds,
            exempt=file.exempt,
            kind_labels={k: [k, *file.labels.get(k, ())] for k in (*file.labels, *file.exempt)},
            delay_months=file.delay_months,
            least_months=file.least_months,
            is_coefficient=file.premiums == _CLASS,
        )

    def _one_each(self, listed: list[str] | list[float], what: str) -> Array:
        if len(listed) != len(self.numbers):
            raise InputError(f"There are {len(self.numbers)} classes, and {len(listed)} {what}.")
        return np.array(listed)

    def _labels(self) -> list[str]:
        if self.file.names is None:
            return list(map(str, self.numbers))
        names = self._one_each(self.file.names, "names")[self.numbers - self.low]
        if len({class_key(name) for name in names} - {""}) < len(names):
            raise InputError("Each class needs a name of its own.")
        return names.tolist()

    def _premiums(self) -> Array | None:
        written, classes = self.file.premiums, self.before[_CLASS]
        if written is None:
            if self.file.other_premiums:
                raise InputError("other_premiums needs premiums too.")
            return None
        if isinstance(written, str):
            check_choice("premiums, if not a list,", written, [_CLASS])
            if self.low < 1:
                raise InputError(f"Class {self.low} cannot be its own premium.")
            by_state = classes.astype(float)
        else:
            by_state = self._one_each(written, "premiums")[classes - self.low]
        for other in self.file.other_premiums:
            premiums = self._one_each(other.premiums, "other premiums")[classes - self.low]
            by_state = np.where(_holds(other.when, self.before), premiums, by_state)
        if by_state.max() < 10:
            raise InputError("Give the premiums in per cent, as 100 and not 1.")
        return by_state.ravel().astype(float)

    def _all_moves(self) -> tuple[Array, tuple[int, ...]]:
        """Return the moves, and for each kind of claim the count past which nothing changes.

        These caps grow until more claims change nothing, and are then cut to the least that do so.
        """
        counted = (_CLAIMS, _CHARGED, *self.file.kinds)
        steps = self.file.step
        tests = [_ends(k, test) for s in steps for k, test in s.when.items() if k in counted]
        named = max((end for ends in tests for end in ends if end < np.inf), default=0)
        caps = np.full(1 + len(self.file.kinds), int(named) + sum(s.forgive for s in steps) + 2)
        while True:
            entries = len(self.before[_CLASS]) * math.prod((caps + 2).tolist())
            limits.enforce("States × counts of claims", entries, limits.RULE_ENTRIES)
            axes = [[*range(cap + 1), _VERY_MANY] for cap in caps]
            moves = self._moves(np.array(list(itertools.product(*axes))).T)
            moves = moves.reshape(-1, *(caps + 2))
            least = np.array([_settled_at(moves, axis + 1) for axis in range(len(caps))])
            if (least <= caps).all():
                least[0] = max(least[0], 1)
                kept = moves[(slice(None), *(slice(cap + 1) for cap in least))]
                return kept.reshape(len(moves), -1), tuple(least.tolist())
            caps = np.where(least <= caps, caps, caps + caps // 2 + 4)

    def _moves(self, counts: Array) -> Array:
        """Return the next states, shaped (state, case).

        `counts` is shaped (kind, case), with ordinary claims in its first row.
        """
        kinds = self.file.kinds
        values = self.before | dict(zip(kinds, counts[1:], strict=True))
        values[_CLAIMS] = values[_CHARGED] = counts.sum(axis=0)
        charged = dict(zip([_CLAIM, *kinds], counts, strict=True))
        for number, step in enumerate(self.file.step, start=1):
            try:
                self._take(step, values, charged)
            except InputError as error:
                raise InputError(f"In step {number}: {error}") from None
        next_class = np.clip(np.floor(values[_CLASS] + _ROUNDING), self.low, self.high)
        state = (next_class - self.file.best) * self.way
        for name, memory in self.memories.items():
            state = state * len(memory) + values[name] - memory.low
        return np.broadcast_to(state, (len(self.before[_CLASS]), counts.shape[1])).astype(np.int32)

    def _take(self, step: _Step, values: dict[str, Array], charged: dict[str, Array]) -> None:
        applies, times = _holds(step.when, values), np.ones(1)
        pardons = step.forgive * applies
        for kind, count in charged.items() if step.forgive else ():
            charged[kind], pardons = np.maximum(count - pardons, 0), np.maximum(pardons - count, 0)
        values[_CHARGED] = sum(charged.values(), np.zeros(1))
        if step.for_each is not None:
            check_choice("for_each", step.for_each, charged)
            times = charged[step.for_each]
            applies = applies & (times > 0)
        before = dict(values)
        actions = (step.set, step.multiply, step.add, step.at_least, step.at_most)
        for name in dict.fromkeys(itertools.chain(*actions)):
            check_choice("name", name, self.before)
            value: Array = np.asarray(before[name], float)
            if isinstance(source := step.set.get(name), str):
                check_choice("name", source, self.before)
                value = before[source]
            elif source is not None:
                value = np.asarray(source)
            if name in step.multiply:
                power = np.clip(times * np.log(step.multiply[name]), -60, 60)
                value = value * np.exp(power)
            value = np.maximum(
                value + times * step.add.get(name, 0), step.at_least.get(name, -np.inf)
            )
            value = np.minimum(value, step.at_most.get(name, np.inf))
            if memory := self.memories.get(name):
                value = np.clip(np.floor(value + _ROUNDING), memory.low, memory.high)
            values[name] = np.where(applies, value, before[name])


def _settled_at(moves: Array, axis: int) -> int:
    """Return the least count along an axis from which the moves stay as they are."""
    along = np.moveaxis(moves, axis, 0).reshape(moves.shape[axis], -1)
    return int(np.flatnonzero((along != along[-1]).any(axis=1)).max(initial=-1)) + 1


def _ends(name: str, test: int | str) -> tuple[float, float]:
    match = re.fullmatch(r"(-?\d{1,6})(?:(\+)|\.\.(-?\d{1,6}))?", str(test).replace(" ", ""))
    if not match or int(match[3] or match[1]) < int(match[1]):
        raise InputError(f'Write a test of {name} as 2, "2+" or "2..4", not "{test}".')
    return int(match[1]), np.inf if match[2] else int(match[3] or match[1])


def _holds(when: _When, values: dict[str, Array]) -> Array:
    holds = np.ones(1, bool)
    for name, test in when.items():
        check_choice("name", name, values)
        low, high = _ends(name, test)
        value = np.floor(values[name] + _ROUNDING)
        holds = holds & (value >= low) & (value <= high)
    return holds
