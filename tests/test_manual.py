"""What the manual takes from the product is current."""

import re
import shlex

import pytest
import typer.main
from conftest import ROOT

from bayesbm.cli.commands import app
from bayesbm.cli.help import EXAMPLES
from docs.options_page import options_page
from docs.transcripts import rerun

COMMANDS = typer.main.get_command(app).commands
NUMBER = re.compile(r"\d[\d,]*\.?\d*(?<![,.])")


def differences(shown, now):
    """Another machine may round a last decimal the other way."""
    found = []
    for old, new in zip(shown.splitlines(), now.splitlines(), strict=False):
        pairs = zip(NUMBER.findall(old), NUMBER.findall(new), strict=False)
        if NUMBER.sub("#", old) != NUMBER.sub("#", new) or not all(_agree(*own) for own in pairs):
            found.append((old, new))
    return found or ([] if shown.count("\n") == now.count("\n") else ["the lengths differ"])


def _agree(old, new):
    if old == new or "." not in old:
        return old == new
    step = 10.0 ** -len(old.partition(".")[2])
    return abs(float(old.replace(",", "")) - float(new.replace(",", ""))) < 1.5 * step


def test_a_stale_output_is_noticed(tmp_path):
    page = "```console\n$ echo pays 1,204.50 of 17\npays {}\n```\n"
    now = rerun(page.format(""), tmp_path)
    assert differences(page.format("1,204.51 of 17"), now) == []
    for stale in ("1,204.53 of 17", "1,204.50 of 18", "1,204.50 in 17", "1,204.50 of 17\nmore"):
        assert differences(page.format(stale), now)


@pytest.mark.parametrize("name", ["tutorial.md", "report.md"])
def test_the_shown_outputs_are_current(name, tmp_path):
    shown = (ROOT / "docs" / name).read_text(encoding="utf-8")
    assert differences(shown, rerun(shown, tmp_path)) == [], "Run python -m docs.refresh"


def test_the_page_of_options_is_current():
    shown = (ROOT / "docs" / "options.md").read_text(encoding="utf-8")
    assert shown == options_page(), "Run python -m docs.refresh"


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_sentences_groups_and_examples_that_parse(name, cli):
    command, first = COMMANDS[name], shlex.split(EXAMPLES[name][0])[1:]
    shown = cli(name, "--help").out
    for line in EXAMPLES[name]:
        command.make_context(name, shlex.split(line)[1:])
        assert f"  bayesbm {line}\n" in shown
    for own in command.params:
        if own.param_type_name == "option":
            text, _, example = own.help.rpartition(" Example: ")
            assert re.fullmatch(r"[A-Z]\w+s .{8,}\.", text), own.opts
            assert f"\n{own.rich_help_panel}:\n" in shown
            command.make_context(name, [*first, *shlex.split(example)])
