"""The small tables that settings refer to: a grid of risks, and observed shares."""

from typing import Any

import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.portfolio import values
from bayesbm.portfolio.table import Table, cell_text, drop_labelled_totals, plain, read_table


def read_small(source: Any, headings: set[str], sheet: str | None = None) -> Table:
    table = read_table(source, lambda text: plain(text) in headings, sheet=sheet)
    limits.enforce(f"Columns in {table.name}", table.frame.shape[1], limits.SMALL_TABLE_COLUMNS)
    for name in table.frame:
        table.column(name)
    drop_labelled_totals(table, table.frame.columns)
    if table.frame.empty:
        raise InputError(f"{table.name} has no rows of data besides its totals.")
    return table


def read_grid(source: Any) -> dict[str, Any]:
    table = read_small(source, {"frequency", "weight"})
    frequency, weight = table.require("frequency"), table.require("weight", "probability")
    _keep_data_rows(table, frequency, weight)
    found = {"frequency": values.required_numbers(table, frequency)}
    found["weight"] = values.required_numbers(table, weight)
    table.reject(frequency, found["frequency"] <= 0, "a frequency that is not positive")
    table.reject(weight, found["weight"] < 0, "a negative weight")
    return found


def read_shares(source: Any) -> pd.DataFrame:
    """Policies by years insured and claims. An open cell is read as its least count."""
    table = read_small(source, {"years", "claims", "policies"})
    names = [table.require("years"), table.require("claims"), table.require("policies", "share")]
    _keep_data_rows(table, names[1], names[2])
    shares = pd.DataFrame(
        {
            "years": values.required_numbers(table, names[0]),
            "claims": values.claim_counts(table, names[1])[0],
            "policies": values.required_numbers(table, names[2], whole=True),
        }
    )
    for name, (role, column) in zip(names, shares.items(), strict=True):
        fractional = (column % 1 != 0) & (role != "policies")
        table.reject(name, ~(column >= 0) | fractional, "a negative, fractional or missing value")
    most = limits.CLAIMS_PER_HISTORY
    table.reject(names[1], shares["claims"] > most, f"more claims than the limit of {most:,}")
    table.reject(names[1], shares.duplicated(["years", "claims"]), "a cell that came before")
    return shares.astype({"years": int, "claims": int})


def _keep_data_rows(table: Table, key: str, summed: str) -> None:
    """Refuse too many rows before parsing any, and set aside a last one that is their sum."""
    blank = not cell_text(table.frame[key].iloc[-1]).strip()
    limits.enforce(f"Rows in {table.name}", len(table.frame) - blank, limits.GRID_POINTS)
    column = values.numbers(table, summed)
    if blank and abs(column[-1] - column[:-1].sum()) <= 1e-4 * column[-1]:
        table.leave_out(table.frame.index == table.frame.index[-1], "totals row")
