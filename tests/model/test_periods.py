"""Histories keep their periods, and a policy's price depends on nothing but that policy."""

import numpy as np
import pandas as pd
import pytest
from conftest import quick_costs, table
from scipy import special, stats

import bayesbm as bm
from bayesbm import limits

PAIR = ["geometric-beta", "poisson-gamma"]


def panel(claims, **columns):
    policies, years = claims.shape
    names = {
        "policy": np.repeat(np.arange(policies), years),
        "year": np.tile(np.arange(years), policies),
    }
    return pd.DataFrame({**names, **columns, "claims": claims.ravel()})


def geometric_counts(seed):
    rng = np.random.default_rng(seed)
    return rng.geometric(rng.beta(30.6, 6.66, (10_000, 1)), (10_000, 5)) - 1


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_every_family_is_scored_on_the_yearly_counts(seed):
    claims = geometric_counts(seed)
    fits = [bm.fit(panel(claims), family, method="ml") for family in PAIR]
    (alpha, beta), (shape, rate) = (fit.summary()["estimate"] for fit in fits)
    total = claims.sum(axis=1)
    geometric = special.betaln(alpha + 5, beta + total) - special.betaln(alpha, beta)
    poisson = stats.nbinom.logpmf(total, shape, rate / (rate + 5))
    poisson += stats.multinomial.logpmf(claims, total, [0.2] * 5)
    assert [fit.log_likelihood for fit in fits] == pytest.approx([geometric.sum(), poisson.sum()])
    found, gaps = bm.compare(fits).to_frame(), geometric - poisson
    assert list(found["family"]) == PAIR and found["elpd_diff"][1] > 250
    assert [found["elpd_diff"][1], found["se_diff"][1]] == pytest.approx(
        [gaps.sum(), 100 * gaps.std()]
    )


def test_a_very_large_book_keeps_what_scoring_needs(monkeypatch):
    data = panel(geometric_counts(1))
    whole = bm.read_portfolio(data)
    monkeypatch.setattr(limits, "PERIOD_ROWS", 100)
    compact = bm.read_portfolio(data)
    assert len(compact.records.periods) < len(whole.records.periods) / 3
    assert any("only the periods with claims" in note for note in compact.notes)
    pd.testing.assert_frame_equal(
        *(bm.compare(p, PAIR, method="ml").to_frame() for p in (whole, compact))
    )


def test_fits_to_other_yearly_counts_are_not_compared():
    counts = np.array([[2, 0], [0, 0], [1, 0]]), np.array([[1, 1], [0, 0], [1, 0]])
    with pytest.raises(bm.InputError, match="same observations"):
        bm.compare([bm.fit(panel(own), "poisson", method="ml") for own in counts])


def test_records_give_back_every_period(book):
    portfolio = bm.read_portfolio(book, factors="region,car")
    records = portfolio.records
    copies = records.policies["policies"].to_numpy(int)[records.periods["record"]]
    rows = records.periods.loc[records.periods.index.repeat(copies)].rename(
        columns={"period": "year"}
    )
    rows = rows.join(portfolio.segments, on="segment")
    columns = ["year", "region", "car", "exposure", "claims", "amount"]
    assert sorted(rows[columns].to_numpy().tolist()) == sorted(book[columns].to_numpy().tolist())
    assert len(portfolio.histories) < len(records.policies)


@pytest.fixture(scope="module")
def moving_tariff():
    rng = np.random.default_rng(1)
    tariff = rng.choice([0.05, 0.1, 0.2, 0.4], (4000, 4))
    spread = 0.8 * (tariff.mean(axis=1, keepdims=True) / 0.2) ** -0.7
    rows = panel(rng.poisson(tariff * rng.gamma(1 / spread, spread)), tariff=tariff.ravel())
    rows = rows.assign(amount=rng.gamma(rows["claims"], 3000 / rng.gamma(4, 1, 4000).repeat(4)))
    rows = rows[rows["year"] >= rng.integers(0, 4, 4000).repeat(4)]
    portfolio = bm.read_portfolio(rows, tariff="tariff")
    return rows, bm.fit(portfolio, "poisson-gamma+varying", method="ml", draws=50, severity=True)


