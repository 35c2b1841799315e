"""The bytes of a file, after any gzip, bzip2, xz or zip around one file has been undone."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import BinaryIO, cast

from bayesbm import limits
from bayesbm.errors import InputError

ZIP, PARQUET = b"PK\x03\x04", b"PAR1"
_EMPTY_ZIP = b"PK\x05\x06"
_OPENERS: dict[bytes, Callable[[Path], object]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
# Entries that show a zip file to be a workbook or another document, and not an archive.
_DOCUMENT_PARTS = {"[Content_Types].xml", "mimetype", "xl/workbook.xml", "Index/Document.iwa"}
_SYSTEM_FILE = r"(?i)(^|/)(__MACOSX/|\.[^/]*$|Thumbs\.db$|desktop\.ini$)"
_DOCUMENTATION = r"(?i)(^|/)(read.?me|licen[cs]e)[^/]*$|\.(pdf|md|docx?|rtf|html?)$"
_CHUNK = 4_000_000
UNPACK_IT, EXPORT_IT = "Unpack it first.", "Export the table as CSV or Parquet."


def first_bytes(path: Path) -> bytes:
    """Return the start of the file as it is stored."""
    try:
        with path.open("rb") as handle:
            return handle.read(16)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}).") from None


def _opener(start: bytes) -> Callable[[Path], object] | None:
    return next((opener for mark, opener in _OPENERS.items() if re.match(mark, start)), None)


def is_compressed(path: Path) -> bool:
    return _opener(first_bytes(path)) is not None or _is_archive(path)


def zip_entries(path: Path) -> set[str]:
    with _naming_damage(path), zipfile.ZipFile(path) as archive:
        return set(archive.namelist())


def _is_archive(path: Path) -> bool:
    is_zip = first_bytes(path).startswith((ZIP, _EMPTY_ZIP))
    return is_zip and not _DOCUMENT_PARTS & zip_entries(path)


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError, OSError) as error:
        # gzip and bz2 report damage as an OSError without a number.
        if isinstance(error, OSError) and error.errno:
            raise
        raise InputError(
            f"{path.name}: the file is damaged ({error}). Save or copy it again."
        ) from None


@contextmanager
def unpacked(path: Path) -> Iterator[BinaryIO]:
    """Open the file's content. It is not limited in size: read it through `chunks` first."""
    with _naming_damage(path), _open(path) as handle:
        yield handle


def _open(path: Path) -> BinaryIO:
    if opener := _opener(first_bytes(path)):
        return cast(BinaryIO, opener(path))
    if not _is_archive(path):
        return path.open("rb")
    with zipfile.ZipFile(path) as archive:
        member = _only_member(archive, path.name)
        _enforce_size(path, member.file_size)
        if member.flag_bits & 1:
            raise InputError(f"{path.name} is protected by a password. {UNPACK_IT}")
        try:
            return cast(BinaryIO, archive.open(member))
        except NotImplementedError as error:
            raise InputError(f"{path.name}: {str(error).lower()}. {UNPACK_IT}") from None


def _only_member(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    """Return the one file that can hold data. A read-me or a licence may lie beside it."""
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not re.search(_SYSTEM_FILE, member.filename)
    ]
    if not members:
        raise InputError(f"{name} is an empty zip archive.")
    tables = [member for member in members if not re.search(_DOCUMENTATION, member.filename)]
    if len(candidates := tables or members) > 1:
        listed = ", ".join(PurePosixPath(member.filename).name for member in candidates[:5])
        raise InputError(
            f"{name} is a zip archive of {len(candidates):,} files ({listed}"
            f"{', …' if len(candidates) > 5 else ''}). Unpack it, and name the one to read."
        )
    return candidates[0]


def _enforce_size(path: Path, size: int) -> None:
    """Limit the unpacked size, as a small file that unpacks to gigabytes would fill the disk."""
    allowed = max(limits.FREELY_UNPACKED_BYTES, limits.COMPRESSION_RATIO * path.stat().st_size)
    if size > (limit := min(allowed, limits.UNPACKED_BYTES)):
        raise InputError(
            f"{path.name} unpacks to more than the limit of {limit:,} bytes for a compressed file "
            f"of its size. {UNPACK_IT}"
        )


def chunks(path: Path) -> Iterator[bytes]:
    """Yield the file's content, and refuse a compressed file as soon as it passes its limit."""
    is_limited, size = is_compressed(path), 0
    with unpacked(path) as handle:
        while chunk := handle.read(_CHUNK):
            size += len(chunk)
            if is_limited:
                _enforce_size(path, size)
            yield chunk


def read_bytes(path: Path, most: int) -> bytes:
    """Return up to `most` bytes of the file's content."""
    with unpacked(path) as handle:
        return handle.read(most)
