"""Tables, sensitivity and scales when claims age, against the paper's recursion."""

import itertools

import numpy as np
import pandas as pd
import pytest
from conftest import GAMMA, cell
from scipy import stats

import bayesbm as bm
from bayesbm.scales.reading import read_rules

pytestmark = pytest.mark.quick


def prior(ageing, shape=2, rate=8):
    return f"poisson-gamma+ageing:shape={shape},rate={rate},ageing={ageing}"


def year_later(a, b, claims, ageing, shape=2, frequency=0.25):
    a, b = a + claims, b + frequency
    mean = ageing * a / b + 1 - ageing
    b = b * shape / (ageing**2 * shape + (1 - ageing**2) * b)
    return mean * b, b


def belief(claims, ageing):
    a = b = 2
    for own in claims:
        a, b = year_later(a, b, own, ageing)
    return stats.gamma(a, scale=0.25 / b)


def test_a_cell_is_the_mean_over_the_years_of_its_claims():
    table = bm.premium_table(prior(0.8))
    timings = [np.bincount(own, minlength=4) for own in itertools.product(range(4), repeat=2)]
    found = cell(table, 4, 2)
    assert found["premium"] == pytest.approx(np.mean([belief(own, 0.8).mean() for own in timings]))
    ends = belief([0.5] * 4, 0.8).ppf([0.025, 0.975])
    assert [found["risk_lower"], found["risk_upper"]] == pytest.approx(ends, rel=1e-4)
    weight = found["credibility"]
    assert found["premium"] == pytest.approx(weight * 2 / 4 + (1 - weight) * 0.25)
    np.testing.assert_allclose(table.tables["balance"]["premium_to_claims"], 1, rtol=1e-8)
    ages = table.tables["claim by age"]
    known = np.array([400 * belief(own, 0.8).mean() for own in np.eye(5)[::-1]])
    np.testing.assert_allclose(ages["relativity"], known)
    np.testing.assert_allclose(ages["surcharge"], known - cell(table, 5, 0)["relativity"])


@pytest.mark.parametrize(
    "collective", ["esscher:0.5", "linex:-3", "kamps:2", "linex1:1", "proportional-hazard:1.5"]
)
def test_every_principle_prices_the_aged_belief(collective):
    law = belief([1, 1, 1], 0.7)
    same = bm.PoissonGamma(law.args[0], 1 / law.kwds["scale"])
    options = {"principle": "standard-deviation:0.1", "collective": collective, "max_years": 3}
    found, known = (bm.premium_table(own, **options) for own in (prior(0.7), same))
    assert cell(found, 3, 3)["premium"] == pytest.approx(known.frame["premium"][0], rel=1e-6)


@pytest.mark.parametrize(
    "analysis",
    [
        bm.premium_table,
        lambda model: bm.premium_table(model, target="+30%"),
        lambda model: bm.pool_experts([model, "poisson-ig:mean=0.3,dispersion=1"], rebalance=True),
        bm.prior_sensitivity,
        lambda model: bm.prior_sensitivity(model, "unimodal", max_years=2),
        lambda model: bm.prior_sensitivity(model, "moments", max_years=1, max_claims=1),
        lambda model: bm.class_scale(model, "-1/+2:6"),
    ],
)
def test_no_ageing_is_the_papers_model(analysis):
    pd.testing.assert_frame_equal(analysis(prior(1)).frame, analysis(GAMMA).frame, rtol=1e-6)


def test_the_band_distorts_the_prior_of_next_year_s_risk():
    found = cell(bm.prior_sensitivity(prior(0.8), concave=1.5, convex=2), 3, 3)
    law, first = belief([1, 1, 1], 0.8), belief([], 0.8)
    for side, slope in (("min", lambda x: first.sf(x) ** 0.5), ("max", first.cdf)):
        known = law.expect(lambda x, slope=slope: x * slope(x)) / law.expect(slope)
        assert found[f"premium_{side}"] == pytest.approx(known, rel=1e-6)