@pytest.mark.parametrize("collective", ["net", "kamps:2", "balanced:3"])
def test_a_policy_s_row_is_the_same_alone_as_in_any_book(moving_tariff, collective):
    rows, fit = moving_tariff
    # The first two have the same a priori claims, in two years and in three.
    twins = table("policy,year,tariff -1,2,0.2 -1,3,0.1 -2,1,0.1 -2,2,0.1 -2,3,0.1").astype(float)
    rows = pd.concat([twins.assign(claims=0, amount=0), rows[rows["policy"] < 40]]).astype(
        {"policy": int}
    )
    options = {"intervals": True, "collective": collective}
    together = bm.price(fit, rows, **options).to_frame().set_index("policy")
    assert together["relativity"].between(together["lower"], together["upper"]).all()
    for policy in [-1, -2, *together.nlargest(2, "claims").index]:
        alone = bm.price(fit, rows[rows["policy"] == policy], **options).to_frame()
        np.testing.assert_allclose(alone.iloc[0, 1:].astype(float), together.loc[policy], rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1e6])
@pytest.mark.parametrize("sizes", ["auto", "exponential-invgamma"])
def test_prices_are_free_of_the_unit_of_money(book, sizes, unit):
    def prices(data):
        return bm.price(quick_costs(data, "region,car", size_family=sizes), data).frame["premium"]

    found = prices(book.assign(amount=unit * book["amount"]))
    np.testing.assert_allclose(found / unit, prices(book), rtol=1e-6)


def test_the_latest_row_within_a_period_sets_the_factors(book_fit):
    rows = table(
        "policy,year,from,exposure,claims,region,car "
        "A,2022,2022-07-01,0.5,0,north,large A,2022,2022-01-01,0.5,0,west,large"
    )
    by_date, by_line = (bm.price(book_fit, rows, severity=False, start=s) for s in ("from", None))
    rates = [
        bm.price(book_fit, rows[n : n + 1], severity=False).to_frame()["base_rate"][0]
        for n in (0, 1)
    ]
    assert [own.to_frame()["base_rate"][0] for own in (by_date, by_line)] == rates
    assert not by_date.warnings and "--start" in by_line.warnings[0]


def test_a_backtest_uses_earlier_rows_within_the_holdout():
    rng = np.random.default_rng(1)
    claims = rng.poisson(rng.gamma(1, 0.5, (1500, 1)), (1500, 4))
    days = np.tile(["2019-01-01", "2019-07-01", "2020-01-01", "2020-07-01"], 1500)
    data = panel(claims, date=days, exposure=0.5).drop(columns="year")
    shape, rate = bm.fit(data[data["date"] < "2020"], method="ml").summary()["estimate"]
    predicted = 0.5 * (shape + claims.cumsum(axis=1)[:, 1:3]) / (rate + np.array([1, 1.5]))
    held = claims[:, 2:]
    deviance = 2 * (stats.poisson.logpmf(held, held) - stats.poisson.logpmf(held, predicted)).mean()
    found = bm.backtest(data, families=["poisson-gamma"]).to_frame()
    assert found["deviance"].iloc[-1] == pytest.approx(deviance)


def test_a_backtest_adds_up_a_period_s_rows_and_ignores_next_year_s(book):
    half = book.assign(exposure=book["exposure"] / 2, claims=book["claims"] // 2, amount=0.0)
    rest = half.assign(claims=book["claims"] - half["claims"], amount=book["amount"])
    stated = book[:5].assign(year=2023, exposure=0, claims=0, amount=0.0)
    frames = (
        bm.backtest(d, families=PAIR).to_frame() for d in (book, pd.concat([half, rest, stated]))
    )
    pd.testing.assert_frame_equal(*frames)


@pytest.mark.parametrize(
    ("periods", "options", "held", "label"),
    [
        (["2022Q1", "2022Q2", "2022Q3"], {}, 1, "2022Q3"),
        (["2021-03-01", "2021-09-01", "2022-03-01"], {}, 1, "2022"),
        (["2021-03-01", "2021-09-01", "2022-03-01"], {"year_starts": "07-01"}, 2, "2021/22"),
        (["2018/19", "2019/20", "2020/21"], {"holdout": "2019/20"}, 1, "2019/20"),
    ],
)
def test_the_holdout(periods, options, held, label):
    data = pd.DataFrame({"policy": 1, "period": periods, "exposure": 0.25, "claims": 1})
    result = bm.backtest(data, families=["poisson"], **options)
    assert result.title == f"Backtest on {label}" and result.notes[1].startswith(f"{held} row")
