"""A command's options: their help in groups, with examples, and a warning for any repeat."""

import shlex
import sys
from collections import Counter
from typing import TYPE_CHECKING

import typer
from typer.core import TyperCommand

if TYPE_CHECKING:
    from click import Context, HelpFormatter

OUTPUT = "Output"
# For the files of `bayesbm example motor DIR`.
_BOOK = (
    "motor-policies.csv.gz --claims-file motor-claims.csv.gz --amount paid --exposure days "
    "--exposure-unit days"
)
_PRIOR = "poisson-gamma:shape=0.77,rate=3.4"
EXAMPLES = {
    "run": [
        "run claims.xlsx --out report",
        f"run {_BOOK} --factors region,vehicle --smooth age --out report",
        "run study.toml --fail-on care",
    ],
    "fit": [
        "fit claims.csv --method ml --show reconciliation",
        "fit claims.csv --factors region --family poisson-gamma+ageing --out fit.nc",
    ],
    "compare": ["compare claims.csv --families poisson-gamma,poisson-ig,poisson-lognormal"],
    "table": [
        f"table {_PRIOR} --max-years 3",
        "table fit.nc --segment region=city --evidence",
        "table fit.nc --target +30%",
    ],
    "tariff": ["tariff fit.nc", "tariff fit.nc --show checks"],
    "experts": [f"experts fit.nc {_PRIOR} --owa max"],
    "sensitivity": ["sensitivity fit.nc", "sensitivity fit.nc --class unimodal --epsilon 0.05"],
    "scale": [
        "scale fit.nc --rules -1/+2 --classes 7 --min-step 1.05 --cap 2",
        "scale fit.nc --rules belgium --rules italy --method given",
    ],
    "search": ["search fit.nc --classes 8 --horizon 20 --out rules.csv"],
    "judge": ["judge claims.csv --rules belgium --class bm --fit fit.nc"],
    "renew": [
        "renew claims.csv --rules belgium --class bm --fit fit.nc --max-increase 15% --out next.csv"
    ],
    "calculator": ["calculator fit.nc --rules france --out calculator.xlsx"],
    "price": ["price fit.nc claims.csv --intervals --out premiums.xlsx"],
    "backtest": ["backtest claims.csv --factors region --present premium --rolling 2"],
    "credibility": ["credibility fleets.csv --group fleet --ratio loss_ratio --weight premium"],
    "example": ["example motor tutorial"],
}


def described(text: str, flag: str, value: str = "") -> str:
    return f"{text} Example: {flag} {shlex.quote(value) if value else ''}".rstrip()


def option(flag: str, text: str, example: str, heading: str) -> typer.models.OptionInfo:
    return typer.Option(
        flag, help=described(text, flag, example), rich_help_panel=heading, show_default=False
    )


class GroupedCommand(TyperCommand):
    def parse_args(self, ctx: "Context", args: list[str]) -> list[str]:
        """Warn of an option that takes one value and is given twice, as only the last counts."""
        values, _, in_order = self.make_parser(ctx).parse_args(list(args))
        for parameter, count in Counter(in_order).items():
            if count > 1 and not parameter.multiple and isinstance(values[parameter.name], str):
                print(
                    f"Warning: {parameter.opts[0]} was given more than once, and only its last "
                    f'value, "{values[parameter.name]}", is used.',
                    file=sys.stderr,
                )
        return super().parse_args(ctx, args)

    def format_options(self, ctx: "Context", formatter: "HelpFormatter") -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            heading = getattr(parameter, "rich_help_panel", None) or OUTPUT
            if record := parameter.get_help_record(ctx):
                is_argument = parameter.param_type_name == "argument"
                groups.setdefault("Arguments" if is_argument else heading, []).append(record)
        for heading, records in groups.items():
            with formatter.section(heading):
                formatter.write_dl(records, col_max=24)

    def format_epilog(self, ctx: "Context", formatter: "HelpFormatter") -> None:
        with formatter.section("Examples"):
            for line in EXAMPLES[str(self.name)]:
                formatter.write(f"  bayesbm {line}\n")
