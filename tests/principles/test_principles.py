from dataclasses import dataclass

import numpy as np
import pytest
from conftest import GAMMA, SIZES, cell
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import bayesbm as bm
from bayesbm.families.history import History
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import as_principle
from bayesbm.principles.risk import Risk

pytestmark = pytest.mark.quick


def by_definition(name, expect, hazard):
    """Each principle from an expectation operator, apart from the product's own formulas."""
    mean = expect(lambda x: x)
    return {
        "net": lambda: mean,
        "expected-value:0.2": lambda: 1.2 * mean,
        "variance:0.3": lambda: mean + 0.3 * expect(lambda x: (x - mean) ** 2),
        "standard-deviation:0.3": lambda: mean + 0.3 * expect(lambda x: (x - mean) ** 2) ** 0.5,
        "exponential:0.4": lambda: np.log(expect(lambda x: np.exp(0.4 * x))) / 0.4,
        "linex:-2": lambda: np.log(expect(lambda x: np.exp(-2 * x))) / -2,
        "esscher:0.4": lambda: (
            expect(lambda x: x * np.exp(0.4 * x)) / expect(lambda x: np.exp(0.4 * x))
        ),
        "kamps:1.5": lambda: (
            expect(lambda x: x - x * np.exp(-1.5 * x)) / expect(lambda x: 1 - np.exp(-1.5 * x))
        ),
        "modified-variance": lambda: expect(np.square) / mean,
        "proportional-hazard:1.5": lambda: hazard(1.5),
        "linex1:2": lambda: optimize.brentq(
            lambda d: expect(lambda x: (np.exp(-2 * (d / x - 1)) - 1) / x),
            mean / 50,
            3 * mean,
            xtol=1e-13,
        ),
    }[name]()


def of_law(name, law, top=np.inf):
    def expect(function):
        return integrate.quad(
            lambda x: function(x) * law.pdf(x), 0, top, epsrel=1e-11, epsabs=1e-13, limit=200
        )[0]

    def hazard(index):
        return integrate.quad(lambda x: law.sf(x) ** (1 / index), 0, top, epsrel=1e-11)[0]

    return by_definition(name, expect, hazard)


def of_counts(name, law):
    counts = np.arange(400.0)
    chances, tails = law.pmf(counts), law.sf(counts)
    return by_definition(name, lambda f: f(counts) @ chances, lambda i: (tails ** (1 / i)).sum())


NAMES = [
    *("net", "expected-value:0.2", "variance:0.3", "standard-deviation:0.3", "exponential:0.4"),
    *(
        "linex:-2",
        "esscher:0.4",
        "kamps:1.5",
        "modified-variance",
        "proportional-hazard:1.5",
        "linex1:2",
    ),
]
HEAVY = [name for name in NAMES if name not in ("exponential:0.4", "esscher:0.4")]
# Each model's posterior after 3 years with 2 claims that total 1.5.
POSTERIORS = [
    *((bm.PoissonGamma(2, 8), stats.gamma(4, scale=1 / 11), 40, name) for name in NAMES),
    *(
        (bm.PoissonIG(0.5, 1), stats.geninvgauss(1.5, 2, scale=0.25), 40, name)
        for name in NAMES
        if "hazard" not in name
    ),
    *((bm.GeometricBeta(9, 2), stats.betaprime(4, 12), np.inf, name) for name in HEAVY),
    *((bm.ExponentialInvGamma(5, 2), stats.invgamma(7, scale=3.5), np.inf, name) for name in HEAVY),
    *(
        (bm.ParetoUniform(3, 10), stats.powerlaw(7, scale=1.5, loc=0), 1.5, name)
        for name in ["net"]
    ),
]


@pytest.mark.parametrize(("model", "law", "top", "name"), POSTERIORS)
def test_principle_on_the_belief(model, law, top, name):
    found = PremiumRule.of("net", name).premiums(model, History.of(3, 2, 1.5))[0].item()
    unit = model.outcome.mean(1.0)
    assert found == pytest.approx(unit * of_law(name, law, top), rel=2e-7)


@pytest.mark.parametrize("name", NAMES[:-1])
def test_principle_on_poisson_claims_then_on_the_belief(name):
    nodes, weights = np.polynomial.legendre.leggauss(80)
    roots = (nodes + 1) * 1.1
    masses = 1.1 * weights * 2 * roots * stats.gamma(4, scale=1 / 11).pdf(roots**2)
    premiums = np.array([of_counts(name, stats.poisson(risk)) for risk in roots**2])
    for collective, expected in (
        ("net", masses @ premiums),
        (
            "esscher:0.2",
            masses @ (premiums * np.exp(0.2 * premiums)) / (masses @ np.exp(0.2 * premiums)),
        ),
    ):
        found = PremiumRule.of(name, collective).premiums(bm.PoissonGamma(2, 8), History.of(3, 2))[
            0
        ]
        assert found.item() == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("name", HEAVY[:-1])
def test_principle_on_geometric_claims_and_exponential_sizes(name):
    for model, expected in (
        (bm.GeometricBeta(9, 2), of_counts(name, stats.geom(1 / 1.7, loc=-1))),
        (bm.ExponentialInvGamma(5, 2), of_law(name, stats.expon(scale=0.7))),
    ):
        curve = PremiumRule.of(name).risk(model, History.of()).curve
        assert curve.at(np.log([0.7])).item() == pytest.approx(expected, rel=1e-7)


