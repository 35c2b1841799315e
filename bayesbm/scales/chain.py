"""The Markov chain that a policyholder follows through the classes, for many risks at once.

`moves[i, k]` is the class after k claims in class i; the last column is for that many or more.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.sparse import csgraph

from bayesbm.families.history import History
from bayesbm.families.outcomes import Outcome
from bayesbm.numerics import Array, blocks

# Beyond these risks the chain no longer changes in any digit that a premium shows.
_LEAST_RISK, _MOST_RISK = 1e-13, 1e9


class _Arithmetic(NamedTuple):
    add: np.ufunc
    multiply: np.ufunc
    divide: np.ufunc
    zero: float
    one: float


_PLAIN = _Arithmetic(np.add, np.multiply, np.divide, 0.0, 1.0)
_LOGARITHMS = _Arithmetic(np.logaddexp, np.add, np.subtract, -np.inf, 0.0)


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
    """One row a risk, by the elimination of Grassmann, Taksar and Heyman.

    It never subtracts, so the rarest class is as accurate as the commonest.
    """
    closed = closed_sets(moves)[0]
    within, size = np.searchsorted(closed, moves[closed]), len(closed)
    laws = np.zeros((log_chances.shape[1], len(moves)))
    for part in blocks(len(laws), size * _band_width(within)):
        chances = log_chances[:, part]
        with np.errstate(all="ignore"):
            found, falls, rises = _eliminate(within, np.exp(chances), _PLAIN)
            # Logarithms are ten times slower, so they serve only where an underflow could matter.
            if (extreme := _may_have_underflowed(falls, rises)).any():
                found[:, extreme] = np.exp(_eliminate(within, chances[:, extreme], _LOGARITHMS)[0])
        laws[part, closed] = found.T
    return laws


def _band_width(moves: Array) -> int:
    """The longest rise and the longest fall together. Elimination adds no longer move."""
    steps = moves - np.arange(len(moves))[:, None]
    return int(np.clip(np.ptp(steps), 1, len(moves)))


def _may_have_underflowed(falls: Array, rises: Array) -> Array:
    """A rise that is lost does no harm unless the classes above hold on to what reaches them."""
    holding = np.log10(1 + 1 / falls).sum(axis=0)
    return ~((falls.min(axis=0) > 1e-40) & ((rises.min(axis=0) > 1e-250) | (holding < 150)))


def _eliminate(moves: Array, chances: Array, arithmetic: _Arithmetic) -> tuple[Array, Array, Array]:
    """For each class (down) and risk: its share, and how it trades with the classes below it."""
    add, multiply, divide, zero, one = arithmetic
    size, each = len(moves), np.arange(len(moves))
    # By destination, origin and risk. The rows overlap in memory where there can be no flow.
    width = _band_width(moves)
    band = np.full(((size - 1) * width + size, chances.shape[1]), zero)
    flows = sliding_window_view(band, size, axis=0, writeable=True)[::width].swapaxes(1, 2)
    linked = np.zeros((size, size), bool)
    for targets, chance in zip(moves.T, chances, strict=True):
        flows[targets, each] = add(flows[targets, each], chance)
        linked[targets, each] = True
    laws, falls, rises = np.full((3, size, chances.shape[1]), one)
    for last in range(size - 1, 0, -1):
        out, into = np.flatnonzero(linked[:last, last]), slice(linked[last].argmax(), last)
        falls[last] = add.reduce(flows[out, last])
        onward = multiply(divide(flows[out, last], falls[last])[:, None], flows[last, into])
        flows[out, into] = add(flows[out, into], onward)
        linked[out, into] |= linked[last, into]
    for last in range(1, size):
        into = slice(linked[last].argmax(), last)
        rises[last] = add.reduce(multiply(laws[into], flows[last, into]))
        # The classes so far always sum to 1, so that nothing overflows.
        total = add(rises[last], falls[last])
        laws[last] = divide(rises[last], total)
        multiply(laws[:last], divide(falls[last], total), out=laws[:last])
    return laws, falls, rises


def yearly_laws(moves: Array, chances: Array, entry: int) -> Iterator[Array]:
    """The law of the class in the year of entry and in each later one; one row a risk.

    Chances of 0 cost nothing, so a caller may drop those too small to matter.
    """
    size, risks = len(moves), chances.shape[1]
    risk, claims = (index.astype(np.int32) for index in np.nonzero(chances.T))
    first = size * risk[:, None]
    targets, origins = first + moves.T.astype(np.int32)[claims], first + np.arange(size, dtype="i4")
    step = sparse.csr_array(
        (chances[claims, risk].repeat(size), (targets.ravel(), origins.ravel())),
        (size * risks, size * risks),
    )
    del targets, origins
    law = np.zeros((risks, size))
    law[:, entry] = 1
    while True:
        yield law
        law = (step @ law.ravel()).reshape(law.shape)
        law[law < 1e-200] = 0  # subnormal numbers are slow


def laws_over_years(moves: Array, log_chances: Array, entry: int, weights: Array) -> Array:
    """The weighted sum of the first years' laws."""
    total = np.zeros((log_chances.shape[1], len(moves)))
    for part in blocks(len(total), 4 * moves.size):
        yearly = yearly_laws(moves, np.exp(np.maximum(log_chances[:, part], -200)), entry)
        for weight, law in zip(weights, yearly, strict=False):
            total[part] += weight * law
    return total
