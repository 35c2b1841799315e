"""The checks that look at next year fail where the premiums are wrong, and only there."""

import json
import re

import faulty
import numpy as np
import pandas as pd
import pytest
from conftest import costed_book
from faulty import details, quick_fit, quick_run
from hypothesis import given
from hypothesis import strategies as st

import bayesbm as bm
from bayesbm.checks.misses import Gain
from bayesbm.checks.yearly_levels import YearlyLevels
from benchmarks.panels import Truth


def first_screen(result):
    return " ".join(result.frame["finding"])


def mean_premium(result):
    every = result.steps["Who pays more"].frame.iloc[-1]
    return every["premium"] / every["policies"]


def test_inflation_fails_two_checks_and_their_advice_gives_next_year_s_cost(tmp_path):
    rows = faulty.inflation(policies=8000)
    result = quick_run(tmp_path, rows)
    assert result.verdict.failed == ["mean claim by year", "cost level"]
    assert "average money of 2020 to 2024" in first_screen(result)
    advice = details(result.verdict)["mean claim by year"]
    rate, year = re.search(r"--inflation (\S+) --money-year (\d+)", advice).groups()
    mended = quick_run(tmp_path, rows, inflation=rate, money_year=int(year))
    assert mended.verdict.status == "endorsed" and "the money of 2025" in first_screen(mended)
    assert mean_premium(mended) == pytest.approx(150 * 1.15**5, rel=0.04)


def test_premiums_in_last_year_s_money_say_so_and_are_not_endorsed(tmp_path):
    result = quick_run(tmp_path, faulty.inflation(policies=8000), inflation="15%")
    assert (result.verdict.status, result.verdict.failed) == ("unproven", [])
    assert "+15.0% on that" in first_screen(result) and "--money-year 2025" in first_screen(result)
    assert re.search(r"come to [\d.]+ million in the money of 2024", first_screen(result))
    rows = pd.read_csv(tmp_path / "book.csv")
    table = bm.premium_table(result.fit, severity=result.fit)
    for said in (bm.price(result.fit, rows), table, result.steps["Who pays more"]):
        assert "the money of 2024" in " ".join(said.notes)


def test_the_mean_claim_by_year_is_that_of_the_rows():
    rows = faulty.inflation(policies=3000)
    sums = rows.groupby("year")[["amount", "claims"]].sum()
    table = bm.cost_check(quick_fit(rows)).tables["by year"]
    np.testing.assert_allclose(table["mean_cost"], sums["amount"] / sums["claims"])


def test_inflation_shows_through_a_heavy_tail():
    rows = costed_book(law="pareto", policies=10_000)[0]
    assert "mean claim by year" not in bm.cost_check(quick_fit(rows)).failed
    rows["amount"] *= 1.06 ** (rows["year"] - 2020)
    assert "mean claim by year" in bm.cost_check(quick_fit(rows)).failed


def test_a_clear_trend_that_is_too_small_to_matter_passes():
    rng, years = np.random.default_rng(1), np.tile(2020 + np.arange(5), 3000)
    claims = rng.poisson(1, len(years))
    amounts = rng.gamma(200 * claims, 5 * 1.01 ** (years - 2020))
    rows = pd.DataFrame({"policy": np.arange(3000).repeat(5), "year": years, "claims": claims})
    check = bm.cost_check(quick_fit(rows.assign(amount=amounts)))
    by_year = check.tables["by year"]
    assert (
        by_year["mean_cost"].iloc[-1] / by_year["mean_cost"].iloc[0]
        > 1 + 10 * by_year["std_error"].max()
    )
    assert "mean claim by year" not in check.failed


def test_a_steady_rise_of_the_frequency_fails_though_no_single_year_does():
    rows = faulty.counts(frequency=1.033 ** np.arange(3), rate=0.5, years=3)
    check = bm.tariff_check(quick_fit(rows))
    assert check.failed == ["period"] and not check.tables["by period"]["fails"].any()
    assert re.search(r"move by \+[23]\.\d% a year", details(check)["period"])


def test_sound_years_seldom_show_a_fall_or_a_drift():
    rng, years, weights = np.random.default_rng(1), np.arange(5), np.full(5, 0.05**-2)
    books = [YearlyLevels(years, rng.normal(1, 0.05, 5), weights) for _ in range(4000)]
    for alarms in ([bool(b.latest_fall()) for b in books], [b.drift().fails() for b in books]):
        assert 0 < np.mean(alarms) < 0.01


@given(st.floats(0, 0.049), st.floats(1e-9, 1))
def test_no_loss_fails_unless_it_is_clear_and_material(error, std_error):
    assert not Gain(-(error**2), std_error, 1).is_worse
    assert not Gain(-2 * std_error, std_error, 1).is_worse
    assert Gain(-(0.01 + error), 0.001 * std_error, 1).is_worse


