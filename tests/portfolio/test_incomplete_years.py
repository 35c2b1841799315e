"""The shares reported and paid reach the fit, the prices, the backtest and the calculator."""

import re

import faulty
import numpy as np
import pandas as pd
import pytest
from conftest import costed_book
from faulty import quick_fit
from hypothesis import given
from hypothesis import strategies as st

import bayesbm as bm
from bayesbm.portfolio.development import Shares, shares_text
from benchmarks.panels import Truth

pytestmark = pytest.mark.quick

REPORTED, PAID = {2022: 0.9, 2023: 0.6}, {2021: 0.8, 2023: 0.5}


def by_hand(rows, reported=REPORTED, paid=PAID):
    """The same book with its exposure cut and its amounts raised, which needs no option."""
    exposure = rows.get("exposure", 1) * rows["year"].map(reported).fillna(1)
    return rows.assign(exposure=exposure, amount=rows["amount"] / rows["year"].map(paid).fillna(1))


@pytest.fixture(scope="module")
def rows():
    return costed_book(spread=0.5, policies=1500, dear=1.5)[0]


@pytest.mark.parametrize(
    "family", ["poisson-ig+varying", "poisson-gamma+trend+ageing", "geometric-beta"]
)
def test_fits_and_prices_are_those_of_the_adjusted_rows(rows, family, tmp_path):
    options = {"size_family": "gamma+lasting", "factors": () if "beta" in family else "zone"}
    fit = quick_fit(rows, family, reported=REPORTED, paid=PAID, **options)
    plain = quick_fit(by_hand(rows), family, **options)
    np.testing.assert_allclose(fit.centre, plain.centre, atol=1e-6)
    bm.save_fit(fit, tmp_path / "fit.nc")
    priced = bm.price(tmp_path / "fit.nc", rows, intervals=True)
    wanted = bm.price(plain, by_hand(rows), intervals=True).frame
    columns = ["premium", "lower", "upper"]
    np.testing.assert_allclose(priced.frame[columns], wanted[columns], rtol=1e-4)
    assert (priced.frame["years"] == 4).all() and "shares reported" in " ".join(priced.notes)
    assert priced.premium_to_cost == pytest.approx(1, abs=1e-4)


def test_a_clean_year_that_is_half_reported_earns_half_the_credit():
    rows = faulty.counts(years=2, policies=2000)
    fit = quick_fit(rows, reported="2021=50%")
    shape, rate = fit.summary()["estimate"]
    claims = rows.groupby("policy")["claims"].sum()
    np.testing.assert_allclose(
        bm.price(fit, rows).frame["premium"], (shape + claims) / (rate + 1.5)
    )


def test_the_reconciliation_has_the_file_s_own_totals():
    rows, listing, _ = costed_book(policies=500)
    policies, options = rows.drop(columns="amount"), {"reported": REPORTED, "paid": PAID}
    portfolio = bm.read_portfolio(policies, claims_file=listing, **options)
    backtest = bm.backtest(policies, claims_file=listing, families=["poisson"], **options)
    for table in (portfolio.reconciliation, backtest.tables["reconciliation"]):
        read, used = (table[table["stage"] == stage].iloc[0] for stage in ("read", "used"))
        assert (read["exposure"], used["exposure"]) == pytest.approx((2000, 2000))
        assert read["amount"] == pytest.approx(rows["amount"].sum())
        assert used["amount"] == pytest.approx(by_hand(rows)["amount"].sum())
    listed = portfolio.records.sizes["amount"]
    assert listed.max() == pytest.approx(by_hand(listing)["amount"].max())
    assert "2,000 policy-years" in portfolio.headline()


def test_the_backtest_expects_only_what_is_reported_and_paid(rows):
    options = {"families": ["poisson-gamma"], "rolling": 2}
    scored = bm.backtest(rows, reported=REPORTED, paid=PAID, **options).frame
    pd.testing.assert_frame_equal(scored, bm.backtest(by_hand(rows), **options).frame, rtol=1e-6)


