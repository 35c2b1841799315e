"""A checked claims file, open in DuckDB as the view `rows`, whatever its size."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, counted
from bayesbm.portfolio import checks
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.sources import Source, attach_directly, attach_tidied
from bayesbm.portfolio.table import cell_text, fault

TARIFF = "(tariff)"
_MEMORY = "2GB"
_WAY_OUT = "Correct them, or leave them out with --drop-invalid."
_REPEAT = "a policy and period that came before"
_MOST_LISTED = 1_000_000


class _NeedsTidyingError(Exception):
    """A direct scan met something that the tidying reader may understand."""


@contextmanager
def open_book(data: Any, options: DataOptions) -> Iterator["Book"]:
    with tempfile.TemporaryDirectory(prefix="bayesbm-") as spill:
        config: dict[str, Any] = {
            "memory_limit": _MEMORY,
            "temp_directory": spill,
            "autoinstall_known_extensions": False,
        }
        with duckdb.connect(config=config) as con:
            con.execute("SET enable_progress_bar = false")
            try:
                yield _open(con, data, options)
            except duckdb.OutOfMemoryException as error:
                raise InputError(f"The data needs more memory or scratch disk: {error}") from None
            except (duckdb.IOException, duckdb.InvalidInputException) as error:
                raise InputError(f"The data cannot be read: {str(error)[:400]}") from None


def _open(con: Any, data: Any, options: DataOptions) -> "Book":
    if source := attach_directly(con, data, options):
        path = Path(data)
        can_tidy = path.is_file() and path.stat().st_size < limits.UNTIDY_FILE_BYTES / (
            8 if source.unit == "row" or path.suffix == ".gz" else 1
        )
        try:
            return Book(con, source, can_tidy)
        except (_NeedsTidyingError, duckdb.InvalidInputException, duckdb.ConversionException):
            if not can_tidy:
                raise
    return Book(con, attach_tidied(con, data, options), can_tidy=False)


class Book:
    """`rows` has policy, period, claims, is_open, exposure, amount, weight and segment.

    `segment` is a row number of `segments`, the distinct combinations of factors and tariff.
    """

    def __init__(self, con: Any, source: Source, can_tidy: bool) -> None:
        self.con, self.source, self._can_tidy = con, source, can_tidy
        self.name, self.roles = source.name, source.options.roles()
        self.set_aside = list(source.table.set_aside) if source.table else []
        self.notes, self.warnings = list(source.notes), list[str]()
        self._keys = [f"f{position}" for position in range(len(source.numeric))] + ["tariff"]
        types = dict(self.query("SELECT column_name, column_type FROM (DESCRIBE source)").values)
        self._faults = checks.faults(source, types["policy"] == "VARCHAR")
        cases = " ".join(f"WHEN {f.test} THEN {i}" for i, f in enumerate(self._faults))
        self._fault_sql = f"CASE {cases} WHEN exposure < 1e-10 THEN -1 END"
        line = "" if source.table else f", row_number() OVER () + {source.first_line - 1} AS line"
        con.execute(
            f"CREATE OR REPLACE VIEW numbered AS SELECT *{line}, {self._fault_sql} AS fault "
            "FROM source"
        )
        census = self._census()
        valid = self._settle_faults(census)
        census = census[census["fault"].isna() | (census["fault"] == -1)]
        if census.empty:
            raise InputError(f"{self.name} has no usable rows.")
        self.first_period, self.last_period = census["first"].min(), census["last"].max()
        self._lay_rows(census, self._settle_repeats(valid))
        self.warnings += checks.suspicions(source, census)
        self.notes.insert(0, self._reading())

    def query(self, sql: str) -> pd.DataFrame:
        return self.con.execute(sql).df()

    @property
    def in_memory(self) -> bool:
        return self.source.table is not None

    def _census(self) -> pd.DataFrame:
        """One pass for faults, segments and ranges."""
        keys = ", ".join(self._keys)
        census = self.query(
            f"SELECT {self._fault_sql} AS fault, {keys}, hash({keys}) AS key, count(*) AS rows, "
            "min(period) AS first, max(period) AS last, max(exposure) AS longest, "
            "sum(exposure) AS exposure, max(claims) AS most, sum(claims) AS claims "
            f"FROM source GROUP BY ALL LIMIT {limits.HISTORIES + 1}"
        )
        limits.enforce("Segments", len(census), limits.HISTORIES, "Band the numeric factors.")
        for key, numeric in zip(self._keys, self.source.numeric.values(), strict=False):
            if not numeric:
                census[key] = census[key].astype(object).str.strip().str.normalize("NFC")
        # A last row that repeats the sums of the others holds half of all the exposure.
        giant = (
            "exposure" in self.roles and 2.01 * census["longest"].max() > census["exposure"].sum()
        )
        giant |= 2.01 * census["most"].max() > census["claims"].sum() > 0
        if self._can_tidy and (giant or (census["fault"] >= 0).any()):
            raise _NeedsTidyingError
        return census.astype({"fault": float})

    def _settle_faults(self, census: pd.DataFrame) -> str:
        """Refuse or set aside the faulty rows. Returns the relation that is left."""
        counts = census.groupby("fault")["rows"].sum()
        if counts.empty:
            return "source"
        marked = self.query(
            f"SELECT line, fault FROM numbered WHERE fault IS NOT NULL "
            f"QUALIFY row_number() OVER (PARTITION BY fault ORDER BY line) <= {_MOST_LISTED} "
            "ORDER BY line"
        )
        messages = []
        for code, group in marked.groupby("fault"):
            rows, lines = int(counts[code]), group["line"].tolist()
            if code < 0:
                self.set_aside += [(line, checks.EMPTY) for line in lines]
                self.notes.append(f"{counted(rows, 'row')} with {checks.EMPTY}: left out of fits.")
            else:
                found = self._faults[int(code)]
                messages.append(self._report(found.column, found.problem, rows, lines))
        self._refuse_or_warn(messages)
        kept = f"coalesce({self._fault_sql}, -1) = -1"
        return f"(FROM source WHERE {kept})" if messages else "source"

    def _report(self, column: str, problem: str, rows: int, lines: list[int]) -> str:
        self.set_aside += [(line, f'"{column}" has {problem}') for line in lines]
        where = f"{self.source.unit} {lines[0]}"
        if table := self.source.table:
            cells = {cell_text(cell) for cell in table.frame.loc[[lines[0]], column]}
            where += f', "{cells.pop()[:60]}"' if len(cells) == 1 and "" not in cells else ""
        return fault(self.name, column, rows, problem, where)

    def _refuse_or_warn(self, messages: list[str], way_out: str = _WAY_OUT) -> None:
        if messages and not self.source.options.drop_invalid:
            raise InputError("\n".join([*messages, way_out]))
        self.warnings += [f"{message} They were left out, as asked." for message in messages]

    def _settle_repeats(self, valid: str) -> str:
        if "policy" not in self.roles:
            return valid
        distinct = "count(DISTINCT period)"
        if self.last_period - self.first_period < 63:
            # One bit a period is far cheaper than a set of them for each policy.
            distinct = f"bit_count(bit_or(1::BIGINT << (period - {self.first_period})::BIGINT))"
        repeats = f"SELECT policy FROM {valid} GROUP BY policy HAVING count(*) > {distinct}"
        self.con.execute(f"CREATE OR REPLACE TABLE repeating AS {repeats}")
        if self.query("FROM repeating LIMIT 1").empty:
            return valid
        if self._can_tidy:
            raise _NeedsTidyingError
        usable = "FROM numbered WHERE coalesce(fault, -1) = -1"
        self.con.execute(
            f"CREATE OR REPLACE TABLE repeats AS SELECT line, period {usable} "
            "AND policy IN (FROM repeating) "
            "QUALIFY row_number() OVER (PARTITION BY policy, period ORDER BY line) > 1"
        )
        lines = self.query("FROM repeats ORDER BY line")["line"].tolist()
        dated = "period" in self.roles
        problem = _REPEAT if dated else "a policy that came before"
        way_out = "Merge them, or keep only the first of each with --drop-invalid."
        self._refuse_or_warn(
            [self._report(self.roles["policy"], problem, len(lines), lines)],
            way_out if dated else f"If they are its years, name the --period column. {way_out}",
        )
        return f"(SELECT * FROM ({usable}) ANTI JOIN repeats USING (line, period))"

    def _lay_rows(self, census: pd.DataFrame, valid: str) -> None:
        groups = census.groupby(self._keys, sort=True)
        segments = groups.size().index.to_frame(index=False)
        segments.columns = pd.Index([*self.source.numeric, TARIFF])
        self.segments = segments if "tariff" in self.roles else segments.drop(columns=TARIFF)
        for name, numeric in self.source.numeric.items():
            if not numeric:
                way_out = "Group its levels."
                limits.enforce(
                    f'Levels of "{name}"', segments[name].nunique(), limits.LEVELS, way_out
                )
        keys = pd.DataFrame({"key": census["key"], "segment": groups.ngroup().astype(np.int32)})
        keys = keys.drop_duplicates()
        if not keys["key"].is_unique:
            raise InputError(f"{self.name}: two segments share a hash. Reorder the factors.")
        self.con.register("segment_keys", keys)
        joined = f"{valid} JOIN segment_keys ON hash({', '.join(self._keys)}) = key"
        is_open = "is_open" if self.source.options.open_cell == "tail" else "false"
        self.con.execute(
            f"CREATE OR REPLACE VIEW rows AS SELECT {'line, ' * self.in_memory}policy, period, "
            f"claims::BIGINT AS claims, {is_open} AS is_open, exposure, weight, "
            "CASE WHEN claims > 0 THEN amount ELSE 0 END AS amount, "
            + (f"segment FROM {joined}" if len(segments) > 1 else f"0 AS segment FROM {valid}")
        )

    def _reading(self) -> str:
        parts = [f'{role} from "{name}"' for role, name in self.roles.items()]
        parts += [
            f'factor "{name}" as {"a number" if numeric else "levels"}'
            for name, numeric in self.source.numeric.items()
        ]
        ending = "" if "exposure" in self.roles else " With no exposure column, a row is one year."
        return f"Read {self.name}: {', '.join(parts)}.{ending}"
