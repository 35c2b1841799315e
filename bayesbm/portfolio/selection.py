"""Keeping only the rows with given values, such as one cover out of several."""

from collections import defaultdict
from collections.abc import Sequence

from bayesbm.errors import unknown
from bayesbm.portfolio.cells.labels import label_of
from bayesbm.portfolio.database import any_of, literal
from bayesbm.portfolio.options import NO_COLUMN, DataOptions, split_assignment
from bayesbm.portfolio.sheet import Column, Sheet

OUTSIDE = "outside --only"


def selection(options: DataOptions, sheets: Sequence[Sheet]) -> list[str]:
    """The conditions that apply: the user's, or else those of the fit that these files can meet."""

    def is_present(text: str) -> bool:
        return any(sheet.find(split_assignment(text)[0]) for sheet in sheets)

    if not options.only:
        return list(filter(is_present, options.fitted.options.get("only") or ()))  # type: ignore[call-overload]
    given = [text for text in options.only if text != NO_COLUMN]
    if missing := [split_assignment(text)[0] for text in given if not is_present(text)]:
        names = " or ".join(sheet.name for sheet in sheets)
        raise unknown(f"column of {names}", missing[0], [n for s in sheets for n in s.names])
    return given


def is_outside(sheet: Sheet, conditions: Sequence[str]) -> str:
    """Whether a row is left out, as SQL. It needs one of the given values in every column."""
    wanted: dict[Column, list[str]] = defaultdict(list)
    for name, value in map(split_assignment, conditions):
        if column := sheet.find(name):
            wanted[column] += _spellings(sheet, column, label_of(value))
    return any_of(
        f"NOT coalesce({column.text} IN ({', '.join(map(literal, cells))}), false)"
        for column, cells in wanted.items()
    )


def _spellings(sheet: Sheet, column: Column, value: str) -> list[str]:
    """The cells that are this value, in any letter case."""
    levels = sheet.distinct(column)
    test = f"lower(label_of(cell)) = lower({literal(value)})"
    found = sheet.database.rows(f"FROM {levels} WHERE {test}")
    if not found:
        some = sheet.database.rows(f"FROM {levels} WHERE cell <> '' ORDER BY cell LIMIT 500")
        raise unknown(f'value of "{column.name}" in {sheet.name}', value, [c for (c,) in some])
    return [cell for (cell,) in found]
