"""Each check of the tariff fails where it must, and names the place."""

import numpy as np
import pandas as pd
import pytest

import bayesbm as bm
from benchmarks.panels import FACTORS, Truth

pytestmark = pytest.mark.quick

FAULTS = {
    "factor age": (Truth(bend=0.9), "at age <2"),
    "period": (Truth(levels=np.array([0, 0, 0.3, 0, 0])), "in 2017"),
    "exposure": (Truth(power=0.6), "years insured are <0.25"),
    "persistence by lag": (Truth(10_000, ageing=0.6), "within a year"),
    "persistence after claims": (Truth(10_000, rate=0.5, ageing=0.01), "after a year with"),
}


def checked(rows, family="poisson-gamma"):
    portfolio = bm.read_portfolio(rows, factors=f"{FACTORS},age")
    return bm.tariff_check(bm.fit(portfolio, family, method="ml", draws=50))


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named_and_no_other_check_fails(name):
    truth, place = FAULTS[name]
    result = checked(truth.draw(1))
    assert place in next(text for text in result.warnings if f'"{name}" failed' in text)
    others = set(result.failed) - {name}
    assert all("persistence" in own and "persistence" in name for own in others)


def test_sound_books_pass_and_a_part_mends_its_check():
    for seed in range(8):
        assert (checked(Truth().draw(seed)).frame["verdict"] == "passed").all()
    assert checked(FAULTS["period"][0].draw(1), "poisson-gamma+trend").failed == []
    assert checked(FAULTS["persistence by lag"][0].draw(1), "poisson-gamma+ageing").failed == []


def test_claimants_who_leave_raise_no_alarm():
    rows = Truth(30_000, lapses=0.4).draw(1)
    assert checked(rows).failed == checked(rows, "poisson-gamma+trend").failed == []


def test_one_year_cannot_show_persistence():
    frame = checked(Truth(years=1).draw(1)).frame.set_index("check")
    assert list(frame.index[frame["verdict"] == "not possible"]) == [
        *("period", "years reported", "persistence after claims", "persistence by lag")
    ]
    assert "assumed" in frame["detail"]["persistence by lag"]


def test_the_tables_of_persistence_are_those_of_the_rows():
    rows = Truth(ageing=0.7).draw(1)
    fit = bm.fit(rows, "poisson-gamma+ageing", method="ml", draws=50)
    tables, values = bm.tariff_check(fit).tables, fit.summary().set_index("parameter")["estimate"]
    levels = 1 + tables["by period"].set_index("period")["gap"][rows["year"].astype(str)].to_numpy()
    rows["expected"] = rows["exposure"] * levels * values["shape"] / values["rate"]
    for lag in (1, 3):
        both = rows.merge(rows.assign(year=rows["year"] + lag), on=["policy", "year"])
        products = (both["claims_x"] - both["expected_x"]) @ (both["claims_y"] - both["expected_y"])
        found = tables["persistence by lag"].set_index("lag").loc[lag]
        assert found["covariance"] == pytest.approx(
            products / (both["expected_x"] @ both["expected_y"])
        )
        assert found["model"] == pytest.approx(values["ageing"] ** lag / values["shape"])
    both = rows.merge(rows.assign(year=rows["year"] + 1), on=["policy", "year"])
    known = both.groupby(both["claims_y"].clip(upper=2))[["exposure_x", "claims_x"]].sum()
    np.testing.assert_allclose(tables["persistence after claims"][["exposure", "claims"]], known)


def test_an_open_cell_counts_at_the_mean_of_its_tail():
    rng, zone = np.random.default_rng(1), np.repeat(["a", "b"], 100_000)
    claims = rng.poisson(np.where(zone == "a", 0.2, 1.5) * rng.gamma(2, 0.5, len(zone)))
    rows = pd.DataFrame({"zone": zone, "claims": np.where(claims < 3, claims.astype(str), "3+")})
    table = rows.value_counts().rename("policies").reset_index()
    result = bm.tariff_check(bm.fit(bm.read_portfolio(table, factors="zone"), method="ml"))
    np.testing.assert_allclose(result.tables["by factor"]["actual_to_expected"], 1, atol=0.005)


def test_the_predictive_check_under_ageing():
    def fails(rows):
        return bool(bm.predictive_check(bm.fit(rows, "poisson-gamma+ageing", method="ml")).warnings)

    rows = bm.simulate("poisson-gamma+ageing:shape=1,rate=2,ageing=0.7", 1500, 4)
    assert not fails(rows) and fails(rows.assign(claims=2 * rows["claims"]))


@pytest.mark.parametrize("family", ["poisson-gamma", "poisson-ig", "poisson-gamma+ageing"])
def test_a_first_year_has_the_spread_of_its_own_rate_under_varying(family):
    rows = Truth(20_000, years=2, rate=0.1).draw(6)
    fit = bm.fit(bm.read_portfolio(rows, factors="zone,car"), f"{family}+varying", method="ml")
    checks = bm.tariff_check(fit)
    within = checks.tables["persistence by lag"].iloc[0]
    # Nobody leaves for their claims, so the book's spread is the model's.
    assert within["expected"] == pytest.approx(within["model"], rel=0.05)
    assert checks.failed == []
