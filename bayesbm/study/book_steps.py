"""The steps that take a book or a fit and may write a file: judge, renew and calculator."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayesbm import limits
from bayesbm.errors import InputError, check_range
from bayesbm.fitting.fit import Fit
from bayesbm.model.terms.planning import RatingPlan
from bayesbm.portfolio.in_force import drops_lapsed
from bayesbm.portfolio.options import NO_COLUMN, DataOptions
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.pricing.experience import fitted_segments, options_like
from bayesbm.pricing.price import check_unseen, unseen_warnings
from bayesbm.pricing.price_files import check_suffix
from bayesbm.renewal.classed_book import open_classed
from bayesbm.renewal.headings import Headings
from bayesbm.renewal.judging import scale_of
from bayesbm.renewal.policy_years import PolicyYears
from bayesbm.renewal.replay import assumed_memories
from bayesbm.renewal.terms import check_mapping, parse_adjustments
from bayesbm.report.contents import slug
from bayesbm.report.outputs import FIXED_FILES, OWN_FILE
from bayesbm.scales.class_labels import match_classes
from bayesbm.scales.reading import open_rulebook
from bayesbm.study.defaults import Step
from bayesbm.study.locations import NO_FIT, THE_FIT
from bayesbm.study.models import Models
from bayesbm.study.schema import Study, search_names
from bayesbm.study.settings import DATA
from bayesbm.validation.present import PresentTariff

BOOK_STEPS = ("judge", "renew", "calculator")
# The steps that write a file, each with that file's suffix.
WRITING_STEPS = {"renew": ".csv", "calculator": ".xlsx"}


def check_book_step(kind: str, step: Step, study: Study) -> None:
    """Check a judge, renew or calculator step for mistakes that would show only after sampling."""
    if kind != "calculator" and "file" not in step and "data" not in study:
        raise InputError(f"[[{kind}]] needs a file, or the study a [data] section.")
    if name := step.get("out"):
        check_suffix(Path(name))
        if not re.fullmatch(OWN_FILE, name) or name.lower() in FIXED_FILES:
            raise InputError(
                f'In [[{kind}]], out is the name of a new file beside the report, and not "{name}".'
            )
    searches = search_names(study)
    for key, premiums in (("rules", "premiums"), ("to", "to_premiums")):
        if key in step and step[key] not in searches:
            rules = open_rulebook(step[key], premiums=step.get(premiums))
            if key == "rules" and "class" in step:
                Headings.of(rules, step["class"], step.get("columns"))
                assumed_memories(rules, step.get("assume"))
    check_unseen(step.get("unseen", "error"))
    if kind == "renew":
        check_range("years", step.get("years", 1), 1, limits.PROJECTED_YEARS)
        parse_adjustments(step.get("max_increase"), step.get("rebase"))
        check_mapping(step.get("mapping"), bool(step.keys() & {"to", "to_premiums"}))


def _prices_sizes(kind: str, step: Step, has_sizes: bool) -> bool:
    return kind == "renew" and has_sizes and step.get("severity", True)


def present_classes(step: Step) -> PresentTariff | None:
    """Return the step's scale as a present tariff, or None unless class alone sets the premium."""
    rules = open_rulebook(step["rules"], premiums=step.get("premiums"))
    if rules.premiums is None or step.get("relativity", NO_COLUMN) != NO_COLUMN:
        return None
    if rules.has_premiums_by_memory:
        return None
    by_class = rules.premiums.reshape(len(rules), -1)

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
        """Return the keyword arguments of a step's function.

        A step without a file gets the study's data.
        """
        arguments = {key: value for key, value in step.items() if key != "name"}
        arguments["fit"] = self._fit(step.get("fit"), is_needed=kind == "calculator")
        if kind in WRITING_STEPS:
            arguments["out"] = self.scratch / self.out(kind, step, name)
        if kind == "calculator":
            return arguments
        if "file" not in step:
            has_sizes = bool(arguments["fit"] and arguments["fit"].severity)
            arguments = self._study_data(kind, step, has_sizes) | arguments
        named = {
            "data": arguments.pop("file"),
            "class_column": arguments.pop("class"),
            "rules": None,
        }
        return named | arguments

    def check_books(self, portfolio: Portfolio, has_sizes: bool) -> None:
        """Read each step's book as the step will, before the study's own portfolio is fitted."""
        searches = search_names(self.study)
        for kind in ("judge", "renew"):
            for step in self.study.get(kind, ()):
                if step.get("rules", "") in searches:
                    continue
                try:
                    self._check_book(kind, step, portfolio, has_sizes)
                except InputError as error:
                    raise InputError(f"In [[{kind}]]: {error}") from None

    def _check_book(self, kind: str, step: Step, portfolio: Portfolio, has_sizes: bool) -> None:
        fitted: Portfolio | None = portfolio
        saved: Fit | None = None
        if step.get("fit", THE_FIT) != THE_FIT:
            saved = self._fit(step["fit"], is_needed=False)
            fitted, has_sizes = saved.portfolio if saved else None, bool(saved and saved.severity)
        with_data = step if "file" in step else self._study_data(kind, step, has_sizes) | step
        options = {key: with_data[key] for key in with_data.keys() & DATA.keys()}
        options |= {} if _prices_sizes(kind, step, has_sizes) else {"amount": NO_COLUMN}
        reading = options_like(fitted, options) if fitted else DataOptions.of(**options)
        rules = scale_of(step.get("rules"), step.get("premiums"))
        relativity = step.get("relativity") if kind == "renew" else NO_COLUMN
        headings = Headings.of(rules, step["class"], step.get("columns"), relativity)
        with open_classed(with_data["file"], reading, rules, headings) as classed:
            if kind == "renew":
                PolicyYears.of(classed, drops_lapsed(step.get("lapsed", "keep")))
            else:
                classed.require_classes()
            if fitted and "file" in step:
                segments = fitted_segments(fitted, classed.book)
                rating = saved.response.rating if saved else RatingPlan(fitted).for_counts
                unseen_warnings(rating, classed.book, segments, step.get("unseen", "error"))

    def _study_data(self, kind: str, step: Step, has_sizes: bool) -> Step:
        """Return the study's data options.

        A step that prices no claim sizes has no use for amounts.
        """
        data = self.study["data"]
        return (
            data
            if _prices_sizes(kind, step, has_sizes)
            else data | {"amount": NO_COLUMN, "paid": None}
        )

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
