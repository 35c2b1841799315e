"""Real books by options alone. A reading in doubt stops, and names the option that settles it."""

import numpy as np
import pandas as pd
import pytest
from conftest import table, totals, write

import bayesbm as bm
from bayesbm import limits
from bayesbm.portfolio.book import Book

POLICIES = table("policy,year,exposure M1,2021,1 M1,2022,1 M2,2021,1 M2,2022,1 M3,2021,1 M3,2022,1")
MIDTERM = (
    "policy,year,exposure,zone,claims T1,2022,0.4,north,0 T1,2022,0.6,south,2 T2,2022,1,north,1"
)


def refusal(data, **options):
    with pytest.raises(bm.InputError) as error:
        bm.read_portfolio(data, **options)
    assert "--drop-invalid" not in str(error.value)
    return str(error.value)


def claims_by_period(portfolio):
    records = portfolio.records
    rows = records.periods.assign(
        n=records.policies["policies"].to_numpy()[records.periods["record"]]
    )
    sums = rows[["claims", "amount"]].mul(rows["n"], axis=0).groupby(rows["period"]).sum()
    return {period: tuple(row) for period, row in sums.iterrows() if row["claims"]}


@pytest.mark.parametrize(
    ("listing", "options", "expected"),
    [
        (
            "policy,year,claim_nb,claim_amount M1,2021,3,2400 M2,2022,2,1000 M3,2021,0,0 "
            "M3,2022,0,0",
            {},
            {2021: (3, 2400), 2022: (2, 1000)},
        ),
        (
            "policy,claim_id,date,amount M1,C-1,2021-03-04,400 M1,C-1,2021-03-04,1100 "
            "M1,C-1,2022-01-09,250 M2,C-2,2022-07-19,900",
            {},
            {2021: (1, 1750), 2022: (1, 900)},
        ),
        (
            "policy,year,claim_id,amount M1,2021,CL1,1 M1,2022,CL1,2 M2,2021,CL1,4 M3,2022,CL1,0",
            {},
            {2021: (2, 5), 2022: (2, 2)},
        ),
        (
            "policy,date,paid M1,2021-03-04,400 M2,2022-07-19,900 M2,2022-09-01,2500",
            {"amount": "paid"},
            {2021: (1, 400), 2022: (2, 3400)},
        ),
        (
            "policy,date,amount M1,2021-03-04,400 M2,2022-07-19,-350 M2,2022-09-01,2500",
            {},
            {2021: (1, 400), 2022: (1, 2150)},
        ),
        ("policy,date,amount M1,2021-03-04,400 M1,2023-02-02,-150", {}, {2021: (1, 250)}),
        (
            "policy,date,amount M1,2021-03-04,400 M1,2022-02-02,-150",
            {"negatives": "claims"},
            {2021: (1, 400), 2022: (1, -150)},
        ),
        (
            "policy,year,events,amount M1,2021,2,50",
            {"claims": "events", "amount_is": "average"},
            {2021: (2, 100)},
        ),
        (
            "policy,date,claim_id,amount M1,2021-05-01,1,1 M1,2022-05-01,1,2 M2,2021-05-01,1,4",
            {"claim_id": "claim_id,date"},
            {2021: (2, 5), 2022: (1, 2)},
        ),
        (
            "policy,year,loss_id,amount M1,2021,-,1 M1,2021,-,2 M2,2021,7,4 M2,,7,8",
            {},
            {2021: (3, 15)},
        ),
        ("policy,accident_year,payment_date,amount M1,2021,2022-02-01,5", {}, {2021: (1, 5)}),
        ("policy,occurred,last_updated,amount M1,2021-05-01,2022-02-01,5", {}, {2021: (1, 5)}),
        ("policy,year,date,amount M1,2022,2022-06-30,7", {"year_starts": "07-01"}, {2021: (1, 7)}),
        ("policy,year,amount M1,2021,7 X,2021,9", {"drop_unmatched": True}, {2021: (1, 7)}),
        ("policy,date,amount M1,44400,7", {}, {2021: (1, 7)}),
        ("policy,date,amount M1,2022-06-30,7", {"year_starts": "07-01"}, {2021: (1, 7)}),
        ("policy,date,amount M1,2021-03-04,7 Total,,7 M2,2021-05-06,9", {}, {2021: (2, 16)}),
    ],
)
def test_listings(listing, options, expected):
    portfolio = bm.read_portfolio(POLICIES, claims_file=table(listing), **options)
    assert claims_by_period(portfolio) == expected


