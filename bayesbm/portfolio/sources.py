"""Opening any file or table in memory as a `Sheet`. Every input is read through this module."""

import hashlib
import os
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.files import PathLike
from bayesbm.portfolio.cells import labels, numbers
from bayesbm.portfolio.database import Database
from bayesbm.portfolio.formats import compression
from bayesbm.portfolio.formats.arrow import (
    ArrowTable,
    LazyTable,
    as_arrow,
    as_frames,
    open_arrow_table,
    open_feather,
)
from bayesbm.portfolio.formats.frames import open_columns, open_frame
from bayesbm.portfolio.formats.header import Header, HeadingTest
from bayesbm.portfolio.formats.parquet import files_of, open_parquet
from bayesbm.portfolio.formats.r_data import read_r
from bayesbm.portfolio.formats.recognition import format_of
from bayesbm.portfolio.formats.sas_spss import read_sas_or_spss
from bayesbm.portfolio.formats.stata import read_stata
from bayesbm.portfolio.formats.text import open_text_sheet
from bayesbm.portfolio.formats.workbook import open_workbook
from bayesbm.portfolio.sheet import Sheet
from bayesbm.progress import LOGGER

Source: TypeAlias = PathLike | pd.DataFrame | ArrowTable | LazyTable


def evaluated(source: object) -> PathLike | pd.DataFrame | pa.Table:
    """Return a source that gives the same rows each time that it is read."""
    if isinstance(source, str | os.PathLike | pd.DataFrame):
        return source
    if isinstance(source, ArrowTable | LazyTable) and not isinstance(source, pd.Series):
        return as_arrow(source)
    raise InputError(
        "Data is a file, a pandas or Polars frame, an Arrow table or a DuckDB relation, not "
        f"{type(source).__name__}."
    )


def open_sheet(
    database: Database,
    source: Source,
    is_heading: HeadingTest,
    page: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Sheet:
    """Open a source as a sheet. `is_heading` tells the header's cells from titles above it."""
    database.execute(labels.MACROS + numbers.MACROS)
    source = evaluated(source)
    if isinstance(source, pd.DataFrame):
        sheet = open_frame(database, source)
    elif isinstance(source, pa.Table):
        sheet = open_arrow_table(database, source)
    else:
        sheet = _open_file(database, Path(source), is_heading, page, encoding)
    sheet.decimal = decimal
    sheet.columns = [
        replace(column, name=column.name or f"column {position}")
        for position, column in enumerate(sheet.columns, start=1)
        if column.name or sheet.has(f"NOT {column.is_blank}")
    ]
    return sheet


def _open_file(
    database: Database, path: Path, is_heading: HeadingTest, page: str | None, encoding: str | None
) -> Sheet:
    form = format_of(path)
    if page is not None and form not in ("workbook", "R"):
        LOGGER.warning('%s has no sheets, so the sheet "%s" was not looked for.', path.name, page)
    if form == "text":
        return _below_header(*open_text_sheet(database, path, is_heading, encoding))
    if path.is_file() and compression.is_compressed(path):
        path = _unpacked_copy(database, path)
        # A workbook and an archive begin alike.
        if compression.is_compressed(path):
            raise InputError(f"{path.name} holds another archive. {compression.UNPACK_IT}")
    if form == "workbook":
        return _below_header(*open_workbook(database, path, is_heading, page))
    if form == "Parquet":
        return open_parquet(database, path)
    if form in ("Feather", "Arrow stream"):
        return open_feather(database, path)
    if form == "Stata":
        columns = read_stata(path)
    elif form == "R":
        columns = read_r(path, page, encoding)
    else:
        columns = read_sas_or_spss(path, form, encoding)
    limits.enforce(f"Columns in {path.name}", len(columns), limits.COLUMNS)
    return open_columns(database, path.name, columns)


def _unpacked_copy(database: Database, path: Path) -> Path:
    """Unpack a file to scratch space, as formats other than text need random access."""
    with database.working_copy(path.name) as copy, copy.open("wb") as handle:
        handle.writelines(compression.chunks(path))
    return copy


def _below_header(sheet: Sheet, header: Header) -> Sheet:
    if header.lines_above:
        sheet.set_aside["above the header"] = np.array(header.lines_above)
    return sheet


def digest_of(*inputs: Source | None) -> str:
    """Return the SHA-256 of the files' bytes, or of the values of a table in memory."""
    digest = hashlib.sha256()
    for data in (evaluated(source) for source in inputs if source is not None):
        if isinstance(data, pd.DataFrame):
            digest.update(_row_hashes(data).to_numpy().tobytes())
        elif isinstance(data, pa.Table):
            for rows in as_frames(data):
                digest.update(_row_hashes(rows).to_numpy().tobytes())
        else:
            for file in files_of(Path(data)):
                with file.open("rb") as handle:
                    hashlib.file_digest(handle, lambda: digest)
    return digest.hexdigest()


def _row_hashes(frame: pd.DataFrame) -> pd.Series:
    named_index = any(name is not None for name in frame.index.names)
    try:
        return pd.util.hash_pandas_object(frame, index=named_index)
    except (TypeError, UnicodeError):  # cells such as lists
        return pd.util.hash_pandas_object(frame.map(repr), index=named_index)
