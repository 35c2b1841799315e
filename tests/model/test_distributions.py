"""Each hierarchy as a PyMC distribution, against SciPy, mpmath and its own draws."""

import mpmath as mp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesbm as bm
from bayesbm import tensors
from bayesbm.families import FAMILIES
from bayesbm.families.history import History

pytestmark = [pytest.mark.generation, pytest.mark.usefixtures("uncompiled")]
FITTED = sorted(name for name, family in FAMILIES.items() if family.hyperpriors)
VALUES = {"mean": 0.4, "odds": 0.4, "size": 900.0, "dispersion": 0.3, "order": 0.7}
COUNTS = np.array([0, 1, 2, 3, 6, 7, 12, 13, 40, 150])


def parameters(name):
    return {key: VALUES[key] for key in FAMILIES[name].hyperpriors}


def log_density(name, value, by_spell=False, **arguments):
    variable = bm.distribution(name, by_spell=by_spell).dist(**{**parameters(name), **arguments})
    return pm.logp(variable, np.asarray(value)).eval()


def test_the_closed_forms_are_scipy_s():
    expected = stats.nbinom.logpmf(COUNTS, 1 / 0.3, 1 / (1 + 0.3 * 0.4 * 2.5))
    assert log_density("poisson-gamma", COUNTS, exposure=2.5) == pytest.approx(expected, abs=1e-8)
    expected = stats.betanbinom.logpmf(COUNTS, 3, 1 / 0.3 / 0.4, 1 / 0.3)
    assert log_density("geometric-beta", COUNTS, exposure=3) == pytest.approx(expected, abs=1e-8)
    amounts, claims = np.geomspace(1, 1e7, 9), COUNTS[1:]
    expected = stats.betaprime.logpdf(amounts, claims, 1 / 0.3, scale=900 / 0.3)
    found = log_density("exponential-invgamma", amounts, claims=claims)
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("dispersion", [1e-5, 0.3, 40])
def test_the_inverse_gaussian_against_bessel_functions(dispersion):
    def exact(k):
        d, expected = mp.mpf(dispersion), mp.mpf(1)
        root = mp.sqrt(1 + 2 * d * expected)
        ratio = mp.besselk(k - 0.5, root / d) / mp.besselk(0.5, root / d)
        return float(k * mp.log(expected / root) + (1 - root) / d + mp.log(ratio / mp.factorial(k)))

    found = log_density("poisson-ig", COUNTS, dispersion=dispersion, exposure=2.5)
    assert found == pytest.approx([exact(int(k)) for k in COUNTS], abs=2e-7)


@pytest.mark.parametrize("name", FITTED)
def test_every_graph_is_its_family_s_kernel_with_its_slopes(name):
    family, rng, rows = FAMILIES[name], np.random.default_rng(1), 400
    assert family.has_graph
    logs = {"dispersion": rng.uniform(-9, 4, rows), "order": rng.uniform(-4, 4, rows)}
    logs = {key: logs.get(key, rng.uniform(-5, 3, rows)) for key in family.hyperpriors}
    history = History.of(
        rng.uniform(0.01, 9, rows), rng.choice(COUNTS, rows), rng.gamma(1, 9, rows)
    )
    inputs = {key: pt.dvector() for key in logs}

    def natural(values):
        return {k: v if k in family.signed else np.e**v for k, v in values.items()}

    given_rows = History(*(pt.as_tensor(1.0 * own) for own in vars(history).values()))
    kernel = family.from_hyper(**natural(inputs)).kernel_graph(given_rows)
    outputs = [kernel, *pytensor.grad(kernel.sum(), list(inputs.values()))]
    value, *slopes = pytensor.function(list(inputs.values()), outputs)(*logs.values())
    expected, expected_slopes = family.scores(natural(logs), history)
    assert value == pytest.approx(expected, abs=1e-6)
    assert np.array(slopes) == pytest.approx(np.array(expected_slopes), rel=1e-4, abs=1e-4)