def test_incomplete_years_are_not_taken_for_short_covers():
    rows = Truth(6000, levels=np.log([1, 1, 1, 0.7, 0.4])).draw(1)
    fit = quick_fit(rows, factors="zone,car", reported="2018=70%,2019=40%")
    check = bm.tariff_check(fit)
    assert check.failed == [] and list(check.tables["by exposure"]["years_insured"]) == [
        *("<0.25", "0.5-0.75", "1")
    ]
    whole = quick_fit(rows, factors="zone,car")
    support = (bm.premium_table(own, evidence=True).frame["policies"] for own in (fit, whole))
    assert list(next(support)) == list(next(support))


def test_a_fit_s_shares_hold_for_its_own_years_and_not_for_a_later_extract(rows):
    earlier = rows.query("year < 2023").drop(columns="amount")
    fit = quick_fit(earlier, reported="2022=50%")
    later, complete = bm.price(fit, rows), bm.price(fit, rows, reported="all")
    pd.testing.assert_frame_equal(later.frame, complete.frame)
    assert "runs later" in later.warnings[0] and complete.warnings == []
    own = bm.price(fit, earlier).frame["premium"]
    assert (own > bm.price(fit, earlier, reported="all").frame["premium"]).all()


def test_a_judged_scale_expects_only_what_is_reported(rows):
    rows = rows.assign(bm=11 - (rows["year"] - 2020))
    judged = bm.judge_scale(rows, "belgium", "bm", reported=REPORTED).frame
    wanted = bm.judge_scale(by_hand(rows), "belgium", "bm").frame
    np.testing.assert_allclose(judged["expected"], wanted["expected"])


def test_the_calculator_allows_for_the_shares(rows, tmp_path):
    fit = quick_fit(rows, reported=REPORTED, paid=PAID, size_family="gamma+lasting")
    workbook = bm.calculator(fit, tmp_path / "calculator.xlsx")
    assert "The fit's shares allow for the rest" in " ".join(workbook.notes)


def test_a_book_of_one_year_takes_a_share_alone():
    rows = faulty.counts(years=1, policies=2000).drop(columns="year")
    whole, part = (quick_fit(rows, "poisson", reported=text) for text in (None, "80%"))
    assert part.summary()["estimate"][0] == pytest.approx(whole.summary()["estimate"][0] / 0.8)


def test_dated_rows_take_the_share_of_their_policy_year():
    rows = pd.DataFrame({"policy": [1, 1], "date": ["2023-08-01", "2024-06-01"], "claims": 1})
    rows["exposure"] = 0.5
    assert bm.read_portfolio(rows, reported="2024=50%").exposure == 0.75
    assert bm.read_portfolio(rows, reported="2023/24=50%", year_starts="07-01").exposure == 0.5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reported": "2024=80%"}, "names 2024, and .* has only 2020 to 2023"),
        ({"reported": "80%"}, "as in --reported 2023=80%"),
        ({"reported": "2023=80"}, 'from 1% to 100%.*not "80"'),
        ({"reported": "2023=0%"}, "from 1% to 100%"),
        ({"reported": "2023=95,5%"}, "from 1% to 100%"),
        ({"reported": "2023=90%,2023=80%"}, "twice"),
        ({"reported": "2023Q4=80%"}, "a share for each year"),
        ({"paid": "everything"}, "a share for each year"),
        ({"reported": "2023=60%", "period": "none", "policy": "none"}, "has none. Give --period"),
        ({"reported": ",".join(f"{year}=1" for year in range(101))}, "past the limit of 100"),
    ],
)
def test_shares_that_cannot_be_used_are_refused(rows, options, words):
    with pytest.raises(bm.InputError, match=words):
        bm.read_portfolio(rows, **options)


def test_a_share_paid_without_amounts_is_named(rows):
    counts = bm.read_portfolio(rows, paid=PAID, amount="none")
    assert counts.warnings == ["--paid has no effect as no amounts are read from DataFrame."]