@pytest.mark.parametrize(
    ("listing", "option"),
    [
        ("policy,year,claim_no M1,2021,3 M2,2021,4", "--claim-count"),
        ("policy,year,claim_nb M1,2021,1 M1,2021,2 M2,2021,1", "--claim-id"),
        ("policy,loss_date,accident_date M1,2021-12-30,2022-01-04", "--claim-date"),
        ("policy,when M1,2021-12-30", "--claim-date"),
        ("policy,date,amount M1,2021-12-30,", "--amount none"),
        ("policy,date A,2021-01-01 B,2021-01-01 C,2021-01-01", "--drop-unmatched"),
        ("policy,payment_date M1,2021-12-30", "--claim-date"),
        ("policy,date,claim_id M1,2021-05-01,1 M1,2022-05-01,1 M2,2021-05-01,1", '"claim_id,date"'),
    ],
)
def test_listings_in_doubt(listing, option):
    assert option in refusal(POLICIES, claims_file=table(listing))


def test_each_claim_s_size_is_kept():
    listing = table("policy,year,amount M1,2021,10 M1,2021,30 M2,2021,20 M2,2021,20 M3,2022,5")
    portfolio = bm.read_portfolio(POLICIES, claims_file=listing)
    sizes = portfolio.records.sizes.groupby("event")["amount"].agg(list)
    assert sorted(sizes) == [[5], [10, 30], [20, 20]]
    assert len(portfolio.histories) == 2


def test_a_recovery_never_blocks_a_fit_and_is_accounted_for():
    rows = table("policy,year,claims,amount A,1,1,500 A,2,0,-200 B,1,1,-80 C,1,0,-5 D,1,0,0")
    portfolio = bm.read_portfolio(rows)
    assert sorted(portfolio.amounts["amount"]) == [0, 300]
    assert list(portfolio.reconciliation["amount"]) == [215, -85, 300]
    stray = bm.read_portfolio(
        POLICIES, claims_file=table("policy,year,amount M1,2021,9 M2,2021,-4")
    )
    assert stray.claims == 1 and "no claim to belong to" in stray.warnings[0]


def test_identifiers_written_as_floats_join(quick_fit):
    policies = table("IDpol,Exposure 1.0,1 3.0,0.5 100000.0,1")
    priced = bm.price(quick_fit, policies, claims_file=table("IDpol,ClaimAmount 1,500 1e+05,700"))
    found = priced.to_frame()[["policy", "claims"]].to_numpy().tolist()
    assert found == [["1.0", 1], ["3.0", 0], ["100000.0", 1]]


def test_whole_number_identifiers_stay_numbers_beside_a_listing(quick_fit):
    priced = bm.price(quick_fit, pd.DataFrame({"policy": [7, 8]}), claims_file=table("policy 8 8"))
    assert priced.to_frame()[["policy", "claims"]].to_numpy().tolist() == [[7, 0], [8, 2]]


def test_a_file_that_changes_while_it_is_read_does_not_reconcile(tmp_path, monkeypatch):
    path, original = tmp_path / "book.parquet", Book.prepare_for_fitting
    settings = {"compression": None, "write_statistics": False}
    pd.DataFrame({"claims": [1, 0, 2]}).to_parquet(path, **settings)

    def overwrite(book):
        book.database.execute("SET enable_external_file_cache = false")
        pd.DataFrame({"claims": [1, 0, 5]}).to_parquet(path, **settings)
        original(book)

    monkeypatch.setattr(Book, "prepare_for_fitting", overwrite)
    assert "came to 3.00 and then to 6.00" in refusal(path)


