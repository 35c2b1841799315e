"""Array work on every core. NumPy lets go of Python's lock, so threads will do."""

import contextvars
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")
_Output = TypeVar("_Output")
# Each thread holds a block of arrays, so this also bounds the memory.
_MOST_THREADS = 4


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable[[_Item], _Output], items: Iterable[_Item]) -> Iterator[_Output]:
    """Yield `function(item)` for each item in order, computed on threads.

    Each call runs under the caller's `np.errstate`.
    """
    listed = list(items)
    if len(listed) < 2:
        yield from map(function, listed)
        return
    context = contextvars.copy_context()
    with ThreadPoolExecutor(min(cores(), _MOST_THREADS)) as pool:
        # Leaving this early, as on Ctrl-C, cancels what has not begun.
        yield from pool.map(lambda item: context.copy().run(function, item), listed)
