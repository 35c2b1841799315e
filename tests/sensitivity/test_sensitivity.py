import itertools
from functools import cache

import mpmath as mp
import numpy as np
import pytest
from conftest import GAMMA, ROOT, cell
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import bayesbm as bm
from bayesbm.families import FAMILIES
from bayesbm.families.history import History
from bayesbm.model.literals import parse_literal
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.sensitivity.atoms import Atoms
from bayesbm.sensitivity.programs import Program
from bayesbm.sensitivity.quotients import plain_quotients

pytestmark = pytest.mark.quick

SMALL = {"max_years": 2, "max_claims": 2}
PRIOR = stats.gamma(2, scale=1 / 8)
RISKS = np.exp(np.linspace(-14, 4, 6001))
BASE = PRIOR.pdf(RISKS) * RISKS / (PRIOR.pdf(RISKS) @ RISKS)
COLLECTIVES = {
    "net": lambda w, x: w @ x,
    "esscher:0.5": lambda w, x: w @ (x * np.exp(x / 2)) / (w @ np.exp(x / 2)),
    "linex:-3": lambda w, x: np.log(w @ np.exp(-3 * x)) / -3,
}


@cache
def bounds(kind, **options):
    return bm.prior_sensitivity(GAMMA, kind, **SMALL, **options)


def premiums_under(frame, risks, masses, collective="net"):
    weights = masses * stats.poisson.pmf(np.c_[frame["claims"]], np.c_[frame["years"]] * risks)
    return COLLECTIVES[collective](weights / weights.sum(axis=1, keepdims=True), risks)


def contaminated(frame, risks, weights, collective="net", epsilon=0.1):
    masses = np.r_[(1 - epsilon) * BASE, epsilon * np.array(weights) / np.sum(weights)]
    return premiums_under(frame, np.r_[RISKS, risks], masses, collective)


def assert_inside(frame, premiums):
    assert (premiums >= frame["premium_min"] * (1 - 1e-6)).all()
    assert (premiums <= frame["premium_max"] * (1 + 1e-6)).all()


def uniforms(mode, ends):
    """The nodes of a midpoint rule for each uniform between the mode and an end."""
    return (mode + np.outer(np.array(ends) - mode, (np.arange(2000) + 0.5) / 2000)).ravel()


collectives = st.sampled_from(list(COLLECTIVES))
points = st.lists(st.floats(-6, 3).map(np.exp), min_size=1, max_size=3)


@given(st.lists(st.floats(0, 1), min_size=6, max_size=6), collectives)
def test_no_prior_of_the_band_leaves_its_bounds(blend, collective):
    # A prior is in the band when its log density rises no slower than the lower end's,
    # and no faster than the upper end's.
    lower, upper = np.diff(0.8 * PRIOR.logsf(RISKS)), np.diff(1.5 * PRIOR.logcdf(RISKS))
    share = np.interp(np.log(RISKS[1:]), np.linspace(-5, 1, 6), blend)
    tilt = np.r_[0, np.cumsum(share * upper + (1 - share) * lower)]
    frame = bounds("distorted", concave=1.8, convex=2.5, collective=collective).to_frame()
    assert_inside(frame, premiums_under(frame, RISKS, BASE * np.exp(tilt - tilt.max()), collective))


@given(points, collectives)
def test_no_contamination_leaves_its_bounds(risks, collective):
    frame = bounds("contamination", collective=collective).to_frame()
    assert_inside(frame, contaminated(frame, risks, np.ones(len(risks)), collective))


@given(points, collectives)
def test_no_unimodal_contamination_leaves_its_bounds(ends, collective):
    frame, risks = bounds("unimodal", collective=collective).to_frame(), uniforms(0.125, ends)
    assert_inside(frame, contaminated(frame, risks, np.ones(len(risks)), collective))


@given(st.floats(0.001, 0.24), st.floats(0.001, 0.24), st.floats(0, 1), collectives)
def test_no_prior_with_the_moments_leaves_its_bounds(first, second, share, collective):
    risks, weights = [], []
    for low, weight in ((first, share), (second, 1 - share)):
        high = 0.25 + PRIOR.var() / (0.25 - low)
        chance = (0.25 - low) / (high - low)
        risks, weights = [*risks, low, high], [*weights, weight * (1 - chance), weight * chance]
    frame = bounds("moments", collective=collective).to_frame()
    assert_inside(frame, contaminated(frame, risks, weights, collective))


