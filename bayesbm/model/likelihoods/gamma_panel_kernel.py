"""The Poisson–Gamma's likelihood year by year and its gradient, compiled.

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
# What is known of one part of each lane's history. A field "by_x" is the derivative in x of that
# part's term, and "on_x" is that of all the later terms.
_STEP = np.dtype(
    [
        (name, "f8", _LANES)
        for name in (
            *("expected", "claims", "gap", "kept", "dispersion", "prior_mean", "prior_scale"),
            *("mean", "scale", "shrink", "term", "product", "by_mean", "by_scale"),
            *("on_mean", "on_scale", "on_dispersion", "on_forgetting", "by_expected"),
        )
    ]
)


class Histories(NamedTuple):
    """Histories as flat arrays for compiled code.

    A part is a history's exposure and claims in one segment and year. History h has the parts from
    starts[h] up to starts[h + 1].
    """

    # The histories to evaluate. Sorting them by length fills the lanes, and so is fastest.
    rows: Array
    weights: Array
    starts: Array
    # Shaped (part,).
    cells: Array
    exposures: Array
    claims: Array
    # Shaped (cell,): the years since the first.
    years: Array


@_inline
def _advance(before: np.void, now: np.void) -> None:
    """Age each lane's belief, score its next part, and update the belief.

    This is exact for one claim or none, and for a small x, where a series gives log(1 + x)/x.
    """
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
        ratio, ratio_slope = (
            2 * half * (1 + u * rest),
            -half * (shrink + 2 * x * half * half * rest),
        )
        now["dispersion"][lane], now["shrink"][lane] = dispersion, shrink
        now["prior_mean"][lane], now["prior_scale"][lane] = mean, scale
        now["mean"][lane], now["scale"][lane] = (mean + claims * scale) * shrink, scale * shrink
        now["term"][lane] = before["term"][lane] - (mean + claims * scale) * expected * ratio
        now["product"][lane] = before["product"][lane] * factor
        now["by_mean"][lane] = claims * inverse * (1 + x) * (2 + x) - expected * ratio
        now["by_scale"][lane] = -expected * (mean * expected * ratio_slope + claims * shrink)


@_inline
def _amend(before: np.void, now: np.void) -> None:
    """Score again the lanes for which `_advance` is not exact."""
    for lane in range(_LANES):
        expected, claims = now["expected"][lane], now["claims"][lane]
        mean, scale = now["prior_mean"][lane], now["prior_scale"][lane]
        x, product = expected * scale, now["product"][lane]
        if (x <= _SERIES_REACH) & (claims < 2) & (1 / _SAFE_PRODUCT < product < _SAFE_PRODUCT):
            continue
        shrink, ratio = now["shrink"][lane], math.log1p(x) / x
        ratio_slope = (shrink - ratio) / x if x > 1e-5 else 2 * x / 3 - 0.5
        term = before["term"][lane] - (mean + claims * scale) * expected * ratio
        by_mean, by_scale = (
            -expected * ratio,
            -expected * (mean * expected * ratio_slope + claims * shrink),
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
    """Carry the derivatives back through one part, by reverse-mode differentiation."""
    for lane in range(_LANES):
        mean, scale, shrink = now["mean"][lane], now["scale"][lane], now["shrink"][lane]
        on_mean, on_scale, kept = now["on_mean"][lane], now["on_scale"][lane], now["kept"][lane]
        now["by_expected"][lane] = -mean - scale * (on_mean * mean + on_scale * scale)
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
    """Copy one history into a lane, and return its expected claims and its exposure."""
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
    data: Histories, rates: Array, settings: Array, values: Array, by_rate: Array, by_setting: Array
) -> None:
    """Write the log kernel of each of the rows into `values`.

    `settings` are the log dispersion, the log forgetting, the slope of the heterogeneity and the
    log of its reference. The weighted derivatives in the first three are added to `by_setting`, and
    those in each cell's rate to `by_rate`. If that is empty, no derivative is worked out.
    """
    forgetting, slope, usual_dispersion = math.exp(settings[1]), settings[2], math.exp(settings[0])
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
            dispersion = (
                usual_dispersion * math.exp(-slope * relatives[lane]) if slope else usual_dispersion
            )
            start["dispersion"][lane] = start["scale"][lane] = dispersion
            start["mean"][lane] = start["product"][lane] = 1.0
        for step in range(length):
            _advance(work[step], work[step + 1])
            _amend(work[step], work[step + 1])
        for lane in range(lanes):
            values[first + lane] = end["term"][lane] + math.log(end["product"][lane])
        if len(by_rate):
            for lane in range(_LANES):
                end["on_mean"][lane] = end["on_scale"][lane] = 0.0
                end["on_dispersion"][lane] = end["on_forgetting"][lane] = 0.0
            for step in range(length - 1, -1, -1):
                _retreat(work[step], work[step + 1])
        for lane in range(lanes if len(by_rate) else 0):
            row = np.int64(data.rows[first + lane])
            weight, at = data.weights[row], np.uint64(data.starts[row])
            by_dispersion = start["on_dispersion"][lane] + start["on_scale"][lane]
            by_dispersion *= weight * start["dispersion"][lane]
            by_setting[0] += by_dispersion
            by_setting[1] += weight * start["on_forgetting"][lane] * forgetting
            by_setting[2] -= by_dispersion * relatives[lane]
            through_dispersion = by_dispersion * slope / levels[lane]
            for step in range(length):
                by_expected = weight * work[step + 1]["by_expected"][lane] - through_dispersion
                by_rate[np.uint64(data.cells[at])] += by_expected * data.exposures[at]
                at += np.uint64(1)
        first += lanes


with caching(add_histories) as _is_cached:
    add_histories = numba.njit(cache=_is_cached, **_OPTIONS)(add_histories)
