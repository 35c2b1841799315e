"""TOML files as people save them: studies, and rules."""

import re
import tomllib
from pathlib import Path

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.portfolio.formats.decoding import decode, read_bytes
from bayesbm.progress import LOGGER


def is_toml(path: Path) -> bool:
    return ".toml" in [suffix.lower() for suffix in path.suffixes[-2:]]


def read_toml(path: Path) -> dict[str, object]:
    raw = read_bytes(path, limits.STUDY_FILE_BYTES + 1)
    limits.enforce(f"Bytes in {path.name}", len(raw), limits.STUDY_FILE_BYTES)
    text, codec = decode(raw, path.name)
    if codec == "cp1252":
        LOGGER.warning("%s is not UTF-8 and was read as Windows-1252.", path.name)
    # Text pasted from a web page has no-break spaces around its equals signs.
    text = re.sub(r"\r\n?", "\n", text).replace("\xa0=", " =").replace("=\xa0", "= ")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " Write Windows paths with / or in 'single quotes'." if "\\" in text else ""
        hint += ' Use straight quotes ("), not curly ones.' if {"“", "”"} & set(text) else ""
        raise InputError(f"{path.name} is not valid TOML: {error}.{hint}") from None
