import numpy as np
import pandas as pd
import pytest
from conftest import GAMMA, SIZES
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import bayesbm as bm
from bayesbm.scales.constraints import Constraint, System
from bayesbm.scales.reading import read_rules
from bayesbm.scales.solvers import NearestScale

pytestmark = pytest.mark.quick

GRID = bm.PoissonDiscrete([0.05, 0.1, 0.2, 0.4, 0.8, 1.5], [2, 4, 5, 3, 2, 1])


def matrix(moves, frequency):
    counts = np.arange(moves.shape[1])
    chances = np.r_[
        stats.poisson.pmf(counts[:-1], frequency), stats.poisson.sf(counts[-2], frequency)
    ]
    return sum(
        chance * np.eye(len(moves))[column] for chance, column in zip(chances, moves.T, strict=True)
    )


def limit(moves, frequency):
    return np.linalg.matrix_power(matrix(moves, frequency), 4096)[0]


def rules_table(rows, **columns):
    frame = pd.DataFrame(rows, columns=["class", "0", "1+"])
    return frame.assign(**columns)


@pytest.mark.parametrize("model", [GAMMA, "geometric-beta:alpha=9,beta=2"])
def test_shares_and_premiums_against_simulated_policyholders(model):
    policies, years = 30_000, 60
    people = bm.simulate(model, policies, years, seed=3)
    claims, risk = people["claims"].to_numpy().reshape(policies, years), people["risk"][::years]
    result, level = bm.class_scale(model, "-1/+2", classes=6, entry=4), np.full(policies, 4)
    for year, counts in enumerate(claims.T, start=1):
        level = np.where(counts, np.minimum(level + 2 * counts, 6), np.maximum(level - 1, 1))
        if year == 3:
            shares = np.bincount(level, minlength=7)[1:] / policies
            np.testing.assert_allclose(
                result.tables["shares by year"].iloc[3, 1:], shares, atol=0.01
            )
    frame, groups = result.to_frame(), risk.groupby(level)
    np.testing.assert_allclose(frame["share"], groups.size() / policies, atol=0.01)
    assert (abs(frame["premium"].to_numpy() - groups.mean()) < 4 * groups.sem()).all()


def test_top_scale_has_its_closed_form():
    frame = bm.class_scale(GAMMA, "-1/top", classes=6).to_frame()
    clean = (8 / (8 + np.arange(6.0))) ** np.c_[[2, 3]]
    shares, claims = np.c_[clean[:, -1], -np.diff(clean)[:, ::-1]]
    np.testing.assert_allclose(frame["share"], shares, rtol=1e-7)
    np.testing.assert_allclose(frame["relativity"], 100 * claims / shares, rtol=1e-7)


priors = st.builds(
    lambda family, mean, dispersion: family.from_hyper(
        mean=np.float64(mean), dispersion=np.float64(dispersion)
    ),
    st.sampled_from([bm.PoissonGamma, bm.PoissonIG]),
    st.floats(0.03, 1),
    st.floats(0.05, 4),
)
forms = st.builds("-1/+{}:{}".format, st.integers(1, 4), st.integers(3, 14))


@given(priors, forms, st.sampled_from(["bayes", "linear"]), st.sampled_from([None, 25]))
def test_bayes_and_linear_scales_balance(model, rules, method, horizon):
    frame = bm.class_scale(model, rules, method, horizon=horizon).to_frame()
    assert frame["share"].sum() == pytest.approx(1)
    assert frame["share"] @ frame["premium"] == pytest.approx(model.prior_mean().item())


