import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import GAMMA, PORTFOLIO_1, ROOT, SIZES, cell, unfitted
from scipy import optimize, special, stats

import bayesbm as bm
from bayesbm import generations
from bayesbm.generations import inference_data
from bayesbm.model.literals import parse_literal
from benchmarks.coverage import TRUE_MODELS, coverage

pytestmark = pytest.mark.quick


def estimates(fit):
    return fit.summary().set_index("parameter")["estimate"]


@pytest.mark.parametrize(
    ("family", "open_cell", "parameters", "log_likelihood"),
    [
        ("poisson-gamma", "exact", (0.7667, 3.4053), -87302.845),
        ("poisson-gamma", "tail", (0.7661, 3.4027), -87301.094),
        ("geometric-beta", "exact", (30.59, 6.662), -87278.324),
        ("geometric-beta", "tail", (30.33, 6.604), -87275.578),
        ("poisson-ig", "exact", (0.2251, 1.3891), -87267.514),
        ("poisson-ig", "tail", (0.2252, 1.3910), -87264.763),
    ],
)
def test_maximum_likelihood_on_portfolio_1(family, open_cell, parameters, log_likelihood):
    fit = bm.fit(bm.read_portfolio(PORTFOLIO_1, open_cell=open_cell), family, method="ml")
    assert list(estimates(fit)) == pytest.approx(parameters, rel=2.5e-4)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)


def test_maximum_likelihood_on_portfolio_2():
    portfolio = bm.read_portfolio(ROOT / "data" / "portfolio-2.csv", open_cell="exact")
    assert list(estimates(bm.fit(portfolio, method="ml"))) == pytest.approx(
        [0.8194, 10.3752], rel=1e-4
    )


@pytest.mark.parametrize(
    "literal",
    [
        *TRUE_MODELS,
        "poisson-lognormal:mean=0.3,dispersion=1",
        "poisson-sichel:mean=0.4,dispersion=2,order=0.3",
        "poisson-exponential:rate=4",
    ],
)
def test_nuts_recovers_simulated_parameters(literal):
    truth = parse_literal(literal)
    data = bm.simulate(truth, 4000, 3, seed=5)
    fit = bm.fit(data, truth.name, draws=200, chains=2)
    summary = fit.summary().set_index("parameter")
    for name, value in truth.parameters().items():
        assert abs(summary.loc[name, "estimate"] - value) < 3 * summary.loc[name, "std_error"]


@pytest.mark.generation
def test_nuts_and_laplace_agree_with_a_posterior_on_a_grid():
    table = pd.DataFrame({"claims": ["0", "1", "2", "3+"], "policies": [300, 70, 22, 9]})
    log_mean, log_dispersion = np.meshgrid(np.linspace(-1.8, -0.4, 150), np.linspace(-5, 2, 300))
    shape = np.exp(-log_dispersion)
    law = stats.nbinom(shape, shape / (shape + np.exp(log_mean)))
    density = 300 * law.logpmf(0) + 70 * law.logpmf(1) + 22 * law.logpmf(2) + 9 * law.logsf(2)
    density += (
        stats.norm.logpdf(log_mean, -2.3, 2)
        + stats.gamma(3, scale=0.5).logpdf(1 / shape)
        + log_dispersion
    )
    weights = special.softmax(density)
    mean = (weights * log_dispersion).sum()
    spread = np.sqrt((weights * (log_dispersion - mean) ** 2).sum())
    for method in ("nuts", "laplace"):
        fit = bm.fit(table, method=method, priors={"dispersion": "gamma:3,2"})
        draws = np.log(fit.idata.posterior["dispersion"].to_numpy())
        assert fit.converged
        assert [draws.mean(), draws.std()] == pytest.approx([mean, spread], abs=0.1 * spread)


