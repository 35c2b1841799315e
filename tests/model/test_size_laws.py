"""The size laws' likelihood against SciPy, and in each of its forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from conftest import costed_book
from scipy import optimize, stats

import bayesbm as bm
from bayesbm.fitting.native.compiled import CompiledDensity
from bayesbm.fitting.native.subsampling import Subsample
from bayesbm.model.optimise import Objective

NAMES = ["gamma", "lognormal", "gamma+lasting", "lognormal+lasting"]


def log_density(law, total, claims, mean, variation):
    if law == "gamma":
        return stats.gamma.logpdf(total, claims / variation, scale=mean * variation)
    square = np.log1p(variation / claims)
    return stats.lognorm.logpdf(total, square**0.5, scale=claims * mean * np.exp(-square / 2))


def by_hand(rows, law, means, variation, persistence):
    """Each policy's log likelihood, from Bühlmann's prediction and its mean squared error."""
    found = {}
    for policy, own in rows[rows["amount"] > 0].groupby("policy"):
        found[policy], count, relative = 0.0, 0, 0.0
        within = variation / (1 + persistence)
        for row in own.itertuples():
            weight = count * persistence / (1 + count * persistence)
            factor = 1 - weight + weight * relative / max(count, 1)
            error = within / row.claims + within * persistence * (1 - weight)
            mean = means[row.zone] * factor
            found[policy] += log_density(law, row.amount, row.claims, mean, error * row.claims)
            count, relative = count + row.claims, relative + row.amount / means[row.zone]
    return pd.Series(found)


@pytest.fixture(scope="module")
def rows():
    rows = costed_book(spread=0.6, policies=150, rate=0.9, dear=2)[0]
    moved = (rows["policy"] % 5 == 0) & (rows["year"] > 2021)
    return rows.assign(zone=rows["zone"].mask(moved, "b"))


@pytest.fixture(scope="module")
def portfolio(rows):
    return bm.read_portfolio(rows, factors="zone")


@pytest.mark.parametrize("name", NAMES)
def test_the_likelihood_and_its_slopes(name, rows, portfolio):
    fit = bm.fit(portfolio, name, method="ml", draws=50)
    own = fit.summary().set_index("parameter")["estimate"]
    means = {"a": own["mean"], "b": own["mean"] * np.exp(own["zone[b]"])}
    law = name.split("+")[0]
    variation = 1 / own["claim_shape"] if law == "gamma" else np.expm1(own["sigma"] ** 2)
    expected = by_hand(rows, law, means, variation, own.get("persistence", 0))
    assert fit.log_likelihood == pytest.approx(expected.sum(), abs=1e-3)
    likelihood, vector = fit.likelihood, fit.centre + 0.1
    each = likelihood.pointwise(fit.centre[None], np.arange(len(expected)))[0]
    np.testing.assert_allclose(np.sort(each), np.sort(expected), rtol=1e-9)
    slopes = optimize.approx_fprime(vector, lambda at: likelihood.totals(at[None])[0], 1e-7)
    np.testing.assert_allclose(likelihood.value_and_gradient(vector)[1], slopes, atol=1e-3)


def test_gamma_means_are_the_segments_mean_claims(rows, portfolio):
    own = bm.fit(portfolio, "gamma", method="ml").summary().set_index("parameter")["estimate"]
    sums = rows.groupby("zone")[["amount", "claims"]].sum()
    found = own["mean"] * np.exp([0, own["zone[b]"]])
    np.testing.assert_allclose(found, sums["amount"] / sums["claims"], rtol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_the_compiled_density_is_numpy_s(name, portfolio):
    posterior = bm.fit(portfolio, name, method="ml", draws=50, large_loss=2500).density
    mode = posterior.mode
    compiled = CompiledDensity(Subsample.whole(posterior.likelihood), mode)
    plain = Objective(posterior.likelihood, np.ones(compiled.size))
    for point in np.random.default_rng(1).normal(0, 2, (3, compiled.size)):
        value, slopes = plain(mode.vector + mode.whitening @ point)
        assert compiled(point)[0] == pytest.approx(value, abs=1e-6)
        np.testing.assert_allclose(compiled(point)[1], slopes @ mode.whitening, atol=1e-6)


def test_nuts_and_laplace_agree(portfolio):
    first, second = (bm.fit(portfolio, "gamma+lasting", method=m) for m in ("nuts", "laplace"))
    assert first.converged
    gaps = (first.centre - second.centre) / first.draws.std(axis=0)
    assert np.abs(gaps).max() < 0.1
    np.testing.assert_allclose(first.draws.std(axis=0), second.draws.std(axis=0), rtol=0.08)


@pytest.mark.generation
@pytest.mark.parametrize(("name", "policies"), [("gamma+lasting", 30), ("lognormal", None)])
def test_the_pymc_model_has_the_fit_s_posterior(name, policies, portfolio, uncompiled):
    fit = bm.fit(portfolio, name, method="laplace", draws=50)
    model = bm.build_model(portfolio, name, policies=policies)
    plain, vector = Objective(fit.likelihood, np.ones(len(fit.centre))), fit.centre + 0.2
    point = {f"{own}_log__": vector[at] for at, own in enumerate(fit.response.scalars)}
    point["coefficient"] = vector[-1:]
    assert model.compile_logp()(point) == pytest.approx(plain(vector)[0], abs=1e-3)
    np.testing.assert_allclose(model.compile_dlogp()(point), plain(vector)[1], atol=1e-3)
    books = pm.sample_prior_predictive(100, model, random_seed=1)["prior_predictive"]["amount"]
    assert np.isfinite(books).all()
    assert ((books > 0) == (model["claims"].get_value() > 0)).all()


@pytest.mark.generation
@pytest.mark.parametrize("law", ["gamma", "lognormal"])
def test_draws_have_the_stated_mean_variance_and_correlation(law, uncompiled):
    made = bm.distribution(f"{law}+lasting").dist(
        size=[100, 200, 100], claims=[1, 1, 0], variation=0.3, persistence=0.5, shape=(200_000, 3)
    )
    drawn = pm.draw(made, random_seed=1)
    np.testing.assert_allclose(drawn.mean(axis=0), [100, 200, 0], rtol=0.005)
    assert drawn[:, 0].var() == pytest.approx(0.3 * 100**2, rel=0.02)
    assert np.cov(drawn.T)[0, 1] == pytest.approx(0.3 * 100 * 200 / 3, rel=0.03)
    single = bm.distribution(law).dist(size=100, claims=[1, 4], variation=0.3)
    expected = log_density(law, np.array([50, 500]), np.array([1, 4]), 100, 0.3)
    np.testing.assert_allclose(pm.logp(single, [50, 500]).eval(), expected, rtol=1e-9)


@pytest.mark.generation
def test_arviz_and_the_way_back(rows, portfolio):
    import arviz as az

    fit = bm.fit(portfolio, "gamma+lasting", method="laplace", draws=200)
    trace, ours = fit.to_arviz(), bm.compare([fit]).frame["elpd"][0]
    theirs = az.loo(trace, var_name="amount")
    elpd = theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo
    assert elpd == pytest.approx(ours, abs=0.1)
    simulated = trace["posterior_predictive"]["amount"].sum("policy")
    assert simulated.min() < rows["amount"].sum() < simulated.max()
    counts = bm.fit(portfolio, method="laplace", draws=200).idata
    back = bm.from_draws(counts, portfolio, severity=fit.idata, size_family="gamma+lasting")
    np.testing.assert_allclose(back.severity.centre, fit.centre, atol=1e-12)
    assert bm.price(back, rows).premium_to_cost == pytest.approx(1)
    with pytest.raises(bm.InputError, match=r"name it gamma\+lasting"):
        bm.from_draws(fit.idata, portfolio, "gamma")
