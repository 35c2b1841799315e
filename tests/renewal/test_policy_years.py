"""What a period's length is, where a policy year begins and ends, and who is in force."""

import numpy as np
import pandas as pd
import pytest
from conftest import quick_costs, table
from hypothesis import given
from hypothesis import strategies as st

import bayesbm as bm
from bayesbm.pricing.effect import effect_on
from bayesbm.principles.premium_rule import PremiumRule

pytestmark = pytest.mark.quick

DATED = {"start": "start", "end": "end"}


def next_classes(rows, **options):
    book = table(f"policy,start,end,bm,claims {rows}")
    return bm.renew(book, "belgium", "bm", **DATED | options).frame["next_class"].tolist()


def test_a_moved_anniversary_loses_no_claim():
    later = "{0},2023-07-01,2024-06-30,10,0 {0},2024-07-01,2025-02-28,9,1 "
    later += "{0},2025-03-01,2025-06-30,9,0"
    rows = f"D,2021-01-01,2021-12-31,11,0 {later.format('D')} {later.format('E0')}"
    assert next_classes(rows) == [13, 13]


SPLIT = (
    "K,2023-01-01,2023-09-30,0,0 K,2023-10-01,2023-12-31,0,0 K,2024-01-01,2024-09-30,0,0 "
    "K,2024-10-01,2024-12-31,0,1 K,2025-01-01,"
)


@pytest.mark.parametrize(
    ("end", "options"),
    [("2025-09-30", {}), ("2025-09-30", {"as_at": "2025-05-31"}), ("2025-06-30", {})],
)
def test_rows_that_are_split_at_the_year_s_end(end, options):
    assert next_classes(f"{SPLIT}{end},0,0", **options) == [4]


def test_a_column_of_calendar_years_does_not_hide_the_anniversary():
    book = table(f"policy,start,end,bm,claims {SPLIT}2025-09-30,0,0")
    renewal = bm.renew(book.assign(year=book["start"].str[:4]), "belgium", "bm", **DATED)
    assert renewal.frame["next_class"].tolist() == [4]


def test_a_short_first_year_ends_where_the_class_changes_with_the_period():
    book = table(
        "policy,year,start,end,bm,claims a,2024,2024-10-01,2025-03-31,11,1 "
        "a,2025,2025-04-01,2025-08-31,15,0"
    )
    assert bm.renew(book, "belgium", "bm", **DATED).frame["next_class"].tolist() == [14]


@pytest.mark.parametrize("last_day", range(1, 9))
def test_a_row_of_the_year_s_last_days_loses_no_claim(last_day):
    rows = f"a,2023-01-0{last_day + 1},2023-12-31,9,1 a,2024-01-01,2024-01-0{last_day},9,0"
    assert next_classes(rows) == [13]


def test_a_leap_year_s_first_day_loses_no_claim():
    rows = "a,2015-01-22,2016-01-21,10,0 a,2016-01-22,2016-01-22,9,1 a,2016-01-23,2017-01-21,9,0"
    assert next_classes(rows) == [13]
    renewing_a_day_later = (
        "a,2023-01-02,2023-12-31,10,0 a,2024-01-01,2024-01-01,10,1 a,2024-01-02,2024-12-31,14,0"
    )
    assert next_classes(renewing_a_day_later) == [13]


def test_an_extract_that_is_cut_at_the_year_s_end_keeps_the_anniversary():
    rows = (
        "a,2023-01-01,2023-06-23,20,1 a,2023-06-24,2023-12-31,22,0 "
        "a,2024-01-01,2024-06-23,22,1 a,2024-06-24,2024-12-31,22,0"
    )
    assert next_classes(rows) == [21]


@pytest.mark.parametrize("mark", ["", "NULL", "NA", "n/a", "."])
def test_an_open_end_may_be_marked_as_missing(mark):
    rows = f"a,2024-03-01,{mark},11,1 b,2024-01-01,2024-12-31,11,0"
    assert next_classes(rows, as_at="2024-12-31") == [15, 10]
    with pytest.raises(bm.InputError, match="no date"):
        next_classes(rows)


