"""Who wins and loses, the income to come, and a scale against its claims."""

import numpy as np
import pandas as pd
import prose_rules as prose
import pytest
from conftest import write
from scipy import stats

import bayesbm as bm
from benchmarks import outlooks

LEVELS = np.array([70, 74, 82, 100, 110, 120, 130, 140, 150, 160])


def taiwanese(claims):
    """Classes by year (down), from entry, and last after the final year."""
    classes = [np.full(claims.shape[1], 4)]
    for own in claims:
        classes.append(np.clip(classes[-1] + np.where(own, 3 * own, -1), 1, 10))
    return np.array(classes)


@pytest.fixture(scope="module")
def classed(book):
    return book.assign(bm=np.random.default_rng(1).integers(0, 23, len(book)))


def test_premiums_and_every_table_against_the_rows(classed, book_fit):
    result = bm.renew(classed, "belgium", "bm", fit=book_fit, to="taiwan", max_increase="30%")
    frame, tables, prices = result.frame, result.tables, bm.price(book_fit, classed).frame
    np.testing.assert_allclose(frame["expected_cost"], prices["premium"])
    np.testing.assert_allclose(
        frame["premium"], prices["base_rate"] * frame["next_relativity"] / 100
    )
    latest = classed.groupby("policy").last().reset_index(drop=True)
    assert frame["relativity"].tolist() == np.take(prose.BELGIAN, latest["bm"]).tolist()
    rows = latest[["region", "car", "bm"]].assign(
        policies=1,
        pay_less=frame["change"] < 0,
        pay_more=frame["change"] > 0,
        income_before=prices["base_rate"] * frame["relativity"] / 100,
        income_after=frame["premium"],
    )
    sums = list(rows)[3:]
    np.testing.assert_allclose(tables["by class"][sums], rows.groupby("bm")[sums].sum())
    by_factor = pd.concat([rows.groupby(name)[sums].sum() for name in ("region", "car")])
    np.testing.assert_allclose(
        tables["by factor"].set_index("level").loc[by_factor.index, sums], by_factor
    )
    sizes = tables["by size"].set_index("size")["policies"]
    assert sizes["rises 20 to 50%"] == (frame["change"] > 0.2).sum() and sizes.sum() == len(frame)
    assert sizes["falls 10 to 20%"] == frame["change"].round(9).between(-0.2, -0.1, "left").sum()
    change = (rows["income_after"] - rows["income_before"]).sort_values()
    np.testing.assert_allclose(
        tables["largest changes"]["premium_change"], [*change[:-11:-1], *change[:10]]
    )
    income = tables["income"].set_index("stage")["income"]
    uncapped = prices["base_rate"] @ frame["uncapped_relativity"] / 100
    assert income["next year, without the cap"] == pytest.approx(uncapped)
    assert [result.income_before, result.income_after] == pytest.approx(
        rows[sums[-2:]].sum().tolist()
    )
    assert tables["reconciliation"]["claims"].tolist() == [classed["claims"].sum()] * 2


@pytest.mark.parametrize(
    ("model", "seen"),
    [
        ("poisson-gamma:shape=1.2,rate=5", 1),
        ("poisson-gamma:shape=1.2,rate=5", 4),
        ("poisson-ig:mean=0.25,dispersion=0.8", 1),
        ("geometric-beta:alpha=9,beta=2", 3),
        ("poisson-gamma+ageing:shape=1,rate=4,ageing=0.8", 4),
    ],
)
def test_later_incomes_against_the_same_policies_future(model, seen):
    """The book is 12 years old, so its classes tell of more years than it shows."""
    policies, past = 60_000, 12
    claims = (
        bm.simulate(model, policies, past + 4, seed=2)["claims"].to_numpy().reshape(policies, -1).T
    )
    classes, years = taiwanese(claims), slice(past - seen, past)
    rows = pd.DataFrame({"bm": classes[years].ravel(), "claims": claims[years].ravel()})
    rows = rows.assign(policy=np.tile(range(policies), seen), year=np.repeat(range(seen), policies))
    fit = bm.fit(rows, model.partition(":")[0], method="ml", draws=200)
    found = bm.renew(rows, "taiwan", "bm", fit=fit, level=0.999).tables["income by year"]
    true = LEVELS[classes[past - 1 :] - 1].mean(axis=1)
    unit = found["mean_relativity"][0] / found["income"][0]
    np.testing.assert_allclose(found["mean_relativity"][:2], true[:2])
    assert (unit * found["lower"][2:] < true[2:]).all() and (
        true[2:] < unit * found["upper"][2:]
    ).all()
    assert (found["upper"] / found["lower"]).max() < 1.03


