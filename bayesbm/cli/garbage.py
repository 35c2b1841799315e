"""Sparing a short-lived process Python's full garbage collections."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

_YOUNG_COLLECTIONS_PER_FULL = 1000


@contextmanager
def few_full_collections() -> Iterator[None]:
    """Make full garbage collections rare within this block.

    Each one walks all that the libraries have imported, and together they take seconds.

    Young objects are collected as often as ever, so that memory stays bounded.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0], thresholds[1], _YOUNG_COLLECTIONS_PER_FULL)
    # Python collects several times more as it exits, but passes over what is frozen.
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
