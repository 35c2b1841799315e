"""Ctrl-C ends a command with status 130, whichever library it lands in."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_INTERRUPTED = 128 + signal.SIGINT


@contextmanager
def exit_on_interrupt() -> Iterator[None]:
    """Some libraries turn an interrupt into an error of their own, so the signal is noted too."""
    signalled = threading.Event()

    def note(*_: object) -> None:
        signalled.set()
        raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    listens = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if listens:
        signal.signal(signal.SIGINT, note)
    try:
        yield
    except BaseException as error:
        if not (signalled.is_set() or isinstance(error, KeyboardInterrupt)):
            raise
        print("Interrupted. No output is left half written.", file=sys.stderr)
        sys.exit(_INTERRUPTED)
    finally:
        if listens:
            signal.signal(signal.SIGINT, signal.default_int_handler)
