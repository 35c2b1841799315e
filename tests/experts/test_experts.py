import numpy as np
import pytest
from conftest import GAMMA, cell
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayesbm as bm
from bayesbm.experts.owa import Losses
from bayesbm.experts.owa_weights import owa_weights

pytestmark = pytest.mark.quick

# Few distinct values, so that experts often tie.
expert = st.tuples(
    st.sampled_from([0.1, 0.2, 0.25, 0.7, 1.3]),
    st.sampled_from([0.0, 0.01, 0.2]),
    st.sampled_from([0.5, 1.0, 1.0, 3.0]),
    st.sampled_from([-1.0, -0.25, 0.0, 0.0, 0.3, 1.0, 2.0]),
)


@settings(max_examples=200)
@given(st.lists(expert, min_size=1, max_size=12), st.booleans())
def test_owa_against_brute_force(experts, signed):
    mean, variance, confidence, weights = np.array(experts).T
    weights = weights if signed else np.abs(weights)

    def objective(premiums):
        losses = confidence * ((np.c_[premiums] - mean) ** 2 + variance)
        return -np.sort(-losses, axis=1) @ weights

    best = Losses(mean[None], variance[None], confidence, weights).minimise()
    grid = np.r_[np.linspace(0, 3, 6001), np.geomspace(3, 1e3, 500)]
    if np.isnan(best.premium[0]):
        assert objective([1e7])[0] < objective(grid).min()
    else:
        assert objective(best.premium)[0] <= objective(grid).min() + 1e-8
        if not signed and weights.any():
            assert mean.min() - 1e-12 <= best.premium[0] <= mean.max() + 1e-12


@pytest.mark.parametrize("seed", range(6))
def test_many_experts_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    mean, variance, confidence = rng.uniform(0.05, 1, (3, 120))
    weights = rng.normal(0.3, 1, 120) if seed % 2 else 1.0 * (rng.random(120) < 0.03)
    losses, grid = (
        Losses(mean[None], variance[None] / 50, confidence, weights),
        np.linspace(0, 2, 20_001),
    )
    assert (
        losses.minimise().objective[0]
        <= losses.pooled(np.zeros(len(grid), int), grid).min() + 1e-12
    )


@pytest.mark.parametrize(
    ("rule", "weights"),
    [
        ("median", [0, 0, 1, 0, 0]),
        ("range", [1, 0, 0, 0, -1]),
        ("centrum:2", [1, 1, 0, 0, 0]),
        ("anti-centrum:2", [0, 0, 0, 1, 1]),
        ("trimmed:1,2", [0, 1, 1, 0, 0]),
        ("hurwicz:0.7", [0.3, 0, 0, 0, 0.7]),
        ("-1,0,1,2,3", [-1, 0, 1, 2, 3]),
    ],
)
def test_named_operators(rule, weights):
    assert owa_weights(rule, 5) == pytest.approx(weights)


def test_sum_is_the_confidence_weighted_mean_of_mixed_experts(quick_fit):
    experts = [quick_fit, "geometric-beta:alpha=9,beta=2", "poisson-ig:mean=0.2,q95=0.6"]
    own = [cell(bm.premium_table(model), 2, 1)["premium"] for model in experts]
    row = cell(bm.pool_experts(experts, confidence=[3, 2, 1]), 2, 1)
    assert row["premium"] == pytest.approx(np.average(own, weights=[3, 2, 1]))
    assert row["lower"] < row["relativity"] < row["upper"]


def test_the_deciding_expert_is_named():
    experts = {"sure": "poisson-gamma:shape=200,rate=800", "vague": "poisson-gamma:shape=1,rate=3"}
    row = cell(bm.pool_experts(experts, "min"), 0, 0)
    assert (row["deciding"], row["premium"]) == ("sure", pytest.approx(0.25))


def test_rescaling_restores_balance():
    frame = bm.pool_experts(
        [GAMMA, "poisson-gamma:shape=1,rate=3"], "max", rebalance=True, max_years=2, max_claims=60
    ).to_frame()
    claims = np.arange(61)
    shares = (stats.nbinom(2, 0.8).pmf(claims) + stats.nbinom(1, 0.6).pmf(claims)) / 2
    assert shares @ frame.query("years == 2")["relativity"] == pytest.approx(100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"owa": "-1,-1"}, "fall without end"),
        ({"owa": "1,2,3"}, "need 2 OWA weights"),
        ({"confidence": "1,-1"}, "at least 0"),
    ],
)
def test_bad_weights(options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.pool_experts([GAMMA, GAMMA], **options)


@pytest.mark.parametrize("experts", [3, 12, 40])
def test_an_objective_that_is_flat_everywhere_is_reported_whole(experts):
    """With one mean for all, the range of the losses is the range of the variances."""
    rng = np.random.default_rng(experts)
    mean, variance = (
        rng.uniform(1, 500, (30, 1)).repeat(experts, 1),
        rng.gamma(1, 99, (30, experts)),
    )
    best = Losses(mean, variance, np.ones(experts), owa_weights("range", experts)).minimise()
    assert (best.lowest == 0).all() and np.isinf(best.highest).all()
    np.testing.assert_allclose(best.objective, np.ptp(variance, axis=1), rtol=1e-5)
