"""One sheet of a workbook, with its error cells shown as a spreadsheet would show them."""

import itertools
import posixpath
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from bayesbm import limits
from bayesbm.errors import InputError, unknown
from bayesbm.portfolio.database import Database
from bayesbm.portfolio.formats.frames import cell_text, sheet_of
from bayesbm.portfolio.formats.header import Header, HeadingTest, find_header
from bayesbm.portfolio.sheet import Sheet

NOT_CALCULATED = "#NOT CALCULATED!"
_LONGEST_COVER = 200
_SAVE_AS = "Save it as CSV or Parquet."
_INDEX = "xl/workbook.xml"
_FORMULA_OR_ERROR = re.compile(rb"""t=["']e["']|[<:]f[ >/]""")


def open_workbook(
    database: Database, path: Path, is_heading: HeadingTest, wanted: str | None
) -> tuple[Sheet, Header]:
    try:
        page, notes = _choose_page(path, wanted)
        limits.enforce(f"Cells in {path.name}", page.height * page.width, limits.SHEET_CELLS)
        top, left = page.start or (0, 0)
        cells: list[list] = page.to_python()
        errors = _error_cells(path, page.name)
    except (CalamineError, zipfile.BadZipFile, ElementTree.ParseError, KeyError) as error:
        raise InputError(f"{path.name}: not a workbook that can be read ({error}).") from None
    for (row, column), text in (errors or {}).items():
        if not (0 <= row - top < page.height and 0 <= column - left < page.width):
            # The reader's range leaves out a margin that holds nothing but such cells.
            raise InputError(
                f"{path.name}, cell {_address(row, column)}: it shows {text}. Correct it, or open "
                "the workbook and save it again so that its formulas have values."
            )
        cells[row - top][column - left] = f"{text} in cell {_address(row, column)}"
    shown = ((line, list(map(cell_text, row))) for line, row in enumerate(cells, start=top + 1))
    header = find_header(shown, is_heading, path.name)
    if broken := [name for name in header.names if re.match(r"#.* in cell [A-Z]+\d+$", name)]:
        raise InputError(f"{path.name}: the header has {broken[0]}. Correct it.")
    body = cells[header.line - top :]
    series = [
        (name, pd.Series([row[position] for row in body], dtype=object))
        for position, name in enumerate(header.names)
    ]
    sheet = sheet_of(database, path.name, series, header.line + 1 + np.arange(len(body)))
    sheet.notes, sheet.hides_errors = notes, errors is None
    return sheet, header


def _choose_page(path: Path, wanted: str | None) -> tuple[CalamineSheet, list[str]]:
    """Return the worksheet to read, and any note on the choice.

    Unless one is `wanted`, only one may hold data. A short sheet without a number is taken as a
    cover or a read-me.
    """
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        what = f"Bytes in {path.name}, unpacked"
        limits.enforce(what, unpacked, limits.WORKBOOK_BYTES, _SAVE_AS)
    with path.open("rb") as handle:
        book = CalamineWorkbook.from_filelike(handle)
    names = {name.strip().lower(): name for name in book.sheet_names}
    if wanted is not None and wanted.strip().lower() not in names:
        raise unknown(f"sheet of {path.name}", wanted, book.sheet_names)
    chosen = book.sheet_names if wanted is None else [names[wanted.strip().lower()]]
    pages = [page for page in map(book.get_sheet_by_name, chosen) if page.height]
    if not pages:
        raise InputError(f"{path.name} is empty.")
    if len(pages) == 1:
        return pages[0], []
    tables = [page for page in pages if page.height > _LONGEST_COVER or _has_numbers(page)]
    if len(tables) != 1:
        listed = ", ".join(f'"{page.name}"' for page in pages)
        raise InputError(
            f"{path.name} has several sheets ({listed}). Choose one with --sheet, or for a claims "
            "listing with --claims-sheet. A grid or shares need a workbook of their own."
        )
    note = f'{path.name}: the sheet "{tables[0].name}" was read; the others hold no numbers.'
    return tables[0], [note]


def _has_numbers(page: CalamineSheet) -> bool:
    cells = itertools.chain.from_iterable(page.to_python())
    return any(re.fullmatch(r"\W*\d[\W\d]*", str(cell)) for cell in cells)


def _error_cells(path: Path, page: str) -> dict[tuple[int, int], str] | None:
    """Return the text of each error cell by (row, column), counted from 0.

    Formulas with no stored value count as errors, as the reader gives them as empty or as 0.

    None for a format other than .xlsx, whose errors cannot be seen.
    """
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        if _INDEX not in archive.namelist():
            return None
        index = ElementTree.fromstring(archive.read(_INDEX))
        entry = _part_of(archive, index, page)
        if not _FORMULA_OR_ERROR.search(archive.read(entry)):
            return {}
        errors, formula_values = {}, {}
        for place, cell in _cells(archive, entry):
            value = cell.findtext("{*}v")
            if cell.get("t") == "e":
                errors[place] = value or "#ERROR!"
            elif cell.find("{*}f") is not None and cell.find("{*}is") is None:
                if value is None or (not value and cell.get("t") != "str"):
                    errors[place] = NOT_CALCULATED
                formula_values[place] = value
    # Some programs store 0 for every formula, and ask Excel to calculate on opening.
    pending = index.find("{*}calcPr[@fullCalcOnLoad]") is not None
    if pending and set(formula_values.values()) == {"0"}:
        errors |= dict.fromkeys(formula_values, NOT_CALCULATED)
    return errors


def _part_of(archive: zipfile.ZipFile, index: ElementTree.Element, page: str) -> str:
    entry = next(node for node in index.iterfind(".//{*}sheet") if node.get("name") == page)
    link = next(value for key, value in entry.attrib.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(node.attrib["Target"] for node in links if node.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _cells(
    archive: zipfile.ZipFile, entry: str
) -> Iterator[tuple[tuple[int, int], ElementTree.Element]]:
    """Yield each cell with its row and column from 0. One without an address follows the last."""
    row = -1
    with archive.open(entry) as handle:
        for _, node in ElementTree.iterparse(handle):
            if node.tag.rpartition("}")[2] != "row":
                continue
            row, column = int(node.get("r", row + 2)) - 1, -1
            for cell in node:
                letters = cell.get("r", "").rstrip("0123456789")
                digits = (26**n * (ord(letter) - 64) for n, letter in enumerate(letters[::-1]))
                column = sum(digits) - 1 if letters else column + 1
                yield (row, column), cell
            node.clear()


def _address(row: int, column: int) -> str:
    from xlsxwriter.utility import xl_rowcol_to_cell

    return xl_rowcol_to_cell(row, column)
