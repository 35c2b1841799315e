"""The manual's example of a new term goes through the whole pipeline, with no other change."""

import re
from dataclasses import dataclass

import numpy as np
import openpyxl
import pandas as pd
import pytest
from conftest import ROOT

import bayesbm as bm
from bayesbm.model.terms import Block, Prior, RatingTerm
from bayesbm.model.terms.base import TERM_KINDS
from bayesbm.model.terms.line import Line
from bayesbm.model.terms.pairs import INTERACTION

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


@pytest.fixture
def own_kinds():
    """Forget the kinds of term that a test defines."""
    before = dict(TERM_KINDS)
    yield
    TERM_KINDS.clear()
    TERM_KINDS.update(before)


def test_a_random_effect_learns_its_prior_for_counts_and_for_sizes(own_kinds):
    class Shrunk(RatingTerm):
        """It has a column for every level, which only its prior identifies."""

        kind = "shrunk"
        block = Block("area", "area_level", Prior("normal", (0, 0.1), is_learnt=True))
        labels = property(lambda self: [f"area[{level}]" for level in self.factor.levels])

        def columns(self, segments):
            return 1.0 * (self.factor.values(segments).to_numpy()[:, None] == self.factor.levels)

    rng, area = np.random.default_rng(1), np.arange(30_000) % 100
    on_counts, on_sizes = rng.normal(0, [[0.4], [0.6]], (2, 100))
    rows = pd.DataFrame({"area": [f"A{n:03}" for n in area], "use": rng.choice(["a", "b"], 30_000)})
    rows["claims"] = rng.poisson(0.3 * np.exp(on_counts[area]))
    rows["amount"] = rng.gamma(2 * rows["claims"], 500 * np.exp(on_sizes[area]))
    portfolio = bm.read_portfolio(rows, factors="area,use")
    fit = bm.fit(portfolio, "poisson", terms={"area": Shrunk}, large_loss="none", **OPTIONS)
    for response, effects in ((fit.response, on_counts), (fit.severity.response, on_sizes)):
        assert response.priors["area"].standard_deviation == pytest.approx(effects.std(), rel=0.15)
        assert response.always_shrunk[response.places["area"]].all()
    assert fit.idata["posterior"]["area"].sizes["area_level"] == 100


@dataclass(frozen=True, eq=False)
class Power(RatingTerm):
    exponent: float = 0.5
    labels = property(lambda self: [self.factor.name])

    def columns(self, segments):
        return self.factor.values(segments).to_numpy()[:, None] ** self.exponent


def test_a_curve_under_its_factor_s_name_is_no_line_in_the_tariff(rows, own_kinds):
    root = type("Root", (Power,), {"kind": "root"})
    rows = rows.assign(value=1.0 + rows["policy"] % 150)
    fit = bm.fit(rows, terms={"value": root}, method="ml", draws=50)
    tariff = bm.tariff(fit)
    rates = tariff.base_rate * tariff.frame.query("factor == 'value'")["relativity"].to_numpy()
    np.testing.assert_allclose(rates, bm.price(fit, rows).frame["base_rate"][:150])


def squared(cls, name, data):
    return cls((data.factor(name),), 2.0)


@pytest.mark.parametrize(
    ("parent", "members", "message"),
    [
        (Power, {}, "needs a `kind`"),
        (Line, {}, "needs a `kind`"),
        (Power, {"kind": "line"}, "is a bundled term"),
        (Power, {"kind": "own", "of": classmethod(squared)}, "could not rebuild"),
        *(
            (Power, {"kind": "own", "block": block}, "already uses the name")
            for block in (
                INTERACTION,
                Block("coefficient", "own", Prior("normal", (0, 2))),
                Block("own", "term", Prior("normal", (0, 2))),
                Block("rate", "own", Prior("normal", (0, 2))),
            )
        ),
    ],
)
def test_a_term_that_would_change_its_meaning_is_refused(rows, own_kinds, parent, members, message):
    portfolio = bm.read_portfolio(rows, factors="age,zone")
    with pytest.raises(bm.InputError, match=message):
        bm.fit(portfolio, "poisson-gamma+pairs", terms={"age": type("Own", (parent,), members)})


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
