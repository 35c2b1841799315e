import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, cell, describe, table

import bayesbm as bm
from bayesbm import files

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture
def saved(book_fit, tmp_path):
    bm.save_fit(book_fit, tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.generation
def test_a_loaded_fit_repeats_every_digit(book_fit, saved, book):
    loaded = bm.load_fit(saved)
    pd.testing.assert_frame_equal(loaded.summary(), book_fit.summary())
    assert describe(loaded.portfolio) == describe(book_fit.portfolio)
    pd.testing.assert_frame_equal(
        loaded.portfolio.reconciliation, book_fit.portfolio.reconciliation
    )
    for make in (
        lambda f: bm.premium_table(f, severity=f),
        lambda f: bm.price(f, book),
        bm.predictive_check,
        lambda f: bm.compare([f]),
    ):
        pd.testing.assert_frame_equal(
            make(loaded).to_frame(), make(book_fit).to_frame(), check_exact=True
        )


def test_a_formula_survives_saving(book, tmp_path):
    fit = bm.fit(book, formula="region + scale(rate)", method="ml", draws=50)
    bm.save_fit(fit, tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        bm.price(tmp_path / "fit.nc", book).to_frame(), bm.price(fit, book).to_frame()
    )


@pytest.mark.generation
def test_arviz_opens_it(book_fit, saved):
    import arviz

    assert (
        float(arviz.from_netcdf(str(saved)).posterior["shape"][0, 0])
        == book_fit.summary()["estimate"][0]
    )


def test_a_saved_fit_names_no_policy(book, tmp_path):
    # Bare digits would turn up by chance in the decimals of a stored number.
    data = book.assign(policy="HOLDER-" + book["policy"])
    bm.save_fit(bm.fit(data, method="ml", draws=50, severity=True), tmp_path / "fit.nc")
    assert b"HOLDER" not in (tmp_path / "fit.nc").read_bytes()


@pytest.mark.parametrize(
    ("extra", "options"),
    [
        ("HOLDER-1,2021,1,a", {"drop_invalid": True}),
        ("HOLDER-1,2021,1,a", {"repeats": "drop"}),
        ("HOLDER-9,2021,HOLDER-9,a", {"drop_invalid": True}),
        ("HOLDER-9,2021,1,a", {"only": {"policy": ["HOLDER-1", "HOLDER-2"]}}),
        ("Total of HOLDER-1,,7,", {}),
    ],
)
def test_nor_do_its_warnings_and_options(extra, options, tmp_path):
    data = table("policy,year,claims,zone HOLDER-1,2021,0,a HOLDER-2,2021,2,a HOLDER-3,2021,0,a")
    data.loc[3] = extra.split(",")
    fit = bm.fit(bm.read_portfolio(data, **options), "poisson", method="ml", draws=50)
    assert len(fit.portfolio.set_aside)
    bm.save_fit(fit, tmp_path / "fit.nc")
    assert b"HOLDER" not in (tmp_path / "fit.nc").read_bytes()


def test_an_identifier_cannot_become_a_level(book):
    with pytest.raises(bm.InputError, match="names the policies"):
        bm.read_portfolio(book[:50], policy="policy,car", factors="car")


def test_an_identifier_in_a_fit_of_format_1_is_not_saved_again(tmp_path):
    fit = bm.load_fit(FIXTURES / "format-1-geometric.nc")
    fit.warnings.append(
        'a.csv, column "policy": 1 row (first: line 3, "HOLDER-1"). They were left out.'
    )
    bm.save_fit(fit, tmp_path / "fit.nc")
    assert (
        bm.load_fit(tmp_path / "fit.nc")
        .warnings[-1]
        .endswith("(first: line 3). They were left out.")
    )


def test_newer_and_damaged_files(saved, tmp_path):
    content = saved.read_bytes()
    draw = bm.load_fit(saved).vectors[0, 7].tobytes()
    assert draw in content
    for bad, message in (
        (content[: len(content) // 2], "is damaged"),
        (content.replace(draw, bytes(len(draw))), "is damaged"),
        (b"claims,policies\n", "is not a saved fit"),
    ):
        (tmp_path / "bad.nc").write_bytes(bad)
        with pytest.raises(bm.InputError, match=message):
            bm.load_fit(tmp_path / "bad.nc")
    with h5py.File(saved, "r+") as handle:
        handle.attrs["bayesbm_format"] = 5
    with pytest.raises(bm.InputError, match=r"has format 5.*Upgrade"):
        bm.load_fit(saved)


@pytest.mark.parametrize("generation", ["5", "6"])
@pytest.mark.generation
def test_fits_of_format_1_open(generation):
    fit = bm.load_fit(FIXTURES / f"format-1-pymc-{generation}.nc")
    assert fit.versions["pymc"].startswith(generation)
    assert (fit.family, fit.method, fit.portfolio.policies) == ("poisson-gamma", "nuts", 400)
    draws = fit.idata.posterior
    rate = draws["rate"] / np.exp(draws["coefficient"].sel(term="region[west]"))
    row = cell(bm.premium_table(fit, segment="region=west", severity=fit, amounts=[900]), 2, 1)
    sizes = fit.severity.idata.posterior
    expected = (draws["shape"] + 1) / (rate + 2) * (sizes["scale"] + 900) / sizes["shape"]
    assert row["premium"] == pytest.approx(float(expected.mean()))


@pytest.mark.parametrize("name", ["varying", "formula", "geometric"])
@pytest.mark.generation
def test_fits_of_format_1_give_what_they_gave(name, tmp_path):
    """The results are the release's own, from factors, a formula, +varying and severity."""
    known = pd.read_csv(FIXTURES / "format-1-results.csv").groupby(["fit", "what"])["value"]
    opened = bm.load_fit(FIXTURES / f"format-1-{name}.nc")
    bm.save_fit(opened, tmp_path / "again.nc")
    for fit in (opened, bm.load_fit(tmp_path / "again.nc")):
        found = {
            "price": bm.price(fit, FIXTURES / "panel.csv").to_frame()["premium"][:25],
            "table": bm.premium_table(fit, max_years=2, max_claims=2).to_frame()["premium"],
            "estimate": fit.summary()["estimate"],
        }
        for what, values in found.items():
            np.testing.assert_allclose(values, known.get_group((name, what)), rtol=1e-9)
        assert any("sum of comparisons" in text for text in fit.warnings) == (name == "formula")


def test_a_level_of_format_1_keeps_its_spelling():
    fit = FIXTURES / "format-1-varying.nc"
    for level in ("2.0", "2"):
        assert "zone=2.0" in bm.premium_table(fit, segment=f"zone={level}").title


def test_a_fit_of_format_1_is_compared_period_by_period_where_that_is_known():
    old = bm.load_fit(FIXTURES / "format-1-geometric.nc")
    new = [bm.fit(FIXTURES / "panel.csv", f, method="ml") for f in ("geometric-beta", "poisson")]
    np.testing.assert_allclose(
        bm.compare([old, new[1]]).to_frame()[["elpd", "se"]],
        bm.compare(new).to_frame()[["elpd", "se"]],
    )
    totals_only = bm.fit(old.portfolio, "poisson", method="ml")
    assert "totals only" in bm.compare([old, totals_only]).warnings[-1]


def test_a_study_that_the_release_wrote_gives_its_table(tmp_path):
    found = bm.run(FIXTURES / "format-1-run.toml", tmp_path).tables["bonus-malus-table"]
    known = pd.read_csv(FIXTURES / "format-1-run.csv")
    np.testing.assert_allclose(found[["premium", "relativity"]], known[["premium", "relativity"]])


def test_a_study_of_format_1_runs(tmp_path):
    tables = bm.run(FIXTURES / "format-1.toml", tmp_path).tables
    assert {"net", "pooled", "band", "moments", "ladder", "backtest", "parameters"} <= tables.keys()
    assert tables["net"]["premium"][0] == pytest.approx(0.25)


@pytest.mark.parametrize(
    "failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")]
)
@pytest.mark.parametrize("step", ["write_bytes", "replace"])
def test_a_failure_leaves_earlier_results_whole(failure, step, tmp_path, monkeypatch):
    def publish(content):
        with files.atomic_entries(tmp_path, ["a.html", "tables/b.csv"]) as draft:
            (draft / "tables").mkdir()
            for name in ("a.html", "tables/b.csv"):
                (draft / name).write_bytes(content)

    publish(b"old")
    original, calls = getattr(Path, step), iter(range(99))

    def failing(*arguments):
        if next(calls) == {"write_bytes": 1, "replace": 3}[step]:
            raise failure
        return original(*arguments)

    monkeypatch.setattr(Path, step, failing)
    with pytest.raises((KeyboardInterrupt, bm.InputError)):
        publish(b"new")
    found = {
        p.relative_to(tmp_path).as_posix(): p.read_bytes()
        for p in tmp_path.rglob("*")
        if p.is_file()
    }
    assert found == {"a.html": b"old", "tables/b.csv": b"old"}


@pytest.mark.skipif(os.name == "nt", reason="needs Unix permissions and links")
@pytest.mark.parametrize("together", [False, True])
def test_a_replaced_output_keeps_its_permissions_and_its_link(together, tmp_path):
    (real := tmp_path / "elsewhere.csv").write_text("old")
    real.chmod(0o600)
    (tmp_path / "out").mkdir()
    (link := tmp_path / "out" / "a.csv").symlink_to(real)
    with (
        files.atomic_entries(link.parent, ["a.csv"]) if together else files.atomic_file(link) as new
    ):
        (new / "a.csv" if together else new).write_text("new")
    assert link.is_symlink() and real.read_text() == "new"
    assert real.stat().st_mode & 0o777 == 0o600
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.csv", "elsewhere.csv", "out"]


@pytest.mark.parametrize("together", [False, True])
def test_a_locked_file_is_named(together, tmp_path, monkeypatch):
    (locked := tmp_path / "tables.xlsx").write_text("old")
    original = Path.replace

    def replace(source, target):
        if locked in (source, target):
            raise PermissionError(errno.EACCES, "Permission denied")
        return original(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    writing = (
        files.atomic_entries(tmp_path, [locked.name]) if together else files.atomic_file(locked)
    )
    with pytest.raises(bm.InputError, match=r"tables\.xlsx: .*close it"), writing as new:
        (new / locked.name if together else new).write_text("new")
    assert locked.read_text() == "old"


@pytest.mark.skipif(os.name == "nt", reason="needs Unix signals")
@pytest.mark.generation
def test_an_interrupt_during_sampling_leaves_the_earlier_fit(saved):
    """The signal is sent when the sampler first reports how far it has come."""
    script = """
import logging, os, signal, sys
from bayesbm import progress
from bayesbm.cli import main

class Interrupter(logging.Handler):
    def emit(self, record):
        if record.getMessage().startswith("Sampling:"):
            os.kill(os.getpid(), signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
progress._SECONDS_BETWEEN_LINES = 0
progress.LOGGER.addHandler(Interrupter())
main(sys.argv[1:])
"""
    before = saved.read_bytes()
    arguments = ["fit", FIXTURES / "book.csv", "--draws", "10000", "--out", saved]
    arguments += ["--family", "poisson-lognormal"]
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 130 and "Traceback" not in done.stderr, done.stderr
    assert saved.read_bytes() == before


def test_an_input_is_never_overwritten(cli, saved, book, tmp_path):
    book.to_csv(data := tmp_path / "book.csv", index=False)
    shutil.copy(FIXTURES / "book.csv", report := tmp_path / "tables.xlsx")
    before = data.read_bytes(), report.read_bytes()
    for arguments in (
        ("fit", data, "--out", data),
        ("price", saved, data, "--out", data),
        ("run", report, "--out", tmp_path),
    ):
        outcome = cli(*arguments)
        assert outcome.code == 2 and "would change the input" in outcome.err
    assert (data.read_bytes(), report.read_bytes()) == before


def test_a_fit_of_format_2_prices_as_it_did():
    fit = bm.load_fit(FIXTURES / "format-2.nc")
    assert (fit.family, fit.severity.family) == ("poisson-gamma+varying", "gamma+lasting")
    total = bm.price(fit, FIXTURES / "book.csv").frame["premium"].sum()
    assert total == pytest.approx(203263.35249995693, rel=1e-12)


# The sums of the premiums, their upper ends, the table and the tariff, as format 3's release gave.
FORMAT_3 = {
    "parts": (158782.31878810382, 272512.17162530887, 7801.70804259487, 45.63775119636783),
    "bands": (153704.9470703175, 202169.63174025633, 17339.822310633022, 5.537901817576332),
}


@pytest.mark.parametrize("name", FORMAT_3)
def test_a_fit_of_format_3_gives_what_it_gave(name):
    fit = bm.load_fit(FIXTURES / f"format-3-{name}.nc")
    prices = bm.price(fit, FIXTURES / "panel.csv", intervals=True).frame
    table, tariff = bm.premium_table(fit, severity=fit).frame, bm.tariff(fit).frame
    columns = prices["premium"], prices["premium_upper"], table["premium"], tariff["relativity"]
    assert [column.sum() for column in columns] == pytest.approx(FORMAT_3[name], rel=1e-9)


@pytest.mark.parametrize("name", ["pymc-5", "formula", "varying", "geometric"])
def test_a_fit_of_format_1_has_a_tariff(name):
    result = bm.tariff(FIXTURES / f"format-1-{name}.nc")
    assert (
        result.frame["claims"][0] == bm.load_fit(FIXTURES / f"format-1-{name}.nc").portfolio.claims
    )
    assert result.checks.frame.set_index("check")["verdict"]["period"] == "not possible"