@given(
    priors,
    forms,
    st.sampled_from(["goal", "bayes"]),
    st.floats(1, 1.08),
    st.floats(0.4, 0.8),
    st.floats(1.5, 3),
)
def test_scales_meet_their_constraints(model, rules, method, step, floor, cap):
    size = int(rules.split(":")[1])
    assume(floor * step ** ((size - 1) // 2) < 0.99 and step ** (size // 2) < cap - 0.01)
    frame = bm.class_scale(
        model,
        rules,
        method,
        min_step=step,
        max_difference=60,
        floor=floor,
        cap=cap,
        reference_class="middle",
    ).to_frame()
    scale, middle = frame["relativity"].to_numpy(), frame["relativity"][(size - 1) // 2]
    assert (scale[1:] >= step * scale[:-1] - 1e-6).all() and (np.diff(scale) <= 60 + 1e-6).all()
    assert scale[0] >= floor * middle - 1e-6 and scale[-1] <= cap * middle + 1e-6
    assert frame["share"] @ scale == pytest.approx(100, abs=1e-6)


def test_designs_against_general_solvers():
    moves = read_rules("-1/+2:6").moves
    laws = np.array([limit(moves, frequency) for frequency in GRID.frequency])
    shares, mean = GRID.weight @ laws, GRID.weight @ GRID.frequency
    bayes = (GRID.weight * GRID.frequency) @ laws / shares
    steps = 1.35 * np.eye(6)[:-1] - np.eye(6)[1:]

    def ours(method, **options):
        return bm.class_scale(GRID, "-1/+2:6", method, **options).to_frame()["premium"]

    line = np.polyval(np.polyfit(range(6), bayes, 1, w=shares**0.5), range(6))
    np.testing.assert_allclose(ours("linear"), line, rtol=1e-9)
    constraints = [
        optimize.LinearConstraint(steps, ub=0),
        optimize.LinearConstraint(shares, mean, mean),
    ]
    nearest = optimize.minimize(
        lambda p: shares @ (p - bayes) ** 2, bayes, constraints=constraints, tol=1e-14
    )
    np.testing.assert_allclose(ours("bayes", min_step=1.35), nearest.x, atol=1e-6)
    under = np.where(GRID.frequency >= 0.5, 3, 1)
    primal = optimize.linprog(
        np.r_[np.zeros(6), GRID.weight, under * GRID.weight],
        np.pad(np.vstack([steps, -shares]), [(0, 0), (0, 12)]),
        np.r_[np.zeros(5), -mean],
        np.hstack([laws, -np.eye(6), np.eye(6)]),
        GRID.frequency,
    )
    found = ours("goal", min_step=1.35, balance="at-least", under="0:1,0.5:3")
    np.testing.assert_allclose(found, primal.x[:6], atol=1e-8)


def test_finite_horizon():
    moves, weights = read_rules("-1/+1:4").moves, 0.9 ** np.arange(8)
    laws = np.array(
        [
            sum(w * np.linalg.matrix_power(matrix(moves, x), t)[2] for t, w in enumerate(weights))
            for x in GRID.frequency
        ]
    )
    frame = bm.class_scale(GRID, "-1/+1:4", entry=3, horizon=8, lapse=0.1).to_frame()
    np.testing.assert_allclose(
        frame["premium"], (GRID.weight * GRID.frequency) @ laws / (GRID.weight @ laws)
    )


def test_measures_of_a_given_scale():
    result = bm.class_scale("poisson:mean=0.1", "malaysia", "given")
    scale = np.array([100, 75, 70, 61.67, 55, 45])

    def law(frequency):
        clean = np.exp(-frequency * np.arange(6))
        return clean - np.r_[clean[1:], 0]

    mean, quality = law(0.1) @ scale, result.tables["quality"].iloc[0]
    np.testing.assert_allclose(result.to_frame()["share"], law(0.1))
    assert quality["premium_to_claims"] == pytest.approx(mean / 100)
    assert quality["rsal"] == pytest.approx((mean - 45) / 55)
    assert quality["coefficient_of_variation"] == pytest.approx(
        np.sqrt(law(0.1) @ (scale - mean) ** 2) / mean
    )
    assert quality["efficiency"] == pytest.approx(
        0.1 * (law(0.100001) @ scale - mean) / 1e-6 / mean, rel=1e-4
    )
    assert quality["years_to_converge"] == 5
    assert quality["mean_squared_error"] == pytest.approx(law(0.1) @ (scale / 1000 - 0.1) ** 2)


def test_retention_is_the_best_reply():
    """With two classes a claim costs next year's surcharge, whatever else happens."""
    rules = rules_table([("good", "good", "bad"), ("bad", "good", "bad")], premium=[100, 180])
    found = bm.class_scale(
        "poisson:mean=0.2", rules, "given", severity=SIZES, interest=0.05
    ).to_frame()
    surcharge = 0.8 * 0.2 * 1000 / 1.05
    expected = optimize.brentq(
        lambda x: surcharge * np.exp(-0.2 * stats.lomax(4, scale=3000).sf(x)) - x, 0, 1e3
    )
    assert list(found["retention"]) == pytest.approx([expected] * 2, rel=1e-6)


def test_numbering_and_names_do_not_matter():
    plain = bm.class_scale(GAMMA, "-1/top:3", min_step=1.5).to_frame()["premium"].to_numpy()
    for rows, order in (
        ([(3, 3, 1), (2, 3, 1), (1, 2, 1)], [0, 1, 2]),
        ([("M", "N", "M"), ("N", "B", "M"), ("B", "B", "M")], [2, 1, 0]),
        ([(2, 1, 3), (3, 2, 3), (1, 1, 3)], [1, 2, 0]),
    ):
        frame = bm.class_scale(GAMMA, rules_table(rows), min_step=1.5).to_frame()
        assert list(frame["class"]) == [str(row[0]) for row in rows]
        np.testing.assert_allclose(frame["premium"], plain[order])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(1, 1, 2), (2, 1, 2), (3, 3, 4), (4, 3, 4)], "2 closed sets"),
        ([(1, 2, 2), (2, 1, 3), (3, 2, 2)], "every 2 years"),
        ([(1, 1, 2), (2, 1, 2), (3, 2, 2)], "classes 3 are unreachable"),
        ([(1, 1, 2), (2, 1, 7)], 'does not list .first: row 2, "7"'),
        ([(1, 1, 1), (1, 1, 1)], "came before"),
    ],
)
def test_bad_rules_get_a_diagnosis(rows, message):
    with pytest.raises(bm.InputError, match=message):
        bm.class_scale(GAMMA, rules_table(rows))


