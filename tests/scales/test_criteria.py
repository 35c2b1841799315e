"""Scales over several a priori rates."""

import numpy as np
import pandas as pd
import pytest
from conftest import GAMMA
from scipy import optimize, stats

import bayesbm as bm
from bayesbm.scales import solvers

pytestmark = pytest.mark.quick

RATES = pd.DataFrame({"rate": [0.1, 0.3, 0.5], "weight": [0.6, 0.3, 0.1]})
RISK = "poisson-gamma:shape=1.5,rate=1.5"
POWERS = {"norberg": 0, "rate": 1, "squared-rate": 2}


@pytest.mark.parametrize(
    ("criterion", "worst", "best", "balance"),
    [
        ("rate", 151.43, 60.10, 1.0),
        ("norberg", 154.45, 68.23, 1.081),
        ("squared-rate", 149.59, 51.34, 0.932),
    ],
)
def test_the_three_weightings(criterion, worst, best, balance):
    result = bm.class_scale(RISK, "malaysia", criterion=criterion, rates=RATES)
    assert result.frame["relativity"].iloc[[0, -1]].round(2).tolist() == [worst, best]
    assert round(result.tables["balance"]["premium_to_claims"][0], 3) == balance
    held = bm.class_scale(RISK, "malaysia", criterion=criterion, rates=RATES, balance="equal")
    assert held.tables["balance"]["premium_to_claims"][0] == pytest.approx(1)


def top_scale_moments(order):
    """E[Θ^order; class] under -1/top with four classes, for each rate (down)."""
    clean = stats.gamma(1.5, scale=1 / 1.5).moment(order) * (
        1.5 / (1.5 + np.outer(RATES["rate"], np.arange(4)))
    ) ** (1.5 + order)
    return np.c_[clean[:, -1], -np.diff(clean)[:, ::-1]]


@pytest.mark.parametrize("criterion", POWERS)
@pytest.mark.parametrize("balance", ["none", "equal", "at-least"])
def test_a_constrained_criterion_against_a_general_optimiser(criterion, balance):
    rate, weight = RATES.to_numpy().T
    own = weight * rate ** POWERS[criterion]
    zero, one, two = (own @ top_scale_moments(order) / own.sum() for order in range(3))
    tariff = weight * rate @ top_scale_moments(0) / (weight @ rate)
    kind = {"equal": "eq", "at-least": "ineq"}.get(balance)
    best = optimize.minimize(
        lambda p: (zero * p**2 - 2 * one * p + two).sum(),
        np.ones(4),
        bounds=[(0, 1.35)] * 4,
        constraints=[{"type": kind, "fun": lambda p: tariff @ p - 1}] if kind else [],
        method="SLSQP",
        tol=1e-14,
    )
    result = bm.class_scale(
        RISK, "-1/top:4", criterion=criterion, rates=RATES, balance=balance, cap=1.35
    )
    np.testing.assert_allclose(result.frame["relativity"], 100 * best.x, rtol=1e-6)
    error = result.tables["quality"]["weighted_error"][0]
    assert error == pytest.approx(best.fun * (weight @ rate**2), rel=1e-7)


def test_quality_is_that_of_the_policies_as_they_are():
    mixed = bm.class_scale(RISK, "malaysia", "given", rates=RATES)
    alone = [
        bm.class_scale(bm.PoissonGamma(1.5, 1.5 / r), "malaysia", "given") for r in RATES["rate"]
    ]
    for name in (
        "efficiency",
        "mean_efficiency",
        "mean_squared_error",
        "mean_absolute_error",
        "rsal",
    ):
        each = [own.tables["quality"][name][0] for own in alone]
        assert mixed.tables["quality"][name][0] == pytest.approx(RATES["weight"] @ each, rel=2e-4)
    shares, kept = (np.array([own.frame[name] for own in alone]) for name in ("share", "retention"))
    wanted = RATES["weight"] @ (shares * kept) / (RATES["weight"] @ shares)
    np.testing.assert_allclose(mixed.frame["retention"], wanted, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "at_rate"),
    [
        ("poisson-ig:mean=0.7,dispersion=0.9", "poisson-ig:mean=0.2,dispersion=0.9"),
        ("poisson-lognormal:mean=0.7,dispersion=0.9", "poisson-lognormal:mean=0.2,dispersion=0.9"),
        ("poisson-exponential:rate=2", "poisson-exponential:rate=5"),
        (
            "poisson-gamma+ageing:shape=2,rate=2,ageing=0.8",
            "poisson-gamma+ageing:shape=2,rate=10,ageing=0.8",
        ),
        (bm.PoissonDiscrete([1, 3], [1, 1]), bm.PoissonDiscrete([0.1, 0.3], [1, 1])),
    ],
)
def test_stated_rates_keep_the_model_s_relative_risk(model, at_rate):
    stated = bm.class_scale(
        model, "taiwan", rates=pd.DataFrame({"rate": [0.2, 9], "weight": [5, 0]})
    )
    pd.testing.assert_frame_equal(stated.frame, bm.class_scale(at_rate, "taiwan").frame)


@pytest.mark.parametrize("criterion", POWERS)
def test_intervals_follow_the_criterion(book_fit, criterion):
    frame = bm.class_scale(book_fit, "-1/+1:4", criterion=criterion, level=0.5).frame
    assert ((frame["lower"] < frame["relativity"]) & (frame["relativity"] < frame["upper"])).all()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("geometric-beta:alpha=9,beta=2", {"rates": RATES}, "needs a Poisson mixture"),
        (GAMMA, {"rates": RATES.assign(rate=[0.1, 0, 1])}, "a rate outside"),
        (GAMMA, {"rates": RATES.assign(weight=0)}, "not positive"),
        (GAMMA, {"criterion": "norburg"}, 'Did you mean "norberg"'),
    ],
)
def test_what_is_refused(model, options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.class_scale(model, "malaysia", **options)


@pytest.mark.parametrize(
    "shape", [{"floor": 0.7, "cap": 1.6}, {"min_step": 1.005, "max_step": 1.03}]
)
def test_long_scales_get_the_same_intervals_by_sparse_algebra(quick_fit, monkeypatch, shape):
    sparse = bm.class_scale(quick_fit, "-1/+5:60", **shape).frame
    monkeypatch.setattr(solvers, "_SHORT", 999)
    dense = bm.class_scale(quick_fit, "-1/+5:60", **shape).frame
    pd.testing.assert_frame_equal(sparse, dense, rtol=1e-8)


def test_a_comparison_names_the_best_for_what_was_asked():
    asked = {"horizon": 8, "rates": RATES, "criterion": "norberg"}
    scales = {own: bm.class_scale(RISK, own, "linear", **asked) for own in ("-1/+1:8", "-1/+3:8")}
    note = bm.compare_scales(scales).notes[0]
    assert note.startswith("-1/+3:8 has the least squared error over the first 8 years")
    scales["other"] = bm.class_scale(RISK, "-1/+1:8", "linear", horizon=8)
    assert "different models" in bm.compare_scales(scales).notes[0]
