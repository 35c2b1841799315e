"""Running a study, and writing all that it makes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from bayesbm.errors import InputError, check_choice
from bayesbm.files import PathLike
from bayesbm.inference.draws import open_model
from bayesbm.inference.predictive import hyperprior_check, predictive_check
from bayesbm.portfolio.reduction import read_portfolio
from bayesbm.premiums.backtest import backtest
from bayesbm.premiums.experts import pool_experts
from bayesbm.premiums.principles import principle_type
from bayesbm.premiums.table import premium_table
from bayesbm.progress import announce
from bayesbm.report.contents import Contents, Section
from bayesbm.report.findings import findings
from bayesbm.report.outputs import check_folder, write_outputs
from bayesbm.result import Result
from bayesbm.scales.reading import read_rules
from bayesbm.scales.scale import class_scale, compare_scales
from bayesbm.sensitivity.analysis import prior_sensitivity
from bayesbm.study import defaults, locations, schema, settings
from bayesbm.study.choosing import choose_fit
from bayesbm.study.locations import THE_FIT
from bayesbm.study.schema import STEPS, Study

_FUNCTIONS: dict[str, tuple[Callable[..., Result], str]] = {
    "table": (premium_table, "Bonus-malus table"),
    "experts": (pool_experts, "Pooled experts"),
    "sensitivity": (prior_sensitivity, "Sensitivity"),
    "scale": (class_scale, "Class scale"),
}


def run(source: PathLike, out: PathLike, **options: Any) -> Result:
    """Run a study file, or the default study on a data file, and write the report to `out`.

    The options are those of `bayesbm run`. The result's rows are the findings.
    """
    if not isinstance(source, str | Path):
        raise InputError("run takes the path of a data file or a study file.")
    path, folder = Path(source), Path(out)
    study, is_default = _study_from(path, options)
    inputs = [path, *locations.inputs_of(study)]
    check_folder(folder, inputs, writes_fit="data" in study)
    _check_early(study)
    runner = _Runner(study, Contents(study.get("title", path.name), study.get("description", "")))
    runner.run_all(is_default)
    contents = runner.contents
    contents.study_text = tomli_w.dumps(locations.relative_to(runner.resolved, folder))
    announce("Writing the report")
    write_outputs(contents, folder, inputs)
    frame = pd.DataFrame(findings(contents), columns=["topic", "finding"])
    result = Result(contents.title, frame, contents.tables(), warnings=contents.all_warnings())
    result.notes.append(f"The report is {folder / 'report.html'}.")
    return result


def _study_from(path: Path, options: dict[str, Any]) -> tuple[Study, bool]:
    """The study, and whether it is the default one for a data file."""
    groups = {"data": settings.DATA, "fit": settings.RUN_FIT, "table": settings.RUN_TABLE}
    options = {key: value for key, value in options.items() if value is not None}
    for key in options:
        check_choice(
            "option", key, [*settings.RUN_EXTRAS, *(k for g in groups.values() for k in g)]
        )
    given: Study = {
        name: {k: options[k] for k in group if k in options} for name, group in groups.items()
    }
    titled = {"title": options["title"]} if "title" in options else {}
    if not schema.is_study_file(path):
        given["data"] |= {"file": str(path)}
        given["data"] = {k: str(v) if isinstance(v, Path) else v for k, v in given["data"].items()}
        given |= {"scale": {"rules": options["rules"]}} if "rules" in options else {}
        given |= {"backtest": {"holdout": options["holdout"]}} if "holdout" in options else {}
        return schema.checked(given | titled, "the options"), True
    if others := sorted(options.keys() - settings.RUN_FIT.keys() - {"title"}):
        raise InputError(f"With a study file, set {', '.join(others)} in that file.")
    study = locations.anchored(schema.read_study(path), path.parent) | titled
    if given["fit"] and "data" in study:
        study["fit"] = study.get("fit", {}) | given["fit"]
    elif given["fit"].keys() - {"seed"}:
        raise InputError(f"{path.name} has no [data], so there is nothing to fit.")
    return schema.checked(study, path.name), False


def _check_early(study: Study) -> None:
    """Mistakes that would otherwise show only after the sampling."""
    for path in locations.inputs_of(study):
        if not path.exists():
            raise InputError(f"{path}: there is no such file.")
    for step in (step for kind in STEPS for step in study.get(kind, ())):
        for key in step.keys() & {"principle", "collective"}:
            principle_type(step[key].partition(":")[0])
        if "rules" in step:
            read_rules(step["rules"], step.get("classes"), step.get("sheet"))


class _Runner:
    def __init__(self, study: Study, contents: Contents) -> None:
        self.study, self.contents, self.has_periods = study, contents, False
        kept = {key: study[key] for key in ("description", "model") if key in study}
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
        announce("%s", portfolio.notes[0])
        read_as = {k: v for k, v in portfolio._origin["options"].items() if v}
        self.has_periods = bool(read_as.keys() >= {"policy", "period"})
        # Reshaping makes columns that the file does not have.
        self.resolved["data"] = ({} if portfolio._origin["reshaped"] else read_as) | self.study[
            "data"
        ]
        self.resolved["fit"] = defaults.fit_settings(portfolio, self.study.get("fit", {}))
        contents.fit, contents.comparison = choose_fit(portfolio, self.resolved["fit"])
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
                self._attempt(
                    f'"{name}"', lambda step=step, name=name: self._step(kind, step, name)
                )  # type: ignore[misc]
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