@pytest.mark.parametrize("literal", TRUE_MODELS)
def test_both_intervals_cover_as_they_claim(literal):
    found = coverage(literal, portfolios=30, method="laplace", draws=100)
    # 25 or more of 30 has probability 0.997 at a true coverage of 95%.
    assert min(found["table"], found["parameters"]) >= 25 / 30
    assert found["own risk"] == pytest.approx(0.95, abs=0.01)


def test_moments_are_the_textbook_estimators():
    data = bm.simulate(GAMMA, 20_000, severity=SIZES, seed=2)
    mean, variance = data["claims"].mean(), data["claims"].var(ddof=0)
    found = estimates(bm.fit(data, method="moments"))
    assert list(found) == pytest.approx([mean**2 / (variance - mean), mean / (variance - mean)])
    sizes = bm.simulate(SIZES, 5000, seed=2)
    law = stats.lomax(
        *estimates(bm.fit(sizes, "exponential-invgamma", method="moments")).to_numpy()[[0, 0, 1]]
        * [1, 0, 1]
    )
    assert [law.mean(), law.var()] == pytest.approx(
        [sizes["amount"].mean(), sizes["amount"].var(ddof=0)]
    )


def test_the_currency_does_not_matter():
    data = bm.simulate(SIZES, 300, 2, seed=4)
    small, large = (
        estimates(
            bm.fit(
                data.assign(amount=data["amount"] * unit), "exponential-invgamma", method="laplace"
            )
        )
        for unit in (1, 1e4)
    )
    assert list(large / small) == pytest.approx([1, 1e4], rel=1e-5)


@pytest.mark.parametrize("family", ["poisson-gamma", "poisson-ig"])
@pytest.mark.parametrize("method", ["ml", "moments", "nuts"])
def test_no_overdispersion_gives_a_warning_and_a_flat_table(family, method):
    table = pd.DataFrame(
        {"claims": range(5), "policies": (1e5 * stats.binom.pmf(range(5), 40, 0.008)).round()}
    )
    result = bm.premium_table(bm.fit(table, family, method=method, draws=200, chains=2))
    assert any("no over-dispersion" in text for text in result.warnings)
    assert cell(result, 1, 1)["relativity"] == pytest.approx(100, abs=2)


@pytest.mark.generation
def test_loo_counts_policies_as_arviz_does_on_expanded_data():
    import arviz

    claims = np.repeat([0, 1, 2, 3, 7], [120, 40, 12, 5, 1])
    fit = bm.fit(pd.DataFrame({"claims": claims}), method="laplace", draws=500)
    shape, rate = (fit.idata.posterior[name].to_numpy()[..., None] for name in ("shape", "rate"))
    pointwise = xr.Dataset(
        {
            "claims": (
                ("chain", "draw", "policy"),
                stats.nbinom.logpmf(claims, shape, rate / (1 + rate)),
            )
        }
    )
    groups = {"posterior": fit.groups()["posterior"], "log_likelihood": pointwise}
    theirs = arviz.loo(inference_data(groups), reff=1.0, pointwise=True)
    ours = bm.compare([fit]).to_frame().iloc[0]
    # ArviZ 1 renamed the values, and its releases differ in whether the variance is over n − 1.
    each = np.asarray(theirs.elpd_i if hasattr(theirs, "elpd_i") else theirs.loo_i)
    expected = [each.sum(), np.sqrt(len(claims) * each.var())]
    assert [ours["elpd"], ours["se"]] == pytest.approx(expected, abs=0.02)


@pytest.mark.generation
def test_checks_tell_a_good_model_from_a_bad_one():
    data = bm.simulate(GAMMA, 20_000, 3, seed=6)
    good, bad = (
        bm.fit(data, family, method="laplace", draws=250) for family in ("poisson-gamma", "poisson")
    )
    assert not bm.predictive_check(good).warnings
    assert "does not reproduce" in bm.predictive_check(bad).warnings[0]
    assert bm.predictive_check(good).to_frame()["expected"].sum() == pytest.approx(20_000)
    assert set(bm.hyperprior_check(good).to_frame()["verdict"]) == {"the data decide"}
    forced = bm.fit(data, method="laplace", draws=250, priors={"dispersion": "lognormal:1,0.05"})
    assert "hyperpriors influence" in bm.hyperprior_check(forced).notes[0]


