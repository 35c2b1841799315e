"""Parquet files and folders of parts, scanned where they lie."""

import json
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import duckdb
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.portfolio.database import Database, literal
from bayesbm.portfolio.formats.compression import PARQUET, first_bytes
from bayesbm.portfolio.formats.frames import period_text
from bayesbm.portfolio.sheet import Column, Kind, Sheet

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_KINDS: dict[str, Kind] = {"BOOLEAN": "boolean", "DATE": "date", "DOUBLE": "real", "FLOAT": "real"}


# Each column's SQL by its name and repetition, and the query that they are taken from.
_Scan = tuple[dict[tuple[str, int], str], str]


@dataclass
class _Part:
    path: Path
    schema: pa.Schema
    rows_before: int
    # Columns that stand in the names of its folders, as in year=2020.
    partitions: dict[str, str | None]


def files_of(path: Path) -> list[Path]:
    """Return a file itself, or a folder's Parquet files in natural order.

    Names that begin with _ or . are skipped.
    """
    if not path.is_dir():
        return [path]

    def is_part(file: Path) -> bool:
        *folders, name = file.relative_to(path).parts
        hidden = [
            step for step in folders if step[0] == "." or (step[0] == "_" and "=" not in step)
        ]
        return file.is_file() and not hidden and name[0] not in "._"

    files = [file for file in path.rglob("*") if is_part(file)]
    parts = [file for file in files if _is_bare_part(file) or _named_as_parquet(file)]
    if not parts:
        raise InputError(f"{path}: the folder holds no Parquet files.")
    return sorted(parts, key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(20), p.as_posix()))


def _named_as_parquet(file: Path) -> bool:
    return file.suffix.lower() in (".parquet", ".parq", ".pq")


def _is_bare_part(file: Path) -> bool:
    """Return whether a file without a suffix is Parquet, as Hive and Athena write such files."""
    return not file.suffix and first_bytes(file).startswith(PARQUET)


def scan_of(files: list[Path]) -> str:
    names = ("".join(f"[{c}]" if c in "*?[" else c for c in str(f.absolute())) for f in files)
    return f"read_parquet([{', '.join(map(literal, names))}], hive_partitioning = false)"


def open_parquet(database: Database, path: Path) -> Sheet:
    try:
        parts = _parts(path)
        alike = defaultdict(list)
        for part in parts:
            alike[part.schema.remove_metadata(), *part.partitions, *_range_index(part)].append(part)
        scans = [_scan(database, group) for group in alike.values()]
        scans = _with_one_spelling(scans)
        keys = list(dict.fromkeys(key for cells, _ in scans for key in cells))
        limits.enforce(f"Columns in {path.name}", len(keys), limits.COLUMNS)
        selects = (
            "SELECT line, "
            + ", ".join(f"{cells.get(key, 'NULL')} AS c{n}" for n, key in enumerate(keys))
            + f" FROM ({scan})"
            for cells, scan in scans
        )
        view = database.view("parquet", " UNION ALL ".join(selects))
    except (pa.ArrowException, OSError, duckdb.Error) as error:
        raise InputError(f"{path.name}: the Parquet data is damaged ({error}).") from None
    types = [row[1] for row in database.rows(f"DESCRIBE {view}")[1:]]
    described = (parts[0].schema.pandas_metadata or {}).get("columns", ())
    labels = {
        column.get("field_name") for column in described if column["pandas_type"] == "categorical"
    }
    columns = [
        Column(" ".join(name.split()), f"c{n}", _kind(types[n]), is_labels=name in labels)
        for n, (name, _) in enumerate(keys)
    ]
    return Sheet(database, path.name, view, columns, unit="row")


def _with_one_spelling(scans: list[_Scan]) -> list[_Scan]:
    """Unify column names that differ between files only in case, unless some file has both."""
    spelling: dict[str, str] = {}
    for cells, _ in scans:
        names = {name for name, _ in cells}
        if len({name.casefold() for name in names}) < len(names):
            return scans
        spelling = {name.casefold(): name for name in names} | spelling
    return [
        ({(spelling[name.casefold()], n): sql for (name, n), sql in cells.items()}, scan)
        for cells, scan in scans
    ]


