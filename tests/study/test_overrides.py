"""Options beside a saved study reach its backtest."""

import tomllib

import faulty
import pytest

import bayesbm as bm


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The [data], [fit] and [backtest] that a run wrote, with two small tables."""
    folder = tmp_path_factory.mktemp("saved")
    faulty.panel(policies=1500).to_csv(folder / "book.csv", index=False)
    (folder / "study.toml").write_text(
        'format = 1\n[data]\nfile = "book.csv"\n[[table]]\nmax_years = 1\nevidence = false\n'
        '[[table]]\nmax_years = 1\nevidence = false\nseverity = "fit"\n'
        '[fit]\nfamilies = ["poisson-gamma"]\nmethod = "ml"\ndraws = 50\nseverity = true\n'
        'size_family = "gamma+flat"\ninflation = "5%"\n[backtest]\n'
    )
    bm.run(folder / "study.toml", folder / "out")
    return folder / "out" / "study.toml"


def backtest_of(study, out, **options):
    bm.run(study, out, **options)
    return tomllib.loads((out / "study.toml").read_text())["backtest"]


def test_the_backtest_follows_the_fit_and_keeps_its_method(saved, tmp_path):
    options = {"families": ["poisson-ig"], "inflation": "15%", "money_year": 2025}
    backtest = backtest_of(saved, tmp_path, method="laplace", **options)
    assert backtest.items() >= (options | {"method": "ml", "size_family": "gamma+flat"}).items()


def test_without_a_severity_the_backtest_scores_no_cost(saved, tmp_path):
    backtest = backtest_of(saved, tmp_path, severity=False, parts=["trend"])
    assert backtest["severity"] is False and "inflation" not in backtest
    assert backtest["parts"] == ["trend"]