@given(st.dictionaries(st.integers(1, 2100), st.floats(0.01, 1), min_size=1, max_size=8))
def test_shares_are_read_as_they_were_given(shares):
    parsed = Shares.parse("reported", shares_text(shares))
    assert list(parsed.of(np.array([*shares, 0]))) == [*shares.values(), 1]


def late_listing(mean_delay, years=(2021, 2022, 2023, 2024), policies=8000):
    """A book and the claims that were reported by the end of its last year."""
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(
        {"policy": np.repeat(range(policies), len(years)), "year": [*years] * policies}
    )
    claims = rows.loc[rows.index.repeat(rng.poisson(0.3, len(rows)))].reset_index(drop=True)
    new_year = pd.to_datetime(claims.pop("year").astype(str))
    claims["Accident Date"] = new_year + pd.to_timedelta(rng.integers(0, 365, len(claims)), "D")
    delays = rng.exponential(mean_delay, len(claims)).astype(int)
    claims["Date reported"] = claims["Accident Date"] + pd.to_timedelta(delays, "D")
    return rows, claims[claims["Date reported"] <= f"{years[-1]}-12-31"]


def offered(portfolio):
    return re.search(r"suggests --reported (\S+)\.", " ".join(portfolio.notes))[1]


@pytest.mark.parametrize("mean_delay", [40, 250])
@pytest.mark.parametrize("layout", ["years", "dates"])
def test_the_delays_of_a_listing_give_the_shares(mean_delay, layout):
    rows, claims = late_listing(mean_delay)
    options = {}
    if layout == "dates":
        year = rows.pop("year").astype(str)
        rows, options = (
            rows.assign(a=year + "-01-01", b=year + "-12-31"),
            {"start": "a", "end": "b"},
        )
    portfolio = bm.read_portfolio(rows, claims_file=claims, **options)
    shares = Shares.parse("reported", offered(portfolio)).of(np.arange(2021, 2025))
    # The mean of an exponential distribution function over each year's ages.
    scale, age = mean_delay / 365, np.arange(3, -1, -1)
    truth = 1 - scale * (np.exp(-age / scale) - np.exp(-(age + 1) / scale))
    np.testing.assert_allclose(shares, truth, atol=0.02)
    check = bm.tariff_check(bm.fit(portfolio, "poisson", method="ml"))
    assert f"give --reported {offered(portfolio)}." in faulty.details(check)["years reported"]
    mended = quick_fit(rows, "poisson", claims_file=claims, reported=offered(portfolio), **options)
    assert mended.summary()["estimate"][0] == pytest.approx(0.3, rel=0.03)
    assert bm.tariff_check(mended).failed == []


def test_delays_are_offered_for_one_year_and_not_without_report_dates():
    rows, claims = late_listing(40, years=(2024,), policies=30_000)
    portfolio = bm.read_portfolio(rows.drop(columns="year"), claims_file=claims)
    assert offered(portfolio) in ("88%", "89%", "90%")
    plain = bm.read_portfolio(rows, claims_file=claims.drop(columns="Date reported"))
    assert "suggests" not in " ".join(plain.notes)


@pytest.fixture(scope="module")
def late():
    rows, claims = late_listing(120, policies=3000)
    year = rows.pop("year").astype(str)
    return rows.assign(a=year + "-01-01", b=year + "-12-31"), claims.reset_index(drop=True)


def last_share(rows, claims, **options):
    portfolio = bm.read_portfolio(rows, claims_file=claims, start="a", end="b", **options)
    offer = portfolio.origin.get("reported_by_delays")
    return offer and Shares.parse("reported", offer).by_year[2024]


# The mean of an exponential distribution function over a year, for a mean delay of 120 days.
LAST_SHARE = pytest.approx(1 - 120 / 366 * (1 - np.exp(-366 / 120)), abs=0.025)


