"""What the project promises about itself: its names, its layers, its manual and its wheel."""

import ast
import doctest
import importlib
import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
from typing import Any

import pytest
from conftest import ROOT

import bayesbm as bm
from bayesbm import limits
from bayesbm.study import settings

PUBLIC = """
    __version__ InputError Result Portfolio Fit
    Poisson PoissonGamma PoissonExponential PoissonIG PoissonLognormal PoissonSichel PoissonDiscrete
    GeometricBeta ExponentialInvGamma ParetoUniform
    Principle Net ExpectedValue Variance StandardDeviation Exponential Esscher Linex Linex1 Kamps
    ModifiedVariance ProportionalHazard Balanced
    read_portfolio fit build_model distribution from_draws save_fit load_fit
    compare predictive_check hyperprior_check cost_check tariff_check tariff credibility
    elicit simulate premium_table pool_experts price backtest prior_sensitivity class_scale
    compare_scales search_rules judge_scale renew calculator run
"""
# A package may import only those of a lower layer, and the modules at the top of bayesbm.
LAYERS = {"families": 1, "portfolio": 1, "model": 2, "principles": 2, "fitting": 3, "checks": 4}
LAYERS |= {"tables": 4, "experts": 5, "sensitivity": 5, "pricing": 5, "group_credibility": 5}
LAYERS |= {"validation": 6, "scales": 6, "book": 7}
LAYERS |= {"renewal": 7, "spreadsheet": 7, "report": 8, "study": 9, "cli": 10, "__main__.py": 11}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# tests/test_manual.py runs the console sessions on these pages.
TRANSCRIBED = ("tutorial.md", "report.md")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def test_the_public_names():
    assert sorted(bm.__all__) == sorted(PUBLIC.split())
    reference = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert [
        name for name in bm.__all__ if not (getattr(bm, name) and f"`{name}" in reference)
    ] == []


NAMES = [name for name in PUBLIC.split() if name != "__version__"]


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_explains_itself_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing = getattr(bm, name)
    text = inspect.cleandoc(thing.__doc__)
    if name not in ("InputError", "Result", "Fit", "Portfolio", "Principle"):
        parameters = inspect.signature(thing).parameters
        assert [own for own in parameters if not re.search(rf"\b{own}\b", text)] == []
        assert ">>>" in text
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("name", NAMES)
def test_no_public_signature_says_any(name):
    thing = getattr(bm, name)
    members = inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else []
    for function in [thing, *(own for key, own in members if not key.startswith("_"))]:
        hints = inspect.get_annotations(function)
        assert [key for key, hint in hints.items() if hint is Any or hint == "Any"] == [], function


def test_public_names_are_still_in_the_modules_that_held_them_in_release_1_0():
    moved = {
        "book.price": "price",
        "book.tariff": "tariff",
        "book.backtest": "backtest",
        "book.simulation": "simulate",
        "book.groups": "credibility",
        "fitting.storage": "load_fit",
    }
    for module, name in moved.items():
        assert getattr(importlib.import_module(f"bayesbm.{module}"), name) is getattr(bm, name)


def test_no_module_hides_a_public_name():
    assert {path.stem for path in (ROOT / "bayesbm").iterdir()} & set(bm.__all__) == set()


