"""What every term and every risk process must do. A new kind fails here until it has a case."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, unfitted

import bayesbm as bm
from bayesbm.fitting.native.compiled import CompiledDensity
from bayesbm.fitting.native.subsampling import Subsample
from bayesbm.fitting.storage.schema import restored_response, saved_response
from bayesbm.model.graphs.whitening import whitened
from bayesbm.model.learning import learn
from bayesbm.model.optimise import Objective
from bayesbm.model.risk.base import RISK_KINDS
from bayesbm.model.terms.base import TERM_KINDS
from bayesbm.model.terms.training import given_bands

PANEL = pd.read_csv(ROOT / "tests" / "fixtures" / "panel.csv")
PANEL["rate"] = 0.5 - PANEL["age"] / 400
LABELS = {"categorical": "zone", "factors": "zone,use"}
# The family, the options of the reader, and those of the model.
CASES = {
    "no terms": ("geometric-beta", {}, {}),
    "levels and a line": ("poisson-ig+varying", {"factors": "use,age"}, {}),
    "bands": ("poisson-lognormal", {"factors": "use", "bands": "age=auto"}, {}),
    "a given tariff": ("poisson-sichel+trend", {"tariff": "rate"}, {}),
    "a formula": ("poisson-gamma+pairs", {"factors": "use,age"}, {"formula": "~ use + log(age)"}),
    "a gamma by year": ("poisson-gamma+trend", LABELS, {}),
    "every part": ("poisson-gamma+varying+trend+ageing+pairs", LABELS | {"smooth": "age"}, {}),
    "total amounts": ("exponential-invgamma", {}, {}),
    "a size law": ("lognormal", {"factors": "use,age"}, {}),
    "lasting sizes": ("gamma+lasting", LABELS, {}),
}


@pytest.fixture(scope="module")
def fits():
    return {
        case: bm.fit(bm.read_portfolio(PANEL, **reading), family, method="ml", draws=50, **options)
        for case, (family, reading, options) in CASES.items()
    }


@pytest.fixture(params=CASES)
def case(request):
    return request.param


def near_the_mode(density):
    points = np.random.default_rng(1).normal(0, 0.7, (3, density.response.size))
    return [(point, density.mode.vector + density.mode.whitening @ point) for point in points]


def test_every_kind_has_a_case(fits):
    responses = [fit.response for fit in fits.values()]
    bundled = {name for name, kind in TERM_KINDS.items() if kind.__module__.startswith("bayesbm")}
    assert {term.kind for response in responses for term in response.terms} == bundled
    assert {response.risk.kind for response in responses} == set(RISK_KINDS)


def test_the_gradient_and_the_hessian_are_those_of_the_value(fits, case):
    likelihood = fits[case].likelihood
    (_, vector), *_ = near_the_mode(fits[case].density)
    steps = np.diag(1e-5 / likelihood.response.spreads)
    value, gradient = likelihood.value_and_gradient(vector)
    by_row = likelihood.pointwise(vector[None], np.arange(len(likelihood.weights)))[0]
    assert value == pytest.approx(by_row @ likelihood.weights, abs=1e-3)
    changes = likelihood.totals(vector + steps) - likelihood.totals(vector - steps)
    np.testing.assert_allclose(steps @ gradient / 1e-5, changes / 2e-5, atol=1e-5)
    ahead, behind = (
        np.array([likelihood.value_and_gradient(moved)[1] for moved in vector + sign * steps])
        for sign in (1, -1)
    )
    scaled = steps @ likelihood.hessian(vector) @ steps
    np.testing.assert_allclose(scaled / 1e-10, (ahead - behind) @ steps / 2e-10, atol=2e-3)


@pytest.mark.parametrize("policies", [pytest.param(0, marks=pytest.mark.generation), 40])
def test_the_pymc_graph_is_the_same_posterior(fits, case, policies, uncompiled):
    """With no policy observed singly, this is the very graph that the PyMC sampler compiles."""
    (family, _, options), density = CASES[case], fits[case].density
    model = bm.build_model(density.portfolio, family, policies=policies, **options)
    sampled = whitened(model, density.response, density.mode, "point")
    both = sampled.compile_fn([sampled.logp(), sampled.dlogp()], inputs=sampled.value_vars)
    assert_is_the_posterior(density, lambda point: both({"point": point}))


def test_the_native_density_is_the_same_posterior(fits, case):
    density = fits[case].density
    assert_is_the_posterior(
        density, CompiledDensity(Subsample.whole(density.likelihood), density.mode)
    )


def assert_is_the_posterior(density, value_and_gradient):
    objective, gaps = Objective(density.likelihood, np.ones(density.response.size)), []
    for point, vector in near_the_mode(density):
        (value, gradient), (expected, by_numpy) = value_and_gradient(point), objective(vector)
        gaps.append(value - expected)
        np.testing.assert_allclose(gradient, by_numpy @ density.mode.whitening, atol=1e-4)
    assert np.ptp(gaps) < 1e-4


def test_the_tables_multiply_out_to_the_levels(fits, case):
    fit, response = fits[case], fits[case].response
    logs = fit.centre[0] + response.design.offset
    for term, place in response.term_places():
        logs = logs + term.base_effect(fit.centre[place])
        for table in term.rating_tables(response.segments, given_bands(fit.portfolio)):
            logs = logs + np.append(table.columns @ fit.centre[place], 0)[table.row_of_segment]
    np.testing.assert_allclose(logs, response.log_levels(fit.centre), atol=1e-12)


def test_the_saved_form_is_plain_json_that_restores_the_response(fits, case):
    fit, response = fits[case], fits[case].response
    saved = json.loads(json.dumps(saved_response(response), allow_nan=False))
    restored = restored_response(saved, fit.portfolio.segments)
    assert json.loads(json.dumps(saved_response(restored))) == saved
    assert (restored.name, restored.risk, restored.priors) == (
        response.name,
        response.risk,
        response.priors,
    )
    np.testing.assert_array_equal(restored.log_levels(fit.draws), response.log_levels(fit.draws))


def test_the_manual_has_every_key_of_the_saved_form(fits, case):
    manual = (ROOT / "docs" / "formats.md").read_text(encoding="utf-8").splitlines()
    saved = saved_response(fits[case].response)
    for entry in (saved["risk"], *saved["terms"]):
        rows = [row for row in manual if f"`{entry['kind']}`" in row.split(" | ")[0]]
        keys = {*entry, *entry.get("settings", ())} - {"kind"}
        assert [key for key in keys if f"`{key}`" not in "".join(rows)] == [], entry["kind"]


def test_learning_changes_nothing_in_place(fits):
    likelihood = unfitted(fits["every part"].portfolio, CASES["every part"][0]).likelihood
    before = json.dumps(saved_response(likelihood.response))
    learnt, _ = learn(likelihood)
    assert json.dumps(saved_response(likelihood.response)) == before
    assert learnt.response.priors["interaction"] != likelihood.response.priors["interaction"]
    assert learnt.response.year_levels != likelihood.response.year_levels