def test_a_last_year_that_was_cut_short_does_not_count_a_claim_again():
    rows = "a,2023-01-01,2023-06-30,10,0 a,2023-07-01,2023-12-31,10,1 a,2024-01-01,2024-04-15,14,0"
    assert next_classes(rows) == [13]
    worst = "b,2022-01-01,2022-12-31,22,1 b,2023-01-01,2023-06-30,22,0 "
    assert next_classes(worst + "b,2023-07-01,2023-12-31,22,1 b,2024-01-01,2024-04-15,22,0") == [21]


@given(st.randoms(use_true_random=False))
def test_any_splitting_of_the_years_gives_the_same_classes(random):
    rows, wanted = [], []
    for policy in range(30):
        begins, grade = pd.Timestamp("2015-01-01"), random.randint(1, 12)
        for year in range(random.randint(1, 4)):
            if not year or random.random() < 0.3:
                begins += pd.Timedelta(days=random.randint(20, 700))
            ends = begins + pd.DateOffset(years=1)
            cuts = sorted(random.sample([1, 3, *range(5, 360, 30), 361, 364], random.randint(0, 3)))
            days = [begins, *(begins + pd.Timedelta(days=cut) for cut in cuts), ends]
            claims = [int(random.random() < 0.2) for _ in days[1:]]
            last_days = [day - pd.Timedelta(days=1) for day in days[1:]]
            rows += [(policy, *row, grade) for row in zip(days, last_days, claims, strict=False)]
            begins, grade = ends, int(np.clip(grade + (2 * sum(claims) or -1), 1, 12))
        wanted.append(grade)
    book = pd.DataFrame(rows, columns=["policy", "start", "end", "claims", "bm"])
    renewal = bm.renew(book, "-1/+2:12", "bm", **DATED, end_is="last-day")
    assert renewal.frame["next_class"].tolist() == wanted


