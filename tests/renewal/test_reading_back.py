"""Books that are renewed from their own output, and classes and premiums as people write them."""

import numpy as np
import pandas as pd
import prose_rules as prose
import pytest
import xlsxwriter
from conftest import ROOT, table

import bayesbm as bm

pytestmark = pytest.mark.quick

PERCENT_RULES = table(
    "class,premium,entry,0,1+ 0%,100,yes,25%,0% 25%,75,,50%,0% 50%,50,,60%,0% 60%,40,,60%,25%"
)


def tariffed(heading):
    rates = np.resize([0.08, 0.12, 0.2], 3000)
    claims = np.random.default_rng(1).poisson(1.3 * rates)
    book = pd.DataFrame({"policy": range(3000), "claims": claims, "bm": 11, heading: rates})
    return book, bm.fit(bm.read_portfolio(book, tariff=heading), "poisson", method="ml", draws=50)


@pytest.mark.parametrize("heading", ["base_rate", "Premium", "relativity"])
def test_a_tariff_keeps_its_meaning(heading, tmp_path):
    book, fit = tariffed(heading)
    first = frame = bm.renew(book, "belgium", "bm", fit=fit, years=1).frame
    assert first["base_rate"].mean() == pytest.approx(book["claims"].mean(), rel=1e-4)
    for _ in range(2):
        frame.assign(claims=0).to_csv(tmp_path / "book.csv", index=False)
        frame = bm.renew(tmp_path / "book.csv", "belgium", "next_class", fit=fit, years=1).frame
        np.testing.assert_allclose(frame["base_rate"], first["base_rate"])
    again = bm.price(fit, bm.price(fit, book).frame, exposure="years").frame
    np.testing.assert_allclose(again["base_rate"], first["base_rate"])


def test_a_tariff_of_premiums_without_a_fit_and_new_business():
    book = table("policy,bm,claims,premium a,11,0,200")
    first = bm.renew(book, "belgium", "bm", tariff="premium").frame
    added = pd.DataFrame({"policy": ["new"], "next_class": 11, "premium": 300.0})
    later = pd.concat([first, added]).assign(claims=0)
    second = bm.renew(later, "belgium", "next_class", tariff="premium").frame
    np.testing.assert_allclose(second["premium"], [200 * 0.77, 300 * 0.81])


def test_a_result_is_not_taken_for_an_input():
    book, fit = tariffed("base_rate")
    output = bm.renew(book, "belgium", "bm", fit=fit, years=1).frame.assign(claims=0)
    with pytest.raises(bm.InputError, match='"base_rate" is a result and not the tariff'):
        bm.renew(output.drop(columns="input_base_rate"), "belgium", "next_class", fit=fit)
    with pytest.raises(bm.InputError, match="is of the year before next_class"):
        bm.renew(output, "belgium", "next_class", relativity="relativity")
    assert "give --class next_class" in bm.renew(output, "belgium", "class").warnings[0]
    factors = bm.renew(output, "belgium", "next_class", factors="class").warnings
    assert '"class" is a result' in factors[0]


@pytest.mark.parametrize("cap", [0.15, 0.02, 0])
def test_the_income_is_kept_after_the_cap(cap):
    rng = np.random.default_rng(2)
    book = pd.DataFrame({"policy": range(2000), "next_class": 11})
    rates, risks = rng.choice([1.0, 3.0], 2000), rng.gamma(1.5, 0.1, 2000)
    for _ in range(6):
        book = book.assign(claims=rng.poisson(risks), rate=rates)
        options = {"keep_income": True, "max_increase": cap, "tariff": "rate"}
        book = bm.renew(book, "belgium", "next_class", **options).frame
        assert book["premium"].sum() == pytest.approx(0.85 * rates.sum())
        assert book["change"].max() <= cap + 1e-9