@pytest.mark.parametrize("kind", ["contamination", "unimodal"])
def test_free_bounds_are_attained(kind):
    frame = bounds(kind).to_frame().iloc[[5]]

    def premium(log_end, sign):
        risks = uniforms(0.125, [np.exp(log_end)]) if kind == "unimodal" else [np.exp(log_end)]
        return sign * contaminated(frame, risks, np.ones(len(risks)))[0]

    for side, sign, span in (("min", 1, (-9, -1.2)), ("max", -1, (-1.2, 2))):
        best = optimize.minimize_scalar(premium, bounds=span, args=(sign,), options={"xatol": 1e-8})
        assert frame[f"premium_{side}"].item() == pytest.approx(sign * best.fun, rel=1e-5)


@pytest.mark.parametrize("unimodal", [False, True])
def test_the_attaining_prior_meets_the_conditions_and_the_bound(unimodal):
    result = bounds(
        "moments", unimodal=unimodal, conditions=("mean", "variance<=0.02", "below:0.3>=0.7")
    )
    frame = result.to_frame().iloc[[5]]
    priors = result.tables["attaining priors"].query("years == 2 and claims == 1")
    assert set(priors["bound"]) == {"min", "max"}
    for side, parts in priors.groupby("bound"):
        spread = [
            BASE if part == "base prior" else np.full(2000, 1 / 2000) for part in parts["part"]
        ]
        weights = np.concatenate([w * s for w, s in zip(parts["weight"], spread, strict=True)])
        risks = np.concatenate(
            [
                RISKS if np.isnan(a) else uniforms(a, [b])
                for a, b in parts[["from", "to"]].to_numpy()
            ]
        )
        assert weights @ risks == pytest.approx(0.25, rel=1e-5)
        assert weights @ (risks - 0.25) ** 2 <= 0.02 * (1 + 1e-5)
        assert weights @ (risks <= 0.3 + 1e-12) >= 0.7 - 1e-3
        assert contaminated(frame, risks, weights)[0] == pytest.approx(
            frame[f"premium_{side}"].item(), rel=1e-5
        )


def test_bounds_collapse_widen_and_nest():
    def ends(kind, prefix="relativity", **options):
        frame = bounds(kind, **options).to_frame()
        return np.array([-frame[f"{prefix}_min"], frame[f"{prefix}_max"]])

    base = bounds("contamination").to_frame()["relativity"].to_numpy()
    free, unimodal, moments = (ends(kind) for kind in ("contamination", "unimodal", "moments"))
    chains = [[ends("distorted", concave=a, convex=a) for a in (1, 1.2, 3)]]
    chains += [
        [ends(kind, epsilon=e) for e in (0, 0.02, 0.5)]
        for kind in ("contamination", "unimodal", "moments")
    ]
    for chain in chains:
        np.testing.assert_allclose(chain[0], [-base, base], rtol=1e-12)
    both = ends("moments", unimodal=True)
    chains += [[both, unimodal, free], [both, moments, free], [moments, ends("moments", "outer")]]
    for chain in chains:
        for inner, outer in itertools.pairwise(chain):
            assert (inner <= outer + 1e-4).all()


@pytest.mark.parametrize("kind", ["contamination", "unimodal", "moments"])
def test_local_sensitivity_and_largest_epsilon(kind):
    row, near = cell(bounds(kind, tolerance="2%"), 1, 2), cell(bounds(kind, epsilon=1e-6), 1, 2)
    for side in ("min", "max"):
        slope = (near[f"relativity_{side}"] - near["relativity"]) / 1e-6
        assert row[f"slope_{side}"] == pytest.approx(slope, rel=1e-3)
    edge = cell(bounds(kind, epsilon=row["largest_epsilon"]), 1, 2)
    reach = max(edge["premium_max"] - edge["premium"], edge["premium"] - edge["premium_min"])
    assert reach == pytest.approx(0.02 * edge["premium"], rel=1e-4)


def test_largest_epsilon_of_the_balanced_premium():
    options = {"collective": "balanced:10", "max_years": 1, "max_claims": 3, "tolerance": "0.1%"}
    epsilon = cell(bm.prior_sensitivity(GAMMA, "moments", **options), 1, 1)["largest_epsilon"]
    edge = cell(bm.prior_sensitivity(GAMMA, "moments", epsilon=epsilon, **options), 1, 1)
    assert edge["premium_max"] / edge["premium"] == pytest.approx(1.001, abs=1e-6)


