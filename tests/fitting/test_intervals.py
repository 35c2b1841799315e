"""Estimates on a boundary, and intervals that cover as they claim."""

import numpy as np
import pandas as pd
import pytest
from conftest import cell
from scipy import optimize, stats

import bayesbm as bm
from benchmarks.coverage import NEAR_BOUNDARY, TRUE_MODELS, coverage, coverage_with_factors

UNDERDISPERSED, WEAK = [9000, 970, 30], [6980, 478, 24, 1]


def counts(policies):
    return pd.DataFrame({"claims": range(len(policies)), "policies": policies})


def profile_bound(policies, name):
    """The least shape or rate whose profile likelihood is within 1.92 of the greatest."""

    def profile(log_value):
        def negative(mean):
            shape = np.exp(log_value) * (1 if name == "shape" else mean)
            return (
                -stats.nbinom.logpmf(range(len(policies)), shape, shape / (shape + mean)) @ policies
            )

        return -optimize.minimize_scalar(negative, bounds=(0.01, 1), options={"xatol": 1e-9}).fun

    best = optimize.minimize_scalar(lambda x: -profile(x), bounds=(0, 14))
    fall = stats.chi2.ppf(0.95, 1) / 2
    return np.exp(optimize.brentq(lambda x: profile(x) + best.fun + fall, -3, best.x))


@pytest.mark.parametrize("method", ["ml", "moments"])
@pytest.mark.parametrize("policies", [UNDERDISPERSED, WEAK])
def test_an_estimate_near_the_boundary_gets_a_profile_interval(policies, method):
    fit = bm.fit(counts(policies), method=method)
    rows = fit.summary().set_index("parameter")
    for name in ("shape", "rate"):
        assert rows["lower"][name] == pytest.approx(profile_bound(policies, name), rel=2e-3)
    assert np.isinf(rows["upper"]).all() and rows["std_error"].isna().all()
    assert "profile likelihood" in fit.verdict and "boundary" in fit.verdict
    row = cell(bm.premium_table(fit), 1, 1)
    assert row["lower"] <= row["relativity"] <= row["upper"]
    shape, rate = rows["lower"]
    assert row["upper"] - 100 == pytest.approx(
        100 * ((1 + 1 / shape) / (1 + 1 / rate) - 1), rel=0.1
    )


def test_the_known_lower_end():
    assert bm.fit(counts(UNDERDISPERSED), method="ml").summary()["lower"][0] == pytest.approx(
        12.5, abs=0.05
    )


@pytest.mark.parametrize(
    "family", ["poisson-ig", "poisson-lognormal", "poisson-sichel", "geometric-beta"]
)
@pytest.mark.parametrize("policies", [UNDERDISPERSED, WEAK])
def test_every_family_s_interval_holds_its_estimate_and_is_open(family, policies, tmp_path):
    bm.save_fit(bm.fit(counts(policies), family, method="ml", draws=100), tmp_path / "fit.nc")
    rows = bm.load_fit(tmp_path / "fit.nc").summary()
    assert rows["estimate"].between(rows["lower"], rows["upper"]).all()
    assert ((rows["lower"] == 0) | np.isinf(rows["upper"])).any()
    assert not (rows["std_error"] > 10).any()


@pytest.mark.parametrize("family", ["poisson-gamma+varying", "poisson-ig+varying"])
@pytest.mark.parametrize("dispersions", [(1, 1, 1), (3, 9, 6)])
def test_a_slope_that_flat_rates_cannot_identify_is_held(family, dispersions):
    laws = {
        zone: stats.nbinom(1 / d, 1 / (1 + 0.5 * d))
        for zone, d in zip("abc", dispersions, strict=True)
    }
    data = pd.concat(
        counts((5000 * law.pmf(range(60))).round()).assign(zone=z) for z, law in laws.items()
    )
    fit = bm.fit(bm.read_portfolio(data, factors="zone"), family, method="ml", draws=100)
    slope = fit.summary().set_index("parameter").loc["heterogeneity_slope"]
    assert fit.converged and [slope["estimate"], slope["std_error"]] == pytest.approx([0, 1])
    assert any("held at 0" in text for text in fit.warnings)
    plain = bm.fit(fit.portfolio, family.removesuffix("+varying"), method="ml", draws=50)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood)
    assert bm.premium_table(fit).to_frame()[["risk_lower", "lower"]].notna().all(axis=None)


def test_the_moments_coefficients_allow_for_heterogeneity():
    rng = np.random.default_rng(1)
    zone = rng.choice(["a", "b"], 5000)
    data = pd.DataFrame(
        {"zone": zone, "exposure": 5, "claims": rng.poisson(rng.gamma(0.8, 2.5, 5000))}
    )
    groups = data.groupby("zone")["claims"]
    error = np.sqrt((groups.var() / groups.size() / groups.mean() ** 2).sum())
    row = bm.fit(bm.read_portfolio(data, factors="zone"), method="moments").summary().iloc[-1]
    assert row["std_error"] == pytest.approx(error, rel=0.07)


@pytest.mark.parametrize("method", ["ml", "moments"])
def test_point_methods_cover(method):
    # 25 or more of 30 has probability 0.997 at a true coverage of 95%.
    assert min(coverage_with_factors(30, method, 100).values()) >= 25 / 30
    for literal in (NEAR_BOUNDARY, TRUE_MODELS[-1]):
        found = coverage(literal, 30, method, 100)
        assert min(found["table"], found["parameters"]) >= 25 / 30
