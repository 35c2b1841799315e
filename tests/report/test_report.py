import openpyxl
import pandas as pd
import pytest
from conftest import GAMMA, PORTFOLIO_1, ROOT, SIZES

import bayesbm as bm

pytestmark = pytest.mark.quick

HOSTILE = ["<script>alert(1)</script>", "=1+1", "a'b\"c $x^$"]


@pytest.fixture(scope="module")
def main_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("portfolio-1")
    bm.run(PORTFOLIO_1, folder)
    return folder


@pytest.fixture(scope="module")
def hostile_run(tmp_path_factory, book):
    folder = tmp_path_factory.mktemp("hostile")
    data = book.assign(
        region=book["region"].map(dict(zip(["east", "north", "west"], HOSTILE, strict=True)))
    )
    data.loc[[3, 4, 9], "claims"] = -1
    data.rename(columns={"region": "=<i>zone</i>"}).to_csv(folder / "book.csv", index=False)
    bm.run(
        folder / "book.csv",
        folder / "out",
        factors="=<i>zone</i>",
        method="ml",
        draws=100,
        drop_invalid=True,
        title="<b>Book</b>",
    )
    return folder / "out"


@pytest.fixture(scope="module")
def priors_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("priors")
    (folder / "a.toml").write_text(
        f"""model = "{GAMMA}"
        table = [
            {{ collective = "linex:10", max_claims = 12 }},
            {{ model = "{SIZES}" }},
            {{ max_years = 0 }},
        ]
        experts = [{{ models = {{ "=A1 <b>" = "{GAMMA}", other = "poisson-ig:mean=0.3,q95=1" }} }}]
        sensitivity = [
            {{ class = "moments", max_years = 1, max_claims = 1 }},
            {{ model = "{SIZES}", class = "contamination" }},
            {{ model = "pareto-uniform:shape=3,upper=10", amounts = [2, 5] }},
        ]
        scale = [{{ rules = "switzerland", method = "given" }}, {{ rules = "malaysia" }}]
        """
    )
    bm.run(folder / "a.toml", folder / "out")
    return folder / "out"


def test_portfolio_1_in_one_command(main_run):
    comparison = pd.read_csv(main_run / "tables" / "comparison.csv")
    assert list(comparison["family"]) == [
        "poisson-ig",
        "geometric-beta",
        "poisson-gamma",
        "poisson",
    ]
    assert comparison["converged"].all()
    table = pd.read_csv(main_run / "tables" / "bonus-malus-table.csv")
    sheet = pd.read_excel(main_run / "tables.xlsx", "bonus-malus-table", engine="openpyxl")
    again = bm.premium_table(main_run / "fit.nc").to_frame()
    for other in (sheet, again):
        pd.testing.assert_series_equal(other["relativity"], table["relativity"])
    page = (main_run / "report.html").read_text(encoding="utf-8")
    assert bm.load_fit(main_run / "fit.nc").portfolio.origin["sha256"] in page
    assert "models 612." in page and "224 policies" in page and page.count(" †<small>") == 20
    assert "Distorted band" in page and "Warning." not in page


@pytest.mark.generation
def test_the_resolved_study_repeats_the_run(hostile_run, tmp_path):
    bm.run(hostile_run / "study.toml", tmp_path)
    written = {path.name: path.read_bytes() for path in (hostile_run / "tables").iterdir()}
    assert "backtest.csv" in written and "frequency-and-severity.csv" in written
    assert {path.name: path.read_bytes() for path in (tmp_path / "tables").iterdir()} == written


def test_a_new_run_removes_only_its_own_stale_tables(tmp_path):
    for name in ("first", "second"):
        (tmp_path / "a.toml").write_text(
            f'[[table]]\nname = "{name}"\nmodel = "{GAMMA}"\nmax_years = 0'
        )
        bm.run(tmp_path / "a.toml", tmp_path)
        (tmp_path / "tables" / "mine.csv").touch()
    assert {path.stem for path in (tmp_path / "tables").iterdir()} == {
        "mine",
        "second",
        "second-balance",
        "verdict",
    }


