"""Each paper's tables, from its study file."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, cell
from scipy import special

from bayesbm.study.locations import anchored
from bayesbm.study.schema import read_study
from bayesbm.study.steps import carry_out

REFERENCE = ROOT / "tests" / "reference"


@cache
def study(name):
    path = ROOT / "models" / f"{name}.toml"
    contents, _ = carry_out(anchored(read_study(path), path.parent), name)
    return {"fit": contents.fit} | {section.name: section.result for section in contents.sections}


def test_experts_tables_5_to_8():
    printed = pd.read_csv(REFERENCE / "experts-owa-tables.csv")
    assert len(printed) == 400
    for (table, rule), rows in printed.groupby(["table", "rule"]):
        ours = study("experts-owa")[f"Table {table} {rule}"].to_frame()
        both = rows.merge(ours, on=["years", "claims"], validate="1:1", how="left")
        np.testing.assert_allclose(both["relativity_y"], both["relativity_x"], rtol=0, atol=1e-3)


def test_experts_examples_7_and_9():
    printed = {"7 sum": 2, "7 max": 2.5, "7 min": 1, "7 anti-2-centrum": 1.5, "7 hurwicz-0.5": 2.5}
    printed |= {"7 hurwicz-0.7": 1.6, "9 X": 0.2, "9 Y": 0.35, "9 X plus Y": 0.5}
    ours = {
        name: cell(study("experts-owa")[f"Example {name}"], 0, 0)["premium"] for name in printed
    }
    assert ours == pytest.approx(printed)


def test_linex_intervals():
    row = cell(study("intervals-linex")["Known net"], 10, 19)
    assert [row["frequency_lower"], row["frequency_upper"]] == pytest.approx(
        [1.12953, 2.78858], abs=5e-6
    )
    assert [row["size_lower"], row["size_upper"]] == pytest.approx([4606.007, 14269.963], rel=1e-6)
    assert row["premium"] == pytest.approx(15203.25, abs=0.005)


@pytest.mark.parametrize(
    ("step", "mean", "percent", "premium"),
    [
        ("Known net", 0.9, 208, 15203),
        ("Known Linex minus 5", 0.9, 169, 8828),
        ("Known Linex plus 5", 0.9, 284, 21426),
        ("Estimated net", 0.25 / 0.35, 260, 15643),
        ("Estimated Linex minus 5", 0.25 / 0.35, 212, 8997),
        ("Estimated Linex plus 5", 0.25 / 0.35, 356, 22044),
    ],
)
def test_linex_table_2(step, mean, percent, premium):
    row = cell(study("intervals-linex")[step], 10, 19)
    assert (round(100 * row["frequency"] / mean), round(row["premium"])) == (percent, premium)


def test_band_example_1():
    results = study("distorted-band")
    rate = results["fit"].summary().iloc[0]
    assert [rate["estimate"], rate["std_error"]] == pytest.approx([6.933862, 0.12716], abs=5e-6)
    for tolerance, printed in {
        0.05: (1.53067, 1.63976),
        0.1: (3.26143, 2.53965),
        0.14: (34.1772, 3.51876),
    }.items():
        result = results[f"Example 1 tolerance {tolerance}"]
        exponents = result.tables["distortions"]["exponent"]
        assert list(exponents) == pytest.approx(printed, rel=5e-6)
        lowest = 4 / (exponents[0] * rate["estimate"] + 5)
        assert cell(result, 5, 3)["premium_min"] == pytest.approx(lowest)
        assert cell(result, 0, 0)["kantorovich"] == pytest.approx(2 * tolerance)


@pytest.mark.parametrize(
    ("tolerance", "exponent"),
    [(0.2, 1.05479), (0.6, 1.17391), (1, 1.30769), (3, 2.33333), (5, 5), (6, 9)],
)
def test_band_example_2(tolerance, exponent):
    result = study("distorted-band")[f"Example 2 tolerance {tolerance}"]
    assert list(result.tables["distortions"]["exponent"]) == pytest.approx([exponent] * 2, abs=5e-6)
    frame = result.to_frame().iloc[1:]
    power, least = 3 * frame["claims"] + 1, frame["amount"]
    # Formula (4.14), with the factor 3/2 that it lacks.
    ratio = special.betainc(power + 1, exponent, least / 10) / special.betainc(
        power, exponent, least / 10
    )
    np.testing.assert_allclose(
        frame["premium_min"], 15 * power / (power + exponent) * ratio, rtol=2e-6
    )
    upper = 1.5 * least * (power - 1 + exponent) / (power + exponent)
    np.testing.assert_allclose(frame["premium_max"], upper, rtol=2e-6)


def test_band_example_3():
    results = study("distorted-band")
    distances = {
        1.05: (0.09573, 0.01426, 0.02494),
        1.11: (0.20286, 0.03117, 0.05439),
        1.15: (0.27009, 0.04232, 0.07374),
        1.2: (0.34988, 0.05614, 0.09762),
    }
    for exponent, expected in distances.items():
        result = results[f"Example 3 exponent {exponent}"]
        found = [cell(result, *at)["kantorovich"] for at in ((0, 0), (10, 20), (10, 50))]
        assert found == pytest.approx(expected, abs=5e-6)
    growth = np.exp(0.0953)
    table_2 = {
        "Esscher and net": growth * 25 / 12,
        "Esscher twice": growth * 25 / (12 - 0.0953 * growth),
        "exponential and net": (growth - 1) / 0.0953 * 25 / 12,
    }
    for name, premium in table_2.items():
        row = cell(results[f"Example 3 {name}"], 10, 20)
        assert row["premium_min"] < row["premium"] == pytest.approx(premium)


def test_moment_class_table_3():
    known = pd.read_csv(REFERENCE / "moment-class-table-3.csv")
    ours = study("moment-class")["Table 3"].to_frame().iloc[1:].reset_index()
    base = study("moment-class")["Base premiums"].to_frame()["relativity"][1:]
    np.testing.assert_allclose(
        base, known["printed_base"].replace(144.019, 144.09), rtol=0, atol=0.002
    )
    with_claims = known["claims"] > 0
    np.testing.assert_allclose(
        ours["outer_max"][with_claims], known["printed_max"][with_claims], rtol=0, atol=0.002
    )
    for side in ("min", "max"):
        np.testing.assert_allclose(
            ours[f"outer_{side}"], known[f"outer_{side}"], rtol=0, atol=0.002
        )
        np.testing.assert_allclose(
            ours[f"relativity_{side}"], known[f"sharp_{side}"], rtol=0, atol=0.01
        )


def test_moment_class_segments():
    results = study("moment-class")
    assert results["fit"].summary().set_index("parameter")["estimate"][
        "dispersion"
    ] == pytest.approx(0.957, abs=5e-4)
    segments = results["All segments"].tables["by segment"].query("years > 0")
    assert segments["segment"].nunique() == 12
    assert ((segments["rs"] > 0) & (segments["rs"] < segments["outer_rs"])).all()


def test_goal_programming_tables_1_to_7():
    printed = pd.read_csv(REFERENCE / "goal-programming-tables.csv")
    assert printed["step"].nunique() == 17
    for step, quantity, at, value in printed.to_numpy():
        result = study("goal-programming")[step]
        risks, balance = result.tables["by risk"], result.tables["balance"].iloc[0]
        found = {
            "premium": result.to_frame()["premium"][result.to_frame()["class"].astype(float) == at],
            "rating_error": risks["rating_error"][np.isclose(risks["frequency"], at)],
            "goal_value": result.tables["quality"]["goal_value"],
            "gain": balance["income"] - balance["claims"],
        }[quantity]
        assert found.item() == pytest.approx(value, abs=1e-6), (step, quantity, at)


def test_goal_programming_three_classes_and_automatic_grid():
    premiums = {
        name: list(r.to_frame()["premium"])
        for name, r in study("goal-programming").items()
        if name[:2] in ("Th", "Au")
    }
    assert premiums["Three classes Bayes"] == pytest.approx([121 / 142, 39 / 38, 61 / 52])
    assert premiums["Three classes goal"] == pytest.approx([2 / 3, 10 / 9, 4 / 3])
    # The paper's finest grid stops at frequency 1.5, so it comes close but no closer.
    assert premiums["Automatic grid"] == pytest.approx(
        [0.48926, 0.74131, 0.81544, 1.48261, 1.63087], abs=2e-4
    )
