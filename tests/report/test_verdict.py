"""Each check fails on a book where it must, and a sound panel is endorsed."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from conftest import PORTFOLIO_1, costed_book
from failing_checks import FAULTS, ZONES, counts, panel, run

TERMS_OF_ART = re.compile(
    r"\b(ESS|RS|R-hat|LOO|elpd|concave|convex|exponent|prior|priori|posterior|deviance|log score"
    r"|(co)?variance|lag|log-linear|dispersion|heterogeneity|likelihood|relativit\w+|credibility"
    r"|standard error|Poisson|gamma|exposure)\b",
    re.I,
)


def terms_of_art(text):
    """A flag and its value are to be typed, and are no prose."""
    return TERMS_OF_ART.findall(re.sub(r"--[\w-]+( [\w+-]*[+-][\w+-]+| gamma)?", "", text))


@pytest.mark.parametrize("name", FAULTS)
def test_a_book_that_should_fail_a_check_changes_the_verdict(name, tmp_path):
    status, words, book, how = FAULTS[name]
    result = run(tmp_path, book(), **how)
    assert name in result.verdict.failed and result.verdict.status == status
    detail = result.verdict.frame.set_index("check")["detail"][name]
    assert re.search(words, detail)
    assert any(detail in text for text in result.frame["finding"])
    assert "basis of the tariff" not in result.frame["finding"][0]
    # These quote what the reader said of the user's own columns.
    assert (
        name in ("reconciliation", "single policies")
        or terms_of_art(" ".join(result.frame["finding"])) == []
    )


def test_few_claims_leave_the_total_premium_unproven(tmp_path):
    result = run(tmp_path, costed_book(law="lognormal", policies=1000)[0])
    assert result.verdict.status != "endorsed" and "more claims" in detail_of(result, "precision")


def test_a_sound_panel_is_endorsed_and_no_check_is_without_its_fault(tmp_path, cli):
    rows = costed_book(policies=5000, dear=1.5)[0]
    rows = rows.assign(age=20 + rows["policy"] % 47, exposure=np.where(rows["policy"] % 9, 1, 0.97))
    rows.to_csv(tmp_path / "book.csv", index=False)
    options = ["--factors", "zone,age", "--method", "ml", "--draws", 100, "--fail-on", "unproven"]
    outcome = cli("run", tmp_path / "book.csv", *options, "--out", tmp_path)
    assert outcome.code == 0 and "as the basis of the tariff" in " ".join(outcome.out.split())
    found = json.loads((tmp_path / "verdict.json").read_text(encoding="utf-8"))
    assert found["status"] == "endorsed"
    assert {own["verdict"] for own in found["checks"]} == {"passed"}
    assert {own["check"] for own in found["checks"]} - FAULTS.keys() == {
        "factor zone",
        "firmness",
        "precision",
    }
    assert terms_of_art(outcome.out) == []


def test_one_year_is_unproven_and_a_script_can_fail_on_that(tmp_path, cli):
    command = ["run", PORTFOLIO_1, "--method", "ml", "--draws", 50, "--out", tmp_path]
    outcome = cli(*command, "--fail-on", "unproven")
    said = " ".join(outcome.out.split())
    assert outcome.code == 3 and (tmp_path / "report.html").exists()
    assert "persists is assumed" in said and "Two or more years of claims" in said
    assert "basis of the tariff" not in said and terms_of_art(said) == []
    rows = cli(*command, "--fail-on", "care", "--show", "verdict", "--format", "csv").frame
    assert rows.set_index("check")["verdict"]["persistence after claims"] == "not possible"


def test_a_small_panel_is_fragile_and_not_endorsed(tmp_path):
    result = run(tmp_path, panel(policies=200, years=3))
    assert (result.verdict.status, result.verdict.failed) == ("unproven", [])
    assert "do not pin the premiums down" in result.frame["finding"][0]
    assert "Fragile" in result.frame.set_index("topic")["finding"]["How sure the premiums are"]


def test_differences_that_only_just_pass_for_real_are_not_endorsed(tmp_path):
    verdict = run(tmp_path, counts("poisson:mean=0.2")).verdict
    assert (verdict.status, verdict.failed) == ("unproven", [])


def detail_of(result, check):
    return result.verdict.frame.set_index("check")["detail"][check]


def test_a_table_that_earns_too_little_does_not_add_up(tmp_path):
    result = run(tmp_path, counts("poisson-gamma:shape=1,rate=7"), steps='collective = "linex:-20"')
    rate = result.fit.summary().set_index("parameter")["estimate"]["rate"]
    earned = [(rate + t) / 20 * np.log1p(20 / (rate + t)) for t in (1, 5)]
    assert result.verdict.failed == ["table"]
    assert "only {:.0%} to {:.0%} of".format(*earned) in detail_of(result, "table")
    assert result.frame.set_index("topic")["finding"]["Does the book add up"].startswith("No")


def test_a_later_table_without_premiums_is_named(tmp_path):
    steps = '[[table]]\nname = "Steep"\ncollective = "esscher:3.5"'
    assert detail_of(run(tmp_path, panel(), steps=steps), "table").startswith('"Steep" has no')


def test_claim_sizes_of_another_model_are_not_endorsed(tmp_path):
    steps = 'severity = "exponential-invgamma:shape=3,scale=900"'
    result = run(tmp_path, costed_book(policies=5000)[0], steps=steps)
    assert result.verdict.status == "unproven" and "another model" in detail_of(result, "table")


@pytest.mark.parametrize(("level", "status"), [("+1%", "endorsed"), ("-50%", "unproven")])
@pytest.mark.parametrize("where", ["fit", "steps"])
def test_a_level_that_the_user_set_is_shown_and_checked(tmp_path, level, status, where):
    setting = {where: f'next_level = "{level}"'}
    result = run(tmp_path, panel(), data=ZONES, families="poisson-gamma+trend", **setting)
    assert result.verdict.status == status
    chose = result.frame.set_index("topic")["finding"]["What you chose"]
    assert level[:-1].replace("-", "−") + ".0% on last year's" in chose
    assert terms_of_art(" ".join(result.frame["finding"])) == []


def test_a_backtest_of_other_premiums_says_so(tmp_path):
    steps = 'target = "+15%"\n[backtest]\nfamilies = "poisson-ig"'
    result = run(tmp_path, panel(), data=ZONES, steps=steps)
    for words in ("is not quite the table's", "without your loading or target"):
        assert words in detail_of(result, "prediction")
        assert words in result.frame.set_index("topic")["finding"]["Did it predict better"]
    assert "net premium" in result.steps["How firm the table is"].notes[-1]


def test_a_table_of_no_years_is_not_called_fragile(tmp_path):
    advice = run(tmp_path, panel(), data=ZONES, steps="max_years = 0").frame["finding"][0]
    assert "no policy has stood" in advice and "pin" not in advice


def test_a_band_of_another_premium_leaves_the_firmness_alone(tmp_path):
    other = '[[sensitivity]]\nclass = "distorted"\ncollective = "esscher:1"'
    rows = panel(policies=800)
    alone, beside = (
        run(tmp_path, rows, steps=s).steps["How firm the table is"] for s in ("", other)
    )
    pd.testing.assert_frame_equal(alone.frame, beside.frame)


def test_a_step_named_verdict_keeps_its_file(tmp_path):
    result = run(tmp_path, panel(policies=500), steps='name = "Verdict"')
    assert "relativity" in result.tables["verdict"] and "check" in result.tables["_verdict"]
