"""Writing outputs so that a failure leaves the previous ones whole."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from bayesbm.errors import InputError

PathLike = str | os.PathLike[str]
_Item = TypeVar("_Item")


def protect_inputs(outputs: Iterable[Path], inputs: Iterable[object]) -> None:
    """Refuse an output that is an input, holds one, or lies in a folder of input parts.

    Inputs that are no paths, such as DataFrames, need no protection. Commands call this before
    their work begins, so it also refuses an output whose folder cannot be written.
    """
    paths = [Path(source) for source in inputs if isinstance(source, str | os.PathLike)]
    sources = [path.resolve() for path in paths if path.exists()]
    outputs_by_folder: dict[Path, Path] = {}
    for output in outputs:
        target = output.resolve()
        outputs_by_folder.setdefault(target.parent, output)
        for source in sources:
            same_file = target.exists() and target.samefile(source)
            if same_file or source.is_relative_to(target) or target.is_relative_to(source):
                raise InputError(
                    f"Writing {output} would change the input {source.name}. Choose another place."
                )
    for folder, output in outputs_by_folder.items():
        with _naming_failures(output, if_denied="Choose a folder that you may write to."):
            probe_folder(next(place for place in (folder, *folder.parents) if place.exists()))


def probe_folder(folder: Path) -> None:
    """Raise OSError unless the folder takes new entries. `os.access` cannot tell on Windows."""
    with _staging(folder):
        pass


@contextmanager
def _naming_failures(
    place: Path, if_denied: str = "If it is open in another program, close it."
) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        advice = f" {if_denied}" if isinstance(error, PermissionError) else ""
        raise InputError(
            f"Cannot write to {place}: {error.strerror or error}.{advice} "
            "Earlier results are unchanged."
        ) from error


@contextmanager
def _staging(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder on the same disk as `folder`, so that a rename out of it is atomic.

    It is not made by `tempfile`. On Windows, files from such a folder stay readable by their owner
    alone, and `tempfile` retries for ever where it may not write.
    """
    scratch = folder / f".bayesbm-{secrets.token_hex(8)}"
    try:
        scratch.mkdir(parents=True)
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def atomic_file(path: PathLike) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` only once the writing has succeeded.

    A symbolic link stays, and the file that it points to is replaced, keeping its permissions.
    """
    target = Path(os.path.realpath(path))
    with _naming_failures(Path(path)), _staging(target.parent) as scratch:
        draft = scratch / Path(path).name
        yield draft
        _finish(draft, target)
        draft.replace(target)


@contextmanager
def atomic_entries(folder: Path, names: Iterable[str]) -> Iterator[Path]:
    """Yield a folder to write to, whose entries replace those of `folder` all or none.

    An entry in `names` that was not written is removed, so no stale output stays beside new ones.
    """
    with _naming_failures(folder), ExitStack() as stack:
        new = stack.enter_context(_staging(folder))
        yield new
        beside: dict[Path, Path] = {}
        outgoing, incoming = [], []
        for position, name in enumerate(names):
            entry, is_written = folder / name, (new / name).exists()
            if entry.is_dir():
                raise InputError(f"{entry} is a folder, and would be lost. Move it.")
            # A link may lead to another disk, so each file waits beside its own target.
            target = Path(os.path.realpath(entry)) if is_written else entry
            if not (is_written or target.exists()):
                continue
            if target.parent not in beside:
                beside[target.parent] = stack.enter_context(_staging(target.parent))
            draft = beside[target.parent] / f"new-{position}"
            if target.exists():
                outgoing.append((entry, target, draft.with_name(f"old-{position}")))
            if is_written:
                shutil.move(new / name, draft)
                _finish(draft, target)
                incoming.append((entry, draft, target))
        _move_together(outgoing + incoming)


def _move_together(moves: list[tuple[Path, Path, Path]]) -> None:
    """Make all the moves, or undo them if one fails.

    Each move is the path to name in an error, a source and a target.
    """
    try:
        for entry, source, target in moves:
            with _naming_failures(entry):
                source.replace(target)
    except BaseException:
        for _, source, target in reversed(moves):
            if target.exists() and not source.exists():
                target.replace(source)
        raise


def _finish(draft: Path, target: Path) -> None:
    with draft.open("rb+") as handle:
        os.fsync(handle.fileno())
    if target.exists():
        if hasattr(os, "chown"):
            # Only root may give a file away; anybody may keep a group of their own.
            for owner in (-1, target.stat().st_uid):
                with suppress(PermissionError):
                    os.chown(draft, owner, target.stat().st_gid)
        shutil.copymode(target, draft)


def write_behind(items: Iterable[_Item], write: Callable[[_Item], object]) -> None:
    """Write each item on another thread while the next one is being made."""
    with ThreadPoolExecutor(1) as pool:
        writing: Future[object] = pool.submit(object)
        for item in items:
            writing.result()
            writing = pool.submit(write, item)
        writing.result()
