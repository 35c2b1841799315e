"""Rules with memory: the bundled systems, and those that users write."""

import functools
import re

import numpy as np
import pandas as pd
import prose_rules as prose
import pytest
from conftest import GAMMA, ROOT, write
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesbm as bm
from bayesbm.families.outcomes import PoissonCounts
from bayesbm.scales.reading import open_rulebook, read_rules

SYSTEMS = list(prose.ENTRIES)
rulebook = functools.cache(open_rulebook)


def mean_level(result):
    return result.frame["share"] @ result.frame["relativity"]


@pytest.mark.parametrize(
    ("name", "level"),
    {
        "france": 52.54374,
        "belgium": 58.42833,
        "japan": 44.92431,
        "taiwan": 78.83194,
        "singapore": 57.49589,
    }.items(),
)
def test_the_long_run_mean_levels(name, level):
    result = bm.class_scale("poisson:mean=0.1", name, "given")
    assert mean_level(result) == pytest.approx(level, abs=5e-6)
    assert any("not read from the statute" in note for note in result.notes)


def test_belgium_without_its_four_year_rule(tmp_path):
    text = (ROOT / "data" / "rules" / "belgium.toml").read_text(encoding="utf-8")
    path = write(tmp_path, text[: text.rindex("[[step]]")], "short.toml")
    assert mean_level(bm.class_scale("poisson:mean=0.1", path, "given")) == pytest.approx(
        58.65387, abs=5e-6
    )
    assert (len(read_rules(path).moves), len(read_rules("belgium").moves)) == (23, 35)


