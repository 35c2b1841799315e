"""One contract for every family, and their numbers against mpmath."""

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

import bayesbm as bm
from bayesbm.families import FAMILIES
from bayesbm.families.base import differentiate
from bayesbm.families.history import NEWCOMER, History

pytestmark = pytest.mark.quick

MODELS = [
    bm.Poisson(0.3),
    bm.PoissonGamma(0.8, 3.0),
    bm.PoissonExponential(5.0),
    bm.PoissonIG(0.3, 0.9),
    bm.PoissonLognormal(0.3, 0.9),
    bm.PoissonSichel(0.3, 1.2, 0.4),
    bm.PoissonDiscrete([0.1, 0.4, 1.0], [5, 4, 1]),
    bm.GeometricBeta(12.0, 3.0),
    bm.ExponentialInvGamma(6.0, 5000.0),
    bm.ParetoUniform(3.0, 10.0),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)


def test_every_family_is_held_to_the_contract():
    assert {model.name for model in MODELS} == set(FAMILIES)


@each_model
def test_kernel_and_moments_are_integrals_of_the_prior(model):
    history = History.of(3, 2, 4.0 if model.name == "pareto-uniform" else 2500.0)

    def integral(power):
        def log_term(x):
            return model.outcome.log_likelihood(x, history) + power * x

        if (atoms := model.atoms()) is not None:
            return np.exp(log_term(np.log(atoms[0][0]))) @ atoms[1]
        centre = float(np.mean(model.locate()[0]))
        top = min(centre + 15, np.log(model.outcome.risk_limit(history)[0]))
        return integrate.quad(
            lambda x: np.exp(log_term(x) + model.log_density(x)).item(),
            centre - 30,
            top,
            epsabs=0,
            epsrel=1e-11,
            limit=300,
        )[0]

    assert np.exp(model.log_kernel(history)).item() == pytest.approx(integral(0), rel=1e-8, abs=0)
    for order in (1, 2):
        expected = integral(order) / integral(0)
        assert model.moment(order, history).item() == pytest.approx(expected, rel=1e-8)


@each_model
def test_samples_have_the_prior_mean(model):
    risks = model.sample(np.random.default_rng(1), 100_000)
    assert abs(risks.mean() - model.moment(1, NEWCOMER).item()) <= 4 * stats.sem(risks) + 1e-12


@pytest.mark.parametrize("model", [m for m in MODELS if m.outcome.counts], ids=lambda m: m.name)
def test_claim_probabilities_sum_to_one(model):
    cells = History.of(2.5, np.arange(3000))
    assert np.exp(model.log_marginal(cells)).sum() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("name", [name for name, family in FAMILIES.items() if family.hyperpriors])
def test_scores_are_the_kernel_s_slopes(name):
    family, history = FAMILIES[name], History.of([0.5, 1, 7], [0, 1, 9], [0, 0.4, 11])
    hyper = dict(zip(family.hyperpriors, (0.3, 0.7, 0.2), strict=False))
    value, slopes = family.scores(hyper, history)
    expected = differentiate(family, hyper, lambda model: model.log_kernel(history))
    np.testing.assert_allclose(value, expected[0], rtol=1e-12)
    np.testing.assert_allclose(slopes, expected[1], atol=1e-7)


def scaled_bessel(order, z):
    """K(order − ½, z)/K(½, z). mpmath's own function takes a minute at large orders."""
    if order < 200:
        return mp.besselk(order - 0.5, z) / mp.besselk(0.5, z)
    n = order - 1
    return mp.fsum(mp.rf(n - k + 1, 2 * k) / mp.factorial(k) / (2 * z) ** k for k in range(n + 1))


@pytest.mark.parametrize("dispersion", [1e-6, 1e-3, 0.1, 1, 100])
@pytest.mark.parametrize("claims", [0, 1, 7, 120, 500])
def test_poisson_ig_against_bessel_functions(dispersion, claims):
    with mp.workdps(50):
        mean, years, spread = mp.mpf("0.3"), mp.mpf(4), mp.mpf(dispersion)
        root = mp.sqrt(1 + 2 * spread * mean * years)
        bessel = [scaled_bessel(order, root / spread) for order in (0, claims, claims + 1)]
        log_kernel = (
            claims * mp.log(mean / root) + (1 - root) / spread + mp.log(bessel[1] / bessel[0])
        )
        premium = mean / root * bessel[2] / bessel[1]
    model, history = bm.PoissonIG(0.3, dispersion), History.of(4, claims)
    assert model.log_kernel(history).item() == pytest.approx(float(log_kernel), rel=1e-11)
    assert model.moment(1, history).item() == pytest.approx(float(premium), rel=1e-11)
    sichel = bm.PoissonSichel(0.3, dispersion, -0.5)
    assert sichel.moment(1, history).item() == pytest.approx(float(premium), rel=1e-7)


