"""Formulas and numeric factors mean what they say, for any policy that is priced."""

import re

import numpy as np
import pandas as pd
import pytest
from conftest import cell, table

import bayesbm as bm


@pytest.fixture(scope="module")
def ages():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"age": rng.integers(4, 15, 6000) * 5, "driver age": rng.integers(18, 24, 6000)}
    )
    frame["driver_age"], frame["scale"] = rng.integers(40, 44, 6000), rng.integers(1, 4, 6000)
    frame["claims"] = rng.poisson(
        0.3 * np.exp(((frame["age"] - 45) / 30) ** 2) * rng.gamma(2, 0.5, 6000)
    )
    return frame.rename_axis("policy").reset_index()


def rates(fit, data):
    return bm.price(fit, data).to_frame()["base_rate"].to_numpy()


@pytest.mark.parametrize(
    ("expression", "values"),
    [
        ("I((age>30)+(age>50))", lambda x: 1 * (x > 30) + (x > 50)),
        ("I((age>50)-(age<30))", lambda x: 1 * (x > 50) - (x < 30)),
        ("I(-(age>50))", lambda x: -1 * (x > 50)),
        ("I(((age>30)&(age<60))+(age>50))", lambda x: 1 * ((x > 30) & (x < 60)) + (x > 50)),
        ("exp(age>50)", lambda x: np.exp(1.0 * (x > 50))),
    ],
)
def test_comparisons_count_as_numbers(ages, expression, values):
    found = bm.fit(ages, formula=f"~ {expression}", method="ml").summary()
    expected = bm.fit(ages.assign(x=values(ages["age"])), formula="~ x", method="ml").summary()
    np.testing.assert_allclose(found["estimate"], expected["estimate"], rtol=1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        "center(`driver age`) + center(driver_age)",
        "scale(`driver age`):driver_age + scale(scale)",
        "poly(age, 2) + I(center(`driver age`) ** 2) + C(scale)",
        "I(center(age) * center(age)) + I(scale(scale) * (scale(scale) > 0))",
        "C((age > 30) + (age > 50)) + I(~(scale > 1))",
        "cr(age, df=4) + bs(`driver age`, df=3) + driver_age",
    ],
)
def test_a_rate_does_not_depend_on_who_else_is_priced(ages, formula):
    fit = bm.fit(ages, formula=formula, method="ml", draws=50)
    young = (ages["driver age"] == 18) & (ages["age"] > 60) & (ages["scale"] == 2)
    np.testing.assert_allclose(rates(fit, ages[young]), rates(fit, ages)[young], rtol=1e-12)
    assert "_" not in "".join(fit.summary()["parameter"]).replace("driver_age", "")


def test_a_natural_spline_with_a_knot_at_every_value_is_a_factor(ages):
    data = ages[ages["age"].isin([20, 35, 50, 65])]
    spline, levels = (bm.fit(data, formula=f, method="ml") for f in ("cr(age, df=4)", "C(age)"))
    np.testing.assert_allclose(rates(spline, data), rates(levels, data), rtol=1e-5)


def test_a_natural_spline_in_an_interaction_keeps_the_other_effect(ages):
    data = ages[ages["age"].isin([20, 35, 50, 65])].assign(urban=lambda rows: rows["scale"] // 3)
    spline, levels = (
        bm.fit(data, formula=f"{f} + {f}:urban", method="ml") for f in ("cr(age, df=4)", "C(age)")
    )
    np.testing.assert_allclose(rates(spline, data), rates(levels, data), rtol=1e-5)


def test_a_spline_over_ages_without_claims_is_shrunk_with_a_warning():
    rows = [(age, 0, 300) for age in range(20, 40)]
    rows += [(age, claims, n) for age in range(24, 40) for claims, n in ((1, 50), (2, 10))]
    fit = bm.fit(
        pd.DataFrame(rows, columns=["age", "claims", "policies"]),
        formula="cr(age, df=8)",
        method="ml",
    )
    assert "shrunk" in fit.warnings[0]
    assert 1e-4 < cell(bm.premium_table(fit, segment="age=20"), 0, 0)["premium"] < 0.02


def test_a_spline_past_the_data_is_priced_with_a_warning(ages):
    fit = bm.fit(ages, formula="bs(age, df=4)", method="ml", draws=50)
    priced = bm.price(fit, pd.DataFrame({"policy": [1, 2], "age": [70, 71], "claims": 0}))
    assert priced.to_frame()["premium"].nunique() == 1
    for result in (priced, bm.premium_table(fit, segment="age=71")):
        assert "from 20 to 70, and here reaches 71" in result.warnings[-1]
    assert not bm.price(fit, ages).warnings


@pytest.mark.parametrize("method", ["ml", "laplace"])
def test_the_printed_parameters_rebuild_the_rate(ages, method):
    data = ages.assign(zone=np.where(ages["scale"] > 1, "b", "a"))
    fit = bm.fit(bm.read_portfolio(data, factors="age,zone"), method=method)
    rows = fit.summary().set_index("parameter")
    base = float(re.search(r"A priori rate = ([\d.]+)", repr(fit))[1])
    effect = rows["estimate"]["age"] * (data["age"] - rows["centre"]["age"])
    effect += rows["estimate"]["zone[b]"] * (data["zone"] == "b")
    np.testing.assert_allclose(base * np.exp(effect), rates(fit, data), rtol=1e-7)
    if method == "ml":
        assert base == pytest.approx(rows["estimate"]["shape"] / rows["estimate"]["rate"])


def test_so_do_those_of_a_scaled_factor(ages):
    fit = bm.fit(ages, formula="scale(age)", method="ml", draws=50)
    patterns = ("rate =", "has center", "has scale")
    base, centre, scale = (float(re.search(rf"{p} (\d+\.?\d*)", repr(fit))[1]) for p in patterns)
    row = fit.summary().iloc[-1]
    rebuilt = base * np.exp(row["estimate"] * ((ages["age"] - centre) / scale - row["centre"]))
    np.testing.assert_allclose(rebuilt, rates(fit, ages), rtol=1e-7)


@pytest.mark.parametrize("empty", ["p,x", "p,y", "q,x", "q,y"])
def test_a_cell_without_claims_is_shrunk_with_a_warning(empty):
    rows = [f"{empty},0,60"] + [
        f"{own},{claims},{policies}"
        for own in ("p,x", "p,y", "q,x", "q,y")
        for claims, policies in enumerate((800, 150, 35, 8))
        if own != empty
    ]
    fit = bm.fit(
        table(" ".join(["use,zone,claims,policies", *rows])), formula="~ use * zone", method="ml"
    )
    assert fit.summary()["std_error"][2:].max() < 1 and "shrunk" in fit.warnings[0]
    use, zone = empty.split(",")
    assert (
        0.005
        < cell(bm.premium_table(fit, segment={"use": use, "zone": zone}), 0, 0)["premium"]
        < 0.2
    )
