"""The first screen's numbers, against the rows and the closed forms."""

import re

import numpy as np
import pandas as pd
import pytest
from conftest import costed_book
from scipy import special

import bayesbm as bm


@pytest.fixture(scope="module")
def rows():
    found = costed_book(policies=4000, dear=2)[0]
    found = found[(found["policy"] % 7 > 0) | (found["year"] < 2023)]
    return found.assign(now=np.where(found["policy"] % 3, 500, 900), level=found["policy"] % 3)


@pytest.fixture(scope="module")
def result(rows, tmp_path_factory):
    folder = tmp_path_factory.mktemp("answers")
    rows.to_csv(folder / "book.csv", index=False)
    quick = {"families": ["poisson-gamma"], "method": "ml", "draws": 50}
    return bm.run(folder / "book.csv", folder / "out", factors="zone", present="now", **quick)


def said(result, topic):
    return result.frame.set_index("topic")["finding"][topic]


def test_a_claim_and_a_clean_year_in_money(result, rows):
    shape = result.fit.summary().set_index("parameter")["estimate"]["shape"]
    zone = result.steps["Bonus-malus table"].segment.removeprefix("zone=")
    new = pd.DataFrame({"policy": [1], "year": 2024, "zone": zone, "exposure": 0, "claims": 0})
    base = bm.price(result.fit, new.assign(amount=0)).frame["premium"][0]
    rate = bm.price(result.fit, new, severity=False).frame["premium"][0]
    clean = base * shape / (shape + rate * np.arange(6))
    text = said(result, "What a claim costs")
    assert f"pays {base:,.0f} a year" in text
    assert f"pays {clean[1] * (1 + 1 / shape):,.0f}, against {clean[1]:,.0f} without" in text
    assert f"costs it {clean[1:].sum() / shape:,.0f} in all" in text
    assert f"it pays {clean[5]:,.0f}." in said(result, "What a clean year earns")


def test_who_pays_more_is_what_price_gives_to_those_in_force(result, rows):
    prices = bm.price(result.fit, rows).frame
    prices = prices[prices["policy"].astype(int) % 7 > 0]
    table = result.tables["who-pays-more"].set_index("claims")
    groups = prices.groupby(prices["claims"].clip(upper=3))
    np.testing.assert_allclose(table["premium"][:4], groups["premium"].sum())
    np.testing.assert_allclose(table["base_premium"][:4], groups["base_rate"].sum())
    change = prices["premium"] - prices["base_rate"]
    assert table["maluses"]["all"] == pytest.approx(change.clip(lower=0).sum())
    assert f"{(change > 0).sum():,} of {len(prices):,} policies" in said(result, "Who pays more")


def study(folder, rows, fit, table):
    rows.to_csv(folder / "book.csv", index=False)
    (folder / "a.toml").write_text(
        f'[data]\nfile = "book.csv"\n[fit]\nmethod = "ml"\ndraws = 50\n{fit}\n[[table]]\n{table}'
    )
    return bm.run(folder / "a.toml", folder / "out")


def test_the_book_is_priced_as_the_leading_table_is(tmp_path):
    rows = costed_book(policies=1500)[0]
    table = 'severity = "fit"\nseverity_principle = "expected-value:0.3"\nnext_level = "+20%"'
    result = study(tmp_path, rows, 'families = "poisson-gamma+trend"', table)
    total = 1.3 * bm.price(result.fit, rows, next_level=1.2).total_premium
    assert result.tables["who-pays-more"]["premium"].iloc[-1] == pytest.approx(total)
    text = said(result, "Does the book add up")
    assert f"come to {total:,.0f} in the average money" in text and "earns 130% of" in text


@pytest.mark.parametrize(
    ("sizes", "table", "words"),
    [
        ("gamma", "", "in all."),
        ("gamma+lasting", "", "as amounts count too."),
        ("gamma+lasting", 'severity = "fit"\namounts = [700]', "of 700, as amounts count too."),
    ],
)
def test_the_size_of_the_claim_is_named_where_it_counts(tmp_path, sizes, table, words):
    rows = costed_book(policies=1500)[0]
    rows["amount"] *= 1 + rows["policy"] % 3
    result = study(tmp_path, rows, f'families = "poisson-gamma"\nsize_family = "{sizes}"', table)
    assert said(result, "What a claim costs").endswith(words)


def test_the_named_claim_leaves_the_premium_that_is_said(tmp_path):
    rows = costed_book(policies=1500)[0]
    rows["amount"] *= 1 + rows["policy"] % 3
    fit = 'families = "poisson-gamma"\nsize_family = "gamma+lasting"'
    result = study(tmp_path, rows, fit, 'target = "+20%"')
    found = re.search(
        r"it pays ([\d,]+), .* claim of ([\d,]+),", said(result, "What a claim costs")
    )
    premium, amount = (float(own.replace(",", "")) for own in found.groups())
    collective = re.search(r"price --collective (\S+)\.$", said(result, "What you chose"))[1]
    one = pd.DataFrame({"policy": [1], "year": 2023, "exposure": 1, "claims": 1, "amount": amount})
    priced = bm.price(result.fit, one, collective=collective).frame["premium"][0]
    assert priced == pytest.approx(premium, abs=0.6)