@pytest.mark.parametrize("method", ["goal", "bayes", "linear"])
def test_a_smallest_conflict_is_named(method):
    options = {"min_step": 1.2, "floor": 0.1, "cap": 1.5, "max_step": 3, "reference_class": 3}
    with pytest.raises(bm.InputError, match=r"together: min_step 1\.2; cap 1\.5\. Relax"):
        bm.class_scale(GAMMA, "-1/+1:6", method, **options)


def test_written_constraints():
    scale = bm.class_scale(
        GAMMA, "-1/+1:4", constraints=["P[4] - P1 <= 50", "2*P[2] = P[3] + 110"]
    ).to_frame()["relativity"]
    assert [scale[3] - scale[0], 2 * scale[1] - scale[2]] == pytest.approx([50, 110])
    for text in ("P[1] < 3", "P[1] P[2] = 1", "1 = 1", "__import__('os') = 1"):
        with pytest.raises(bm.InputError, match="cannot be read"):
            bm.class_scale(GAMMA, "-1/+1:4", constraints=[text])


def test_intervals_are_those_of_the_draws():
    shapes = np.linspace(1.5, 2.5, 9)
    result = bm.class_scale(bm.PoissonGamma(shapes, 8), "-1/+2:5", level=0.5)
    each = [bm.class_scale(bm.PoissonGamma(shape, 8), "-1/+2:5").to_frame() for shape in shapes]
    frame = result.to_frame()
    for column, prefix in (("relativity", ""), ("share", "share_"), ("premium", "premium_")):
        expected = np.quantile([own[column] for own in each], [0.25, 0.75], axis=0)
        np.testing.assert_allclose(
            frame[[f"{prefix}lower", f"{prefix}upper"]].T, expected, rtol=1e-6
        )
    ratios = [
        own["share"] @ frame["premium"] / (shape / 8)
        for own, shape in zip(each, shapes, strict=True)
    ]
    balance = result.tables["balance"]
    assert list(balance.loc[0, ["lower", "upper"]]) == pytest.approx(
        np.quantile(ratios, [0.25, 0.75])
    )
    assert list(balance["claims"]) == pytest.approx([0.25, 0.2375, 0.2625])


def test_goal_scale_of_a_fit_has_intervals(quick_fit):
    frame = bm.class_scale(quick_fit, "-1/+2:5", "goal", min_step=1.1, floor=0.5).to_frame()
    assert (
        (frame["lower"] <= frame["relativity"] + 1e-6)
        & (frame["relativity"] <= frame["upper"] + 1e-6)
    ).all()
    assert (frame["upper"] - frame["lower"]).max() > 1


def test_a_scale_for_several_segments_pays_for_each_class(book_fit):
    frame, moves = bm.class_scale(book_fit, "-1/+2:4").to_frame(), read_rules("-1/+2:4").moves
    shape = book_fit.summary()["estimate"][0]
    rates = np.exp(book_fit.response.log_levels(book_fit.centre))
    exposure = book_fit.portfolio.by_segment("exposure")

    def integrand(risk):
        laws = (exposure * rates) @ np.array([limit(moves, risk * rate) for rate in rates])
        return np.outer([1, risk], laws) * stats.gamma.pdf(risk, shape, scale=1 / shape)

    tariff, claims = integrate.quad_vec(integrand, 0, 25, epsrel=1e-7)[0]
    np.testing.assert_allclose(frame["relativity"], 100 * claims / tariff, rtol=1e-6)
    np.testing.assert_allclose(frame["share"], tariff / tariff.sum(), rtol=1e-6)


