"""Stationary laws by the elimination of Grassmann, Taksar and Heyman, on the moves that exist.

It never subtracts, so the rarest state is as accurate as the commonest. The order of the states and
the moves that each elimination adds are worked out once, and serve every risk.
"""

from typing import NamedTuple

import numpy as np

from bayesbm import limits
from bayesbm.numerics import Array, blocks
from bayesbm.scales.chain import closed_sets


class _Arithmetic(NamedTuple):
    add: np.ufunc
    multiply: np.ufunc
    divide: np.ufunc
    zero: float
    one: float


_PLAIN = _Arithmetic(np.add, np.multiply, np.divide, 0.0, 1.0)
_LOGARITHMS = _Arithmetic(np.logaddexp, np.add, np.subtract, -np.inf, 0.0)


class _Removal(NamedTuple):
    """The elimination of one state. `inward`, `outward` and `bypasses` are indices of flows."""

    state: int
    origins: Array
    inward: Array
    outward: Array
    # Shaped (origin, destination): the direct flows that replace those through the state.
    bypasses: Array


class Elimination:
    def __init__(self, moves: Array) -> None:
        self._states, self._closed = len(moves), closed_sets(moves)[0]
        within = np.searchsorted(self._closed, moves[self._closed])
        size, origins = len(within), np.arange(len(within))[:, None]
        pairs, flows = np.unique(size * origins + within, return_inverse=True)
        self._of_moves, self._flows = flows.reshape(within.shape), len(pairs)
        self._numbers = np.full((size, size), -1, np.int32)
        self._numbers.flat[pairs] = np.arange(len(pairs))
        # Where clean years lead is left to the last, so that low risks do not underflow.
        kept = 0
        for _ in range(size):
            kept = within[kept, 0]
        self._removals = self._plan(kept)[::-1]
        self._place = np.argsort([kept, *(removal.state for removal in self._removals)])
        del self._numbers

    def _plan(self, kept: int) -> list[_Removal]:
        """Return the eliminations of all states but `kept`, in order.

        The next is always the state whose removal touches the fewest flows (Markowitz's rule).
        """
        numbers, removals, work = self._numbers, [], 0
        linked = numbers >= 0
        np.fill_diagonal(linked, False)
        ins, outs = linked.sum(axis=0), linked.sum(axis=1)
        is_done = np.arange(len(numbers)) == kept
        for _ in range(len(numbers) - 1):
            costs = np.where(is_done, np.inf, (ins - 1) * (outs - 1))
            state = len(costs) - 1 - int(costs[::-1].argmin())
            origins, targets = np.flatnonzero(linked[:, state]), np.flatnonzero(linked[state])
            block = np.ix_(origins, targets)
            bypasses = numbers[block]
            is_new = bypasses < 0
            bypasses[is_new] = self._flows + np.arange(is_new.sum())
            numbers[block], self._flows = bypasses, self._flows + int(is_new.sum())
            is_new &= origins[:, None] != targets
            linked[block] |= is_new
            ins[targets] += is_new.sum(axis=0) - 1
            outs[origins] += is_new.sum(axis=1) - 1
            linked[state], linked[:, state], is_done[state] = False, False, True
            inward, outward = numbers[origins, state], numbers[state, targets]
            removals.append(_Removal(state, origins, inward, outward, bypasses))
            work += bypasses.size
            limits.enforce("Steps to solve the rules", work, limits.ELIMINATION_STEPS)
        return removals

    def laws(self, log_chances: Array) -> Array:
        """Return the stationary laws, shaped (risk, state).

        `log_chances` holds the log probabilities of the columns of the rules, shaped (column,
        risk).
        """
        laws = np.zeros((log_chances.shape[1], self._states))
        for batch in blocks(len(laws), self._flows):
            chances = log_chances[:, batch]
            with np.errstate(all="ignore"):
                shares, falls, rises = self._solve(np.exp(chances), _PLAIN)
                # Logarithms are ten times slower, so they serve only where an underflow matters.
                if (extreme := _may_have_underflowed(falls, rises)).any():
                    shares[:, extreme] = np.exp(self._solve(chances[:, extreme], _LOGARITHMS)[0])
            laws[batch, self._closed] = shares[self._place].T
        return laws

    def _solve(self, chances: Array, arithmetic: _Arithmetic) -> tuple[Array, Array, Array]:
        """Return the stationary shares, the outflows and the inflows, each shaped (state, risk).

        A state's flows are to and from the states that are eliminated after it.
        """
        add, multiply, divide, zero, one = arithmetic
        flows = np.full((self._flows, chances.shape[1]), zero)
        for numbers, chance in zip(self._of_moves.T, chances, strict=True):
            flows[numbers] = add(flows[numbers], chance)
        laws, falls, rises = np.full((3, len(self._closed), chances.shape[1]), one)
        steps = list(enumerate(self._removals, start=1))
        for last, (_, _, inward, outward, bypasses) in reversed(steps):
            falls[last] = add.reduce(flows[outward])
            onward = multiply(flows[inward][:, None], divide(flows[outward], falls[last]))
            flows[bypasses] = add(flows[bypasses], onward, out=onward)
        for last, (_, origins, inward, _, _) in steps:
            rises[last] = add.reduce(multiply(laws[self._place[origins]], flows[inward]))
            # The states so far always sum to 1, so that nothing overflows.
            total = add(rises[last], falls[last])
            laws[last] = divide(rises[last], total)
            multiply(laws[:last], divide(falls[last], total), out=laws[:last])
        return laws, falls, rises


def _may_have_underflowed(falls: Array, rises: Array) -> Array:
    """Return for each risk whether an underflow may have spoilt its stationary law.

    An inflow that is lost does no harm unless the states above hold on to what reaches them.
    """
    holding = np.log10(1 + 1 / falls).sum(axis=0)
    return ~((falls.min(axis=0) > 1e-40) & ((rises.min(axis=0) > 1e-250) | (holding < 150)))
