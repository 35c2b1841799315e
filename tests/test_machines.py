"""Folders, caches, signals and memory. What Windows does is imitated, not run."""

import errno
import logging
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import numpy as np
import openpyxl
import pandas as pd
import platformdirs
import pytest
from conftest import GAMMA, PORTFOLIO_1, write

import bayesbm as bm
from bayesbm import files, numba_cache
from bayesbm.table_files import write_workbook

unix_only = pytest.mark.skipif(os.name == "nt", reason="needs Unix permissions and signals")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and folders")


def python(*arguments, env=(), **options):
    command = [sys.executable, *map(str, arguments)]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.run(command, env=os.environ | dict(env), **streams | options)


@pytest.fixture
def denied(tmp_path, monkeypatch):
    """A folder that refuses new entries while `os.access` calls it writable, as on Windows."""
    (folder := tmp_path / "denied").mkdir()
    make_folder, attempts = os.mkdir, []

    def mkdir(path, *arguments, **options):
        if folder in Path(path).parents:
            attempts.append(path)
            assert len(attempts) < 20, "it keeps trying"
            raise PermissionError(errno.EACCES, "Access is denied")
        return make_folder(path, *arguments, **options)

    monkeypatch.setattr(os, "mkdir", mkdir)
    return folder


@unix_only
def test_outputs_never_come_out_of_a_private_folder(quick_fit, tmp_path, monkeypatch):
    """On Windows, a file that is moved out of a folder of mode 700 stays private to its owner."""
    modes = []

    def recording(move):
        def recorded(source, target):
            if tmp_path / "out" in Path(target).parents:
                modes.append(Path(source).parent.stat().st_mode & 0o777)
            move(source, target)

        return recorded

    bm.save_fit(quick_fit, tmp_path / "fit.nc")
    study = write(tmp_path, "[[calculator]]\nfit = 'fit.nc'", "study.toml")
    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, recording(getattr(os, name)))
    umask = os.umask(0o022)
    try:
        bm.run(study, tmp_path / "out")
        bm.save_fit(quick_fit, tmp_path / "out" / "copy.nc")
    finally:
        os.umask(umask)
    assert (tmp_path / "out" / "calculator.xlsx").exists() and set(modes) == {0o755}


@pytest.mark.parametrize(("command", "out"), [("run", "a/report"), ("fit", "fit.nc")])
def test_an_unwritable_output_is_refused_before_the_data_are_read(command, out, denied, cli):
    outcome = cli(command, PORTFOLIO_1, "--out", denied / out)
    assert outcome.code == 2 and outcome.err.startswith(f"Error: Cannot write to {denied / out}")
    assert "Access is denied. Choose a folder that you may write to." in outcome.err


def test_checking_an_output_leaves_nothing_behind(tmp_path):
    files.protect_inputs([tmp_path / "new" / "a.csv"], [])
    assert list(tmp_path.iterdir()) == []


def doubled(number):
    return 2 * number


def compile_doubled():
    """Whether the code came from the cache."""
    with numba_cache.caching(doubled) as is_cached:
        compiled = numba.njit(cache=is_cached)(doubled)
    assert compiled(21) == 42
    return bool(compiled.stats.cache_hits)


@pytest.fixture
def user_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "user")
    return tmp_path / "user"


def test_the_cache_never_tries_the_installation_s_folder(user_cache, monkeypatch):
    """Numba probes a folder with `tempfile`, which on Windows never returns if it is read-only."""
    probe, probed = tempfile.TemporaryFile, []
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda dir: probed.append(dir) or probe(dir=dir))
    assert [compile_doubled(), compile_doubled()] == [False, True]
    assert {Path(folder).parent for folder in probed} == {user_cache}
    assert numba.config.CACHE_DIR == ""


def test_an_unwritable_cache_is_passed_over(user_cache, denied, monkeypatch, caplog):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(denied))
    assert [compile_doubled(), compile_doubled()] == [False, True]
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda *_, **__: denied / "user")
    with caplog.at_level(logging.WARNING, "bayesbm"):
        assert not compile_doubled()
    assert f"{denied} cannot be written" in caplog.text


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda raw: raw[:30], lambda raw: raw[:-1], lambda raw: bytes(len(raw))],
    ids=["empty", "cut early", "cut late", "zeros"],
)
def test_a_damaged_cache_repairs_itself(suffix, damage, user_cache):
    compile_doubled()
    (path,) = user_cache.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [compile_doubled(), compile_doubled()] == [False, True]


