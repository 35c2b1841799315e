"""Delimited text of any size and any tidiness, copied block by block to scratch Parquet."""

import csv
import io
import itertools
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv
from pyarrow import parquet

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.files import write_behind
from bayesbm.portfolio.database import Database
from bayesbm.portfolio.formats.decoding import WESTERN, open_text
from bayesbm.portfolio.formats.header import Header, HeadingTest, find_header
from bayesbm.portfolio.formats.parquet import scan_of
from bayesbm.portfolio.sheet import Column, Sheet

_BLOCK_CHARACTERS = 4_000_000
_HEAD_CHARACTERS = 1_000_000
_OPEN_QUOTE = "Is a quotation mark left open?"


def open_text_sheet(
    database: Database, path: Path, is_heading: HeadingTest, encoding: str | None
) -> tuple[Sheet, Header]:
    # Python's own limit would refuse a cell that Arrow reads.
    csv.field_size_limit(max(csv.field_size_limit(), 2 * limits.LINE_CHARACTERS))
    with open_text(path, encoding) as stream:
        head = _read_lines(stream, _HEAD_CHARACTERS, path.name).lstrip("\ufeff")
        splitter = _Splitter(path.name, _delimiter(head[:100_000]))
        records = csv.reader(io.StringIO(head), delimiter=splitter.delimiter)
        starts = (records.line_num + 1 for _ in itertools.count())
        header = find_header(zip(starts, records, strict=False), is_heading, path.name)
        stream.seek(0)
        view = _store(database, splitter.tables(stream, header), _schema(header))
    columns = [Column(name, f"c{position}") for position, name in enumerate(header.names)]
    sheet = Sheet(database, path.name, view, columns, delimiter=splitter.delimiter)
    if stream.encoding == WESTERN and not encoding:
        sheet.is_code_page_guessed = True
        sheet.notes.append(
            f"{path.name} is not UTF-8 and was read as Windows-1252. "
            "If names look wrong, give --encoding."
        )
    return sheet, header


def _schema(header: Header) -> pa.Schema:
    cells = [(f"c{position}", pa.string()) for position in range(len(header.names))]
    return pa.schema([("line", pa.int64()), *cells])


def _store(database: Database, tables: Iterator[pa.Table], schema: pa.Schema) -> str:
    """Store blocks of rows, and return the name of their view.

    A single block stays in memory. Several go to scratch Parquet, each while the next is split.
    """
    head = list(itertools.islice(tables, 2))
    if len(head) < 2:
        return database.register("text", head[0] if head else schema.empty_table())
    settings = {"write_statistics": False, "use_dictionary": schema.names[1:]}
    with (
        database.working_copy("text") as spool,
        parquet.ParquetWriter(spool, schema, **settings) as writer,
    ):
        write_behind(itertools.chain(head, tables), writer.write_table)
    return database.view("text", f"FROM {scan_of([spool])}")


def _read_lines(stream: TextIO, characters: int, name: str) -> str:
    text, rest = stream.read(characters), stream.readline(limits.LINE_CHARACTERS + 1)
    limits.enforce(f"Characters in a line of {name}", len(rest), limits.LINE_CHARACTERS)
    # Old DOS programs end a file with this character.
    return (text + rest).rstrip("\x1a")


def _delimiter(head: str) -> str:
    """Return the separator that splits the most lines into equally many cells.

    A comma loses ties, as it may be a decimal mark.
    """
    lines = head.splitlines()
    if lines and lines[0].lower().startswith("sep=") and len(lines[0]) == 5:
        return lines[0][4]

    def agreement(delimiter: str) -> int:
        rows = itertools.islice(csv.reader(lines, delimiter=delimiter), 200)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(widths.values(), default=0)

    best = max("\t;|,", key=agreement)
    return best if agreement(best) else ";" if "," not in head else ","


class _Splitter:
    """Splits blocks of text into cells: by Arrow if each line is one full row, else by Python."""

    def __init__(self, name: str, delimiter: str) -> None:
        self.name, self.delimiter = name, delimiter
        self._line = 1

    def tables(self, stream: TextIO, header: Header) -> Iterator[pa.Table]:
        for _ in range(header.line - 1):
            stream.readline()
        self._line = header.line
        list(self._records([stream.readline().lstrip("\ufeff")], stream))
        while block := _read_lines(stream, _BLOCK_CHARACTERS, self.name):
            table = self._full_rows(block, _schema(header))
            yield self._any_rows(block, stream, header) if table is None else table

    def _full_rows(self, block: str, schema: pa.Schema) -> pa.Table | None:
        lines = block.count("\n") + (not block.endswith("\n"))
        last = block[block.rfind("\n", 0, -1) + 1 :]
        ends_in_quotes = len(list(csv.reader([last, "x"], delimiter=self.delimiter))) < 2
        if ends_in_quotes or not self.delimiter.isascii() or block.startswith("\ufeff"):
            return None
        try:
            table = arrow_csv.read_csv(
                pa.py_buffer(block.encode()),
                arrow_csv.ReadOptions(column_names=schema.names[1:]),
                arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
                arrow_csv.ConvertOptions(check_utf8=False, column_types=schema),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != lines:
            return None
        self._line += lines
        return table.add_column(0, "line", [np.arange(self._line - lines, self._line)])

    def _any_rows(self, block: str, stream: TextIO, header: Header) -> pa.Table:
        width, lines, rows = len(header.names), [], []
        for line, cells in self._records(io.StringIO(block).readlines(), stream):
            if len(cells) != width:
                if any(map(str.strip, cells[width:])):
                    raise InputError(
                        f"{self.name}: line {line} has more cells than the header on line "
                        f"{header.line}. Quote cells that hold the separator."
                    )
                cells = (cells + [""] * width)[:width]
            lines.append(line)
            rows.append(cells)
        return pa.table([lines, *map(list, zip(*rows, strict=True))], schema=_schema(header))

    def _records(self, lines: list[str], stream: TextIO) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and cells of each row that begins in these lines.

        The last row may run on into the stream.
        """
        first, line_count = self._line, len(lines)

        def onward() -> Iterator[str]:
            yield from lines[:line_count]
            for line in iter(stream.readline, ""):
                lines.append(line)
                yield line

        reader = csv.reader(onward(), delimiter=self.delimiter)
        try:
            while (start := reader.line_num) < line_count:
                cells = next(reader)
                if reader.line_num > start + 1 or (cells and cells[-1].endswith("\n")):
                    # A stray quotation mark would swallow the rows after it without a word.
                    spanned = lines[start : reader.line_num]
                    next(csv.reader(spanned, delimiter=self.delimiter, strict=True))
                yield self._line, cells
                self._line = first + reader.line_num
        except csv.Error as error:
            raise InputError(f"{self.name}, line {self._line}: {error}. {_OPEN_QUOTE}") from None
