"""What stands behind a cell: the policies, the other models, and the band that the data allow."""

import numpy as np
import pandas as pd
import pytest
from conftest import GAMMA, PORTFOLIO_1, cell
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import bayesbm as bm
from bayesbm.tables.firmness import Firmness
from benchmarks.panels import FACTORS, Truth


def quick(data, family="poisson-gamma"):
    return bm.fit(data, family, method="ml", draws=50)


def test_the_range_on_portfolio_1_is_that_of_the_families_that_fit_as_well():
    table = bm.premium_table(quick(PORTFOLIO_1, "poisson-ig"), evidence=True)
    models = table.tables["other models"].set_index("model")
    assert set(models.index[models["ruled_out"]]) == {"poisson", "poisson-gamma", "geometric-beta"}
    others = [
        bm.premium_table(quick(PORTFOLIO_1, f"poisson-{name}")).frame["relativity"]
        for name in ("ig", "lognormal", "sichel")
    ]
    # The rivals are at their posterior modes, which the hyperpriors move a little.
    np.testing.assert_allclose(table.frame["model_min"], np.min(others, axis=0), rtol=0.005)
    np.testing.assert_allclose(table.frame["model_max"], np.max(others, axis=0), rtol=0.005)
    assert list(table.frame["policies"][:6]) == [149_473, 122_618, 21_686, 4014, 832, 224]
    assert list(table.frame["extrapolated"]) == list(table.frame["years"] > 1)


def test_rivals_at_held_rates_are_near_their_own_full_fits():
    portfolio = bm.read_portfolio(Truth(1500, years=2).draw(1), factors=FACTORS)
    segment = "zone=e,car=w"
    table = bm.premium_table(
        quick(portfolio, "poisson-gamma+trend"), segment=segment, evidence=True
    )
    for name in ("poisson-ig", "poisson-lognormal"):
        own = bm.premium_table(quick(portfolio, f"{name}+trend"), segment=segment)
        np.testing.assert_allclose(
            table.tables["by model"][name], own.frame["relativity"], rtol=0.02
        )


def test_a_long_panel_rules_out_what_one_year_cannot():
    def stands(years):
        models = quick(bm.simulate("poisson-gamma:shape=1,rate=5", 10_000, years)).rivals.standing
        return "geometric-beta" in models

    assert stands(1) and not stands(4)


def test_the_policies_behind_each_cell_are_those_of_the_rows():
    rows, known = Truth(1500).draw(1), {}
    for _, own in rows.groupby("policy"):
        insured, claims = own["exposure"].cumsum().round(6), own["claims"].cumsum()
        for years in range(1, 5):
            if (near := insured[insured.between(years - 0.5, years + 0.499)]).size:
                key = years, claims[(near - years).abs().round(6).idxmin()]
                known[key] = known.get(key, 0) + 1
    frame = bm.premium_table(quick(rows), max_years=4, max_claims=3, evidence=True).frame[1:]
    cells = list(zip(frame["years"], frame["claims"], strict=True))
    assert list(frame["policies"]) == [known.get(own, 0) for own in cells]
    tail = sum(count for (years, claims), count in known.items() if years == 4 and claims >= 3)
    assert frame["share"].iloc[-1] == pytest.approx(tail / sum(known.values()))


def test_evidence_needs_data():
    with pytest.raises(bm.InputError, match="needs a fit of claim counts"):
        bm.premium_table(GAMMA, evidence=True)


def test_either_end_of_the_default_band_is_just_ruled_out():
    rows = bm.simulate("poisson-gamma:shape=1.5,rate=5", 20_000, 2)
    fit = quick(rows)
    shape, rate = fit.summary()["estimate"][:2]
    prior, totals = stats.gamma(shape, scale=1 / rate), rows.groupby("policy")["claims"].sum()
    concave, convex = bm.prior_sensitivity(fit).tables["distortions"]["exponent"]

    def log_likelihood(weight):
        def chance(claims):
            return integrate.quad(
                lambda r: stats.poisson.pmf(claims, 2 * r) * prior.pdf(r) * weight(r), 0, 8
            )[0]

        return sum(n * np.log(chance(claims)) for claims, n in totals.value_counts().items())

    top = log_likelihood(lambda r: 1)
    for tail, exponent in ((prior.sf, concave), (prior.cdf, convex)):
        end = log_likelihood(lambda r, tail=tail, a=exponent: a * tail(r) ** (a - 1))
        assert top - end == pytest.approx(1.92, abs=0.15)


def test_the_default_band_tells_a_fragile_book_from_a_robust_one():
    small, large = (quick(bm.simulate(GAMMA, *size)) for size in ((400, 2), (30_000, 3)))
    assert "the book is fragile" in bm.prior_sensitivity(small).notes[1]
    assert "the book is robust" in bm.prior_sensitivity(large).notes[1]
    chosen = bm.prior_sensitivity(large, tolerance="5%")
    assert cell(chosen, 0, 0)["relativity_max"] == pytest.approx(105)
    assert "the book is" not in " ".join(chosen.notes) and "a choice" in " ".join(chosen.notes)


@given(st.lists(st.tuples(st.floats(0, 0.3), st.floats(0.01, 1)), min_size=1, max_size=8))
def test_firmness_weighs_each_cell_s_move_by_its_share(cells):
    moves, shares = np.round(cells, 3).T + 1e-4
    frame = pd.DataFrame({"years": 1, "claims": range(len(cells)), "share": shares})
    frame = frame.assign(relativity=200.0, low=200 * (1 - moves / 2), high=200 * (1 + moves))
    found = Firmness.of(frame, "low", "high")
    assert found.mean_points == pytest.approx(200 * np.average(moves, weights=shares))
    assert found.touched == pytest.approx(np.average(moves > 0.05, weights=shares))
    assert (found.label == "fragile") == (np.average(moves > 0.1, weights=shares) > 0.1)


def test_a_book_whose_few_maluses_are_all_unsure_is_not_robust():
    cells = {"years": 1, "claims": [0, 1], "relativity": [95, 160], "share": [0.93, 0.07]}
    frame = pd.DataFrame(cells).assign(low=[94, 145], high=[96, 170])
    found = Firmness.of(frame, "low", "high")
    assert found.label == "fairly firm" and "(100% of those with a claim)" in found.in_words()