def test_the_sampler_and_the_ageing_kernel_use_that_cache(tmp_path):
    script = (
        "from bayesbm.fitting.native import compiled\n"
        "from bayesbm.model.likelihoods.gamma_panel_kernel import add_histories\n"
        "print(compiled._record().cache_hits, add_histories.stats.cache_path)"
    )
    environment = {"NUMBA_CACHE_DIR": str(tmp_path)}
    folder = Path(python("-c", script, env=environment, text=True).stdout[2:].strip())
    (index,) = tmp_path.rglob("*record*.nbi")
    for path in (index, kernel := folder / "gamma_panel_kernel.add_histories-1.py311.nbi"):
        path.write_bytes(b"")
    assert python("-c", script, env=environment, text=True).stdout.startswith("0 ")
    assert index.stat().st_size > 0 and not kernel.exists()


@unix_only
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_request_to_terminate_leaves_nothing_half_written(name, tmp_path):
    """The signal comes while the report is written, and again while that is cleared away."""
    script = f"""
import shutil, signal, sys
from bayesbm.cli import main
from bayesbm.report import outputs

remove = shutil.rmtree

def remove_under_fire(*arguments, **options):
    signal.raise_signal(signal.{name})
    remove(*arguments, **options)

def terminate(*_):
    shutil.rmtree = remove_under_fire
    signal.raise_signal(signal.{name})

signal.signal(signal.{name}, signal.SIG_DFL)
outputs.write_workbook = terminate
main(sys.argv[1:])
"""
    study = write(tmp_path, f'model = "{GAMMA}"\n[[table]]\nmax_years = 1', "study.toml")
    for folder in ("out", "scratch"):
        (tmp_path / folder).mkdir()
    report = write(tmp_path / "out", "earlier", "report.html")
    scratch = {"TMPDIR": str(tmp_path / "scratch")}
    done = python("-c", script, "run", study, "--out", report.parent, env=scratch, text=True)
    assert done.returncode == 128 + getattr(signal, name) and "Interrupted" in done.stderr
    assert list(tmp_path.glob("*/*")) == [report] and report.read_text() == "earlier"


@linux_only
def test_a_million_levels_meet_their_limit_in_three_gigabytes_of_addresses(tmp_path):
    rows = np.arange(1_000_000)
    book = pd.DataFrame({"policy": rows, "claims": rows % 2, "zone": np.char.mod("z%d", rows)})
    book.to_csv(tmp_path / "book.csv", index=False)
    # Every thread takes addresses, so the test must not depend on the number of cores.
    script = (
        "import os, resource\n"
        "os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])\n"
        "resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))\n"
        "from bayesbm.cli import main\n"
        "main()"
    )
    arguments = ["run", tmp_path / "book.csv", "--factors", "zone", "--out", tmp_path / "out"]
    done = python("-c", script, *arguments, text=True)
    assert 'Levels of "zone": 1,000,000 is past the limit of 500' in done.stderr, done.stderr


def test_only_the_levels_of_rows_that_are_used_count_towards_the_limit():
    rows = np.arange(3000)
    book = pd.DataFrame({"claims": rows % 2, "zone": np.char.mod("z%d", rows), "kept": rows < 9})
    assert len(bm.read_portfolio(book, factors="zone", only="kept=True").segments) == 9


def test_every_sheet_gets_a_name_that_excel_accepts(tmp_path):
    titles = ["History", "a 4", "a", "A", "'history'", "", "x" * 40, "x" * 41, "tab\there"]
    write_workbook(tmp_path / "a.xlsx", {title: pd.DataFrame({"n": [1]}) for title in titles})
    assert openpyxl.load_workbook(tmp_path / "a.xlsx").sheetnames == [
        *("History 1", "a 4", "a", "A 5", "history 5", "6", "x" * 31, "x" * 26 + " 8", "tab here")
    ]


@pytest.mark.parametrize(
    ("group", "before", "start"),
    [
        ("Zürich", b"", b"\xef\xbb\xbfgroup,"),
        ("Bern", b"", b"group,"),
        ("Zürich", b"#", b"#group,"),
    ],
    ids=["accents", "plain", "appended"],
)
def test_csv_in_a_new_file_is_marked_for_excel(group, before, start, cli, tmp_path, monkeypatch):
    data = write(tmp_path, f"g,r\n{group},1\n{group},2\nb,7\nb,9\n")
    arguments = ["credibility", data, "--group", "g", "--ratio", "r", "--format", "csv"]
    assert cli(*arguments).out.startswith("group,")
    with write(tmp_path, before, "out.csv").open("a", encoding="cp1252") as file:
        monkeypatch.setattr(sys, "stdout", file)
        cli(*arguments)
        monkeypatch.undo()
    saved = (tmp_path / "out.csv").read_bytes()
    assert saved.startswith(start) and group.encode() in saved
