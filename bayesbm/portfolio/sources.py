"""Every kind of input as one DuckDB view, `source`, with the same columns.

Small and untidy inputs are tidied in pandas. Large clean ones are scanned where they lie.
"""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.portfolio import decoding, values
from bayesbm.portfolio.layouts import require_claims, to_long
from bayesbm.portfolio.options import DataOptions, resolve
from bayesbm.portfolio.table import (
    Table,
    cell_text,
    drop_labelled_totals,
    from_cells,
    read_table,
    texts,
)

DIRECT_FROM_BYTES = 8_000_000
_HEAD_BYTES = 500_000
_ABSENT = {
    "policy": "NULL::VARCHAR",
    "period": "0::DOUBLE",
    "exposure": "1::DOUBLE",
    "amount": "0::DOUBLE",
    "weight": "1::DOUBLE",
    "tariff": "1::DOUBLE",
}


@dataclass
class Source:
    name: str
    options: DataOptions
    # Factor columns by name; True where one is numeric. In the view they are f0, f1, ...
    numeric: dict[str, bool]
    # None when the file is scanned directly.
    table: Table | None = None
    first_line: int = 1
    unit: str = "row"
    notes: list[str] = field(default_factory=list)
    reshaped: bool = False


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: Any) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def files_of(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    parts = [p for p in path.rglob("*") if p.suffix.lower() in (".parquet", ".pq")]
    parts = [p for p in parts if not any(s.startswith(".") for s in p.relative_to(path).parts)]
    if not parts:
        raise InputError(f"{path}: the folder holds no Parquet files.")
    return sorted(parts)


def digest_of(*inputs: Any) -> str:
    """SHA-256 of the files' bytes, or of a DataFrame's values."""
    digest = hashlib.sha256()
    for data in inputs:
        if isinstance(data, pd.DataFrame):
            digest.update(pd.util.hash_pandas_object(data, index=False).to_numpy().tobytes())
        elif data is not None:
            for part in files_of(Path(data)):
                with part.open("rb") as handle:
                    hashlib.file_digest(handle, lambda: digest)
    return digest.hexdigest()


def attach_tidied(con: Any, data: Any, options: DataOptions) -> Source:
    table = read_table(
        data,
        options.is_heading,
        sheet=options.sheet,
        encoding=options.encoding,
        decimal=options.decimal,
    )
    headings = set(table.frame)
    options = to_long(table, options)
    roles, frame = options.roles(), table.frame
    claims, is_open = values.claim_counts(table, roles["claims"])
    typed: dict[str, Any] = {"line": frame.index.to_numpy(), "claims": claims, "is_open": is_open}
    for role in roles.keys() & {"exposure", "amount", "weight", "tariff"}:
        typed[role] = values.numbers(table, roles[role], whole=role == "weight")
    if "period" in roles:
        typed["period"] = values.periods(table, roles["period"])
    if "policy" in roles:
        typed["policy"] = _identifiers(frame[roles["policy"]])
    numeric = {}
    for position, name in enumerate(options.factor_columns()):
        numeric[name] = _is_numeric(table, name, options)
        column = values.numbers(table, name) if numeric[name] else _levels(frame[name])
        typed[f"f{position}"] = column
    import pyarrow as pa

    con.register("tidied", pa.table({k: pa.array(v, from_pandas=True) for k, v in typed.items()}))
    absent = [f"{value} AS {role}" for role, value in _ABSENT.items() if role not in typed]
    con.execute(f"CREATE OR REPLACE VIEW source AS SELECT {', '.join(['*', *absent])} FROM tidied")
    reshaped = not headings >= set(roles.values())
    return Source(table.name, options, numeric, table, 1, table.unit, table.notes, reshaped)


def _identifiers(column: pd.Series) -> Any:
    """Spellings that differ only by stray spaces become the first of them, unchanged."""
    if column.dtype.kind in "iu":
        return column
    written = texts(column)
    codes, trimmed = pd.factorize(written.str.strip())
    first = written.to_numpy()[np.unique(codes, return_index=True)[1]]
    return pd.Series(np.where(trimmed == "", None, first)[codes], dtype="string")


def _levels(column: pd.Series) -> Any:
    codes, distinct = pd.factorize(column)
    trimmed = texts(pd.Series(distinct)).str.strip()
    return pd.Categorical(trimmed.mask(trimmed == "").astype("string")).take(codes, allow_fill=True)


def _is_numeric(table: Table, name: str, options: DataOptions) -> bool:
    column = table.frame[name]
    crossed = any(name in term.split(":") for term in options.factors if ":" in term)
    if crossed or name in options.categorical or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if column.dtype.kind in "iufb":
        return column.dtype.kind != "b"
    # A column of words shows itself at once.
    first = [cell_text(cell).strip().lower() for cell in column.iloc[:200]]
    if all(text.isalpha() and text not in values.MISSING for text in first):
        return False
    distinct = Table(table.name, pd.DataFrame({name: column.unique()}), decimal=".")
    # Codes with leading zeros are labels, and so is anything that is mostly not a number.
    if texts(distinct.frame[name]).str.match(r"\s*0\d").any():
        return False
    readable = np.isfinite(values.numbers(distinct, name))
    distinct.decimal = ","
    readable |= np.isfinite(values.numbers(distinct, name))
    blank = texts(distinct.frame[name]).str.strip().str.lower().isin(values.MISSING).to_numpy()
    return bool(readable.any() and ((readable | blank).all() or readable.mean() > 0.95))


def attach_directly(con: Any, data: Any, options: DataOptions) -> Source | None:
    """The view over a large file itself, or None if the file needs tidying first."""
    if isinstance(data, pd.DataFrame) or options.claims_file is not None:
        return None
    path = Path(data)
    parquet = decoding.is_parquet(path)
    if not path.is_dir() and (
        path.stat().st_size < DIRECT_FROM_BYTES or decoding.is_workbook(path)
    ):
        return None
    attached = _parquet_scan(con, path, options) if parquet else _csv_scan(path, options)
    if attached is None:
        return None
    scan, head, types = attached
    options = resolve(options, list(types), path.name)
    if "claims" not in options.roles() and not path.is_dir():
        return None
    require_claims(options, list(types), path.name)
    numeric = {name: _is_numeric(head, name, options) for name in options.factor_columns()}

    def number(name: str) -> str:
        column = quoted(name)
        if types[name] != "VARCHAR":
            return f"{column}::DOUBLE"
        # Text that is not a plain number becomes a fault, and that sends the file to be tidied.
        text = column
        if options.decimal == "," or (head.delimiter == ";" and _has_decimal_commas(head)):
            text = f"translate({column}, ',.', '.x')"
        return (
            f"coalesce(try_cast({text} AS DOUBLE), CASE WHEN {column} <> '' THEN 'inf'::DOUBLE END)"
        )

    def level(name: str) -> str:
        column = quoted(name)
        if types[name] in ("DOUBLE", "FLOAT"):
            return f"regexp_replace({column}::VARCHAR, '\\.0$', '')"
        if types[name] == "BOOLEAN":
            return f"CASE {column} WHEN true THEN 'True' WHEN false THEN 'False' END"
        return f"{column}::VARCHAR"

    columns = dict(_ABSENT) | {role: number(name) for role, name in options.roles().items()}
    if options.policy in types:
        columns["policy"] = quoted(str(options.policy))
    if options.period in types:
        column, kind = quoted(str(options.period)), types[str(options.period)]
        date = f"try_cast({column} AS DATE)"
        key = f"(year({date}) * 10000 + month({date}) * 100 + day({date}))::DOUBLE"
        if kind == "VARCHAR":
            columns["period"] = f"coalesce(try_cast({column} AS DOUBLE), {key})"
        elif kind.startswith(("DATE", "TIMESTAMP")):
            columns["period"] = key
    for position, (name, is_number) in enumerate(numeric.items()):
        columns[f"f{position}"] = number(name) if is_number else level(name)
    selected = ", ".join(f"{value} AS {name}" for name, value in columns.items())
    con.execute(f"CREATE OR REPLACE VIEW source AS SELECT {selected}, false AS is_open FROM {scan}")
    first_line = 1 if parquet else int(head.frame.index[0])
    return Source(path.name, options, numeric, None, first_line, "row" if parquet else "line")


def _has_decimal_commas(head: Table) -> bool:
    return bool(pd.Series(head.frame.to_numpy().ravel()).str.fullmatch(r"-?\d+,\d+").any())


def _parquet_scan(con: Any, path: Path, options: DataOptions) -> tuple[str, Table, Any] | None:
    parts = ", ".join(literal(_without_wildcards(part)) for part in files_of(path))
    scan = f"read_parquet([{parts}], union_by_name = true)"
    try:
        types = {row[0]: row[1] for row in con.execute(f"DESCRIBE FROM {scan}").fetchall()}
        head = con.execute(f"FROM {scan} LIMIT 5000").df()
    except duckdb.Error as error:
        raise InputError(f"{path.name}: the Parquet data is damaged ({error}).") from None
    return scan, Table(path.name, head), types


def _without_wildcards(path: Path) -> str:
    return "".join(f"[{letter}]" if letter in "*?[" else letter for letter in str(path))


def _csv_scan(path: Path, options: DataOptions) -> tuple[str, Table, Any] | None:
    raw = decoding.read_bytes(path, _HEAD_BYTES)
    if 0 in raw or b"\n" not in raw:
        return None
    cells = decoding.split_text(raw[: raw.rindex(b"\n") + 1], path.name, options.encoding)
    head = from_cells(path.name, cells, options.is_heading)
    head.decimal = options.decimal
    drop_labelled_totals(head, head.frame.columns)
    names = list(head.frame)
    tidy = len(set(names)) == len(names) == len(cells.rows[0]) and not head.set_aside
    if not (tidy and len(head.frame) and cells.encoding.replace("-", "").startswith("utf8")):
        return None
    if head.delimiter != "," and not options.decimal and not _has_decimal_commas(head):
        # Raises if a separator in the head could mark decimals or thousands.
        for name in resolve(options, names, path.name).roles().values():
            values.numbers(head, name)
    columns = ", ".join(f"{literal(name)}: 'VARCHAR'" for name in names)
    scan = (
        f"read_csv({literal(_without_wildcards(path))}, auto_detect = false, header = true, "
        f"delim = {literal(cells.delimiter)}, quote = '\"', escape = '\"', "
        f"columns = {{{columns}}}, hive_partitioning = false, "
        f"compression = {'gzip' if decoding.is_gzip(path) else 'none'!r})"
    )
    return scan, head, dict.fromkeys(names, "VARCHAR")
