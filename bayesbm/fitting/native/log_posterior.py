"""The log posterior and its gradient in one pass over the histories, as nutpie calls it.

Numba compiles this once for each family and keeps it, so the data come as a table of addresses.
The work on a row is PyTensor's, from `row_code`. What is written here carries that to the
coefficients and to the slope of the heterogeneity, which are linear in the logs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, overload, register_jitable

from bayesbm.model.likelihoods.gamma_panel_kernel import Histories, add_histories
from bayesbm.model.likelihoods.tails import TAIL_TERMS, THIN_TAIL
from bayesbm.model.priors import log_density
from bayesbm.numerics import Array

# Dividing by way of a reciprocal is safe. Reordering sums is not, and is left out.
# A call for each row would cost a fifth of the time, so the kernel is inlined.
_OPTIONS = {"error_model": "numpy", "fastmath": {"arcp", "contract"}, "forceinline": True}
_DOUBLES = types.CPointer(types.double)
DENSITY = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
RECORD = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)
# The code by which nutpie learns that a point cannot be used.
_NOT_FINITE = 3


class Data(NamedTuple):
    """Flat arrays: float64 up to `correction`, and then uint32. Sparse matrices are CSR.

    `_unpack` reads the fields by position, so it must change with their order.
    """

    # The chains count their draws here, without a lock.
    draws_made: Array
    # The log of the book's claim frequency, 1 if the family takes factors, and the place in the
    # fitted vector of a dispersion that varies, or else 0.
    settings: Array
    mode: Array
    # The matrix, and then its transpose.
    whitening: Array
    prior_constants: Array
    # For each scalar of the fitted vector, whether it is a logarithm.
    is_log: Array
    offsets: Array
    segment_claims: Array
    years: Array
    claims: Array
    amounts: Array
    is_open: Array
    policies: Array
    term_values: Array
    part_exposures: Array
    # For a size law: the claims in the policy's rows before this one.
    earlier_claims: Array
    # For a subsample: the rows of its curvature, and then its gradient.
    correction: Array
    term_starts: Array
    term_numbers: Array
    part_starts: Array
    part_segments: Array
    # For a panel only. Its segments are cells, and its `settings` are the four of `add_histories`
    # and then the places of the first three in the fitted vector.
    part_claims: Array
    segment_years: Array
    row_order: Array


_FIELDS = len(Data._fields)
# For each key, what makes its row functions. Numba asks only if it has to compile.
RECIPES: dict[str, Callable[[], dict[str, Callable[..., object]]]] = {}


def _kernel(
    key: str, values: Array, scores: Array, weight: float, *row: float
) -> tuple[float, float]:
    """Return a row's log kernel and its derivative in the level.

    The derivatives in the other parameters are added to `scores`.
    """
    raise NotImplementedError


def _constant(key: str, *row: float) -> float:
    raise NotImplementedError


@overload(_kernel, prefer_literal=True, strict=False, jit_options=_OPTIONS)
def _kernel_by_key(key: types.StringLiteral, *arguments: types.Type) -> Callable[..., object]:
    return RECIPES[key.literal_value]()["kernel"]


@overload(_constant, prefer_literal=True, strict=False, jit_options=_OPTIONS)
def _constant_by_key(key: types.StringLiteral, *arguments: types.Type) -> Callable[..., object]:
    return RECIPES[key.literal_value]()["constant"]


@intrinsic
def _pointer(context: object, address: types.Integer) -> tuple[object, Callable[..., object]]:
    return types.voidptr(address), lambda target, builder, _, arguments: builder.inttoptr(
        arguments[0], target.get_value_type(types.voidptr)
    )


@register_jitable
def _reals(table: Array, field: int) -> Array:
    return numba.carray(_pointer(table[field, 0]), table[field, 1], np.float64)


@register_jitable
def _places(table: Array, field: int) -> Array:
    return numba.carray(_pointer(table[field, 0]), table[field, 1], np.uint32)


@register_jitable
def _unpack(addresses: Array) -> Data:
    t = numba.carray(addresses, (_FIELDS, 2), np.int64)
    return Data(
        *(_reals(t, 0), _reals(t, 1), _reals(t, 2), _reals(t, 3), _reals(t, 4), _reals(t, 5)),
        *(_reals(t, 6), _reals(t, 7), _reals(t, 8), _reals(t, 9), _reals(t, 10), _reals(t, 11)),
        *(_reals(t, 12), _reals(t, 13), _reals(t, 14), _reals(t, 15), _reals(t, 16)),
        *(_places(t, 17), _places(t, 18), _places(t, 19)),
        *(_places(t, 20), _places(t, 21), _places(t, 22), _places(t, 23)),
    )


_log_prior = register_jitable(log_density)


@register_jitable
def _log_rates(data: Data, vector: Array) -> Array:
    coefficients, log_rates = vector[len(data.is_log) :], np.empty(len(data.offsets))
    for segment in range(len(log_rates)):
        total = vector[0] + data.offsets[segment]
        for at in range(data.term_starts[segment], data.term_starts[segment + 1]):
            total += data.term_values[at] * coefficients[data.term_numbers[at]]
        log_rates[segment] = total
    return log_rates


@numba.njit(inline="always")
def _open_row(
    key: str, data: Data, values: Array, scores: Array, row: int, level: float
) -> tuple[float, float]:
    """As `_kernel`, for the probability of at least the row's claims."""
    years, least, is_scaled = data.years[row], int(data.claims[row]), data.settings[1]
    logs, rest, first, stop, sign = np.empty(least + TAIL_TERMS), 1.0, 0, least, -1.0
    for count in range(least + TAIL_TERMS):
        claims = float(count)
        logs[count] = _kernel(key, values, scores, 0.0, level, years, claims, 0.0)[0]
        logs[count] += _constant(key, level, years, claims, 0.0)
        if count < least:
            rest -= math.exp(logs[count])
        if count == least - 1 and rest > math.exp(THIN_TAIL):
            break
    if rest > math.exp(THIN_TAIL):
        tail = math.log(rest)
    else:
        # Subtracting from 1 loses precision here, but so thin a tail falls fast enough to sum.
        first, stop, sign, rest = least, least + TAIL_TERMS, 1.0, 0.0
        for count in range(first, stop):
            rest += math.exp(logs[count] - logs[least])
        tail = logs[least] + math.log(rest)
    by_level = 0.0
    for count in range(first, stop):
        share, claims = sign * math.exp(logs[count] - tail), float(count)
        weight = share * data.policies[row]
        by_count = _kernel(key, values, scores, weight, level, years, claims, 0.0)[1]
        by_level += share * (by_count + is_scaled * claims / level)
    return tail, by_level


