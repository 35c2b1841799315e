"""The cells of a table: which histories they are, and why some have no value."""

from typing import Any

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, check_range, to_numbers
from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.numerics import Array


def check_table_size(max_years: int, max_claims: int, by_year: bool) -> None:
    check_range("max_years", max_years, 0, limits.YEARS)
    check_range("max_claims", max_claims, 0, limits.CLAIMS)
    size = by_year * max_years * (max_claims + 1)
    limits.enforce("Cells in the table", size, limits.TABLE_CELLS, "Ask for fewer.")


def table_cells(
    model: Family, max_years: int, max_claims: int, amounts: Array | None, rows: int
) -> History:
    """The newcomer, then every history of a table. Claim sizes have no years.

    `amounts` has one row for each claim count from 1, and a column for each amount to show.
    """
    check_table_size(max_years, max_claims, model.outcome.counts)
    years = np.arange(1, max_years + 1) if model.outcome.counts else np.zeros(1)
    claims, totals = np.arange(max_claims + 1), np.zeros(max_claims + 1)
    size = len(years) * (len(claims) if amounts is None else 1 + amounts.size)
    limits.enforce("Cells in the table", size, limits.TABLE_CELLS, "Ask for fewer.")
    limits.enforce("Cells × draws", size * rows, limits.CELL_DRAWS, "Ask for fewer.")
    if amounts is not None:
        claims = np.r_[0, np.repeat(claims[1:], amounts.shape[1])]
        totals = np.r_[0, amounts.ravel()]
    if not model.outcome.counts:
        return History.of(0.0, claims, totals)
    repeat = len(years)
    return History.of(
        np.r_[0, np.repeat(years, len(claims))],
        np.r_[0, np.tile(claims, repeat)],
        np.r_[0, np.tile(totals, repeat)],
    )


def amount_grid(sizes: Family, max_claims: int, amounts: Any) -> Array:
    """The amounts to show for each claim count. By default each claim is a typical one."""
    check_range("max_claims", max_claims, 0, limits.CLAIMS)
    if amounts is not None:
        listed = np.unique(to_numbers(amounts, "Amounts"))
        if not (listed.size and listed.min() > 0):
            raise InputError(f"Amounts must be positive, not {amounts}.")
        return np.broadcast_to(listed, (max_claims, len(listed)))
    typical = float(np.mean(sizes.prior_mean()))
    if np.isnan(typical):
        raise InputError(f"{sizes.describe()} has no mean claim size. Give the amounts to show.")
    return sizes.outcome.summary_of(np.arange(1, max_claims + 1), typical)[:, None]


def cell_frame(model: Family, cells: History, with_amount: bool) -> pd.DataFrame:
    years = (
        cells.years.astype(int) if model.outcome.counts else pd.array([None] * len(cells), "Int64")
    )
    frame = pd.DataFrame({"years": years, "claims": cells.claims})
    return frame.assign(amount=cells.amount) if with_amount else frame


def explain_missing(reasons: Array, values: Array, what: str) -> list[str]:
    """Warnings about the cells that have no value. Raises if none has one."""
    missing = np.isnan(values)
    causes = list(dict.fromkeys(reasons[missing]))
    if missing.all():
        raise InputError(f"No {what} exists here: it {causes[-1]}.")
    if not missing.any():
        return []
    return [f"{missing.sum()} of {missing.size} cells have no {what}. The first {causes[0]}."]
