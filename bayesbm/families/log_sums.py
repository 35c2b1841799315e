"""Trapezoid sums in logarithms, kept as partial sums that show whether they have converged."""

import numpy as np

from bayesbm.numerics import Array, blocks, log_sum_exp

_SHARE_AT_AN_END = 1e-10
_FLOOR = -340


def residue_sums(terms: Array) -> Array:
    """Return six log sums over the nodes on the last axis, stacked along a new first axis.

    The first four each take every fourth node. The other two are the first and the last term.
    """
    sums = [log_sum_exp(terms[..., residue::4]) for residue in range(4)]
    return np.stack([*sums, terms[..., 0], terms[..., -1]])


def product_sums(left: Array, right: Array, judged: bool = True) -> Array:
    """Return the `residue_sums` of left[row, node] + right[node, column], by matrix products.

    They are shaped (6, row, column). Unless `judged`, only the total is returned, shaped (1, row,
    column).
    """
    with np.errstate(all="ignore"):
        level = np.clip(left.max(axis=0), -1e300, 1e300)
        shifted = right + level[:, None]
        peak = np.clip(shifted.max(axis=0), -1e300, 1e300)
        shifted -= peak
        # Flooring the exponents keeps slow subnormal numbers out of the products, and the nodes
        # at either end that are on the floor throughout add nothing.
        live = ~(shifted.max(axis=1) <= _FLOOR)
        nodes = slice(max(live.argmax() - 4, 0) // 4 * 4, len(live) - live[::-1].argmax() + 4)
        rows = np.exp(np.maximum(left[:, nodes] - level[nodes], _FLOOR))
        columns = np.exp(np.maximum(shifted[nodes], _FLOOR))
        stride = 4 if judged else 1
        sums = np.stack([rows[:, r::stride].copy() @ columns[r::stride] for r in range(stride)])
        log_sums = np.log(sums) + peak
        if judged:
            log_sums = np.concatenate([log_sums, [left[:, [end]] + right[end] for end in (0, -1)]])
        # Where a row is far from all the others, the common scaling has lost it.
        lost_rows, lost_columns = np.nonzero(sums.max(axis=0) < 1e-120)
        for block in blocks(len(lost_rows), left.shape[1]):
            i, j = lost_rows[block], lost_columns[block]
            terms = left[i] + right.T[j]
            log_sums[:, i, j] = residue_sums(terms) if judged else log_sum_exp(terms)
    return log_sums


def judge(log_sums: Array, agreement: float) -> tuple[Array, Array, Array]:
    """Return the log integral from its `residue_sums`, and two masks of failure.

    The first marks where the grid is too coarse. The second marks where the integrand has not
    decayed at the grid's ends.
    """
    with np.errstate(all="ignore"):
        peak = np.maximum(log_sums[:4].max(axis=0), -1e300)
        shares = np.exp(log_sums - peak)
        total = shares[:4].sum(axis=0)
        still_open = ~(np.maximum(shares[4], shares[5]) <= _SHARE_AT_AN_END * total)
        halves = np.abs(shares[0] + shares[2] - shares[1] - shares[3]) > agreement * total
        # A spike midway between two nodes would pass the first test.
        spike = shares[:4].min(axis=0) < 0.2 * total
        return np.log(total) + peak, (halves | spike) & ~still_open & (peak > -1e200), still_open