def test_no_overdispersion_is_the_first_thing_said(tmp_path):
    (tmp_path / "flat.csv").write_text("claims,policies\n0,9048\n1,905\n2,45\n3,1\n")
    result = bm.run(tmp_path / "flat.csv", tmp_path / "out", method="ml", draws=100)
    assert "Keep a flat premium" in result.to_frame()["finding"][0]


def test_a_table_from_a_stated_prior_does_not_borrow_the_fit_s_checks(tmp_path):
    bm.simulate(GAMMA, 2000).to_csv(tmp_path / "a.csv", index=False)
    study = "[data]\nfile = 'a.csv'\n[fit]\nmethod = 'ml'\nfamilies = 'poisson-gamma'\n[[table]]\n"
    said = []
    for model in ("", f"model = '{GAMMA}'"):
        (tmp_path / "a.toml").write_text(study + model)
        said.append(" ".join(bm.run(tmp_path / "a.toml", tmp_path / "out").to_frame()["finding"]))
    assert "another model" not in said[0] and "comes from another model" in said[1]
    assert "another model, Poisson–Gamma (shape 2, rate 8)" in said[1]


def test_users_text_stays_text_in_spreadsheets(hostile_run):
    cells = [
        cell
        for sheet in openpyxl.load_workbook(hostile_run / "tables.xlsx")
        for row in sheet
        for cell in row
    ]
    assert not [cell for cell in cells if cell.data_type == "f"]
    assert any(str(cell.value).startswith("=<i>zone</i>[") for cell in cells)
    parameters = pd.read_csv(hostile_run / "tables" / "parameters.csv")["parameter"]
    assert parameters.str.startswith("'=<i>zone</i>[").sum() == 2


# Whatever reaches past the page or scrolls within it, and each panel that lacks an axis label.
CLIPPED = """() => [...document.querySelectorAll('table, figure, pre, .scroll')]
  .filter(e => e.getBoundingClientRect().right > innerWidth + 1
    || e.scrollWidth > e.clientWidth + 1)
  .map(e => e.innerText.slice(0, 80))"""
# Each text that reaches past its figure. A line's box is a little taller than its letters.
CUT_OFF = """() => [...document.querySelectorAll('figure text')].filter(text => {
  const own = text.getBoundingClientRect(), box = text.closest('svg').getBoundingClientRect();
  return Math.max(box.left - own.left, own.right - box.right, box.top - own.top,
    own.bottom - box.bottom) > 2;
}).map(text => text.textContent)"""
UNLABELLED = """() => [...document.querySelectorAll('svg [id^="matplotlib.axis"]')]
  .filter(axis => !/\\p{L}/u.test(axis.lastElementChild?.textContent ?? ''))
  .map(axis => axis.closest('figure').lastChild.textContent)"""


@pytest.mark.parametrize("run", ["main_run", "hostile_run", "priors_run"])
def test_in_chromium(browser, run, request):
    address, requests, errors = (request.getfixturevalue(run) / "report.html").as_uri(), [], []
    page = browser.new_page(viewport={"width": 1280, "height": 800})
    page.on("request", lambda sent: requests.append(sent.url))
    page.on("pageerror", errors.append)
    page.on("console", errors.append)
    page.goto(address)
    assert requests == [address]
    assert page.locator("script:not(#calculator > script), b, i").count() == 0
    assert errors == []
    assert page.locator("figure").count() >= 4 and page.evaluate(UNLABELLED) == []
    assert page.evaluate(CUT_OFF) == []
    assert page.locator(".advice").bounding_box()["y"] < 200
    for answer in page.locator(".answers > div:not(.other)").all():
        assert answer.bounding_box()["y"] + answer.bounding_box()["height"] < 800
    page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
    assert page.evaluate(CLIPPED) == []
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 688, "height": 1000})  # A4 within its margins
    assert page.evaluate(CLIPPED) == []
    page.emulate_media(media="screen")
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    if run == "hostile_run":
        text = page.inner_text("body")
        assert all(level in text for level in HOSTILE) and "Lines 5–6, 11." in text


def test_the_committed_example_is_of_this_release():
    assert f"bayesbm {bm.__version__}" in (ROOT / "reports" / "example" / "report.html").read_text(
        encoding="utf-8"
    )
