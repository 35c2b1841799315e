"""A year under bonus-malus rules: from a class and the year's claims to the next class."""

from dataclasses import dataclass

import numpy as np

from bayesbm import limits
from bayesbm.numerics import Array
from bayesbm.scales import chain
from bayesbm.scales.rulebook import Rulebook
from bayesbm.spreadsheet.expressions import INDEX, INT, MID, MIN, MOD, VALUE, Expr, lift
from bayesbm.spreadsheet.form import Form
from bayesbm.spreadsheet.history import is_whole
from bayesbm.spreadsheet.sheets import LONGEST_TEXT, NO_PROBLEM, Sheets


@dataclass(frozen=True)
class ClassMove:
    next_class: Expr
    next_memories: dict[str, Expr]
    # In per cent: this year's and the next. None if the rules have no premiums.
    relativities: tuple[Expr, Expr] | None
    problem: Expr


class ClassInputs:
    """The inputs for a class and a year's claims. They open as a new policy without claims."""

    def __init__(self, form: Form, sheets: Sheets, rules: Rulebook) -> None:
        self._form, self._sheets, self._rules = form, sheets, rules
        self._problem = NO_PROBLEM
        self._state = self._ask_state()
        self._column = self._ask_claims()

    def _require(self, holds: Expr, message: str) -> None:
        self._problem = self._sheets.checks.require(self._problem, holds, message)

    def _whole(self, name: str, label: str, start: int, low: int, high: int, hint: str) -> Expr:
        cell = self._form.entry(name, label, np.array([start], float), hint)
        message = f"{label}: enter a whole number from {low:,} to {high:,}."
        self._require(is_whole(cell, low, high), message)
        return cell

    def _ask_state(self) -> Expr:
        rules, sheets = self._rules, self._sheets
        first = np.array([rules.labels[rules.entry or 0]], object)
        choices = sheets.labels("Class", rules.labels)
        text = self._form.entry("current_class", "Class", first, "Pick from the list.", choices)
        position = sheets.find("Class", rules.labels, text).position
        self._require(position > 0, "The rules have no such class. Pick one from the list.")
        state = position - 1
        for memory in rules.memories:
            hint = f"From {memory.low} to {memory.high}. A new policy has {memory.start}."
            cell = self._whole(
                f"state_{memory.name}", memory.name, memory.start, memory.low, memory.high, hint
            )
            state = state * len(memory) + cell - memory.low
        return sheets.working.step("State, from 0", state)

    def _ask_claims(self) -> Expr:
        """Add the inputs for the year's claims, and return the formula of `Rulebook.column_of`."""
        rules, most = self._rules, limits.CLAIMS_PER_HISTORY
        hint = "All of them, of whatever kind." if rules.kinds else ""
        if rules.exempt:
            hint = (
                f"Leave out those that do not count: {', '.join(rules.exempt).replace('_', ' ')}."
            )
        ordinary = self._whole("year_claims", "Claims this year", 0, 0, most, hint)
        of_kinds = [
            self._whole(f"kind_{kind}", f"Of those, {kind}", 0, 0, most, "") for kind in rules.kinds
        ]
        for claims in of_kinds:
            ordinary -= claims
        if of_kinds:
            self._require(ordinary >= 0, "The claims of the kinds are more than all the claims.")
        column = MIN(ordinary, rules.caps[0])
        for claims, cap in zip(of_kinds, rules.caps[1:], strict=True):
            column = column * (cap + 1) + MIN(claims, cap)
        return self._sheets.working.step("Column of the moves, from 0", column)

    def move(self) -> ClassMove:
        rules, sheets, state = self._rules, self._sheets, self._next_state()
        position = INT(state / rules.memory_size) + 1
        memories, stride = {}, rules.memory_size
        for memory in rules.memories:
            stride //= len(memory)
            memories[memory.name] = MOD(INT(state / stride), len(memory)) + memory.low
        relativities = None
        if rules.premiums is not None:
            premiums = sheets.table("State: relativity", rules.premiums)
            relativities = INDEX(premiums, self._state + 1), INDEX(premiums, state + 1)
        label = INDEX(sheets.labels("Class", rules.labels), position)
        return ClassMove(label, memories, relativities, self._problem)

    def _next_state(self) -> Expr:
        """Return the formula for the next state.

        Each row of moves is stored as one text of equally long numbers, as a cell for each move
        would be slow.
        """
        sheets, moves = self._sheets, self._rules.moves
        rows, row_of = chain.alike_rows(moves)
        columns, column_of = chain.alike_rows(moves[rows].T)
        digits = len(str(len(moves) - 1))
        most = LONGEST_TEXT // (digits + 1)
        limits.enforce("Calculator, distinct columns of moves", len(columns), most)
        row = sheets.entry("State: its row of moves", row_of + 1, self._state + 1)
        column = sheets.entry("Column: its place in a row", column_of, self._column + 1)
        texts = _as_texts(moves[np.ix_(rows, columns)], digits)
        text = sheets.entry("Moves: the next states", texts, row)
        state = VALUE(MID(text, column * (digits + 1) + 1, lift(digits)))
        return sheets.working.step("Next state, from 0", state)


def _as_texts(numbers: Array, digits: int) -> list[str]:
    words = np.array([f"{number:0{digits}d} " for number in range(numbers.max() + 1)], "S")
    return [row.tobytes().decode().rstrip() for row in words[numbers]]
