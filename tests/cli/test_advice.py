"""The advice of a message works on the command that printed it."""

import ast
import re
import shlex
import tomllib

import pytest
import typer.main
from conftest import ROOT
from failing_checks import FAULTS, write_study

from bayesbm.cli.advice import adapted, advising
from bayesbm.cli.commands import app

FLAGS = {
    name: {flag for option in command.params for flag in option.opts + option.secondary_opts}
    for name, command in typer.main.get_command(app).commands.items()
}
FLAG = re.compile(r"(?<![\w-])--[a-z]+(?:-[a-z]+)*")
# Options with their values, one after another. A plain word after a flag is prose, but for these.
VALUE = r"'[^']+'|[^\s,]*[\d=+%:-][^\s]*|\S+,\S+|all|auto|gamma|balanced|unknown|use|age"
ADVICE = re.compile(rf"(?:--[a-z-]+ (?!--)(?:{VALUE})(?= |$|[.,]( |$))\s?)+")


def texts_in_source():
    for path in (ROOT / "bayesbm").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield node.value


def test_every_message_names_options_that_its_command_has_or_says_whose_they_are():
    messages = {text for text in texts_in_source() if FLAG.search(text)}
    assert len(messages) > 200
    for command in FLAGS:
        with advising(typer.main.get_group(app), [command]):
            for message in map(adapted, messages):
                commands = [command, *re.findall(r"bayesbm (\w+)", message)]
                taken = {"--help", "--version"}.union(*(FLAGS.get(name, ()) for name in commands))
                # A flag that ends in a hyphen is completed when the message is made.
                named = FLAG.findall(re.sub(r"--[a-z-]+-$", "", message))
                assert set(named) <= taken, (command, message)


def advice_in(text):
    options = (match[0].strip().rstrip(".,") for match in ADVICE.finditer(" ".join(text.split())))
    return [shlex.split(option) for option in dict.fromkeys(options)]


def as_flags(section):
    for key, value in section.items():
        flag = f"--{key.replace('_', '-')}"
        if key == "priors":
            yield from (word for item in value.items() for word in ("--prior", "=".join(item)))
        elif key not in ("file", "draws"):
            yield from [flag] if value is True else [flag.replace("families", "family"), value]


@pytest.mark.parametrize("name", sorted(FAULTS.keys() - {"convergence", "cost level"}))
def test_the_advice_of_a_failed_check_runs_under_fit_and_under_run(name, cli, tmp_path):
    *_, book, how = FAULTS[name]
    study = write_study(tmp_path, rows := book(), **how)
    sections = tomllib.loads(study.read_text())
    fit = ["fit", tmp_path / "book.csv", *as_flags(sections["data"]), *as_flags(sections["fit"])]
    fit += ["--draws", 50, "--out", tmp_path / "fit.nc", *(["--severity"] * ("amount" in rows))]
    said = cli(*fit)
    assert said.code == 0 and set(FLAG.findall(said.err)) <= FLAGS["fit"]
    for line in cli("tariff", tmp_path / "fit.nc").err.splitlines():
        assert set(FLAG.findall(line)) <= FLAGS["tariff"] or "of `bayesbm fit`" in line
    for advice in advice_in(said.err):
        assert (followed := cli(*fit, *advice)).code == 0, (advice, followed.err)

    def verdict(*advice):
        rows = cli("run", study, "--out", tmp_path / "out", *advice, *AS_CSV).frame
        return rows.set_index("check")

    detail = verdict()["detail"][name]
    assert set(FLAG.findall(detail)) <= FLAGS["run"]
    assert bool(advice_in(detail)) == (name in MENDED), detail
    for advice in advice_in(detail):
        assert verdict(*advice)["verdict"].get(name) != "failed", advice


AS_CSV = ("--show", "verdict", "--format", "csv")
# The checks whose advice is a whole option. The others say where to look.
MENDED = {
    *("factor age", "period", "persistence after claims", "persistence by lag", "family"),
    *("total cost", "largest relativities", "cost by factor", "cost prediction"),
    *("mean claim by year", "years reported", "years paid", "unused columns"),
    *("reporting a claim", "renewal income", "pairs of factors", "cost by pairs of factors"),
    "factor zone:make",
}


def test_a_message_says_whose_option_it_advises():
    with advising(typer.main.get_group(app), ["price"]):
        assert adapted("Fit with --families poisson.").endswith(
            "--family poisson. (--family is an option of `bayesbm fit`.)"
        )
    assert adapted("Fit with --families poisson.") == "Fit with --families poisson."
