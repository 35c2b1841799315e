"""The small tables that settings refer to: rules, a grid of risks, and shares."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.numerics import Array
from bayesbm.portfolio.cells.numbers import claim_count, count_heading, number
from bayesbm.portfolio.database import Database, open_database
from bayesbm.portfolio.formats.header import HeadingTest
from bayesbm.portfolio.layouts.totals import Shape
from bayesbm.portfolio.layouts.untidy import set_aside_untidy
from bayesbm.portfolio.notes import refuse_garbled
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.sheet import Column, Sheet, plain
from bayesbm.portfolio.sources import Source, open_sheet
from bayesbm.progress import LOGGER


class SmallTable:
    """A sheet whose columns are taken into memory, by their names."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet, self.name, self.columns = sheet, sheet.name, sheet.names
        self.notes = sheet.notes + sheet.warnings
        texts = (f"coalesce(trimmed({c.text}), '') AS {c.sql}" for c in sheet.columns)
        cells = self._select(", ".join(["line", *texts]))
        self.lines = cells.pop("line").to_numpy()
        self.texts = cells.set_axis(self.columns, axis=1).astype(object)

    def __len__(self) -> int:
        return len(self.lines)

    def log_warnings(self) -> None:
        """Log the sheet's warnings, for a table that has no result to carry them."""
        for text in self._sheet.warnings:
            LOGGER.warning("%s", text)

    def _select(self, columns: str) -> pd.DataFrame:
        return self._sheet.database.frame(f"SELECT {columns} FROM {self._sheet.view} ORDER BY line")

    def find(self, *names: str) -> str | None:
        column = self._sheet.find(*names)
        return column.name if column else None

    def require(self, *names: str) -> str:
        return self.find(*names) or self._sheet.column(names[0]).name

    def numbers(self, name: str, *, whole: bool = False, percent: float = 100) -> Array:
        column = self._sheet.column(name)
        return self._finite(name, number(self._sheet, column, whole=whole, percent=percent))

    def cell_numbers(self, name: str, *, whole: bool = False) -> Array:
        """Return a column as numbers, with NaN for an empty cell and infinity for other text."""
        return self._values(number(self._sheet, self._sheet.column(name), whole=whole))

    def labels(self, name: str) -> Array:
        label = f"label_of({self._sheet.column(name).text})"
        cells = self._select(f"{label} AS label, coalesce(is_error({label}), true) AS is_unnamed")
        labels = cells["label"]
        self.reject(name, cells["is_unnamed"], "no name")
        refuse_garbled(self._sheet, name, "|".join(labels.unique()))
        return labels.to_numpy(object)

    def counts(self, name: str) -> Array:
        """Return a column of claim counts. An open cell such as 8+ is read as its lower bound."""
        return self._finite(name, claim_count(self._sheet, self._sheet.column(name))[0])

    def _values(self, sql: str) -> Array:
        return self._select(f"{sql} AS value")["value"].to_numpy(float, na_value=np.nan)

    def _finite(self, name: str, sql: str) -> Array:
        values = self._values(sql)
        self.reject(name, ~np.isfinite(values), "no number")
        return values

    def reject(self, name: str, mask: Array | pd.Series, problem: str) -> None:
        """Raise an error that names the first of the marked rows, if there are any."""
        if (lines := self.lines[np.asarray(mask, bool)]).size:
            column = self._sheet.column(name)
            fault = self._sheet.describe(column, len(lines), problem, lines[0], quote=True)
            raise InputError(f"{fault} Correct them.")


def open_small_sheet(
    database: Database,
    source: Source,
    is_heading: HeadingTest,
    page: str | None,
    options: DataOptions,
) -> Sheet:
    sheet = open_sheet(database, source, is_heading, page, options.encoding, options.decimal)
    limits.enforce(f"Columns in {sheet.name}", len(sheet.columns), limits.SMALL_TABLE_COLUMNS)
    return sheet.with_rows()