def test_one_mean_claim_does_not_lose_to_itself_by_rounding():
    contest = bm.backtest(faulty.inflation(), families=["poisson-gamma"]).contest
    assert contest.cost.premium_error < 0.01 and not contest.cost.is_worse


def test_an_unpaid_year_is_asked_about(tmp_path):
    result = quick_run(tmp_path, faulty.unpaid(policies=8000))
    assert result.verdict.status == "care" and "Is 2024 fully paid?" in result.frame["finding"][2]
    mended = quick_run(tmp_path, faulty.unpaid(policies=8000), paid="2024=60%")
    assert mended.verdict.status == "endorsed" and "you gave: 2024=60%" in first_screen(mended)
    assert mean_premium(mended) == pytest.approx(150, rel=0.04)


def test_a_fall_in_the_claims_is_endorsed_only_on_the_user_s_word(tmp_path):
    rows, trend = faulty.unreported(), {"families": ["poisson-gamma+trend"]}
    asked = quick_run(tmp_path, rows, **trend)
    assert asked.verdict.failed == ["years reported"] and "--reported all" in first_screen(asked)
    told = quick_run(tmp_path, rows, reported="all", **trend)
    assert told.verdict.status == "endorsed"
    assert re.search(r"was 2\d% lower in 2024.*taken as real", first_screen(told))
    shares = quick_run(tmp_path, rows, reported="2021=97%,2022=92%,2023=86%,2024=79%")
    assert shares.verdict.status == "endorsed"
    assert mean_premium(shares) == pytest.approx(0.15, rel=0.03)


def test_a_fall_that_a_rising_trend_hides_is_seen():
    rows = faulty.counts(frequency=1.1 ** np.arange(5) * [1, 1, 1, 1, 0.8])
    assert "years reported" in bm.tariff_check(quick_fit(rows, "poisson-gamma+trend")).failed


def test_an_unused_factor_is_named_and_can_be_excluded(tmp_path):
    rows = faulty.taxis(6000)
    result = quick_run(tmp_path, rows)
    assert "unused columns" in result.verdict.failed and "--factors use" in first_screen(result)
    by_use = rows.groupby("use")["claims"].mean() / rows["claims"].mean() - 1
    named = result.steps["Unused columns"].frame.iloc[0]
    assert (named["where"], named["gap"]) == ("is taxi", pytest.approx(by_use["taxi"]))
    excluded = quick_run(tmp_path, rows, exclude="USE")
    assert (
        "unused columns" not in excluded.verdict.failed
        and "use. The premiums ignore" in first_screen(excluded)
    )
    assert json.loads((tmp_path / "out" / "verdict.json").read_text())["excluded"] == ["use"]
    again = bm.run(tmp_path / "out" / "study.toml", tmp_path / "again")
    assert again.verdict.excluded == ["use"]


def test_a_factor_of_pure_noise_fails_and_a_real_one_does_not():
    check = bm.tariff_check(quick_fit(faulty.noise_postcode(), factors="postcode"))
    assert check.failed == ["factor postcode"] and "worse than leaving it out" in check.warnings[0]
    # Each of 250 levels is estimated from 64 policies, whose totals have the variance 1.5 × 0.75.
    assert -check.tables["held-out factors"]["gain"][0] == pytest.approx(1.5 / 48, rel=0.3)
    effects = np.random.default_rng(1).lognormal(0, 0.3, 250)[np.arange(faulty.POLICIES) % 250]
    real = faulty.noise_postcode(rate=0.15 * effects)
    assert bm.tariff_check(quick_fit(real, factors="postcode")).failed == []