def test_unbounded_sides():
    assert (
        np.isinf(bounds("contamination").to_frame()["premium_max"]).tolist() == [True] + [False] * 6
    )
    for kind in ("contamination", "unimodal", "moments"):
        frame = bounds(kind, collective="exponential:1.5").to_frame()
        assert (np.isinf(frame["premium_max"]) == (frame["years"] < 1.5)).all()
    capped = bounds("moments", collective="exponential:1.5", conditions=("below:2=1",))
    assert np.isfinite(capped.to_frame()["premium_max"]).all()


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("moments", {"conditions": ["mean=0.2", "moment:2=0.01"]}, "No prior meets"),
        (
            "moments",
            {"conditions": ["mean=1", "variance=0.01"], "unimodal": True},
            "No unimodal prior",
        ),
        ("moments", {"conditions": ["below:0.1>=1.2"]}, "No prior meets"),
        ("moments", {"conditions": ["maen"]}, 'Did you mean "mean"'),
        ("distorted", {"collective": "variance:1"}, "likelihood-ratio order"),
        ("distorted", {"tolerance": 0.25}, "below the collective premium"),
        ("distorted", {"concave": np.square, "convex": np.square}, "must be concave"),
        ("distorted", {"concave": 0.5, "convex": 2}, "between 1 and"),
        ("distorted", {"epsilon": 0.1}, "does not take epsilon"),
        ("contamination", {"epsilon": 1}, "below 1"),
        ("contamination", {"collective": "variance:1"}, "one ratio of expectations"),
    ],
)
def test_refusals(kind, options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.prior_sensitivity(GAMMA, kind, **SMALL, **options)


def test_functions_serve_as_distortions_and_conditions():
    columns = ["premium_min", "premium_max"]
    given = bounds("distorted", concave=lambda p: 1 - (1 - p) ** 1.8, convex=lambda p: p**2.5)
    powers = bounds("distorted", concave=1.8, convex=2.5)
    np.testing.assert_allclose(given.to_frame()[columns], powers.to_frame()[columns], rtol=1e-6)
    given = bounds("moments", conditions=(lambda x: x, (np.square, "=", PRIOR.moment(2))))
    np.testing.assert_allclose(
        given.to_frame()[columns], bounds("moments").to_frame()[columns], rtol=1e-6
    )


@pytest.mark.parametrize("share", [0.5, 0.8])
def test_distortions_with_a_corner(share):
    result = bounds(
        "distorted",
        concave=lambda p: np.minimum(p / share, 1),
        convex=lambda p: np.maximum(1 - (1 - p) / share, 0),
    )
    row, posterior = cell(result, 2, 1), stats.gamma(3, scale=0.1)
    lowest = posterior.expect(ub=PRIOR.ppf(share), conditional=True)
    highest = posterior.expect(lb=PRIOR.isf(share), conditional=True)
    assert [row["premium_min"], row["premium_max"]] == pytest.approx([lowest, highest], rel=2e-5)


def test_a_steep_distortion_can_make_the_premium_unbounded():
    steep = {"concave": 1, "convex": lambda p: 1 - (1 - p) ** 0.3}
    frame = bm.prior_sensitivity("geometric-beta:alpha=3,beta=1", **steep, **SMALL).to_frame()
    assert np.isinf(frame["premium_max"]).tolist() == [True] + [False] * 6


def test_the_balanced_class_with_many_counts():
    options = {"collective": "balanced:10", "max_years": 1, "max_claims": 6}
    frame = bm.prior_sensitivity("poisson-gamma:shape=2,rate=40", "moments", **options).to_frame()
    assert_inside(frame, frame["premium"])
    assert (frame["rs"] <= frame["outer_rs"]).all()


def test_the_band_is_accurate_far_in_the_tail():
    result = bm.prior_sensitivity(GAMMA, concave=3, convex=3, max_years=1, max_claims=300)

    def integral(power):
        def density(x):
            return x ** (301 + power) * mp.exp(-9 * x) * ((1 + 8 * x) * mp.exp(-8 * x)) ** 2

        return mp.quad(density, np.linspace(0, 30, 61))

    assert cell(result, 1, 300)["premium_min"] == pytest.approx(
        float(integral(1) / integral(0)), rel=1e-9
    )


def test_geometric_beta_is_distorted_in_its_risk():
    row = cell(bm.prior_sensitivity("geometric-beta:alpha=9,beta=2", concave=2, convex=2), 0, 0)
    law = stats.betaprime(2, 9)
    assert row["premium_min"] == pytest.approx(law.expect(lambda x: 2 * x * law.sf(x)))
    assert row["premium_max"] == pytest.approx(law.expect(lambda x: 2 * x * law.cdf(x)))


def test_credibility_form():
    result = bm.prior_sensitivity("poisson-exponential:rate=7", concave=1.5, convex=3)
    assert result.tables["credibility"]["concave"][4] == pytest.approx(4 / (1.5 * 7 + 4))
    terms = result.tables["credibility terms"].query("years == 4 and claims == 2")
    each = terms["credibility"] * 2 / 4 + (1 - terms["credibility"]) * terms["collective_premium"]
    row = cell(result, 4, 2)
    assert terms["weight"] @ each == pytest.approx(row["premium_max"])
    assert row["regret_premium"] == pytest.approx((row["premium_min"] + row["premium_max"]) / 2)


LITERALS = [
    *("poisson:mean=0.2", "poisson-exponential:rate=5", GAMMA, "poisson-ig:mean=0.3,dispersion=1"),
    *("poisson-lognormal:mean=0.3,dispersion=1", "poisson-sichel:mean=0.3,dispersion=1,order=0.5"),
    *(f"poisson-discrete:{ROOT}/data/grid-0.3.csv", "geometric-beta:alpha=9,beta=2"),
    *("exponential-invgamma:shape=4,scale=3000", "pareto-uniform:shape=3,upper=10"),
]


@pytest.mark.parametrize("literal", LITERALS, ids=lambda text: text.split(":")[0])
@pytest.mark.parametrize("kind", ["distorted", "contamination", "unimodal", "moments"])
def test_every_family_has_bounds_around_its_premium(literal, kind):
    assert {parse_literal(text).name for text in LITERALS} == set(FAMILIES)
    options = {"concave": 1.5, "convex": 1.5} if kind == "distorted" else {}
    frame = bm.prior_sensitivity(literal, kind, max_years=1, max_claims=2, **options).to_frame()
    assert_inside(frame.iloc[1:], frame["premium"].iloc[1:])


def test_a_subset_of_draws_comes_with_its_error(quick_fit):
    options = {"concave": 1.5, "convex": 1.5, **SMALL}
    full = bm.prior_sensitivity(quick_fit, **options).to_frame().iloc[1:]
    result = bm.prior_sensitivity(quick_fit, draws=20, **options)
    few = result.to_frame().iloc[1:]
    assert any("20 of 1,000 draws" in note for note in result.notes)
    assert (abs(few["relativity_max"] - full["relativity_max"]) < 4 * few["mc_error"]).all()
    np.testing.assert_allclose(few["max_upper"], full["max_upper"], rtol=2e-3)
    assert (
        (full["max_lower"] < full["relativity_max"]) & (full["relativity_max"] < full["max_upper"])
    ).all()


def test_a_fixed_prior_s_programs_are_solved_once(monkeypatch):
    solved, maximise = [], Program.maximise

    def counting(program, sign, log_target, odds):
        solved.append(odds)
        return maximise(program, sign, log_target, odds)

    monkeypatch.setattr(Program, "maximise", counting)
    result = bm.prior_sensitivity(GAMMA, "moments", max_years=1, max_claims=1)
    assert np.count_nonzero(solved) == 2 * len(result.frame)


@pytest.mark.parametrize("claims", [0, 4, 900])
@pytest.mark.parametrize("collective", ["net", "esscher:0.5", "linex:-3"])
@pytest.mark.parametrize("mode", [0.0, 0.125])
def test_plain_sums_over_the_atoms_agree_with_those_in_logarithms(claims, collective, mode):
    model, cells = parse_literal(GAMMA), History.of([0, 2], [0, claims])
    quotients = plain_quotients(PremiumRule.of("net", collective), model, cells)
    atoms = Atoms.around(model, 2049, mode=mode)
    quick = quotients.on_atoms_quickly(atoms, slice(None))
    np.testing.assert_allclose(quick, quotients.on_atoms(atoms), rtol=1e-12, atol=1e-11)
