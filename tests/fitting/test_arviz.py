"""To ArviZ by policy, and back from a user's own draws."""

import warnings

import arviz
import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import GAMMA, PORTFOLIO_1, cell, costed_book
from scipy import signal, stats

import bayesbm as bm
from bayesbm.generations import inference_data

pytestmark = pytest.mark.generation
IS_FIRST = arviz.__version__.startswith("0.")
TABLE = pd.DataFrame({"claims": ["0", "1", "2", "3", "4+"], "policies": [400, 120, 40, 12, 9]})


def pointwise_loo(trace, name="claims"):
    found = arviz.loo(trace, var_name=name, pointwise=True)
    return np.asarray(found.loo_i if IS_FIRST else found.elpd_i)


@pytest.fixture(scope="module")
def rated(book):
    return bm.read_portfolio(book[:1500], factors="region,car")


@pytest.fixture(scope="module")
def rated_fit(rated):
    return bm.fit(
        rated,
        "poisson-gamma+varying",
        method="laplace",
        draws=250,
        severity=True,
        size_family="exponential-invgamma",
    )


def test_arviz_ranks_a_count_table_as_we_do():
    portfolio = bm.read_portfolio(TABLE)
    fits = [bm.fit(portfolio, name, draws=300) for name in ("poisson-gamma", "poisson-ig")]
    traces = {fit.family: fit.to_arviz() for fit in fits}
    ours = bm.compare(fits).to_frame().set_index("family")
    for name, trace in traces.items():
        each = pointwise_loo(trace)
        assert len(each) == 581
        assert each.sum() == pytest.approx(ours["elpd"][name], abs=0.02)
        assert np.sqrt(581 * each.var()) == pytest.approx(ours["se"][name], abs=0.02)
    assert list(arviz.compare(traces).index) == list(ours.index)
    trace = traces["poisson-gamma"]
    shape, rate = (float(trace["posterior"][name][2, 7]) for name in ("shape", "rate"))
    law = stats.nbinom(shape, rate / (1 + rate))
    expected = np.repeat([*law.logpmf(range(4)), law.logsf(3)], TABLE["policies"])
    assert np.sort(trace["log_likelihood"]["claims"][2, 7]) == pytest.approx(np.sort(expected))


@pytest.mark.parametrize("name", ["claims", "amount"])
def test_arviz_s_loo_on_a_panel_is_ours(rated_fit, name):
    fit = rated_fit if name == "claims" else rated_fit.severity
    each, ours = pointwise_loo(fit.to_arviz(), name), bm.compare([fit]).to_frame().iloc[0]
    found = [each.sum(), np.sqrt(len(each) * each.var())]
    assert found == pytest.approx([ours["elpd"], ours["se"]], abs=0.05)


def test_an_amount_is_scored_as_the_total_that_it_is(rated_fit):
    trace = rated_fit.severity.to_arviz(draws=50)
    shape, scale = (float(trace["posterior"][name][0, 7]) for name in ("shape", "scale"))
    amounts, claims = trace["observed_data"]["amount"], trace["constant_data"]["claims"]
    expected = stats.betaprime.logpdf(amounts, claims, shape, scale=scale)
    np.testing.assert_allclose(trace["log_likelihood"]["amount"][0, 7], expected)


def test_replicates_are_policies_like_the_observed(rated_fit, book):
    trace = rated_fit.to_arviz(draws=200)
    observed = book[:1500].groupby("policy")["claims"].sum()
    assert sorted(trace["observed_data"]["claims"].to_numpy()) == sorted(observed)
    replicates = trace["posterior_predictive"]["claims"]
    assert float(replicates.mean()) == pytest.approx(observed.mean(), rel=0.03)
    assert float((replicates == 0).mean()) == pytest.approx((observed == 0).mean(), abs=0.03)
    matplotlib.use("agg")
    if IS_FIRST:
        assert arviz.plot_ppc(trace, num_pp_samples=5).lines
    else:
        assert arviz.plot_ppc_rootogram(trace, backend="matplotlib").viz["figure"].item().axes
    xr.testing.assert_equal(
        replicates, rated_fit.to_arviz(draws=200)["posterior_predictive"]["claims"]
    )


