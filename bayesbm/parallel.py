"""Array work on every core. NumPy lets go of Python's lock, so threads will do."""

import contextvars
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")
_Found = TypeVar("_Found")
# Each holds a block of arrays.
_MOST_THREADS = 4


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable[[_Item], _Found], items: Iterable[_Item]) -> Iterator[_Found]:
    """The results in the order of the items, each under the caller's `np.errstate`."""
    listed = list(items)
    if len(listed) < 2:
        yield from map(function, listed)
        return
    context = contextvars.copy_context()
    with ThreadPoolExecutor(min(cores(), _MOST_THREADS)) as pool:
        # Leaving this early, as on Ctrl-C, cancels what has not begun.
        yield from pool.map(lambda item: context.copy().run(function, item), listed)