@pytest.mark.parametrize("system", SYSTEMS)
def test_every_move_is_that_of_the_prose(system):
    rules = rulebook(system.__name__)
    states = np.arange(len(rules.moves))
    labels = np.array(rules.labels, int)[states // rules.memory_size]
    written = list(
        zip(
            labels.tolist(),
            *(v.tolist() for v in rules.memory_values(states).values()),
            strict=True,
        )
    )
    for full in (0, 1, 2, 3, 7, 40):
        for special in (0, 1, 2, 5, 30) if rules.kinds else (0,):
            column = rules.column_of(
                np.array(full + special), [np.array(special)] * len(rules.kinds)
            )
            found = [written[state] for state in rules.moves[:, column]]
            assert found == [system(state, full, special) for state in written]


def simulated(system, claims, special):
    """Each year's states, from entry. Both arrays are shaped (year, policy)."""
    step, states = functools.cache(system), [prose.ENTRIES[system]] * claims.shape[1]
    for year in zip((claims - special).tolist(), special.tolist(), strict=True):
        states = list(map(step, states, *year))
        yield states


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("model", [GAMMA, "poisson-gamma+ageing:shape=2,rate=8,ageing=0.8"])
def test_a_scale_against_policyholders_who_follow_the_prose(system, model):
    policies, years = 12_000, 90
    people = bm.simulate(model, policies, years + 1, seed=5)
    claims, risks = (people[name].to_numpy().reshape(policies, -1).T for name in ("claims", "risk"))
    share = 0.3 if system in prose.KINDS else 0
    history = list(
        simulated(system, claims[:-1], np.random.default_rng(1).binomial(claims[:-1], share))
    )
    kinds = {prose.KINDS[system]: share} if share else None
    result = bm.class_scale(model, system.__name__, kinds=kinds)
    frame = result.frame.set_index(result.frame["class"].astype(int))
    for states, shares in (
        (history[6], result.tables["shares by year"].iloc[7, 1:].to_numpy()),
        (history[-1], frame["share"].to_numpy()),
    ):
        seen = pd.Series([state[0] for state in states]).value_counts(normalize=True)
        seen = seen.reindex(frame.index, fill_value=0).to_numpy()
        assert np.abs((seen - shares).cumsum()).max() < 1.8 / policies**0.5
    groups = pd.Series(risks[-1]).groupby([state[0] for state in history[-1]])
    off = (groups.mean() - frame["premium"]) / groups.sem()
    assert off[groups.size()[groups.size() > 100].index].abs().max() < 4


def test_japan_s_two_premiums_by_grade():
    result = bm.class_scale("poisson:mean=0.3", "japan", "given", kinds="minor=25%")
    states = [(grade, counter) for grade in range(1, 21) for counter in range(7)]
    matrix = np.zeros((140, 140))
    for origin, state in enumerate(states):
        for (full, minor), chance in np.ndenumerate(
            np.outer(stats.poisson.pmf(range(15), 0.225), stats.poisson.pmf(range(15), 0.075))
        ):
            matrix[origin, states.index(prose.japan(state, full, minor))] += chance
    law = np.linalg.matrix_power(matrix, 2048)[0].reshape(20, 7)
    paid = (law * np.reshape(list(map(prose.japanese_premium, states)), (20, 7))).sum(axis=1)
    assert result.frame["class"].tolist() == list(map(str, range(1, 21)))
    np.testing.assert_allclose(result.frame["share"], law.sum(axis=1), rtol=1e-9)
    np.testing.assert_allclose(result.frame["relativity"], paid / law.sum(axis=1), rtol=1e-9)
    assert result.tables["premiums"].query("`class` == '8'")["relativity"].tolist() == [60, 79]


def test_interpolated_laws_keep_rare_classes_accurate():
    rules, risks = read_rules("belgium"), np.geomspace(1e-9, 25, 900)
    exact = rules.by_class(rules.state_laws(PoissonCounts(), risks))
    np.testing.assert_allclose(rules.laws(PoissonCounts(), risks), exact, rtol=1e-8, atol=1e-59)


@pytest.mark.parametrize(
    "options", [{}, {"method": "linear", "horizon": 25}, {"min_step": 1.02, "cap": 2}]
)
def test_a_fit_s_scale_for_rules_with_memory(book_fit, options):
    result = bm.class_scale(book_fit, "belgium", **options)
    frame = result.frame
    assert frame["share"] @ frame["relativity"] == pytest.approx(100)
    assert (frame["lower"] <= frame["relativity"]).all() and (frame["lower"] < frame["upper"]).any()
    assert frame["retention"].notna().all() and result.tables["quality"]["classes"][0] == 23


@functools.cache
def protected(folder):
    page = (ROOT / "docs" / "scales.md").read_text(encoding="utf-8")
    return open_rulebook(write(folder, re.search(r"```toml\n(.*?)```", page, re.S)[1], "own.toml"))


@given(st.lists(st.sampled_from([0, 0, 0, 1, 1, 2, 3]), min_size=1, max_size=25))
def test_the_manual_s_protected_discount(tmp_path_factory, years):
    rules, level = protected(tmp_path_factory.getbasetemp()), 0
    state = rules.entry * rules.memory_size + rules.memory_number({})
    for year, claims in enumerate(years):
        free = max(2 - sum(years[max(year - 4, 0) : year]), 0)
        level = max(level - 2 * max(claims - free, 0), 0) if claims else min(level + 1, 5)
        state = rules.moves[state, rules.column_of(claims, [])]
        assert rules.labels[state // rules.memory_size] == str(level)


HEAD = "best = 1\nworst = 5\nentry = 3\n"
DOWN = "[[step]]\nwhen = { claims = 0 }\nadd = { class = -1 }\n"
UP = "[[step]]\nfor_each = 'claim'\nadd = { class = 2 }\n"


SWAYING = """
[[step]]
add = { a = 1, class = 1 }
[[step]]
when = { a = 2 }
set = { a = 0, class = 1 }
"""


def test_steps_give_what_a_short_form_does(tmp_path):
    own = bm.class_scale(GAMMA, write(tmp_path, HEAD + DOWN + UP, "own.toml")).frame
    pd.testing.assert_frame_equal(own, bm.class_scale(GAMMA, "-1/+2:5").frame)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + DOWN + UP.replace("add", "ad"), 'step 2: "ad". Did you mean "add"'),
        (HEAD + DOWN + UP.replace("class", "clas"), 'step 2: Unknown name "clas"'),
        (HEAD + DOWN + UP.replace("'claim'", "'glass'"), 'Unknown for_each "glass"'),
        (HEAD + DOWN.replace("= 0", "= '<1'") + UP, 'as 2, "2\\+" or "2..4"'),
        (HEAD + "premiums = [80, 100]\n" + DOWN + UP, "5 classes, and 2 premiums"),
        (HEAD.replace("3", "9") + DOWN + UP, "entry must be between 1 and 5"),
        (HEAD + "memory.policy.most = 2\n" + DOWN + UP, "cannot name a memory"),
        (HEAD + "memory.a.most = 99\nmemory.b.most = 99\n" + DOWN, "limit of 5,000"),
        (HEAD.replace("5", "5000") + DOWN, "between 2 and 500"),
        (HEAD + "memory.a.most = 2\n" + DOWN.replace("claims = 0", "a = 7"), "is never 7"),
        (HEAD, 'key "step": Field required'),
        (HEAD + "memory.a.most = 1\n" + DOWN.replace("-1", "-2") + UP, "2, 4 are unreachable"),
        (
            HEAD + "memory.a.most = 2\n" + SWAYING,
            "every 2 years and their shares never settle",
        ),
    ],
)
def test_rules_that_cannot_be_used_say_why(tmp_path, text, message):
    with pytest.raises(bm.InputError, match=message):
        bm.class_scale(GAMMA, write(tmp_path, text, "own.toml"))


