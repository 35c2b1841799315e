"""Carrying out the steps of a checked study."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from bayesbm.book.backtest import backtest
from bayesbm.book.groups import credibility
from bayesbm.book.holdouts import check_rolling
from bayesbm.book.tariff import Tariff, tariff
from bayesbm.checks.costs import cost_check
from bayesbm.checks.counts import predictive_check
from bayesbm.checks.hyperpriors import hyperprior_check
from bayesbm.checks.part_choice import parts_to_try
from bayesbm.checks.tariff import tariff_check
from bayesbm.errors import InputError, check_level
from bayesbm.experts.pooling import check_expert_count, pool_experts
from bayesbm.fitting.draws import Model
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.size_options import SizeOptions
from bayesbm.model.trend import as_level
from bayesbm.portfolio.reduction import read_portfolio
from bayesbm.principles.principles import principle_type
from bayesbm.progress import announce
from bayesbm.renewal.judging import judge_scale
from bayesbm.renewal.renew import renew
from bayesbm.report.contents import Contents, Section, slug
from bayesbm.result import Result
from bayesbm.scales.reading import read_rules
from bayesbm.scales.scale import balance_under, check_years, class_scale, compare_scales
from bayesbm.scales.search.search import search_rules
from bayesbm.scales.search.summary import RuleSearch
from bayesbm.scales.summary import ClassScale
from bayesbm.sensitivity.analysis import prior_sensitivity
from bayesbm.spreadsheet.workbook import calculator
from bayesbm.study import defaults, schema, settings
from bayesbm.study.book_steps import BOOK_STEPS, WRITING_STEPS, BookSteps, check_book_step
from bayesbm.study.choosing import choose_fit
from bayesbm.study.locations import THE_FIT, inputs_of
from bayesbm.study.models import Models
from bayesbm.study.schema import STEPS, Study
from bayesbm.tables.cells import CountCells, SizeCells
from bayesbm.tables.table import premium_table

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
    """The results, and the study with every guess and default written out.

    Files that steps write go to `scratch`, and may not have a name that is `taken`.
    """
    contents = Contents(study.get("title", name), study.get("description", ""))
    runner = _Runner(study, contents, scratch, taken)
    # The work has threads of its own, which those of small products only get in the way of.
    with threadpool_limits(1, "blas"):
        runner.run_all(is_default)
    return runner.contents, runner.resolved


def _check_step(kind: str, step: defaults.Step, models: Models, study: Study) -> None:
    check_level(step.get("level", 0.95))
    if kind in ("credibility", "tariff"):
        return
    if kind in BOOK_STEPS:
        check_book_step(kind, step, study)
        return
    if kind in ("scale", "search"):
        check_years(step.get("years", 1), step.get("horizon"))
        balance_under(step.get("criterion", "rate"), step.get("balance"))
        classes = step.get("classes") if kind == "scale" else None
        if step.get("rules") not in [None, *(own.get("name") for own in study.get("search", ()))]:
            read_rules(step["rules"], classes, step.get("sheet"))
        return
    model = step.get("model")
    if experts := step.get("models"):
        check_expert_count(len(experts))
        model = next(iter(experts.values() if isinstance(experts, dict) else experts))
    cells = SizeCells if models.is_of_sizes(model) else CountCells
    cells(step.get("max_years", 0), step.get("max_claims", 0))
    for key in step.keys() & {"principle", "collective"}:
        principle_type(step[key].partition(":")[0])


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
        self._check_early()
        if "data" in study:
            self._fit()
        # A study that lists no step gets the default ones.
        bare = is_default or not any(kind in study for kind in STEPS)
        tables = study.get("table", [{}] if bare else [])
        self._steps("table", tables)
        self._steps("experts", study.get("experts", []))
        if bare:
            self._steps("table", defaults.further_tables(tables[0], contents.fit), optional=True)
        self._steps("tariff", study.get("tariff", []))
        if contents.fit:
            self._check_tariff(contents.fit, bare)
        if contents.fit and contents.fit.severity:
            costs = cost_check(contents.fit)
            contents.sections.append(Section(contents.unused_name("Claim costs"), costs))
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
            self._attempt("The backtest", lambda: self._backtest({}))

    def _check_early(self) -> None:
        """Mistakes that would otherwise show only after the sampling."""
        for path in inputs_of(self.study):
            if not path.exists():
                raise InputError(f"{path}: there is no such file.")
        check_rolling(self.study.get("backtest", {}).get("rolling", 1))
        for section in ("fit", "backtest"):
            SizeOptions.of(**defaults.cost_settings(self.study.get(section, {})))
            parts_to_try(self.study.get(section, {}).get("parts"), None)
        as_level(self.study.get("fit", {}).get("next_level", 1))
        for kind in STEPS:
            for step in self.study.get(kind, ()):
                _check_step(kind, step, self.models, self.study)
                if kind in WRITING_STEPS:
                    self.books.out(kind, step, step.get("name", step_name(kind)))

    def _fit(self) -> None:
        given, contents = dict(self.study["data"]), self.contents
        portfolio = read_portfolio(given.pop("file"), **given)
        for note in portfolio.notes:
            announce("%s", note)
        self.has_periods = {"policy", "period"} <= set(portfolio.origin["roles"])
        read_as = {name: value for name, value in portfolio.origin["options"].items() if value}
        self.resolved["data"] = read_as | self.study["data"]
        self.resolved["fit"] = defaults.fit_settings(portfolio, self.study.get("fit", {}))
        costs = defaults.cost_settings(self.resolved["fit"])
        rest = {key: value for key, value in self.resolved["fit"].items() if key not in costs}
        contents.fit, contents.comparison = choose_fit(
            portfolio, **rest, costs=SizeOptions.of(**costs)
        )
        self.models.fit = contents.fit
        announce("Checking the fit")
        contents.predictive = predictive_check(contents.fit)
        contents.hyperpriors = hyperprior_check(contents.fit)

    def _check_tariff(self, fit: Fit, bare: bool) -> None:
        contents = self.contents
        if bare and fit.structure.width:
            self._steps("tariff", [{}], optional=True)
        own = (found.checks for found in contents.results_of(Tariff).values())
        checks = next((found for found in own if found.fit is fit), None) or tariff_check(fit)
        contents.sections.append(Section(contents.unused_name("Tariff checks"), checks))

    def _attempt(self, name: str, action: Callable[[], None]) -> None:
        """A step that nobody asked for must not cost the user the rest."""
        try:
            action()
        except InputError as error:
            self.contents.skipped.append(f"{name} was left out. {error}")

    def _steps(self, kind: str, steps: list[defaults.Step], optional: bool = False) -> None:
        for step in steps:
            name = self.contents.unused_name(step.get("name", _FUNCTIONS[kind][1]))
            if optional:
                self._attempt(f'"{name}"', partial(self._step, kind, step, name))
                continue
            try:
                self._step(kind, step, name)
            except InputError as error:
                raise InputError(f'In the step "{name}": {error}') from None

    def _step(self, kind: str, step: defaults.Step, name: str) -> None:
        function = _FUNCTIONS[kind][0]
        given = step | {key: self._rules(step[key]) for key in step.keys() & {"rules", "to"}}
        if kind in BOOK_STEPS:
            arguments = self.books.arguments(kind, given, name)
            result = function(**arguments)
            if path := arguments.get("out"):
                self.contents.files[path.name] = path
        else:
            arguments = settings.as_arguments(given)
            arguments.pop("name", None)
            subject = arguments.pop("file", None) or self._subject(
                arguments.pop("model", None), arguments.pop("models", None)
            )
            if "severity" in arguments:
                arguments["severity"] = self.models.open(arguments["severity"])
            result = function(subject, **arguments)
        if kind == "calculator":
            self.contents.calculators.append(arguments["out"].name)
        else:
            self.contents.sections.append(Section(name, result))
        written = defaults.with_defaults({**step, "name": name}, function, STEPS[kind])
        self.resolved.setdefault(kind, []).append(written)

    def _rules(self, text: str) -> str:
        """The name of a search stands for the rules that it found."""
        if (found := self.contents.results_of(RuleSearch).get(text)) is None:
            return text
        found.write(path := self.books.scratch / "rules" / f"{slug(text)}.csv")
        return str(path)

    def _subject(
        self, model: str | None, experts: list[str] | dict[str, str] | None
    ) -> Model | list[Model] | dict[str, Model]:
        if experts is None:
            return self.models.open(model)
        if isinstance(experts, dict):
            return {label: self.models.open(text) for label, text in experts.items()}
        return [self.models.open(text) for text in experts]

    def _backtest(self, step: defaults.Step) -> None:
        data, fitted = dict(self.study["data"]), self.resolved["fit"]
        costs = defaults.cost_settings(fitted) if fitted["severity"] else {"severity": False}
        costs = costs if step.get("severity", fitted["severity"]) == fitted["severity"] else {}
        parts = {} if "families" in step else {"parts": fitted["parts"]}
        step = {"families": fitted["families"], **parts, "method": "ml", **costs, **step}
        result = backtest(
            data.pop("file"), **settings.as_arguments(step), seed=fitted["seed"], **data
        )
        self.contents.sections.append(Section(self.contents.unused_name("Backtest"), result))
        self.resolved["backtest"] = step