@numba.njit(inline="always")
def _add_likelihood(key: str, data: Data, vector: Array, gradient: Array) -> float:
    scalars, log_reference, varying = len(data.is_log), data.settings[0], int(data.settings[2])
    values, scores = np.empty(scalars), np.zeros(scalars)
    for at in range(scalars):
        values[at] = math.exp(vector[at]) if data.is_log[at] else vector[at]
    log_rates, total = _log_rates(data, vector), 0.0
    rates, dispersions = np.empty(len(log_rates)), np.empty(len(log_rates))
    log_dispersion, slope = vector[varying], vector[scalars - 1]
    for segment, log_rate in enumerate(log_rates):
        total += data.segment_claims[segment] * log_rate
        rates[segment] = math.exp(log_rate)
        if varying:
            dispersions[segment] = math.exp(log_dispersion - slope * (log_rate - log_reference))
    by_segment = np.zeros(len(rates))
    for row in range(len(data.policies)):
        start, stop, weight = data.part_starts[row], data.part_starts[row + 1], data.policies[row]
        level, relative, years = 0.0, 0.0, data.years[row]
        for at in range(start, stop):
            level += data.part_exposures[at] * rates[data.part_segments[at]]
        if varying and stop - start == 1:
            relative = log_rates[data.part_segments[start]] - log_reference
            values[varying] = dispersions[data.part_segments[start]]
        elif varying:
            relative = math.log(level / years) - log_reference
            values[varying] = math.exp(log_dispersion - slope * relative)
        if data.is_open[row]:
            value, by_level = _open_row(key, data, values, scores, row, level)
        else:
            claims, amount = data.claims[row], data.amounts[row]
            value, by_level = _kernel(key, values, scores, weight, level, years, claims, amount)
        total, by_level = total + weight * value, weight * by_level
        if varying:
            by_log_spread, scores[varying] = scores[varying] * values[varying], 0.0
            gradient[varying] += by_log_spread
            gradient[scalars - 1] -= by_log_spread * relative
            by_level -= by_log_spread * slope / level
        for at in range(start, stop):
            by_segment[data.part_segments[at]] += by_level * data.part_exposures[at]
    for at in range(1, scalars):
        gradient[at] += scores[at] * (values[at] if data.is_log[at] else 1.0)
    _add_segment_gradient(data, by_segment * rates + data.segment_claims, gradient)
    return total


@register_jitable
def _add_segment_gradient(data: Data, by_segment: Array, gradient: Array) -> None:
    """Carry the derivatives in the segments' log rates to the intercept and the coefficients."""
    by_term = gradient[len(data.is_log) :]
    for segment in range(len(by_segment)):
        gradient[0] += by_segment[segment]
        for at in range(data.term_starts[segment], data.term_starts[segment + 1]):
            by_term[data.term_numbers[at]] += by_segment[segment] * data.term_values[at]