def test_a_class_that_cannot_be_reached_is_named(tmp_path):
    text = (
        HEAD
        + "premiums = [60, 80, 100, 120, 140]\nmemory.a.most = 1\n"
        + DOWN.replace("-1", "-2")
        + UP
    )
    result = bm.class_scale(GAMMA, write(tmp_path, text, "own.toml"), "given")
    assert result.warnings == ["own: these classes cannot be reached from entry: 2, 4."]
    assert result.frame["share"].gt(0).tolist() == [True, False, True, False, True]


def test_premiums_from_what_scale_prints(cli, tmp_path):
    printed = cli("scale", GAMMA, "--rules", "italy", "--format", "csv")
    path = write(tmp_path, printed.out)
    judged = bm.class_scale(GAMMA, "italy", "given", premiums=path).frame
    np.testing.assert_allclose(judged["relativity"], printed.frame["relativity"])
    with pytest.raises(bm.InputError, match="no premium for the classes 18"):
        bm.class_scale(GAMMA, "italy", "given", premiums=printed.frame[:-1])


@pytest.mark.parametrize(
    ("rules", "kinds", "message"),
    [
        ("belgium", "a=0.1", "no kinds"),
        ("japan", "shared=0.1", "minor"),
        ("japan", "minor=2", "at most 1"),
    ],
)
def test_kinds_that_cannot_be(rules, kinds, message):
    with pytest.raises(bm.InputError, match=message):
        bm.class_scale(GAMMA, rules, kinds=kinds)


def test_a_grade_that_nobody_reaches_shows_a_premium_that_exists():
    frame = bm.class_scale(GAMMA, "japan", "given", horizon=3).frame
    assert frame["relativity"][8:].round(9).tolist() == prose.JAPANESE[8:]


def test_rules_that_are_compared_take_the_kinds_that_they_have(cli):
    rules = ["--rules", "japan", "--rules", "taiwan", "--method", "given", "--format", "csv"]
    found = cli("scale", GAMMA, *rules, "--kinds", "minor=0.3").frame["premium_to_claims"]
    alone = bm.class_scale(GAMMA, "japan", "given", kinds="minor=0.3")
    assert found[0] == pytest.approx(mean_level(alone) / 100)
    assert "Choices: minor" in cli("scale", GAMMA, *rules, "--kinds", "shared=0.3").err