@pytest.mark.parametrize(
    ("policies", "listing", "options", "claims", "amount"),
    [
        (
            "policy,period,exposure A,2019-07,1 A,2020-07,1",
            "policy,date,amount A,2020-02-01,1 A,2020-07-11,9",
            {},
            2,
            10,
        ),
        (
            "policy,year A,1 B,1",
            "policy,year,cover,amount A,1,x,10 A,1,y,3 A,1,Total,13 B,1,x,5 B,1,y,7 B,1,Total,12",
            {},
            4,
            25,
        ),
        (
            "policy,year A,1 B,1",
            "policy,year,kind,amount A,1,glass,1 A,1,total-loss,900 B,1,glass,2",
            {},
            3,
            903,
        ),
        (
            "policy,year A,1 A,2 B,2",
            "policy,claim_id,year,amount A,C1,1,100 A,C1,2,900 B,C2,2,5",
            {"only": "year=2"},
            1,
            5,
        ),
        (
            "policy,year,exposure A,1,x A,1,1 B,1,1",
            "policy,year,amount A,1,7",
            {"drop_invalid": True},
            1,
            7,
        ),
        (
            "policy,from,to A,2020-01-01,2020-12-31 A,2020-07-01,2020-12-31",
            "policy,date,amount A,2020-09-01,7",
            {"start": "from", "end": "to", "repeats": "drop"},
            1,
            7,
        ),
        (
            "policy,from,to A,2020-01-01,2020-12-31 A,2021-01-01,2021-12-31",
            "policy,date,amount A,2020-03-01,1 A,2020-08-01,5 A,2021-01-01,9",
            {"start": "from", "end": "to", "as_at": "2020-06-30"},
            1,
            1,
        ),
    ],
)
def test_listings_where_options_meet(policies, listing, options, claims, amount):
    found = bm.read_portfolio(table(policies), claims_file=table(listing), **options).reconciliation
    assert found.query("stage == 'used'").iloc[0][["claims", "amount"]].tolist() == [claims, amount]


def test_amounts_of_all_covers_do_not_go_with_the_claims_of_one():
    options = {"claims_file": table("policy,cover A,TPL A,OD"), "only": "cover=TPL"}
    assert "--amount none" in refusal(table("policy,amount A,1000 B,0"), **options)


def test_one_long_history_is_priced_alone_as_in_its_book():
    rows = pd.DataFrame({"policy": range(15), "exposure": range(1, 16), "claims": [1, 0, 2] * 5})
    fit = bm.fit(rows, "poisson", method="ml")
    assert bm.price(fit, rows[11:12].assign(claims=0)).to_frame()["years"][0] == 12


def test_counts_in_both_files_must_agree():
    policies = table("policy,year,claims A,2021,1 B,2021,0")
    twice = table("policy,year,amount A,2021,5 A,2021,6")
    assert "--claims none" in refusal(policies, claims_file=twice)
    for claims, count in (("none", 2), ("claims", 1)):
        portfolio = bm.read_portfolio(policies, claims_file=twice, claims=claims)
        assert claims_by_period(portfolio) == {2021: (count, 11)}


def test_a_claim_falls_on_the_row_that_covers_its_date():
    policies = table(
        "policy,year,from,to,zone A,2022,2022-01-01,2022-04-30,north "
        "A,2022,2022-05-01,2022-12-31,south"
    )
    listing = table("policy,date A,2022-04-30 A,2022-05-01 A,2022-12-31").assign(
        **{"from": "2022-01-01"}
    )
    options = {"claims_file": listing, "factors": "zone"}
    portfolio = bm.read_portfolio(policies, start="from", end="to", **options)
    assert list(portfolio.by_segment("claims")) == [1, 2]
    np.testing.assert_allclose(portfolio.by_segment("exposure"), [120 / 365, 245 / 365])
    halves = policies.assign(exposure=0.5)
    assert "--start" in refusal(halves, **options)
    assert "--start" in refusal(halves, claims_file=listing, only="zone=north")
    north = bm.read_portfolio(halves, claims_file=listing, only="zone=north", start="from")
    assert list(north.reconciliation["claims"][:3]) == [3, 2, 1]