@pytest.mark.parametrize(
    ("typos", "options"),
    [
        (["2025-11-15"], {}),
        (["2025-02-01", "2025-06-01", "2042-01-01"], {}),
        (["2024-12-20"], {}),
        (pd.date_range("2025-01-05", periods=30, freq="11D"), {"as_at": "2024-12-31"}),
        (pd.date_range("2025-01-05", periods=30, freq="11D"), {}),
    ],
)
def test_mistyped_report_dates_do_not_move_the_shares(late, typos, options):
    claims = late[1].sort_values("Accident Date", ignore_index=True)
    claims.loc[: len(typos) - 1, "Date reported"] = pd.to_datetime(typos)
    assert last_share(late[0], claims, **options) == LAST_SHARE


def test_a_placeholder_date_of_report_does_not_move_the_shares(late):
    rows, claims = late
    reports = claims["Date reported"]
    filled = reports.mask(reports.index % 10 == 0, pd.Timestamp("2024-12-31"))
    loaded = reports.clip(lower=pd.Timestamp("2021-12-01"))
    backlog = reports.mask(reports.between("2024-08-01", "2024-08-25"), pd.Timestamp("2024-08-26"))
    for column in (filled, loaded, backlog):
        assert last_share(rows, claims.assign(**{"Date reported": column})) == LAST_SHARE


def test_reports_that_go_on_after_the_cover_is_cut_count(late):
    # The mean over ages of half a year to a year.
    truth = 1 - 120 / 182 * (np.exp(-184 / 120) - np.exp(-366 / 120))
    assert last_share(*late, as_at="2024-06-30") == pytest.approx(truth, abs=0.025)


@pytest.mark.parametrize("batch", [None, pd.offsets.YearEnd(0), pd.offsets.QuarterEnd(0)])
def test_dates_of_extracts_give_no_shares(late, batch):
    rows, claims = late
    day = claims["Accident Date"] + batch if batch else pd.Timestamp("2025-03-31")
    assert last_share(rows, claims.assign(**{"Date reported": day})) is None


@pytest.mark.parametrize(
    "heading", ["rpt_date", "loss_report_date", "date de déclaration", "Meldedatum"]
)
def test_report_dates_are_known_by_their_usual_headings(late, heading):
    claims = late[1].rename(columns={"Date reported": heading})
    claims.insert(0, "reported_by", "broker")
    assert last_share(late[0], claims) == LAST_SHARE


def test_other_shares_than_the_fit_s_are_named_as_a_cause_of_a_gap(rows):
    priced = bm.price(quick_fit(rows, size_family="gamma+flat"), rows, reported=REPORTED)
    assert "other shares in --reported" in " ".join(priced.warnings)


@pytest.mark.parametrize(
    ("columns", "options", "share"),
    [
        ({"paid": 80, "outstanding_reserve": 20}, {"amount": "paid"}, "80%"),
        ({"paid": 60, "Incurred": 100}, {"amount": "paid"}, "60%"),
        ({"amount": 75, "reserve": 25}, {}, "75%"),
        ({"paid": 80, "reserve": 20}, {"amount": "paid", "paid": "all"}, None),
        ({"paid": 98, "reserve": 2}, {"amount": "paid"}, None),
        ({"paid": 80, "reserve": 20, "amount": 100}, {"amount": "amount"}, None),
        ({"incurred": 100, "reserve": 20}, {}, None),
    ],
)
@pytest.mark.parametrize("is_listed", [False, True])
def test_reserves_that_are_left_out_get_a_warning(columns, options, share, is_listed):
    rows = pd.DataFrame({"policy": ["a", "b"], "claims": 1, **columns})
    if is_listed:
        rows, options = rows[["policy"]], options | {"claims_file": rows.drop(columns="claims")}
    warnings = [text for text in bm.read_portfolio(rows, **options).warnings if "--paid" in text]
    assert [share in text for text in warnings] == [True] if share else not warnings


def test_a_reserve_for_unearned_premium_is_none_for_claims():
    rows = pd.DataFrame({"claims": [1, 0, 0], "amount": [500, 0, 0], "premium_reserve": 100})
    assert bm.read_portfolio(rows).warnings == []
