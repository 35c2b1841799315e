"""A scratch DuckDB database, in which files of any size are read in bounded memory."""

import errno
import itertools
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa

from bayesbm.errors import InputError

_MEMORY = "2GB"
_OF_ONE_ROW = {"sum": "", "min": "", "max": "", "bool_or": "", "list": "list_value"}
_OF_ONE_ROW |= {"arg_min": "only_value", "arg_max": "only_value"}


def literal(text: object) -> str:
    """Quote text as an SQL literal. Users' text enters a query only this way; headings never do."""
    return "'" + str(text).replace("'", "''").replace("\0", "' || chr(0) || '") + "'"


def any_of(tests: Iterable[str]) -> str:
    return "(" + (" OR ".join(tests) or "false") + ")"


def all_of(tests: Iterable[str]) -> str:
    return "(" + (" AND ".join(tests) or "true") + ")"


def exact_sum(value: str) -> str:
    """Return SQL for a sum of the finite values that does not depend on the order of rows."""
    exact = f"CASE WHEN {value} <> 0 THEN try_cast({value} AS DECIMAL(38, 18)) END"
    return f"coalesce(sum({exact}), 0)::DOUBLE"


def of_one_row(aggregates: str) -> str:
    """Return the SQL `aggregates` rewritten as plain expressions, valid for a group of one row.

    The SQL must hold no string literals, as it is rewritten by a regular expression.
    """
    return re.sub(r"\b(\w+)\(", lambda call: _OF_ONE_ROW.get(call[1], call[1]) + "(", aggregates)


class Database:
    def __init__(self, connection: duckdb.DuckDBPyConnection, folder: Path) -> None:
        self.connection, self.folder = connection, folder
        self._numbers = itertools.count()

    def new_name(self, stem: str) -> str:
        return f"{stem}_{next(self._numbers)}"

    @contextmanager
    def working_copy(self, name: str) -> Iterator[Path]:
        """Yield a new path in scratch space for a file of this name, and report a full disk."""
        try:
            (folder := self.folder / self.new_name("copy")).mkdir()
            yield folder / name
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
                raise
            raise InputError(
                f"There is no room in {self.folder.parent} for a working copy of the data. "
                "Point TMPDIR at a larger disk. Earlier results are unchanged."
            ) from None

    def execute(self, sql: str) -> None:
        self.connection.execute(sql)

    def frame(self, sql: str) -> pd.DataFrame:
        return self.connection.execute(sql).df()

    def rows(self, sql: str) -> list[tuple]:
        return self.connection.execute(sql).fetchall()

    def row(self, sql: str) -> tuple:
        return self.rows(sql)[0]

    def exists(self, sql: str) -> bool:
        return bool(self.rows(f"SELECT 1 FROM ({sql}) LIMIT 1"))

    def table(self, stem: str, sql: str) -> str:
        """Store a query's result, and return its name."""
        self.execute(f"CREATE TABLE {(name := self.new_name(stem))} AS {sql}")
        return name

    def view(self, stem: str, sql: str) -> str:
        self.execute(f"CREATE VIEW {(name := self.new_name(stem))} AS {sql}")
        return name

    def register(self, stem: str, data: pd.DataFrame | pa.Table) -> str:
        self.connection.register(name := self.new_name(stem), data)
        return name


@contextmanager
def open_database() -> Iterator[Database]:
    with tempfile.TemporaryDirectory(prefix="bayesbm-") as folder:
        config = {
            "memory_limit": _MEMORY,
            "temp_directory": str(Path(folder) / "spill"),
            "autoinstall_known_extensions": False,
        }
        with duckdb.connect(config=config) as connection:  # type: ignore[arg-type]
            connection.execute("SET enable_progress_bar = false")
            connection.execute("CREATE MACRO only_value(own, rank_by) AS own")
            try:
                yield Database(connection, Path(folder))
            except duckdb.OutOfMemoryException as error:
                # DuckDB's further lines advise settings that a user of bayesbm cannot reach.
                cause = str(error).partition("\n")[0]
                raise InputError(
                    f"The data needs more memory or scratch disk ({cause}). Raise any limit on "
                    "memory, or point TMPDIR at a larger disk."
                ) from None
            except (
                duckdb.IOException,
                duckdb.InvalidInputException,
                duckdb.ConversionException,
            ) as error:
                raise InputError(f"The data cannot be read: {str(error)[:400]}") from None
            except (RuntimeError, duckdb.InterruptException) as error:
                # DuckDB swallows Ctrl-C, and reports it as a failure of the query.
                if "interrupted" in str(error).lower():
                    raise KeyboardInterrupt from None
                raise
