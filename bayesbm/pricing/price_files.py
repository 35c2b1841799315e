"""Priced policies to CSV, Parquet or Excel, a batch at a time."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, parquet

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.files import atomic_file, write_behind
from bayesbm.table_files import SHEET_ROWS, spreadsheet_csv, write_workbook

_PREVIEW = 20
_FEW_VALUES = ("claims", "class", "next_class")


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".parquet", ".xlsx"):
        raise InputError(f"{path.name}: the output must end in .csv, .parquet or .xlsx.")


def deliver_prices(
    path: Path | None, batches: Iterator[pa.Table], warnings: list[str]
) -> pd.DataFrame:
    """Return all the rows; or with a path, write them there and return only the first few."""
    if path:
        return write_prices(path, batches, warnings).head(_PREVIEW)
    return pa.concat_tables(batches).to_pandas()


def write_prices(path: Path, batches: Iterator[pa.Table], warnings: list[str]) -> pd.DataFrame:
    """Write every batch, and return the first. Adds to `warnings` what the format called for."""
    first = next(batches)
    batches = itertools.chain([first], batches)
    suffix = path.suffix.lower()
    with atomic_file(path) as draft:
        if suffix == ".xlsx":
            _write_excel(draft, batches, warnings)
        elif suffix == ".csv":
            _write_csv(draft, first.schema, batches, warnings)
        else:
            schema = first.schema.with_metadata({"bayesbm_warnings": "\n".join(warnings)})
            few = [name for name in schema.names if name in _FEW_VALUES]
            with parquet.ParquetWriter(draft, schema, use_dictionary=few) as writer:
                write_behind(batches, writer.write_table)
    return first.slice(0, 100).to_pandas()


def _write_excel(path: Path, batches: Iterator[pa.Table], warnings: list[str]) -> None:
    frames: list[pd.DataFrame] = []
    for batch in batches:
        # As text, since Excel rounds long numbers.
        frames.append(batch.to_pandas().astype({"policy": str}))
        limits.enforce(
            "Rows on a sheet", sum(map(len, frames)), SHEET_ROWS, "Write CSV or Parquet."
        )
    write_workbook(path, {"Premiums": pd.concat(frames)}, warnings)


def _write_csv(
    path: Path, schema: pa.Schema, batches: Iterator[pa.Table], warnings: list[str]
) -> None:
    """Write a CSV file for other systems. Identifiers are never altered, even if like formulas."""
    risky = 0
    with path.open("wb") as handle:
        handle.write(spreadsheet_csv(pd.DataFrame(columns=schema.names)).encode())
        options = csv.WriteOptions(include_header=False)
        with csv.CSVWriter(handle, schema, write_options=options) as writer:
            for batch in batches:
                writer.write_table(batch)
                if not pa.types.is_integer(schema.field("policy").type):
                    texts = batch["policy"].cast(pa.string())
                    risky += pc.sum(pc.match_substring_regex(texts, r"^\s*[=+@-]")).as_py()
    if risky:
        warnings.append(
            f"{risky:,} identifiers begin like a formula and are written unchanged. "
            "To open the prices in a spreadsheet, write .xlsx instead."
        )
