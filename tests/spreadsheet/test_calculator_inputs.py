"""What a reader types: text that must stay text, bad input, and a class under rules."""

import openpyxl
import pandas as pd
import pytest
from books import LEVELS, fitted
from spreadsheets import answers, cells_of, fill, needs_office, recalculated, shown

import bayesbm as bm
from bayesbm.scales.reading import open_rulebook
from bayesbm.spreadsheet.workbook import calculator

pytestmark = needs_office
READING = {"factors": "region,car:use,power", "bands": ("age=25,60",), "tariff": "manual"}
POLICY = {"region": "a", "car": "small", "use": "home", "power": 90, "age": 40, "manual": 0.5}
FACTORS = {"tariff" if name == "manual" else f"factor_{name}": own for name, own in POLICY.items()}
CLASSES = ["11", "a*", "ab", "=1+1", "TRUE", "<25"]
RULES = pd.DataFrame(
    {
        "class": CLASSES,
        "premium": [60, 80, 100, 120, 150, 200],
        "0": CLASSES[:1] + CLASSES[:-1],
        "1+": CLASSES[1:] + CLASSES[-1:],
    }
)
YEAR = {"history_exposure": [1], "history_claims": [1], "history_amount": [100]}
BAD_HISTORIES = [
    ({"factor_region": "a~*"}, "no such level of region"),
    ({"factor_region": "AB"}, "no such level of region"),
    ({"factor_region": None}, "Pick a level of region"),
    ({"factor_car": "large"}, "no such combination of car:use"),
    ({"factor_power": None}, "Enter a number for power"),
    ({"factor_power": -5}, "power cannot be negative"),
    ({"factor_power": 1e12}, "too far outside"),
    ({"factor_age": "40"}, "Enter a number for age"),
    ({"factor_age": -1}, "age cannot be negative"),
    ({"tariff": 0}, "positive number for the tariff"),
    (YEAR | {"history_exposure": [-1]}, "Last year: the exposure must be"),
    (YEAR | {"history_exposure": ["one"]}, "the exposure must be"),
    (YEAR | {"history_exposure": [None]}, "claims but no exposure"),
    ({"history_exposure": [1, None]}, "2 years ago: enter the claims"),
    (YEAR | {"history_claims": [-1]}, "whole number"),
    (YEAR | {"history_claims": [0.5]}, "whole number"),
    (YEAR | {"history_claims": [0]}, "an amount but no claims"),
    (YEAR | {"history_amount": [None]}, "claims but no amount"),
    (YEAR | {"history_amount": [-1]}, "not negative"),
]
BAD_CLASSES = [
    ({"current_class": 21}, "no such class"),
    ({"current_class": "1*"}, "no such class"),
    ({"state_counter": 7}, "counter: enter a whole number from 0 to 6"),
    ({"year_claims": None}, "Claims this year: enter a whole number"),
    ({"kind_minor": -1}, "minor: enter a whole number"),
    ({"year_claims": 1, "kind_minor": 2}, "more than all the claims"),
]
# The class, the hidden states, the claims, and those of the special kind.
RENEWALS = {
    "france": [
        {"class": 100, "clean_years": 0, "years_at_50": 0, "claims": 3, "shared": 1},
        {"class": 50, "clean_years": 2, "years_at_50": 3, "claims": 1, "shared": 0},
        {"class": 180, "clean_years": 1, "years_at_50": 0, "claims": 0, "shared": 0},
        {"class": 64, "clean_years": 2, "years_at_50": 0, "claims": 60, "shared": 25},
    ],
    "japan": [
        {"class": 15, "counter": 1, "claims": 0, "minor": 0},
        {"class": 20, "counter": 0, "claims": 2, "minor": 1},
    ],
    "brazil": [{"class": 4, "claims": 2}],
    "italy": [{"class": 11, "claims": 1}],
}


def class_inputs(row):
    names = {"class": "current_class", "claims": "year_claims"}
    names |= {kind: f"kind_{kind}" for kind in ("shared", "minor")}
    return {names.get(name, f"state_{name}"): own for name, own in row.items()}


@pytest.fixture(scope="module")
def fit():
    return fitted("poisson-gamma", READING, severity=True, size_family="gamma+lasting")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("inputs")


@pytest.fixture(scope="module")
def worked(fit, folder):
    paths = {rules: folder / f"{rules}.xlsx" for rules in [*RENEWALS, "own"]}
    for rules in RENEWALS:
        calculator(fit, paths[rules], rules=rules)
    calculator(fit, paths["own"], rules=RULES)
    cases = {("based", 0): ("brazil", class_inputs(RENEWALS["brazil"][0]) | {"class_base": 1.25})}
    for n, level in enumerate(LEVELS):
        label = CLASSES[n % len(CLASSES)] if n else 11
        cases["text", n] = "own", {"factor_region": level, "current_class": label, "year_claims": 1}
    for rules, rows in RENEWALS.items():
        cases |= {(rules, n): (rules, class_inputs(row)) for n, row in enumerate(rows)}
    cases |= {("history", n): ("own", own) for n, (own, _) in enumerate(BAD_HISTORIES)}
    cases |= {("class", n): ("japan", own) for n, (own, _) in enumerate(BAD_CLASSES)}
    cases["base", 0] = "own", {"class_base": -1}
    return answers({key: (paths[p], FACTORS | own) for key, (p, own) in cases.items()}, folder)


