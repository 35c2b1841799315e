import numpy as np
import pytest
from conftest import GAMMA, SIZES, cell
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import bayesbm as bm

pytestmark = pytest.mark.quick


def test_both_intervals_on_a_made_up_posterior():
    rng = np.random.default_rng(0)
    shape, rate = rng.gamma(80, 1 / 40, 500), rng.gamma(80, 0.1, 500)
    table = bm.premium_table(bm.PoissonGamma(shape, rate), level=0.9)
    row, premiums = cell(table, 2, 3), (shape + 3) / (rate + 2)
    relativities = 100 * premiums * rate / shape
    assert row["premium"] == pytest.approx(premiums.mean())
    assert row["relativity"] == pytest.approx(relativities.mean())
    assert [row["lower"], row["upper"]] == pytest.approx(np.quantile(relativities, [0.05, 0.95]))
    assert row["credibility"] == pytest.approx(np.mean(2 / (rate + 2)))
    mixed = stats.gamma(shape + 3, scale=1 / (rate + 2))
    assert [mixed.cdf(row[end]).mean() for end in ("risk_lower", "risk_upper")] == pytest.approx(
        [0.05, 0.95], abs=1e-5
    )
    np.testing.assert_allclose(table["premium"].sel(years=2, claims=3)[0], premiums)


@pytest.mark.parametrize(
    "model", [GAMMA, "poisson-ig:mean=0.3,dispersion=1", "geometric-beta:alpha=9,beta=2"]
)
@pytest.mark.parametrize("collective", ["net", "balanced:3"])
def test_net_and_balanced_tables_are_in_balance(model, collective):
    balance = bm.premium_table(model, collective=collective).tables["balance"]
    np.testing.assert_allclose(balance["premium_to_claims"], 1, atol=1e-6)


def test_the_balance_of_a_loaded_table_is_its_mean_over_all_counts():
    claims = np.arange(300)
    expected = stats.nbinom(2, 8 / 11).pmf(claims) @ (-(2 + claims) * np.log1p(-2 / 11) / 2)
    balance = bm.premium_table(GAMMA, collective="exponential:2").tables["balance"]
    assert balance["mean_premium"][2] == pytest.approx(expected)


@pytest.mark.parametrize("options", [{}, {"collective": "balanced"}])
def test_a_target_is_met(options, quick_fit):
    for model in (GAMMA, quick_fit):
        table = bm.premium_table(model, target="+20%", **options)
        assert cell(table, 1, 1)["relativity"] == pytest.approx(120, abs=1e-6)


TEXTBOOK = "poisson-gamma:shape=0.77,rate=3.4"


@pytest.mark.parametrize(
    ("options", "solved"),
    [
        ({"target": 170, "collective": "linex", "base": "net"}, "linex:-0.4006"),
        ({"target": 140, "collective": "kamps"}, "kamps:10.546"),
        ({"target": 90, "target_cell": "1,0"}, "balanced:3.32 "),
    ],
)
def test_targets_with_known_solutions(options, solved):
    table = bm.premium_table(TEXTBOOK, **options)
    claims = 0 if "target_cell" in options else 1
    assert cell(table, 1, claims)["relativity"] == pytest.approx(options["target"])
    assert solved in table.notes[0]


