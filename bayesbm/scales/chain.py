"""The Markov chain that a policyholder follows through the classes, for many risks at once.

`moves[i, k]` is the class after k claims in class i; the last column is for that many or more.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayesbm.families.history import History
from bayesbm.families.outcomes import Outcome
from bayesbm.numerics import Array, blocks, log_sum_exp

# Beyond these risks the chain no longer changes in any digit that a premium shows.
_LEAST_RISK, _MOST_RISK = 1e-13, 1e9


def log_claim_chances(outcome: Outcome, risks: Array, columns: int) -> Array:
    """Log probabilities of a year's claims, one row for each column of the rules."""
    risks = np.clip(risks, _LEAST_RISK, _MOST_RISK)
    year = History.of(1.0, np.arange(columns)[:, None])
    chances = outcome.log_likelihood(np.log(risks), year) + outcome.log_constant(year)
    with np.errstate(divide="ignore"):
        tail = np.log(outcome.survival(np.array(columns - 2.0), risks))
    chances[-1] = np.maximum(tail, chances[-1])
    return chances


def transition_matrix(moves: Array, chances: Array) -> Array:
    """For one policyholder, whose claim probabilities may differ by class (across)."""
    matrix = np.zeros((len(moves), len(moves)))
    np.add.at(matrix, (np.arange(len(moves))[:, None], moves), chances.T)
    return matrix


def _graph(moves: Array) -> sparse.csr_array:
    size = len(moves)
    origins = np.arange(size).repeat(moves.shape[1])
    return sparse.csr_array((np.ones(moves.size), (origins, moves.ravel())), (size, size))


def closed_sets(moves: Array) -> list[Array]:
    """The groups of classes that are never left, and within which every class is reached."""
    count, group = csgraph.connected_components(_graph(moves), connection="strong")
    leaky = group[(group[moves] != group[:, None]).any(axis=1)]
    return [np.flatnonzero(group == label) for label in np.setdiff1d(np.arange(count), leaky)]


def years_from(moves: Array, start: int) -> Array:
    """The fewest years in which each class can be reached; infinite if it cannot."""
    return csgraph.shortest_path(_graph(moves), unweighted=True, indices=start)


def period(moves: Array, closed: Array) -> int:
    depth = years_from(moves, closed[0])
    return int(np.gcd.reduce((depth[closed, None] + 1 - depth[moves[closed]]).astype(int).ravel()))


def stationary_laws(moves: Array, log_chances: Array) -> Array:
    """One row a risk, by the elimination of Grassmann, Taksar and Heyman, in logarithms.

    It never subtracts, so the rarest class is as accurate as the commonest.
    """
    closed = closed_sets(moves)[0]
    within, size = np.searchsorted(closed, moves[closed]), len(closed)
    laws = np.zeros((log_chances.shape[1], len(moves)))
    for part in blocks(len(laws), size * size // 4):
        laws[part, closed] = _eliminate(within, log_chances[:, part]).T
    return laws


def _eliminate(moves: Array, log_chances: Array) -> Array:
    size, each = len(moves), np.arange(len(moves))
    matrix = np.full((size, size, log_chances.shape[1]), -np.inf)
    linked = np.zeros((size, size), bool)
    for targets, log_chance in zip(moves.T, log_chances, strict=True):
        matrix[each, targets] = np.logaddexp(matrix[each, targets], log_chance)
        linked[each, targets] = True
    for last in range(size - 1, 0, -1):
        into, out = np.flatnonzero(linked[:last, last]), np.flatnonzero(linked[last, :last])
        matrix[into, last] -= np.logaddexp.reduce(matrix[last, out])
        block = np.ix_(into, out)
        matrix[block] = np.logaddexp(matrix[block], matrix[into, last, None] + matrix[last, out])
        linked[block] = True
    logs = np.zeros((size, log_chances.shape[1]))
    for last in range(1, size):
        into = np.flatnonzero(linked[:last, last])
        logs[last] = log_sum_exp(logs[into] + matrix[into, last], axis=0)
    return np.exp(logs - log_sum_exp(logs, axis=0))


def yearly_laws(moves: Array, log_chances: Array, entry: int) -> Iterator[Array]:
    """The law of the class in the year of entry and in each later one; one row a risk."""
    size, chances = len(moves), np.exp(np.maximum(log_chances, -200))
    arrivals = sparse.csr_array(
        (np.ones(moves.size), (moves.ravel(), np.arange(moves.size))), (size, moves.size)
    )
    law = np.zeros((size, chances.shape[1]))
    law[entry] = 1
    while True:
        yield law.T
        law = arrivals @ (law[:, None] * chances).reshape(moves.size, -1)
        law[law < 1e-200] = 0  # subnormal numbers are slow
