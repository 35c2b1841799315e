"""Keeping only the rows with given values, such as one cover out of several."""

from collections import defaultdict
from collections.abc import Sequence

from bayesbm.errors import InputError, unknown
from bayesbm.portfolio.cells.labels import label_of, look_of
from bayesbm.portfolio.database import any_of, literal
from bayesbm.portfolio.options import NO_COLUMN, DataOptions, split_assignment
from bayesbm.portfolio.sheet import Column, Sheet, plain

OUTSIDE = "outside --only"


def selection(options: DataOptions, sheets: Sequence[Sheet]) -> list[str]:
    """Return the conditions of --only: the user's, and the fit's on columns that the user omits."""

    def name(text: str) -> str:
        return split_assignment(text)[0]

    requested = [text for text in options.only if text != NO_COLUMN]
    fitted: Sequence[str] = options.fitted.options.get("only") or ()  # type: ignore[assignment]
    overruled = {plain(name(text)) for text in requested}
    kept = [t for t in fitted if plain(name(t)) not in overruled and NO_COLUMN not in options.only]
    files = " or ".join(sheet.name for sheet in sheets)
    for text in (t for t in [*requested, *kept] if not any(s.find(name(t)) for s in sheets)):
        if text in requested:
            raise unknown(f"column of {files}", name(text), [n for s in sheets for n in s.names])
        raise InputError(
            f"The fit took only rows with {text}, and {files} has no such column. Give --only none "
            "if all its rows are of that kind, and with it any --only that picks them out."
        )
    return requested + kept


def is_outside(sheet: Sheet, options: DataOptions) -> str:
    """Return SQL for whether --only leaves a row out.

    A row stays if it has one of the given values in every column that is named.
    """
    wanted: dict[Column, list[str]] = defaultdict(list)
    for text in options.only:
        name, value = split_assignment(text)
        if column := sheet.find(name):
            is_fitted = text in (options.fitted.options.get("only") or ())  # type: ignore[operator]
            wanted[column] += _spellings(sheet, column, value, is_fitted)
    return any_of(
        f"NOT coalesce({column.text} IN ({', '.join(map(literal, cells)) or 'NULL'}), false)"
        for column, cells in wanted.items()
    )


def _spellings(sheet: Sheet, column: Column, value: str, may_be_absent: bool) -> list[str]:
    """Return the cells that are this value, in any letter case."""
    cells = [cell for (cell,) in sheet.database.rows(f"FROM {sheet.distinct(column)}") if cell]
    wanted = look_of(label_of(value))
    spellings = [cell for cell in cells if look_of(label_of(cell)) == wanted]
    if not spellings and not may_be_absent:
        raise unknown(f'value of "{column.name}" in {sheet.name}', value, sorted(cells)[:500])
    if not spellings and cells:
        sheet.warnings.append(f'{sheet.name}: no row has the fit\'s "{column.name}", {value}.')
    return spellings