def test_interactions_do_not_pass_for_a_bonus_malus_that_predicts(tmp_path):
    rng, each = np.random.default_rng(1), np.arange(12_000)
    rows = pd.DataFrame({"policy": each, "year": 2022 + each // 6000, "a": each % 2})
    rows = rows.assign(a=rows["a"].map(dict(enumerate("xy"))), b=np.where(each % 4 < 2, "p", "q"))
    rows["claims"] = rng.poisson(np.where(each % 4 % 3, 0.1, 0.5) * rng.gamma(1, 1, len(each)))
    rows.to_csv(tmp_path / "a.csv", index=False)
    quick = {"families": ["poisson-gamma+pairs"], "method": "ml", "draws": 50}
    result = bm.run(tmp_path / "a.csv", tmp_path / "out", factors="a,b", **quick)
    assert result.steps["Backtest"].contest.claims.total == pytest.approx(0, abs=1e-6)
    assert said(result, "Did it predict better").startswith("Not tested")
    assert result.verdict.frame.set_index("check")["verdict"]["prediction"] == "not possible"


def test_a_renewal_says_what_it_assumed_and_run_can_settle_that(tmp_path, cli):
    rows = bm.simulate("poisson-gamma:shape=1,rate=5", 2000).drop(columns="risk").assign(crm=50)
    rows.to_csv(tmp_path / "a.csv", index=False)
    command = ["run", tmp_path / "a.csv", "--rules", "france", "--class", "crm", "--method", "ml"]
    command += ["--draws", 50, "--families", "poisson-gamma", "--out", tmp_path, "--format", "csv"]
    guessed, settled = (
        cli(*command, *more).frame.set_index("topic")["finding"]["Who pays more"]
        for more in ([], ["--assume", "years_at_50=3"])
    )
    assert f"{(rows['claims'] > 0).sum()} of 2,000" in guessed and "rests on assumed" in guessed
    assert f"{(rows['claims'] > 1).sum()} of 2,000" in settled


def test_a_target_keeps_a_loading():
    prior = bm.PoissonGamma(shape=2, rate=8)
    frame = bm.premium_table(prior, target="+15%", principle="expected-value:0.2").frame
    assert frame["premium"][[0, 2]].tolist() == pytest.approx([0.3, 0.3 * 1.15])


def by_hand(backtest, rows, present):
    """The gain over these premiums for the rows of 2023, and the claims where it charges more."""
    past, last = rows[rows["year"] < 2023], rows[rows["year"] == 2023]
    prices = bm.price(backtest.fits["poisson-gamma"], past, severity=False).frame
    model = prices.set_index(prices["policy"].astype(int))["premium"][last["policy"]].to_numpy()
    claims = last["claims"].to_numpy()
    model, present = (own * claims.sum() / own.sum() for own in (model, present(last).to_numpy()))
    gain = special.xlogy(claims, model / present).sum()
    return gain, claims[model > 1.1 * present].sum(), present[model > 1.1 * present].sum()


def test_the_backtest_against_the_present_relativities(rows, tmp_path):
    rows.drop(columns="amount").assign(now=rows["now"] / 500).to_csv(
        tmp_path / "a.csv", index=False
    )
    quick = {"families": ["poisson-gamma"], "method": "ml", "draws": 50}
    result = bm.run(tmp_path / "a.csv", tmp_path / "out", factors="zone", present="now", **quick)
    backtest = result.steps["Backtest"]
    gain, claims, expected = by_hand(backtest, rows, lambda last: last["now"])
    assert backtest.contest.claims.total == pytest.approx(gain)
    text = said(result, "Did it predict better")
    assert text.startswith("Yes") and f"had {claims:,} claims" in text
    assert f"against {expected:,.0f}." in text


def test_the_backtest_against_the_present_premiums_is_in_money(result, rows):
    contest, last = result.steps["Backtest"].contest, rows[rows["year"] == 2023]
    totals = contest.groups[["cost", "cost_by_model", "cost_at_present"]].sum()
    np.testing.assert_allclose(totals, last["amount"].sum())
    text = said(result, "Did it predict better")
    assert text.startswith("Yes") and "who would cost most" in text


def test_the_backtest_against_the_present_classes(rows, tmp_path):
    (tmp_path / "rules.csv").write_text("class,premium,0,1+\n0,80,0,2\n1,100,0,2\n2,150,1,2\n")
    rows.drop(columns="amount").to_csv(tmp_path / "book.csv", index=False)
    (tmp_path / "a.toml").write_text(
        '[data]\nfile = "book.csv"\n[fit]\nfamilies = "poisson-gamma"\nmethod = "ml"\ndraws = 50\n'
        '[[judge]]\nrules = "rules.csv"\nclass = "level"\n[backtest]'
    )
    backtest = bm.run(tmp_path / "a.toml", tmp_path / "out").steps["Backtest"]
    gain = by_hand(backtest, rows, lambda last: last["level"].map({0: 80, 1: 100, 2: 150}))[0]
    assert backtest.contest.claims.total == pytest.approx(gain)


@pytest.mark.parametrize("value", [0, -5, None])
def test_a_held_out_row_without_a_present_premium_is_named(rows, value):
    rows = rows.assign(now=rows["now"].mask(rows["policy"] == 1, value))
    with pytest.raises(bm.InputError, match='"now": 1 row has no positive premium'):
        bm.backtest(rows, present="now")


def test_a_typical_segment_leads_where_the_largest_is_not(tmp_path):
    rng, zone = np.random.default_rng(1), np.r_[np.zeros(3000), np.arange(18_000) % 9 + 1]
    claims = rng.poisson(0.05 * 1.3**zone * rng.gamma(1, 1, len(zone)))
    pd.DataFrame({"zone": zone, "claims": claims}).to_csv(tmp_path / "a.csv", index=False)
    quick = {"families": ["poisson-gamma"], "method": "ml", "draws": 50, "max_years": 1}
    result = bm.run(tmp_path / "a.csv", tmp_path / "out", factors="zone", **quick)
    assert result.steps["Bonus-malus table"].segment == "zone=0"
    assert "with zone=4 pays" in said(result, "What a claim costs")