@numba.njit(inline="always")
def _add_sizes(key: str, data: Data, vector: Array, gradient: Array) -> float:
    """Return the log likelihood of claim sizes, and add its gradient. A row has one segment."""
    is_lasting, rows = len(data.is_log) > 2, len(data.policies)
    values, scores, variation = np.empty(2), np.zeros(2), math.exp(vector[1])
    persistence = math.exp(vector[2]) if is_lasting else 0.0
    means, total, earlier = np.exp(_log_rates(data, vector)), 0.0, 0.0
    by_segment, onward = np.zeros(len(means)), np.empty(rows)
    for row in range(rows):
        segment, weight = data.part_segments[row], data.policies[row]
        claims, amount = data.claims[row], data.amounts[row]
        if data.earlier_claims[row] == 0:
            earlier = 0.0
        above, below = 1 + persistence * earlier, 1 + persistence * data.earlier_claims[row]
        level, after = means[segment] * above / below, below + persistence * claims
        values[1], scores[1] = variation * after / (below * (1 + persistence)), 0.0
        value, by_level = _kernel(key, values, scores, weight, level, 0.0, claims, amount)
        total, by_level = total + weight * value, weight * by_level * level
        by_log_spread = scores[1] * values[1]
        by_segment[segment] += by_level
        gradient[1] += by_log_spread
        if is_lasting:
            gradient[2] += by_level * (1 / below - 1 / above)
            gradient[2] += by_log_spread * (1 / below - 1 / after - persistence / (1 + persistence))
            onward[row], earlier = by_level / above, earlier + amount / means[segment]
    later = 0.0
    for row in range(rows - 1 if is_lasting else -1, -1, -1):
        segment = data.part_segments[row]
        by_segment[segment] -= later * persistence * data.amounts[row] / means[segment]
        later = later + onward[row] if data.earlier_claims[row] else 0.0
    _add_segment_gradient(data, by_segment, gradient)
    return total


@register_jitable
def _add_panel(data: Data, vector: Array, gradient: Array) -> float:
    """Return the log likelihood of a gamma panel, and add its gradient."""
    log_rates, settings, places = (
        _log_rates(data, vector),
        data.settings[:4].copy(),
        data.settings[4:],
    )
    for at, place in enumerate(places):
        if place > 0:
            settings[at] = vector[int(place)]
    parts = data.part_starts, data.part_segments, data.part_exposures, data.part_claims
    histories = Histories(data.row_order, data.policies, *parts, data.segment_years)
    rates, by_segment, scores = np.exp(log_rates), np.zeros(len(log_rates)), np.zeros(3)
    values, total = np.empty(len(data.policies)), (data.segment_claims * log_rates).sum()
    add_histories(histories, rates, settings, values, by_segment, scores)
    for at, place in enumerate(places):
        if place > 0:
            gradient[int(place)] += scores[at]
    _add_segment_gradient(data, by_segment * rates + data.segment_claims, gradient)
    for at, row in enumerate(data.row_order):
        total += data.policies[row] * values[at]
    return total


@register_jitable
def _add_product(vector: Array, matrix: Array, total: Array) -> None:
    """Add vector @ matrix to `total` row by row, which the processor does fastest."""
    for row, factor in enumerate(vector):
        entries = matrix[row * len(total) :]
        for column in range(len(total)):
            total[column] += factor * entries[column]


def density_function(key: str, is_size_law: bool, is_panel: bool) -> Callable[..., int]:
    """Return the log posterior in whitened coordinates, with the signature that nutpie calls."""

    def density(length: int, point: Array, out: Array, value: Array, addresses: Array) -> int:
        data, size = _unpack(addresses), numba.int64(length)
        vector, gradient, total = data.mode.copy(), np.empty(size), 0.0
        position, whitened = numba.carray(point, size), numba.carray(out, size)
        whitened[:] = 0
        _add_product(position, data.whitening[size * size :], vector)
        for row in range(size):
            prior, gradient[row] = _log_prior(vector[row], data.prior_constants[row::size])
            total += prior
        if len(data.correction):
            _add_product(position, data.correction, whitened)
            for row, linear in enumerate(data.correction[size * size :]):
                total += position[row] * (linear - whitened[row] / 2)
                whitened[row] = linear - whitened[row]
        if is_size_law:
            total += _add_sizes(key, data, vector, gradient)
        elif is_panel:
            total += _add_panel(data, vector, gradient)
        else:
            total += _add_likelihood(key, data, vector, gradient)
        value[0] = total
        _add_product(gradient, data.whitening, whitened)
        return 0 if math.isfinite(total + gradient.sum()) else _NOT_FINITE

    # Numba names its files after the function, and runs that share a file can mix up its entries.
    density.__qualname__ = f"density_{key}"
    return density


def record(size: int, kept: int, point: Array, out: Array, addresses: Array) -> int:
    """Copy a draw to where nutpie keeps it, and count it."""
    for position in range(size):
        out[position] = point[position]
    _reals(numba.carray(addresses, (1, 2), np.int64), 0)[0] += 1
    return 0
