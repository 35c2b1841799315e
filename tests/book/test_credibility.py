"""Bühlmann–Straub against Hachemeister's data, and its intervals against brute force."""

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, table, write
from scipy import special

import bayesbm as bm

DATA = ROOT / "data" / "hachemeister.csv"
COLUMNS = ("state", "ratio", "weight")


def test_hachemeister(cli):
    """As `cm` prints them in the R package actuar."""
    result = bm.credibility(DATA, *COLUMNS)
    assert result.collective == pytest.approx(1683.713, abs=5e-4)
    assert result.between_variance == pytest.approx(89_638.73, abs=5e-3)
    assert result.within_variance == pytest.approx(139_120_026, abs=0.5)
    flags = ["--group", "state", "--ratio", "ratio", "--weight", "weight", "--format", "csv"]
    frame = cli("credibility", DATA, *flags).frame
    assert list(frame)[:5] == ["group", "weight", "mean", "credibility", "premium"]
    assert list(frame["credibility"].round(5)) == [0.98474, 0.92764, 0.89848, 0.72791, 0.95879]
    assert list(frame["premium"].round(2)) == [2055.17, 1523.71, 1793.44, 1442.97, 1603.29]


def test_the_intervals_against_a_grid_over_all_three_parameters():
    rows = pd.read_csv(DATA)
    weights = rows.groupby("state")["weight"].sum().to_numpy()
    means = (rows["ratio"] * rows["weight"]).groupby(rows["state"]).sum().to_numpy() / weights
    squares = rows["weight"] @ (rows["ratio"] - means[rows["state"] - 1]) ** 2
    grids = np.linspace(-300, 3700, 161), np.linspace(17.5, 20.2, 40), np.linspace(-5, 9, 70)
    collective, log_within, odds = (own.reshape(-1, 1) for own in np.meshgrid(*grids))
    within = np.exp(log_within)
    between = within * np.exp(odds) / np.median(weights)
    total = between + within / weights
    logs = -(np.log(total) + (means - collective) ** 2 / total).sum(axis=1, keepdims=True) / 2
    logs += -(55 * log_within + squares / within) / 2 + odds - 2 * np.logaddexp(0, odds)
    shares, factor = special.softmax(logs[:, 0]), between / total
    centres, errors = factor * means + (1 - factor) * collective, (factor * within / weights) ** 0.5
    frame = bm.credibility(DATA, *COLUMNS, level=0.9).frame
    np.testing.assert_allclose(frame["bayes_premium"], shares @ centres, rtol=1e-4)
    for name, wanted in (("lower", 0.05), ("upper", 0.95)):
        below = shares @ special.ndtr((frame[name].to_numpy() - centres) / errors)
        np.testing.assert_allclose(below, wanted, atol=2e-4)


def test_the_intervals_cover_the_true_means():
    rng = np.random.default_rng(1)
    true, weight = rng.normal(100, 10, 3000), rng.uniform(1, 20, 9000)
    ratio = rng.normal(true.repeat(3), 50 / weight**0.5)
    rows = pd.DataFrame({"g": np.arange(3000).repeat(3), "r": ratio, "w": weight})
    frame = bm.credibility(rows, "g", "r", "w").frame
    assert ((frame["lower"] < true) & (true < frame["upper"])).mean() == pytest.approx(
        0.95, abs=0.012
    )


def test_groups_that_do_not_differ_get_the_collective():
    result = bm.credibility(table("g,r,w 007,1,1 007,9,1 b,2,1 b,9,1 new,,0"), "g", "r", "w")
    assert list(result.frame["group"]) == ["007", "b", "new"]
    assert list(result.frame["premium"]) == [5.25] * 3 and not result.frame["credibility"].any()
    assert "no more than chance" in result.warnings[0] and "1 row without weight" in result.notes[2]


def test_a_code_page_and_a_decimal_comma(tmp_path):
    path = write(tmp_path, "g;r\nСевер;1,5\nСевер;2,5\nЮг;8\nЮг;9\n".encode("cp1251"))
    with pytest.raises(bm.InputError, match="--encoding"):
        bm.credibility(path, "g", "r")
    frame = bm.credibility(path, "g", "r", encoding="cp1251").frame
    assert dict(zip(frame["group"], frame["mean"], strict=True)) == {"Север": 2, "Юг": 8.5}


def test_a_group_may_be_called_total():
    rows = table("g,r,w a,1,1 a,2,2 Total,8,3 Total,9,5")
    assert list(bm.credibility(rows, "g", "r", "w", totals="keep").frame["weight"]) == [3, 8]


def test_it_is_a_step_of_a_study(tmp_path):
    step = f"[[credibility]]\nfile = '{DATA}'\ngroup = 'state'\nratio = 'ratio'\nweight = 'weight'"
    (tmp_path / "study.toml").write_text(step)
    bm.run(tmp_path / "study.toml", tmp_path / "out")
    again = bm.run(tmp_path / "out" / "study.toml", tmp_path / "again")
    assert again.tables["credibility"]["premium"][0] == pytest.approx(2055.17, abs=5e-3)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("g,r,w a,1,1 b,2,1", "each group has one row"),
        ("g,r,w a,1,1 a,2,1", "at least two groups"),
        ("g,r,w a,1,1 a,,1 b,2,1", '"r": 1 row has no number'),
        ("g,r,w a,1,1 a,2,-1 b,2,1", "a negative weight"),
        ("g,r,w a,1,1 a,2,2 b,2,3 b,3,4 every,2.3,10", "as a total has"),
        ("g,r,w a,1,1 ,2,1 b,2,1 b,3,1", "no name"),
    ],
)
def test_bad_rows_are_named(rows, message):
    with pytest.raises(bm.InputError, match=message):
        bm.credibility(table(rows), "g", "r", "w")
