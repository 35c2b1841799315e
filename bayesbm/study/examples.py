"""Copying a bundled study and its data to a folder of the user's."""

from pathlib import Path

from bayesbm import bundled
from bayesbm.errors import InputError, check_choice
from bayesbm.files import atomic_entries
from bayesbm.study.locations import anchored, inputs_of
from bayesbm.study.schema import read_study


def copy_example(name: str, folder: Path) -> Path:
    """Returns the study file. A file that is already there with other contents is kept."""
    name = name.removesuffix(".toml")
    check_choice("example", name, bundled.example_names())
    source = bundled.MODELS / f"{name}.toml"
    files = {
        path.name: path.read_bytes()
        for path in inputs_of(anchored(read_study(source), source.parent))
    }
    files[source.name] = source.read_bytes().replace(b"../data/", b"")
    for own, content in files.items():
        if (target := folder / own).exists() and not (
            target.is_file() and target.read_bytes() == content
        ):
            raise InputError(f"{target} exists and would be overwritten. Choose another folder.")
    with atomic_entries(folder, files) as draft:
        for own, content in files.items():
            (draft / own).write_bytes(content)
    return folder / source.name
