"""Bühlmann–Straub against Hachemeister's data, and its intervals against brute force."""

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, table, write
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import bayesbm as bm

pytestmark = pytest.mark.quick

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
        ("g,r,w a,1,1 a,2,2 b,2,3 b,3,4 every,2.9,10", "as a total has"),
        ("g,year,r,w a,1,1,2 a,2,2,3 a,all,7,5 b,1,3,4 b,2,3,3", "but not their mean ratio"),
        ("g,r,w a,1,1 a,2,1 #REF!,2,1 #REF!,3,1", '2 rows have no name .*"#REF!"'),
        ("g,r,w a,1,1 a,2, b,2,1 b,3,1", '"w": 1 row has a ratio but no weight'),
        ("g,r,w a,1,1 a,2,x b,2,1 b,3,1", '"w": 1 row has no number'),
        ("g,r1,r2,w1 a,1,2,1 b,2,3,1", '"r2", but no column of w'),
        ("g,r1,r_1,r2,w a,1,2,1,1 b,2,3,1,1", "of the same period"),
        ("g,r1,r2,w1,w2 a,1,,1,1 b,2,3,1,1", r'"r2": 1 row has no number \(first: row 1'),
        ("g,r,w a,1,1 ,2,1 b,2,1 b,3,1", "no name"),
    ],
)
def test_bad_rows_are_named(rows, message):
    with pytest.raises(bm.InputError, match=message):
        bm.credibility(table(rows), "g", "r", "w")


FLEETS = {
    "a": [(200, 40), (210, 50), (190, 60)],
    "b": [(260, 100), (240, 110), (300, 105)],
    "c": [(150, 20), (170, 25), (160, 22)],
}


def premiums_by_hand(fleets):
    """Bühlmann and Straub's formulas, for each fleet's list of (ratio, weight)."""
    weights = np.array([sum(w for _, w in rows) for rows in fleets.values()])
    means = np.array([sum(r * w for r, w in rows) for rows in fleets.values()]) / weights
    pairs = zip(fleets.values(), means, strict=True)
    squares = sum(w * (r - mean) ** 2 for rows, mean in pairs for r, w in rows)
    within, total = squares / sum(len(rows) - 1 for rows in fleets.values()), weights.sum()
    between = weights @ (means - weights @ means / total) ** 2 - (len(fleets) - 1) * within
    factors = weights / (weights + within * (total - weights @ weights / total) / between)
    return factors * means + (1 - factors) * (factors @ means / factors.sum())


def long_rows(fleets):
    rows = [(name, 2022 + n, *row) for name in fleets for n, row in enumerate(fleets[name])]
    return pd.DataFrame(rows, columns=["fleet", "year", "ratio", "weight"])


def totals_by(rows, keys, **labels):
    sums = rows.assign(ratio=rows["ratio"] * rows["weight"], all=0).groupby(keys or "all")
    sums = sums[["ratio", "weight"]].sum().reset_index(drop=not keys)
    return sums.assign(ratio=(sums["ratio"] / sums["weight"]).round(2), **labels)


def across(rows, heading):
    wide = rows.pivot(index="fleet", columns="year")
    names = [heading.format(name=name, year=year, n=year - 2021) for name, year in wide.columns]
    return wide.set_axis(names, axis=1).reset_index()


def with_rows(rows, *added):
    return pd.concat([rows, *added]).sort_values(
        "fleet", kind="stable", key=lambda c: c.str[0].str.lower()
    )


