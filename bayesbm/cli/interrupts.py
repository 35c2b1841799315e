"""Ctrl-C or a request to terminate ends a command tidily, whichever library it lands in."""

import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# A closed terminal sends SIGHUP, and Ctrl-Break on Windows sends SIGBREAK.
_SIGNAL_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
_DEFAULT_HANDLERS = (signal.default_int_handler, signal.SIG_DFL)
# `timeout` and job schedulers signal both a process and its group. The second signal must not
# interrupt the removal of scratch files that the first one began.
_SECONDS_TO_CLEAN_UP = 1.0


@contextmanager
def exit_on_interrupt() -> Iterator[None]:
    """Within this block, exit tidily on Ctrl-C or termination, with 128 plus the signal's number.

    The signal is raised as KeyboardInterrupt. It is recorded too, as some libraries turn an
    interrupt into an error of their own.
    """
    received: list[int] = []
    last_raised = -math.inf

    def interrupt(number: int, _: object) -> None:
        nonlocal last_raised
        received.append(number)
        if time.monotonic() - last_raised > _SECONDS_TO_CLEAN_UP:
            last_raised = time.monotonic()
            raise KeyboardInterrupt

    replaced = {number: signal.signal(number, interrupt) for number in _unclaimed_signals()}
    try:
        yield
    except BaseException as error:
        if not (received or isinstance(error, KeyboardInterrupt)):
            raise
        print("Interrupted. No output is left half written.", file=sys.stderr)
        sys.exit(128 + (received[0] if received else signal.SIGINT))
    finally:
        for number, handler in replaced.items():
            signal.signal(number, handler)


def _unclaimed_signals() -> list[signal.Signals]:
    """Return the signals to handle, without those that the caller handles or ignores (`nohup`)."""
    if threading.current_thread() is not threading.main_thread():
        return []
    numbers = [getattr(signal, name) for name in _SIGNAL_NAMES if hasattr(signal, name)]
    return [number for number in numbers if signal.getsignal(number) in _DEFAULT_HANDLERS]