def _kind(type_name: str) -> Kind:
    if re.fullmatch(r"U?[A-Z]*INT(EGER)?|DECIMAL\(\d+, ?0\)", type_name):
        return "integer"
    return _KINDS.get(type_name, "text")


def _parts(path: Path) -> list[_Part]:
    parts, rows = [], 0
    for file in files_of(path):
        folders = file.relative_to(path).parts[:-1] if path.is_dir() else ()
        pairs = [map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder]
        partitions = {name: None if value == _NO_PARTITION else value for name, value in pairs}
        with file.open("rb") as handle:
            metadata = parquet.read_metadata(handle)
        parts.append(_Part(file, metadata.schema.to_arrow_schema(), rows, partitions))
        rows += metadata.num_rows
    return parts


def _range_index(part: _Part) -> tuple[str, int, int] | tuple[()]:
    """Return the name, start and step of a named range index, which pandas stores without cells."""
    for index in (part.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] and index["name"] not in part.schema.names:
            return str(index["name"]), index["start"], index["step"]
    return ()


def _scan(database: Database, parts: list[_Part]) -> _Scan:
    """Return the SQL of each column, and the query, for files that share a schema.

    Columns are taken by position, as DuckDB would confuse `Age` with `age`.
    """
    schema, files = parts[0].schema, scan_of([part.path for part in parts])
    aliases = ", ".join(f"p{position}" for position in range(len(schema)))
    before = f"{[part.rows_before for part in parts]}[file_index::BIGINT + 1]"
    scan = (
        f"SELECT *, file_index::BIGINT + 1 AS part, file_row_number AS place, "
        f"{before} + file_row_number + 1 AS line FROM {files} AS cells({aliases})"
    )
    types = [row[1] for row in database.rows(f"DESCRIBE {scan}")]
    cells = {}
    for position, field in enumerate(schema):
        if not re.fullmatch(r"__(index_level_\d+|null_dask_index)__", field.name):
            key = field.name, schema.names[:position].count(field.name)
            cells[key] = _as_written(database, scan, f"p{position}", field, types[position])
    for name in parts[0].partitions:
        values = (part.partitions[name] for part in parts)
        listed = ", ".join("NULL" if value is None else literal(value) for value in values)
        cells.setdefault((name, 0), f"([{listed}]::VARCHAR[])[part]")
    if index := _range_index(parts[0]):
        cells[index[0], 0] = f"{int(index[1])} + {int(index[2])} * place"
    return cells, scan


def _as_written(database: Database, scan: str, cell: str, field: pa.Field, type_name: str) -> str:
    if frequency := _period_frequency(field):
        ordinals = database.rows(f"SELECT DISTINCT {cell} FROM ({scan}) WHERE {cell} IS NOT NULL")
        limits.enforce(f'Periods in "{field.name}"', len(ordinals), limits.PERIODS)
        texts = [period_text(pd.Period(ordinal=number, freq=frequency)) for (number,) in ordinals]
        listed = {
            "number": pa.array([n for (n,) in ordinals], "int64"),
            "text": pa.array(texts, "str"),
        }
        lookup = database.register("periods", pa.table(listed))
        return f"(SELECT text FROM {lookup} WHERE number = {cell})"
    if type_name == "TIMESTAMP WITH TIME ZONE":
        zone = getattr(field.type, "tz", None) or "UTC"
        if offset := re.fullmatch(r"([+-])(\d\d):?(\d\d)", zone):
            minutes = 60 * int(offset[2]) + int(offset[3])
            return f"(timezone('UTC', {cell}) {offset[1]} INTERVAL {minutes} MINUTE)::DATE"
        return f"timezone({literal(zone)}, {cell})::DATE"
    if type_name.startswith("TIMESTAMP"):
        return f"{cell}::DATE"
    if type_name == "BLOB":
        return f"coalesce(try(decode({cell})), {cell}::VARCHAR)"
    if type_name.startswith("DECIMAL") and _kind(type_name) != "integer":
        return f"{cell}::DOUBLE"
    return f"{cell}::VARCHAR" if _kind(type_name) == "text" else cell


def _period_frequency(field: pa.Field) -> str | None:
    """Return the frequency of a column of pandas periods, or None for any other column.

    Arrow knows that type only once pandas has used it, so the metadata is read too.
    """
    if getattr(field.type, "extension_name", "") == "pandas.period":
        return field.type.freq
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    return None
