"""Numba's cache of machine code: in a folder of the user's own, and repaired when it is damaged."""

import io
import pickletools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numba
import platformdirs

from bayesbm.files import probe_folder
from bayesbm.progress import LOGGER

# Numba's index files hold two pickles, and its files of code one.
_PICKLES_BY_SUFFIX = {".nbi": 2, ".nbc": 1}


@contextmanager
def caching(function: Callable[..., object]) -> Iterator[bool]:
    """Yield the `cache` argument for a Numba decorator that is applied to `function` in this block.

    Left to itself, Numba first tries the installation's folder. On Windows it retries for ever if
    that folder cannot be written.
    """
    configured = numba.config.CACHE_DIR
    folder = _writable_folder(configured)
    is_usable = folder is not None and _remove_damaged(folder, function.__qualname__)
    numba.config.CACHE_DIR = str(folder) if is_usable else configured
    try:
        yield is_usable
    finally:
        numba.config.CACHE_DIR = configured


def _writable_folder(configured: str) -> Path | None:
    """Return NUMBA_CACHE_DIR, or else the user's cache folder, or None if neither takes files."""
    per_user = platformdirs.user_cache_path("bayesbm", appauthor=False)
    for folder in [Path(configured), per_user] if configured else [per_user]:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            probe_folder(folder)
            return folder
    LOGGER.warning(
        "%s cannot be written, so every run compiles its code again. Set NUMBA_CACHE_DIR to a "
        "folder that can.",
        configured or per_user,
    )
    return None


def _remove_damaged(folder: Path, function_name: str) -> bool:
    """Delete the function's empty or cut files, and return whether none is left."""
    try:
        for path in folder.glob(f"*/*.{function_name}-*.nb[ic]"):
            # Another run may be repairing the same file.
            with suppress(FileNotFoundError):
                if not _is_complete(path):
                    path.unlink()
    except OSError:
        return False
    return True


def _is_complete(path: Path) -> bool:
    """Walk through the file's pickles to their ends, without loading them."""
    stream = io.BytesIO(path.read_bytes())
    try:
        for _ in range(_PICKLES_BY_SUFFIX[path.suffix]):
            list(pickletools.genops(stream))
    except ValueError:
        return False
    return True
