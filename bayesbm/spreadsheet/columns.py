"""The columns of a design matrix, for the one policy on the sheet."""

from dataclasses import dataclass

from bayesbm.spreadsheet.expressions import Expr
from bayesbm.spreadsheet.sheets import Category


@dataclass(frozen=True)
class Column:
    """The product of its numbers where each category has its level, and elsewhere 0."""

    categories: tuple[Category, ...] = ()
    levels: tuple[int, ...] = ()
    numbers: tuple[Expr, ...] = ()

    def __mul__(self, other: "Column") -> "Column":
        return Column(
            self.categories + other.categories,
            self.levels + other.levels,
            self.numbers + other.numbers,
        )
