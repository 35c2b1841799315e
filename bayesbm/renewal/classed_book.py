"""A book whose rows have a class, and perhaps what the rules remember and their kinds of claim."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesbm.errors import InputError, check_choice
from bayesbm.numerics import Array
from bayesbm.portfolio.book import Book, open_book
from bayesbm.portfolio.options import NO_COLUMN, Carried, DataOptions
from bayesbm.portfolio.sheet import plain
from bayesbm.portfolio.sources import Source
from bayesbm.scales.kinds import Assignments, assignments
from bayesbm.scales.ladder import class_key
from bayesbm.scales.rulebook import Rulebook

NEXT = "next_"
_CLASS, _RELATIVITY = "class", "relativity"
# Far more spellings than classes, so any that are left over are not classes.
_MOST_SPELLINGS = 5_000


@dataclass(frozen=True)
class Headings:
    """The columns that the user named."""

    class_column: str
    # By the name of a memory or of a kind of claim.
    others: dict[str, str]
    relativity: str | None

    @classmethod
    def of(
        cls, rules: Rulebook, class_column: str, columns: Assignments, relativity: str | None = None
    ) -> "Headings":
        others = assignments(columns, "column", "clean_years=YearsClean")
        known = [*(memory.name for memory in rules.memories), *rules.kinds]
        if others and not known:
            raise InputError(f"{rules.name} has no memory and no kinds, so it takes no --column.")
        for name in others:
            check_choice(f"memory or kind of claim in {rules.name}", name, known)
        return cls(class_column, {k: str(v) for k, v in others.items()}, relativity)

    def named(self, role: str) -> str | None:
        return self.relativity if role == _RELATIVITY else self.others.get(role)

    def carried(self, rules: Rulebook) -> tuple[Carried, ...]:
        found = [
            Carried(_CLASS, self.class_column, is_needed=True, is_number=False),
            Carried(NEXT + _CLASS, NEXT + _CLASS, is_needed=False, is_number=False),
        ]
        for role in (*(memory.name for memory in rules.memories), *rules.kinds, _RELATIVITY):
            if (heading := self.named(role)) is None:
                # A column of relativities may be anything, unless a renewal wrote it.
                own = [] if role == _RELATIVITY else [role]
                own += [] if role in rules.kinds else [NEXT + role]
                found += [Carried(name, name, is_needed=False, is_number=True) for name in own]
            elif heading != NO_COLUMN:
                found.append(Carried(role, heading, is_needed=True, is_number=True))
        return tuple(found)


@dataclass
class ClassedBook:
    """The book's `rows` gain a `code`, which holds the class and each memory, or that it is blank.

    In it, 0 is a blank and any other value is 1 more than its position.
    """

    book: Book
    rules: Rulebook
    # The carried column that each memory, each kind and the relativity is read from, if any.
    sources: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    has_blank_classes: bool = False

    @property
    def _radices(self) -> list[int]:
        return [len(self.rules) + 1, *(len(memory) + 1 for memory in self.rules.memories)]

    @property
    def class_sql(self) -> str:
        return f"code // {int(np.prod(self._radices[1:]))}"

    @property
    def kinds(self) -> dict[str, str]:
        """The count of each kind that the book has, as SQL."""
        read = (kind for kind in self.rules.kinds if kind in self.sources)
        return {kind: f"coalesce({self._sql(kind)}, 0)" for kind in read}

    @property
    def paid(self) -> str | None:
        """The relativity that a policy pays now, as SQL, if that is not its class's."""
        return self._sql(_RELATIVITY) if _RELATIVITY in self.sources else None

    def _sql(self, role: str) -> str:
        return self.book.spells.carried[self.sources.get(role, role)]

    def overridden(self, states: Array, codes: Array) -> Array:
        """These states, but with whatever the codes give."""
        rules, parts = self.rules, np.unravel_index(codes.ravel(), self._radices)
        own, *given = (part.reshape(codes.shape) for part in parts)
        values = rules.memory_values(states)
        for memory, value in zip(rules.memories, given, strict=True):
            values[memory.name] = np.where(value, value - 1 + memory.low, values[memory.name])
        position = np.where(own, own - 1, states // rules.memory_size)
        return position * rules.memory_size + rules.memory_number(values)

    def classes_of(self, codes: Array) -> Array:
        """Positions, and -1 for a blank."""
        return np.unravel_index(codes, self._radices)[0] - 1

    def reject(self, role: str, test: str, problem: str, way_out: str = "Correct them.") -> None:
        """Raise an error that names the first of the rows that meet the test, if any do."""
        book = self.book
        count, first = book.database.row(
            f"SELECT count(*), min((line, period)) FROM {book.rows} WHERE {test}"
        )
        if count:
            blocks = book.spells.layout.blocks
            block = next((own for own in blocks if own.year == first[1]), blocks[0])
            column = block.carried[self.sources.get(role, role)]
            found = book.spells.sheet.describe(column, count, problem, first[0], quote=True)
            raise InputError(f"{found} {way_out}")

    def reject_classes(self, test: str, problem: str, way_out: str = "Correct them.") -> None:
        self.reject(_CLASS, test, problem, way_out)

    def read(self) -> None:
        self._choose_sources()
        book, code = self.book, self._class_codes()
        for memory in self.rules.memories:
            value = self._sql(memory.name) if memory.name in self.sources else "NULL"
            if memory.name in self.sources:
                is_odd = f"{value} % 1 <> 0 OR {value} NOT BETWEEN {memory.low} AND {memory.high}"
                problem = f"no whole number from {memory.low} to {memory.high}"
                self.reject(memory.name, is_odd, problem)
            code = f"({code}) * {len(memory) + 1} + coalesce({value} - {memory.low - 1}, 0)"
        for kind, count in self.kinds.items():
            self.reject(kind, f"{count} % 1 <> 0 OR {count} < 0", "no count of claims")
            way_out = "A kind counts some of the row's claims, so add them to its claims too."
            too_many = f"{' + '.join(self.kinds.values())} > claims"
            self.reject(kind, too_many, "more claims of the kinds than claims", way_out)
        if paid := self.paid:
            self.reject(_RELATIVITY, f"NOT {paid} BETWEEN 5 AND 1e6", "no relativity in per cent")
        book.rows = book.database.view(
            "rows", f"SELECT *, ({code})::INTEGER AS code FROM {book.rows}"
        )

    def _choose_sources(self) -> None:
        """What a renewal wrote for next year is read only together with next year's class."""
        book, carried = self.book, self.book.spells.carried
        is_next = True
        if NEXT + _CLASS in carried and any(role.startswith(NEXT) for role in carried):
            own, following = (f"{carried[role]}::VARCHAR" for role in (_CLASS, NEXT + _CLASS))
            differ = (
                f"coalesce(try_cast({own} AS DOUBLE) <> try_cast({following} AS DOUBLE), {own} <> "
                f"{following})"
            )
            is_next = not book.database.exists(f"FROM {book.rows} WHERE {differ}")
        columns = book.spells.layout.blocks[-1].carried
        for role in (*(m.name for m in self.rules.memories), *self.rules.kinds, _RELATIVITY):
            choices = [NEXT + role, role] if is_next else [role]
            if source := next((own for own in choices if own in carried), None):
                self.sources[role] = source
                what = "The relativity paid now" if role == _RELATIVITY else role
                self.notes.append(f'{what} is read from the column "{columns[source].name}".')
        if unread := [kind for kind in self.rules.kinds if kind not in self.sources]:
            self.notes.append(
                f"No claim is taken as {' or '.join(unread)}. Name a column that counts them with "
                f"--column {unread[0]}=COLUMN."
            )

    def _class_codes(self) -> str:
        book, rules, cell = self.book, self.rules, self._sql(_CLASS)
        distinct = f"SELECT DISTINCT {cell} AS cell FROM {book.rows} WHERE {cell} IS NOT NULL"
        lookup = book.database.frame(f"{distinct} LIMIT {_MOST_SPELLINGS}")
        codes = {class_key(label): code for code, label in enumerate(rules.labels, start=1)}
        keys = [class_key(str(own).strip().removesuffix("%")) for own in lookup["cell"].tolist()]
        if rules.is_coefficient and not any(key in codes for key in keys):
            keys = list(map(_in_hundredths, keys))
            self.notes.append("The classes are read as coefficients, so that 0.5 is class 50.")
        spelt = zip(map(class_key, lookup["cell"].tolist()), keys, strict=True)
        found = [codes.get(whole) or codes.get(key, -1 if key else 0) for whole, key in spelt]
        lookup = lookup.assign(class_code=np.array(found, np.int32))
        self.has_blank_classes = 0 in found or book.database.exists(
            f"FROM {book.rows} WHERE {cell} IS NULL"
        )
        if lookup.empty:
            self.reject_classes("true", "no class")
        known = book.database.table("classes", f"FROM {book.database.register('spelt', lookup)}")
        book.rows = book.database.view(
            "rows", f"SELECT * EXCLUDE (cell) FROM {book.rows} LEFT JOIN {known} ON {cell} = cell"
        )
        if -1 in found or len(found) == _MOST_SPELLINGS:
            self.reject_classes(
                f"coalesce(class_code = -1, {cell} IS NOT NULL)",
                f"a class that {rules.name} does not have",
                f"Its classes are {rules.named(rules.listed)}.",
            )
        return "coalesce(class_code, 0)"

    @property
    def is_class_dated(self) -> bool:
        """False where one column of classes stands beside a column of claims for each year."""
        blocks = self.book.spells.layout.blocks
        return len({block.carried[_CLASS] for block in blocks}) == len(blocks)


def _in_hundredths(key: str) -> str:
    value = pd.to_numeric(key.replace(",", "."), errors="coerce") * 100
    return str(round(value)) if abs(value) < 1e9 and abs(value - round(value)) < 1e-3 else key


@contextmanager
def open_classed(
    data: Source, options: DataOptions, rules: Rulebook, headings: Headings
) -> Iterator[ClassedBook]:
    if options.fitted.options and plain(headings.class_column) in map(
        plain, options.factor_columns()
    ):
        raise InputError(
            f'"{headings.class_column}" is a factor of the fit, so the class would be charged '
            "twice. Fit again without it."
        )
    with open_book(data, replace(options, carried=headings.carried(rules))) as book:
        if book.spells.layout.kind == "counts":
            raise InputError(f"{book.name} is a count table. This needs rows of policies.")
        book.settle_repeats()
        classed = ClassedBook(book, rules)
        classed.read()
        yield classed
