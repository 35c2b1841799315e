"""Writing outputs so that a failure leaves the previous ones whole."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesbm.errors import InputError

PathLike = str | os.PathLike[str]


def protect_inputs(outputs: Iterable[Path], inputs: Iterable[PathLike]) -> None:
    """Refuse an output that is an input, holds one, or lies in a folder of input parts."""
    sources = [Path(source).resolve() for source in inputs if Path(source).exists()]
    for output in outputs:
        target = output.resolve()
        for source in sources:
            same_file = target.exists() and target.samefile(source)
            if same_file or source.is_relative_to(target) or target.is_relative_to(source):
                raise InputError(
                    f"Writing {output} would change the input {source.name}. Choose another place."
                )


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A scratch folder on the same disk as `folder`, so that a rename out of it is atomic."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".bayesbm-", dir=folder))
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Earlier results are unchanged."
        ) from error


@contextmanager
def atomic_file(path: PathLike) -> Iterator[Path]:
    """A path to write to; it replaces `path` only once the writing has succeeded."""
    target = Path(path)
    with staging(target.parent) as scratch:
        draft = scratch / target.name
        yield draft
        _flush(draft)
        draft.replace(target)


@contextmanager
def atomic_entries(folder: Path, names: Iterable[str]) -> Iterator[Path]:
    """A folder to write to; its entries replace those of `folder` together or not at all.

    An entry in `names` that was not written is removed, so no stale output stays beside new ones.
    """
    with staging(folder) as scratch:
        new, old = scratch / "new", scratch / "old"
        new.mkdir()
        old.mkdir()
        yield new
        for written in new.rglob("*.*"):
            _flush(written)
        names = list(names)
        if blocked := [name for name in names if (folder / name).is_dir()]:
            raise InputError(f"{folder / blocked[0]} is a folder, and would be lost. Move it.")
        moves = [(folder / name, old / name) for name in names if (folder / name).exists()]
        moves += [(new / name, folder / name) for name in names if (new / name).exists()]
        try:
            for source, target in moves:
                target.parent.mkdir(exist_ok=True)
                source.replace(target)
        except BaseException:
            for source, target in reversed(moves):
                if target.exists() and not source.exists():
                    target.replace(source)
            raise


def _flush(path: Path) -> None:
    with path.open("rb+") as handle:
        os.fsync(handle.fileno())
