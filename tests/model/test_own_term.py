"""The manual's example of a new term goes through the whole pipeline, with no other change."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from conftest import ROOT

import bayesbm as bm
from bayesbm.model.terms import Block, Prior
from bayesbm.model.terms.base import TERM_KINDS
from bayesbm.model.terms.levels import Levels

pytestmark = pytest.mark.quick
KNOT = 44.5


@pytest.fixture(scope="module")
def hinge():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    names = {"__name__": __name__}
    exec(re.search(r"(?s)## Adding a term.*?```python\n(.*?)```", page)[1], names)
    yield names["Hinge"]
    del TERM_KINDS["hinge"]


@pytest.fixture(scope="module")
def rows():
    rng, policy = np.random.default_rng(3), np.arange(4000).repeat(2)
    rows = pd.DataFrame({"policy": policy, "year": np.tile([2023, 2024], 4000)})
    rows["age"], rows["zone"] = 20 + policy % 50, np.array(list("abc"))[policy % 3]
    rows["above"] = np.maximum(rows["age"] - KNOT, 0)
    rate = 0.5 * np.exp(-0.03 * (rows["age"] - 20) + 0.05 * rows["above"])
    rows["claims"] = rng.poisson(rate * rng.gamma(2, 0.5, 4000)[policy])
    return rows.assign(amount=rng.gamma(2 * rows["claims"], 10 * rows["age"]))


OPTIONS = {"method": "ml", "draws": 50, "severity": True, "size_family": "gamma"}


@pytest.fixture(scope="module")
def fit(rows, hinge):
    return bm.fit(bm.read_portfolio(rows, factors="zone,age"), terms={"age": hinge}, **OPTIONS)


@pytest.fixture(scope="module")
def by_hand(rows):
    """The same model, with the second column computed in the data."""
    return bm.fit(bm.read_portfolio(rows, factors="zone,age,above"), **OPTIONS)


def test_maximum_likelihood_and_prices(fit, by_hand, rows):
    assert list(fit.summary()["parameter"][4:6]) == ["age[slope]", "age[above 44.5]"]
    np.testing.assert_allclose(fit.summary()["estimate"], by_hand.summary()["estimate"], rtol=1e-6)
    ours, theirs = (bm.price(each, rows).frame["premium"] for each in (fit, by_hand))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("sampler", ["native", "pymc"])
def test_nuts(fit, hinge, sampler):
    sampled = bm.fit(fit.portfolio, terms={"age": hinge}, sampler=sampler)
    assert sampled.converged and ("PyMC" in sampled.verdict) == (sampler == "pymc")
    estimates, errors = fit.centre[2:], fit.own_summary()["std_error"][2:]
    assert (abs(sampled.centre[2:] - estimates) < 0.15 * errors).all()
    np.testing.assert_allclose(sampled.summary()["std_error"][2:], errors, rtol=0.08)


def test_the_tariff_rebuilds_every_rate(fit, rows):
    tariff = bm.tariff(fit)
    relativity = tariff.frame.set_index(["factor", "level"])["relativity"]
    policies = rows.drop_duplicates("policy")
    rates = tariff.base_rate * relativity["zone"][policies["zone"]].to_numpy()
    rates *= relativity["age"][policies["age"].astype(str)].to_numpy()
    prices = bm.price(fit, rows, severity=False).frame
    np.testing.assert_allclose(prices["base_rate"], rates)


def test_the_workbook_opens_with_the_price_of_its_policy(fit, tmp_path):
    """Writing it also checks the formulas against the library for every age."""
    bm.calculator(fit, tmp_path / "calculator.xlsx")
    book = openpyxl.load_workbook(tmp_path / "calculator.xlsx", data_only=True)

    def value(name):
        ((sheet, cell),) = book.defined_names[name].destinations
        return book[sheet][cell.replace("$", "")].value

    policy = {"policy": [1], "year": 2024, "claims": 0, "amount": 0.0}
    policy = pd.DataFrame(policy | {"age": value("factor_age"), "zone": value("factor_zone")})
    assert value("base_rate") == pytest.approx(bm.price(fit, policy).frame["base_rate"][0])


def test_a_saved_fit_needs_only_the_class(fit, rows, tmp_path, monkeypatch):
    bm.save_fit(fit, tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        bm.price(tmp_path / "fit.nc", rows).frame, bm.price(fit, rows).frame, check_exact=True
    )
    monkeypatch.delitem(TERM_KINDS, "hinge")
    with pytest.raises(bm.InputError, match='kind "hinge"'):
        bm.load_fit(tmp_path / "fit.nc")


def test_a_term_can_learn_its_own_prior():
    class Shrunk(Levels):
        block = Block("area", "area_level", Prior("normal", (0, 0.2), is_learnt=True))

    rng, area = np.random.default_rng(1), np.arange(30_000) % 100
    effects = np.r_[0, rng.normal(0, 0.4, 99)]
    rows = pd.DataFrame({"area": [f"A{n:03}" for n in area], "use": rng.choice(["a", "b"], 30_000)})
    rows["claims"] = rng.poisson(0.3 * np.exp(effects[area]))
    portfolio = bm.read_portfolio(rows, factors="area,use")
    fit = bm.fit(portfolio, "poisson", terms={"area": Shrunk}, method="ml", draws=50)
    assert fit.response.priors["area"].standard_deviation == pytest.approx(effects.std(), rel=0.15)
    assert fit.response.always_shrunk[fit.response.places["area"]].all()
    assert fit.idata["posterior"]["area"].sizes["area_level"] == 99


@pytest.mark.parametrize(
    ("reading", "options", "message"),
    [
        ({"factors": "zone"}, {}, 'factor of the portfolio "age"'),
        ({"smooth": "age"}, {}, "leave out its smoothing"),
        ({"factors": "age"}, {"formula": "~ age"}, "either a formula or terms"),
        ({"factors": "age"}, {"terms": {"age": "hinge"}}, "subclass of RatingTerm"),
    ],
)
def test_a_term_that_cannot_be_used_says_why(rows, hinge, reading, options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.fit(bm.read_portfolio(rows, **reading), **{"terms": {"age": hinge}} | options)
