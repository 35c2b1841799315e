"""The columns of a design matrix, for the one policy on the sheet."""

from dataclasses import dataclass

from bayesbm.spreadsheet.expressions import Expr
from bayesbm.spreadsheet.sheets import Category


@dataclass(frozen=True)
class Column:
    """A design column: the product of `numbers` if each category has its level, and else 0."""

    categories: tuple[Category, ...] = ()
    levels: tuple[int, ...] = ()
    numbers: tuple[Expr, ...] = ()

    def __mul__(self, other: "Column") -> "Column":
        return Column(
            self.categories + other.categories,
            self.levels + other.levels,
            self.numbers + other.numbers,
        )