def test_rising_factorials_keep_their_digits():
    base, steps = pt.dscalars("base", "steps")
    rising = pytensor.function([base, steps], tensors.log_rising(base, steps))

    @given(st.floats(-8, 12), st.floats(0, 5000))
    def check(power, length):
        with mp.workdps(50):
            exact = mp.loggamma(mp.mpf(10.0**power) + length) - mp.loggamma(10.0**power)
        assert rising(10.0**power, length) == pytest.approx(float(exact), rel=1e-12, abs=1e-9)

    check()


@pytest.mark.parametrize("name", [name for name in FITTED if FAMILIES[name].outcome.counts])
def test_draws_follow_the_log_density(name):
    variable = bm.distribution(name).dist(**parameters(name), exposure=2.5, shape=40_000)
    observed = np.bincount(np.minimum(pm.draw(variable, random_seed=1), 5))
    shares = np.exp(log_density(name, np.arange(6), exposure=2.5, is_open=np.arange(6) == 5))
    assert shares.sum() == pytest.approx(1, abs=1e-9)
    assert stats.chisquare(observed, 40_000 * shares / shares.sum()).pvalue > 0.001


def test_drawn_amounts_follow_their_law():
    sizes = bm.distribution("exponential-invgamma").dist(
        size=900, dispersion=0.3, claims=[3] * 9000
    )
    law = stats.betaprime(3, 1 / 0.3, scale=900 / 0.3)
    assert stats.kstest(pm.draw(sizes, random_seed=1), law.cdf).pvalue > 0.001


def test_a_thin_tail_keeps_its_digits():
    least = np.array([1, 4, 12, 30, 200])
    expected = stats.nbinom.logsf(least - 1, 1 / 0.3, 1 / (1 + 0.3 * 0.4))
    assert log_density("poisson-gamma", least, is_open=True) == pytest.approx(expected, abs=1e-7)


def test_a_policy_s_spells_share_its_risk():
    exposure, claims = np.array([1, 0.5, 2, 0]), np.array([2, 0, 3, 0])
    expected = stats.nbinom.logpmf(5, 1 / 0.3, 1 / (1 + 0.3 * 0.4 * 3.5))
    expected += stats.multinomial.logpmf(claims, 5, exposure / 3.5)
    assert log_density("poisson-gamma", claims, True, exposure=exposure) == pytest.approx(expected)
    variable = bm.distribution("poisson-gamma", by_spell=True).dist(
        mean=2, dispersion=0.5, exposure=np.tile(exposure, (50_000, 1))
    )
    drawn = pm.draw(variable, random_seed=1)
    assert not drawn[:, 3].any()
    assert np.cov(drawn[:, 0], drawn[:, 2])[0, 1] == pytest.approx(2 * 4 * 0.5, rel=0.05)


def test_what_cannot_happen_has_no_probability():
    found = log_density("poisson-gamma", [-1, 1, 0], exposure=[1, 0, 0])
    assert list(found) == [-np.inf, -np.inf, 0]
    with pytest.raises(pm.logprob.utils.ParameterValueError):
        log_density("poisson-gamma", 1, dispersion=-1)


def test_wrong_arguments_are_named():
    with pytest.raises(bm.InputError, match=r"needs mean and dispersion.*It got shape, rate"):
        bm.distribution("poisson-gamma").dist(shape=2, rate=8)
    with pytest.raises(bm.InputError, match="fixed prior"):
        bm.distribution("pareto-uniform")
    with pytest.raises(bm.InputError, match="one entry a spell"):
        bm.distribution("poisson", by_spell=True).dist(mean=1)


def test_a_policy_without_exposure_leaves_the_gradient_finite():
    with pm.Model() as model:
        bm.distribution("poisson-lognormal", by_spell=True)(
            "claims",
            mean=pm.LogNormal("mean", -1, 1),
            dispersion=0.8,
            exposure=[[1, 0], [0, 0], [2, 1]],
            observed=np.array([[1, 0], [0, 0], [3, 0]]),
        )
    # The likelihood's slope in the mean, by quadrature, and then the prior's in its log.
    expected = 0.3 * 6.38497 - (np.log(0.3) + 1)
    assert model.compile_dlogp()({"mean_log__": np.log(0.3)}) == pytest.approx(expected, rel=1e-5)