@given(
    st.sampled_from(["balanced", "linex", "esscher", "kamps", "variance", "exponential"]),
    st.sampled_from(["collective", "net"]),
    st.sampled_from([(1, 0), (1, 1), (3, 2)]),
    st.sampled_from([{}, {"severity": SIZES, "amounts": [2500]}, {"principle": "esscher:0.1"}]),
    st.floats(0.3, 3),
    st.booleans(),
)
def test_a_target_that_some_parameter_gives_is_met(quick_fit, name, base, at, more, value, fitted):
    options = {"base": base, "max_years": 3, "max_claims": 2, **more}
    model = quick_fit if fitted and name != "kamps" else GAMMA
    if name == "linex" and "severity" in more:
        options["severity_collective"] = "net"
    wanted = cell(bm.premium_table(model, collective=f"{name}:{value}", **options), *at)
    table = bm.premium_table(
        model, collective=name, target=wanted["relativity"], target_cell=at, **options
    )
    assert cell(table, *at)["relativity"] == pytest.approx(wanted["relativity"], rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": 300}, "it gives 100.1 to 177.6"),
        ({"target": 140, "severity": SIZES, "amounts": [1, 2]}, "several amounts"),
    ],
)
def test_a_target_is_never_claimed_without_being_met(options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.premium_table(TEXTBOOK, **options)


def test_an_unreachable_target_is_refused():
    with pytest.raises(bm.InputError, match="No parameter of expected-value"):
        bm.premium_table(GAMMA, collective="expected-value", target=110)


def test_frequency_times_severity():
    row = cell(bm.premium_table(GAMMA, severity=SIZES, amounts=[5000]), 3, 2)
    frequency, size = stats.gamma(4, scale=1 / 11), stats.invgamma(6, scale=8000)
    assert row["premium"] == pytest.approx(frequency.mean() * size.mean())
    assert [row["size_lower"], row["size_upper"]] == pytest.approx(size.interval(0.95), rel=1e-5)
    for end, probability in (("risk_lower", 0.025), ("risk_upper", 0.975)):
        expected = optimize.brentq(
            lambda x, p=probability: frequency.expect(lambda f: size.cdf(x / f)) - p, 1, 1e5
        )
        assert row[end] == pytest.approx(expected, rel=2e-4)


def test_a_table_is_for_a_named_segment(book_fit):
    table = bm.premium_table(book_fit, segment="region=north,car=small")
    estimate = book_fit.summary().set_index("parameter")["estimate"]
    rate = (
        estimate["shape"]
        / estimate["rate"]
        * np.exp(estimate["region[north]"] + estimate["car[small]"])
    )
    assert "region=north, car=small" in table.title
    assert cell(table, 2, 1)["premium"] == pytest.approx(
        (estimate["shape"] + 1) / (estimate["shape"] / rate + 2)
    )
    with pytest.raises(bm.InputError, match='Did you mean "north"'):
        bm.premium_table(book_fit, segment="region=nort")


def test_observed_shares_balance_the_observed_policies(quick_fit):
    table = bm.premium_table(quick_fit, collective="balanced:5", shares="observed", max_claims=8)
    first_year = table.to_frame().query("years == 1")["relativity"]
    policies = quick_fit.portfolio.histories["policies"]
    assert np.average(first_year, weights=policies) == pytest.approx(100)


def test_elicited_prior_has_its_mean_and_quantile():
    prior = bm.elicit("poisson-gamma", 0.2, 0.5, 0.9)
    law = stats.gamma(prior.shape, scale=1 / prior.rate)
    assert [law.mean(), law.cdf(0.5)] == pytest.approx([0.2, 0.9], abs=1e-5)
    with pytest.raises(bm.InputError, match="It can lie between"):
        bm.elicit("poisson-gamma", 0.2, 50, 0.9)


@pytest.mark.parametrize("options", [{"max_years": 10**9}, {"max_years": 100, "max_claims": 1000}])
def test_huge_tables_are_refused(options):
    with pytest.raises(bm.InputError, match=r"limit|between"):
        bm.premium_table(GAMMA, **options)


def test_results_display_in_a_notebook(book_fit):
    for shown in (bm.premium_table(book_fit), book_fit, book_fit.portfolio):
        assert "<table" in shown._repr_html_()
        assert len(repr(shown).splitlines()) > 5


def test_own_risk_intervals_of_a_long_table_are_gamma_quantiles():
    frame = bm.premium_table(GAMMA, max_years=12, max_claims=99).to_frame()
    own = stats.gamma(2 + frame["claims"], scale=1 / (8 + frame["years"]))
    np.testing.assert_allclose(frame["risk_lower"], own.ppf(0.025), rtol=1e-5)
    np.testing.assert_allclose(frame["risk_upper"], own.ppf(0.975), rtol=1e-5)