def test_later_incomes_without_any_spread_of_risk_are_those_of_the_chain():
    rows = pd.DataFrame({"bm": 4, "claims": [0] * 800 + [1] * 200})
    fit = bm.fit(rows, "poisson", method="ml")
    found = bm.renew(rows, "taiwan", "bm", fit=fit, years=3).tables["income by year"]
    law = {3: 0.8, 7: 0.2}
    for year in (2, 3):
        before, law = law, dict.fromkeys(range(1, 11), 0.0)
        for (level, share), claims in ((own, k) for own in before.items() for k in range(12)):
            law[prose.taiwan((level,), claims)[0]] += share * stats.poisson.pmf(claims, 0.2)
        assert found["mean_relativity"][year] == pytest.approx(
            LEVELS @ list(law.values()), rel=2e-5
        )


def test_a_judged_scale_against_sums_and_the_binomial():
    rng = np.random.default_rng(3)
    rows = pd.DataFrame(
        {"ncd": rng.choice([0, 20, 50], 30_000), "rate": rng.choice([0.1, 0.3], 30_000)}
    )
    true = rows["ncd"].map({0: 1.2, 20: 0.8, 50: 0.3})
    # Less spread than a Poisson's, so that the intervals are not widened.
    rows["claims"] = rng.binomial(1, rows["rate"] * true)
    frame = bm.judge_scale(rows, "singapore", "ncd", tariff="rate").frame
    sums = rows.groupby("ncd")[["claims", "rate"]].sum()
    whole = (sums["rate"] @ [100, 80, 50] / sums["rate"]).to_numpy()
    ends = [stats.binomtest(own, sums["claims"].sum()).proportion_ci() for own in sums["claims"]]
    np.testing.assert_allclose(frame[["lower", "upper"]], whole[:, None] * ends, rtol=1e-7)
    np.testing.assert_allclose(
        frame["observed_relativity"], whole * sums["claims"] / sums["claims"].sum()
    )
    assert frame["verdict"].tolist() == ["pays too little", "no clear gap", "pays too much"]
    premiums = pd.DataFrame({"class": [0, 20, 50], "premium": [1, 0.8, 0.5]})
    pd.testing.assert_frame_equal(
        frame, bm.judge_scale(rows, None, "ncd", tariff="rate", premiums=premiums).frame
    )


def test_a_fair_scale_seldom_gets_a_verdict_though_policies_differ_and_stay():
    rng, classes, policies = np.random.default_rng(0), 200, 40_000
    level = np.arange(policies) % classes
    risk = (0.5 + level / classes) * rng.gamma(0.7, 1 / 0.7, policies)
    rows = pd.DataFrame({"policy": np.arange(policies), "bm": level}).loc[
        np.arange(policies).repeat(4)
    ]
    rows = rows.assign(year=np.tile(range(4), policies), claims=rng.poisson(0.5 * risk.repeat(4)))
    premiums = pd.DataFrame({"class": range(classes), "relativity": 50 + np.arange(classes) / 2})
    flagged = (
        bm.judge_scale(rows, None, "bm", premiums=premiums).frame["verdict"] != "no clear gap"
    ).sum()
    assert 2 <= flagged <= stats.binom(classes, 0.05).ppf(0.995)


def test_a_class_that_is_also_a_factor_is_refused(classed):
    fit = bm.fit(bm.read_portfolio(classed, factors="bm"), method="ml", draws=50)
    for command in (bm.renew, bm.judge_scale):
        with pytest.raises(bm.InputError, match="charged twice"):
            command(classed, "belgium", "bm", fit=fit)


STUDY = """
[data]
file = "book.csv"
factors = "region"
amount = "none"
[fit]
method = "ml"
families = "poisson-gamma"
draws = 50
[[search]]
name = "Best <b>"
classes = 3
[[scale]]
rules = "Best <b>"
method = "given"
[[judge]]
rules = "belgium"
class = "bm"
[[renew]]
rules = "belgium"
class = "bm"
to = "Best <b>"
rebase = "balanced"
out = "next.parquet"
[[calculator]]
rules = "Best <b>"
"""


def test_a_study_from_search_to_renewal_repeats(classed, tmp_path):
    classed.replace("east", "<i>east").to_csv(tmp_path / "book.csv", index=False)
    first = bm.run(write(tmp_path, STUDY, "study.toml"), tmp_path / "one")
    bm.run(tmp_path / "one" / "study.toml", tmp_path / "two")
    one, two = (pd.read_parquet(tmp_path / name / "next.parquet") for name in ("one", "two"))
    pd.testing.assert_frame_equal(one, two)
    best = first.steps["Best <b>"].best
    np.testing.assert_allclose(one["next_relativity"], best["premium"][one["next_class"] - 1])
    assert {"Best rules", "Who pays more", "Scale and claims"} <= set(first.frame["topic"])
    assert "At renewal onto the new scale" in " ".join(first.frame["finding"])
    page = first.report.read_text(encoding="utf-8")
    assert (
        "<i>east" not in page
        and "<b>" not in page
        and (tmp_path / "one" / "calculator.xlsx").exists()
    )
    for caption in (
        "Who pays less",
        "The change by factor",
        "The income from the same",
        "What each class is",
    ):
        assert f"<figcaption>{caption}" in page
    bm.run(write(tmp_path, STUDY[: STUDY.index("[[scale]]")], "study.toml"), tmp_path / "one")
    assert not (tmp_path / "one" / "next.parquet").exists()