@contextmanager
def open_small(
    source: Source,
    headings: set[str],
    summed: Sequence[str] = (),
    page: str | None = None,
    most_rows: int = limits.GRID_POINTS,
    options: DataOptions | None = None,
) -> Iterator[SmallTable]:
    """Open a small table, without the rows that are not data.

    `headings` identify its header, and are spelt as `plain` gives them. `summed` has the possible
    names of the one column that a totals row would add up.
    """
    options = options or DataOptions()
    with open_database() as database:
        sheet = open_small_sheet(
            database, source, lambda text: plain(text) in headings, page, options
        )
        columns = [sheet.column(name) for name in sheet.names]
        shape = Shape(keys=columns[:1], wordless=columns[:1], is_weighted=True)
        if totals := _summed_columns(sheet, summed):
            shape.sums = {c: number(sheet, c, whole=summed[0] == "policies") for c in totals}
            shape.keys = [c for c in columns if c not in totals and plain(c.name) in headings]
            shape.wordless = shape.keys
            shape.numbers = {key: _key_numbers(sheet, key) for key in shape.keys}
        shape.elsewhere = [column for column in columns[:3] if column not in [*shape.keys, *totals]]
        set_aside_untidy(sheet, shape, options.totals)
        rows = sheet.row_count()
        if "class" in headings and sheet.find("class", "level") and "entry" in headings:
            limits.enforce(f"Classes in {sheet.name}", rows, limits.CLASSES)
        limits.enforce(f"Rows in {sheet.name}", rows, most_rows)
        yield SmallTable(sheet)


def _key_numbers(sheet: Sheet, key: Column) -> str:
    return claim_count(sheet, key)[0] if plain(key.name) == "claims" else number(sheet, key)


def _summed_columns(sheet: Sheet, names: Sequence[str]) -> list[Column]:
    """Return the column with one of these names, or else the columns headed by a claim count."""
    if total := sheet.find(*names):
        return [total]
    return [column for column in sheet.columns if names and count_heading(column.name)]


def read_grid(source: Source) -> dict[str, Array]:
    with open_small(source, {"frequency", "weight"}, ("weight", "probability")) as table:
        table.log_warnings()
        frequency, weight = table.require("frequency"), table.require("weight", "probability")
        grid = {"frequency": table.numbers(frequency), "weight": table.numbers(weight)}
        table.reject(frequency, grid["frequency"] <= 0, "a frequency that is not positive")
        table.reject(weight, grid["weight"] < 0, "a negative weight")
    return grid


def read_shares(source: Source) -> pd.DataFrame:
    """Read the policies by years insured and claims. An open cell is read as its lower bound."""
    with open_small(source, {"years", "claims", "policies"}, ("policies", "share")) as table:
        table.log_warnings()
        counts = {name: count[0] for name in table.columns if (count := count_heading(name))}
        is_across = len(counts) > 1 and not table.find("claims")
        shares = _shares_across(table, counts) if is_across else _shares_down(table)
    return shares.astype({"years": int, "claims": int})


def _whole_numbers(table: SmallTable, name: str, values: Array) -> Array:
    table.reject(name, (values < 0) | (values % 1 != 0), "a negative or fractional value")
    return values


def _policies(table: SmallTable, name: str) -> Array:
    policies = table.cell_numbers(name, whole=True)
    table.reject(name, np.isinf(policies), "no number")
    table.reject(name, policies < 0, "a negative value")
    return policies


def _shares_down(table: SmallTable) -> pd.DataFrame:
    years, claims = table.require("years"), table.require("claims")
    policies = table.require("policies", "share")
    shares = pd.DataFrame(
        {
            "years": _whole_numbers(table, years, table.numbers(years)),
            "claims": _whole_numbers(table, claims, table.counts(claims)),
            "policies": _policies(table, policies),
        }
    )
    table.reject(policies, shares["policies"].isna(), "no number")
    most = limits.CLAIMS_PER_HISTORY
    table.reject(claims, shares["claims"] > most, f"more claims than the limit of {most:,}")
    table.reject(claims, shares.duplicated(["years", "claims"]), "a cell that came before")
    return shares


def _shares_across(table: SmallTable, counts: dict[str, int]) -> pd.DataFrame:
    """Return `years`, `claims` and `policies` from a table with a column for each claim count.

    The table has a row for each number of years. `counts` maps its headings to their claim counts.
    """
    if len(set(counts.values())) < len(counts):
        raise InputError(f"{table.name}: two columns hold the same number of claims.")
    name = table.require("years")
    years = _whole_numbers(table, name, table.numbers(name))
    table.reject(name, pd.Series(years).duplicated(), "a number of years that came before")
    cells = (
        pd.DataFrame({"years": years, "claims": count, "policies": _policies(table, heading)})
        for heading, count in counts.items()
    )
    # A pivot table leaves a cell empty where it has no policies.
    return pd.concat(cells).dropna().sort_values(["years", "claims"], ignore_index=True)
