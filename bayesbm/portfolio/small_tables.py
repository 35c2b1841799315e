"""The small tables that settings refer to: rules, a grid of risks, shares, and groups' ratios."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, counted
from bayesbm.numerics import Array
from bayesbm.portfolio.cells.numbers import claim_count, number
from bayesbm.portfolio.database import open_database
from bayesbm.portfolio.notes import refuse_garbled
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.sheet import Sheet, plain
from bayesbm.portfolio.sources import Source, open_sheet
from bayesbm.portfolio.totals import Shape
from bayesbm.portfolio.untidy import set_aside_untidy


class SmallTable:
    """A sheet whose columns are taken into memory, by their names."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet, self.name, self.columns = sheet, sheet.name, sheet.names
        self.notes = sheet.notes + sheet.warnings
        self.set_aside = sheet.set_aside
        texts = (f"coalesce(trimmed({c.text}), '') AS {c.sql}" for c in sheet.columns)
        cells = self._select(", ".join(["line", *texts]))
        self._lines = cells.pop("line").to_numpy()
        self.texts = cells.set_axis(self.columns, axis=1).astype(object)

    def __len__(self) -> int:
        return len(self._lines)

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

    def numbers_where(self, name: str, is_needed: Array) -> Array:
        """0 in the other rows, whatever they hold."""
        return self._finite(name, number(self._sheet, self._sheet.column(name)), is_needed)

    def labels(self, name: str) -> Array:
        labels = self._select(f"label_of({self._sheet.column(name).text}) AS label")["label"]
        self.reject(name, labels.isna(), "no name")
        refuse_garbled(self._sheet, name, "|".join(labels.unique()))
        return labels.to_numpy(object)

    def counts(self, name: str) -> Array:
        """An open cell is read as its least count."""
        return self._finite(name, claim_count(self._sheet, self._sheet.column(name))[0])

    def _finite(self, name: str, sql: str, is_needed: Array | bool = True) -> Array:
        values = self._select(f"{sql} AS value")["value"].to_numpy(float, na_value=np.nan)
        values = np.where(is_needed, values, 0)
        self.reject(name, ~np.isfinite(values), "no number")
        return values

    def reject(self, name: str, mask: Array | pd.Series, problem: str) -> None:
        """Raise an error that names the first of the marked rows, if there are any."""
        if (lines := self._lines[np.asarray(mask, bool)]).size:
            column = self._sheet.column(name)
            found = self._sheet.describe(column, len(lines), problem, lines[0], quote=True)
            raise InputError(f"{found} Correct them.")


@contextmanager
def open_small(
    source: Source,
    headings: set[str],
    summed: Sequence[str] = (),
    page: str | None = None,
    most_rows: int = limits.GRID_POINTS,
    options: DataOptions | None = None,
) -> Iterator[SmallTable]:
    """`summed` has the possible names of the one column that a totals row would add up."""
    options = options or DataOptions()
    encoding, decimal = options.encoding, options.decimal
    with open_database() as database:
        sheet = open_sheet(
            database, source, lambda text: plain(text) in headings, page, encoding, decimal
        )
        sheet.with_rows()
        limits.enforce(f"Columns in {sheet.name}", len(sheet.columns), limits.SMALL_TABLE_COLUMNS)
        columns = [sheet.column(name) for name in sheet.names]
        shape = Shape(keys=columns[:1], wordless=columns[:1], is_weighted=True)
        if total := sheet.find(*summed):
            shape.sums = {total: number(sheet, total, whole=summed[0] == "policies")}
            shape.keys = [c for c in columns if c != total and plain(c.name) in headings]
            shape.wordless = shape.keys
        shape.elsewhere = [column for column in columns[:3] if column not in [*shape.keys, total]]
        set_aside_untidy(sheet, shape, options.totals)
        (rows,) = database.row(f"SELECT count(*) FROM {sheet.view}")
        if "class" in headings and sheet.find("class", "level") and "entry" in headings:
            limits.enforce(f"Classes in {sheet.name}", rows, limits.CLASSES)
        limits.enforce(f"Rows in {sheet.name}", rows, most_rows)
        yield SmallTable(sheet)


def read_grid(source: Source) -> dict[str, Array]:
    with open_small(source, {"frequency", "weight"}, ("weight", "probability")) as table:
        frequency, weight = table.require("frequency"), table.require("weight", "probability")
        found = {"frequency": table.numbers(frequency), "weight": table.numbers(weight)}
        table.reject(frequency, found["frequency"] <= 0, "a frequency that is not positive")
        table.reject(weight, found["weight"] < 0, "a negative weight")
    return found


def read_ratios(
    source: Source, group: str, ratio: str, weight: str | None, options: DataOptions
) -> tuple[pd.DataFrame, str, list[str]]:
    """Rows of group, ratio and weight; the file's name; and notes on how it was read."""
    named = [name for name in (group, ratio, weight) if name is not None]
    if len({*map(plain, named)}) < len(named):
        raise InputError(f"The group, the ratio and the weight need a column each, not {named}.")
    reading = (options.sheet, limits.RATIO_ROWS, options)
    with open_small(source, {*map(plain, named)}, named[2:], *reading) as table:
        weights = np.ones(len(table))
        if weight is not None:
            weights = table.numbers(weight)
            table.reject(weight, weights < 0, "a negative weight")
            is_total = np.isclose(2 * weights, weights.sum(), rtol=1e-9) & (len(weights) > 4)
            if options.totals != "keep" and weights.any():
                problem = "half of all weight, as a total has (for data, give --totals keep)"
                table.reject(weight, is_total, problem)
        ratios = table.numbers_where(ratio, weights > 0)
        rows = pd.DataFrame({"group": table.labels(group), "ratio": ratios, "weight": weights})
        gone = [
            f"Left out, as {why}: {counted(len(own), 'row')}."
            for why, own in table.set_aside.items()
        ]
        return rows, table.name, table.notes + gone


def read_shares(source: Source) -> pd.DataFrame:
    """Policies by years insured and claims. An open cell is read as its least count."""
    with open_small(source, {"years", "claims", "policies"}, ("policies", "share")) as table:
        years, claims = table.require("years"), table.require("claims")
        policies = table.require("policies", "share")
        shares = pd.DataFrame(
            {
                "years": table.numbers(years),
                "claims": table.counts(claims),
                "policies": table.numbers(policies, whole=True),
            }
        )
        for name, (role, column) in zip((years, claims, policies), shares.items(), strict=True):
            fractional = (column % 1 != 0) & (role != "policies")
            table.reject(name, (column < 0) | fractional, "a negative or fractional value")
        most = limits.CLAIMS_PER_HISTORY
        table.reject(claims, shares["claims"] > most, f"more claims than the limit of {most:,}")
        table.reject(claims, shares.duplicated(["years", "claims"]), "a cell that came before")
    return shares.astype({"years": int, "claims": int})