SAVED_AS = {
    "subtotals": lambda rows: with_rows(rows, totals_by(rows, ["fleet"], year="2022-2024")),
    "one subtotal": lambda rows: with_rows(rows, totals_by(rows, ["fleet"], year="all")[:1]),
    "subtotals without a year": lambda rows: with_rows(rows, totals_by(rows, ["fleet"])),
    "subtotals in the year 0": lambda rows: with_rows(rows, totals_by(rows, ["fleet"], year=0)),
    "subtotals without a ratio": lambda rows: with_rows(
        rows, totals_by(rows, ["fleet"], year="3 years").assign(ratio=None)
    ),
    "subtotals and no years": lambda rows: with_rows(rows, totals_by(rows, ["fleet"])).drop(
        columns="year"
    ),
    "labelled subtotals": lambda rows: with_rows(
        rows, totals_by(rows, ["fleet"]).assign(fleet=lambda sums: sums["fleet"] + " Total")
    ),
    "totals by year": lambda rows: with_rows(rows, totals_by(rows, ["year"], fleet="Market")),
    "labelled totals by year": lambda rows: with_rows(
        rows, totals_by(rows, ["year"], fleet="Total")
    ),
    "every total": lambda rows: with_rows(
        rows,
        totals_by(rows, ["fleet"], year="2022-24"),
        totals_by(rows, [], fleet="Whole book", year="2022-24"),
    ),
    "across": lambda rows: across(rows, "{name}.{n}"),
    "across by year": lambda rows: across(rows, "{year} {name}"),
    "across with a total": lambda rows: across(
        with_rows(rows, totals_by(rows, ["year"], fleet="Market")), "{name}_{year}"
    ),
    "across with a total column": lambda rows: across(rows, "{name} {year}").merge(
        totals_by(rows, ["fleet"]).set_axis(["fleet", "ratio 2022-24", "weight 2022-24"], axis=1)
    ),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_totals_and_layouts_leave_the_premiums_as_they_are(form, tmp_path):
    SAVED_AS[form](long_rows(FLEETS)).to_csv(tmp_path / "a.csv", index=False)
    result = bm.credibility(tmp_path / "a.csv", "fleet", "ratio", "weight")
    np.testing.assert_allclose(result.frame["premium"], premiums_by_hand(FLEETS))
    assert round(result.frame["premium"][2], 2) == 169.05 and result.warnings == []


@given(st.integers(0, 10_000), st.sampled_from(list(SAVED_AS)))
def test_any_fleets_with_totals_give_the_premiums_of_their_rows(seed, form):
    rng = np.random.default_rng(seed)
    fleets = {
        name: [(round(rng.normal(300 * n, 30), 1), rng.integers(5, 400)) for _ in range(3)]
        for n, name in enumerate("abcde"[: rng.integers(3, 6)], start=1)
    }
    frame = bm.credibility(SAVED_AS[form](long_rows(fleets)), "fleet", "ratio", "weight").frame
    np.testing.assert_allclose(frame["premium"], premiums_by_hand(fleets))


@pytest.mark.parametrize("columns", [["year"], []])
def test_small_fleets_whose_weights_add_up_by_chance_keep_every_row(columns):
    rng = np.random.default_rng(1)
    cars = rng.integers(1, 4, 3000)
    rows = pd.DataFrame({"g": np.arange(3000) // 3, "year": np.arange(3000) % 3, "w": cars})
    rows["r"] = rng.poisson(0.5 * cars) / cars
    result = bm.credibility(rows[["g", "r", "w", *columns]], "g", "r", "w")
    assert result.frame["weight"].sum() == cars.sum()


def test_a_year_that_repeats_the_one_before_is_no_subtotal():
    rows = table("g,year,r,w a,2023,1,5 a,2024*,1,5 b,2023,5,5 b,2024*,6,5")
    assert list(bm.credibility(rows, "g", "r", "w").frame["weight"]) == [10, 10]


def test_rounded_weights_still_add_up_and_small_ones_do_not():
    rows = table("g,year,r,w a,1,10,5.2 a,2,20,5.2 a,1-2,15,10.5 b,1,50,4.1 b,2,60,3")
    assert list(bm.credibility(rows, "g", "r", "w").frame["weight"].round(9)) == [10.4, 7.1]
    rows = pd.DataFrame({"g": list("aaabbb"), "r": [1, 2, 3, 7, 8, 9], "w": 0.001})
    assert list(bm.credibility(rows, "g", "r", "w").frame["weight"].round(9)) == [0.003] * 2


def test_a_row_that_may_be_a_subtotal_is_named():
    rows = long_rows(FLEETS)
    result = bm.credibility(
        with_rows(rows, table("fleet,year,ratio,weight a,2022-24,199,50")),
        "fleet",
        "ratio",
        "weight",
    )
    assert 'row 4: "a" has a period unlike the others' in result.warnings[0]
    lone = with_rows(rows, totals_by(rows, ["fleet"])[:1]).drop(columns="year")
    kept, dropped = (
        bm.credibility(lone, "fleet", "ratio", "weight", totals=t) for t in (None, "drop")
    )
    assert "weight of all other rows" in kept.warnings[0] and kept.frame["weight"][0] == 300
    np.testing.assert_allclose(dropped.frame["premium"], premiums_by_hand(FLEETS))


@pytest.mark.parametrize("layout", [lambda rows: rows, SAVED_AS["across"]], ids=["down", "across"])
def test_a_year_without_ratio_and_weight_was_not_insured(layout, tmp_path):
    rows = long_rows(FLEETS).astype({"ratio": float, "weight": float})
    rows.loc[[0, 8], ["ratio", "weight"]] = np.nan
    layout(rows).to_csv(tmp_path / "a.csv", index=False)
    result = bm.credibility(tmp_path / "a.csv", "fleet", "ratio", "weight")
    assert list(result.frame["premium"].round(2)) == [201.56, 263.04, 178.21]
    assert "2 rows without weight" in result.notes[-1]


def test_a_pivot_of_ratios_alone():
    rows = table("fleet,2022,2023,2024,cars a,200,210,,4 b,260,240,300,9 c,150,170,160,2")
    ratios = {"a": [200, 210], "b": [260, 240, 300], "c": [150, 170, 160]}
    for weight, cars in ((None, dict.fromkeys("abc", 1)), ("cars", {"a": 4, "b": 9, "c": 2})):
        fleets = {name: [(ratio, cars[name]) for ratio in ratios[name]] for name in ratios}
        frame = bm.credibility(rows, "fleet", "cost", weight).frame
        np.testing.assert_allclose(frame["premium"], premiums_by_hand(fleets))


def test_a_mean_or_a_sum_among_rows_without_weights():
    rows = table("g,year,r a,1,4 a,2,6 a,1-2,5 b,1,9 b,2,11 b,1-2,20 c,1,14 c,2,16")
    assert list(bm.credibility(rows, "g", "r").frame["premium"].round(1)) == [5.2, 10, 14.8]


def test_groups_are_labels_like_any_other():
    names = ["North\xa0 Haulage", "North Haulage", "North Haulage ", *["Cabs"] * 3, *["Total"] * 3]
    rows = pd.DataFrame({"fleet": names, "year": [2022, 2023, 2024] * 3})
    rows["cars"] = [1240, 1344, 1447, 90, 85, 88, 120, 130, 128]
    rows["cost"] = [310.25, 280.5, 335.75, 1620.4, 1150.1, 1480.9, 205.3, 230.6, 190.2]
    result = bm.credibility(rows, "fleet", "cost", "cars")
    assert list(result.frame["group"]) == ["North Haulage", "Cabs", "Total"]
    assert round(result.collective, 2) == 642.46
    rows.loc[3, "fleet"] = "CABS"
    warning = bm.credibility(rows, "fleet", "cost", "cars").warnings[0]
    assert warning.endswith('"fleet": levels that look alike are kept apart (CABS, Cabs).')
