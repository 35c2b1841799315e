"""A book whose rows have a class, and perhaps what the rules remember and their kinds of claim."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesbm.errors import InputError, counted
from bayesbm.numerics import Array
from bayesbm.portfolio.book import Book, open_book
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.sheet import plain
from bayesbm.portfolio.sources import Source
from bayesbm.renewal.headings import CLASS, NEXT, OR, REBASE, RELATIVITY, Headings
from bayesbm.scales.ladder import class_key
from bayesbm.scales.rulebook import Memory, Rulebook

# Far more spellings than classes, so any that are left over are not classes.
_MOST_SPELLINGS = 5_000
# The least share of rows that must be in the class that the last renewal gave them.
_FOLLOWING = 0.9


@dataclass
class ClassedBook:
    """The book's `rows` gain a `code`, which holds the class and each memory, or that it is blank.

    In it, 0 is a blank and any other value is 1 more than its position.
    """

    book: Book
    rules: Rulebook
    # The carried column that each memory, each kind and so on is read from, if any.
    sources: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    has_blank_classes: bool = False
    # Whether a row is in the class that the last renewal gave it, as SQL.
    _follows: str = "true"

    @property
    def _digits(self) -> list[tuple[str, Memory]]:
        """After the class: each memory, and the other end of its range where that is read."""
        memories = self.rules.memories
        doubted = [(m.name + OR, m) for m in memories if m.name + OR in self.sources]
        return [(memory.name, memory) for memory in memories] + doubted

    @property
    def _radices(self) -> list[int]:
        return [len(self.rules) + 1, *(len(memory) + 1 for _, memory in self._digits)]

    @property
    def class_sql(self) -> str:
        return f"code // {int(np.prod(self._radices[1:]))}"

    @property
    def kinds(self) -> dict[str, str]:
        """The count of each kind that the book has, as SQL."""
        read = (kind for kind in self.rules.kinds if kind in self.sources)
        return {kind: f"coalesce({self.sql(kind)}, 0)" for kind in read}

    @property
    def paid(self) -> str | None:
        """The relativity that a policy pays now, as SQL, if that is not its class's."""
        return self.sql(RELATIVITY) if RELATIVITY in self.sources else None

    def sql(self, role: str) -> str:
        source = self.sources.get(role, role)
        cell = self.book.spells.carried[source]
        return f"(CASE WHEN {self._follows} THEN {cell} END)" if source.startswith(NEXT) else cell

    def carried_rebase(self) -> float | None:
        """The multiple of the scale that the last renewal charged, if it wrote one."""
        if REBASE not in self.sources:
            return None
        own = self.sql(REBASE)
        (most,) = self.book.database.row(f"SELECT max({own}) FROM {self.book.rows}")
        if most is not None:
            is_odd = f"NOT {own} BETWEEN {most * (1 - 1e-6)} AND 100 OR {own} < 0.01"
            self.reject(REBASE, is_odd, "another multiple than the rest", "Give one as --rebase.")
        return most

    def overridden(self, states: Array, codes: Array) -> Array:
        """These states, but with what each row's code gives.

        The first column takes a memory's value, and the others stay within its range.
        """
        rules, (own, *parts) = (
            self.rules,
            (p[:, None] for p in np.unravel_index(codes, self._radices)),
        )
        given = dict(zip((role for role, _ in self._digits), parts, strict=True))
        values, is_first = rules.memory_values(states), np.arange(states.shape[1]) == 0
        for memory in rules.memories:
            name, value = memory.name, given[memory.name]
            other = given.get(name + OR, value)
            other = np.where(is_first | (other == 0), value, other)
            low, high = (end(value, other) - 1 + memory.low for end in (np.minimum, np.maximum))
            held = np.clip(values[name], low, high)
            values[name] = np.where(value, held, values[name])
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
            column = block.carried.get(self.sources.get(role, role), block.carried[CLASS])
            found = book.spells.sheet.describe(column, count, problem, first[0], quote=True)
            raise InputError(f"{found} {way_out}")

    def reject_classes(self, test: str, problem: str, way_out: str = "Correct them.") -> None:
        self.reject(CLASS, test, problem, way_out)

    def read(self) -> None:
        self._choose_sources()
        book, code = self.book, self._class_codes()
        for role, memory in self._digits:
            value = self.sql(role) if role in self.sources else "NULL"
            if role in self.sources:
                is_odd = f"{value} % 1 <> 0 OR {value} NOT BETWEEN {memory.low} AND {memory.high}"
                self.reject(role, is_odd, f"no whole number from {memory.low} to {memory.high}")
            code = f"({code}) * {len(memory) + 1} + coalesce({value} - {memory.low - 1}, 0)"
        for kind, count in self.kinds.items():
            self.reject(kind, f"{count} % 1 <> 0 OR {count} < 0", "no count of claims")
            way_out = "A kind counts some of the row's claims, so add them to its claims too."
            too_many = f"{' + '.join(self.kinds.values())} > claims"
            self.reject(kind, too_many, "more claims of the kinds than claims", way_out)
        if paid := self.paid:
            self.reject(RELATIVITY, f"NOT {paid} BETWEEN 5 AND 1e6", "no relativity in per cent")
        book.rows = book.database.view(
            "rows", f"SELECT *, ({code})::INTEGER AS code FROM {book.rows}"
        )

    def _follows_a_renewal(self) -> bool:
        """What a renewal wrote for next year is read only together with next year's class."""
        book, carried = self.book, self.book.spells.carried
        written = [role for role in carried if role.startswith(NEXT) and role != NEXT + CLASS]
        if NEXT + CLASS not in carried or not written:
            return True
        own, given = (f"{carried[role]}::VARCHAR" for role in (CLASS, NEXT + CLASS))
        as_numbers = f"try_cast({own} AS DOUBLE) = try_cast({given} AS DOUBLE)"
        self._follows = f"coalesce({as_numbers}, {own} = {given})"
        same, others = book.database.row(
            f"SELECT count(*) FILTER (WHERE {self._follows}), count(*) FILTER (WHERE NOT "
            f"{self._follows} AND trimmed({given}) <> '') FROM {book.rows}"
        )
        is_read = same >= _FOLLOWING * (same + others)
        if others:
            book.warnings.append(
                f"{book.name}: the class of {counted(others, 'row')} is not that in next_class, so "
                f"{', '.join(written)} {'is' if len(written) == 1 else 'are'} not read for "
                f"{'those' if is_read else 'any row'}. --column and --relativity can name them."
            )
        return is_read

    def _choose_sources(self) -> None:
        spells, is_next = self.book.spells, self._follows_a_renewal()
        columns = spells.layout.blocks[-1].carried | spells.listed
        names = [memory.name for memory in self.rules.memories]
        for role in (*names, *self.rules.kinds, RELATIVITY):
            choices = [NEXT + role, role] if is_next else [role]
            if source := next((own for own in choices if own in columns), None):
                self.sources[role] = source
                what = "The relativity paid now" if role == RELATIVITY else role
                self.notes.append(f'{what} is read from the column "{columns[source].name}".')
        for role in (*(name + OR for name in names), REBASE) if is_next else ():
            self.sources |= {role: NEXT + role} if NEXT + role in columns else {}
        if unread := [kind for kind in self.rules.kinds if kind not in self.sources]:
            self.notes.append(
                f"No claim is taken as {' or '.join(unread)}. Name a column that counts them with "
                f"--column {unread[0]}=COLUMN."
            )

    def _class_codes(self) -> str:
        book, rules, cell = self.book, self.rules, self.sql(CLASS)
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
        return len({block.carried[CLASS] for block in blocks}) == len(blocks)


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
