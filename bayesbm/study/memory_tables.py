"""Tables in memory as the data of a study, whose file can only name other files."""

import os
from dataclasses import dataclass
from pathlib import Path

from bayesbm.portfolio.sources import Source, evaluated
from bayesbm.study.schema import Study

_FILE_NAMES = {"file": "data.parquet", "claims_file": "claims.parquet"}


@dataclass
class MemoryTables:
    """A study's input tables that are in memory, with the file paths that stand in for them.

    The saved study names a file in the report's folder in place of each table. That file is not
    written, so that a report can be shared without its policies.
    """

    # Both are by the key in the section [data].
    tables: dict[str, Source]
    paths: dict[str, str]

    @classmethod
    def among(cls, folder: Path, data: Source, claims_file: object) -> "MemoryTables":
        sources = {"file": data} | ({} if claims_file is None else {"claims_file": claims_file})
        tables = {
            key: evaluated(source)
            for key, source in sources.items()
            if not isinstance(source, str | os.PathLike)
        }
        return cls(tables, {key: str(folder / _FILE_NAMES[key]) for key in tables})

    def with_tables(self, study: Study) -> Study:
        return study | {"data": study["data"] | self.tables} if self.tables else study

    def with_paths(self, study: Study) -> Study:
        return study | {"data": study["data"] | self.paths} if self.tables else study

    def notes(self) -> list[str]:
        files = " and ".join(self.paths.values())
        return [f"To run its study.toml again, first save the data as {files}."] if files else []
