import errno
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, cell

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
    for make in (
        lambda f: bm.premium_table(f, severity=f),
        lambda f: bm.price(f, book),
        bm.predictive_check,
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


def test_newer_and_damaged_files(saved, tmp_path):
    content = saved.read_bytes()
    draw = bm.load_fit(saved)._vectors[0, 7].tobytes()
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
        handle.attrs["bayesbm_format"] = 2
    with pytest.raises(bm.InputError, match=r"has format 2.*Upgrade"):
        bm.load_fit(saved)


@pytest.mark.parametrize("generation", ["5", "6"])
@pytest.mark.generation
def test_fits_of_format_1_open(generation):
    fit = bm.load_fit(FIXTURES / f"format-1-pymc-{generation}.nc")
    assert fit._versions["pymc"].startswith(generation)
    assert (fit.family, fit.method, fit.portfolio.policies) == ("poisson-gamma", "nuts", 400)
    draws = fit.idata.posterior
    rate = draws["rate"] / np.exp(draws["coefficient"].sel(term="region[west]"))
    row = cell(bm.premium_table(fit, segment="region=west", severity=fit, amounts=[900]), 2, 1)
    sizes = fit.severity.idata.posterior
    expected = (draws["shape"] + 1) / (rate + 2) * (sizes["scale"] + 900) / sizes["shape"]
    assert row["premium"] == pytest.approx(float(expected.mean()))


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
