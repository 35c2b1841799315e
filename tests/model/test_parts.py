"""Trend, ageing and interactions in the likelihood, by every route."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from by_hand import at_estimate, follow
from conftest import unfitted
from hypothesis import given
from hypothesis import strategies as st

import bayesbm as bm
from bayesbm.fitting.native import subsampling
from bayesbm.model.parameters import table_rows
from bayesbm.model.terms.pairs import Pairs
from bayesbm.model.terms.year_levels import as_level
from benchmarks.panels import FACTORS, Truth

pytestmark = pytest.mark.quick

PAIRS = np.random.default_rng(0).normal(0, 0.3, (5, 4))
TRUTH = Truth(600, rate=0.6, ageing=0.7, levels=0.1 * np.arange(5), pairs=PAIRS)
ROWS = TRUTH.draw(1)
WHOLE = "poisson-gamma+varying+trend+ageing+pairs"
MODELS = [WHOLE, "poisson-gamma+trend", "poisson-gamma+ageing", "poisson-gamma+pairs"]


@pytest.fixture(scope="module")
def portfolio():
    return bm.read_portfolio(ROWS, factors=FACTORS)


def quick(data, family, **options):
    return bm.fit(data, family, **{"method": "ml", "draws": 50, **options})


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_is_the_paper_s_recursion(portfolio, name):
    fit = quick(portfolio, name)
    known = follow(at_estimate(fit), ROWS, 2020, fit.response.risk.reference)
    assert fit.converged and fit.family == name
    assert fit.log_likelihood == pytest.approx(known["log_likelihood"].sum(), rel=1e-10)
    each = fit.likelihood.pointwise(fit.centre[None], np.arange(len(fit.likelihood.weights)))[0]
    assert each @ fit.likelihood.weights == pytest.approx(fit.log_likelihood, rel=1e-12)


@given(st.floats(-4, 5), st.floats(-9, 3), st.floats(-9, 3))
def test_the_kernel_holds_at_extremes(log_mean, log_dispersion, log_forgetting):
    rows = ROWS[ROWS["policy"] < 40].copy()
    rows.loc[rows.index[:8], "claims"] = [900, 700, 0, 1, 2, 300, 0, 40]
    portfolio = bm.read_portfolio(rows)
    likelihood = unfitted(portfolio, "poisson-gamma+ageing").likelihood
    vector = np.array([log_mean, log_dispersion, log_forgetting])
    values = {name: own[0] for name, own in table_rows(likelihood.response, vector[None]).items()}
    found = likelihood.value_and_gradient(vector)[0]
    assert found == pytest.approx(follow(values, rows, 2020)["log_likelihood"].sum(), rel=1e-8)


@given(st.integers(0, 10**6), st.integers(1, 40))
def test_a_segment_is_in_the_cells_that_name_its_levels(portfolio, seed, count):
    pairs = unfitted(portfolio, "poisson-gamma+pairs").response.find(Pairs)
    segments = portfolio.segments.sample(count, replace=True, random_state=seed)
    segments.iloc[1::7, seed % 2] = "unseen"
    cells = [(*pair.factors, *pair.levels) for pair in pairs.pairs]
    expected = [
        [row[first] == one and row[second] == other for first, second, one, other in cells]
        for _, row in segments.iterrows()
    ]
    found = pairs.indicators(segments)
    np.testing.assert_array_equal(found.toarray(), expected)


def test_no_ageing_is_the_papers_model(portfolio):
    plain, aged = (quick(portfolio, name) for name in ("poisson-gamma", "poisson-gamma+ageing"))
    vector = np.insert(plain.centre, 2, -50)
    assert aged.likelihood.totals(vector[None])[0] == pytest.approx(plain.log_likelihood, rel=1e-12)


def test_suffixes_go_in_any_order(portfolio):
    assert unfitted(portfolio, "Poisson-Gamma+pairs+ageing+varying+trend").response.name == WHOLE


@pytest.mark.generation
def test_the_distribution_with_ageing_simulates_and_has_slopes(uncompiled):
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    make = bm.distribution("poisson-gamma+ageing").dist
    given = {"mean": 0.8, "dispersion": 0.5, "exposure": [1, 0.5, 1], "gap": [0, 1, 2]}
    books = pm.draw(make(**given, forgetting=0.3, shape=(200_000, 3)), random_seed=1)
    between = (
        0.5
        * np.outer(*[[0.8, 0.4, 0.8]] * 2)
        * np.exp(-0.3 * abs(np.subtract.outer(*[[0, 1, 3]] * 2)))
    )
    np.testing.assert_allclose(np.cov(books.T), between + np.diag([0.8, 0.4, 0.8]), atol=0.012)
    forgetting = pt.dscalar()
    density = pm.logp(make(**given, forgetting=forgetting), [2, 0, 1])
    both = pytensor.function([forgetting], [density, pytensor.grad(density, forgetting)])
    assert np.exp(both(0.3)[0]) == pytest.approx((books == [2, 0, 1]).all(axis=1).mean(), rel=0.05)
    assert both(0.3)[1] == pytest.approx((both(0.3001)[0] - both(0.2999)[0]) / 2e-4, rel=1e-5)


@pytest.fixture(scope="module")
def large():
    return bm.read_portfolio(replace(TRUTH, policies=6000).draw(3), factors=FACTORS)


@pytest.mark.generation
def test_a_subsampled_panel_gives_the_whole_book_s_posterior(large, monkeypatch, caplog):
    name = "poisson-gamma+trend+ageing"
    exact = bm.fit(large, name, method="laplace").summary()
    monkeypatch.setattr(subsampling, "_WORTH_IT", 3000)
    with caplog.at_level("INFO", "bayesbm"):
        fit = bm.fit(large, name)
    assert fit.converged and "The sampler worked on" in fit.verdict and "slower" not in caplog.text
    found = fit.summary()
    assert (abs(found["estimate"] - exact["estimate"]) < 0.12 * exact["std_error"]).all()
    np.testing.assert_allclose(found["std_error"], exact["std_error"], rtol=0.08)
    again = bm.from_draws(fit.idata, large, name)
    pd.testing.assert_frame_equal(bm.tariff(again).frame, bm.tariff(fit).frame)
    with pytest.raises(bm.InputError, match=r"name the family poisson-gamma\+trend\+ageing"):
        bm.from_draws(fit.idata, large, "poisson-gamma+trend")
    trace = fit.to_arviz(draws=50)
    scores = trace["log_likelihood"]["claims"].sum("policy").to_numpy()
    assert scores[0, 0] == pytest.approx(fit.likelihood.totals(fit.draws[:1])[0])
    simulated = trace["posterior_predictive"]["claims"].to_numpy()
    assert simulated.std() == pytest.approx(float(trace["observed_data"]["claims"].std()), rel=0.05)


def test_a_sample_that_misses_is_not_used(large, monkeypatch):
    posterior = quick(large, "poisson-gamma+ageing").density
    monkeypatch.setattr(subsampling, "_WORTH_IT", 3000)
    monkeypatch.setattr(subsampling, "TOLERANCE", 1e-9)
    assert subsampling.subsample(posterior).likelihood is posterior.likelihood


def test_each_part_is_recovered(large):
    fit = quick(large, "poisson-gamma+trend+ageing+pairs", draws=500)
    found = fit.summary().set_index("parameter")
    true = {"ageing": 0.7, "shape": 1.2, **{f"level[{2015 + n}]": 0.1 * (n - 4) for n in range(4)}}
    for name, value in true.items():
        assert abs(found["estimate"][name] - value) < 3 * found["std_error"][name], name
    pure = PAIRS - PAIRS.mean(axis=0) - PAIRS.mean(axis=1)[:, None] + PAIRS.mean()
    spread = fit.response.priors["interaction"].standard_deviation
    assert spread == pytest.approx(np.sqrt((pure**2).sum() / 12), rel=0.3)
    following = bm.tariff(fit).tables["levels"].iloc[-1]
    assert following["lower"] < np.exp(0.1) < following["upper"] and following["level"] > 1.06


def test_absent_parts_come_to_nothing():
    portfolio = bm.read_portfolio(Truth(6000).draw(2), factors=FACTORS)
    fit = quick(portfolio, "poisson-gamma+ageing+pairs", draws=200)
    ageing = fit.summary().set_index("parameter").loc["ageing"]
    assert fit.converged and ageing["upper"] == 1 and ageing["lower"] > 0.9
    assert fit.response.priors["interaction"].standard_deviation < 0.1
    given = quick(portfolio, "poisson-gamma+pairs", priors={"interaction": "normal:0,0.2"})
    assert str(given.response.priors["interaction"]) == "normal:0,0.2"


def test_moments_serve_a_trend_and_interactions(large):
    by_moments, by_ml = (
        quick(large, "poisson-gamma+trend+pairs", method=own).summary()[2:]
        for own in ("moments", "ml")
    )
    assert (abs(by_moments["estimate"] - by_ml["estimate"]) < 1.5 * by_ml["std_error"]).all()


def test_months_and_dates_count_by_the_policy_year():
    halves = [ROWS.assign(exposure=ROWS["exposure"] / 2) for _ in range(2)]
    halves[0]["claims"] = ROWS["claims"] // 2
    halves[1]["claims"] -= halves[0]["claims"]
    halves[0]["year"] = ROWS["year"].astype(str) + "-07-01"
    halves[1]["year"] = (ROWS["year"] + 1).astype(str) + "-01-01"
    dated, name = pd.concat(halves), "poisson-gamma+trend+ageing"
    split = quick(bm.read_portfolio(dated, period="year", year_starts="07-01"), name)
    whole = quick(ROWS, name)
    np.testing.assert_allclose(split.centre, whole.centre, atol=1e-5)
    assert split.response.year_levels.labels[-1] == "2020/21"
    prices = bm.price(split, dated).frame, bm.price(whole, ROWS).frame
    np.testing.assert_allclose(prices[0]["premium"], prices[1]["premium"], rtol=1e-5)


@pytest.mark.parametrize(
    ("rows", "options", "name", "message"),
    [
        (ROWS.query("year == 2016"), {}, "poisson-gamma+trend", "has one year"),
        (ROWS.query("year == 2016").drop(columns="year"), {}, "poisson-gamma+ageing", "no periods"),
        (ROWS.drop(columns="policy"), {}, "poisson-gamma+ageing", "seen in several years"),
        (ROWS.assign(exposure=1 / 12), {}, "poisson-gamma+ageing", "shorter than a year"),
        (
            ROWS.assign(year=ROWS["year"] % 10 * 50),
            {},
            "poisson-gamma+trend",
            "more than 100 years",
        ),
        (
            ROWS.assign(new=ROWS["year"] == 2019),
            {"factors": "new"},
            "poisson+trend",
            "told from new",
        ),
        (
            ROWS.assign(
                to=(ROWS["year"] + 2).astype(str) + "-12-31",
                since=ROWS["year"].astype(str) + "-01-01",
            )[["since", "to", "claims"]],
            {"start": "since", "end": "to"},
            "poisson+trend",
            "last several years",
        ),
        (ROWS, {}, "poisson-ig+ageing", "only a gamma belief"),
        (ROWS, {}, "geometric-beta+trend", r"cannot take \+trend"),
        (ROWS, {"factors": "zone"}, "poisson-gamma+pairs", "two rating factors"),
        (ROWS, {}, "poisson-gamma+aging", 'Did you mean "ageing"'),
    ],
)
def test_a_part_that_cannot_serve_says_why(rows, options, name, message):
    with pytest.raises(bm.InputError, match=message):
        quick(bm.read_portfolio(rows, **options), name)


def test_the_next_level_is_read_in_any_form():
    assert [as_level(own) for own in (1.05, "105%", "+5%", "-5%")] == [1.05, 1.05, 1.05, 0.95]
    for bad in ("5%", "15%", 3, 105, "much", "", "-0.05", "+1.05", -0.05):
        with pytest.raises(bm.InputError, match="next level"):
            as_level(bad)
