"""Recalculated by LibreOffice, or in the report's page, a calculator gives what `price` does."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from books import fitted, panel
from pages import in_the_page
from scipy import special
from spreadsheets import answers, needs_office

import bayesbm as bm
from bayesbm.families import FAMILIES
from bayesbm.families.mixture import MEAN_PRIOR, PoissonMixture
from bayesbm.spreadsheet.workbook import calculator

PLAIN = {"factors": "car,age"}
SIZES = {"reading": PLAIN, "severity": True}
FITS = {
    "poisson": {"family": "poisson", "reading": PLAIN},
    "exponential": {"family": "poisson-exponential+trend", "reading": PLAIN},
    "geometric": {"family": "geometric-beta"},
    "ig": {"family": "poisson-ig+varying", "reading": PLAIN},
    "lognormal": {"family": "poisson-lognormal+varying", "reading": PLAIN},
    "sichel": {"family": "poisson-sichel+varying+trend", "reading": PLAIN},
    "own": {"family": "calculated-lindley", "reading": PLAIN},
    "every part": {"family": "poisson-gamma+varying+trend+ageing+pairs", "reading": PLAIN},
    "crossed and banded": {
        "family": "poisson-gamma+pairs",
        "reading": {
            "factors": "car:use,doors",
            "bands": ("age=25,35,60", "power=auto"),
            "tariff": "manual",
        },
    },
    "smooth": {"reading": {"factors": "region", "smooth": "age,power"}},
    "arithmetic": {
        "formula": "region:car + log(age) + I(-power**2/1000) + C(doors) + scale(power):use"
        " + I((age < 25) | (power > 100)) + C(age > 40):center(sqrt(power)) + I(age // 20)"
    },
    "splines": {"formula": "bs(log(age), df=5) + cr(power, df=4):car + poly(manual, 3)"},
    "papers' sizes": {**SIZES, "size_family": "exponential-invgamma"},
    "rated sizes": {**SIZES, "size_family": "gamma", "large_loss": 4000},
    "deductible": {
        **SIZES,
        "size_family": "gamma+lasting",
        **{"deductible": 500, "inflation": 0.03, "money_year": 2024, "large_loss": 4000},
    },
    "threshold": {
        **SIZES,
        **{"size_family": "lognormal+lasting+flat", "threshold": 50, "large_loss": 4000},
    },
}
# A driver with a gap in cover and a power beyond the data, and a fleet on the edge of a band.
POLICIES = [
    {
        **{"region": "a", "car": "small", "use": "home", "age": 33.5, "power": 250.0},
        **{"doors": 3, "manual": 0.4, "exposure": [1, 0.5, 0, 1, 1, 0.25, 1]},
        **{"claims": [0, 2, 0, 1, 1, 0, 3], "amount": [0, 19000, 0, 150, 0, 0, 3600]},
    },
    {
        **{"region": "=1+1", "car": "large", "use": "work", "age": 25, "power": 77.7},
        **{"doors": 5, "manual": 0.7, "exposure": [30, 30, 1, 9, 9, 2, 40]},
        **{"claims": [30, 20, 90, 0, 1, 200, 0], "amount": [1e4, 2e5, 7e4, 0, 55, 3e5, 0]},
    },
]


def own_family():
    @dataclass(eq=False)
    class Lindley(PoissonMixture):
        mean: float
        name = "calculated-lindley"
        title = "Poisson–Lindley"
        hyperpriors = {"mean": MEAN_PRIOR}  # noqa: RUF012

        def log_kernel(self, history):
            rate, k = 1.5 / self.mean, history.claims
            total = rate + history.years
            mixed = (1 + rate * (k + 1) / total) / 2
            return np.log(rate * mixed) + special.gammaln(k + 1) - (k + 1) * np.log(total)

        def log_density(self, log_risk):
            scaled = log_risk + np.log(1.5 / self.mean)
            return scaled - np.exp(scaled) + np.logaddexp(0, scaled) - np.log(2)

        def sample(self, rng, size):
            return rng.gamma(rng.integers(1, 3, size), np.ravel(self.mean) / 1.5)

    return Lindley


def inputs_of(policy, names):
    given = {
        f"{kind}_{name}": own for name, own in policy.items() for kind in ("factor", "history")
    }
    given["tariff"] = policy["manual"]
    return {name: own for name, own in given.items() if name in names}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """The fits, their prices, the cases to try, and each calculator's live form."""
    folder, family = tmp_path_factory.mktemp("prices"), own_family()
    rows = pd.concat(
        pd.DataFrame({"policy": n, "year": range(2016, 2023), **own})
        for n, own in enumerate(POLICIES)
    )
    try:
        fits = {name: fitted(**options) for name, options in FITS.items()}
    finally:
        del FAMILIES[family.name]
    runs = {name: (fit, {}) for name, fit in fits.items()}
    runs["next level"] = fits["every part"], {"next_level": "+7%"}
    runs["no severity"] = fits["deductible"], {"severity": False}
    prices, cases, forms = {}, {}, {}
    for number, (name, (fit, options)) in enumerate(runs.items()):
        path = folder / f"made-{number}.xlsx"
        written = calculator(fit, path, **options)
        names, forms[path] = set(written.frame["name"]), written.live
        prices[name] = bm.price(fit, rows, **options).frame
        cases |= {(name, n): (path, inputs_of(own, names)) for n, own in enumerate(POLICIES)}
    cases["past the grid"] = cases["own", 1][0], {"history_exposure": [1], "history_claims": [9000]}
    cases["no such value"] = cases["arithmetic", 0][0], {"factor_doors": 4}
    cases["no logarithm"] = cases["arithmetic", 0][0], {"factor_age": 0}
    return fits, prices, cases, forms