def test_scales_compare_in_one_table():
    frame = bm.compare_scales([bm.class_scale(GAMMA, f"-1/top:{n}") for n in (3, 5, 9)]).to_frame()
    assert list(frame["classes"]) == [3, 5, 9]
    assert frame["mean_squared_error"].is_monotonic_decreasing


@pytest.mark.parametrize("seed", range(4))
def test_a_solver_that_remembers_still_finds_each_optimum(seed):
    rng, size, nearest = np.random.default_rng(seed), 60, NearestScale()
    each = np.eye(size)
    limits = [Constraint("floor", -each, -0.7), Constraint("cap", each, 1.4)]
    system = System.of([Constraint("monotone", each[:-1] - each[1:]), *limits], size)
    for noise in (0.01, 0.01, 0.03, 0.3, 0.01):
        target, shares = rng.normal(np.linspace(0.5, 1.6, size), noise), rng.uniform(0.1, 1, size)
        expected = np.clip(optimize.isotonic_regression(target, weights=shares).x, 0.7, 1.4)
        np.testing.assert_allclose(nearest(target, shares, system), expected, atol=1e-9)


def test_scales_on_different_models_are_not_said_to_rank_their_rules():
    first, second, other = (
        bm.class_scale(model, rules)
        for model, rules in ((GRID, "-1/+2:5"), (GRID, "-1/top:5"), (GAMMA, "-1/top:5"))
    )
    assert "different models" not in bm.compare_scales([first, second]).notes[0]
    assert "different models" in bm.compare_scales([first, other]).notes[0]


def poisson_gamma_on(rates, weights, shape):
    """A fit whose a priori rates, and their shares of the exposure, are exactly these."""
    data = pd.DataFrame({"tariff": rates, "exposure": weights, "claims": np.arange(len(rates)) % 2})
    portfolio = bm.read_portfolio(data, tariff="tariff")
    fit = bm.fit(portfolio, method="moments", draws=50, chains=1)
    fit.vectors = np.tile([0, -np.log(shape)], (1, 2, 1))
    return fit


def test_the_mean_squared_error_is_that_of_the_policies_as_they_are():
    scale = bm.class_scale(poisson_gamma_on([0.1, 0.3, 0.5], [0.6, 0.3, 0.1], 1.5), "malaysia")
    assert scale.tables["quality"]["mean_squared_error"][0] == pytest.approx(0.02996, abs=5e-6)


@pytest.mark.parametrize("rules", ["malaysia", "switzerland"])
def test_a_continuous_tariff_with_an_outlier_is_as_without_bands(rules, monkeypatch):
    rates = np.r_[np.random.default_rng(1).lognormal(-2, 0.7, 120), 1e-6]
    fit = poisson_gamma_on(rates, 1, 1.5)
    banded = bm.class_scale(fit, rules)
    monkeypatch.setattr("bayesbm.scales.risk_nodes._EXACT_RATES", 1000)
    exact = bm.class_scale(fit, rules)
    np.testing.assert_allclose(*(s.to_frame()["relativity"] for s in (banded, exact)), atol=0.05)
    errors = (s.tables["quality"]["mean_squared_error"][0] for s in (banded, exact))
    np.testing.assert_allclose(*errors, rtol=1e-4)


def test_constraints_that_conflict_in_one_draw_leave_no_interval():
    """The bad draw fills the top class, and so earns too much from it to stay in balance."""
    draws = bm.PoissonGamma(shape=2.0, rate=np.r_[np.full(9, 20.0), 1.0])
    options = {"rules": "-1/top:3", "constraints": ["P[3] >= 300"]}
    scale = bm.class_scale(draws, **options)
    assert "The constraints conflict in 1 of them, so there is no interval." in scale.notes
    assert scale.frame[["lower", "upper"]].isna().all(axis=None)
    assert scale.frame["relativity"][2] == pytest.approx(300)
    assert bm.class_scale(draws.take(np.arange(9)), **options).frame["lower"].notna().all()
