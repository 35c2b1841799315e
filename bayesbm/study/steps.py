"""Carrying out the steps of a checked study."""

from collections.abc import Callable
from functools import partial
from typing import Any

from bayesbm.book.backtest import backtest
from bayesbm.checks.counts import predictive_check
from bayesbm.checks.hyperpriors import hyperprior_check
from bayesbm.errors import InputError
from bayesbm.experts.pooling import pool_experts
from bayesbm.fitting.draws import open_model
from bayesbm.portfolio.reduction import read_portfolio
from bayesbm.progress import announce
from bayesbm.report.contents import Contents, Section
from bayesbm.result import Result
from bayesbm.scales.scale import class_scale, compare_scales
from bayesbm.sensitivity.analysis import prior_sensitivity
from bayesbm.study import defaults, schema, settings
from bayesbm.study.choosing import choose_fit
from bayesbm.study.locations import THE_FIT
from bayesbm.study.schema import STEPS, Study
from bayesbm.tables.table import premium_table

_FUNCTIONS: dict[str, tuple[Callable[..., Result], str]] = {
    "table": (premium_table, "Bonus-malus table"),
    "experts": (pool_experts, "Pooled experts"),
    "sensitivity": (prior_sensitivity, "Sensitivity"),
    "scale": (class_scale, "Class scale"),
}


def carry_out(study: Study, name: str, is_default: bool = False) -> tuple[Contents, Study]:
    """The results, and the study with every guess and default written out."""
    runner = _Runner(study, Contents(study.get("title", name), study.get("description", "")))
    runner.run_all(is_default)
    return runner.contents, runner.resolved


class _Runner:
    def __init__(self, study: Study, contents: Contents) -> None:
        self.study, self.contents, self.has_periods = study, contents, False
        kept: Study = {key: study[key] for key in ("description", "model") if key in study}
        self.resolved: Study = {"format": schema.FORMAT, "title": contents.title, **kept}

    def run_all(self, is_default: bool) -> None:
        study, contents = self.study, self.contents
        if "data" in study:
            self._fit()
        # A study that lists no step gets the default ones.
        bare = is_default or not any(kind in study for kind in STEPS)
        tables = study.get("table", [{}] * bare)
        self._steps("table", tables)
        self._steps("experts", study.get("experts", []))
        if bare:
            self._steps("table", defaults.further_tables(tables[0], contents.fit), optional=True)
            self._steps("sensitivity", defaults.sensitivity_steps(tables[0]), optional=True)
        self._steps("sensitivity", study.get("sensitivity", []))
        self._steps(
            "scale", study.get("scale", defaults.scale_steps() * bare), "scale" not in study
        )
        scales = {s.name: s.result for s in contents.sections if s.kind == "scale"}
        if len(scales) > 1:
            contents.sections.append(Section("scales", "Scales compared", compare_scales(scales)))
        if "backtest" in study:
            self._backtest(study["backtest"])
        elif bare and self.has_periods:
            self._attempt("The backtest", lambda: self._backtest({}))

    def _fit(self) -> None:
        given, contents = dict(self.study["data"]), self.contents
        portfolio = read_portfolio(given.pop("file"), **given)
        for note in portfolio.notes:
            announce("%s", note)
        self.has_periods = {"policy", "period"} <= set(portfolio.origin["roles"])
        read_as = {name: value for name, value in portfolio.origin["options"].items() if value}
        self.resolved["data"] = read_as | self.study["data"]
        self.resolved["fit"] = defaults.fit_settings(portfolio, self.study.get("fit", {}))
        contents.fit, contents.comparison = choose_fit(portfolio, **self.resolved["fit"])
        announce("Checking the fit")
        contents.predictive = predictive_check(contents.fit)
        contents.hyperpriors = hyperprior_check(contents.fit)

    def _model(self, text: str | None) -> Any:
        text = text or self.study.get("model", THE_FIT)
        if text != THE_FIT:
            return open_model(text)
        if self.contents.fit is None:
            raise InputError("It has no model. Give it one, or give the study a [data] section.")
        return self.contents.fit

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
        function, arguments = _FUNCTIONS[kind][0], settings.as_arguments(step)
        arguments.pop("name", None)
        if isinstance(models := arguments.pop("models", None), dict):
            subject = {label: self._model(text) for label, text in models.items()}
        elif models is not None:
            subject = [self._model(text) for text in models]  # type: ignore[assignment]
        else:
            subject = self._model(arguments.pop("model", None))
        if "severity" in arguments:
            arguments["severity"] = self._model(arguments["severity"])
        self.contents.sections.append(Section(kind, name, function(subject, **arguments)))
        written = defaults.with_defaults({**step, "name": name}, function, STEPS[kind])
        self.resolved.setdefault(kind, []).append(written)

    def _backtest(self, step: defaults.Step) -> None:
        data, fitted = dict(self.study["data"]), self.resolved["fit"]
        step = {"families": fitted["families"], "method": "ml", **step}
        result = backtest(
            data.pop("file"), **settings.as_arguments(step), seed=fitted["seed"], **data
        )
        self.contents.sections.append(
            Section("backtest", self.contents.unused_name("Backtest"), result)
        )
        self.resolved["backtest"] = step