def test_a_policy_year_that_starts_in_july():
    policies = pd.DataFrame(
        {"policy": np.repeat(["K1", "K2", "K3"], 3), "year": ["2018/19", "2019/20", "2020/21"] * 3}
    )
    listing = table(
        "policy,date K1,2019-02-10 K2,2019-11-15 K1,2020-10-05 K3,2020-12-20 K1,2021-01-15"
    )
    assert "--year-starts" in refusal(policies, claims_file=listing)
    result = bm.backtest(policies, claims_file=listing, year_starts="07-01", families=["poisson"])
    assert result.title == "Backtest on 2020/21"
    assert result.to_frame()["actual_to_expected"][0] == pytest.approx(3)


@pytest.mark.parametrize(
    ("ends", "options", "days"),
    [
        ("2021-12-31 2021-01-10", {}, 375),
        ("2022-01-01 2021-01-10", {}, 374),
        ("2022-01-01 2021-01-10", {"end_is": "last-day"}, 376),
    ],
)
def test_whole_years_show_whether_the_end_date_is_covered(ends, options, days):
    frame = pd.DataFrame({"start date": "2021-01-01", "end date": ends.split(), "claims": 1})
    assert '--start "start date" --end "end date"' in refusal(frame)
    portfolio = bm.read_portfolio(frame, start="start date", end="end date", **options)
    assert portfolio.exposure == pytest.approx(days / 365)


@pytest.mark.parametrize("open_end", ["", "9999-12-31", "2099-12-31"])
def test_cover_in_force_is_cut_at_the_last_day_of_the_data(open_end):
    frame = table(
        f"policy,from,to,claims A,2021-01-01,2021-12-31,1 A,2022-01-01,{open_end},0 "
        "B,2022-02-01,2023-01-31,1"
    )
    dated = {"start": "from", "end": "to"}
    assert "--as-at" in refusal(frame, **dated)
    portfolio = bm.read_portfolio(frame, as_at="2022-02-10", **dated)
    assert portfolio.exposure == pytest.approx((365 + 41 + 10) / 365)


def test_spells_that_overlap_are_repeats():
    frame = table("policy,from,to,claims A,2021-01-01,2021-12-31,1 A,2021-01-02,2021-12-31,1")
    assert "--repeats" in refusal(frame, start="from", end="to")
    assert totals(bm.read_portfolio(frame, start="from", end="to", repeats="drop")) == (1, 1, 1)


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ("policy,2021,2022 M1,1,0", "one column per year"),
        ("policy,exposure M1,1", "span more years"),
        ("policy,year,policies M1,2021,2", "--weight none"),
    ],
)
def test_files_that_a_listing_cannot_be_joined_to(policies, message):
    assert message in refusal(
        table(policies), claims_file=table("policy,date M1,2021-03-04 M1,2023-11-01")
    )


def test_pricing_keeps_the_fit_s_cover_and_says_what_it_misses():
    policies = POLICIES.assign(zone=list("aabbbb"), claims=9)
    listing = table(
        "policy,year,dossier,cover M1,2021,X,TPL M1,2021,X,TPL M1,2022,Y,Fire M2,2022,Z,tpl."
    )
    options = {"claims": "none", "claim_id": "dossier", "only": "cover=TPL", "exposure": "none"}
    fit = bm.fit(
        bm.read_portfolio(policies, claims_file=listing, **options), "poisson", method="ml"
    )

    def priced(claims, **more):
        result = bm.price(fit, policies.assign(exposure=0.5), claims_file=claims, **more)
        return result.to_frame()[["years", "claims"]].sum().tolist()

    assert priced(listing) == [6, 2]
    assert priced(listing, only="zone=a") == [2, 1]
    assert priced(listing, only="none") == [6, 3]
    assert priced(listing[:0]) == priced(listing[2:3]) == [6, 0]
    for column, option in (("cover", "--only none"), ("dossier", "--claim-id")):
        with pytest.raises(bm.InputError, match=option):
            priced(listing.rename(columns={column: "other"}))


def test_pricing_warns_of_another_column_of_claims(book):
    fit = bm.fit(
        bm.read_portfolio(book.rename(columns={"claims": "tpl"}), claims="tpl"), method="ml"
    )
    assert 'from "tpl"; "claims" was read' in bm.price(fit, book).warnings[0]


def test_rows_that_share_a_policy_and_a_year_add_up():
    portfolio = bm.read_portfolio(table(MIDTERM), factors="zone")
    assert totals(portfolio) == (2, 2, 3) and not portfolio.warnings
    np.testing.assert_allclose(portfolio.by_segment("exposure"), [1.4, 0.6])


