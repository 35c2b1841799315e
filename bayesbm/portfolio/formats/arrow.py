"""Arrow data: Feather files, and tables of Arrow, Polars and DuckDB.

They are copied to scratch Parquet, so that every type of column means what it does there.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Protocol, runtime_checkable

import duckdb
import pandas as pd
import pyarrow as pa
from pyarrow import feather, parquet

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.portfolio.database import Database
from bayesbm.portfolio.formats.frames import cell_text
from bayesbm.portfolio.formats.parquet import open_parquet
from bayesbm.portfolio.sheet import Sheet

_ROWS_IN_A_GROUP = 250_000


@runtime_checkable
class ArrowTable(Protocol):
    """An Arrow table, a Polars frame, a DuckDB relation, or another that gives Arrow its rows."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


@runtime_checkable
class LazyTable(Protocol):
    """A Polars LazyFrame."""

    def collect_schema(self) -> object: ...

    def collect(self) -> ArrowTable: ...


def as_arrow(table: ArrowTable | LazyTable) -> pa.Table:
    """Evaluate a table. A query is run once here, as a second run may order its rows otherwise."""
    try:
        rows = table if isinstance(table, ArrowTable) else table.collect()
        # Polars' stream has string views, which older versions of Arrow cannot write to Parquet.
        return pa.table(rows.to_arrow() if hasattr(rows, "to_arrow") else rows)
    except (pa.ArrowException, duckdb.Error, OSError) as error:
        raise InputError(f"The {type(table).__name__} cannot be read: {error}") from None


def open_arrow_table(database: Database, table: pa.Table) -> Sheet:
    return _open_parts(database, "Table", table.schema, [table])


def open_feather(database: Database, path: Path) -> Sheet:
    with pa.OSFile(str(path)) as file:
        start = file.read(4)
        file.seek(0)
        try:
            if start == b"FEA1":
                table = feather.read_table(file)
                return _open_parts(database, path.name, table.schema, [table])
            if start == b"ARRO":
                reader = pa.ipc.open_file(file)
                batches = map(reader.get_batch, range(reader.num_record_batches))
            else:
                batches = reader = pa.ipc.open_stream(file)
            return _open_parts(database, path.name, reader.schema, batches)
        except (pa.ArrowInvalid, OSError) as error:
            raise InputError(
                f"{path.name}: the Arrow data is damaged ({error}). Save or copy it again."
            ) from None


def _open_parts(
    database: Database, name: str, schema: pa.Schema, batches: Iterable[pa.Table | pa.RecordBatch]
) -> Sheet:
    limits.enforce(f"Columns in {name}", len(schema), limits.COLUMNS)
    if not schema.names:
        raise InputError(f"{name} has no columns.")
    unstorable = [position for position, field in enumerate(schema) if not _is_storable(field)]
    stored = _with_texts(pa.Table.from_batches([], schema), unstorable).schema
    with database.working_copy(name) as path, parquet.ParquetWriter(path, stored) as writer:
        for batch in batches:
            writer.write_table(_with_texts(pa.table(batch), unstorable), _ROWS_IN_A_GROUP)
    sheet = open_parquet(database, path)
    factors = {" ".join(f.name.split()) for f in schema if pa.types.is_dictionary(f.type)}
    sheet.columns = [replace(c, is_labels=c.name in factors) for c in sheet.columns]
    return sheet


def _is_storable(field: pa.Field) -> bool:
    """Return whether Parquet has a type for the column. It has none for DuckDB's intervals."""
    try:
        parquet.ParquetWriter(pa.BufferOutputStream(), pa.schema([field])).close()
    except pa.ArrowNotImplementedError:
        return False
    return True


def _with_texts(table: pa.Table, positions: list[int]) -> pa.Table:
    """Replace the columns at these positions by their cells' texts."""
    for position in positions:
        texts = pa.array(map(cell_text, table[position].to_pylist()), pa.large_string())
        table = table.set_column(position, table.schema.names[position], texts)
    return table


def as_frames(table: pa.Table) -> Iterator[pd.DataFrame]:
    """Yield the table's values in blocks of rows, whatever its own chunks and dictionaries are."""
    for start in range(0, len(table), _ROWS_IN_A_GROUP):
        columns = [
            column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
            for column in table.slice(start, _ROWS_IN_A_GROUP).columns
        ]
        yield pd.DataFrame({n: column.to_pandas() for n, column in enumerate(columns)})