def test_a_level_matches_only_itself(fit, worked):
    rows = pd.DataFrame(POLICY | {"region": LEVELS, "exposure": 0.0, "claims": 0, "amount": 0.0})
    wanted = bm.price(fit, rows).frame["base_rate"]
    assert wanted.round(6).is_unique
    found = [worked["text", n]["base_rate"] for n in range(len(LEVELS))]
    assert found == pytest.approx(wanted.tolist(), rel=1e-10)


def test_a_class_matches_only_itself_and_may_be_typed_as_a_number(worked):
    found = [worked["text", n] for n in range(len(CLASSES))]
    assert [own["next_class"] for own in found] == RULES["1+"].tolist()
    assert [own["class_relativity"] for own in found] == RULES["premium"].tolist()


def test_users_text_is_in_no_formula(worked, folder):
    book = openpyxl.load_workbook(folder / "own.xlsx")
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert {*LEVELS, *CLASSES} <= {cell.value for cell in cells if cell.data_type == "s"}
    formulas = [cell.value for cell in cells if cell.data_type == "f"]
    assert [own for own in formulas if own == "=1+1" or "region" in own or "a*" in own] == []
    assert cells_of(book, "factor_region")[0].number_format == "@"


@pytest.mark.parametrize("number", range(len(BAD_HISTORIES)))
def test_bad_input_gives_a_message_and_no_premium(worked, number):
    (inputs, words), found = BAD_HISTORIES[number], worked["history", number]
    assert words in found["message"]
    assert found["premium"] is found["relativity"] is None
    # Bad factors leave a class without a premium too. A bad history does not.
    is_of_factors = "history_exposure" not in inputs
    assert (found["class_premium"] is None) == (found["base_rate"] is None) == is_of_factors
    assert found["class_message"] == (found["message"] if is_of_factors else None)


@pytest.mark.parametrize("number", range(len(BAD_CLASSES)))
def test_a_bad_class_gives_a_message_and_no_move(worked, number):
    found = worked["class", number]
    assert BAD_CLASSES[number][1] in found["class_message"]
    outputs = ("next_class", "next_state_counter", "next_relativity", "class_premium")
    assert [found[name] for name in outputs] == [None] * 4
    assert found["premium"] > 0


@pytest.mark.parametrize("rules", ["france", "japan", "brazil"])
def test_a_class_moves_and_is_priced_as_by_renew(fit, worked, rules):
    rows = pd.DataFrame([POLICY | row for row in RENEWALS[rules]])
    rows = rows.assign(policy=rows.index, exposure=1.0, amount=500.0 * rows["claims"])
    for number, wanted in bm.renew(rows, rules, "class", fit=fit).frame.iterrows():
        found = worked[rules, number]
        assert found["next_class"] == str(int(wanted["next_class"]))
        for memory in open_rulebook(rules).memories:
            assert found[f"next_state_{memory.name}"] == wanted[f"next_{memory.name}"]
        assert [found["class_relativity"], found["next_relativity"], found["class_premium"]] == (
            pytest.approx(wanted[["relativity", "next_relativity", "premium"]].tolist(), rel=1e-10)
        )


def test_the_french_coefficient_by_hand(worked):
    """100 × 1.25² × 1.125, a forgiven claim, the return to 100, and the ceiling."""
    found = [worked["france", number] for number in range(4)]
    assert [own["next_class"] for own in found] == ["175", "50", "100", "350"]
    assert found[0]["class_premium"] == pytest.approx(1.75 * found[0]["base_rate"], rel=1e-12)


def test_the_base_multiplies_the_premium_of_a_class(worked):
    wanted = 1.25 * worked["brazil", 0]["class_premium"]
    assert worked["based", 0]["class_premium"] == pytest.approx(wanted, rel=1e-12)
    assert worked["base", 0]["class_premium"] is None
    assert "positive number for the base" in worked["base", 0]["class_message"]


def test_rules_without_premiums_give_the_next_class_alone(worked, folder):
    assert worked["italy", 0]["next_class"] == "13"
    assert "class_premium" not in worked["italy", 0]
    texts = [cell.value for cell in openpyxl.load_workbook(folder / "italy.xlsx").active["A"]]
    assert "These rules have no premiums, so a class gives no premium." in texts


def comparable(value):
    return pytest.approx(value, rel=1e-9, abs=1e-12) if isinstance(value, int | float) else value


def test_every_stored_value_is_what_the_formula_gives(folder):
    """A viewer shows these until it calculates, and so does LibreOffice."""
    reading = READING | {"factors": "region,car:use", "smooth": "power"}
    fit, made = fitted("poisson-sichel+varying", reading, severity=True), folder / "made.xlsx"
    calculator(fit, made, rules="japan")
    opened, fresh = recalculated([made, fill(made, folder / "fresh.xlsx", {})], folder)
    stored, computed = (openpyxl.load_workbook(own, data_only=True) for own in (made, fresh))
    for name in ("Calculator", "Working", "Checks"):
        for mine, theirs in zip(stored[name].values, computed[name].values, strict=True):
            assert list(mine[:2]) == [None if own == "" else comparable(own) for own in theirs[:2]]
    assert shown(opened) == {name: comparable(own) for name, own in shown(fresh).items()}
    assert shown(opened)["relativity"] == pytest.approx(100)
