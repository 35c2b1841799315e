"""The search for rules, against trying every table by other means."""

import itertools

import numpy as np
import pandas as pd
import pytest
from conftest import GAMMA
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import bayesbm as bm
from bayesbm import limits
from bayesbm.scales.search import tables

RISKS, WEIGHTS = np.array([0.05, 0.15, 0.4, 1.2]), np.array([0.3, 0.4, 0.2, 0.1])
GRID = bm.PoissonDiscrete(RISKS, WEIGHTS)
RATES = pd.DataFrame({"rate": [0.1, 0.9], "weight": [0.8, 0.2]})


def is_monotone(table):
    return (np.diff(table, axis=0) >= 0).all() and (np.diff(table, axis=1) >= 0).all()


def all_tables(classes, columns):
    rows = list(itertools.combinations_with_replacement(range(classes), columns))
    for table in map(np.array, itertools.combinations_with_replacement(rows, classes)):
        own = np.arange(classes)
        if (
            is_monotone(table)
            and (table[1:, 0] < own[1:]).all()
            and (table[:-1, -1] > own[:-1]).all()
        ):
            yield table


def law(table, risk, horizon):
    counts = np.arange(table.shape[1] - 1)
    chances = np.r_[stats.poisson.pmf(counts, risk), stats.poisson.sf(counts[-1], risk)]
    matrix = np.einsum("k,ikj->ij", chances, np.eye(len(table))[table])
    years = range(horizon) if horizon else [2**12]
    return np.mean([np.linalg.matrix_power(matrix, year)[1] for year in years], axis=0)


def least_error(table, horizon=None, rates=None, criterion="rate", cap=None, method="bayes"):
    mean = WEIGHTS @ RISKS
    rate, share = ([mean], [1]) if rates is None else rates.to_numpy().T
    fair, policies = np.tile(RISKS / mean, len(rate)), np.outer(share, WEIGHTS).ravel()
    rate = np.repeat(rate, len(RISKS))
    laws = np.array([law(table, risk, horizon) for risk in rate * fair])
    if (policies @ laws).min() < 1e-13:
        return np.inf
    weights = policies * rate ** {"norberg": 0, "rate": 1}[criterion]

    def error(scale):
        squares = (laws * (scale - fair[:, None]) ** 2).sum(axis=1)
        return weights @ squares / weights.sum() * (policies @ rate**2)

    if method == "bayes" and not cap:
        return error(weights * fair @ laws / (weights @ laws))
    rules = [lambda p: weights @ laws @ p / weights.sum() - 1]
    rules += [lambda p: np.diff(p, 2)] if method == "linear" else []
    equal, bounds = [{"type": "eq", "fun": own} for own in rules], [(0, cap)] * len(table)
    start = np.ones(len(table))
    return optimize.minimize(error, start, bounds=bounds, constraints=equal, tol=1e-14).fun


@pytest.mark.parametrize(
    ("classes", "claims", "options"),
    [
        (3, 3, {}),
        (4, 2, {}),
        (5, 1, {}),
        (4, 2, {"horizon": 6}),
        (4, 2, {"rates": RATES}),
        (4, 2, {"rates": RATES, "criterion": "norberg"}),
        (3, 3, {"cap": 1.5}),
        (5, 1, {"cap": 1.6, "horizon": 8}),
        (5, 1, {"method": "linear", "cap": 2}),
    ],
)
def test_it_equals_brute_force(classes, claims, options):
    every = list(all_tables(classes, claims + 1))
    errors = np.sort([least_error(table, **options) for table in every])
    found = bm.search_rules(GRID, classes, max_claims=claims, entry=2, **options)
    assert found.is_exact and f"all {len(every):,} monotone" in found.notes[1]
    np.testing.assert_allclose(found.frame["weighted_error"][:5], errors[:5], rtol=1e-6)
    table = found.best.iloc[:, 3:].to_numpy() - 1
    assert least_error(table, **options) == pytest.approx(errors[0], rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"min_step": 1.1, "cap": 1.8}, {"horizon": 10}])
def test_the_heuristic_finds_what_enumeration_does(monkeypatch, options):
    exact = bm.search_rules(GAMMA, 5, max_claims=2, effort=0.4, **options)
    monkeypatch.setattr(limits, "ENUMERATED_RULES", 0)
    found = bm.search_rules(GAMMA, 5, max_claims=2, effort=0.4, **options)
    assert exact.is_exact and not found.is_exact and "heuristic" in found.notes[1]
    pd.testing.assert_frame_equal(found.best, exact.best)


