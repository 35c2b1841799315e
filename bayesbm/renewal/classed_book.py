"""A book whose rows have a class, and perhaps what the rules remember and their kinds of claim."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from bayesbm import limits
from bayesbm.errors import InputError, counted
from bayesbm.numerics import Array
from bayesbm.portfolio.book import Book, open_book
from bayesbm.portfolio.layouts.earlier_output import is_result
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.sheet import plain
from bayesbm.portfolio.sources import Source
from bayesbm.renewal.headings import CLASS, NEXT, OR, REBASE, RELATIVITY, Headings, delayed_roles
from bayesbm.scales.class_labels import BLANK, UNKNOWN, match_classes
from bayesbm.scales.rulebook import Memory, Rulebook

# Far more spellings than classes, so any that are left over are not classes.
_MOST_SPELLINGS = 5_000
# The least share of rows that must be in the class that the last renewal gave them.
_FOLLOWING = 0.9


@dataclass
class ClassedBook:
    """A book whose `rows` have a `code`: a mixed-radix number of the class and each memory.

    A digit of 0 is a blank, and any other digit is 1 more than the value's position.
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
        """The role and the memory of each digit of a `code` after the class.

        Each memory has a digit, and a second if the book gives the other end of its possible range.
        """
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
        read = (kind for kind in self.rules.all_kinds if kind in self.sources)
        return {kind: f"coalesce({self.sql(kind)}, 0)" for kind in read}

    @property
    def paid(self) -> str | None:
        """SQL for the relativity that a policy pays now, or None if the book has no such column."""
        return self.sql(RELATIVITY) if RELATIVITY in self.sources else None

    def sql(self, role: str) -> str:
        source = self.sources.get(role, role)
        cell = self.book.spells.carried[source]
        return f"(CASE WHEN {self._follows} THEN {cell} END)" if source.startswith(NEXT) else cell

    def carried_rebase(self) -> float | None:
        """The factor by which the last renewal rebased the scale, or None if not recorded."""
        if REBASE not in self.sources:
            return None
        rebase = self.sql(REBASE)
        (most,) = self.book.database.row(f"SELECT max({rebase}) FROM {self.book.rows}")
        if most is not None:
            is_odd = f"NOT {rebase} BETWEEN {most * (1 - 1e-6)} AND 100 OR {rebase} < 0.01"
            self.reject(REBASE, is_odd, "another multiple than the rest", "Give one as --rebase.")
        return most

    def overridden(self, states: Array, codes: Array) -> Array:
        """Return the states, overridden by the class and the memories that each row's code gives.

        `states` is shaped (row, possibility). The first possibility takes a memory's stated value,
        and the others are clipped to its stated range.
        """
        rules, (class_digit, *memory_digits) = (
            self.rules,
            (p[:, None] for p in np.unravel_index(codes, self._radices)),
        )
        digit_by_role = dict(zip((role for role, _ in self._digits), memory_digits, strict=True))
        values, is_first = rules.memory_values(states), np.arange(states.shape[1]) == 0
        for memory in rules.memories:
            name, value = memory.name, digit_by_role[memory.name]
            other = digit_by_role.get(name + OR, value)
            other = np.where(is_first | (other == 0), value, other)
            low, high = (end(value, other) - 1 + memory.low for end in (np.minimum, np.maximum))
            held = np.clip(values[name], low, high)
            values[name] = np.where(value, held, values[name])
        position = np.where(class_digit, class_digit - 1, states // rules.memory_size)
        return position * rules.memory_size + rules.memory_number(values)

    def classes_of(self, codes: Array) -> Array:
        """Return the position of each code's class, or -1 where the class is blank."""
        return np.unravel_index(codes, self._radices)[0] - 1

    def reject(self, role: str, test: str, problem: str, way_out: str = "Correct them.") -> None:
        """Raise an error that names the first of the rows that meet the test, if any do."""
        book = self.book
        count, first = book.database.row(
            f"SELECT count(*), min((line, period)) FROM {book.rows} WHERE {test}"
        )
        if count:
            blocks = book.spells.layout.blocks
            block = next(
                (candidate for candidate in blocks if candidate.year == first[1]), blocks[0]
            )
            column = block.carried.get(self.sources.get(role, role), block.carried[CLASS])
            description = book.spells.sheet.describe(column, count, problem, first[0], quote=True)
            raise InputError(f"{description} {way_out}")

    def reject_classes(self, test: str, problem: str, way_out: str = "Correct them.") -> None:
        self.reject(CLASS, test, problem, way_out)

    def require_classes(self) -> None:
        self.reject_classes(f"{self.class_sql} = 0 AND exposure > 0", "no class")

    def read(self) -> None:
        book, code = self.book, self._class_codes()
        self._choose_sources()
        for role, memory in self._digits:
            value = self.sql(role) if role in self.sources else "NULL"
            if role in self.sources:
                is_odd = f"{value} % 1 <> 0 OR {value} NOT BETWEEN {memory.low} AND {memory.high}"
                self.reject(role, is_odd, f"no whole number from {memory.low} to {memory.high}")
            code = f"({code}) * {len(memory) + 1} + coalesce({value} - {memory.low - 1}, 0)"
        for kind, count in self.kinds.items():
            self.reject(kind, f"{count} % 1 <> 0 OR {count} < 0", "no count of claims")
            way_out = (
                "A kind counts some of the row's claims, so add them to its claims too. If the "
                f"column means something else, give --column {kind}=none."
            )
            too_many = f"{' + '.join(self.kinds.values())} > claims"
            self.reject(kind, too_many, "more claims of the kinds than claims", way_out)
        self._check_delayed_claims()
        if paid := self.paid:
            self._refuse_last_year_s_relativity()
            self.reject(RELATIVITY, f"NOT {paid} BETWEEN 5 AND 1e6", "no relativity in per cent")
        book.rows = book.database.view(
            "rows", f"SELECT *, ({code})::INTEGER AS code FROM {book.rows}"
        )

    def _check_delayed_claims(self) -> None:
        roles = delayed_roles(self.rules)
        counts = [f"coalesce({self.sql(r)}, 0)" if r in self.sources else "0" for r in roles]
        for role, count in zip(roles, counts, strict=True):
            if role in self.sources:
                is_odd = (
                    f"{count} % 1 <> 0 OR {count} NOT BETWEEN 0 AND {limits.CLAIMS_PER_HISTORY}"
                )
                self.reject(role, is_odd, "no count of claims")
                too_many = f"{' + '.join(['0', *counts[1:]])} > {counts[0]}"
                self.reject(role, too_many, f"more delayed claims of the kinds than {roles[0]}")

    def _refuse_last_year_s_relativity(self) -> None:
        sheet, columns = self.book.spells.sheet, self.book.spells.layout.blocks[-1].carried
        paid = columns[self.sources[RELATIVITY]]
        if columns[CLASS] == columns.get(NEXT + CLASS) and is_result(sheet, paid):
            raise InputError(
                f'{sheet.name} is a renewal, so "{paid.name}" is of the year before next_class. '
                "Leave out --relativity to read next_relativity, or give your column another name."
            )

    def _follows_a_renewal(self) -> bool:
        """Return whether to read the next_ columns that an earlier renewal wrote.

        They hold only for rows whose class is the one in next_class.
        """
        book, carried = self.book, self.book.spells.carried
        written = [role for role in carried if role.startswith(NEXT) and role != NEXT + CLASS]
        if NEXT + CLASS not in carried or not written:
            return True
        self._join_positions(NEXT + CLASS)
        next_class, self._follows = carried[NEXT + CLASS], "(class_position = next_class_position)"
        same, others = book.database.row(
            f"SELECT count(*) FILTER (WHERE {self._follows}), count(*) FILTER (WHERE NOT "
            f"{self._follows} AND trimmed({next_class}::VARCHAR) <> '') FROM {book.rows}"
        )
        is_read = same >= _FOLLOWING * (same + others)
        if others:
            book.warnings.append(
                f"{book.name}: the class of {counted(others, 'row')} is not that in next_class, so "
                f"{', '.join(written)} {'is' if len(written) == 1 else 'are'} not read for "
                f"{'those' if is_read else 'any row'}. --column and --relativity can name them. "
                "For the year after a renewal, give --class next_class."
            )
        return is_read

    def _choose_sources(self) -> None:
        spells, is_next = self.book.spells, self._follows_a_renewal()
        columns = spells.layout.blocks[-1].carried | spells.listed
        names = [memory.name for memory in self.rules.memories]
        for role in (*names, *self.rules.all_kinds, RELATIVITY, *delayed_roles(self.rules)):
            choices = [NEXT + role, role] if is_next else [role]
            source = next((name for name in choices if name in columns), None)
            if source and not self._is_namesake(source):
                self.sources[role] = source
                what = "The relativity paid now" if role == RELATIVITY else role
                self.notes.append(f'{what} is read from the column "{columns[source].name}".')
        for role in (*(name + OR for name in names), REBASE) if is_next else ():
            self.sources |= {role: NEXT + role} if NEXT + role in columns else {}
        if unread := [kind for kind in self.rules.all_kinds if kind not in self.sources]:
            listed = " or ".join(filter(None, [", ".join(unread[:-1]), unread[-1]]))
            self.notes.append(
                f"No claim is taken as {listed}. Name a column that counts them with "
                f"--column {unread[0]}=COLUMN."
            )

    def _is_namesake(self, role: str) -> bool:
        """Return whether a column guessed to count a kind of claim only shares that kind's name.

        A column `glass` that exceeds the claims in some row may be a cover. A warning is then
        added.
        """
        book = self.book
        kind = next(carried for carried in book.options.carried if carried.role == role)
        if not kind.is_exempt or kind.is_needed or role in book.spells.listed:
            return False
        if book.database.exists(f"FROM {book.rows} WHERE {self.sql(role)} > claims"):
            book.warnings.append(
                f'{book.name}: "{role}" is not read as a kind of claim, since it is more than the '
                "claims in some rows."
            )
            return True
        return False

    def _join_positions(self, role: str) -> Array:
        """Add the column ROLE_position to the rows, and return each distinct cell's position."""
        book, cell = self.book, self.book.spells.carried[role]
        distinct = f"SELECT DISTINCT {cell} AS cell FROM {book.rows} WHERE {cell} IS NOT NULL"
        lookup = book.database.frame(f"{distinct} LIMIT {_MOST_SPELLINGS}")
        positions, are_fractions = match_classes(self.rules, lookup["cell"].tolist())
        if are_fractions and role == CLASS:
            self.notes.append("The classes are read as fractions, so that 0.5 is class 50.")
        lookup[f"{role}_position"] = positions.astype(np.int32)
        positions_table = book.database.table(
            "classes", f"FROM {book.database.register('spelt', lookup)}"
        )
        book.rows = book.database.view(
            "rows",
            f"SELECT * EXCLUDE (cell) FROM {book.rows} LEFT JOIN {positions_table} "
            f"ON {cell} = {'cell' if len(lookup) else 'NULL'}",
        )
        return positions

    def _class_codes(self) -> str:
        book, rules, cell = self.book, self.rules, self.sql(CLASS)
        positions = self._join_positions(CLASS)
        self.has_blank_classes = BLANK in positions or book.database.exists(
            f"FROM {book.rows} WHERE {cell} IS NULL"
        )
        if not len(positions):
            self.reject_classes("true", "no class")
        if UNKNOWN in positions or len(positions) == _MOST_SPELLINGS:
            self.reject_classes(
                f"coalesce(class_position = {UNKNOWN}, {cell} IS NOT NULL)",
                f"a class that {rules.name} does not have",
                f"Its classes are {rules.named(rules.listed)}.",
            )
        return "coalesce(class_position + 1, 0)"

    @property
    def is_class_dated(self) -> bool:
        """Whether the book gives a class for each period.

        It does not if a single column of classes stands beside a column of claims for each year.
        """
        blocks = self.book.spells.layout.blocks
        return len({block.carried[CLASS] for block in blocks}) == len(blocks)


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
    options = replace(options, carried=headings.carried(rules))
    with open_book(data, replace(options, needs_claim_days=rules.delay_months > 0)) as book:
        if book.spells.layout.kind == "counts":
            raise InputError(f"{book.name} is a count table. This needs rows of policies.")
        book.settle_repeats()
        classed = ClassedBook(book, rules)
        classed.read()
        yield classed
