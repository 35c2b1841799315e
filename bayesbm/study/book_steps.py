"""The steps that take a book or a fit and may write a file: judge, renew and calculator."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayesbm.book.present import PresentTariff
from bayesbm.book.price_files import check_suffix
from bayesbm.errors import InputError
from bayesbm.fitting.fit import Fit
from bayesbm.portfolio.options import NO_COLUMN
from bayesbm.renewal.headings import Headings
from bayesbm.renewal.replay import assumed_memories
from bayesbm.report.contents import slug
from bayesbm.report.outputs import FIXED_FILES, OWN_FILE
from bayesbm.scales.class_labels import match_classes
from bayesbm.scales.reading import open_rulebook
from bayesbm.study.defaults import Step
from bayesbm.study.locations import NO_FIT
from bayesbm.study.models import Models
from bayesbm.study.schema import Study

BOOK_STEPS = ("judge", "renew", "calculator")
# With the suffix of their file.
WRITING_STEPS = {"renew": ".csv", "calculator": ".xlsx"}


def check_book_step(kind: str, step: Step, study: Study) -> None:
    """Mistakes that would otherwise show only after the sampling."""
    if kind != "calculator" and "file" not in step and "data" not in study:
        raise InputError(f"[[{kind}]] needs a file, or the study a [data] section.")
    if name := step.get("out"):
        check_suffix(Path(name))
        if not re.fullmatch(OWN_FILE, name) or name.lower() in FIXED_FILES:
            raise InputError(
                f'In [[{kind}]], out is the name of a new file beside the report, and not "{name}".'
            )
    searches = [own.get("name") for own in study.get("search", ())]
    for key, premiums in (("rules", "premiums"), ("to", "to_premiums")):
        if key in step and step[key] not in searches:
            rules = open_rulebook(step[key], premiums=step.get(premiums))
            if key == "rules" and "class" in step:
                Headings.of(rules, step["class"], step.get("columns"))
                assumed_memories(rules, step.get("assume"))


def present_classes(step: Step) -> PresentTariff | None:
    """None unless a class alone tells what a policy pays."""
    rules = open_rulebook(step["rules"], premiums=step.get("premiums"))
    if rules.premiums is None or step.get("relativity", NO_COLUMN) != NO_COLUMN:
        return None
    by_class = rules.premiums.reshape(len(rules), -1)
    if np.ptp(by_class, axis=1).any():
        return None

    def relativity_of(label: object) -> float:
        (position,), _ = match_classes(rules, [label])
        return float(by_class[position, 0]) if position >= 0 else np.nan

    return PresentTariff(step["class"], relativity_of)


@dataclass
class BookSteps:
    study: Study
    models: Models
    # Where files wait until the report is written, and those that are to go beside it.
    scratch: Path
    files: dict[str, Path]
    # Files of the user's own in the report's folder.
    taken: Sequence[str]

    def out(self, kind: str, step: Step, name: str) -> str:
        out = step.get("out", slug(name) + WRITING_STEPS[kind])
        if out.lower() in [*map(str.lower, self.files), *FIXED_FILES]:
            raise InputError(f"{out} would be written twice. Give the step another out.")
        if out.lower() in map(str.lower, self.taken):
            raise InputError(f"The report's folder has a {out} that no run wrote. Move it away.")
        return out

    def arguments(self, kind: str, step: Step, name: str) -> Step:
        """As the step's function takes them. A step without a file has the study's data."""
        found = {key: value for key, value in step.items() if key != "name"}
        found["fit"] = self._fit(step.get("fit"), is_needed=kind == "calculator")
        if kind in WRITING_STEPS:
            found["out"] = self.scratch / self.out(kind, step, name)
        if kind == "calculator":
            return found
        found = found if "file" in step else self.study["data"] | found
        named = {"data": found.pop("file"), "class_column": found.pop("class"), "rules": None}
        return named | found

    def _fit(self, text: str | None, is_needed: bool) -> Fit | None:
        if text is None and self.models.fit:
            return self.models.fit
        if text in (None, NO_FIT) and not is_needed:
            return None
        fit = None if text == NO_FIT else self.models.open(text)
        if not isinstance(fit, Fit):
            raise InputError(
                "It needs a fit. Name a saved one, or give the study a [data] section."
            )
        return fit
