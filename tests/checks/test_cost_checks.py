"""Each check of the costs passes on a sound book, and fails where it must."""

import numpy as np
import pytest
from conftest import costed_book, quick_costs

import bayesbm as bm

pytestmark = pytest.mark.quick


def failures(rows, factors="zone", **options):
    return bm.cost_check(quick_costs(rows, factors, **options)).failed


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(("law", "spread"), [("gamma", 0), ("lognormal", 0), ("gamma", 0.5)])
def test_a_sound_book_passes(law, spread, seed):
    assert failures(costed_book(seed, law, spread, dear=1.5)[0]) == []


def test_a_level_that_pays_too_little_is_named():
    rows = costed_book(dear=1.6)[0]
    check = bm.cost_check(quick_costs(rows, "zone", size_family="gamma+flat"))
    assert check.failed == ["cost by factor"] and "zone=b costs 1" in check.warnings[0]
    table = check.tables["by factor"]
    np.testing.assert_allclose(table["actual"], rows.groupby("zone")["amount"].sum())
    assert table["expected"].sum() == pytest.approx(rows["amount"].sum())


def test_a_numeric_factor_is_checked_in_bands():
    rows = costed_book()[0]
    rows["age"] = 20 + rows["policy"] % 50
    rows["amount"] *= np.where(rows["age"].between(40, 49), 2, 1)
    assert "age=40 to 49 costs" in bm.cost_check(quick_costs(rows, "age")).warnings[0]


def test_size_that_depends_on_the_number_of_claims():
    rows = costed_book(years=1, policies=10_000)[0]
    rows["amount"] *= np.where(rows["claims"] > 1, 1.3, 1)
    assert failures(rows) == ["size and number of claims"]


def test_a_tail_that_is_heavier_than_the_model_s():
    rows = costed_book(law="lognormal")[0]
    assert failures(rows, size_family="gamma", large_loss="none") == ["size distribution"]


def test_one_loss_that_sets_the_level():
    rows = costed_book(years=1, policies=5000)[0]
    rows.loc[rows["claims"].eq(1).idxmax(), "amount"] = 1e6
    assert failures(rows) == ["largest loss"]
    found = failures(rows, size_family="exponential-invgamma")
    assert {"total cost", "largest relativities"} <= set(found)


@pytest.mark.parametrize(
    ("options", "status", "advice"),
    [
        ({}, "care", "with care"),
        ({"size_family": "exponential-invgamma"}, "stop", "Do not charge the premiums in money"),
    ],
)
def test_a_failure_changes_the_verdict(options, status, advice, tmp_path):
    rows = costed_book(years=1, policies=5000)[0].drop(columns="year")
    rows.loc[rows["claims"].eq(1).idxmax(), "amount"] = 1e6
    rows.to_csv(tmp_path / "book.csv", index=False)
    quick = {"method": "ml", "draws": 50, "families": ["poisson-gamma"], "max_years": 1}
    result = bm.run(tmp_path / "book.csv", tmp_path / "out", **quick, **options)
    findings = result.frame.set_index("topic")["finding"]
    assert advice in findings["What to do"]
    assert f'class="advice {status}"' in result.report.read_text(encoding="utf-8")
    assert (
        options
        or "no policy has two separate amounts"
        in " ".join(result.steps["Claim costs"].notes).lower()
    )
