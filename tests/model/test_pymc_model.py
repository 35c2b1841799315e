"""What `build_model` gives: the fit's posterior, open to PyMC's tools."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from conftest import GAMMA, PORTFOLIO_1, SIZES, cell, unfitted
from scipy import special

import bayesbm as bm
from bayesbm import limits
from bayesbm.model.optimise import Objective

pytestmark = pytest.mark.generation
FOUR = ["poisson-gamma", "geometric-beta", "poisson-ig", "exponential-invgamma"]
OPEN_TABLE = pd.DataFrame({"claims": ["0", "1", "2", "3+"], "policies": [30, 7, 4, 2]})


@pytest.fixture(scope="module")
def portfolios(book):
    small = book[:400]
    return {
        "table": bm.read_portfolio(OPEN_TABLE),
        "panel": bm.read_portfolio(small.drop(columns="rate")),
        "rated": bm.read_portfolio(small, factors="region,car"),
        "tariff": bm.read_portfolio(small.query("year == 2020"), tariff="rate"),
    }


def as_point(model, response, vector):
    return {
        model.rvs_to_values[model[name]].name: vector[place]
        for name, place in response.places.items()
    }


@pytest.mark.parametrize("policies", [None, 20])
@pytest.mark.parametrize(
    ("data", "family"),
    [
        ("table", "poisson-ig"),
        ("table", "geometric-beta"),
        ("table", "own-gamma"),
        ("panel", "geometric-beta"),
        ("panel", "exponential-invgamma"),
        ("rated", "poisson-gamma+varying"),
        ("rated", "own-gamma+varying"),
        ("tariff", "poisson-lognormal+varying"),
    ],
)
def test_the_model_has_the_fit_s_posterior(
    portfolios, data, family, policies, own_gamma, uncompiled
):
    portfolio, priors = portfolios[data], {"dispersion": "gamma:2,3"}
    likelihood = unfitted(portfolio, family, priors).likelihood
    response = likelihood.response
    objective = Objective(likelihood, np.ones(response.size))
    model = bm.build_model(portfolio, family, priors=priors, policies=policies)
    density, gradient = model.compile_logp(), model.compile_dlogp()
    gaps = []
    for vector in np.random.default_rng(1).normal(-0.5, 0.4, (3, response.size)):
        value, slopes = objective(vector)
        gaps.append(density(as_point(model, response, vector)) - value)
        assert gradient(as_point(model, response, vector)) == pytest.approx(slopes, abs=1e-4)
    assert np.ptp(gaps) < 1e-6
    if policies is None and response.is_frequency:
        assert gaps[0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("data", "family"),
    [
        *(("panel", name) for name in FOUR),
        ("table", "poisson-gamma"),
        ("table", "geometric-beta"),
        ("rated", "poisson-gamma+varying"),
        ("rated", "poisson-lognormal"),
        ("tariff", "poisson-sichel"),
        ("tariff", "poisson-exponential"),
    ],
)
def test_explicit_risks_integrate_to_the_closed_form(portfolios, data, family, uncompiled):
    """Policy by policy, so the two forms have one posterior whatever the hyperpriors."""
    response = unfitted(portfolios[data], family).response
    marginal, explicit = (
        bm.build_model(portfolios[data], family, explicit=flag) for flag in (False, True)
    )
    latent = explicit.free_RVs[-1]
    parts = explicit.compile_logp([latent, *explicit.observed_RVs], sum=False)
    closed = marginal.compile_logp(marginal.observed_RVs, sum=False)
    policies, nodes = len(explicit.coords["policy"]), np.arange(-22, 12, 0.1)
    for vector in np.random.default_rng(2).normal(-0.8, 0.3, (2, response.size)):
        point, terms = as_point(marginal, response, vector), []
        for node in nodes:
            own = {explicit.rvs_to_values[latent].name: np.full(policies, node)}
            prior, observed = parts(point | own)
            terms.append(prior + observed.reshape(policies, -1).sum(axis=1))
        integrals = special.logsumexp(terms, axis=0) + np.log(0.1)
        assert integrals == pytest.approx(closed(point)[0], abs=1e-6)


@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.parametrize("family", FOUR)
def test_the_default_priors_simulate_finite_books(portfolios, family, explicit, uncompiled):
    model = bm.build_model(portfolios["panel"], family, explicit=explicit)
    trace = pm.sample_prior_predictive(600, model, random_seed=1)
    (name,) = trace["prior_predictive"].data_vars
    books = trace["prior_predictive"][name].to_numpy()
    assert books.shape[2:] == trace["observed_data"][name].shape
    assert np.isfinite(books).all() and books.min() >= 0
    if name == "claims":
        assert not books[..., model["exposure"].get_value() == 0].any()


@pytest.mark.parametrize("family", ["poisson-ig+varying", "own-gamma+varying"])
def test_a_simulated_book_has_the_real_one_s_claims(book, family, own_gamma, uncompiled):
    portfolio = bm.read_portfolio(book, factors="region,car")
    fit = bm.fit(portfolio, family, method="laplace", draws=100)
    model = bm.build_model(portfolio, family)
    trace = fit.to_arviz(draws=30)
    books = pm.sample_posterior_predictive(trace, model, random_seed=1, progressbar=False)
    claims = books["posterior_predictive"]["claims"]
    assert claims.dims == ("chain", "draw", "policy", "spell")
    assert model["observed_claims"].get_value().sum() == book["claims"].sum()
    assert model["exposure"].get_value().sum() == pytest.approx(book["exposure"].sum())
    assert claims.sum().item() / 30 == pytest.approx(book["claims"].sum(), rel=0.02)
    by_policy = book.groupby("policy")["claims"].sum()
    assert claims.sum("spell").var().item() == pytest.approx(by_policy.var(), rel=0.15)
    ours = trace["log_likelihood"]["claims"].to_numpy()
    theirs = pm.compute_log_likelihood(
        trace, model=model, extend_inferencedata=False, progressbar=False
    )
    np.testing.assert_allclose(theirs["claims"], ours, atol=1e-6)


def test_pymc_samples_both_forms_to_our_posterior():
    book = bm.simulate("poisson-gamma:shape=1.5,rate=2", 60, 4, seed=3)
    priors = {"dispersion": "gamma:4,5"}
    ours = bm.fit(book, priors=priors, method="laplace")
    for explicit in (False, True):
        with bm.build_model(book, priors=priors, explicit=explicit):
            trace = pm.sample(3000, tune=400, chains=2, cores=1, random_seed=1, progressbar=False)
        theirs = bm.from_draws(trace, book)
        for name in ("mean", "dispersion"):
            expected, found = (
                np.log(fit.idata["posterior"][name].values) for fit in (ours, theirs)
            )
            assert found.mean() == pytest.approx(expected.mean(), abs=0.15 * expected.std())
            assert found.std() == pytest.approx(expected.std(), rel=0.1)
    assert "reach no premium: unit_risk, risk" in theirs.verdict
    first = trace["posterior"]["risk"].isel(policy=0).mean().item()
    assert first == pytest.approx(cell(bm.premium_table(ours), 4, 0)["premium"], rel=0.08)


def test_its_graph_names_the_family_the_data_and_the_dimensions(portfolios, uncompiled):
    drawn = pm.model_to_graphviz(bm.build_model(portfolios["rated"], "poisson-ig")).source
    assert all(word in drawn for word in ("PoissonIG", "exposure", "rating_terms", "spell (4)"))


def test_new_data_can_be_set(uncompiled):
    with bm.build_model(bm.simulate(GAMMA, 50), priors={"mean": "lognormal:0,0.001"}):
        more = {"exposure": np.full(4000, 3.0), "observed_claims": np.zeros(4000, int)}
        pm.set_data(more, coords={"policy": np.arange(4000)})
        books = pm.sample_prior_predictive(20, random_seed=1)["prior_predictive"]["claims"]
    assert books.sizes["policy"] == 4000
    assert books.mean("policy").median().item() == pytest.approx(3, rel=0.05)


def test_a_large_book_is_observed_in_a_stated_sample(uncompiled):
    with pytest.warns(UserWarning, match="a random sample of 10,000 of the 149,473 policies"):
        model = bm.build_model(PORTFOLIO_1)
    assert model["observed_claims"].get_value().mean() == pytest.approx(0.225, abs=0.02)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        whole = bm.build_model(PORTFOLIO_1, policies=200_000)
    assert len(whole.coords["policy"]) == 149_473 and not whole.potentials


def test_what_cannot_be_built_says_why(portfolios, own_gamma, monkeypatch):
    with pytest.raises(bm.InputError, match="no PyMC distribution for the risk"):
        bm.build_model(portfolios["table"], "own-gamma", explicit=True)
    nil = bm.simulate(SIZES, 20).assign(claims=2, amount=[0.0] + [10.0] * 19)
    with pytest.raises(bm.InputError, match="cost nothing in all for 1 of"):
        bm.build_model(bm.read_portfolio(nil, amount_is="total"), FOUR[3], explicit=True)
    with pytest.raises(bm.InputError, match="policies must be between 0 and 5,000,000"):
        bm.build_model(portfolios["table"], policies=10**9)
    monkeypatch.setattr(limits, "SINGLE_SPELLS", 100)
    with pytest.raises(bm.InputError, match="Policies × spells"):
        bm.build_model(portfolios["panel"])
