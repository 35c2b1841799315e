"""Running a study, and writing all that it makes."""

from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from bayesbm import limits
from bayesbm.errors import InputError, check_choice, check_level, check_range
from bayesbm.files import PathLike
from bayesbm.principles.principles import principle_type
from bayesbm.progress import announce
from bayesbm.report.findings import findings
from bayesbm.report.outputs import check_folder, write_outputs
from bayesbm.result import Result
from bayesbm.scales.reading import read_rules
from bayesbm.study import locations, schema, settings
from bayesbm.study.schema import STEPS, Study
from bayesbm.study.steps import carry_out
from bayesbm.tables.cells import check_table_size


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
    contents, resolved = carry_out(study, path.name, is_default)
    contents.study_text = tomli_w.dumps(locations.relative_to(resolved, folder))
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
        check_level(step.get("level", 0.95))
        check_table_size(step.get("max_years", 0), step.get("max_claims", 0), by_year=True)
        for key in step.keys() & {"years", "horizon"}:
            check_range(key, step[key], 1, limits.YEARS)
        limits.enforce("Experts", len(step.get("models", ())), limits.EXPERTS)
        for key in step.keys() & {"principle", "collective"}:
            principle_type(step[key].partition(":")[0])
        if "rules" in step:
            read_rules(step["rules"], step.get("classes"), step.get("sheet"))