def test_fair_classes_in_a_book_whose_frequency_falls():
    verdicts, levels = [], np.array(prose.BELGIAN)
    for seed in range(6):
        rng, classes, years = np.random.default_rng(seed), np.full(20_000, 11), []
        for year in range(6):
            claims = rng.poisson(0.3 * 0.85**year * levels[classes] / 85)
            rows = {"policy": range(20_000), "year": 2018 + year, "claims": claims, "bm": classes}
            years.append(pd.DataFrame(rows))
            classes = np.clip(classes - 1 + 5 * claims, 0, 22)
        book = pd.concat(years)
        verdicts += list(bm.judge_scale(book, "belgium", "bm").frame["verdict"] != "no clear gap")
    # 5% of about 100 classes, and twice the standard error.
    assert np.mean(verdicts) < 0.095
    dear = pd.DataFrame({"class": range(23), "relativity": levels * (1 + (np.arange(23) == 14))})
    judged = bm.judge_scale(book, "belgium", "bm", premiums=dear).frame.set_index("class")
    assert judged["verdict"]["14"] == "pays too much"


@pytest.mark.parametrize(
    "discounts", ["0% 25% 50% 60%", "0 25 50 60", "0 0.25 0.5 0.6", "0% -25% -50% -60%"]
)
def test_rules_with_discounts(discounts):
    rules = table("class,entry,0,1+ 0,yes,1,0 1,,2,0 2,,3,0 3,,3,1")
    scale = bm.class_scale("poisson:mean=0.22", rules.assign(discount=discounts.split()), "given")
    np.testing.assert_allclose(scale.frame["relativity"], [100, 75, 50, 40])


def test_classes_that_a_workbook_stores_as_fractions(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as workbook:
        sheet, percent = workbook.add_worksheet(), workbook.add_format({"num_format": "0%"})
        sheet.write_row(0, 0, ["policy", "claims", "ncd"])
        for row, cells in enumerate([("a", 0, 0), ("b", 0, 0.25), ("c", 1, 0.6), ("d", 0, 0.5)], 1):
            sheet.write_row(row, 0, cells[:2])
            sheet.write_number(row, 2, cells[2], percent)
    renewal = bm.renew(tmp_path / "book.xlsx", PERCENT_RULES, "ncd")
    assert renewal.frame["next_class"].tolist() == ["25%", "50%", "25%", "60%"]


@pytest.mark.parametrize(
    ("rules", "cells", "wanted"),
    [
        ("france", [57.99999999999999, 100.0], [58, 100]),
        ("france", ["57,99999999999999", "100"], [58, 100]),
        ("france", np.float32([0.57, 1]), [57, 100]),
        ("singapore", [0, 0.2], [0, 20]),
        (PERCENT_RULES, [0, 25], ["0%", "25%"]),
    ],
)
def test_spellings_of_a_class(rules, cells, wanted):
    book = pd.DataFrame({"bm": cells, "claims": 0})
    assert bm.renew(book, rules, "bm").frame["class"].tolist() == wanted


@pytest.mark.parametrize(
    ("rules", "cells"), [("france", [57.9, 100]), ("france", [57, 1]), ("belgium", [0.1, 0.05])]
)
def test_a_near_miss_is_no_class(rules, cells):
    with pytest.raises(bm.InputError, match="does not have"):
        bm.renew(pd.DataFrame({"bm": cells, "claims": 0}), rules, "bm")


def test_a_prior_without_spread_gets_no_advice_on_the_tolerance():
    scale = bm.class_scale("poisson:mean=0.22", PERCENT_RULES, "given")
    assert not any("tolerance" in text or "band" in text for text in scale.notes + scale.warnings)
    with pytest.raises(bm.InputError, match="the same risk"):
        bm.prior_sensitivity("poisson:mean=0.22")


def test_a_released_fit_keeps_levels_that_differ_only_in_their_spaces():
    """Commit 991e126 fitted it to claim frequencies of 0.25 in "a b" and 1.5 in "a  b"."""
    book = pd.DataFrame({"policy": [1, 2], "zone": ["a b", "a  b"], "claims": 0})
    prices = bm.price(ROOT / "tests" / "fixtures" / "spaced_levels.nc", book)
    assert prices.frame["base_rate"].tolist() == pytest.approx([0.25, 1.5])
