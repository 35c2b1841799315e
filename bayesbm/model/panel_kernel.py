"""The Poisson–Gamma's likelihood year by year and its slopes, compiled.

It is `RelativeRisk`'s recursion forward through a history, and then its derivatives backward.
Histories go side by side in lanes, so that the processor takes several in one instruction.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from bayesbm import limits
from bayesbm.numba_cache import caching
from bayesbm.numerics import Array

# Dividing by way of a reciprocal is safe. Reordering sums is not, and is left out.
_OPTIONS = {"error_model": "numpy", "fastmath": {"arcp", "contract"}, "nogil": True}
_inline = numba.njit(inline="always", **_OPTIONS)
_LANES, _GAPS = 32, limits.YEARS + 1
_SERIES_REACH, _SAFE_PRODUCT = 0.5, 1e100
# What is known of one part of each lane's history. A field "by_x" is the slope in x of that part's
# own term, and "on_x" that of all the later ones.
_STEP = np.dtype(
    [
        (name, "f8", _LANES)
        for name in (
            *("expected", "claims", "gap", "kept", "dispersion", "prior_mean", "prior_scale"),
            *("mean", "scale", "shrink", "term", "product", "by_mean", "by_scale"),
            *("on_mean", "on_scale", "on_dispersion", "on_forgetting", "pull"),
        )
    ]
)


class Histories(NamedTuple):
    """Only the `rows` are worked on. They go fastest in the order of their lengths."""

    rows: Array
    weights: Array
    starts: Array
    # Of each part.
    cells: Array
    exposures: Array
    claims: Array
    # Of each cell.
    years: Array


@_inline
def _advance(before: np.void, now: np.void) -> None:
    """For one claim or none, and where a series serves for log(1 + x)/x and its slope."""
    for lane in range(_LANES):
        dispersion, kept = before["dispersion"][lane], now["kept"][lane]
        expected, claims = now["expected"][lane], now["claims"][lane]
        mean = 1 + kept * (before["mean"][lane] - 1)
        scale = dispersion + kept * kept * (before["scale"][lane] - dispersion)
        x, factor = expected * scale, mean if claims > 0 else 1.0
        inverse = 1 / ((1 + x) * (2 + x) * factor)
        shrink, half = inverse * factor * (2 + x), inverse * factor * (1 + x)
        u = x * half * x * half
        v = u * u
        rest = 1 / 3 + u / 5 + v * (1 / 7 + u / 9 + v * (1 / 11 + u / 13 + v * (1 / 15 + u / 17)))
        ratio, bend = 2 * half * (1 + u * rest), -half * (shrink + 2 * x * half * half * rest)
        now["dispersion"][lane], now["shrink"][lane] = dispersion, shrink
        now["prior_mean"][lane], now["prior_scale"][lane] = mean, scale
        now["mean"][lane], now["scale"][lane] = (mean + claims * scale) * shrink, scale * shrink
        now["term"][lane] = before["term"][lane] - (mean + claims * scale) * expected * ratio
        now["product"][lane] = before["product"][lane] * factor
        now["by_mean"][lane] = claims * inverse * (1 + x) * (2 + x) - expected * ratio
        now["by_scale"][lane] = -expected * (mean * expected * bend + claims * shrink)


@_inline
def _amend(before: np.void, now: np.void) -> None:
    """The lanes that `_advance` does not serve."""
    for lane in range(_LANES):
        expected, claims = now["expected"][lane], now["claims"][lane]
        mean, scale = now["prior_mean"][lane], now["prior_scale"][lane]
        x, product = expected * scale, now["product"][lane]
        if (x <= _SERIES_REACH) & (claims < 2) & (1 / _SAFE_PRODUCT < product < _SAFE_PRODUCT):
            continue
        shrink, ratio = now["shrink"][lane], math.log1p(x) / x
        bend = (shrink - ratio) / x if x > 1e-5 else 2 * x / 3 - 0.5
        term = before["term"][lane] - (mean + claims * scale) * expected * ratio
        by_mean, by_scale = (
            -expected * ratio,
            -expected * (mean * expected * bend + claims * shrink),
        )
        product = before["product"][lane]
        for earlier in range(int(claims)):
            factor = mean + earlier * scale
            product *= factor
            by_mean, by_scale = by_mean + 1 / factor, by_scale + earlier / factor
            if not 1 / _SAFE_PRODUCT < product < _SAFE_PRODUCT:
                term, product = term + math.log(product), 1.0
        now["term"][lane], now["product"][lane] = term, product
        now["by_mean"][lane], now["by_scale"][lane] = by_mean, by_scale


@_inline
def _retreat(before: np.void, now: np.void) -> None:
    for lane in range(_LANES):
        mean, scale, shrink = now["mean"][lane], now["scale"][lane], now["shrink"][lane]
        on_mean, on_scale, kept = now["on_mean"][lane], now["on_scale"][lane], now["kept"][lane]
        now["pull"][lane] = -mean - scale * (on_mean * mean + on_scale * scale)
        surprise = now["claims"][lane] - mean * now["expected"][lane]
        on_scale = now["by_scale"][lane] + shrink * (on_mean * surprise + on_scale * shrink)
        on_mean = now["by_mean"][lane] + on_mean * shrink
        on_kept = on_mean * (before["mean"][lane] - 1)
        on_kept += 2 * kept * on_scale * (before["scale"][lane] - now["dispersion"][lane])
        fading = on_kept * kept * now["gap"][lane]
        before["on_forgetting"][lane] = now["on_forgetting"][lane] - fading
        before["on_dispersion"][lane] = now["on_dispersion"][lane] + on_scale * (1 - kept * kept)
        before["on_mean"][lane], before["on_scale"][lane] = on_mean * kept, on_scale * kept * kept


@_inline
def _load(
    data: Histories, row: int, rates: Array, kept_after: Array, work: Array, lane: int
) -> tuple[float, float]:
    """One history into a lane. Gives its expected claims and its exposure."""
    first, total, insured = np.uint64(data.starts[row]), 0.0, 0.0
    year = data.years[np.uint64(data.cells[first])]
    for step in range(np.uint64(data.starts[row + 1]) - first):
        at, now = first + np.uint64(step), work[step + np.uint64(1)]
        cell = np.uint64(data.cells[at])
        gap, year = np.uint64(data.years[cell] - year), data.years[cell]
        now["expected"][lane] = expected = data.exposures[at] * rates[cell]
        now["claims"][lane], now["gap"][lane] = data.claims[at], gap
        now["kept"][lane] = kept_after[gap]
        total, insured = total + expected, insured + data.exposures[at]
    return total, insured


def add_histories(
    data: Histories, rates: Array, settings: Array, values: Array, pulls: Array, slopes: Array
) -> None:
    """The log kernel of each of the rows goes into `values`.

    `settings` are the log dispersion, the log forgetting, the slope of the heterogeneity and the
    log of its reference. The weighted slopes in the first three are added to `slopes`, and those in
    each cell's rate to `pulls`. With no `pulls`, none are worked out.
    """
    forgetting, tilt, plain = math.exp(settings[1]), settings[2], math.exp(settings[0])
    kept_after, work = np.exp(-forgetting * np.arange(_GAPS)), np.zeros(16, _STEP)
    levels, relatives, first = np.empty(_LANES), np.zeros(_LANES), 0
    while first < len(data.rows):
        row = np.int64(data.rows[first])
        length, lanes = np.int64(data.starts[row + 1] - data.starts[row]), 0
        if length >= len(work):
            work = np.zeros(2 * length, _STEP)
        start, end = work[0], work[length]
        while lanes < _LANES and first + lanes < len(data.rows):
            row = np.int64(data.rows[first + lanes])
            if data.starts[row + 1] - data.starts[row] != length:
                break
            levels[lanes], insured = _load(data, row, rates, kept_after, work, lanes)
            relatives[lanes], lanes = levels[lanes] / insured, lanes + 1
        for lane in range(lanes):
            relatives[lane] = math.log(relatives[lane]) - settings[3]
        for lane in range(_LANES):
            dispersion = plain * math.exp(-tilt * relatives[lane]) if tilt else plain
            start["dispersion"][lane] = start["scale"][lane] = dispersion
            start["mean"][lane] = start["product"][lane] = 1.0
        for step in range(length):
            _advance(work[step], work[step + 1])
            _amend(work[step], work[step + 1])
        for lane in range(lanes):
            values[first + lane] = end["term"][lane] + math.log(end["product"][lane])
        if len(pulls):
            for lane in range(_LANES):
                end["on_mean"][lane] = end["on_scale"][lane] = 0.0
                end["on_dispersion"][lane] = end["on_forgetting"][lane] = 0.0
            for step in range(length - 1, -1, -1):
                _retreat(work[step], work[step + 1])
        for lane in range(lanes if len(pulls) else 0):
            row = np.int64(data.rows[first + lane])
            weight, at = data.weights[row], np.uint64(data.starts[row])
            spread = start["on_dispersion"][lane] + start["on_scale"][lane]
            spread *= weight * start["dispersion"][lane]
            slopes[0] += spread
            slopes[1] += weight * start["on_forgetting"][lane] * forgetting
            slopes[2] -= spread * relatives[lane]
            through_dispersion = spread * tilt / levels[lane]
            for step in range(length):
                pull = weight * work[step + 1]["pull"][lane] - through_dispersion
                pulls[np.uint64(data.cells[at])] += pull * data.exposures[at]
                at += np.uint64(1)
        first += lanes


with caching(add_histories) as _is_cached:
    add_histories = numba.njit(cache=_is_cached, **_OPTIONS)(add_histories)
