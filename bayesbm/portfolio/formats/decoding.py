"""From the bytes of a file to text: byte-order marks and code pages."""

import codecs
import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesbm.errors import InputError
from bayesbm.portfolio.formats import compression

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
WESTERN = "cp1252"


def decode(raw: bytes, name: str) -> tuple[str, str]:
    """Return a short file's text and its encoding."""
    codec = _codec(lambda: [raw], name, None)
    return raw.decode(codec).lstrip("\ufeff").rstrip("\x1a"), codec


@contextmanager
def open_text(path: Path, encoding: str | None) -> Iterator[io.TextIOWrapper]:
    """Open the file as text with plain line ends, in an encoding that fits all of it."""
    codec = _codec(lambda: compression.chunks(path), path.name, encoding)
    with compression.unpacked(path) as handle:
        yield io.TextIOWrapper(handle, codec)


def _codec(chunks: Callable[[], Iterable[bytes]], name: str, encoding: str | None) -> str:
    """Return the encoding. Without a byte-order mark or `encoding`, it is UTF-8 or Windows-1252."""
    head = next(iter(chunks()), b"")[:2000]
    marked = next((codec for mark, codec in _MARKS.items() if head.startswith(mark)), None)
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    candidates = [marked] if marked else [encoding] if encoding else ["utf-8", WESTERN]
    # No code page has zero bytes, so none is worth advising for a file with them.
    is_binary = 0 in head and not head.startswith(tuple(_MARKS))
    for codec in candidates:
        if _is_text(chunks(), codec):
            return codec
        if is_binary:
            break
        if codec == "utf-8" and not encoding:
            _refuse_mixed(chunks(), name)
    if is_binary or (not marked and any(0 in chunk for chunk in chunks())):
        raise InputError(
            f"{name} is a binary file of an unknown kind, or text that is damaged by zero bytes. "
            f"{compression.EXPORT_IT}"
        )
    raise InputError(
        f"{name} is not text in {' or '.join(candidates)}. If it is a table, "
        "name its code page with --encoding, or save it as UTF-8 CSV."
    )


def _is_text(chunks: Iterable[bytes], codec: str) -> bool:
    try:
        b" ".decode(codec, "ignore")  # refuses codecs such as zlib, which do not give text
        return not any("\0" in text for text in codecs.iterdecode(chunks, codec))
    except UnicodeError:
        return False
    except LookupError:
        raise InputError(f'Unknown encoding "{codec}". Try cp1250, cp1252 or utf-8.') from None


def _refuse_mixed(chunks: Iterable[bytes], name: str) -> None:
    """Refuse UTF-8 with a few stray bytes, as reading it as a code page would garble the rest."""
    stray, accented, line = 0, 0, 1
    for text in codecs.iterdecode(chunks, "utf-8", "replace"):
        line += 0 if stray else text.partition("\ufffd")[0].count("\n")
        stray += text.count("\ufffd")
        accented += len(text) - len(text.encode("ascii", "ignore"))
    if accented > 2 * stray > 0:
        raise InputError(
            f"{name} is UTF-8, but line {line} is not. Correct it, or give --encoding."
        )
