import json
import subprocess
import sys

import pandas as pd
import pytest
from conftest import GAMMA, PORTFOLIO_1, ROOT, SIZES

import bayesbm as bm
from bayesbm import bundled
from bayesbm.study.locations import anchored, inputs_of
from bayesbm.study.schema import read_study

pytestmark = pytest.mark.quick

BOOK = ROOT / "tests" / "fixtures" / "book.csv"
FIT = ROOT / "tests" / "fixtures" / "format-1-pymc-6.nc"
TABLE = "years claims premium relativity"


@pytest.mark.parametrize(
    ("arguments", "columns"),
    [
        (
            ["fit", PORTFOLIO_1, "--family", "poisson-ig", "--method", "ml"],
            "parameter estimate lower upper",
        ),
        (["compare", PORTFOLIO_1, "--method", "ml"], "family elpd se elpd_diff"),
        (
            ["table", FIT, "--severity", SIZES, "--level", 0.9],
            f"{TABLE} lower upper risk_lower risk_upper",
        ),
        (["experts", GAMMA, FIT, "--owa", "-0.2,1", "--confidence", "1,2"], TABLE),
        (
            [
                "sensitivity",
                GAMMA,
                "--class",
                "moments",
                "--epsilon",
                0.1,
                "--condition",
                "mean",
                "--max-years",
                1,
            ],
            f"{TABLE} premium_min premium_max relativity_min relativity_max rs",
        ),
        (["sensitivity", GAMMA, "--class", "contamination"], "rs"),
        (
            ["scale", FIT, "--rules", "-1/+2", "--classes", 6],
            "class share premium relativity lower upper",
        ),
        (
            ["scale", GAMMA, "--rules", "-1/top", "--rules", "brazil", "--classes", "4,6"],
            "scale classes rsal",
        ),
        (
            ["scale", GAMMA, "--rules", "brazil", "--method", "given", "--show", "by-year"],
            "years drift",
        ),
        (["backtest", BOOK, "--holdout", 2022], "model deviance actual_to_expected"),
    ],
)
def test_each_command_in_each_format(cli, arguments, columns):
    frame = cli(*arguments, "--format", "csv").frame
    assert set(columns.split()) <= set(frame)
    rows = json.loads(cli(*arguments, "--format", "json").out)
    assert (len(rows), list(rows[0])) == (len(frame), list(frame))
    assert columns.split()[-1] in cli(*arguments).out


@pytest.mark.generation
def test_fit_then_price(cli, tmp_path):
    fitted = cli(
        "fit",
        BOOK,
        "--amount",
        "amount",
        "--factors",
        "region",
        "--draws",
        60,
        "--chains",
        2,
        "--prior",
        "severity_dispersion=lognormal:-1.4,0.2",
        "--out",
        tmp_path / "fit.nc",
        "--format",
        "csv",
    )
    assert {"r_hat", "ess_bulk"} <= set(fitted.frame)
    assert 'claims from "claims"' in fitted.err
    priced = cli(
        "price", tmp_path / "fit.nc", BOOK, "--out", tmp_path / "prices.csv", "--intervals"
    )
    assert priced.out.startswith("The fit failed its diagnostics")
    frame = pd.read_csv(tmp_path / "prices.csv")
    assert list(frame)[:4] == ["policy", "base_rate", "relativity", "premium"] and len(frame) == 400


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["table", "poison-gamma:shape=1,rate=2"], 'Did you mean "poisson-gamma"'),
        (["table", "poisson-gamma:shape=1"], "shape=…,rate=…"),
        (["table", "missing.nc"], "no such file"),
        (["table", GAMMA, "--level", 95], "level must be between"),
        (["fit", "missing.csv"], "no such file"),
        (["fit", PORTFOLIO_1, "--prior", "shape=gamma:1,1"], "Choices: mean, dispersion"),
        (["scale", GAMMA, "--rules", "brasil"], "brazil"),
        (["scale", GAMMA, "--rules", "-1/+1", "--classes", 10**6], "between 2 and 250"),
        (["backtest", BOOK, "--holdout", 1999], "periods run from 2019 to 2022"),
        (["run", "missing.toml"], "no such file"),
        (["example", "nothing", "here"], "Unknown example"),
    ],
)
def test_bad_input_exits_with_2(cli, arguments, message):
    outcome = cli(*arguments)
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[table]]\nmax_yaers = 3", 'Did you mean "max_years"'),
        ("[[tabel]]\nmax_years = 3", 'Did you mean "table"'),
        ("seed = 3", r"belongs under \[fit\]"),
        ("[[table]]\nmax_years = 'many'", '"max_years": Input should be a valid integer'),
        ("[[scale]]\nclasses = 3", 'needs the key "rules"'),
        ("[[table]]\nprinciple = '__import__(\"os\")'", "Unknown principle"),
        ("[fit]\nseed = 2", r"needs a \[data\]"),
        ("format = 2", "Upgrade bayesbm"),
        ("[[table", "not valid TOML"),
    ],
)
def test_bad_studies(text, message, tmp_path):
    (tmp_path / "a.toml").write_text(f'model = "{GAMMA}"\n{text}\n')
    with pytest.raises(bm.InputError, match=message):
        bm.run(tmp_path / "a.toml", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_as_windows_saves_it(encoding, tmp_path):
    (tmp_path / "a.toml").write_bytes(
        'Title = "Étude"\r\n[Table]\r\nMax-Years = 2\r\n'.encode(encoding)
    )
    assert read_study(tmp_path / "a.toml") == {"title": "Étude", "table": [{"max_years": 2}]}


@pytest.mark.parametrize("name", bundled.example_names())
def test_an_example_comes_with_its_data(cli, name, tmp_path):
    assert cli("example", name, tmp_path).code == 0
    study = tmp_path / f"{name}.toml"
    assert all(
        path.parent == tmp_path and path.is_file()
        for path in inputs_of(anchored(read_study(study), tmp_path))
    )
    study.write_text("# edited")
    assert cli("example", name, tmp_path).code == 2
    assert study.read_text() == "# edited"


def imported_by(*arguments):
    script = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules))\n"
        "from bayesbm.cli import main; main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *map(str, arguments)],
        capture_output=True,
        check=True,
    )
    return set(done.stdout.decode().splitlines()[-1].split())


def test_only_sampling_imports_pymc():
    assert not {"numpy", "pandas", "pydantic"} & imported_by("--help")
    modules = imported_by("table", FIT)
    assert "xarray" in modules and not {"pymc", "pytensor", "arviz", "matplotlib"} & modules
    for method in ("ml", "laplace"):
        modules = imported_by("compare", PORTFOLIO_1, "--method", method)
        assert not {"pymc", "pytensor", "nutpie"} & modules