@pytest.fixture(scope="module")
def quarters():
    rng, quarter = np.random.default_rng(1), np.tile(np.arange(12), 1500)
    claims = rng.poisson(0.1 * rng.gamma(1.5, 1 / 1.5, 1500).repeat(12))
    rows = {"policy": np.arange(1500).repeat(12), "period": quarter + 1, "exposure": 0.25}
    amount = 1000 * claims * 1.04 ** (quarter // 4) * rng.uniform(0.99, 1.01, len(claims))
    return pd.DataFrame(rows | {"claims": claims, "amount": amount, "bm": 11})


def named_quarters(rows, first=0):
    number = rows["period"] - 1 + first
    return rows.assign(period=[f"{2021 + n // 4}Q{n % 4 + 1}" for n in number])


@pytest.mark.parametrize(("first", "year_starts"), [(0, None), (2, "07-01")])
def test_quarters_inflate_by_the_policy_year(quarters, first, year_starts):
    rows = named_quarters(quarters, first)
    options = {"method": "ml", "draws": 50, "severity": True, "size_family": "gamma"}
    fit = bm.fit(bm.read_portfolio(rows, year_starts=year_starts), inflation="4%", **options)
    prices = bm.price(fit, rows)
    wanted = 1000 * 1.04**2 * rows["claims"].sum() / 3
    assert prices.total_premium == pytest.approx(wanted, rel=0.002)
    assert prices.premium_to_cost == pytest.approx(1, abs=0.002)
    with pytest.raises(bm.InputError, match=r"inflation needs years.*shorter than a year"):
        bm.price(fit, quarters)


def test_numbered_quarters_are_no_years(quarters):
    with pytest.raises(bm.InputError, match=r"--inflation needs years.*shorter than a year"):
        quick_costs(quarters, inflation="4%")
    with pytest.raises(bm.InputError, match=r"needs years.*shorter than a year"):
        bm.renew(quarters, "belgium", "bm")
    last = quarters.query("period > 8").groupby("policy")["claims"].sum()
    found = bm.renew(named_quarters(quarters), "belgium", "bm").frame["next_class"]
    assert found.tolist() == np.minimum(10 + 5 * last, 22).tolist()


@pytest.mark.parametrize(
    "rows", ["a,2020,4,1,0.5 a,2021,8,0,0.5", "a,1,4,1,0.5 a,1,4,0,0.5 a,2,8,0,0.5"]
)
def test_years_with_little_cover_are_still_years(rows):
    book = table(f"policy,period,bm,claims,exposure {rows}")
    assert bm.renew(book, "belgium", "bm").frame["next_class"].tolist() == [7]


def test_the_total_is_of_the_policies_in_force(book, book_fit):
    in_force = set(book.query("year == 2022")["policy"])
    prices, kept = bm.price(book_fit, book), bm.price(book_fit, book, lapsed="drop")
    rows = prices.frame[prices.frame["policy"].isin(in_force)].reset_index(drop=True)
    assert prices.policies == book["policy"].nunique() > len(in_force)
    pd.testing.assert_frame_equal(kept.frame, rows)
    net = PremiumRule.of()
    effect = effect_on(book_fit, book, net, net, {}).frame.iloc[-1]
    totals = [prices.total_premium, kept.total_premium, effect["premium"]]
    np.testing.assert_allclose(totals, rows["premium"].sum())
    renewal = bm.renew(book.assign(bm=11), "belgium", "bm", lapsed="drop")
    assert set(renewal.frame["policy"]) == in_force and effect["policies"] == len(in_force)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        # Yearly contracts, named by the month in which they begin.
        ("policy,period,exposure a,2024-02,1 b,2024-11,1 gone,2023-06,1", {}),
        ("policy,period,exposure a,2024-12,0.083 b,2024-12,0.083 gone,2024-11,0.083", {}),
        ("policy,period,exposure a,2024-12-01,0.08 b,2024-12-01,0.04 gone,2024-10-01,0.08", {}),
        (
            "policy,start,end a,2024-03-01, b,2024-06-01,2025-05-31 gone,2024-01-01,2024-06-30",
            DATED | {"as_at": "2024-12-31"},
        ),
        # An extract that is cut on 31 December shows that the third policy was not renewed.
        (
            "policy,start,end a,2023-03-01,2024-02-29 a,2024-03-01,2024-12-31 "
            "b,2024-06-01,2024-12-31 gone,2023-07-01,2024-06-30",
            DATED,
        ),
        (
            "policy,year,start,end a,2024,2024-01-01,2024-12-31 b,2024,2024-01-01,2024-12-31 "
            "gone,2024,2024-01-01,2024-03-15",
            DATED,
        ),
    ],
)
def test_who_is_in_force(rows, options, quick_fit):
    book = table(rows).assign(claims=0, bm=5)
    for result in (
        bm.price(quick_fit, book, lapsed="drop", **options),
        bm.renew(book, "belgium", "bm", lapsed="drop", **options),
    ):
        assert result.frame["policy"].tolist() == ["a", "b"]


def test_a_whole_year_beside_a_common_renewal_date_stays_in_force():
    rows = "a,2024-01-01,2024-12-31,5,0 b,2024-01-01,2024-12-31,5,0 c,2023-07-01,2024-06-30,9,0"
    assert next_classes(rows, lapsed="drop") == [4, 4, 8]


def test_a_cut_extract_is_seen_where_most_policies_have_left(quick_fit):
    starts = pd.date_range("2024-01-05", periods=100, freq="2D")
    ends = (starts + pd.Timedelta(days=90)).where(np.arange(100) % 5 > 1, "2024-12-31")
    book = pd.DataFrame({"policy": range(100), "start": starts, "end": ends, "claims": 0})
    book.loc[0, "start"] = pd.Timestamp("2024-01-01")
    assert bm.price(quick_fit, book, lapsed="drop", **DATED).policies == 40


def test_a_lapse_on_the_anniversary_is_seen_in_rows_by_calendar_year(quick_fit):
    rows = [(n, "2023-07-01", "2023-12-31") for n in range(100)]
    rows += [(n, "2024-01-01", "2024-12-31" if n < 80 else "2024-06-30") for n in range(100)]
    book = pd.DataFrame(rows, columns=["policy", "start", "end"]).assign(claims=0)
    assert bm.price(quick_fit, book, lapsed="drop", **DATED).policies == 80


def test_newcomers_on_a_common_date_do_not_drop_those_with_their_own_anniversary(quick_fit):
    starts = pd.Timestamp("2024-01-10") + pd.to_timedelta(np.arange(300), "D")
    ends = starts.where(np.arange(300) % 3 > 0, "2024-12-31")
    starts = starts.where(np.arange(300) % 3 == 0, starts - pd.DateOffset(years=1, days=-1))
    book = pd.DataFrame({"policy": range(300), "start": starts, "end": ends, "claims": 0})
    assert bm.price(quick_fit, book, lapsed="drop", **DATED).policies == 300


