"""The command line: arguments and printing only."""

import logging
import os
import sys
import warnings
from contextlib import closing

import typer.main
from typer.core import TyperGroup

from bayesbm.cli.advice import adapted, advising
from bayesbm.cli.commands import app
from bayesbm.cli.memory import spare_address_space
from bayesbm.errors import InputError
from bayesbm.progress import LOGGER


def main(arguments: list[str] | None = None) -> None:
    group = typer.main.get_group(app)
    with advising(group, sys.argv[1:] if arguments is None else arguments):
        _run(group, arguments)


def _run(group: TyperGroup, arguments: list[str] | None) -> None:
    spare_address_space()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A console may lack characters such as ε; what goes to a file must lose none.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="replace")
    handler, level = _progress_handler(), LOGGER.level
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    # PyMC gives the root logger a handler, which would print everything twice.
    LOGGER.propagate = False
    try:
        with closing(handler), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # results carry their own warnings
            group(arguments, prog_name="bayesbm")
    except InputError as error:
        _fail(str(error))
    except MemoryError:
        _fail("There is not enough memory for this. Ask for a smaller table or fewer draws.")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        _fail(f"{error.filename or 'Reading or writing failed'}: {error.strerror or error}.")
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)
        LOGGER.propagate = True


def _progress_handler() -> logging.Handler:
    if not sys.stderr.isatty():
        return logging.StreamHandler(sys.stderr)
    from bayesbm.cli.bars import Bars  # slow to import

    return Bars()


def _fail(message: str) -> None:
    print(f"Error: {adapted(message)}", file=sys.stderr)
    sys.exit(2)
