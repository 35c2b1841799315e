"""The files that a study names. Paths in a study file are relative to that file."""

import copy
import os
from collections.abc import Callable
from pathlib import Path

from bayesbm.model.literals import GRID_PREFIX, is_literal
from bayesbm.renewal.moving import is_method
from bayesbm.scales.reading import is_file_name
from bayesbm.study.schema import STEPS, Study, search_names

THE_FIT, NO_FIT = "fit", "none"


def with_paths(study: Study, change: Callable[[str], str]) -> Study:
    """Return a copy of the study with every path put through `change`."""

    def model(text: str) -> str:
        if text.strip().lower().startswith(GRID_PREFIX):
            return GRID_PREFIX + change(text.partition(":")[2].strip())
        return text if text == THE_FIT or is_literal(text) else change(text)

    def rules(text: str) -> str:
        return change(text) if is_file_name(text) and text not in searches else text

    searches = search_names(study)
    handlers: dict[str, Callable[[str], str]] = {
        "file": change,
        "claims_file": change,
        "model": model,
        "severity": model,
        "fit": lambda text: text if text == NO_FIT else model(text),
        "rules": rules,
        "to": rules,
        "mapping": lambda text: text if is_method(text) else change(text),
        **dict.fromkeys(("rates", "premiums", "to_premiums"), change),
        "shares": lambda text: text if text in ("model", "observed") else change(text),
    }
    study = copy.deepcopy(study)
    steps = [step for kind in STEPS for step in study.get(kind, ())]
    for section in (study, study.get("data", {}), *steps):
        for key in section.keys() & handlers.keys():
            if isinstance(section[key], str):
                section[key] = handlers[key](section[key])
        if isinstance(models := section.get("models"), dict):
            section["models"] = {name: model(text) for name, text in models.items()}
        elif models:
            section["models"] = [model(text) for text in models]
    return study


def anchored(study: Study, folder: Path) -> Study:
    return with_paths(study, lambda path: str(folder / path.replace("\\", "/")))


def relative_to(study: Study, folder: Path) -> Study:
    def relative(path: str) -> str:
        try:
            return Path(os.path.relpath(Path(path).resolve(), folder.resolve())).as_posix()
        except ValueError:  # another drive on Windows
            return Path(path).resolve().as_posix()

    return with_paths(study, relative)


def inputs_of(study: Study) -> list[Path]:
    paths: list[str] = []

    def note(path: str) -> str:
        paths.append(path)
        return path

    with_paths(study, note)
    return [Path(path) for path in dict.fromkeys(paths)]