def test_a_failed_fit_says_so_in_what_is_made_from_it():
    fit = bm.fit(bm.read_portfolio(PORTFOLIO_1, open_cell="exact"), draws=50, chains=2)
    assert not fit.converged
    for result in (
        bm.premium_table(fit),
        bm.prior_sensitivity(fit),
        bm.class_scale(fit, "brazil"),
        bm.pool_experts([fit, GAMMA]),
    ):
        assert "failed its diagnostics" in result.warnings[0]


def test_a_poor_laplace_approximation_is_refused(monkeypatch):
    monkeypatch.setattr(generations, "pareto_smooth", lambda w: (0 * w, np.array([0.9])))
    with pytest.raises(bm.InputError, match=r"k-hat 0\.90"):
        bm.fit(PORTFOLIO_1, method="laplace")


@pytest.mark.generation
def test_the_pymc_model_is_the_posterior():
    model = bm.build_model(pd.DataFrame({"claims": [0, 0, 1, 3]}))
    found = model.compile_logp(mode="FAST_COMPILE")(
        {"mean_log__": np.log(0.5), "dispersion_log__": np.log(2.0)}
    )
    expected = stats.nbinom.logpmf([0, 0, 1, 3], 0.5, 0.5).sum()
    expected += stats.norm.logpdf(np.log([0.5, 2]), [-2.3, -0.7], [2, 2.5]).sum()
    assert found == pytest.approx(expected)


@pytest.mark.generation
def test_the_seed_decides_whatever_arviz_s_settings():
    import arviz

    def outputs(seed):
        fit = bm.fit(
            pd.DataFrame({"claims": [0] * 50 + [1] * 9 + [2, 2, 4]}), draws=60, chains=2, seed=seed
        )
        return pd.concat(
            [fit.summary(), bm.premium_table(fit).to_frame(), bm.compare([fit]).to_frame()]
        )

    first = outputs(1)
    settings = {"stats.ci_prob": 0.5, "data.index_origin": 1, "data.sample_dims": ["sample"]}
    with arviz.rc_context({key: v for key, v in settings.items() if key in arviz.rcParams}):
        pd.testing.assert_frame_equal(outputs(1), first, check_exact=True)
    assert not outputs(2).equals(first)


@pytest.mark.parametrize("varying", [False, True])
def test_factors_against_a_likelihood_written_row_by_row(book, varying):
    design = np.c_[
        np.ones(len(book)),
        book["car"] == "small",
        book["region"] == "north",
        book["region"] == "west",
    ]
    policy = pd.factorize(book["policy"])[0]
    claims, years = (np.bincount(policy, book[column]) for column in ("claims", "exposure"))

    def negative(vector):
        means = book["exposure"] * np.exp(design @ vector[:4])
        expected = np.bincount(policy, means)
        shape = np.exp(vector[4] + varying * vector[5] * np.log(expected / years))
        rows = book["claims"] * np.log(means) - special.gammaln(book["claims"] + 1)
        mixed = special.gammaln(shape + claims) - special.gammaln(shape) + shape * np.log(shape)
        return -(rows.sum() + (mixed - (shape + claims) * np.log(shape + expected)).sum())

    best = optimize.minimize(negative, np.zeros(6))
    fit = bm.fit(
        bm.read_portfolio(book, factors="car,region"),
        "poisson-gamma" + "+varying" * varying,
        method="ml",
    )
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert list(estimates(fit)[["car[small]", "region[north]", "region[west]"]]) == pytest.approx(
        best.x[1:4], abs=1e-4
    )


