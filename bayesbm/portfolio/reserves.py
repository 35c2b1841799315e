"""Noticing that the amounts are payments only, while the file also holds their reserves."""

import contextlib
import re

from bayesbm.errors import InputError
from bayesbm.portfolio.cells.numbers import number
from bayesbm.portfolio.listings.listing import Listing
from bayesbm.portfolio.options import NO_COLUMN
from bayesbm.portfolio.sheet import Column, Sheet, plain
from bayesbm.portfolio.spells import Spells

_PAID = r"paid|payment|regle|paye|gezahlt|zahlung"
_RESERVE = r"reserve|outstanding|provision(?!al)|ruckstellung"
_INCURRED = r"incurred|ultimate"
# A smaller share of the payments is not worth a warning.
_MATERIAL = 0.05


def unused_reserves(spells: Spells, listing: Listing | None) -> list[str]:
    """Return a warning if an unused column shows that the claims cost more than the amounts."""
    if spells.options.paid or spells.options.amount == NO_COLUMN:
        return []
    sheet, amount = spells.sheet, spells.layout.column("amount")
    if listing and "amount" in listing.columns:
        sheet, amount = listing.sheet, listing.columns["amount"]
    if amount is None or _is_headed(amount, f"{_INCURRED}|{_RESERVE}"):
        return []
    others = [column for column in sheet.columns if column != amount]
    # Beside a column of payments, the amounts are likely to include the reserves.
    if not _is_headed(amount, _PAID) and any(_is_headed(column, _PAID) for column in others):
        return []
    for column in (column for column in others if _is_headed(column, f"{_INCURRED}|{_RESERVE}")):
        # The user did not ask for this column, so a doubt about its cells must not stop the run.
        with contextlib.suppress(InputError):
            if sheet is spells.sheet and not _is_mostly_empty_without(sheet, column, amount):
                continue
            paid, cost = _total(sheet, amount), _total(sheet, column)
            is_incurred = _is_headed(column, _INCURRED)
            cost += 0 if is_incurred else paid
            if cost > (1 + _MATERIAL) * paid > 0:
                way_out = f'Give --amount "{column.name}"' if is_incurred else "Add them up"
                return [
                    f'{sheet.name}: by the unused column "{column.name}", the amounts in '
                    f'"{amount.name}" are only {paid / cost:.0%} of what the claims cost. '
                    f"{way_out}, or give each year's share as --paid. If the amounts are "
                    "complete, give --paid all."
                ]
    return []


def _is_headed(column: Column, pattern: str) -> bool:
    return bool(re.search(pattern, plain(column.name)))


def _is_mostly_empty_without(sheet: Sheet, column: Column, amount: Column) -> bool:
    """Return whether most rows without an amount have nothing in the column either.

    That tells a reserve for claims from one for unearned premium, or from an outstanding loan.
    """
    has_value, has_amount = (f"(coalesce({number(sheet, c)}, 0) <> 0)" for c in (column, amount))
    share = f"coalesce(avg({has_value}::INTEGER) FILTER (NOT {has_amount}), 0)"
    return sheet.database.row(f"SELECT {share} < 0.5 FROM {sheet.view}")[0]


def _total(sheet: Sheet, column: Column) -> float:
    cell = number(sheet, column)
    total = f"SELECT coalesce(sum({cell}) FILTER (isfinite({cell})), 0) FROM {sheet.view}"
    return sheet.database.row(total)[0]