@pytest.mark.parametrize("out", ["../next.csv", "tables.xlsx", "next.txt"])
def test_a_step_writes_only_beside_the_report(classed, tmp_path, out):
    classed.to_csv(tmp_path / "book.csv", index=False)
    with pytest.raises(bm.InputError, match=out):
        bm.run(write(tmp_path, STUDY.replace("next.parquet", out), "study.toml"), tmp_path / "one")


def test_belgium_by_commands_alone(cli, real_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, own = real_data / "belgium-1997.parquet", ["--rules", "belgium"]
    moving = ["--to", "best.csv", "--rebase", "balanced", "--keep-income", "--report", "impact"]
    for command in (
        ["fit", data, "--factors", "age_band,fuel", "--method", "ml", "--out", "fit.nc"],
        ["search", "fit.nc", "--classes", 8, *own, "--out", "best.csv"],
        ["renew", data, *own, "--class", "bm", "--fit", "fit.nc", *moving, "--out", "next.csv"],
    ):
        assert (outcome := cli(*command)).code == 0, outcome.err
    raw, found = pd.read_parquet(data), pd.read_csv("next.csv")
    assert found["policy"].equals(raw["id"].astype("int64")) and (found["class"] == raw["bm"]).all()
    assert found["premium"].sum() == pytest.approx(found["base_rate"].sum())
    judged = pd.read_csv("impact/tables/renewal-claims-by-class.csv")
    assert judged["claims"].tolist() == raw.groupby("bm")["nclaims"].sum().tolist()
    assert judged["verdict"][0] == "pays too much"


def test_the_scales_of_two_more_real_books(real_data):
    folder = real_data / "as-found"
    bonus = pd.DataFrame({"class": range(-50, 160, 10), "relativity": range(50, 260, 10)})
    reading = {
        "policy": "PolNum",
        "period": "CalYear",
        "exposure": "Exppdays",
        "exposure_unit": "days",
    }
    for name, column, claims, rules, options in (
        ("pg15training", "Bonus", "Numtppd", None, {"premiums": bonus, **reading}),
        ("sgautonb", "NCD", "Clm_Count", "singapore", {"exposure": "Exp_weights"}),
    ):
        path = folder / f"{name}.csv.gz"
        frame = bm.judge_scale(path, rules, column, claims=claims, **options).frame
        assert frame["claims"].tolist() == pd.read_csv(path).groupby(column)[claims].sum().tolist()
        assert frame["expected"].sum() == pytest.approx(frame["claims"].sum())


def test_japan_s_counter_is_worked_out_for_every_year_that_is_judged():
    rng, states, years = np.random.default_rng(4), [(6, 0)] * 800, []
    for year in range(8):
        claims = rng.poisson(0.3, len(states))
        own = pd.DataFrame(states, columns=["bm", "counter"]).assign(year=year, claims=claims)
        years.append(own.rename_axis("policy").reset_index())
        states = list(map(prose.japan, states, claims))
    book = pd.concat(years)
    known = bm.judge_scale(book, "japan", "bm")
    paid = pd.Series(list(map(prose.japanese_premium, book[["bm", "counter"]].to_numpy())))
    np.testing.assert_allclose(
        known.frame["relativity"], paid.groupby(book["bm"].to_numpy()).mean()
    )
    without = book.drop(columns="counter")
    found = bm.judge_scale(without, "japan", "bm")
    pd.testing.assert_frame_equal(found.frame, known.frame)
    pd.testing.assert_frame_equal(
        bm.renew(without, "japan", "bm").tables["claims by class"], known.frame
    )
    assert "counter = 0" in found.warnings[0] and not known.warnings


def test_later_incomes_of_an_old_book_with_several_rates():
    """In half-widths of the interval, the mean of three errors has a spread of 0.3."""
    assert abs(np.mean([outlooks.errors(4, 90_000, seed)[1] for seed in range(3)])) < 0.8


def test_a_default_run_renews_the_book_and_spares_a_workbook_of_the_user_s(classed, tmp_path):
    classed.drop(columns="amount").to_csv(tmp_path / "book.csv", index=False)
    (tmp_path / "out").mkdir()
    own = write(tmp_path / "out", "mine", "calculator.xlsx")
    options = {"method": "ml", "families": "poisson-gamma", "draws": 50, "rules": "belgium"}
    result = bm.run(tmp_path / "book.csv", tmp_path / "out", class_column="bm", **options)
    assert own.read_text() == "mine" and any("no run wrote" in text for text in result.warnings)
    found = pd.read_csv(tmp_path / "out" / "renewal.csv")["next_class"]
    assert found.tolist() == bm.renew(classed, "belgium", "bm").frame["next_class"].tolist()
