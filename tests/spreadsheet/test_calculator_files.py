"""Writing a calculator: its names, its refusals, and the sums that its formulas stand for."""

import io
import re
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
from books import fitted, panel
from conftest import GAMMA, ROOT
from spreadsheets import shown

import bayesbm as bm
from bayesbm.families.history import History
from bayesbm.spreadsheet import quadrature, rates
from bayesbm.spreadsheet.expressions import Expr, lift
from bayesbm.spreadsheet.sheets import Sheets
from bayesbm.spreadsheet.workbook import calculator

pytestmark = pytest.mark.quick

EXCEL_2007 = """ABS AND ASINH EXACT EXP IF IFERROR INDEX INT ISBLANK ISNUMBER LN MAX MID MIN MOD
    N OR POWER SINH SQRT SUM SUMPRODUCT VALUE"""


@pytest.fixture(scope="module")
def fit():
    return fitted("poisson-sichel", {"factors": "car,age"})


def test_the_result_lists_the_defined_names(fit, tmp_path):
    frame = calculator(fit, tmp_path / "c.xlsx", rules="japan").frame
    book = openpyxl.load_workbook(tmp_path / "c.xlsx")
    defined = {name: own.attr_text.replace("$", "") for name, own in book.defined_names.items()}
    assert defined == dict(zip(frame["name"], "Calculator!" + frame["cells"], strict=True))
    manual = (ROOT / "docs" / "calculator.md").read_text(encoding="utf-8")
    general = frame["name"].str.replace(
        r"^(factor|state|kind|next_state)_.*", r"\1_NAME", regex=True
    )
    assert [name for name in general if f"`{name}`" not in manual] == []
    cells = [cell for sheet in book for row in sheet for cell in row if cell.data_type == "f"]
    used = {name for cell in cells for name in re.findall(r"([\w.]+)\(", cell.value)}
    assert used <= set(EXCEL_2007.split())


def test_factors_whose_names_look_alike_get_names_of_their_own(tmp_path):
    rows = panel().rename(columns={"car": "=x+y", "use": "=x*y"})
    fit = bm.fit(bm.read_portfolio(rows, factors=["=x+y", "=x*y"]), "poisson", method="ml")
    frame = calculator(fit, tmp_path / "c.xlsx").frame
    assert frame[["name", "label"]][:2].to_numpy().tolist() == [
        ["factor_x_y", "=x+y"],
        ["factor_x_y_2", "=x*y"],
    ]
    labels = openpyxl.load_workbook(tmp_path / "c.xlsx").active["A"]
    assert [cell.data_type for cell in labels if cell.value == "=x+y"] == ["s"]


def test_a_fit_s_warnings_are_on_the_first_sheet(fit, tmp_path):
    result = calculator(replace(fit, warnings=["=Do not trust it."]), tmp_path / "c.xlsx")
    texts = [cell.value for cell in openpyxl.load_workbook(tmp_path / "c.xlsx").active["A"]]
    assert result.warnings == ["=Do not trust it."]
    assert {"Read the 1 warning at the foot of this sheet first.", *result.warnings} <= set(texts)


@pytest.mark.parametrize("name", ["1-formula", "1-geometric", "1-varying", "1-pymc-5", "2"])
def test_a_saved_fit_of_any_format_opens_with_a_newcomer(name, tmp_path):
    calculator(ROOT / "tests" / "fixtures" / f"format-{name}.nc", tmp_path / "c.xlsx")
    found = shown(tmp_path / "c.xlsx")
    assert found["premium"] == pytest.approx(found["base_rate"], rel=1e-12)


def test_other_premiums_replace_those_of_the_rules(fit, tmp_path):
    premiums = pd.DataFrame({"class": range(1, 19), "relativity": range(50, 230, 10)})
    calculator(fit, tmp_path / "c.xlsx", rules="italy", premiums=premiums)
    found = shown(tmp_path / "c.xlsx")
    assert (found["class_relativity"], found["next_relativity"]) == (180, 170)


def test_bad_requests_write_nothing(fit, tmp_path):
    rules, out = tmp_path / "rules.xlsx", tmp_path / "c.xlsx"
    rules.write_bytes(b"kept")
    for words, arguments, options in [
        (r"end in \.xlsx", (fit, tmp_path / "c.csv"), {}),
        ("would change the input", (fit, rules), {"rules": rules}),
        ("need --rules", (fit, out), {"premiums": rules}),
        ("needs a fit of claim counts", (GAMMA, out), {}),
        (r"needs a model with \+trend", (fit, out), {"next_level": 1.05}),
    ]:
        with pytest.raises(bm.InputError, match=words):
            calculator(*arguments, **options)
    assert list(tmp_path.iterdir()) == [rules]
    assert rules.read_bytes() == b"kept"


@pytest.mark.parametrize("formula", ["cr(age, df=4, cyclic=True)", "I(power % 0.7)"])
def test_an_exotic_formula_is_refused(formula, tmp_path):
    with pytest.raises(bm.InputError, match="A calculator cannot hold"):
        calculator(fitted("poisson", formula=formula), tmp_path / "c.xlsx")


def test_a_family_without_a_density_is_refused(own_gamma, tmp_path):
    with pytest.raises(bm.InputError, match="with a `log_density`"):
        calculator(fitted("own-gamma"), tmp_path / "c.xlsx")


def test_formulas_that_disagree_with_the_library_are_not_written(fit, tmp_path, monkeypatch):
    level = rates.level
    monkeypatch.setattr(rates, "level", lambda *arguments: level(*arguments) * 1.00001)
    (tmp_path / "c.xlsx").write_bytes(b"earlier")
    with pytest.raises(bm.InputError, match="off by 1e-05"):
        calculator(fit, tmp_path / "c.xlsx")
    assert (tmp_path / "c.xlsx").read_bytes() == b"earlier"


@pytest.mark.parametrize("dispersion", [1e-9, 1e-3, 0.5, 30, 1000])
def test_the_grids_follow_any_history(dispersion):
    expected, claims = np.meshgrid([1e-4, 0.1, 3, 500, 1e5], [0, 1, 4, 60, 5000])
    history = History.of(expected.ravel(), claims.ravel())
    expected, claims = Expr("A1", history.years), Expr("A2", history.claims.astype(float))
    with xlsxwriter.Workbook(io.BytesIO(), {"in_memory": True}) as book, np.errstate(all="ignore"):
        sheets, spread = Sheets(book), lift(dispersion)
        means = {
            bm.PoissonIG: quadrature.gig_mean(sheets, "IG", claims - 0.5, spread, expected),
            bm.PoissonLognormal: quadrature.lognormal_mean(sheets, spread, expected, claims),
        }
    for family, mean in means.items():
        assert mean.is_sound.values.all()
        wanted = family(mean=1.0, dispersion=dispersion).moment(1, history)
        assert mean.value.values == pytest.approx(wanted, rel=1e-6)