@pytest.mark.parametrize(("dispersion", "claims"), [(0.01, 0), (1, 3), (30, 0), (30, 200)])
def test_poisson_lognormal_against_mpmath(dispersion, claims):
    variance = mp.log(1 + dispersion)
    centre = mp.log(0.3) - variance / 2
    expected = mp.quad(
        lambda x: mp.exp(claims * x - 4 * mp.exp(x)) * mp.npdf(x, centre, mp.sqrt(variance)),
        [-25, -15, -8, *np.arange(-4, 6, 0.125)],
    )
    found = bm.PoissonLognormal(0.3, dispersion).log_kernel(History.of(4, claims)).item()
    assert found == pytest.approx(float(mp.log(expected)), abs=1e-7)


@pytest.mark.parametrize(
    "build",
    [
        lambda d: bm.PoissonGamma(1 / d, 1 / d / 0.3),
        lambda d: bm.PoissonIG(0.3, d),
        lambda d: bm.PoissonLognormal(0.3, d),
        lambda d: bm.PoissonSichel(0.3, d, 1.5),
    ],
)
def test_mixtures_tend_smoothly_to_the_poisson(build):
    claims = np.arange(8)
    first_order = ((claims - 0.6) ** 2 - claims) / 2
    for dispersion in (1e-4, 1e-6, 1e-8):
        gap = build(dispersion).log_marginal(History.of(2, claims)) - stats.poisson.logpmf(
            claims, 0.6
        )
        np.testing.assert_allclose(gap / dispersion, first_order, atol=0.02)


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "x"])
def test_bad_parameters_are_named(value):
    with pytest.raises(bm.InputError, match="rate must be a positive number"):
        bm.PoissonGamma(1, value)


def test_a_whole_table_of_inverse_gaussian_means_against_bessel_functions():
    def bessel(n, z):
        """K(n + ½, z) over K(½, z), which is a finite sum."""
        return mp.fsum(mp.binomial(n + j, j) * mp.ff(n, j) / (2 * z) ** j for j in range(n + 1))

    model = bm.PoissonIG([0.3, 0.05], [0.9, 0.001])
    years, claims = np.mgrid[1:4, :300].reshape(2, -1)
    found = model.moment(1, History.of(years, claims))
    for row, column in [(0, 0), (0, 13), (0, 599), (1, 301), (1, 899)]:
        mean, dispersion, k = model.mean[row, 0], model.dispersion[row, 0], int(claims[column])
        with mp.workdps(40):
            root = mp.sqrt(1 + 2 * dispersion * mean * years[column])
            ratio = bessel(k, root / dispersion) / bessel(max(k - 1, 0), root / dispersion)
        assert found[row, column] == pytest.approx(float(mean / root * ratio), rel=1e-12)


@pytest.mark.parametrize("claims", [41, 100, 101, 3338])
@pytest.mark.parametrize("dispersion", [1e-5, 0.03, 4])
def test_a_fleet_s_many_claims_against_mpmath(claims, dispersion):
    history = History.of([20.0 * claims, 1], [claims, 0])
    hyper = {"mean": 0.05, "dispersion": np.full(2, dispersion)}
    with mp.workdps(40):
        d, t = mp.mpf(dispersion), 20 * claims

        def gamma(d):
            shape, rate = 1 / d, 20 / d
            rising = mp.loggamma(shape + claims) - mp.loggamma(shape)
            return rising + shape * mp.log(rate) - (shape + claims) * mp.log(rate + t)

        def inverse_gaussian(d):
            r = mp.sqrt(1 + 2 * d * t / 20)
            terms = [mp.mpf(1)]
            for n in range(1, claims):
                terms.append(terms[-1] * (claims - 1 + n) * (claims - n) / n * d / (2 * r))
            total = mp.fsum(terms)
            return claims * mp.log(1 / (20 * r)) + (1 - r) / d + mp.log(total)

        for family, exact in ((bm.PoissonGamma, gamma), (bm.PoissonIG, inverse_gaussian)):
            value, slopes = family.scores(hyper, history)
            assert value[0] == pytest.approx(float(exact(d)), rel=1e-11)
            assert slopes[1][0] == pytest.approx(float(d * mp.diff(exact, d)), abs=1e-7)