@pytest.fixture(scope="module", params=[pytest.param("office", marks=needs_office), "page"])
def worked(made, request, tmp_path_factory):
    """The fits, their prices, and what their calculators show."""
    (fits, prices, cases, forms), folder = made, tmp_path_factory.mktemp("worked")
    if request.param == "office":
        return fits, prices, answers(cases, folder)
    page = request.getfixturevalue("browser").new_page()
    shown = {case: in_the_page(page, forms[path], own) for case, (path, own) in cases.items()}
    return fits, prices, shown


@pytest.mark.parametrize("name", [*FITS, "next level", "no severity"])
def test_the_premium_is_that_of_price(worked, name):
    _, prices, shown = worked
    for number, wanted in prices[name].iterrows():
        assert shown[name, number]["message"] is None
        for column in ("base_rate", "relativity", "premium"):
            assert shown[name, number][column] == pytest.approx(wanted[column], rel=1e-8)


def test_those_fits_have_the_parts_that_they_are_meant_to_try(worked):
    fits, prices, _ = worked
    assert fits["deductible"].severity.response.size_risk.paid_log_odds
    assert fits["threshold"].severity.response.size_risk.balance.floor > 0
    assert fits["rated sizes"].severity.response.rating.labels
    assert prices["next level"]["premium"][0] != pytest.approx(prices["every part"]["premium"][0])


def test_amounts_are_asked_for_only_where_they_move_the_premium(worked):
    asking = [name for name in [*FITS, "no severity"] if "history_amount" in worked[2][name, 0]]
    assert asking == ["papers' sizes", "deductible", "threshold"]


def test_a_number_beyond_the_data_is_priced_with_a_caution(worked):
    cautions = [worked[2]["smooth", number]["caution"] for number in range(2)]
    assert cautions == ["The value of power lies outside the fitted data.", None]


def test_more_exposure_than_any_policy_had_is_priced_with_a_caution(worked):
    driver, fleet = (worked[2]["smooth", number]["history_caution"] for number in range(2))
    assert driver is None and fleet.startswith("7 years ago: no fitted policy has so much")


def test_a_banded_factor_with_a_level_for_blanks_is_picked_from_a_list(browser, tmp_path):
    rows = panel().assign(age=lambda own: own["age"].mask(own["policy"] < 90))
    fit = bm.fit(bm.read_portfolio(rows, bands="age=30,50", blank_level="none"), method="ml")
    live = calculator(fit, tmp_path / "a.xlsx").live
    shown = in_the_page(browser.new_page(), live, {"factor_age": "none"})
    assert shown["base_rate"] == pytest.approx(bm.price(fit, rows[:4]).frame["base_rate"][0])


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("past the grid", "beyond what the calculator can compute exactly"),
        ("no such value", "no such C(doors)"),
        ("no logarithm", "log(age) has no value"),
    ],
)
def test_what_cannot_be_computed_gives_no_premium(worked, case, words):
    shown = worked[2][case]
    assert words in shown["message"]
    assert shown["premium"] is shown["relativity"] is None


def test_the_page_moves_a_class_as_renew_does_and_refuses_bad_input(browser, tmp_path):
    fit, page = fitted(), browser.new_page()
    form = calculator(fit, tmp_path / "a.xlsx", rules="france").live
    book = pd.DataFrame({"policy": [1, 2], "bm": [72, 50], "claims": [2, 1], "years_at_50": [0, 3]})
    for own in bm.renew(book, "france", "bm", fit=fit).frame.itertuples():
        row = book.iloc[own.Index]
        inputs = {"current_class": str(row["bm"]), "year_claims": row["claims"]}
        shown = in_the_page(page, form, inputs | {"state_years_at_50": row["years_at_50"]})
        assert shown["next_class"] == str(own.next_class)
        assert shown["class_premium"] == pytest.approx(own.premium, rel=1e-8)
    for claims, words in ((-1, "whole number"), (1.5, "whole number"), (1, "no exposure")):
        shown = in_the_page(page, form, {"history_claims": [claims]})
        assert words in shown["message"] and shown["premium"] is None