def test_formula_tariff_and_numeric_factors_agree(book):
    data = book.assign(log_rate=np.log(book["rate"]))
    by_formula = bm.fit(data, formula="~ log(rate)", method="ml")
    by_column = bm.fit(bm.read_portfolio(data, factors="log_rate"), method="ml")
    assert by_formula.log_likelihood == pytest.approx(by_column.log_likelihood)
    assert estimates(by_column)["log_rate"] == pytest.approx(1, abs=0.1)
    by_tariff = bm.fit(bm.read_portfolio(data, tariff="rate"), method="ml")
    assert 0 <= by_column.log_likelihood - by_tariff.log_likelihood < 3
    premium = cell(bm.premium_table(by_tariff, segment="tariff=0.3"), 0, 0)["premium"]
    assert premium == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize(
    "formula", ["~ I(__import__('os').getpid())", "~ I(rate.__class__)", "~ eval(rate)"]
)
def test_a_formula_cannot_run_code(book, formula):
    with pytest.raises(bm.InputError, match="not allowed"):
        bm.fit(book, formula=formula, method="ml")


def test_awkward_factors(book):
    rare = book.assign(
        region=book["region"].mask((book.index < 30) & (book["claims"] == 0), "isle")
    )
    fit = bm.fit(bm.read_portfolio(rare, factors="region"), method="ml")
    assert fit.converged and -3 < estimates(fit)["region[isle]"] < 0
    assert any("region[isle]" in text for text in fit.warnings)
    twins = bm.read_portfolio(
        book.assign(zone=book["region"].str.upper()), factors="car,region,zone"
    )
    with pytest.raises(bm.InputError, match="collinear or constant: region, zone"):
        bm.fit(twins, method="ml")
    with pytest.raises(bm.InputError, match=r"holds region and car\. Give --factors region:car\."):
        bm.fit(bm.read_portfolio(book, factors="region,car,region:car"), method="ml")
    with pytest.raises(bm.InputError, match="cannot take rating factors"):
        bm.fit(bm.read_portfolio(book, factors="car"), "geometric-beta")


@pytest.mark.parametrize("zones", [2, 60])
@pytest.mark.parametrize("family", ["poisson-gamma+varying", "poisson-ig", "poisson-lognormal"])
def test_the_hessian_is_the_likelihood_s_second_difference(book, family, zones):
    rng = np.random.default_rng(zones)
    data = book[:1500].assign(zone=rng.integers(0, zones, 1500), age=rng.integers(20, 24, 1500) / 9)
    portfolio = bm.read_portfolio(data, factors="zone,age", categorical="zone")
    likelihood = unfitted(portfolio, family).likelihood
    vector, first, second = rng.normal(0, 0.3, (3, likelihood.response.size))
    corners = vector + 1e-3 * np.array([[1, 1], [-1, -1], [1, -1], [-1, 1]]) @ [first, second]
    expected = likelihood.totals(corners) @ [1, 1, -1, -1] / 4e-6
    assert first @ likelihood.hessian(vector) @ second == pytest.approx(expected, rel=1e-4)


def test_hundreds_of_levels_have_their_textbook_estimates_and_errors():
    zone = np.arange(30_000) % 300
    data = pd.DataFrame(
        {"zone": zone, "claims": np.random.default_rng(1).poisson(0.5 + zone / 300)}
    )
    portfolio = bm.read_portfolio(data, factors="zone", categorical="zone")
    table = bm.fit(portfolio, "poisson", method="ml", draws=50).summary().set_index("parameter")
    table = table.loc[[f"zone[{level}]" for level in range(1, 300)]]
    base, *others = data.groupby("zone")["claims"].sum()
    np.testing.assert_allclose(table["estimate"], np.log(others) - np.log(base), atol=1e-6)
    np.testing.assert_allclose(table["std_error"], np.sqrt(1 / base + 1 / np.array(others)), 1e-6)
