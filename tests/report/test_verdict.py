"""Each check fails on a book where it must, and a sound panel is endorsed."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from conftest import PORTFOLIO_1, costed_book

import bayesbm as bm
from benchmarks.panels import Truth

ZONES = 'factors = "zone,car"'
TERMS_OF_ART = re.compile(
    r"\b(ESS|RS|R-hat|LOO|elpd|concave|convex|exponent|prior|priori|posterior|deviance|log score"
    r"|(co)?variance|lag|log-linear|dispersion|heterogeneity|likelihood|relativit\w+|credibility"
    r"|standard error|Poisson|gamma|exposure)\b",
    re.I,
)


def terms_of_art(text):
    """A flag and its value are to be typed, and are no prose."""
    return TERMS_OF_ART.findall(re.sub(r"--[\w-]+( [\w+-]*[+-][\w+-]+| gamma)?", "", text))


def run(folder, rows, data="", fit="", steps="", families="poisson-gamma", method="ml"):
    rows.to_csv(folder / "book.csv", index=False)
    (folder / "study.toml").write_text(
        f'[data]\nfile = "book.csv"\n{data}\n[fit]\nfamilies = "{families}"\nmethod = "{method}"\n'
        f"draws = 50\n{fit}\n[[table]]\n{steps}"
    )
    return bm.run(folder / "study.toml", folder / "out")


def changed(rows, column, where, value):
    return rows.assign(**{column: rows[column].mask(where(rows), value(rows[column]))})


def panel(**truth):
    return Truth(**truth).draw(1)


def counts(law, policies=20_000, years=3):
    return bm.simulate(law, policies, years).drop(columns="risk")


def with_true_premiums():
    rows = bm.simulate("poisson-gamma:shape=1,rate=3", 4000, 3)
    return rows.assign(known=rows["risk"] + 1e-3).drop(columns="risk")


def one_huge_loss():
    rows = costed_book(years=1, policies=5000)[0]
    rows.loc[rows["claims"].eq(1).idxmax(), "amount"] = 1e6
    return rows


def with_sizes_reversed():
    rows = costed_book(dear=4)[0]
    is_last = rows["year"] == 2023
    return rows.assign(amount=rows["amount"] * np.where(rows["zone"] == "a", 4, 0.25) ** is_last)


def cells():
    rng = np.random.default_rng(1)
    years = rng.uniform(200, 900, 60)
    return pd.DataFrame({"insured": years, "claims": rng.poisson(years * rng.gamma(4, 0.03, 60))})


BACKTEST, PAPERS = "[backtest]\n", 'size_family = "exponential-invgamma"'
# The status, words that the failure must hold, the book, and how it is run.
FAULTS = {
    "reconciliation": (
        *("care", "--drop-invalid"),
        lambda: changed(panel(), "exposure", lambda r: r["policy"] < 200, lambda v: -v),
        {"data": "drop_invalid = true"},
    ),
    "reading": (
        *("care", "look alike"),
        lambda: changed(panel(), "zone", lambda r: r["policy"] < 2000, lambda v: v.str.upper()),
        {"data": ZONES},
    ),
    "single policies": ("stop", "--policy", cells, {"data": 'exposure = "insured"'}),
    "convergence": ("stop", "--draws", lambda: panel(policies=500), {"method": "nuts"}),
    "differences": (
        "stop",
        "more years",
        lambda: counts("poisson:mean=0.2").query("claims < 3"),
        {},
    ),
    "claim counts": (
        *("care", "claim count of"),
        lambda: changed(panel(years=1), "claims", lambda r: r["claims"] == 1, lambda v: 2 * v),
        {},
    ),
    "total claims": (
        *("care", "--prior"),
        lambda: panel(years=1),
        {"fit": 'priors = { mean = "lognormal:-0.5,0.002" }', "method": "laplace"},
    ),
    "factor age": (
        *("care", "at age <2.*--smooth age"),
        lambda: panel(bend=0.9),
        {"data": 'factors = "age"'},
    ),
    "period": (
        *("care", r"in 2017.*--families poisson-gamma\+trend"),
        lambda: panel(levels=np.array([0, 0, 0.3, 0, 0])),
        {},
    ),
    "exposure": ("care", "years insured are <0.25.*--exposure", lambda: panel(power=0.6), {}),
    "persistence after claims": (
        *("care", r"after a year with.*poisson-gamma\+ageing"),
        lambda: panel(policies=10_000, rate=0.5, ageing=0.01),
        {},
    ),
    "persistence by lag": (
        *("care", r"within a year.*poisson-gamma\+ageing"),
        lambda: panel(policies=10_000, ageing=0.6),
        {},
    ),
    "total cost": ("stop", "--size-family", one_huge_loss, {"fit": PAPERS}),
    "largest relativities": ("stop", "--large-loss", one_huge_loss, {"fit": PAPERS}),
    "largest loss": ("care", "--large-loss", one_huge_loss, {}),
    "cost by factor": (
        *("care", "zone=b.*--size-family"),
        lambda: costed_book(dear=1.6)[0],
        {"data": 'factors = "zone"', "fit": 'size_family = "gamma+flat"'},
    ),
    "size and number of claims": (
        *("care", "--threshold"),
        lambda: changed(costed_book()[0], "amount", lambda r: r["claims"] > 1, lambda v: 1.4 * v),
        {},
    ),
    "size distribution": (
        *("care", "--size-family"),
        lambda: costed_book(law="lognormal")[0],
        {"fit": 'size_family = "gamma"\nlarge_loss = "none"'},
    ),
    "prediction": (
        *("care", 'worse than the present premiums in "known".*--tariff'),
        with_true_premiums,
        {"steps": f'{BACKTEST}present = "known"'},
    ),
    "level": (
        *("care", "above the forecast in 2019.*--next-level"),
        lambda: panel(levels=np.array([0, 0, 0, 0, 0.3])),
        {"steps": BACKTEST},
    ),
    "cost prediction": (
        *("care", r"gamma\+flat"),
        with_sizes_reversed,
        {"data": 'factors = "zone"', "steps": BACKTEST},
    ),
    "table": ("care", "--collective", panel, {"steps": 'collective = "esscher:3.5"'}),
    "family": (
        *("care", "--families poisson-"),
        lambda: counts("poisson-lognormal:mean=0.3,dispersion=4"),
        {},
    ),
    "renewal income": (
        *("care", "--rebase balanced"),
        lambda: panel(years=1).assign(bm=0),
        {"steps": '[[renew]]\nrules = "belgium"\nclass = "bm"'},
    ),
}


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
    assert {own["check"] for own in found["checks"]} - FAULTS.keys() == {"factor zone", "firmness"}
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


def test_the_named_option_mends_the_check(tmp_path):
    for name in ("period", "persistence by lag", "family"):
        book = FAULTS[name][2]()
        detail = run(tmp_path, book).verdict.frame.set_index("check")["detail"][name]
        families = re.search(r"--families ([\w+-]+)", detail)[1]
        assert name not in run(tmp_path, book, families=families).verdict.failed


def test_a_step_named_verdict_keeps_its_file(tmp_path):
    result = run(tmp_path, panel(policies=500), steps='name = "Verdict"')
    assert "relativity" in result.tables["verdict"] and "check" in result.tables["_verdict"]