def test_one_row_past_the_cut_does_not_hide_it(quick_fit):
    starts = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(400) % 200, "D")
    ends = (starts + pd.Timedelta(days=90)).where(np.arange(400) % 4 == 0, "2024-12-31")
    book = pd.DataFrame({"policy": range(400), "start": starts, "end": ends, "claims": 0})
    book.loc[199, "end"] = pd.Timestamp("2025-01-20")
    assert bm.price(quick_fit, book, lapsed="drop", **DATED).policies == 300


def yearly_contracts(last_year, policies=1000):
    """Three years without a lapse. A third of the policies renew on 1 January."""
    days = np.where(np.arange(policies) % 3, np.arange(policies) * 365 // policies, 0)
    first = pd.Timestamp("2021-01-01") + pd.to_timedelta([*days[:-1], 364], "D")
    years = []
    for year in range(last_year - 2, last_year + 1):
        start = first + pd.DateOffset(years=year - 2021)
        end = start + pd.DateOffset(years=1) - pd.Timedelta(days=1)
        years.append(pd.DataFrame({"policy": range(policies), "start": start, "end": end}))
    return pd.concat(years, ignore_index=True).assign(claims=0, bm=5)


def with_a_long_contract(rows):
    rows.loc[rows.index[-1], "end"] += pd.DateOffset(months=5)
    return rows


def with_a_renewal_written_ahead(rows):
    ahead = rows.query("policy == 40").tail(1)
    later = {name: ahead[name] + pd.DateOffset(years=1) for name in DATED}
    return pd.concat([rows, ahead.assign(**later)])


@pytest.mark.parametrize("last_year", [2022, 2023, 2024])
@pytest.mark.parametrize("change", [None, with_a_long_contract, with_a_renewal_written_ahead])
@pytest.mark.parametrize("ends", ["last-day", "day-after", None])
def test_a_leap_year_or_one_late_row_lapses_nobody(last_year, change, ends, quick_fit):
    rows = yearly_contracts(last_year)
    rows = change(rows) if change else rows
    rows = rows[(rows["policy"] != 500) | (rows["start"].dt.year < last_year)]
    rows["end"] += pd.Timedelta(days=int(ends == "day-after"))
    options = DATED if ends else {"period": "start"}
    prices = bm.price(
        quick_fit, rows if ends else rows.drop(columns="end"), lapsed="drop", **options
    )
    assert set(range(1000)) - set(prices.frame["policy"].astype(int)) == {500}


def test_a_policy_that_ends_on_the_common_renewal_date_has_left(quick_fit):
    rows = table(
        "policy,start,end,claims a,2023-01-01,2024-01-01,0 a,2024-01-01,2025-01-01,0 "
        "gone,2023-01-01,2024-01-01,0"
    )
    assert bm.price(quick_fit, rows, lapsed="drop", **DATED).frame["policy"].tolist() == ["a"]


def test_contracts_of_six_months_lapse_after_six_months(quick_fit):
    first = pd.date_range("2023-01-01", "2023-06-28")
    rows = [
        (policy, day + pd.DateOffset(months=6 * term), day + pd.DateOffset(months=6 * term + 6))
        for policy, day in enumerate(first)
        for term in range(3 if policy % 10 == 5 else 4)
    ]
    book = pd.DataFrame(rows, columns=["policy", "start", "end"]).assign(claims=0)
    prices = bm.price(quick_fit, book, lapsed="drop", end_is="day-after", **DATED)
    assert prices.policies == sum(policy % 10 != 5 for policy in range(len(first)))


def test_a_month_that_is_half_loaded_gets_a_warning(quick_fit):
    rows = [(n, f"2024-0{month}") for month in (1, 2, 3) for n in range(45 if month == 3 else 100)]
    book = pd.DataFrame(rows, columns=["policy", "period"]).assign(exposure=1 / 12, claims=0)
    assert any("had 100 on average in 2024-02" in t for t in bm.price(quick_fit, book).warnings)


def with_a_year_begun(policies):
    rows = bm.simulate("poisson-gamma:shape=1,rate=4", 3000, 3).drop(columns="risk")
    rows = rows.rename(columns={"period": "year"}).assign(exposure=1.0)
    begun = rows.query("year == 3")[:policies].assign(year=4, exposure=0.02, claims=0)
    return pd.concat([rows, begun])


def test_a_few_rows_of_a_new_year_neither_end_the_others_nor_become_the_holdout(quick_fit):
    rows = with_a_year_begun(20)
    assert bm.price(quick_fit, rows, lapsed="drop").policies == 3000
    assert bm.backtest(rows, families=["poisson-gamma"]).label == "3"


@pytest.mark.parametrize("lapsed", ["keep", "drop"])
def test_a_total_for_a_fraction_of_the_book_gets_a_warning(lapsed, quick_fit):
    def doubts(policies):
        rows = with_a_year_begun(policies)
        rows.iloc[0, rows.columns.get_loc("exposure")] = 2
        warnings = bm.price(quick_fit, rows, lapsed=lapsed).warnings
        return [text for text in warnings if "in force" in text]

    assert "the 300 policies in force, but" in doubts(300)[0] and doubts(2400) == []


@pytest.mark.parametrize(
    ("policies", "family", "check"),
    [(300, "poisson-gamma", "policies in force"), (5, "poisson-gamma+trend", "year priced")],
)
def test_a_year_that_has_only_begun_withholds_the_endorsement(policies, family, check, tmp_path):
    options = {"method": "ml", "draws": 50, "families": family}
    verdict = bm.run(with_a_year_begun(policies), tmp_path, **options).verdict
    assert verdict.frame.set_index("check")["verdict"][check] == "not possible"
    assert verdict.status != "endorsed"


FIRST_YEAR = "2023-05-01,2023-12-31,{0} 2024-01-01,2024-04-30,{0}"
YEAR_BEFORE = "2022-05-01,2022-12-31,{0} 2023-01-01,2023-04-30,{0}"


@pytest.mark.parametrize("as_at", [None, "2023-12-31"])
@pytest.mark.parametrize(
    ("rows", "has_claim", "wanted"),
    [
        (FIRST_YEAR.format(100), False, 95),
        (FIRST_YEAR.format(100), True, 125),
        (f"{YEAR_BEFORE.format(100)} {FIRST_YEAR.format(95)}", False, 90),
        (f"{YEAR_BEFORE} {FIRST_YEAR}".format(50), True, 62),
        ("2022-10-01,2023-09-30,100 2023-10-01,2024-02-29,95 2024-03-01,2024-09-30,95", False, 90),
        ("2022-10-01,2023-09-30,100 2023-10-01,2024-01-31,95", False, 95),
    ],
)
def test_the_date_of_the_extract_changes_no_french_class(rows, has_claim, wanted, as_at):
    book = table(f"start,end,bm {rows}").assign(policy="a")
    listing = table("policy,date,amount a,2023-11-20,900")
    claims = {"claims_file": listing} if has_claim else {}
    book = book if has_claim else book.assign(claims=0)
    renewal = bm.renew(book, "france", "bm", as_at=as_at, **DATED, **claims)
    assert renewal.frame["next_class"].tolist() == [wanted]


def test_a_fit_s_as_at_is_asked_for_again():
    book = table("policy,start,end,claims a,2024-07-01,2025-06-30,1 b,2024-01-01,2024-12-31,0")
    fit = bm.fit(bm.read_portfolio(book, as_at="2024-12-31", **DATED), "poisson", method="ml")
    assert any("--end and --as-at" in text for text in bm.price(fit, book).warnings)
    advised = bm.price(fit, book, as_at="2024-12-31", **DATED)
    assert not any("--as-at" in text for text in advised.warnings)


def test_the_warning_gives_the_income_of_those_in_force():
    book = table("policy,year,bm,claims a,2025,100,1 b,2025,200,0 gone,2024,100,0")
    renewal = bm.renew(book, "france", "bm")
    assert renewal.income_after == pytest.approx(1.25 + 1.9 + 0.95)
    assert any("those in force goes from 3.0000 to 3.1500" in text for text in renewal.warnings)