def test_the_quick_tests_cover_every_package():
    sources = [path.read_text(encoding="utf-8") for path in (ROOT / "tests").glob("*/test_*.py")]
    folders = [path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")]
    covered = {name for name, text in zip(folders, sources, strict=True) if "mark.quick" in text}
    assert covered == LAYERS.keys() - {"book", "__main__.py"}


def test_imports_point_one_way():
    for path in (ROOT / "bayesbm").rglob("*.py"):
        own = path.relative_to(ROOT / "bayesbm").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("bayesbm."):
                other = node.module.split(".")[1]
                assert other == own or LAYERS.get(other, -1) < LAYERS.get(own, 0), path


def test_the_manual_has_every_setting():
    text = (ROOT / "docs" / "options.md").read_text(encoding="utf-8")
    groups = [group for name, group in vars(settings).items() if name.isupper()]
    flags = {
        (s.flag or s.repeated or name).replace("_", "-")
        for group in groups
        for name, s in group.items()
    }
    assert [flag for flag in flags if not re.search(rf"--{flag}(?![\w-])", text)] == []


def test_the_manual_states_each_limit_in_its_own_place():
    """Each figure on the page is followed by a comment with the name of its limit."""
    text = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8")
    stated = {
        (name, int(figure.replace(",", "")))
        for figure, name in re.findall(r"([\d,]+) <!-- (\w+) -->", text)
    }
    assert stated == {(name, value) for name, value in vars(limits).items() if name.isupper()}
    assert re.findall(r"(?m)^.*\| [\d,]+ \|$", text) == []


def anchors(page):
    """The anchors that GitHub makes of a page's headings."""
    prose = re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))
    headings = re.findall(r"(?m)^#+ (.+)$", prose)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\(([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


def shown_commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [line for line in lines if line.startswith("bayesbm ")]


WITH_EXAMPLES = [page for page in PAGES[1:] if blocks(page, "python") or shown_commands(page)]


def test_no_example_escapes_its_test():
    """A block of code under another language's name would never be run."""
    for page in PAGES[1:]:
        text = page.read_text(encoding="utf-8")
        for language, code in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text):
            if re.search(r"(?m)^(\$ )?bayesbm |\bbm\.\w+\(", code):
                is_transcript = language == "console" and page.name in TRANSCRIBED
                assert language in ("python", "sh") or is_transcript, (page.name, code)
    assert {"architecture.md", "commands.md", "python.md"} <= {page.name for page in WITH_EXAMPLES}


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_the_manual_s_examples_run(page, cli, tmp_path, monkeypatch):
    """Python blocks first, as they make the files that the commands read."""
    monkeypatch.chdir(tmp_path)
    for block in blocks(page, "toml"):
        (tmp_path / "study.toml").write_text(block, encoding="utf-8")
    if scripts := blocks(page, "python"):
        (tmp_path / "script.py").write_text("\n".join(scripts), encoding="utf-8")
        done = subprocess.run([sys.executable, "script.py"], capture_output=True, encoding="utf-8")
        assert done.returncode == 0, done.stderr
    for line in shown_commands(page):
        outcome = cli(*shlex.split(line)[1:])
        assert outcome.code == 0, (line, outcome.err)


@pytest.mark.generation
def test_the_readme_s_example_under_spawn_and_without_a_compiler(tmp_path):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    start = "import multiprocessing\nmultiprocessing.set_start_method('spawn')\n"
    end = "import pytensor\nassert not pytensor.config.cxx and fit.converged\n"
    (tmp_path / "example.py").write_text(
        start + blocks(PAGES[0], "python")[0] + end, encoding="utf-8"
    )
    bare = {**os.environ, "PATH": str(tmp_path), "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, "example.py"],
        cwd=tmp_path,
        env=bare,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    assert "relativity" in done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_a_bundled_example(source, tmp_path):
    def pip(*arguments):
        subprocess.run(
            [
                sys.executable,
                "-m",
                "pip",
                "-q",
                *map(str, arguments),
                "--no-deps",
                "--no-build-isolation",
            ],
            check=True,
        )

    if source == "wheel":
        pip("wheel", ROOT, "--wheel-dir", tmp_path)
    elif not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("this is not a git checkout")
    what = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    pip("install", what, "--target", tmp_path / "site")
    script = (
        "import bayesbm as bm; from pathlib import Path\n"
        "from bayesbm.study.examples import copy_example\n"
        "assert Path('site').resolve() in Path(bm.__file__).parents\n"
        "result = bm.run(copy_example('template', Path('mine')), 'out', method='ml', draws=50)\n"
        "brazil = bm.class_scale('out/fit.nc', 'brazil').to_frame()\n"
        "print(len(result.tables['nine-classes']), len(brazil))"
    )
    installed = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=installed,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.stdout == "9 7\n", done.stderr
