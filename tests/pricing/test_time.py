"""Prices, the backtest and the choice of parts, where time matters."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from by_hand import a_priori, at_estimate, follow
from conftest import costed_book
from scipy import stats

import bayesbm as bm
from bayesbm.model.parameters import table_rows
from benchmarks.panels import FACTORS, Truth

PAIRS = np.random.default_rng(0).normal(0, 0.35, (5, 4))
TRUTH = Truth(1500, rate=0.7, ageing=0.6, levels=0.12 * np.arange(5), pairs=PAIRS)
ROWS = TRUTH.draw(1)
WHOLE = "poisson-gamma+varying+trend+ageing+pairs"
ALL = {"families": ["poisson-gamma"], "parts": "trend,pairs,ageing"}


@pytest.fixture(scope="module")
def fit():
    return bm.fit(bm.read_portfolio(ROWS, factors=FACTORS), WHOLE, method="ml", draws=50)


def premiums_by_hand(fit, values, rows, year, level):
    belief = follow(values, rows, year, fit.response.risk.reference)
    latest = rows.groupby("policy").tail(1).assign(year=year)
    return level * a_priori(values, latest) * (belief["a"] / belief["b"]).to_numpy(), belief


def test_prices_follow_the_recursion_through_gaps_and_lapses(fit, tmp_path):
    bm.save_fit(fit, tmp_path / "fit.nc")
    values, level = at_estimate(fit), bm.tariff(fit).tables["levels"]["level"].iloc[-1]
    levels = bm.tariff(fit).tables["levels"][:-1]
    assert level == pytest.approx(np.prod(levels["level"] ** levels["weight"]))
    known, belief = premiums_by_hand(fit, values, ROWS, 2020, level)
    found = bm.price(tmp_path / "fit.nc", ROWS)
    np.testing.assert_allclose(found.frame["premium"], known, rtol=1e-9)
    assert not found.warnings
    loaded = bm.price(fit, ROWS, collective="standard-deviation:1").frame["premium"]
    np.testing.assert_allclose(loaded, known * (1 + belief["a"] ** -0.5), rtol=1e-9)
    at_level = bm.price(fit, ROWS, next_level="-10%").frame
    np.testing.assert_allclose(at_level["premium"], known * 0.9 / level, rtol=1e-9)


def test_intervals_are_those_of_each_draw_s_price(fit):
    rows, trend, each = ROWS[ROWS["policy"] < 6], fit.response.year_levels, []
    for vector in fit.draws:
        values = {k: float(own[0]) for k, own in table_rows(fit.response, vector[None]).items()}
        step = trend.shock_size * values["level_shock[2020]"]
        step += np.dot(trend.weights, [values[f"level[{year}]"] for year in range(2015, 2019)])
        each.append(premiums_by_hand(fit, values, rows, 2020, np.exp(step))[0])
    found = bm.price(fit, rows, intervals=True).frame[["premium_lower", "premium_upper"]]
    np.testing.assert_allclose(found.T, np.quantile(each, [0.025, 0.975], axis=0), rtol=1e-8)


def test_a_price_does_not_depend_on_the_other_policies(fit):
    whole = bm.price(fit, ROWS).frame.set_index("policy")["premium"]
    lapsed = ROWS.groupby("policy").filter(lambda own: own["year"].max() < 2019)
    alone = bm.price(fit, lapsed)
    np.testing.assert_allclose(alone.frame["premium"], whole[alone.frame["policy"]])
    assert "priced for 2020" in alone.warnings[0]
    stated = ROWS.groupby("policy").tail(1).assign(year=2020, exposure=0, claims=0)
    np.testing.assert_allclose(bm.price(fit, pd.concat([ROWS, stated])).frame["premium"], whole)


def test_other_periods_are_priced_with_a_warning(fit):
    renumbered = bm.price(fit, ROWS.assign(year=ROWS["year"] - 2014))
    pd.testing.assert_frame_equal(renumbered.frame, bm.price(fit, ROWS).frame)
    assert "its 5 is taken as the fit's 2019" in renumbered.warnings[0]
    assert (
        "taken at the level of 2020"
        in bm.price(fit, ROWS.assign(year=ROWS["year"] + 1)).warnings[0]
    )
    aged = bm.fit(ROWS, "poisson-gamma+ageing", method="ml", draws=50)
    undated = bm.price(aged, pd.DataFrame({"policy": [1], "exposure": [3], "claims": [2]}))
    table = bm.premium_table(aged).frame.query("years == 3 and claims == 2")
    assert undated.frame["premium"][0] == pytest.approx(table["premium"].item())
    assert "spread evenly" in undated.warnings[0]


def test_the_backtest_scores_what_the_recursion_predicts():
    result = bm.backtest(ROWS, factors=FACTORS, families=[WHOLE])
    fit, held = result.fits[WHOLE], ROWS[ROWS["year"] == 2019].set_index("policy")
    values, level = at_estimate(fit), bm.tariff(fit).tables["levels"]["level"].iloc[-1]
    belief = follow(values, ROWS[ROWS["year"] < 2019], 2019, fit.response.risk.reference)
    rates = pd.Series(level * a_priori(values, held), held.index)
    first = values["shape"] * (rates / fit.response.risk.reference) ** values["heterogeneity_slope"]
    a, b = (belief[name].reindex(held.index).fillna(first) for name in "ab")
    expected = rates * held["exposure"]
    found = result.frame.set_index("model").loc[WHOLE]
    assert found["actual_to_expected"] == pytest.approx(held["claims"].sum() / (expected @ (a / b)))
    scores = stats.nbinom.logpmf(held["claims"], a, b / (b + expected))
    assert found["log_score"] == pytest.approx(scores.mean(), rel=1e-9)


def test_nothing_of_the_holdout_reaches_the_fit_or_the_choice():
    rng, changed = np.random.default_rng(5), ROWS.copy()
    later = changed["year"] >= 2018
    changed.loc[later, "claims"] = rng.poisson(3, later.sum())
    changed.loc[later, ["zone", "age", "exposure"]] = ["new", 99, 0.5]
    options = {"factors": FACTORS, "bands": "age=auto", "families": ["poisson-gamma", "poisson-ig"]}
    first, second = (
        bm.backtest(own, 2018, **options, parts=ALL["parts"]) for own in (ROWS, changed)
    )
    assert first.chosen == second.chosen and "+trend" in first.chosen
    pd.testing.assert_frame_equal(first.tables["parts"], second.tables["parts"], rtol=1e-9)
    for name, own in first.fits.items():
        np.testing.assert_allclose(own.centre, second.fits[name].centre, atol=1e-9)
        assert own.rate_notes() == second.fits[name].rate_notes()
    assert (first.frame["deviance"] < second.frame["deviance"]).all()


@pytest.mark.parametrize(
    ("truth", "chosen"),
    [
        (Truth(4000), ""),
        (Truth(4000, levels=0.1 * np.arange(5)), "+trend"),
        (Truth(4000, pairs=PAIRS), "+pairs"),
        (Truth(4000, rate=0.7, ageing=0.6), "+ageing"),
        (Truth(15_000, years=1, pairs=PAIRS), "+pairs"),
        (replace(TRUTH, policies=8000, years=2), "+trend+ageing+pairs"),
    ],
)
def test_the_parts_that_are_there_are_chosen(truth, chosen):
    result = bm.compare(bm.read_portfolio(truth.draw(4), factors=FACTORS), method="ml", **ALL)
    assert result.frame.query("chosen")["family"].item() == "poisson-gamma" + chosen
    assert ("the relativity after a claim" in result.notes[1]) == bool(chosen)
    assert (r"+trend needs several years" in result.notes[1]) == (truth.years == 1)


def test_named_families_get_no_parts():
    result = bm.compare(ROWS, ["poisson", "poisson-gamma"], method="ml")
    assert (
        list(result.frame["family"]) == ["poisson-gamma", "poisson"]
        and "parts" not in result.tables
    )


def test_a_run_repeats_its_choice_and_its_level(tmp_path):
    ROWS.to_csv(tmp_path / "book.csv", index=False)
    options = {
        "factors": FACTORS,
        "method": "ml",
        "draws": 50,
        "next_level": "+4%",
        "rules": "-1/top:3",
    }
    first = bm.run(tmp_path / "book.csv", tmp_path / "first", **options)
    again = bm.run(tmp_path / "first" / "study.toml", tmp_path / "again")
    assert {"trend", "ageing", "pairs"} <= set(first.fit.family.split("+"))
    assert first.tables["tariff-levels"]["level"].iloc[-1] == pytest.approx(1.04)
    assert not [text for text in first.warnings if "left out" in text]
    for name in ("parts", "tariff", "bonus-malus-table", "class-scale", "backtest"):
        pd.testing.assert_frame_equal(first.tables[name], again.tables[name])
    page = first.report.read_text(encoding="utf-8")
    assert "zone: actual claims" in page and "The interactions that move" in page


def test_costs_add_up_under_every_part():
    rows = costed_book(spread=0.5, dear=2)[0]
    rows["use"] = np.where(rows["policy"] % 3, "work", "home")
    portfolio = bm.read_portfolio(rows, factors="zone,use")
    fit = bm.fit(
        portfolio, "poisson-gamma+trend+ageing+pairs", method="ml", draws=50, severity=True
    )
    assert bm.price(fit, rows).premium_to_cost == pytest.approx(1, abs=1e-6)
    assert bm.cost_check(fit).failed == []


@pytest.mark.parametrize("seed", range(4))
def test_a_thin_last_year_does_not_set_the_level(seed):
    rows = Truth(6000).draw(seed)
    few = rows[rows["policy"] < 12].drop_duplicates("policy").assign(year=2020)
    few["claims"] = seed % 2 * (few["policy"] < 6)
    without, with_few = (
        bm.fit(own, "poisson-gamma+trend", method="ml", draws=50)
        for own in (rows, pd.concat([rows, few]))
    )
    moved = np.log(bm.tariff(with_few).base_rate / bm.tariff(without).base_rate)
    assert abs(moved) < with_few.response.year_levels.shock_size
    assert "Few claims tell the level of 2020" in with_few.warnings[-1]


def test_a_season_does_not_pass_for_a_year():
    rng, months = np.random.default_rng(1), pd.period_range("2020-01", "2024-02", freq="M")
    rates = 0.5 * 1.08 ** (months.year - 2020) * (1 + 0.3 * np.cos(np.pi * (months.month - 1) / 6))
    rows = pd.DataFrame({"period": months.astype(str).repeat(5000), "exposure": 1 / 12})
    rows["claims"] = rng.poisson(np.repeat(rates, 5000) / 12)
    fit = bm.fit(rows, "poisson+trend", method="ml", draws=50)
    assert bm.tariff(fit).base_rate == pytest.approx(0.5 * 1.08**5, rel=0.05)
    assert "only part of 2024" in fit.warnings[-1]


def test_a_last_year_with_claims_missing_gets_a_warning():
    rows = ROWS.assign(claims=np.where(ROWS["year"] == 2019, ROWS["claims"] // 2, ROWS["claims"]))
    assert "claims all reported?" in bm.fit(rows, "poisson-gamma+trend", method="ml").warnings[0]


def test_a_stray_row_that_moves_the_priced_year_is_named():
    fit = bm.fit(ROWS, "poisson-gamma+ageing", method="ml", draws=50)
    stray = ROWS[:1].assign(year=2032, exposure=0, claims=0)
    assert "with 1 row in its last period" in bm.price(fit, pd.concat([ROWS, stray])).warnings[0]
    halves = ROWS.assign(year=ROWS["year"] - 2014, exposure=ROWS["exposure"] / 2)
    assert "has no years" in bm.price(fit, halves).warnings[0]


def test_the_backtest_warns_of_the_chosen_model_s_level_only():
    rows = Truth(8000, levels=0.1 * np.arange(5)).draw(1)
    assert "above what" in bm.backtest(rows, families=["poisson-gamma"]).warnings[0]
    assert bm.backtest(rows, families=["poisson-gamma"], parts="trend").warnings == []


def test_a_year_of_whole_covers_from_one_day_is_no_season():
    rows = ROWS.assign(since=ROWS["year"].astype(str) + "-01-01").drop(columns="year")
    rows.loc[0, ["since", "exposure"]] = "2015-09-01", 0.3
    fit = bm.fit(bm.read_portfolio(rows, period="since"), "poisson+trend", method="ml", draws=50)
    assert fit.response.year_levels.covered == [1] * 5
