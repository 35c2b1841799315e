"""From the bytes of a file to rows of cells. Every reader of text and workbooks starts here."""

import codecs
import csv
import gzip
import io
import itertools
import re
import zipfile
import zlib
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bayesbm import limits
from bayesbm.errors import InputError, unknown

_GZIP, _ZIP, _OLD_EXCEL, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LONGEST_COVER = 200
_TIDY_IT = "Save it as Parquet, or as plain UTF-8 CSV with one row per policy and period."


@dataclass
class Cells:
    rows: list[list[Any]]
    lines: list[int]
    # Empty for a workbook.
    delimiter: str = ""
    encoding: str = ""
    notes: list[str] = field(default_factory=list)


def _magic(path: Path) -> bytes:
    try:
        with path.open("rb") as handle:
            return handle.read(4)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}).") from None


def is_parquet(path: Path) -> bool:
    return path.is_dir() or _magic(path) == _PARQUET


def is_workbook(path: Path) -> bool:
    return _magic(path) in (_ZIP, _OLD_EXCEL)


def is_gzip(path: Path) -> bool:
    return _magic(path).startswith(_GZIP)


def read_bytes(path: Path, most: int) -> bytes:
    """Up to `most` bytes, after any gzip has been undone."""
    packed = is_gzip(path)
    try:
        with gzip.open(path) if packed else path.open("rb") as handle:
            return handle.read(most)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path.name}: the file is damaged ({error}).") from None


def decode(raw: bytes, name: str, encoding: str | None = None) -> tuple[str, str]:
    """The text and its encoding. Unmarked bytes that are not UTF-8 are taken as Windows-1252."""
    marked = next((codec for mark, codec in _MARKS.items() if raw.startswith(mark)), None)
    head = raw[:2000]
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    candidates = [marked] if marked else [encoding] if encoding else ["utf-8", "cp1252"]
    for codec in candidates:
        try:
            text = raw.decode(codec)
        except UnicodeError as error:
            if len(candidates) > 1 and codec == "utf-8":
                _refuse_mixed(raw, name, error)
            continue
        except LookupError:
            raise InputError(f'Unknown encoding "{codec}". Try cp1250, cp1252 or utf-8.') from None
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a"), codec
    raise InputError(
        f"{name} is not text in {' or '.join(candidates)}. If it is a table, "
        "name its code page with --encoding, or save it as UTF-8 CSV."
    )


def _refuse_mixed(raw: bytes, name: str, error: Any) -> None:
    """UTF-8 with a stray byte must not be read as a code page, which would garble the rest."""
    text = raw.decode("utf-8", "replace")
    stray = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 2 * stray:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name} is UTF-8, but line {line} is not. Correct it, or give --encoding."
        )


def read_cells(path: Path, sheet: str | None = None, encoding: str | None = None) -> Cells:
    if is_workbook(path):
        return _read_workbook(path, sheet)
    raw = read_bytes(path, limits.UNTIDY_FILE_BYTES + 1)
    limits.enforce(f"Bytes in {path.name}", len(raw), limits.UNTIDY_FILE_BYTES, _TIDY_IT)
    return split_text(raw, path.name, encoding)


def split_text(raw: bytes, name: str, encoding: str | None) -> Cells:
    text, codec = decode(raw, name, encoding)
    cells = Cells([], [], _delimiter(text[:100_000]), codec)
    if codec == "cp1252" and not encoding:
        cells.notes.append(
            f"{name} is not UTF-8 and was read as Windows-1252. "
            "If names look wrong, give --encoding."
        )
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=cells.delimiter, skipinitialspace=False
    )
    line = 1
    try:
        for row in reader:
            cells.rows.append(row)
            cells.lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: {error}. Is a quotation mark left open?") from None
    return cells


def _delimiter(head: str) -> str:
    """The separator that splits the most lines alike. A comma loses ties: it may be decimal."""
    lines = head.splitlines()
    if lines and lines[0].lower().startswith("sep=") and len(lines[0]) == 5:
        return lines[0][4]

    def agreement(delimiter: str) -> int:
        rows = itertools.islice(csv.reader(lines, delimiter=delimiter), 200)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(widths.values(), default=0)

    best = max("\t;|,", key=agreement)
    return best if agreement(best) else ";" if "," not in head else ","


def _read_workbook(path: Path, sheet: str | None) -> Cells:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                unpacked = sum(entry.file_size for entry in archive.infolist())
            most = 4 * limits.UNTIDY_FILE_BYTES
            limits.enforce(f"Bytes in {path.name}, unpacked", unpacked, most, _TIDY_IT)
        with path.open("rb") as handle:
            book = CalamineWorkbook.from_filelike(handle)
        names = {name.strip().lower(): name for name in book.sheet_names}
        if sheet is not None and sheet.strip().lower() not in names:
            raise unknown(f"sheet of {path.name}", sheet, book.sheet_names)
        wanted = book.sheet_names if sheet is None else [names[sheet.strip().lower()]]
        filled = [page for page in map(book.get_sheet_by_name, wanted) if page.height]
        if not filled:
            return Cells([], [])
        page, notes = _only_table(filled, path.name)
        limits.enforce(f"Cells in {path.name}", page.height * page.width, limits.SHEET_CELLS)
        first = page.start[0] + 1 if page.start else 1
        return Cells(page.to_python(), list(range(first, first + page.height)), notes=notes)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{path.name}: not a workbook that can be read ({error}).") from None


def _only_table(pages: list[Any], name: str) -> tuple[Any, list[str]]:
    """The one sheet that can hold data. A short sheet without a number is a cover or a read-me."""
    if len(pages) == 1:
        return pages[0], []
    tables = [page for page in pages if page.height > _LONGEST_COVER or _has_numbers(page)]
    if len(tables) != 1:
        listed = ", ".join(f'"{page.name}"' for page in pages)
        raise InputError(
            f"{name} has several sheets ({listed}). Choose one with --sheet; a grid, shares or a "
            "claims listing needs a workbook of its own."
        )
    return tables[0], [
        f'{name}: the sheet "{tables[0].name}" was read; the others hold no numbers.'
    ]


def _has_numbers(page: Any) -> bool:
    cells = itertools.chain.from_iterable(page.to_python())
    return any(re.fullmatch(r"\W*\d[\W\d]*", str(cell)) for cell in cells)
