"""Years × claims tables with shaded cells. The numbers are text, so colour only adds to them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.display import grid_of
from bayesbm.errors import counted

_MOST_YEARS, _MOST_CLAIMS = 20, 8
_BLUE, _ORANGE = np.array([86, 170, 225]), np.array([240, 150, 60])


@dataclass(frozen=True)
class Cell:
    text: str = ""
    colour: str = "#ffffff"
    small_print: tuple[str, ...] = ()
    is_extrapolated: bool = False


@dataclass
class HeatMap:
    caption: str
    claims: list[int]
    # By years.
    rows: dict[int, list[Cell]]


def _shade(strength: float) -> str:
    """Return a cell's hex colour: blue below 0, white at 0 and orange above, saturated at ±1."""
    strength = float(np.clip(np.nan_to_num(strength), -1, 1))
    colour = 255 + abs(strength) * ((_ORANGE if strength > 0 else _BLUE) - 255)
    return "#" + "".join(f"{round(channel):02x}" for channel in colour)


def _number(value: float) -> str:
    if np.isfinite(value):
        return f"{value:,.1f}" if abs(value) < 1e4 else f"{value:.3g}"
    return "–" if np.isnan(value) else "unbounded"


def _beside(row: pd.Series) -> Iterator[str]:
    if row.get("upper", 0) > row.get("lower", 0) + 1e-9:
        yield f"{_number(row['lower'])}–{_number(row['upper'])}"
    if "policies" not in row:
        return
    low, high = _number(row["model_min"]), _number(row["model_max"])
    if row.name[0]:
        yield f"models {low}–{high}" if low != high else f"models {low}"
    yield counted(int(row["policies"]), "policy", "policies")


def heat_map(
    frame: pd.DataFrame, column: str, caption: str, robust_rs: float = 5.0
) -> HeatMap | None:
    """Return a column as a heat map, or None if its rows form no grid of years and claims.

    Relativities are shaded around 100, with their intervals. Relative sensitivity (RS) is shaded
    around `robust_rs`.
    """
    if (grid := grid_of(frame, column)) is None:
        return None
    if len(grid) > _MOST_YEARS + 1 or len(grid.columns) > _MOST_CLAIMS + 1:
        caption += " The workbook has the rest of it."
    grid = grid.iloc[: _MOST_YEARS + 1, : _MOST_CLAIMS + 1]
    cells = frame.set_index(["years", "claims"])

    def cell(years: int, claims: int) -> Cell:
        if (years, claims) not in cells.index:
            return Cell()
        row = cells.loc[(years, claims)]
        value = row[column]
        if column == "rs":
            strength = np.log(max(value, 1e-9) / max(robust_rs, 1e-9)) / 2
            small = (f"data {_number(row['data_rs'])}",) if "data_rs" in row else ()
            return Cell(_number(value), _shade(strength), small)
        strength = np.log(max(value, 1e-9) / 100) / np.log(5 if value > 100 else 2.5)
        is_extrapolated = bool(row.get("extrapolated", False))
        return Cell(_number(value), _shade(strength), tuple(_beside(row)), is_extrapolated)

    rows = {years: [cell(years, claims) for claims in grid.columns] for years in grid.index}
    return HeatMap(caption, list(grid.columns), rows)
