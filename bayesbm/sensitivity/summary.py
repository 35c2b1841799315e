"""From bounds on some of the draws to estimates, intervals and a conclusion in words."""

import numpy as np
import pandas as pd

from bayesbm.errors import noun
from bayesbm.fitting.draws import Draws
from bayesbm.numerics import Array
from bayesbm.tables.cells import Cells

_NAMED_CELLS = 3


def extend(bound: Array, base: Array, subset: Array) -> tuple[Array, Array]:
    """Extend a bound from a subset of the draws to all of them, shaped (draw, cell).

    Also return the Monte Carlo error of its mean in each cell. The bound's distance from the base
    value is regressed on the base value, which is known for all draws.
    """
    if len(subset) == len(base):
        return bound, np.zeros(base.shape[1])
    endless = np.isinf(bound).any(axis=0)
    gap = np.where(endless, 0, bound - base[subset])
    centred = base - base[subset].mean(axis=0)
    # A base that is the same in every draw, as the newcomer's 100 is, varies by rounding alone.
    centred[:, np.ptp(base, axis=0) <= 1e-12 * np.abs(base[0])] = 0
    spread = np.maximum((centred[subset] ** 2).sum(axis=0), 1e-300)
    trend = gap.mean(axis=0) + centred * (centred[subset] * gap).sum(axis=0) / spread
    residuals = gap - trend[subset]
    # Draws outside the subset take its residuals in turn, and never cross the base value.
    gaps = trend + residuals[np.arange(len(base)) % len(subset)]
    low, high = (np.where((sign * gap >= 0).all(axis=0), 0, -sign * np.inf) for sign in (1, -1))
    gaps = np.clip(gaps, low, high)
    gaps[subset] = gap
    error = np.sqrt((residuals**2).sum(axis=0) / max(len(subset) - 2, 1) / len(subset))
    return np.where(endless, np.inf, base + gaps), error


def relative_sensitivity(low: Array, high: Array, base: Array) -> Array:
    """Return the RS factor: half the range, in per cent of the base value."""
    return 100 * (high - low) / (2 * np.abs(base))


def summarise(
    cells: Cells,
    draws: Draws,
    premiums: Array,
    bounds: dict[str, Array],
    subset: Array,
    level: float,
) -> pd.DataFrame:
    """Return the premiums, their bounds and RS, with one row for each cell.

    `premiums` is shaped (draw, cell), and `bounds` are for the draws in `subset` only.
    """
    frame, relativities = cells.frame(), 100 * premiums / premiums[:, :1]
    frame["premium"] = draws.estimate(premiums)
    for side in ("min", "max"):
        frame[f"premium_{side}"] = draws.estimate(extend(bounds[side], premiums, subset)[0])
    frame["relativity"] = draws.estimate(relativities)
    extended = {
        side: extend(100 * bound / premiums[subset, :1], relativities, subset)
        for side, bound in bounds.items()
    }
    for kind in ("", "outer_") if "outer_min" in bounds else ("",):
        low, high = (draws.estimate(extended[kind + side][0]) for side in ("min", "max"))
        prefix = kind or "relativity_"
        frame[f"{prefix}min"], frame[f"{prefix}max"] = low, high
        frame[f"{kind}rs"] = relative_sensitivity(low, high, frame["relativity"])
    if frame["relativity"].isna().all():
        ends = frame["premium_min"], frame["premium_max"]
        frame["rs"] = relative_sensitivity(*ends, frame["premium"])
    if len(draws) > 1:
        frame["lower"], frame["upper"] = draws.interval(relativities, level)
        frame["data_rs"] = relative_sensitivity(frame["lower"], frame["upper"], frame["relativity"])
        for side in ("min", "max"):
            frame[f"{side}_lower"], frame[f"{side}_upper"] = draws.interval(
                extended[side][0], level
            )
        if len(subset) < len(draws):
            frame["mc_error"] = np.maximum(extended["min"][1], extended["max"][1])
    return frame


def conclusion(frame: pd.DataFrame, robust_rs: float, subject: str) -> str:
    """Say in words which cells are robust and which need care.

    The newcomer is left out, as the cells with a history are what a bonus-malus system sells.
    """
    cells = frame.iloc[1:] if len(frame) > 1 else frame
    cells = cells[cells["rs"].notna()]
    fragile = cells[cells["rs"] > robust_rs].sort_values("rs", ascending=False, kind="stable")
    text = (
        f"Under {subject}, {len(cells) - len(fragile)} of {len(cells)} cells are robust "
        f"(RS at most {robust_rs:g}%)."
    )
    if len(fragile):
        worst = "; ".join(_describe(row) for _, row in fragile.head(_NAMED_CELLS).iterrows())
        text += f" Take most care with {worst}."
    if 0 < len(fragile) < len(cells):
        text += f" The steadiest is {_describe(cells.loc[cells['rs'].idxmin()])}."
    if "outer_rs" in cells and len(cells):
        text += f" The cruder outer bound allows RS up to {_shown(cells['outer_rs'].max())}."
    if "data_rs" in cells:
        text += (
            f" The choice of prior leaves more open than the data do in "
            f"{(cells['rs'] > cells['data_rs']).sum()} of them."
        )
    return text


def _describe(row: pd.Series) -> str:
    place = f"{row['claims']:.0f} {noun(row['claims'], 'claim')}"
    if pd.notna(row["years"]):
        place += f" in {row['years']:.0f} {noun(row['years'], 'year')}"
    if row.get("amount", 0):
        place += f", amount {row['amount']:,.6g}"
    return f"{place} (RS {_shown(row['rs'])})"


def _shown(rs: float) -> str:
    return "unbounded" if np.isinf(rs) else f"{rs:.1f}%"
