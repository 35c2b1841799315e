"""TOML files as people save them: studies, and rules."""

import datetime
import re
import tomllib
from pathlib import Path

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.portfolio.formats.compression import read_bytes
from bayesbm.portfolio.formats.decoding import WESTERN, decode
from bayesbm.progress import LOGGER


def is_toml(path: Path) -> bool:
    return ".toml" in [suffix.lower() for suffix in path.suffixes[-2:]]


def _with_dates_as_text(value: object) -> object:
    """Replace TOML dates by ISO text, so that a date means the same with or without quotes."""
    if isinstance(value, dict):
        return {key: _with_dates_as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_dates_as_text, value))
    return value.isoformat() if isinstance(value, datetime.date) else value


def read_toml(path: Path) -> dict[str, object]:
    raw = read_bytes(path, limits.STUDY_FILE_BYTES + 1)
    limits.enforce(f"Bytes in {path.name}", len(raw), limits.STUDY_FILE_BYTES)
    text, codec = decode(raw, path.name)
    if codec == WESTERN:
        LOGGER.warning("%s is not UTF-8 and was read as Windows-1252.", path.name)
    # Text pasted from a web page has no-break spaces around its equals signs.
    text = re.sub(r"\r\n?", "\n", text).replace("\xa0=", " =").replace("=\xa0", "= ")
    # Text copied from a read-me may have its code fence. Blanking it keeps the lines' numbers.
    text = re.sub(r"\A(\s*)```\w*|(?<=\n)```(?=\s*\Z)", r"\1", text)
    try:
        return {key: _with_dates_as_text(value) for key, value in tomllib.loads(text).items()}
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " Write Windows paths with / or in 'single quotes'." if "\\" in text else ""
        hint += ' Use straight quotes ("), not curly ones.' if {"“", "”"} & set(text) else ""
        raise InputError(f"{path.name} is not valid TOML: {error}.{hint}") from None