@pytest.mark.parametrize("kind", ["distorted", "contamination", "unimodal", "moments"])
def test_bounds_hold_the_table_s_premium(kind):
    frame = bm.prior_sensitivity(prior(0.8), kind, max_years=2, max_claims=1).frame[1:]
    table = bm.premium_table(prior(0.8), max_years=2, max_claims=1).frame[1:]
    np.testing.assert_allclose(frame["premium"], table["premium"])
    assert (frame["premium_min"].between(0.7 * frame["premium"], frame["premium"], "left")).all()
    assert (frame["premium_max"] > frame["premium"]).all()


@pytest.mark.parametrize(
    ("ageing", "rate", "horizon"), [(0.8, 8, None), (0.6, 1, None), (0.9, 4, 8)]
)
def test_a_scale_is_that_of_simulated_policyholders(ageing, rate, horizon):
    rules, rng, size = read_rules("-1/+2:6", None, None), np.random.default_rng(1), 60_000
    a, b, place, years = np.full(size, 2.0), 2.0, np.full(size, 2), []
    for _ in range(horizon or 60):
        risk = rng.gamma(a, 1 / b)
        years.append([np.bincount(place, own, 6) / size for own in (None, risk, risk**2)])
        claims = rng.poisson(2 / rate * risk)
        place = rules.moves[place, np.minimum(claims, rules.moves.shape[1] - 1)]
        a, b = year_later(a, b, claims, ageing, frequency=2 / rate)
    shares, first, second = np.mean(years[0 if horizon else 30 :], axis=0)
    scale = bm.class_scale(prior(ageing, rate=rate), "-1/+2:6", entry=3, horizon=horizon)
    np.testing.assert_allclose(scale.frame["share"], shares, atol=0.003)
    np.testing.assert_allclose(scale.frame["relativity"], 100 * first / shares, rtol=0.015)
    np.testing.assert_allclose(scale.tables["shares by year"].iloc[4, 1:], years[4][0], atol=0.006)
    if not horizon:
        error = (2 / rate) ** 2 * (second - first**2 / shares).sum()
        assert scale.tables["quality"]["mean_squared_error"][0] == pytest.approx(error, rel=0.015)


@pytest.mark.parametrize("options", [{}, {"method": "goal"}, {"floor": 0.8, "horizon": 10}])
def test_a_scale_tends_to_the_lasting_one(options):
    aged, lasting = (bm.class_scale(own, "-1/+2:6", **options) for own in (prior(0.999999), GAMMA))
    np.testing.assert_allclose(aged.frame["share"], lasting.frame["share"], atol=1e-4)
    if "method" in options:
        goals = (own.tables["quality"]["goal_value"][0] for own in (aged, lasting))
        assert next(goals) == pytest.approx(next(goals), rel=0.02)
    else:
        np.testing.assert_allclose(aged.frame["relativity"], lasting.frame["relativity"], atol=0.1)


@pytest.mark.parametrize("family", ["poisson-gamma", "poisson-gamma+ageing"])
def test_the_interval_of_the_balance_allows_for_the_uncertain_claim_frequency(family):
    """A flat scale earns the estimated frequency, whichever frequency is true."""
    book = bm.simulate(prior(0.7, rate=4), policies=1000, years=4)
    fit = bm.fit(book, family, method="ml", draws=50)
    rules = pd.DataFrame({"class": [1, 2], "premium": 100, "0": 1, "1+": 2})
    balance = bm.class_scale(fit, rules, "given").tables["balance"].iloc[0]
    expected = np.quantile(np.exp(fit.centre[0] - fit.draws[:, 0]), [0.025, 0.975])
    np.testing.assert_allclose([balance["lower"], balance["upper"]], expected, rtol=2e-3)


def test_what_ageing_cannot_serve_is_refused():
    with pytest.raises(bm.InputError, match="past the limit of 15,000"):
        bm.class_scale(prior(0.9), "-1/+1:130")
    with pytest.raises(bm.InputError, match="at most 1"):
        bm.premium_table(prior(1.1))
    with pytest.raises(bm.InputError, match="whole years and counts"):
        bm.prior_sensitivity(prior(0.9), "moments", collective="balanced:5")
