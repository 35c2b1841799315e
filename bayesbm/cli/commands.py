"""The commands. Each imports what it needs only when it runs, so that --help is quick."""

import enum
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar, cast

import typer

import bayesbm as bm
from bayesbm import bundled
from bayesbm.cli.flags import with_flags
from bayesbm.cli.help import OUTPUT, GroupedCommand, option
from bayesbm.errors import InputError
from bayesbm.files import protect_inputs
from bayesbm.idle_options import idle
from bayesbm.progress import announce
from bayesbm.study import settings

if TYPE_CHECKING:
    from bayesbm.portfolio.portfolio import Portfolio
    from bayesbm.result import Result

_Made = TypeVar("_Made", bound="Result")

app = typer.Typer(
    help="Bayesian bonus-malus pricing: from a claims file to a checked tariff and its report.",
    epilog='Begin with "bayesbm example motor tutorial". Each command has its own --help.',
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


class Form(enum.StrEnum):
    grid = "grid"
    csv = "csv"
    json = "json"


class Status(enum.StrEnum):
    unproven = "unproven"
    care = "care"
    stop = "stop"


# The exit status of --fail-on. Bad input has 2.
_VERDICT_FAILED = 3
_FORMAT = "Prints a readable grid (the default), or tidy rows at full precision as csv or json."
Format = Annotated[Form, option("--format", _FORMAT, "csv", OUTPUT)]
_SHOW = "Prints this side table in place of the main one."
Show = Annotated[str | None, option("--show", _SHOW, "reconciliation", OUTPUT)]
Data = Annotated[Path, typer.Argument(help="A claims file, or a folder of Parquet parts.")]
Model = Annotated[str, typer.Argument(help="A saved fit, or as poisson-gamma:shape=0.77,rate=3.4.")]
_REPORT = "Writes a report to this folder too."
Report = Annotated[Path | None, option("--report", _REPORT, "report", OUTPUT)]
_CLASS = "Names the column with each row's class, before that row's claims."
ClassColumn = Annotated[str, option("--class", _CLASS, "bm", "A book with classes")]
_RULES = (
    "Names the rules: a file, a short form such as -1/+2:9, or one of "
    f"{', '.join(bundled.rule_systems())}."
)
_IN_FORCE = option("--rules", _RULES, "belgium", "A book with classes")
_POLICIES = "Writes every policy to this .csv, .parquet or .xlsx file."
PolicyFile = Annotated[Path, option("--out", _POLICIES, "next-year.xlsx", OUTPUT)]


def _print(result: "Result", form: Form, table: str | None = None) -> None:
    from bayesbm.cli.printing import print_result

    print_result(result, form.value, table)


def _reported(
    kind: str, step: dict[str, object], folder: Path | None, make: Callable[[], _Made]
) -> _Made:
    """Call `make` and return its result. With a folder, report it as a study with this one step."""
    if folder is None:
        return make()
    from bayesbm.study.running import report_on

    return cast(_Made, report_on(kind, step, folder, make))


def _read(data: Path, options: dict[str, Any]) -> "Portfolio":
    """Read the portfolio and log its notes. The data options are removed from `options`."""
    portfolio = bm.read_portfolio(
        data, **{k: options.pop(k) for k in settings.DATA if k in options}
    )
    for note in portfolio.notes:
        announce("%s", note)
    return portfolio


def _idle_severity(is_asked: bool | None, has_sizes: bool) -> list[str]:
    """Return a warning if --severity was given for a fit without claim sizes.

    The functions price any sizes by default, so only the flag shows that they were asked for.
    """
    return idle("without a fit of claim sizes", severity=is_asked and not has_sizes)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bayesbm {bm.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


@app.command(cls=GroupedCommand)
@with_flags(settings.DATA, settings.RUN_FIT, settings.RUN_TABLE, settings.RUN_EXTRAS)
def run(
    source: Annotated[Path, typer.Argument(help="A claims file, or a study file (.toml).")],
    out: Annotated[
        Path | None,
        option("--out", "Writes to this folder (default reports/NAME).", "report", OUTPUT),
    ] = None,
    fail_on: Annotated[
        Status | None,
        option(
            "--fail-on",
            "Exits with 3, after all is written, if the verdict is this or worse: unproven, care "
            "or stop.",
            "care",
            OUTPUT,
        ),
    ] = None,
    form: Format = Form.grid,
    show: Show = None,
    **options: Any,
) -> None:
    """Fit, check and price, and write the report."""
    folder = out or Path("reports") / (source.resolve().name.split(".")[0] or "report")
    result = bm.run(source, folder, **options)
    _print(result, form, show)
    if fail_on and result.verdict.reaches(fail_on.value):
        raise typer.Exit(_VERDICT_FAILED)


@app.command(cls=GroupedCommand)
@with_flags(settings.DATA, settings.SAMPLING, settings.NEXT_LEVEL, settings.FIT_SEVERITY)
def fit(
    data: Data,
    family: Annotated[
        str,
        option(
            "--family",
            "Names the model (default poisson-gamma). With factors, +varying lets the spread of "
            "risks follow the a priori rate; +trend, +ageing and +pairs are further parts.",
            "poisson-gamma+trend+ageing",
            "Fitting",
        ),
    ] = "poisson-gamma",
    out: Annotated[
        Path | None, option("--out", "Saves the fit to this netCDF file.", "fit.nc", OUTPUT)
    ] = None,
    form: Format = Form.grid,
    show: Show = None,
    **options: Any,
) -> None:
    """Fit one family. With --amount, claim sizes are fitted too."""
    if out:
        protect_inputs([out], (data, options.get("claims_file")))
    has_amounts = options.get("amount", "none") != "none"
    options.setdefault("severity", has_amounts or bool(options.keys() & {*settings.COSTS, "paid"}))
    portfolio = _read(data, options)
    fitted = bm.fit(portfolio, family, **options)
    if out:
        bm.save_fit(fitted, out)
    title, frame, warnings, notes = fitted.display()
    tables = {"reconciliation": portfolio.reconciliation, "set aside": portfolio.set_aside}
    tables |= fitted.tables
    if fitted.severity:
        costs = bm.cost_check(fitted)
        tables |= {"cost checks": costs.frame, **costs.tables}
        warnings, notes = warnings + costs.warnings, [*notes, costs.notes[0]]
    if fitted.response.is_frequency:
        checks = bm.tariff_check(fitted)
        tables["tariff checks"], warnings = checks.frame, warnings + checks.warnings
    _print(bm.Result(title, frame, tables, notes, warnings), form, show)


@app.command(cls=GroupedCommand)
@with_flags(settings.DATA, settings.FAMILIES, settings.SAMPLING)
def compare(data: Data, form: Format = Form.grid, show: Show = None, **options: Any) -> None:
    """Rank families by leave-one-policy-out prediction, and choose their parts."""
    portfolio = _read(data, options)
    _print(bm.compare(portfolio, **options), form, show)


@app.command(cls=GroupedCommand)
@with_flags(settings.TABLE)
def table(model: Model, form: Format = Form.grid, show: Show = None, **options: Any) -> None:
    """The bonus-malus table by years and claims."""
    _print(bm.premium_table(model, **options), form, show)


@app.command(cls=GroupedCommand)
@with_flags(settings.TARIFF)
def tariff(
    fit: Annotated[Path, typer.Argument(help="A saved fit.")],
    form: Format = Form.grid,
    show: Show = None,
    **options: Any,
) -> None:
    """The base rate and each level's relativity, with the checks of the tariff."""
    result = bm.tariff(fit, **options)
    result.tables |= {"checks": result.checks.frame, **result.checks.tables}
    _print(result, form, show)


@app.command(cls=GroupedCommand)
@with_flags(settings.EXPERTS)
def experts(
    models: Annotated[list[str], typer.Argument(help="Each a saved fit or a prior.")],
    form: Format = Form.grid,
    show: Show = None,
    **options: Any,
) -> None:
    """Premiums that pool several experts' priors."""
    _print(bm.pool_experts(models, **options), form, show)


@app.command(cls=GroupedCommand)
@with_flags(settings.SENSITIVITY)
def sensitivity(model: Model, form: Format = Form.grid, show: Show = None, **options: Any) -> None:
    """How far the premiums move if the prior is wrong."""
    _print(bm.prior_sensitivity(model, **options), form, show)


@app.command(cls=GroupedCommand)
@with_flags({name: setting for name, setting in settings.SCALE.items() if name != "classes"})
def scale(
    model: Model,
    rules: Annotated[
        list[str],
        option("--rules", f"{_RULES} Repeat it to compare several.", "-1/top", "The rules"),
    ],
    classes: Annotated[
        str | None,
        option(
            "--classes",
            "Sets the number of classes of a short form; several are compared.",
            "5,7,9",
            "The rules",
        ),
    ] = None,
    form: Format = Form.grid,
    show: Show = None,
    **options: Any,
) -> None:
    """Design or judge a class scale, or compare several."""
    from bayesbm.scales.reading import kinds_of_each, short_form

    if classes and not all(count.strip().isdecimal() for count in classes.split(",")):
        raise InputError(f'--classes takes whole numbers, not "{classes}".')
    sizes = [int(count) for count in classes.split(",")] if classes else [None]
    mixed = any(map(short_form, rules))
    kinds = kinds_of_each(rules, options.pop("kinds", None), options.get("sheet"))
    results = [
        bm.class_scale(model, rule_set, classes=size, kinds=shares, **options)
        for rule_set, shares in zip(rules, kinds, strict=True)
        for size in (sizes if short_form(rule_set) or not mixed else [None])
    ]
    _print(results[0] if len(results) == 1 else bm.compare_scales(results), form, show)


@app.command(cls=GroupedCommand)
@with_flags(settings.SEARCH)
def search(
    model: Model,
    classes: Annotated[int, option("--classes", "Sets the number of classes.", "8", "The search")],
    out: Annotated[
        Path | None,
        option("--out", "Writes the best rules to this .csv or .xlsx file.", "rules.csv", OUTPUT),
    ] = None,
    report: Report = None,
    form: Format = Form.grid,
    show: Show = None,
    **options: Any,
) -> None:
    """Find the best transition rules for a number of classes."""
    step = {"model": model, "classes": classes, "out": out, **options}
    make = partial(bm.search_rules, model, classes, out, **options)
    _print(_reported("search", step, report, make), form, show)


@app.command(cls=GroupedCommand)
@with_flags(settings.DATA, settings.JUDGE)
def judge(
    data: Data,
    class_column: ClassColumn,
    rules: Annotated[str | None, _IN_FORCE] = None,
    report: Report = None,
    form: Format = Form.grid,
    show: Show = None,
    **options: Any,
) -> None:
    """Which classes of a scale pay too much for their claims, and which too little."""
    step = {"file": str(data), "rules": rules, "class": class_column, **options}
    make = partial(bm.judge_scale, data, rules, class_column, **options)
    _print(_reported("judge", step, report, make), form, show)


@app.command(cls=GroupedCommand)
@with_flags(settings.DATA, settings.RENEW)
def renew(
    data: Data,
    rules: Annotated[str, _IN_FORCE],
    class_column: ClassColumn,
    out: PolicyFile,
    report: Report = None,
    form: Format = Form.grid,
    show: Show = None,
    **options: Any,
) -> None:
    """Next year's class and relativity for every policy, and who wins and loses."""
    step = {"file": str(data), "rules": rules, "class": class_column, "out": out, **options}
    make = partial(bm.renew, data, rules, class_column, out, **options)
    renewal = _reported("renew", step, report, make)
    renewal.warnings += _idle_severity(options.get("severity"), renewal.is_in_money)
    _print(renewal, form, show)


@app.command(cls=GroupedCommand)
@with_flags(settings.CALCULATOR)
def calculator(
    fit: Annotated[Path, typer.Argument(help="A saved fit.")],
    out: Annotated[
        Path, option("--out", "Writes the workbook to this .xlsx file.", "calculator.xlsx", OUTPUT)
    ],
    form: Format = Form.grid,
    **options: Any,
) -> None:
    """A workbook whose formulas give one policy's premium."""
    result = bm.calculator(fit, out, **options)
    if options.get("severity"):
        result.warnings += _idle_severity(True, bm.load_fit(fit).severity is not None)
    _print(result, form)


@app.command(cls=GroupedCommand)
@with_flags(settings.DATA, settings.PRICE)
def price(
    fit: Annotated[Path, typer.Argument(help="A saved fit.")],
    data: Data,
    out: PolicyFile,
    form: Format = Form.grid,
    show: Show = None,
    **options: Any,
) -> None:
    """Next year's premium for every policy."""
    prices = bm.price(fit, data, out, **options)
    prices.warnings += _idle_severity(options.get("severity"), prices.total_premium is not None)
    _print(prices, form, show)


@app.command(cls=GroupedCommand)
@with_flags(settings.DATA, settings.BACKTEST, {"seed": settings.SAMPLING["seed"]})
def backtest(data: Data, form: Format = Form.grid, show: Show = None, **options: Any) -> None:
    """Score each model on a period that it has not seen."""
    _print(bm.backtest(data, **options), form, show)


@app.command(cls=GroupedCommand)
@with_flags(settings.CREDIBILITY)
def credibility(
    data: Annotated[Path, typer.Argument(help="A file with one row for each group and period.")],
    form: Format = Form.grid,
    show: Show = None,
    **options: Any,
) -> None:
    """Bühlmann–Straub premiums for fleets or schemes."""
    if not {"group", "ratio"} <= options.keys():
        raise InputError("Name the columns with --group and --ratio, and any --weight.")
    _print(bm.credibility(data, **options), form, show)


@app.command(cls=GroupedCommand)
def example(
    name: Annotated[str, typer.Argument(help=f"One of: {', '.join(bundled.example_names())}.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put it.")],
) -> None:
    """Copy a bundled study and its data."""
    from bayesbm.study.examples import copy_example

    study = copy_example(name, folder)
    print(f"Run it with: bayesbm run {study} --out {folder / 'report'}")