def test_rows_that_overfill_a_year():
    twice = pd.concat([table(MIDTERM)] * 2)
    assert "--repeats add" in refusal(twice)
    assert totals(bm.read_portfolio(twice, repeats="add")) == (2, 4, 6)
    assert totals(bm.read_portfolio(twice, repeats="drop")) == (2, 2, 3)
    one_copy = pd.DataFrame({"policy": [0, *range(200)], "year": 2020, "claims": 1})
    portfolio = bm.read_portfolio(one_copy)
    assert portfolio.claims == 201 and "--repeats drop" in portfolio.warnings[0]


def test_the_parts_of_a_policy_s_name_stay_apart(quick_fit):
    frame = table("fleet,car,claims 1,23,0 12,3,1 1|2,3,2")
    priced = bm.price(quick_fit, frame, policy="fleet,car").to_frame()
    assert priced[["policy fleet", "policy car", "claims"]].astype(str).to_numpy().tolist() == (
        frame.to_numpy().tolist()
    )
    assert priced["policy"][0] == "1|23"


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (
            "policy,claims2019,claims2020,claims2021,claims V1,0,1,0,1 V2,0,0,0,0 V3,2,0,1,3",
            (3, 9, 4),
        ),
        (
            "policy,claims2020,claims2021,exposure2020,exposure2021 W1,0,1,1,1 W2,,0,0,0.5 "
            "W3,2,,1,0",
            (3, 3.5, 3),
        ),
        ("policy,2019/20,2020/21,Total A,1,NA,1 B,0,2,2", (2, 3, 3)),
        ("policy,period,claims Q1,2021-03,0 Q1,2022-03,1", (1, 2, 1)),
        ("policy,year,claims,claims2017,claims2018 A,2019,1,4,0 A,2020,0,4,0", (1, 2, 1)),
        ("policy,claims,urban_fraction,days A,1,0.3,365 B,0,1,365", (2, 2, 1)),
        ("policy,year,claims,months_insured A,2020,1,250 B,2020,0,7", (2, 2, 1)),
        ("policy,year,claims,vehicle_years A,2020,0,7 B,2020,1,6 C,2020,0,6", (3, 19, 1)),
        ("claims,exposure 0,2 1,3 1,5", (3, 10, 2)),
        ("policy,claims,duration A,1,0 B,0,7", (2, 2, 1)),
        ("policy,year,claims,inception,expiry A,2020,1,2015-01-01,2030-01-01", (1, 1, 1)),
        ("claims,policies 0,5 1,20 2,40 3,60 4,80", (205, 205, 600)),
        ("claims,policies,exposure 0,900,25 1,100,25", (1000, 25000, 100)),
        ("policy,period,exposure,claims Q1,2022Q1,0.25,0 Q1,2022Q2,0.25,1", (1, 0.5, 1)),
    ],
)
def test_ordinary_layouts(rows, expected):
    assert totals(bm.read_portfolio(table(rows))) == expected


def test_columns_for_all_years_beside_columns_by_year():
    rows = table("policy,claims2019,claims2020,zone2019,zone2020,amount A,1,2,x,y,900 B,0,,x,,0")
    portfolio = bm.read_portfolio(rows, factors="zone")
    assert portfolio.amounts[["claims", "amount"]].to_numpy().tolist() == [[3, 900]]
    assert list(portfolio.by_segment("exposure")) == [2, 1]
    assert "sum of the columns" in refusal(rows.assign(claims=[4, 0]))
    assert "--exposure none" in refusal(rows.assign(exposure=[2, 1]))


def test_a_policy_with_no_year_filled_in_is_priced_as_new(quick_fit):
    priced = bm.price(quick_fit, table("policy,2019,2020 A,1,0 B,,")).to_frame()
    assert priced[["policy", "years"]].to_numpy().tolist() == [["A", 2], ["B", 0]]