@pytest.mark.parametrize("factors", ["use,postcode,colour", "use:postcode,colour"])
def test_only_the_useless_factor_with_many_levels_fails(factors):
    rows = faulty.taxis()
    rows = rows.assign(postcode="P" + (rows["policy"] // 5 % 200).astype(str))
    rows = rows.assign(colour=np.array(["red", "blue", "grey"])[rows["policy"] % 3])
    failed = bm.tariff_check(quick_fit(rows, factors=factors)).failed
    assert set(failed) - {"factor use:postcode"} == {"factor postcode"}


def test_a_factor_that_tells_only_of_claim_sizes_earns_its_place():
    rows = faulty.panel(policies=6000)
    group = rows["policy"] % 100
    rows = rows.assign(
        make="M" + group.astype(str), amount=rows["amount"] * np.where(group % 2, 3, 1)
    )
    assert bm.tariff_check(quick_fit(rows, factors="make")).failed == []
    assert bm.tariff_check(quick_fit(rows, factors="make", amount="none")).failed == ["factor make"]


@pytest.mark.parametrize("family", ["poisson-gamma", "poisson-gamma+ageing"])
def test_a_premium_that_a_claim_lowers_fails_and_price_counts_its_policies(family):
    rows = costed_book(spread=1.3)[0]
    fit = quick_fit(rows, family, size_family="gamma+lasting")
    check, priced = bm.cost_check(fit), bm.price(fit, rows)
    clean = bm.price(fit, rows.assign(claims=0, amount=0)).frame["premium"]
    rewarded = (priced.frame["premium"] < 0.99 * clean).sum()
    assert rewarded > 50 and "reporting a claim" in check.failed
    assert f"premium of {rewarded:,} policies is lower" in details(check)["reporting a claim"]
    assert f"lowered the premium of {rewarded:,} policies" in " ".join(priced.warnings)
    dear = (priced.frame["relativity"] > 1000).sum()
    assert f"The premium of {dear} polic" in " ".join(priced.warnings)
    assert f"charged to {dear} polic" in details(check)["largest relativities"]


def test_mild_differences_in_claim_sizes_reward_no_claim():
    rows = costed_book(spread=0.3)[0]
    fit = quick_fit(rows, size_family="gamma+lasting")
    assert bm.cost_check(fit).failed == [] and bm.price(fit, rows).warnings == []


@pytest.mark.parametrize(
    "truth",
    [{}, {"years": 1, "policies": 60_000}, {"rate": 0.6, "share": 0.6}, {"step": 1 / 12}],
    ids=str,
)
def test_cover_that_ends_at_a_claim_fails_no_check(truth):
    fit = quick_fit(faulty.ended_by_claims(**truth))
    check = bm.tariff_check(fit)
    assert check.failed == [] and check.total.passed and not bm.predictive_check(fit).warnings
    share = int(re.search(r"About (\d+)% of the claims", details(check)["exposure"])[1])
    assert share == pytest.approx(100 * truth.get("share", 0.3), abs=3)


def test_the_allowance_for_ended_cover_hides_no_fault():
    rows = faulty.ended_by_claims()
    doubled = rows.assign(claims=rows["claims"].mask(rows["policy"] % 4 == 0, 2 * rows["claims"]))
    assert bm.predictive_check(quick_fit(doubled)).worst_miss() is not None
    short = faulty.counts(rate=0.1, years=1, policies=5000, seed=2).assign(exposure=0.3)
    mixed = pd.concat([rows, short.assign(policy=short["policy"] + faulty.POLICIES)])
    assert "exposure" in bm.tariff_check(quick_fit(mixed)).failed


def test_claimants_who_leave_do_not_spoil_the_check_of_the_counts():
    rows = Truth(30_000, lapses=0.4).draw(1)
    check = bm.predictive_check(quick_fit(rows, factors="zone,car"))
    assert check.unit == "policy-years" and not check.warnings
    assert list(check.frame["observed"][:3]) == list(rows["claims"].value_counts().sort_index()[:3])


def seasonal(last_quarter):
    """Quarters from 2022 with a winter of 30% more claims, and a summer of 30% fewer."""
    quarters = pd.period_range("2022Q1", last_quarter, freq="Q")
    season = np.array([1.3, 1, 0.7, 1])[quarters.quarter - 1]
    rows = faulty.counts(rate=0.05, years=len(quarters), frequency=season, policies=15_000)
    return rows.assign(year=quarters.astype(str)[rows["year"] - 2020], exposure=0.25)


def test_one_group_s_season_is_not_taken_for_its_trend():
    rng, quarters = np.random.default_rng(2), pd.period_range("2021Q1", "2024Q1", freq="Q")
    rows = pd.DataFrame({"policy": np.arange(9000).repeat(len(quarters)), "exposure": 0.25})
    rows["quarter"], rows["is_bike"] = np.tile(quarters.astype(str), 9000), rows["policy"] % 5 < 2
    season = np.tile(np.array([0.5, 1.3, 1.5, 0.7])[quarters.quarter - 1], 9000)
    rows["claims"] = rng.poisson(0.08 * np.where(rows["is_bike"], season, 1))
    fit = bm.fit(bm.read_portfolio(rows, period="quarter", factors="is_bike"), method="ml")
    assert "factors by year" not in bm.tariff_check(fit).failed


def test_a_season_at_the_end_of_the_data_is_not_taken_for_a_change(tmp_path):
    result = quick_run(tmp_path, seasonal("2024Q1"))
    assert result.verdict.failed == [] and "season" in details(result.verdict)["level"]


def test_a_stub_of_a_year_tests_no_total(tmp_path):
    rows = faulty.counts(years=4, policies=4000).query("year < 2023 or policy < 100")
    verdicts = quick_run(tmp_path, rows).verdict.frame.set_index("check")["verdict"]
    assert verdicts["level"] == "not possible"


def test_recent_covers_that_are_little_reported_do_not_fail_the_check_of_exposure():
    rng, rows = np.random.default_rng(1), faulty.counts(years=3)
    # In the last year, a cover that began t years ago has the share t of its claims reported.
    age = np.where(rows["year"] == 2022, rng.uniform(0.01, 1, len(rows)), 1)
    rows = rows.assign(exposure=age, claims=rng.binomial(rows["claims"], age**2))
    assert bm.tariff_check(quick_fit(rows, reported="2022=67%")).failed == []


def test_a_tail_that_no_net_premium_rests_on_does_not_withhold_the_endorsement(tmp_path):
    rows = costed_book(seed=2, law="lognormal", policies=6000)[0].drop(columns="zone")
    result = quick_run(tmp_path, rows, size_family="gamma", large_loss="none")
    assert "size distribution" in result.steps["Claim costs"].failed
    assert result.verdict.status == "endorsed"


def test_a_step_in_the_mean_claim_is_not_called_inflation():
    check = bm.cost_check(quick_fit(faulty.unpaid(policies=4000), paid="all"))
    assert "no steady trend" in details(check)["mean claim by year"]


def one_claim_a_year_at_most():
    rows = faulty.counts(rate=0.5, policies=8000)
    return rows.assign(claims=rows["claims"].clip(upper=2))


def test_advice_on_persistence_follows_the_sign_of_the_miss():
    lasting = bm.tariff_check(quick_fit(one_claim_a_year_at_most()))
    advice = details(lasting)["persistence by lag"]
    assert "last more than the table says" in advice and "ageing" not in advice
    alike = bm.tariff_check(quick_fit(faulty.counts(policies=5000), "poisson"))
    assert details(alike)["persistence by lag"].endswith("Try --families poisson-gamma.")


def test_a_run_does_not_advise_a_part_that_it_has_rejected(tmp_path):
    rows = faulty.counts(frequency=np.array([1, 1.25, 1, 1, 1]), policies=10_000)
    result = quick_run(tmp_path, rows, parts="trend")
    assert result.fit.family == "poisson-gamma" and "period" in result.verdict.failed
    assert "+trend" not in first_screen(result)


def dear_and_rare():
    """Zone b has half the claims of zone a, at four times their size. The premium is the cost."""
    rows = faulty.panel(rate=np.where(np.arange(8000) % 2, 0.15, 0.3), years=3, policies=8000)
    is_b = rows["policy"] % 2 == 1
    rows["amount"] *= np.where(is_b, 4, 1)
    return rows.assign(premium=np.where(is_b, 600, 300))


def test_present_premiums_in_money_are_compared_with_the_cost():
    rows, options = dear_and_rare(), {"families": ["poisson"], "present": "premium"}
    result = bm.backtest(rows, **options)
    assert result.contest.subject == "costs" and result.contest.gain.is_worse
    assert result.contest.claims.is_beyond(2)
    held_out = rows.query("year == 2022")["amount"].sum()
    groups = result.tables["against the present"]
    np.testing.assert_allclose(groups[["cost", "cost_at_present", "cost_by_model"]].sum(), held_out)
    in_claims = bm.backtest(rows.assign(premium=rows["premium"] / 2000), **options)
    assert in_claims.contest.subject == "claims"
    assert "give --amount" in bm.backtest(rows, severity=False, **options).notes[2]


def test_the_report_says_when_the_tested_model_is_far_from_the_delivered_one(tmp_path):
    # One year shows no differences between policyholders who have at most one claim in it.
    rows = faulty.counts(rate=0.3, years=2, policies=10_000)
    rows["claims"] = rows["claims"].clip(upper=np.where(rows["year"] == 2020, 1, 9))
    result = quick_run(tmp_path, rows)
    assert "is far from the table's" in details(result.verdict)["prediction"]
    assert "a claim changes its premium by +0%" in first_screen(result)


def test_an_empty_cell_of_a_formula_is_named():
    rows = faulty.counts(years=1, policies=600)
    rows["zone"] = np.array(["a", "b", "c"])[rows["policy"] % 3]
    rows["fuel"] = np.where((rows["policy"] % 2 == 0) & (rows["zone"] != "c"), "diesel", "petrol")
    with pytest.raises(bm.InputError, match="No row has zone=c and fuel=diesel, so"):
        bm.fit(rows, formula="~ zone*fuel", method="ml")
    assert bm.fit(bm.read_portfolio(rows, factors="zone:fuel"), method="ml").converged