class Lottery(Risk):
    """A few values with their chances."""

    def __init__(self, values, chances):
        super().__init__(())
        order = np.argsort(values)
        self.values, self.chances = (
            np.array(values)[order],
            np.array(chances)[order] / np.sum(chances),
        )

    def _moment_condition(self, order):
        return True, ""

    _mgf_condition = _moment_condition

    def log_expect(self, log_function):
        return np.log(np.exp(log_function(self.values)) @ self.chances)

    def _hazard_mean(self, index):
        return np.diff(self.values, prepend=0) @ self.chances[::-1].cumsum()[::-1] ** (1 / index)


# As in the manual's table of principles.
AXIOMS = {
    "net": "loading maximum scale shift additive order",
    "expected-value:0.2": "loading scale additive order",
    "variance:0.3": "loading shift additive",
    "standard-deviation:0.3": "loading scale shift",
    "exponential:0.4": "loading maximum shift additive order",
    "linex:-2": "maximum shift additive order",
    "linex1:2": "maximum scale order",
    "esscher:0.4": "loading maximum shift additive order",
    "kamps:1.5": "loading maximum order",
    "modified-variance": "loading maximum scale order",
    "proportional-hazard:1.5": "loading maximum scale shift order",
}
three = st.lists(st.floats(0.2, 4), min_size=3, max_size=3).map(np.array)


@pytest.mark.parametrize("name", AXIOMS)
@given(values=three, chances=three, other=three, size=st.floats(0.3, 3))
def test_axioms(name, values, chances, other, size):
    principle = as_principle(name)

    def premium(x, weights=chances):
        return float(principle.premium(Lottery(np.ravel(x), np.ravel(weights))))

    own, near = premium(values), {"abs": 1e-6}
    together = premium(np.add.outer(values, other), np.outer(chances, chances))
    holds = {
        "loading": own >= np.average(values, weights=chances) - 1e-9,
        "maximum": own <= values.max() + 1e-9,
        "scale": premium(size * values) == pytest.approx(size * own, **near),
        "shift": premium(values + size) == pytest.approx(own + size, **near),
        "additive": together == pytest.approx(own + premium(other), **near),
        "order": premium(values, chances * values**size) >= own - 1e-9,
    }
    assert [axiom for axiom in AXIOMS[name].split() if not holds[axiom]] == []
    assert principle.preserves_order == ("order" in AXIOMS[name])


def test_a_user_s_principle_works_at_both_levels():
    @dataclass(frozen=True)
    class RootMeanSquare(bm.Principle):
        def premium(self, risk):
            return np.sqrt(risk.expect(np.square))

    on_belief = cell(bm.premium_table(GAMMA, collective=RootMeanSquare()), 3, 2)["premium"]
    assert on_belief == pytest.approx(np.sqrt(4 * 5) / 11)
    on_risk = cell(bm.premium_table(GAMMA, principle=RootMeanSquare()), 3, 2)["premium"]
    assert on_risk == pytest.approx(
        stats.gamma(4, scale=1 / 11).expect(lambda x: np.sqrt(x + x * x))
    )


@pytest.mark.parametrize(
    ("model", "options", "condition"),
    [
        ("geometric-beta:alpha=9,beta=2", {"collective": "exponential:0.1"}, "c ≤ 0"),
        ("geometric-beta:alpha=9,beta=2", {"principle": "esscher:0.1"}, "c ≤ 0"),
        (GAMMA, {"collective": "linex:20"}, r"rate \+ years > 20"),
        (SIZES, {"collective": "exponential:0.001"}, "power tail"),
        ("pareto-uniform:shape=1.5,upper=10", {"principle": "variance:1"}, "shape > 2"),
        (GAMMA, {"principle": "escher:1"}, 'Did you mean "esscher"'),
        (GAMMA, {"principle": "esscher"}, "esscher:C"),
    ],
)
def test_a_premium_that_does_not_exist_names_its_condition(model, options, condition):
    with pytest.raises(bm.InputError, match=condition):
        bm.premium_table(model, **options)


def test_cells_that_exist_are_given_and_the_others_marked():
    frame = bm.premium_table(GAMMA, collective="linex:10").to_frame()
    assert (frame["premium"].isna() == (frame["years"] <= 2)).all()
    assert (frame["note"].str.contains(r"rate \+ years > 10") == (frame["years"] <= 2)).all()


def test_no_draw_is_dropped_silently():
    table = bm.premium_table(bm.GeometricBeta([0.9, 3, 4, 5], 2))
    assert np.isnan(cell(table, 0, 0)["premium"])
    assert "25% of the draws" in cell(table, 0, 0)["note"]
    assert cell(table, 1, 0)["premium"] == pytest.approx(np.mean(2 / np.array([0.9, 3, 4, 5])))


@pytest.mark.parametrize("years", [5, 50, 100])
def test_a_long_balanced_table_has_its_closed_form(years):
    frame = bm.premium_table(GAMMA, collective="balanced:10", max_years=years).to_frame()
    mean, t, k = 0.25, frame["years"], frame["claims"]
    expected = mean + mean / 10 * (k - mean * t) * np.log1p(10 / mean / (8 + t))
    np.testing.assert_allclose(frame["premium"], expected, rtol=1e-8)