@pytest.mark.parametrize(
    ("columns", "option"),
    [
        ({"exposure": [365, 200, 31, 365]}, "--exposure-unit days"),
        ({"exposure": [1826, 365, 731, 90]}, "--exposure-unit days"),
        ({"exposure": [12, 12, 6, 3]}, "--exposure-unit months"),
        ({"exposure days": [1, 2, 5, 3]}, "--exposure-unit days"),
        ({"Exp_weights": [0.5, 1, 0.2, 1]}, '--exposure "Exp_weights"'),
        ({"days insured": [365, 200, 31, 400]}, "--exposure-unit days"),
        ({"days": 180}, "--exposure-unit days"),
        ({"years": [1, 5, 2, 3]}, '--exposure "years"'),
        ({"valid_from": "2019-01-01", "valid_to": "2021-12-31"}, '--start "valid_from"'),
        ({"policy": 1, "period": [201901, 201902, 201903, 201904]}, "periods a year"),
        ({"policy": 1, "year": [98, 99, 0, 1]}, "four digits"),
    ],
)
def test_exposure_that_cannot_be_years_stops_the_run(columns, option):
    assert option in refusal(pd.DataFrame({"claims": [1, 0, 0, 0], **columns}))


def test_quarters_without_exposure_are_not_years():
    rows = table("policy,period,claims Q1,2022Q1,0 Q1,2022Q2,1")
    assert "--exposure whole-period" in refusal(rows)
    fit = bm.fit(bm.read_portfolio(rows, exposure="whole-period"), "poisson", method="ml")
    assert fit.summary()["estimate"][0] == pytest.approx(2)
    assert bm.price(fit, rows[:1]).to_frame()["years"][0] == 0.25


def test_years_cannot_be_days():
    frame = pd.DataFrame({"claims": 1, "exposure": np.linspace(0.1, 1, 20)})
    assert "--exposure-unit years" in refusal(frame, exposure_unit="days")


def test_aggregated_cells_stop_the_run(tmp_path):
    rng = np.random.default_rng(1)
    insured = rng.lognormal(4, 2, 300).round() + 1
    cells = pd.DataFrame({"Zone": rng.integers(1, 8, 300), "Insured": insured})
    cells["Claims"] = rng.poisson(0.05 * insured * rng.gamma(9, 1 / 9, 300))
    cells["Payment"] = 4000 * cells["Claims"]
    assert '"Insured" is the likely exposure' in refusal(cells)
    assert "aggregated cells" in refusal(cells.rename(columns={"Insured": "exposure"}))
    assert "--weight none" in refusal(cells.rename(columns={"Insured": "policies"}))
    path = write(tmp_path, cells.to_csv(index=False))
    options = {"method": "ml", "draws": 50, "families": "poisson-gamma", "max_years": 1}
    findings = bm.run(path, tmp_path / "out", exposure="Insured", **options).to_frame()
    assert findings["finding"][0].startswith("Do not use this table for single policyholders")


def test_average_amounts_are_noticed_when_sizes_are_fitted():
    rng = np.random.default_rng(1)
    claims = rng.poisson(0.5, 4000)
    frame = pd.DataFrame({"claims": claims, "amount": rng.gamma(2 * claims, 500)})
    averages = frame.assign(amount=frame["amount"] / np.maximum(claims, 1))
    assert bm.fit(averages, method="ml").converged
    with pytest.raises(bm.InputError, match="--amount-is average"):
        bm.fit(averages, method="ml", severity=True)
    fits = [
        bm.fit(data, method="ml", severity=True)
        for data in (frame, bm.read_portfolio(averages, amount_is="average"))
    ]
    np.testing.assert_allclose(*(fit.summary()["estimate"] for fit in fits), rtol=1e-6)


def test_bands_and_blank_levels():
    frame = table("age,claims 24.9,1 25,1 34,2 35,0 60,1 ,3")
    assert "--blank-level" in refusal(frame, bands="age=25,35,60")
    portfolio = bm.read_portfolio(frame, bands={"age": [25, 35, 60]}, blank_level="unknown")
    found = dict(zip(portfolio.segments["age"], portfolio.by_segment("claims"), strict=True))
    assert found == {"<25": 1, "25-35": 3, "35-60": 0, "60+": 1, "unknown": 3}
    narrow = pd.DataFrame({"x": np.float32([0.7, 0.9]), "claims": 1})
    assert list(bm.read_portfolio(narrow, bands="x=0.7,0.9").segments["x"]) == ["0.7-0.9", "0.9+"]
    names = bm.fit(portfolio, "poisson", method="ml").summary()["parameter"][1:]
    assert list(names) == ["age[25-35]", "age[35-60]", "age[60+]", "age[unknown]"]


