"""The one door through which every file and DataFrame is read."""

import hashlib
import os
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.files import PathLike
from bayesbm.portfolio.cells import labels, numbers
from bayesbm.portfolio.database import Database
from bayesbm.portfolio.formats.decoding import is_parquet, is_workbook
from bayesbm.portfolio.formats.frames import open_frame
from bayesbm.portfolio.formats.header import Header, HeadingTest
from bayesbm.portfolio.formats.parquet import files_of, open_parquet
from bayesbm.portfolio.formats.text import open_text_sheet
from bayesbm.portfolio.formats.workbook import open_workbook
from bayesbm.portfolio.sheet import Sheet

Source: TypeAlias = PathLike | pd.DataFrame


def open_sheet(
    database: Database,
    source: Source,
    is_heading: HeadingTest,
    page: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Sheet:
    """`is_heading` knows the names that set the header apart from titles."""
    database.execute(labels.MACROS + numbers.MACROS)
    if isinstance(source, pd.DataFrame):
        sheet = open_frame(database, source)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"Data is a file or a DataFrame, not {type(source).__name__}.")
    elif is_parquet(path := Path(source)):
        sheet = open_parquet(database, path)
    elif is_workbook(path):
        sheet = _below_header(*open_workbook(database, path, is_heading, page))
    else:
        sheet = _below_header(*open_text_sheet(database, path, is_heading, encoding))
    sheet.decimal = decimal
    sheet.columns = [
        replace(column, name=column.name or f"column {position}")
        for position, column in enumerate(sheet.columns, start=1)
        if column.name or sheet.has(f"NOT {column.is_blank}")
    ]
    return sheet


def _below_header(sheet: Sheet, header: Header) -> Sheet:
    if header.lines_above:
        sheet.set_aside["above the header"] = np.array(header.lines_above)
    return sheet


def digest_of(*inputs: Source | None) -> str:
    """SHA-256 of the files' bytes, or of a DataFrame's values."""
    digest = hashlib.sha256()
    for data in inputs:
        if isinstance(data, pd.DataFrame):
            digest.update(_row_hashes(data).to_numpy().tobytes())
        elif data is not None:
            for part in files_of(Path(data)):
                with part.open("rb") as handle:
                    hashlib.file_digest(handle, lambda: digest)
    return digest.hexdigest()


def _row_hashes(frame: pd.DataFrame) -> pd.Series:
    named_index = any(name is not None for name in frame.index.names)
    try:
        return pd.util.hash_pandas_object(frame, index=named_index)
    except (TypeError, UnicodeError):  # cells such as lists
        return pd.util.hash_pandas_object(frame.map(repr), index=named_index)