@pytest.mark.parametrize(
    "model", [GAMMA, "poisson-gamma:shape=4,rate=1", "geometric-beta:alpha=9,beta=2"]
)
def test_it_is_never_worse_than_fixed_steps_and_its_file_reads_back(model, tmp_path):
    found = bm.search_rules(model, 7, tmp_path / "best.csv", effort=0.05)

    def error(rules, method="bayes"):
        try:
            return bm.class_scale(model, rules, method).tables["quality"]["mean_squared_error"][0]
        except bm.InputError:
            return np.inf

    fixed = min(error(f"-{fall}/+{rise}:7") for fall in (1, 2, 3, 6) for rise in range(1, 7))
    frame = found.frame
    assert frame["mean_squared_error"][0] == pytest.approx(error(tmp_path / "best.csv", "given"))
    assert frame["mean_squared_error"][0] <= fixed * (1 + 1e-7)
    assert frame.query("kind == 'fixed steps'")["mean_squared_error"].min() <= fixed * (1 + 1e-7)
    assert frame.query("kind == 'one more class'")["excess"].item() < 0
    assert is_monotone(found.best.iloc[:, 3:].to_numpy())
    pd.testing.assert_frame_equal(frame, bm.search_rules(model, 7, effort=0.05).frame)


def test_the_rows_beside_the_best():
    frame = bm.search_rules(GAMMA, 3, rules="taiwan", horizon=10).frame.set_index("rules")
    error, variance = frame["mean_squared_error"], 2 / 8**2
    assert error["no classes"] == pytest.approx(variance)
    assert error["full Bayesian table"] == pytest.approx(
        np.mean(variance * 8 / (8 + np.arange(10)))
    )
    given = bm.class_scale(GAMMA, "taiwan", "given", horizon=10).frame
    balanced = given[["class"]].assign(relativity=given["balanced_relativity"])
    for name, options in (("own", {"method": "given", "premiums": balanced}), ("best", {})):
        quality = bm.class_scale(GAMMA, "taiwan", horizon=10, **options).tables["quality"]
        assert error[f"taiwan, {name} premiums"] == pytest.approx(quality["weighted_error"][0])


def test_under_ageing_rules_are_scored_as_scale_scores_them():
    model = "poisson-gamma+ageing:shape=1,rate=4,ageing=0.7"
    found = bm.search_rules(model, 4, max_claims=1)
    errors = []
    for table in all_tables(4, 2):
        rules = pd.DataFrame({"class": range(4), "0": table[:, 0], "1+": table[:, 1]})
        if len(np.unique(table)) == 4:
            errors.append(bm.class_scale(model, rules).tables["quality"]["mean_squared_error"][0])
    frame = found.frame.set_index("rules")["mean_squared_error"]
    assert not found.is_exact and frame.iloc[0] == pytest.approx(min(errors))
    people = bm.simulate(model, 20_000, 25).query("period == 25")
    assert 0.6 * people["risk"].var() < frame["full Bayesian table"] < frame.iloc[0]


def test_it_says_whether_the_data_can_tell_the_best_apart():
    def notes(policies):
        counts = stats.nbinom(2, 8 / 9).pmf(range(9)) * policies
        data = pd.DataFrame({"claims": range(9), "policies": counts.round()})
        return " ".join(bm.search_rules(bm.fit(data, method="ml", draws=100), 7, effort=0.2).notes)

    assert "The data cannot tell the best rules from" in notes(2_000)
    assert "The data tell the best rules from the others" in notes(10**10)


@given(st.integers(2, 9), st.integers(2, 5), st.randoms(use_true_random=False))
def test_every_neighbour_is_monotone(classes, columns, random):
    drawn = [[random.randrange(classes) for _ in range(columns)] for _ in range(classes)]
    table = tables.raised(np.array(drawn))
    others = [
        tables.with_class_doubled(table, random.randrange(classes)),
        *tables.neighbours(table),
    ]
    others.append(tables.without_class(table, random.randrange(classes)))
    assert all(is_monotone(own) and 0 <= own.min() <= own.max() < len(own) for own in others)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--classes", 5000], "between 2 and 60"),
        (["--classes", 4, "--effort", 1e6], "between 0.01 and 20"),
        (["--classes", 4, "--min-step", 2, "--max-spread", 3], "min_step 2; max_spread 3"),
        (["--classes", 4, "--cap", 0.9], "cap 0.9; financial balance"),
        (["--classes", 9, "--horizon", 2], "Lengthen the --horizon"),
        (["--classes", 4, "--out", "rules.txt"], ".csv or .xlsx"),
        (["--classes", 4, "--rules", "-1/+2"], "-1/+2:9"),
        (["--classes", 4, "--method", "goal"], "bayes, linear"),
    ],
)
def test_what_is_refused(cli, arguments, message):
    outcome = cli("search", GAMMA, *arguments)
    assert outcome.code == 2 and message in outcome.err


def test_there_is_nothing_to_search_if_all_risks_are_alike():
    with pytest.raises(bm.InputError, match="the same risk"):
        bm.search_rules("poisson:mean=0.1", 4)


def test_constraints_that_name_classes_are_not_put_on_other_rules():
    found = bm.search_rules(GAMMA, 4, rules="taiwan", constraints=["P[4] <= 150"])
    assert found.frame["rules"][found.frame["classes"] > 4].tolist() == ["taiwan, own premiums"]
    assert sum("The constraints name classes" in text for text in found.warnings) == 2
