"""What kind of file this is. Its first bytes decide, because names and suffixes often mislead."""

import re
from pathlib import Path
from typing import Literal

from bayesbm.errors import InputError
from bayesbm.portfolio.formats.compression import (
    EXPORT_IT,
    PARQUET,
    UNPACK_IT,
    ZIP,
    is_compressed,
    read_bytes,
    zip_entries,
)

Format = Literal[
    "text",
    "workbook",
    "Parquet",
    "Feather",
    "Arrow stream",
    "Stata",
    "SAS",
    "SAS transport",
    "SPSS",
    "SPSS portable",
    "R",
]

_SIGNATURES: dict[Format, bytes] = {
    "workbook": ZIP + rb"|\xd0\xcf\x11\xe0",
    "Parquet": PARQUET,
    "Feather": rb"ARROW1\0\0|FEA1.*\0",
    "Arrow stream": rb"\xff{4}..\0\0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\0-\x02]\x01\0",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "SPSS": rb"\$FL[23]@\(#\)",
    "SPSS portable": rb".{400,520}SPSSPORT",
    "R": rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0"
    rb"|A\r?\n[23]\r?\n(\d{6}\r?\n){2}",
}
_TEXT_START = rb"(\xef\xbb\xbf)?\s*"
# Each signature with what the file is, and what to do about it.
_UNREADABLE = {
    rb"%PDF-": ("a PDF document", EXPORT_IT),
    rb"\{\\rtf": ("an RTF document", EXPORT_IT),
    rb"(?i)" + _TEXT_START + rb"<(!doctype html|html|table)[\s>]": ("a web page", EXPORT_IT),
    _TEXT_START + rb"<\?xml": ("an XML document", EXPORT_IT),
    _TEXT_START + rb'(\[\s*)?\{\s*"[^"]*"\s*:': ("JSON", EXPORT_IT),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": ("a picture", EXPORT_IT),
    rb"SQLite format 3\0": ("an SQLite database", EXPORT_IT),
    rb".{8}DUCK.\0\0": ("a DuckDB database", EXPORT_IT),
    rb"\0\x01\0\0Standard (Jet|ACE) DB": ("an Access database", EXPORT_IT),
    rb"\x89HDF\r\n|CDF[\x01\x02\x05]": (
        "a netCDF or HDF5 file, as a saved fit is",
        "Name a table here.",
    ),
    rb"\x80[\x02-\x05][\x95c\]}(]": ("a Python pickle", EXPORT_IT),
    rb"\x93NUMPY": ("a NumPy array", EXPORT_IT),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", EXPORT_IT),
    rb"Obj\x01": ("an Avro file", EXPORT_IT),
    rb"ORC.*\0": ("an ORC file", EXPORT_IT),
    rb"\0{12}\xc2\xea\x81\x63": ("a SAS catalog of formats", "Name the .sas7bdat file."),
    rb"\*\*COMPRESSED\*\*": ("a SAS CPORT file", "Export the table as .sas7bdat, .xpt or CSV."),
    rb".{257}ustar[\0 ]": ("a tar archive", UNPACK_IT),
    rb"7z\xbc\xaf": ("a 7-Zip archive", UNPACK_IT),
    rb"Rar!\x1a": ("a RAR archive", UNPACK_IT),
    rb"\x28\xb5\x2f\xfd": ("a Zstandard file", UNPACK_IT),
    rb"\x04\x22\x4d\x18": ("an LZ4 file", UNPACK_IT),
    rb"\x1f\x8b|BZh[1-9]1AY&SY|\xfd7zXZ\0": ("compressed twice", UNPACK_IT),
}
_OTHER_DOCUMENTS = {
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "Index/Document.iwa": "an Apple Numbers or Pages document",
}


def format_of(path: Path) -> Format:
    """Return the format of a file's content, or refuse a known kind of file that holds no table."""
    if path.is_dir():
        return "Parquet"
    start = read_bytes(path, 1024)
    if start.startswith(ZIP) and not is_compressed(path):
        for entry in zip_entries(path) & _OTHER_DOCUMENTS.keys():
            raise _unreadable(path, _OTHER_DOCUMENTS[entry], EXPORT_IT)
    for name, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return name
    for signature, (kind, way_out) in _UNREADABLE.items():
        if re.match(signature, start, re.DOTALL):
            raise _unreadable(path, kind, way_out)
    return "text"


def _unreadable(path: Path, kind: str, way_out: str) -> InputError:
    return InputError(f"{path.name} is {kind}, and cannot be read as a table. {way_out}")
