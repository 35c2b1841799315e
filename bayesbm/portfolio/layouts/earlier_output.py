"""Reading a book that `price` or `renew` wrote, without a column changing its meaning.

Those files have fixed headings, and a book's tariff may have had one of them, such as base_rate.
The tariff is then written as input_base_rate, and is read back from there.
"""

from collections.abc import Iterable

from bayesbm.portfolio.cells.numbers import number
from bayesbm.portfolio.sheet import Column, Sheet, plain

_INPUT = "input_"
_PRICED = ("base_rate", "relativity", "premium", "years", "lower", "upper")
_RENEWED = ("class", "relativity", "change", "premium", "expected_cost", "assumed")


def kept_heading(tariff: Column | None, written: Iterable[str]) -> str | None:
    """Return the tariff's heading prefixed with `input_` if `written` has that heading, or None."""
    is_taken = tariff and plain(tariff.name) in map(plain, written)
    return _INPUT + tariff.name if tariff and is_taken else None


def is_result(sheet: Sheet, column: Column) -> bool:
    """Return whether the sheet is an output of `price` or `renew`, which computed `column`."""
    computed: tuple[str, ...] = ()
    if all(map(sheet.find, ("next_class", "next_relativity", "change"))):
        # Without a fit, a renewal's base rate is the tariff itself.
        computed = (*_RENEWED, *(["base_rate"] if sheet.find("expected_cost") else []))
    elif all(map(sheet.find, ("policy", "base_rate", "relativity", "premium", "years"))):
        computed = _PRICED
    return plain(column.name) in map(plain, computed)


def is_lost_tariff(sheet: Sheet, tariff: Column | None) -> bool:
    """Return whether an earlier output overwrote the tariff's column and kept no `input_` copy."""
    return bool(tariff and is_result(sheet, tariff) and not sheet.find(_INPUT + tariff.name))


def tariff_cell(sheet: Sheet, tariff: Column) -> str:
    """Return the tariff as SQL.

    Rows that were added to an output have it in the ordinary column.
    """
    cell, kept = number(sheet, tariff), sheet.find(_INPUT + tariff.name)
    return f"coalesce({number(sheet, kept)}, {cell})" if kept else cell


def describe_results(sheet: Sheet, tariff: Column | None, factors: Iterable[Column]) -> None:
    """Add a note or a warning for any input that stands under the heading of an output."""
    doubted = [column for column in dict.fromkeys(factors) if is_result(sheet, column)]
    if tariff and (kept := sheet.find(_INPUT + tariff.name)):
        sheet.notes.append(
            f'{sheet.name}: the tariff is read from "{kept.name}", as "{tariff.name}" is a result '
            "that bayesbm wrote. Make any change to the tariff there."
        )
    elif tariff and is_result(sheet, tariff):
        doubted.append(tariff)
    for column in doubted:
        sheet.warnings.append(
            f'{sheet.name} has the headings of a file that bayesbm wrote, in which "{column.name}" '
            "is a result. If the book's own column of that name is meant, put it back."
        )
