"""Running a study, and writing all that it makes."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import pandas as pd
import tomli_w

from bayesbm.checks.verdict import Verdict
from bayesbm.errors import InputError, check_choice
from bayesbm.files import PathLike
from bayesbm.fitting.fit import Fit
from bayesbm.idle_options import idle
from bayesbm.portfolio.formats.toml import is_toml
from bayesbm.portfolio.sources import Source
from bayesbm.progress import announce
from bayesbm.report.contents import Contents, Section
from bayesbm.report.findings import Findings
from bayesbm.report.outputs import check_folder, others_files, write_outputs
from bayesbm.result import Result
from bayesbm.study import locations, schema, settings
from bayesbm.study.memory_tables import MemoryTables
from bayesbm.study.overrides import overridden
from bayesbm.study.schema import Study
from bayesbm.study.steps import carry_out, step_name


@dataclass(repr=False, eq=False, kw_only=True)
class StudyRun(Result):
    """A study that has run.

    Attributes
    ----------
    report : Path
        The report's HTML file. The other outputs are in its folder.
    fit : Fit or None
        The chosen fit, if the study has data.
    steps : dict of Result
        Each step's result, by its name in the report.
    verdict : Result
        One row a check. Its `status` is "endorsed", "unproven", "care" or "stop", and `failed`
        names the checks that failed.
    """

    report: Path
    fit: Fit | None
    steps: dict[str, Result]
    verdict: Verdict


def run(source: Source, out: PathLike, **options: object) -> StudyRun:
    """Run a study file, or the default study on a data file, and write the report.

    Parameters
    ----------
    source : path or table
        A claims file, a study file (.toml), or a table in memory as `read_portfolio` takes it.
    out : path
        The folder for report.html, tables.xlsx, tables/, verdict.json, study.toml, fit.nc and what
        steps write.
    **options
        With a study file they replace its keys, and `rules` and `class_column` are refused.

        title : str
            The report's title.
        families, parts, method, seed, draws, chains, priors, next_level, severity
            The families to compare and how to fit them, as for `compare` and `fit`.
        exclude : list of str
            Columns that the model leaves out on purpose. The others are screened.
        max_years, max_claims, principle, collective, level, segment, target
            The table, as for `premium_table`.
        rules, class_column, rebase, lapsed, assume, columns
            The rules of the class scale; a column of their classes, to renew the book by them;
            and four options of `renew`.
        holdout, present
            The period of the backtest, and the premiums that it must beat, as for `backtest`.

        The options of `read_portfolio` say how to read a claims file.

    Returns
    -------
    StudyRun
        One row for each finding. `tables` has every table that was written.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import bayesbm as bm
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = pathlib.Path(folder, "study.toml")
    ...     _ = study.write_text('[[table]]\\nmodel = "poisson-gamma:shape=2,rate=8"')
    ...     result = bm.run(study, pathlib.Path(folder, "out"))
    >>> result.report.name, list(result.steps)
    ('report.html', ['Bonus-malus table'])
    """
    folder = Path(out)
    in_memory = MemoryTables.among(folder, source, options.get("claims_file"))
    path = Path(cast(PathLike, in_memory.paths.get("file", source)))
    listing = in_memory.paths.get("claims_file", options.get("claims_file"))
    study, is_default = study_from(path, options | {"claims_file": listing})
    study = in_memory.with_tables(study)
    inputs = [path, *locations.inputs_of(study)]
    check_folder(folder, inputs, writes_fit="data" in study)
    with tempfile.TemporaryDirectory(prefix="bayesbm-") as scratch:
        taken = others_files(folder)
        contents, resolved = carry_out(study, path.name, is_default, Path(scratch), taken)
        is_seed_idle = options.get("seed") is not None and "data" not in study
        contents.skipped += idle("on a study without [data]", seed=is_seed_idle)
        findings = Findings.of(contents)
        tables = _write(contents, findings, in_memory.with_paths(resolved), folder, inputs)
    frame = pd.DataFrame(findings.rows(), columns=["topic", "finding"])
    report = folder / "report.html"
    return StudyRun(
        contents.title,
        frame,
        tables,
        [f"The report is {report}.", *in_memory.notes()],
        contents.all_warnings(),
        report=report,
        fit=contents.fit,
        steps={section.name: section.result for section in contents.sections},
        verdict=findings.verdict,
    )


def report_on(
    kind: str, step: dict[str, object], folder: Path, make: Callable[[], Result]
) -> Result:
    """Return the result of `make`, after writing the report of a study with this one step."""
    keys = {key: value for key, value in step.items() if value is not None}
    out = keys.pop("out", None)
    study = schema.checked({"format": schema.FORMAT, kind: keys}, "the options")
    inputs = [*locations.inputs_of(study), *([out] if isinstance(out, Path) else [])]
    check_folder(folder, inputs, writes_fit=False)
    result = make()
    contents = Contents(result.title, sections=[Section(step_name(kind), result)])
    _write(contents, Findings.of(contents), study, folder, inputs)
    result.notes.append(f"The report is {folder / 'report.html'}.")
    return result


def _write(
    contents: Contents, findings: Findings, study: Study, folder: Path, inputs: list[Path]
) -> dict[str, pd.DataFrame]:
    contents.study_text = tomli_w.dumps(locations.relative_to(study, folder))
    announce("Writing the report")
    return write_outputs(contents, findings, folder, inputs)


def study_from(path: Path, options: dict[str, object]) -> tuple[Study, bool]:
    """Return the study, and whether it is the default one for a data file."""
    groups = {"data": settings.DATA, "fit": settings.RUN_FIT, "table": settings.RUN_TABLE}
    options = {key: value for key, value in options.items() if value is not None}
    for key in options:
        check_choice(
            "option", key, [*settings.RUN_EXTRAS, *(k for g in groups.values() for k in g)]
        )
    sections: Study = {
        name: {k: options[k] for k in group if k in options} for name, group in groups.items()
    }
    titled = {"title": options["title"]} if "title" in options else {}
    if not is_toml(path):
        sections["data"] |= {"file": str(path)}
        sections["data"] = {
            k: str(v) if isinstance(v, Path) else v for k, v in sections["data"].items()
        }
        sections |= {"scale": {"rules": options["rules"]}} if "rules" in options else {}
        renewing = {key: options[key] for key in settings.RUN_RENEWAL if key in options}
        if "class_column" in options:
            if "rules" not in options:
                raise InputError("--class needs the --rules that the classes belong to.")
            sections["renew"] = {"rules": options["rules"], "class": options["class_column"]}
            sections["renew"] |= renewing
        elif renewing:
            flag = min(renewing).removesuffix("s")
            raise InputError(f"--{flag} is for a renewal, which needs --rules and --class.")
        if held := {key: options[key] for key in options.keys() & {"holdout", "present"}}:
            sections["backtest"] = dict(sorted(held.items()))
        return schema.checked(sections | titled, "the options"), True
    study = locations.anchored(schema.read_study(path), path.parent)
    return schema.checked(overridden(study, options, path.name), path.name), False
