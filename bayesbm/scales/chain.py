"""The Markov chain that a policyholder follows through the rules, for many risks at once.

`moves[i, k]` is the state after k claims in state i; the last column is for that many or more.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayesbm.families.history import History
from bayesbm.families.outcomes import Outcome
from bayesbm.numerics import Array, blocks

# Beyond these risks the chain no longer changes in any digit that a premium shows.
_LEAST_RISK, _MOST_RISK = 1e-13, 1e9


def log_claim_chances(outcome: Outcome, risks: Array, columns: int) -> Array:
    """Return the log probabilities of a year's claim counts, shaped (column, risk).

    The last column of the rules stands for that many claims or more.
    """
    risks = np.clip(risks, _LEAST_RISK, _MOST_RISK)
    year = History.of(1.0, np.arange(columns)[:, None])
    chances = outcome.log_likelihood(np.log(risks), year) + outcome.log_constant(year)
    with np.errstate(divide="ignore"):
        tail = np.log(outcome.survival(np.array(columns - 2.0), risks))
    chances[-1] = np.maximum(tail, chances[-1])
    return chances


def transition_matrix(moves: Array, chances: Array) -> sparse.csr_array:
    """Return one policyholder's transition matrix, shaped (state, next state).

    `chances` is shaped (column, state), as the claim probabilities may differ by state.
    """
    origins = np.arange(len(moves)).repeat(moves.shape[1])
    return sparse.csr_array((chances.T.ravel(), (origins, moves.ravel())), (len(moves),) * 2)


def _graph(moves: Array) -> sparse.csr_array:
    return transition_matrix(moves, np.ones(moves.T.shape))


def closed_sets(moves: Array) -> list[Array]:
    """Return the groups of states that are never left, and whose states all reach each other."""
    count, group = csgraph.connected_components(_graph(moves), connection="strong")
    leaky = group[(group[moves] != group[:, None]).any(axis=1)]
    return [np.flatnonzero(group == label) for label in np.setdiff1d(np.arange(count), leaky)]


def years_from(moves: Array, start: int) -> Array:
    """Return the fewest years in which each state is reached from `start`, or infinity."""
    return csgraph.shortest_path(_graph(moves), unweighted=True, indices=start)


def period(moves: Array, closed: Array) -> int:
    depth = years_from(moves, closed[0])
    return int(np.gcd.reduce((depth[closed, None] + 1 - depth[moves[closed]]).astype(int).ravel()))


def alike_rows(rows: Array) -> tuple[Array, Array]:
    """Return the position of each distinct row's first occurrence, and each row's group."""
    seen: dict[bytes, int] = {}
    kind = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows])
    return np.unique(kind, return_index=True)[1], kind


def lumped(moves: Array, looks: Array) -> tuple[Array, Array]:
    """Group the states whose label in `looks` is the same, now and after any future claims.

    Return the first state of each group, and each state's group.
    """
    first, kind = alike_rows(looks[:, None])
    while True:
        finer, kind = alike_rows(np.column_stack([kind, kind[moves]]))
        if len(finer) == len(first):
            return finer, kind
        first = finer


def yearly_laws(moves: Array, chances: Array, entry: int) -> Iterator[Array]:
    """Yield the law of the state, shaped (risk, state), in each year from entry on.

    `chances` is shaped (column, risk). Chances of 0 cost nothing, so a caller may drop those too
    small to matter.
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
    """Return the weighted sum of the state laws of the first years, shaped (risk, state)."""
    total = np.zeros((log_chances.shape[1], len(moves)))
    for batch in blocks(len(total), 4 * moves.size):
        yearly = yearly_laws(moves, np.exp(np.maximum(log_chances[:, batch], -200)), entry)
        for weight, law in zip(weights, yearly, strict=False):
            total[batch] += weight * law
    return total
