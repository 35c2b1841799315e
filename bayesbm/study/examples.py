"""Copying a bundled study and its data to a folder of the user's."""

from pathlib import Path

from bayesbm import bundled
from bayesbm.errors import InputError, check_choice
from bayesbm.files import atomic_entries
from bayesbm.study.locations import anchored, inputs_of
from bayesbm.study.schema import read_study


def copy_example(name: str, folder: Path) -> Path:
    """Copy an example into the folder, and return its study file.

    If a file is already there with other contents, nothing is copied and an error is raised.
    """
    name = name.removesuffix(".toml")
    check_choice("example", name, bundled.example_names())
    source = bundled.MODELS / f"{name}.toml"
    files = {
        path.name: path.read_bytes()
        for path in inputs_of(anchored(read_study(source), source.parent))
    }
    files[source.name] = source.read_bytes().replace(b"../data/", b"")
    for file_name, content in files.items():
        if (target := folder / file_name).exists() and not (
            target.is_file() and target.read_bytes() == content
        ):
            raise InputError(f"{target} exists and would be overwritten. Choose another folder.")
    with atomic_entries(folder, files) as draft:
        for file_name, content in files.items():
            (draft / file_name).write_bytes(content)
    return folder / source.name
