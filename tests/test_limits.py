"""Requests past the limits, and writes that fail, in a process that the system really restricts."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import GAMMA, PORTFOLIO_1, ROOT

import bayesbm as bm
from bayesbm.report import outputs

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")

BOOK = ROOT / "tests" / "fixtures" / "book.csv"
RESTRICTED = """
import contextlib, io, json, resource, sys
from bayesbm.cli import main

kind, cap, commands = json.load(sys.stdin)
resource.setrlimit(getattr(resource, kind), (cap, cap))
for command in commands:
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main(command)
        except SystemExit as stop:
            code = stop.code
    print(json.dumps([code, err.getvalue()]))
"""


def restricted(kind, cap, commands, folder):
    """The exit code and the standard error of each command."""
    done = subprocess.run(
        [sys.executable, "-B", "-c", RESTRICTED],
        input=json.dumps([kind, cap, [list(map(str, command)) for command in commands]]),
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_each_limit_refuses_within_two_gigabytes_and_before_any_fit(tmp_path):
    rows = np.arange(30_000)
    tables = {
        "levels": {"claims": rows % 2, "zone": [f"z{row}" for row in rows]},
        "crossed": {"claims": rows % 2, **{f"f{n}": rows % n for n in (397, 401, 409)}},
        "grid": {"frequency": rows + 1, "weight": 1},
        "long": {"class": rows, "0": 0, "1+": 1},
        "wide": {"class": [0], **{str(count): 0 for count in range(999)}},
        "claims": {"claims": [0, 10**9], "policies": 1},
        "open": {"claims": [0, "9999+"], "policies": 1},
        "shares": {"years": 1, "claims": [0, 10**9], "policies": 1},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "steps.toml").write_text(f'model = "{GAMMA}"\n' + "[[table]]\n" * 999)
    data = f"[data]\nfile = '{PORTFOLIO_1}'\n"
    (tmp_path / "late.toml").write_text(data + "[[scale]]\nrules = 'brazil'\nhorizon = 9999")
    factors = "f397,f401,f409"
    cases = [
        ("between 0 and 100,", "table", GAMMA, "--max-years", 10**9),
        ("between 0 and 1,000,", "table", GAMMA, "--max-claims", 10**9),
        ("limit of 5,000", "table", GAMMA, "--max-years", 100, "--max-claims", 1000),
        ("limit of 10,000", "table", "poisson-discrete:grid.csv"),
        ("limit of 10,000", "table", GAMMA, "--collective", "balanced:9", "--shares", "shares.csv"),
        ("limit of 500", "sensitivity", GAMMA, "--class", "moments", "--max-claims", 900),
        ("limit of 500", "experts", *[GAMMA] * 5000),
        ("between 2 and 250", "scale", GAMMA, "--rules", "-1/+1:1000000"),
        ("limit of 250", "scale", GAMMA, "--rules", "long.csv"),
        ("limit of 300", "scale", GAMMA, "--rules", "wide.csv"),
        ("limit of 500", "fit", "levels.csv", "--factors", "zone"),
        ("limit of 1,000", "fit", "crossed.csv", "--factors", factors, "--categorical", factors),
        ("limit of 10,000", "fit", "claims.csv"),
        ("limit of 200", "fit", "open.csv"),
        ("draws must be between", "fit", PORTFOLIO_1, "--draws", 10**8),
        ("limit of 200", "run", "steps.toml"),
        ("horizon must be between", "run", "late.toml"),
        ("limit of 5,000", "run", PORTFOLIO_1, "--max-years", 100, "--max-claims", 99),
    ]
    found = restricted("RLIMIT_DATA", 2 * 10**9, [case[1:] for case in cases], tmp_path)
    for (message, *command), (code, err) in zip(cases, found, strict=True):
        assert code == 2 and message in err and "Fitting" not in err, (command[:5], err)


def test_a_table_of_a_thousand_claims_fits_in_one_gigabyte(tmp_path):
    command = ["table", "poisson-ig:mean=0.3,dispersion=1", "--max-years", 4, "--max-claims", 1000]
    assert restricted("RLIMIT_DATA", 10**9, [command], tmp_path) == [[0, ""]]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a*b", "Coefficients: 11,008 is past"),
        ("C(x)", "Coefficients: 4,999 is past"),
        ("C(x // 2)", "Coefficients: 1,.* is past"),
        ("bs(x, df=100000000)", "Coefficients: 100,000,000 is past"),
        ("I(x + 9**9**9)", "not allowed"),
        ("I([1] * 10**10)", "not allowed"),
    ],
)
def test_a_formula_is_measured_before_it_is_built(formula, message):
    x = np.arange(5000)
    labels = {"a": [f"a{n % 101}" for n in x], "b": [f"b{n % 109}" for n in x]}
    with pytest.raises(bm.InputError, match=message):
        bm.fit(pd.DataFrame({"claims": x % 2, "x": x, **labels}), formula=formula, method="ml")


def test_writes_that_the_system_cuts_short_leave_earlier_results_whole(cli, tmp_path):
    fit = ROOT / "tests" / "fixtures" / "format-1-pymc-6.nc"
    (tmp_path / "a.toml").write_text(f'model = "{GAMMA}"\n[[table]]\nmax_years = 1')
    commands = [
        ["run", tmp_path / "a.toml", "--out", tmp_path / "report"],
        ["fit", BOOK, "--method", "ml", "--out", tmp_path / "fit.nc"],
        *(
            ["price", fit, BOOK, "--out", tmp_path / f"a.{end}"]
            for end in ("csv", "parquet", "xlsx")
        ),
    ]
    assert [cli(*command).code for command in commands] == [0] * len(commands)

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    before = contents()
    for code, err in restricted("RLIMIT_FSIZE", 3000, commands, tmp_path):
        assert code == 2 and "Earlier results are unchanged" in err, err
    assert contents() == before


def test_a_table_too_long_for_a_sheet_says_where_it_is(tmp_path, monkeypatch):
    monkeypatch.setattr(outputs, "SHEET_ROWS", 20)
    (tmp_path / "a.toml").write_text(f'model = "{GAMMA}"\n[[table]]\nname = "net"')
    bm.run(tmp_path / "a.toml", tmp_path / "out")
    sheet = pd.read_excel(tmp_path / "out" / "tables.xlsx", "net", engine="calamine")
    assert "26 rows do not fit on a sheet. They are in tables/net.csv" in sheet["note"][0]
    assert len(pd.read_csv(tmp_path / "out" / "tables" / "net.csv")) == 26
