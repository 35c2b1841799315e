"""Finding the header of a text file or a worksheet among the titles above it."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from bayesbm import limits
from bayesbm.errors import InputError

HeadingTest = Callable[[str], bool]
_ROWS_SEARCHED = 40


@dataclass
class Header:
    line: int
    # Empty where a column has no heading.
    names: list[str]
    lines_above: list[int]


def find_header(
    rows: Iterable[tuple[int, Sequence[str]]], is_heading: HeadingTest, name: str
) -> Header:
    """Return the header, which is the row near the top with the most known headings.

    A tie goes to the row with the most filled cells.
    """
    filled = ((line, cells) for line, cells in rows if any(map(str.strip, cells)))
    head = list(itertools.islice(filled, _ROWS_SEARCHED))
    if not head:
        raise InputError(f"{name} is empty.")
    limits.enforce(f"Columns in {name}", max(len(cells) for _, cells in head), limits.COLUMNS)

    def likeness(row: tuple[int, Sequence[str]]) -> tuple[int, int]:
        names = [cell.strip() for cell in row[1] if cell.strip()]
        return sum(map(is_heading, names)), len(names)

    line, cells = max(head, key=likeness)
    above = [earlier for earlier, _ in head if earlier < line]
    return Header(line, [" ".join(cell.split()) for cell in cells], above)
