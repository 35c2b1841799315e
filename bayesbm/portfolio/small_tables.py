"""The small tables that settings refer to: a grid of risks, and observed shares."""

from typing import Any

import pandas as pd

from bayesbm.portfolio import values
from bayesbm.portfolio.table import Table, drop_labelled_totals, plain, read_table


def read_small(source: Any, headings: set[str], sheet: str | None = None) -> Table:
    table = read_table(source, lambda text: plain(text) in headings, sheet=sheet)
    for name in table.frame:
        table.column(name)
    drop_labelled_totals(table, table.frame.columns)
    return table


def read_grid(source: Any) -> dict[str, Any]:
    table = read_small(source, {"frequency", "weight"})
    frequency, weight = table.require("frequency"), table.require("weight", "probability")
    _drop_bare_total(table, frequency, weight)
    found = {"frequency": values.required_numbers(table, frequency)}
    found["weight"] = values.required_numbers(table, weight)
    table.reject(frequency, found["frequency"] <= 0, "a frequency that is not positive")
    table.reject(weight, found["weight"] < 0, "a negative weight")
    return found


def read_shares(source: Any) -> pd.DataFrame:
    """Policies by years insured and claims. An open cell is read as its least count."""
    table = read_small(source, {"years", "claims", "policies"})
    names = [table.require("years"), table.require("claims"), table.require("policies", "share")]
    _drop_bare_total(table, names[1], names[2])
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
    table.reject(names[1], shares.duplicated(["years", "claims"]), "a cell that came before")
    return shares.astype({"years": int, "claims": int})


def _drop_bare_total(table: Table, key: str, summed: str) -> None:
    column = values.numbers(table, summed)
    blank = not values.texts(table.frame[key]).iloc[-1].strip()
    if blank and abs(column[-1] - column[:-1].sum()) <= 1e-4 * column[-1]:
        table.leave_out(table.frame.index == table.frame.index[-1], "totals row")
