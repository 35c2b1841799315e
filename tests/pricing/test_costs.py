"""Premiums in money: they add up, and amounts move them only as far as sizes persist."""

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, SIZES, cell, claim_prices, costed_book, quick_costs
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import bayesbm as bm
from bayesbm import limits


def income(fit, rows, **options):
    priced = bm.price(fit, rows, **options).frame
    return priced["premium"] @ priced["years"]


@pytest.fixture(scope="module")
def lasting():
    rows, listing, means = costed_book(spread=0.8, rate=1.0, years=6, dear=2)
    return rows, listing, means, quick_costs(rows, "zone")


@pytest.mark.parametrize("law", ["gamma", "lognormal", "pareto"])
@pytest.mark.parametrize("form", ["panel", "listing", "one total"])
def test_sizes_that_do_not_persist_earn_nothing_and_add_up(law, form):
    rows, listing, _ = costed_book(law=law, dear=3)
    cost, options = rows["amount"].sum(), {}
    means = rows.groupby("zone")["amount"].sum() / rows.groupby("zone")["claims"].sum()
    if form == "listing":
        rows, options = rows.drop(columns=["claims", "amount"]), {"claims_file": listing}
    elif form == "one total":
        rows = rows.groupby(["policy", "zone"], as_index=False)[["claims", "amount"]].sum()
        rows["exposure"] = 4
    fit = quick_costs(rows, "zone", **options)
    assert "earn no credibility" in fit.severity.notes[1]
    assert income(fit, rows, **options) == pytest.approx(cost, rel=1e-9)
    prices = claim_prices(fit, rows, **options)
    np.testing.assert_allclose(prices, np.tile(prices[:2], len(prices) // 2), rtol=1e-12)
    # Under a heavy tail, the cap spreads some of the dear zone's cost.
    assert prices[:2] == pytest.approx(means.to_numpy(), rel=0.03 if law == "gamma" else 0.25)


def test_premiums_follow_sizes_that_persist(lasting):
    rows, _, means, fit = lasting
    prices = claim_prices(fit, rows)
    assert fit.severity.family == "gamma+lasting"
    # Bühlmann's premium with the true structure is the best linear one.
    sums, prior = rows.groupby("policy")[["claims", "amount"]].sum(), np.tile([1e3, 2e3], 1500)
    constant = np.exp(0.64) / 2 / np.expm1(0.64)
    best = (constant * prior + sums["amount"]) / (constant + sums["claims"])
    slope, best_slope = (np.polyfit(own, means, 1)[0] for own in (prices, best))
    assert slope == pytest.approx(best_slope, abs=0.1)
    assert np.mean((prices - means) ** 2) < 1.15 * np.mean((best - means) ** 2)
    assert income(fit, rows) == pytest.approx(rows["amount"].sum(), rel=1e-9)


def test_a_heavy_tail_under_a_cap_does_not_favour_frequent_claimants():
    rows, listing, _ = costed_book(law="lognormal", spread=0.8, policies=6000, rate=0.8)
    claims, rows = rows.groupby("policy")["claims"].sum().to_numpy(), rows[["policy", "year"]]
    fit = quick_costs(rows, claims_file=listing, size_family="lognormal+lasting", large_loss=2000)
    prices = claim_prices(fit, rows, claims_file=listing)
    assert prices[claims > 5].mean() == pytest.approx(prices[claims == 0].mean(), rel=0.03)


@pytest.mark.parametrize("law", ["gamma", "lognormal"])
def test_a_deductible_leaves_each_segment_its_own_share_of_paid_claims(law, tmp_path):
    rows, listing, _ = costed_book(law=law, dear=2, rate=1)
    paid = (listing["amount"] - 1500).clip(lower=0).groupby(listing["policy"] % 2).mean()
    rows = rows[["policy", "year", "zone"]]
    bm.save_fit(
        quick_costs(rows, "zone", listing, deductible=1500, large_loss="none"),
        path := tmp_path / "f.nc",
    )
    prices = claim_prices(path, rows, claims_file=listing)
    assert prices[:2] == pytest.approx(paid.to_numpy(), rel=0.02 if law == "gamma" else 0.1)
    sizes = bm.load_fit(path).severity
    tables = [bm.premium_table(sizes, segment={"zone": zone}).frame["premium"][0] for zone in "ab"]
    assert tables == pytest.approx(prices[:2])


def test_the_total_is_right_with_a_threshold_and_policies_that_move():
    rows = costed_book(dear=4)[0].eval("amount = amount + 2000 * claims")
    rows["zone"] = rows["zone"].mask(rows["year"] == 2023, "b")
    fit = quick_costs(rows, "zone", threshold=2000, inflation="0.1%")
    assert bm.price(fit, rows, collective="esscher:0.1").premium_to_cost == pytest.approx(1)
    with pytest.raises(bm.InputError, match="are the periods such years"):
        bm.price(fit, rows.eval("year = year - 2019"))


def test_experts_can_hold_a_size_fit(lasting):
    sizes = lasting[-1].severity
    pooled = bm.pool_experts([sizes, sizes], amounts=[1e6], max_claims=1).frame["premium"]
    own = bm.premium_table(sizes, amounts=[1e6], max_claims=1).frame["premium"]
    np.testing.assert_allclose(pooled, own, rtol=0.01)


def test_a_listing_of_one_year_shows_persistence():
    rows, listing, means = costed_book(spread=0.8, rate=2, years=1)
    rows = rows[["policy", "year"]]
    fit = quick_costs(rows, claims_file=listing)
    assert np.corrcoef(claim_prices(fit, rows, claims_file=listing), means)[0, 1] > 0.65


def test_a_dear_year_is_not_persistence():
    rows, listing, _ = costed_book(rate=2, years=2)
    listing["amount"] *= np.where(listing["year"] == 2021, 3, 1)
    fit = quick_costs(rows[["policy", "year"]], claims_file=listing)
    assert fit.severity.family == "gamma"


@pytest.mark.parametrize("is_listed", [False, True])
def test_a_price_by_hand_with_every_option(is_listed):
    """Policies move between zones, have two rows in a year, nil claims and a recovery."""
    rows, listing, _ = costed_book(spread=0.7, policies=600, rate=0.8, dear=2)
    rows["zone"] = rows["zone"].mask((rows["policy"] % 7 == 0) & (rows["year"] > 2021), "b")
    listing.loc[::11, "amount"] = 0
    listing["claims"] = 1
    keys = ["policy", "year", "zone"]
    claims = listing.merge(rows[keys])
    if not is_listed:
        claims = claims.groupby(keys, as_index=False).sum()
    data = pd.concat([rows[keys].assign(exposure=0.5)] * 2, ignore_index=True)
    options = {"claims_file": listing}
    if not is_listed:
        first = data[: len(rows)].merge(claims, how="left").fillna(0)
        first["amount"] += 100 * (first["claims"] > 0)
        later = data[len(rows) :].assign(claims=0, amount=-100.0 * (first["claims"] > 0).to_numpy())
        data, options = pd.concat([first, later]), {}
    costs = {"deductible": 200, "inflation": "10%", "money_year": 2025, "large_loss": 3000}
    fit = quick_costs(data, "zone", size_family="gamma+lasting", **costs, **options)

    own = fit.severity.summary().set_index("parameter")["estimate"]
    means = pd.Series({"a": own["mean"], "b": own["mean"] * np.exp(own["zone[b]"])})
    restated = claims["amount"] * 1.1 ** (2025 - claims["year"])
    cost = (restated - 200 * claims["claims"]).clip(lower=0)
    claims["relative"] = np.minimum(cost, 3000 * claims["claims"]) / claims["zone"].map(means)
    sums = claims[cost > 0].groupby("policy")[["claims", "relative"]].sum()
    sums = sums.reindex(range(600), fill_value=0) * own["persistence"]
    shares = 1 / (1 + sums["claims"])
    collective = shares @ sums["relative"] / (shares @ sums["claims"])
    factor = (collective + sums["relative"]) / (1 + sums["claims"])
    counts = fit.summary().set_index("parameter")["estimate"]
    rate = counts["shape"] / counts["rate"] * np.exp(counts["zone[b]"] * (rows["zone"] == "b"))
    by_policy = rows.assign(rate=rate, money=rate * rows["zone"].map(means)).groupby("policy")
    frequency = (counts["shape"] + by_policy["claims"].sum()) / (
        counts["shape"] + by_policy["rate"].sum()
    )
    if odds := fit.severity.response.size_risk.paid_log_odds:
        shares = special.expit(odds[0] + odds[1] * (rows["zone"] == "b"))
        by_policy = by_policy.obj.assign(money=by_policy.obj["money"] * shares).groupby("policy")
    loading = cost.sum() / (frequency * factor * by_policy["money"].sum()).sum()
    priced = bm.price(fit, data, **options)
    expected = loading * frequency * factor * by_policy["money"].last()
    np.testing.assert_allclose(priced.frame["premium"], expected, rtol=1e-7)
    assert priced.total_premium == pytest.approx(expected.sum())
    assert priced.premium_to_cost == pytest.approx(1)


@pytest.mark.parametrize("unit", [1e-3, 1 / 7, 1e6])
def test_the_unit_of_money_and_the_order_of_rows_do_not_matter(unit):
    rows, listing, _ = costed_book(law="lognormal", spread=0.9, policies=1500, rate=0.8, dear=2)
    rows = rows[["policy", "year", "zone"]]
    other = listing.assign(amount=listing["amount"] * unit).sample(frac=1, random_state=1)
    first, second = (
        claim_prices(quick_costs(rows, "zone", own), rows, claims_file=own)
        for own in (listing, other)
    )
    assert first.std() > 0.1 * first.mean()
    np.testing.assert_allclose(second, first * unit, rtol=1e-5)


@given(
    st.lists(
        st.tuples(
            st.integers(1, 3), st.sampled_from([-30, 0, 40, 55.5, 900, 1e6]), st.integers(1, 30)
        ),
        max_size=8,
    )
)
def test_any_small_book_adds_up(cells):
    table = pd.DataFrame([(0, 0, 200), (1, 9000, 1), *cells], columns=["claims", "amount", "n"])
    rows = table.loc[table.index.repeat(table["n"]), ["claims", "amount"]]
    fit = bm.fit(
        bm.read_portfolio(rows, amount_is="total"), "poisson", method="ml", draws=50, severity=True
    )
    assert fit.severity.converged
    assert income(fit, rows) == pytest.approx(rows["amount"].sum(), rel=1e-6)


@pytest.mark.parametrize("method", ["ml", "laplace", "moments"])
def test_fixed_benefits(method):
    rows = costed_book(policies=800)[0]
    rows["amount"] = rows["claims"] * rows["zone"].map({"a": 500, "b": 2000})
    fit = quick_costs(rows, "zone", method=method)
    low, high = claim_prices(fit, rows)[:2]
    assert high / low == pytest.approx(4, rel=2e-3)
    assert income(fit, rows) == pytest.approx(rows["amount"].sum())


def test_a_threshold_is_taken_off_the_law_and_kept_in_the_price():
    rows, listing, _ = costed_book()
    rows["amount"] += 2000 * rows["claims"]
    fit = quick_costs(rows, threshold=2000, large_loss="none")
    own = fit.severity.summary().set_index("parameter")["estimate"]
    assert [own["mean"], own["claim_shape"]] == pytest.approx(
        [listing["amount"].mean(), 2], rel=0.04
    )
    assert income(fit, rows) == pytest.approx(rows["amount"].sum())
    with pytest.raises(bm.InputError, match="below the --threshold of 2,500"):
        quick_costs(rows, threshold=2500)


def test_the_cap_is_printed_with_its_share_and_others_beside_it(cli, tmp_path):
    rows = costed_book(law="lognormal", spread=0.8, dear=2)[0]
    rows.to_csv(path := tmp_path / "book.csv", index=False)
    options = ["fit", path, "--factors", "zone", "--method", "ml", "--large-loss", 4000]
    share = (rows["amount"] - 4000 * rows["claims"]).clip(lower=0).sum() / rows["amount"].sum()
    outcome = cli(*options, "--show", "large-losses", "--format", "csv")
    assert "capped at 4,000.00 a claim" in outcome.err and f"{share:.1%} of the cost" in outcome.err
    table = outcome.frame
    assert table["cost_above"][table["chosen"]].item() == pytest.approx(share)
    capped, whole = (
        bm.price(quick_costs(rows, "zone", size_family="lognormal+lasting", large_loss=cap), rows)
        for cap in (4000, "none")
    )
    change = whole.frame["premium"] / capped.frame["premium"] - 1
    assert table["largest_rise"].iloc[-1] == pytest.approx(change.max(), rel=0.02)


def test_a_policy_gets_its_cell_of_the_table_in_its_own_segment(lasting, tmp_path):
    fit = lasting[-1]
    bm.save_fit(fit, path := tmp_path / "fit.nc")
    assert bm.load_fit(path).severity.notes == fit.severity.notes
    pd.testing.assert_frame_equal(bm.cost_check(bm.load_fit(path)).frame, bm.cost_check(fit).frame)
    for zone, amount in (("a", 700.0), ("b", 1e7)):
        one = pd.DataFrame({"zone": [zone], "claims": 2, "amount": amount, "exposure": 3})
        priced = bm.price(path, one, intervals=True).frame.iloc[0]
        table = bm.premium_table(fit, severity=path, segment={"zone": zone}, amounts=[amount])
        row = cell(table, 3, 2)
        assert list(priced[["premium", "relativity"]]) == pytest.approx(
            list(row[["premium", "relativity"]])
        )
        assert list(priced[["lower", "upper"]]) == pytest.approx(list(row[["lower", "upper"]]))
    balance = table.tables["balance"]["premium_to_claims"]
    np.testing.assert_allclose(balance, 1, rtol=1e-6)


def test_a_policyholder_s_own_interval_holds_their_mean_claim():
    sizes = bm.ExponentialInvGamma(shape=6, scale=5000)
    rows = bm.simulate(bm.PoissonGamma(5, 5), 4000, 4, severity=sizes)
    fit = quick_costs(rows, large_loss="none")
    found, true = (
        bm.premium_table(model, max_claims=3, amounts=[4000]).frame
        for model in (fit.severity, sizes)
    )
    for column in ("premium", "risk_lower", "risk_upper"):
        np.testing.assert_allclose(found[column], true[column], rtol=0.08)


@pytest.mark.parametrize("law", ["gamma", "lognormal"])
def test_principles_on_a_claim_s_size(law):
    rows = costed_book(law="lognormal")[0].query("claims < 2")
    fit = bm.fit(rows, law, method="ml", draws=50, large_loss=3000)
    capped = rows["amount"][rows["claims"] == 1].clip(upper=3000)
    variation = capped.var(ddof=0) / capped.mean() ** 2
    claim = stats.gamma(1 / variation, scale=variation)
    if law == "lognormal":
        claim = stats.lognorm(np.log1p(variation) ** 0.5, scale=(1 + variation) ** -0.5)
    net = bm.premium_table(fit).frame["premium"][0]
    expected = {
        "sd:0.5": claim.mean() + 0.5 * claim.std(),
        "ph:1.5": integrate.quad(lambda x: claim.sf(x) ** (1 / 1.5), 0, np.inf)[0],
        "modified-variance": claim.moment(2) / claim.mean(),
    }
    for principle, premium in expected.items():
        found = bm.premium_table(fit, principle=principle).frame["premium"][0]
        assert found / net == pytest.approx(premium, rel=1e-6)


@pytest.mark.parametrize("kind", ["distorted", "contamination", "unimodal"])
def test_sensitivity_takes_lasting_sizes(kind, lasting):
    fit = lasting[-1]
    frame = bm.prior_sensitivity(fit.severity, kind, max_claims=2, draws=5).frame
    assert (frame["premium_min"] <= frame["premium"]).all()
    assert (frame["premium"] <= frame["premium_max"]).all()


@pytest.mark.parametrize("size_family", [None, "exponential-invgamma"])
def test_linex_on_the_counts_does_not_lower_the_sizes(size_family):
    rows = costed_book(law="lognormal", spread=0.8)[0]
    fit = quick_costs(rows, size_family=size_family)
    net, linex = (bm.price(fit, rows, collective=c).total_premium for c in ("net", "linex:0.001"))
    assert 1 <= linex / net < 1.001
    table = bm.premium_table("poisson:mean=1", severity=SIZES, collective="linex:0.001")
    assert table.frame["premium"][0] == pytest.approx(1000)


def test_price_warns_when_a_released_fit_misses_the_cost():
    rows = costed_book(years=1, policies=8000)[0]
    rows.loc[rows["claims"].eq(1).idxmax(), "amount"] = 2e6
    priced = bm.price(quick_costs(rows, size_family="exponential-invgamma"), rows)
    share = priced.frame["premium"].sum() / rows["amount"].sum()
    assert share < 0.8 and f"Net premiums add up to {share:.1%}" in priced.warnings[-1]
    assert not [own for own in bm.price(quick_costs(rows), rows).warnings if "add up" in own]
    fixtures = ROOT / "tests" / "fixtures"
    old = pd.read_csv(fixtures / "book.csv").eval("amount = 2 * amount")
    assert "of this book's cost" in bm.price(fixtures / "format-1-pymc-5.nc", old).warnings[-1]


def test_a_very_large_book_keeps_its_amounts(lasting, monkeypatch):
    rows, *_, fit = lasting
    monkeypatch.setattr(limits, "PERIOD_ROWS", 100)
    large = quick_costs(rows, "zone")
    assert not large.portfolio.records.is_complete
    np.testing.assert_allclose(claim_prices(large, rows), claim_prices(fit, rows), rtol=1e-6)


def test_shape_and_scale_still_give_the_credibility_and_the_mean_claim(lasting):
    rows, *_, fit = lasting
    for own in (fit, quick_costs(rows, size_family="gamma")):
        known = own.summary().set_index("parameter")["estimate"]
        constant = known["severity_shape"] - 1
        table = bm.premium_table(
            own.severity, segment="zone=a" if own is fit else None, amounts=[1e-9]
        )
        premiums = table.frame["premium"]
        assert list(premiums) == pytest.approx(
            list(known["severity_scale"] / (constant + np.arange(5))), rel=1e-5
        )
        assert {"shape", "scale"} <= set(own.severity.groups()["posterior"])


def test_a_prior_of_the_papers_model_asks_for_that_model():
    fit = quick_costs(costed_book()[0], priors={"severity_dispersion": "gamma:2,2"})
    assert list(fit.severity.summary()["parameter"]) == ["shape", "scale"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"large_loss": "big"}, '"big" is not a number'),
        ({"large_loss": 0}, "must be above 0"),
        ({"inflation": 3}, "as 0.03 or 3%"),
        ({"inflation": 0.03}, "give --period"),
        ({"money_year": 2024}, "needs an --inflation"),
        ({"deductible": 1, "threshold": 1}, "not both"),
        ({"deductible": 1e9}, "No claim costs anything"),
        ({"size_family": "gama"}, 'Did you mean "gamma"'),
        ({"size_family": "gamma+lasting"}, "needs separate observations"),
        ({"size_family": "exponential-invgamma", "large_loss": 5}, "no cap"),
        ({"priors": {"severity_sigma": "gamma:2,2"}}, "Unknown parameter of the claim sizes"),
        ({"large_loss": 5, "severity": False}, "no claim sizes are being fitted"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(bm.InputError, match=message):
        quick_costs(costed_book(years=1, policies=300)[0].drop(columns="year"), **options)
