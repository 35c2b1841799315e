"""Carrying out the steps of a checked study."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from bayesbm.checks.costs import cost_check
from bayesbm.checks.counts import predictive_check
from bayesbm.checks.hyperpriors import hyperprior_check
from bayesbm.checks.screening import Screening, screen
from bayesbm.checks.tariff import tariff_check
from bayesbm.errors import InputError
from bayesbm.experts.pooling import pool_experts
from bayesbm.fitting.draws import Model
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.sizes.options import SizeOptions
from bayesbm.group_credibility.buhlmann_straub import credibility
from bayesbm.pricing.tariff import Tariff, tariff
from bayesbm.progress import announce
from bayesbm.renewal.judging import judge_scale
from bayesbm.renewal.renew import renew
from bayesbm.report.contents import Contents, Section, slug
from bayesbm.result import Result
from bayesbm.scales.scale import class_scale, compare_scales
from bayesbm.scales.search.search import search_rules
from bayesbm.scales.search.summary import RuleSearch
from bayesbm.scales.summary import ClassScale
from bayesbm.sensitivity.analysis import prior_sensitivity
from bayesbm.spreadsheet.workbook import Calculator, calculator
from bayesbm.study import defaults, schema, settings
from bayesbm.study.book_steps import (
    BOOK_STEPS,
    WRITING_STEPS,
    BookSteps,
    present_classes,
)
from bayesbm.study.choosing import choose_fit
from bayesbm.study.early_checks import check_early
from bayesbm.study.locations import THE_FIT
from bayesbm.study.models import Models
from bayesbm.study.reading import read_data
from bayesbm.study.rehearsal import rehearse
from bayesbm.study.reviewing import add_review
from bayesbm.study.schema import STEPS, Study
from bayesbm.tables.table import premium_table
from bayesbm.validation.backtest import backtest
from bayesbm.validation.present import PresentTariff

_FUNCTIONS: dict[str, tuple[Callable[..., Result], str]] = {
    "table": (premium_table, "Bonus-malus table"),
    "tariff": (tariff, "Tariff"),
    "experts": (pool_experts, "Pooled experts"),
    "sensitivity": (prior_sensitivity, "Sensitivity"),
    "scale": (class_scale, "Class scale"),
    "credibility": (credibility, "Credibility"),
    "search": (search_rules, "Search for rules"),
    "judge": (judge_scale, "The scale and the claims"),
    "renew": (renew, "Renewal"),
    "calculator": (calculator, "Calculator"),
}


def step_name(kind: str) -> str:
    return _FUNCTIONS[kind][1]


def carry_out(
    study: Study,
    name: str,
    is_default: bool = False,
    scratch: Path = Path(),
    taken: Sequence[str] = (),
) -> tuple[Contents, Study]:
    """Run a study. Return its results, and the study with every guess and default written out.

    Files that steps write go to `scratch`, and may not have a name that is `taken`.
    """
    contents = Contents(study.get("title", name), study.get("description", ""))
    runner = _Runner(study, contents, scratch, taken)
    # The work has threads of its own, and BLAS threads for small matrix products would only slow
    # them.
    with threadpool_limits(1, "blas"):
        runner.run_all(is_default)
    return runner.contents, runner.resolved


@contextmanager
def _naming(step: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f'In the step "{step}": {error}') from None


class _Runner:
    def __init__(
        self, study: Study, contents: Contents, scratch: Path, taken: Sequence[str]
    ) -> None:
        self.study, self.contents, self.has_periods = study, contents, False
        self.models = Models(study.get("model", THE_FIT))
        self.books = BookSteps(study, self.models, scratch, contents.files, taken)
        kept: Study = {key: study[key] for key in ("description", "model") if key in study}
        self.resolved: Study = {"format": schema.FORMAT, "title": contents.title, **kept}

    def run_all(self, is_default: bool) -> None:
        study, contents = self.study, self.contents
        check_early(study, self.models)
        for kind in WRITING_STEPS:
            for step in study.get(kind, ()):
                self.books.out(kind, step, step.get("name", step_name(kind)))
        screening = self._fit() if "data" in study else None
        # A study that lists no step gets the default ones.
        bare = is_default or not any(kind in study for kind in STEPS)
        tables = study.get("table", [{}] if bare else [])
        self._steps("table", tables)
        self._steps("experts", study.get("experts", []))
        if bare:
            self._steps("table", defaults.further_tables(tables[0], contents.fit), optional=True)
            self._typical_table(tables[0])
        self._steps("tariff", study.get("tariff", []))
        if contents.fit:
            self._check_tariff(contents.fit, bare)
        if contents.fit and contents.fit.severity:
            contents.add("Claim costs", cost_check(contents.fit))
        if screening:
            contents.add("Unused columns", screening)
        if bare:
            self._steps("sensitivity", defaults.sensitivity_steps(tables[0]), optional=True)
        self._steps("sensitivity", study.get("sensitivity", []))
        self._steps("credibility", study.get("credibility", []))
        self._steps("search", study.get("search", []))
        if "scale" in study:
            self._steps("scale", study["scale"])
        elif bare:
            self._steps("scale", defaults.scale_steps(), optional=True)
        scales = contents.results_of(ClassScale)
        if len(scales) > 1:
            contents.sections.append(Section("Scales compared", compare_scales(scales)))
        for kind in BOOK_STEPS:
            self._steps(kind, study.get(kind, []))
        if bare and contents.fit:
            steps = defaults.calculator_steps(study.get("renew", []))
            self._steps("calculator", steps, optional=True)
        if "backtest" in study:
            self._backtest(study["backtest"])
        elif bare and self.has_periods:
            with contents.attempting("The backtest"):
                self._backtest({})
        if contents.fit:
            add_review(contents, contents.fit, study["data"])

    def _typical_table(self, first: defaults.Step) -> None:
        fit = self.contents.fit
        if fit and "segment" not in first and (segment := defaults.typical_segment(fit)):
            step = {**first, "name": defaults.TYPICAL, "segment": segment}
            self._steps("table", [step], optional=True)

    def _fit(self) -> Screening:
        """Fit the study's data, and screen the columns that the fit does not use."""
        self._rehearse()
        contents, (portfolio, unused) = self.contents, read_data(self.study)
        for note in portfolio.notes:
            announce("%s", note)
        self.has_periods = {"policy", "period"} <= set(portfolio.origin["roles"])
        read_as = {name: value for name, value in portfolio.origin["options"].items() if value}
        self.resolved["data"] = read_as | self.study["data"]
        self.resolved["fit"] = defaults.fit_settings(portfolio, self.study.get("fit", {}))
        self.books.check_books(portfolio, self.resolved["fit"]["severity"])
        costs = defaults.cost_settings(self.resolved["fit"])
        rest = {
            key: value
            for key, value in self.resolved["fit"].items()
            if key not in (*costs, "exclude")
        }
        contents.fit, contents.comparison = choose_fit(
            portfolio, **rest, costs=SizeOptions.of(**costs)
        )
        self.models.fit = contents.fit
        announce("Checking the fit")
        contents.predictive = predictive_check(contents.fit)
        contents.hyperpriors = hyperprior_check(contents.fit)
        return screen(contents.fit, unused)

    def _check_tariff(self, fit: Fit, bare: bool) -> None:
        contents = self.contents
        if bare and fit.response.width:
            self._steps("tariff", [{}], optional=True)
        step_checks = (
            tariff_result.checks for tariff_result in contents.results_of(Tariff).values()
        )
        checks = next((made for made in step_checks if made.fit is fit), None) or tariff_check(fit)
        contents.tariff_check = checks
        contents.add("Tariff checks", checks)

    def _steps(self, kind: str, steps: list[defaults.Step], optional: bool = False) -> None:
        for step in steps:
            name = self.contents.unused_name(step.get("name", step_name(kind)))
            if optional:
                with self.contents.attempting(f'"{name}"'):
                    self._step(kind, step, name)
                continue
            with _naming(name):
                self._step(kind, step, name)

    def _step(self, kind: str, step: defaults.Step, name: str) -> None:
        function = _FUNCTIONS[kind][0]
        with_rules = step | {key: self._rules(step[key]) for key in step.keys() & {"rules", "to"}}
        if kind in BOOK_STEPS:
            arguments = self.books.arguments(kind, with_rules, name)
            result = function(**arguments)
            if path := arguments.get("out"):
                self.contents.files[path.name] = path
        else:
            if kind == "table" and self._subject(step.get("model"), None) is self.contents.fit:
                step, with_rules = {"evidence": True} | step, {"evidence": True} | with_rules
            result = self._analyse(kind, with_rules)
        if isinstance(result, Calculator):
            self.contents.live = self.contents.live or result.live
            self.contents.calculators.append(arguments["out"].name)
        else:
            self.contents.sections.append(Section(name, result))
        written = defaults.with_defaults({**step, "name": name}, function, STEPS[kind])
        self.resolved.setdefault(kind, []).append(written)

    def _analyse(self, kind: str, step: defaults.Step) -> Result:
        """Call the function of a step that takes a model or a small file."""
        arguments = settings.as_arguments(step)
        arguments.pop("name", None)
        subject = arguments.pop("file", None) or self._subject(
            arguments.pop("model", None), arguments.pop("models", None)
        )
        if "severity" in arguments:
            arguments["severity"] = self.models.open(arguments["severity"])
        return _FUNCTIONS[kind][0](subject, **arguments)

    def _rehearse(self) -> None:
        searches = schema.search_names(self.study)
        for kind in (kind for kind in STEPS if kind not in (*BOOK_STEPS, "tariff")):
            for step in self.study.get(kind, ()):
                if step.keys() - {"name"} and step.get("rules", "") not in searches:
                    with _naming(step.get("name", step_name(kind))):
                        rehearse(step, self.models.default, partial(self._analyse, kind))

    def _rules(self, text: str) -> str:
        """Return the rules that a step names.

        A search's name gives a file of the rules that it found.
        """
        if (search := self.contents.results_of(RuleSearch).get(text)) is None:
            return text
        search.write(path := self.books.scratch / "rules" / f"{slug(text)}.csv")
        return str(path)

    def _subject(
        self, model: str | None, experts: list[str] | dict[str, str] | None
    ) -> Model | list[Model] | dict[str, Model]:
        if experts is None:
            return self.models.open(model)
        if isinstance(experts, dict):
            return {label: self.models.open(text) for label, text in experts.items()}
        return [self.models.open(text) for text in experts]

    def _present_classes(self) -> PresentTariff | None:
        """Return the present tariff of the first step that puts the study's own book on a scale."""
        for step in (*self.study.get("renew", ()), *self.study.get("judge", ())):
            if "rules" in step and "file" not in step:
                return present_classes(step | {"rules": self._rules(step["rules"])})
        return None

    def _backtest(self, step: defaults.Step) -> None:
        data, fitted = dict(self.study["data"]), self.resolved["fit"]
        costs = defaults.cost_settings(fitted) if fitted["severity"] else {"severity": False}
        costs = costs if step.get("severity", fitted["severity"]) == fitted["severity"] else {}
        parts = {} if "families" in step else {"parts": fitted["parts"]}
        step = {"families": fitted["families"], **parts, "method": "ml", **costs, **step}
        test = partial(backtest, data.pop("file"), seed=fitted["seed"], **data)
        arguments, result = settings.as_arguments(step), None
        if "present" not in step and (classes := self._present_classes()):
            with self.contents.attempting("The backtest against the present classes"):
                result = test(**arguments, present=classes)
        result = result or test(**arguments)
        self.contents.add("Backtest", result)
        self.resolved["backtest"] = step
