"""Progress messages and bars. The command shows them; in Python, enable the `bayesbm` logger."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from typing import TypeVar

LOGGER = logging.getLogger("bayesbm")
_IS_STOPPING = ContextVar("is_stopping", default=False)

# A callback that takes the amount of work done so far.
Report = Callable[[float], None]
_Item = TypeVar("_Item")
# Without a bar, long work gets a line this often.
_SECONDS_BETWEEN_LINES = 10.0


class _WorkBeginsError(Exception):
    pass


def announce(message: str, *values: object) -> None:
    """Log that some work is beginning. A function calls this once it has checked its arguments."""
    if _IS_STOPPING.get():
        raise _WorkBeginsError
    LOGGER.info(message, *values)


@contextmanager
def stopping_at_work() -> Iterator[None]:
    """Run the block only up to its first call of `announce`."""
    token = _IS_STOPPING.set(True)
    try:
        with suppress(_WorkBeginsError):
            yield
    finally:
        _IS_STOPPING.reset(token)


class Watcher(logging.Handler):
    """A handler of the logger that also shows how far work has come."""

    def watch(self, description: str, total: float) -> AbstractContextManager[Report]:
        raise NotImplementedError


@contextmanager
def working(description: str, total: float) -> Iterator[Report]:
    """Yield a callback for reporting the progress of long work.

    Progress is shown as a bar if a `Watcher` is listening, and otherwise as an occasional log line.
    """
    for handler in LOGGER.handlers:
        if isinstance(handler, Watcher):
            with handler.watch(description, total) as report:
                yield report
            return
    last = time.monotonic()

    def write_line(done: float) -> None:
        nonlocal last
        if time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            announce("%s: %.0f%%", description, 100 * min(done / total, 1))

    yield write_line


def tracked(items: Sequence[_Item], description: str) -> Iterator[_Item]:
    """Yield the items, and report the progress of the loop over them."""
    with working(description, len(items)) as report:
        for done, item in enumerate(items, start=1):
            yield item
            report(done)
