"""The Markov chain of a scale, against exact arithmetic."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import special, stats

from bayesbm.families.outcomes import PoissonCounts
from bayesbm.scales import chain
from bayesbm.scales.elimination import Elimination
from bayesbm.scales.reading import read_rules

pytestmark = pytest.mark.quick


def stationary(moves, frequency):
    chances = chain.log_claim_chances(PoissonCounts(), np.array([frequency]), moves.shape[1])
    return Elimination(moves).laws(chances)[0]


def solved_exactly(moves, frequency, digits):
    size, columns = moves.shape
    with mp.workdps(digits):
        rate = mp.mpf(frequency)
        chances = [mp.exp(-rate) * rate**k / mp.factorial(k) for k in range(columns - 1)]
        system = -mp.eye(size)
        for origin, targets in enumerate(moves.tolist()):
            for target, chance in zip(targets, [*chances, 1 - sum(chances)], strict=True):
                system[target, origin] += chance
        system[0, :] = mp.ones(1, size)
        return [float(x) for x in mp.lu_solve(system, mp.eye(size)[:, 0])]


@pytest.mark.parametrize("frequency", [1e-6, 0.01, 0.3, 20])
def test_a_national_system(frequency):
    moves = read_rules("switzerland").moves
    expected = solved_exactly(moves, frequency, 300)
    np.testing.assert_allclose(stationary(moves, frequency), expected, rtol=1e-10)


@settings(max_examples=150)
@given(
    st.lists(st.lists(st.integers(-3, 3), min_size=3, max_size=3), min_size=2, max_size=9),
    st.sampled_from([1e-12, 1e-3, 0.4, 80, 200, 900]),
)
def test_any_rules_at_any_risk(steps, frequency):
    moves = np.clip(np.arange(len(steps))[:, None] + steps, 0, len(steps) - 1)
    assume(len(chain.closed_sets(moves)) == 1)
    expected = solved_exactly(moves, frequency, 4000)
    np.testing.assert_allclose(stationary(moves, frequency), expected, rtol=1e-9, atol=1e-150)


@pytest.mark.parametrize("frequency", [1e-9, 0.1, 0.7, 5, 300])
@pytest.mark.parametrize("turn", [100, 250])
def test_the_longest_ladder_balances_each_pair_of_neighbours(frequency, turn):
    """Above `turn` the moves are reversed, so the middle is rarer than a float can hold."""
    own = np.arange(250)
    steps = np.where(own[:, None] < turn, [-1, 1], [1, -1])
    none, some = -frequency, np.log(-np.expm1(-frequency))
    up, down = np.where(own < turn, some, none), np.where(own < turn, none, some)
    expected = special.softmax(np.r_[0, (up[:-1] - down[1:]).cumsum()])
    found = stationary(np.clip(own[:, None] + steps, 0, 249), frequency)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-150)


def test_the_years_of_a_horizon_are_powers_of_the_matrix():
    moves, risks = read_rules("-1/+5:120").moves, np.geomspace(0.01, 9, 400)
    chances = chain.log_claim_chances(PoissonCounts(), risks, moves.shape[1])
    found = chain.laws_over_years(moves, chances, 7, np.array([0, 0, 0.25, 0.75]))
    for row in (0, 200, 399):
        law, matrix = stats.poisson(risks[row]), np.zeros((120, 120))
        for count in range(200):
            targets = np.clip(np.arange(120) + (5 * count or -1), 0, 119)
            matrix[np.arange(120), targets] += law.pmf(count)
        second = matrix[7] @ matrix
        np.testing.assert_allclose(found[row], 0.25 * second + 0.75 * second @ matrix, rtol=1e-9)