def test_a_large_book_gives_a_stated_sample_and_scales_its_whole_likelihood(quick_fit):
    with pytest.warns(UserWarning, match="a random sample of 10,000 of the 149,473 policies"):
        quick_fit.to_arviz(draws=5)
    trace = quick_fit.to_arviz(policies=1500)
    assert trace["log_likelihood"].attrs["policies"].startswith("a random sample of 1,500")
    each, ours = pointwise_loo(trace), bm.compare([quick_fit]).to_frame()["elpd"][0] / 149_473
    assert each.mean() == pytest.approx(ours, abs=3 * each.std() / np.sqrt(1500))
    check = bm.hyperprior_check(quick_fit).to_frame().set_index("parameter")
    for part in ("prior", "likelihood"):
        found = arviz.psens(trace, component=part) if IS_FIRST else arviz.psense(trace, group=part)
        assert float(found["shape"]) == pytest.approx(check[part]["shape"], rel=0.05)


def test_what_arviz_cannot_have_is_refused(book_fit, quick_fit):
    with pytest.raises(bm.InputError, match="by ml has no posterior"):
        book_fit.to_arviz()
    with pytest.raises(bm.InputError, match="Policies × draws"):
        bm.fit(PORTFOLIO_1, method="laplace").to_arviz(policies=149_473)


def test_draws_come_back_as_the_same_tables_scales_and_prices(rated_fit, rated, book, tmp_path):
    draws = rated_fit.groups()["posterior"].isel(term=[2, 0, 1]).transpose("term", "draw", "chain")
    back = bm.from_draws(draws, rated, rated_fit.family, severity=rated_fit.severity.idata)
    bm.save_fit(back, tmp_path / "own.nc")
    by_own_names = bm.from_draws(draws.drop_vars(["mean", "dispersion"]), rated, rated_fit.family)
    assert by_own_names.vectors == pytest.approx(rated_fit.vectors)
    for analysis in (
        lambda fit: bm.premium_table(fit, segment="region=west"),
        lambda fit: bm.prior_sensitivity(fit, max_years=1, segment="car=small", draws=20),
        lambda fit: bm.class_scale(fit, "brazil"),
        lambda fit: bm.price(fit, book[:200]),
    ):
        expected = analysis(rated_fit).to_frame()
        pd.testing.assert_frame_equal(analysis(tmp_path / "own.nc").to_frame(), expected)
    assert bm.hyperprior_check(back) is None
    assert not any("much worse" in text for text in back.all_warnings())


def assumed(fit):
    return [text for text in fit.all_warnings() if "come from a fit with" in text]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"next_level": 1.5}, "next_level=1.5"),
        ({"next_level": "+150%"}, 'next_level="+150.00000000%"'),
        ({"inflation": "-10%"}, "inflation=-0.1, money_year=2023"),
        ({"deductible": 200, "large_loss": 1500}, "deductible=200, large_loss=1500"),
    ],
)
def test_the_way_back_takes_what_draws_do_not_hold_or_says_that_it_is_lost(options, named):
    rows, family = costed_book(policies=400)[0], "poisson-gamma+trend"
    given = {"size_family": "gamma", "large_loss": "none"} | options
    fit = bm.fit(rows, family, method="laplace", draws=100, severity=True, **given)
    draws = {"draws": fit.idata, "data": rows, "family": family, "severity": fit.severity.idata}
    back, bare = bm.from_draws(**draws, **given), bm.from_draws(**draws, size_family="gamma")
    pd.testing.assert_frame_equal(bm.price(back, rows).frame, bm.price(fit, rows).frame)
    assert not assumed(back)
    (warning,) = assumed(bare)
    assert f"a fit with {named}, and" in warning and warning in bm.price(bare, rows).warnings


def test_options_that_the_draws_have_no_use_for_are_refused(rated_fit, rated):
    with pytest.raises(bm.InputError, match="no draws of a size law"):
        bm.from_draws(rated_fit.idata, rated, rated_fit.family, deductible=100)
    with pytest.raises(bm.InputError, match=r"needs a model with \+trend"):
        bm.from_draws(rated_fit.idata, rated, rated_fit.family, next_level=1.1)
    sizes = bm.fit(rated, "gamma", method="laplace", draws=50).idata
    with pytest.raises(bm.InputError, match="is a size family"):
        bm.from_draws(sizes, rated, "gamma", next_level=1.1)
    with pytest.raises(bm.InputError, match="name their size_family"):
        bm.from_draws(rated_fit.idata, rated, rated_fit.family, severity=sizes)