def test_a_fit_reads_the_book_to_price_as_it_read_its_own(book, tmp_path):
    covers = pd.concat([book.assign(cover="TPL"), book.assign(cover="Fire", claims=0, amount=0)])
    raw = covers.assign(
        exposure=365 * covers["exposure"], amount=covers["amount"] / covers["claims"].clip(lower=1)
    )
    options = {"exposure_unit": "days", "amount_is": "average", "only": "cover=TPL"}
    fits = [
        bm.fit(bm.read_portfolio(data, bands="rate=0.3,0.5", **own), method="ml", severity=True)
        for data, own in ((book, {}), (raw, options))
    ]
    bm.save_fit(fits[1], tmp_path / "fit.nc")
    expected = bm.price(fits[0], book).to_frame()
    pd.testing.assert_frame_equal(
        bm.price(tmp_path / "fit.nc", raw).to_frame(), expected, rtol=1e-6
    )
    assert "rate=0.3-0.5" in bm.premium_table(fits[1], segment="rate=0.3").title
    with pytest.raises(bm.InputError, match="--exposure-unit years"):
        bm.price(fits[1], book, only="none")
    with pytest.raises(bm.InputError, match="--exposure-unit years"):
        bm.price(fits[1], raw.assign(exposure=3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bands": "age=35,25"}, "rising edges"),
        ({"bands": "age"}, "age=25,35,60"),
        ({"bands": {"age": range(600)}}, "limit of 500"),
        ({"only": "zone=nort"}, 'Did you mean "north"'),
        ({"only": "cover=TPL"}, "Unknown column"),
        ({"year_starts": "13-01"}, "MM-DD"),
        ({"exposure_unit": "weeks"}, "Choices: years"),
        ({"end": "year"}, "needs --start"),
        ({"start": "year"}, "no date"),
        ({"claim_id": "zone"}, "needs a --claims-file"),
    ],
)
def test_bad_options(options, message):
    assert message in refusal(table(MIDTERM), **options)


@pytest.mark.parametrize(("limit", "message"), [("PERIODS", "Periods"), ("COLUMNS", "Columns")])
def test_new_limits(limit, message, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, limit, 1)
    assert f"{message} in" in refusal(write(tmp_path, "year,claims\n2020,1\n2021,0\n"))


@pytest.mark.parametrize("command", ["fit", "compare", "backtest", "price", "run"])
def test_every_command_shows_the_reconciliation(command, cli, book, book_fit, tmp_path):
    raw = book.assign(cover=np.where(book["policy"] < "000100", "Fire", "TPL"))
    raw.loc[[500, 900], "exposure"] = -1
    raw.to_csv(path := tmp_path / "book.csv", index=False)
    bm.save_fit(book_fit, tmp_path / "fit.nc")
    quick = ["--method", "ml", "--draws", 50]
    arguments = {
        "price": [tmp_path / "fit.nc", path, "--out", tmp_path / "prices.csv"],
        "run": [
            path,
            "--out",
            tmp_path / "out",
            "--families",
            "poisson-ig",
            "--max-years",
            1,
            *quick,
        ],
        "backtest": [path],
    }.get(command, [path, *quick])
    options = [
        "--only",
        "cover=TPL",
        "--drop-invalid",
        "--show",
        "reconciliation",
        "--format",
        "csv",
    ]
    found = cli(command, *arguments, *options).frame
    parts = [raw, raw[raw["cover"] == "Fire"], raw[raw["exposure"] < 0]]
    parts.append(raw.drop([*parts[1].index, 500, 900]))
    assert list(found["stage"]) == ["read", "set aside", "set aside", "used"]
    assert list(found["rows"]) == list(map(len, parts))
    assert list(found["policies"]) == [3000, 100, 0, 2900]
    for column in ["exposure", "claims"] + ["amount"] * (command != "backtest"):
        np.testing.assert_allclose(found[column], [part[column].sum() for part in parts])