def test_arviz_is_told_when_the_amounts_are_not_those_of_the_file():
    rows = costed_book(law="lognormal", policies=400)[0]
    whole, capped = (
        bm.fit(rows, "lognormal", method="laplace", draws=50, large_loss=cap)
        for cap in ("none", 2000)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        seen = whole.to_arviz()["observed_data"]["amount"]
    assert seen.sum().item() == pytest.approx(rows["amount"].sum())
    with pytest.warns(UserWarning, match="as they were fitted, with large_loss=2000,"):
        seen = capped.to_arviz()["observed_data"]["amount"]
    assert seen.sum().item() == pytest.approx(rows["amount"].clip(0, 2000 * rows["claims"]).sum())


def test_one_chain_has_the_effective_size_that_arviz_gives_it():
    noise = signal.lfilter([1], [1, -0.95], np.random.default_rng(3).normal(0, 0.01, (2, 1, 2000)))
    shape, rate = ((("chain", "draw"), own) for own in np.exp(noise) * [[[2]], [[8]]])
    draws = xr.Dataset({"shape": shape, "rate": rate})
    found = bm.from_draws(draws, bm.simulate(GAMMA, 500)).summary().set_index("parameter")
    assert found["ess_bulk"]["shape"] == pytest.approx(arviz.ess(draws)["shape"].item())
    assert np.isfinite(found["r_hat"]).all()


def own_draws(**values):
    noise = np.random.default_rng(1).normal(0, 0.01, (len(values), 4, 500))
    pairs = zip(values.items(), noise, strict=True)
    return xr.Dataset({k: (("chain", "draw"), v * np.exp(own)) for (k, v), own in pairs})


def test_a_table_from_draws_by_hand():
    draws = own_draws(shape=2, rate=8, spare=1)
    fit = bm.from_draws(draws, bm.simulate(GAMMA, 2000))
    expected = ((draws["shape"] + 3) / (draws["rate"] + 2)).mean().item()
    assert cell(bm.premium_table(fit), 2, 3)["premium"] == pytest.approx(expected)
    assert fit.converged and not fit.warnings and fit.verdict.endswith("no premium: spare.")


def test_a_failed_verdict_still_names_the_variables_that_were_left():
    draws = own_draws(mean=0.25, dispersion=0.5, spare=1)
    stuck = draws.assign(mean=draws["mean"] * (1 + 0.02 * draws["chain"]))
    fit = bm.from_draws(stuck, bm.simulate(GAMMA, 2000))
    assert not fit.converged and "R-hat reaches" in fit.verdict
    assert fit.verdict.endswith("no premium: spare.")


def test_doubtful_draws_say_so_in_the_table():
    book = bm.simulate(GAMMA, 2000)
    assert (
        "much worse"
        in bm.premium_table(bm.from_draws(own_draws(shape=2, rate=4), book)).warnings[0]
    )
    draws = own_draws(mean=0.25, dispersion=0.5)
    stuck = draws.assign(mean=draws["mean"] * (1 + 0.02 * draws["chain"]))
    assert "R-hat reaches" in bm.from_draws(stuck, book).verdict
    statistics = xr.Dataset({"diverging": draws["draw"] + draws["chain"] == 0}).drop_vars(
        ["chain", "draw"], errors="ignore"
    )
    diverged = inference_data({"posterior": draws, "sample_stats": statistics})
    assert "1 transitions diverged" in bm.premium_table(bm.from_draws(diverged, book)).warnings[0]


@pytest.mark.parametrize(
    ("change", "family", "message"),
    [
        (lambda d: d.to_dict(), "", "This dict does not"),
        (lambda d: d.drop_vars(["mean", "rate"]), "", "mean and dispersion, or shape and rate"),
        (lambda d: d.assign(mean=-d["mean"]), "", '"mean" is not a positive number in 1,000'),
        (lambda d: d.assign(mean=d["mean"] + 0 * d["coefficient"]), "", "one number in each draw"),
        (lambda d: d.drop_vars("term"), "", r"these terms: region\[north\].*They have 0, 1, 2"),
        (lambda d: d.isel(term=[0, 1]), "", "these terms"),
        (lambda d: d.isel(draw=slice(10)), "", "at least 50 draws"),
        (lambda d: d.drop_vars("heterogeneity_slope"), "", 'needs draws of "heterogeneity_slope"'),
        (lambda d: d, "poisson-gamma", r"name the family poisson-gamma\+varying"),
        (lambda d: own_draws(size=900, dispersion=0.3), "exponential-invgamma", "shape and scale"),
    ],
)
def test_draws_that_cannot_be_priced_are_refused(rated_fit, rated, change, family, message):
    with pytest.raises(bm.InputError, match=message):
        bm.from_draws(change(rated_fit.groups()["posterior"]), rated, family or rated_fit.family)
