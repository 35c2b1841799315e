"""Placing a figure's panels so that their labels and legends fit.

Matplotlib's constrained layout gives nearly the same picture, but measures every artist several
times over, which takes longer than the drawing itself. Lengths here are in points.
"""

import io
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

# The figure must have this many dots an inch, so that its pixels are points.
POINTS_PER_INCH = 72
_PADDING = 3.0
# A tick mark and the gap after it; and the gap between the ticks' labels and the axis's.
_TICK, _GAP = 7.0, 4.0


@dataclass
class _Room:
    """The margins that a panel needs for its labels, in points."""

    # How far the labels of the ticks reach, to the left and below.
    ticks_left: float
    ticks_below: float
    right: float
    above: float

    @property
    def sides(self) -> list[float]:
        line = _GAP + rcParams["font.size"]
        return [self.ticks_left + line, self.right, self.ticks_below + line, self.above]


def arrange(figure: Figure, panels: list[Axes], columns: int) -> None:
    """Place the panels row by row, all of one size. A removed panel leaves its place empty."""
    width, height = figure.bbox.size
    rows = len(panels) // columns
    shown = {divmod(n, columns): panel for n, panel in enumerate(panels) if panel in figure.axes}
    # The ticks depend on a panel's size, and its size on their labels, so it takes two rounds.
    for _ in range(2):
        rooms = {place: _room(panel) for place, panel in shown.items()}
        needed = np.zeros((rows, columns, 4))
        for place, room in rooms.items():
            needed[place] = room.sides
        left, right = needed.max(axis=0).T[:2] + _PADDING
        below, above = needed.max(axis=1).T[2:] + _PADDING
        lefts, across = _spread(width, left, right)
        tops, down = _spread(height, above, below)
        for (row, column), panel in shown.items():
            bottom = height - tops[row] - down
            panel.set_position(
                (lefts[column] / width, bottom / height, across / width, down / height)
            )
    for place, panel in shown.items():
        panel.xaxis.set_label_coords(0.5, -(rooms[place].ticks_below + _GAP) / down)
        panel.yaxis.set_label_coords(-(rooms[place].ticks_left + _GAP) / across, 0.5)


def _spread(length: float, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the start positions and the common size of equal panels laid out along `length`.

    `before` and `after` are the margins on the two sides of each panel.
    """
    margins = before + after
    size = max((length - margins.sum()) / len(margins), 1.0)
    return (margins + size).cumsum() - after - size, size


def _room(panel: Axes) -> _Room:
    line, (across, down) = rcParams["font.size"], panel.bbox.size
    x_ticks, y_ticks = _ticks(panel.xaxis), _ticks(panel.yaxis)
    slant = math.radians(panel.xaxis.get_major_ticks(1)[0].label1.get_rotation())
    longest = max((width for _, width in x_ticks), default=0)
    right = max((width / 2 - across * (1 - fraction) for fraction, width in x_ticks), default=0)
    above = max((line / 2 - down * (1 - fraction) for fraction, _ in y_ticks), default=0)
    if panel.get_title():
        above = rcParams["axes.titlepad"] + 0.8 * rcParams["axes.titlesize"]
    elif panel.yaxis.get_major_formatter().get_offset():
        above = _PADDING + line
    if legend := panel.get_legend():
        extent = legend.get_window_extent(RendererSVG(1, 1, io.StringIO()))
        right = max(right, extent.x1 - panel.bbox.x1)
    return _Room(
        ticks_left=_TICK + max((width for _, width in y_ticks), default=0),
        ticks_below=_TICK + line * math.cos(slant) + longest * math.sin(slant),
        right=max(right, 0),
        above=max(above, 0),
    )


def _ticks(axis: Axis) -> list[tuple[float, float]]:
    """For each tick in view, how far along the axis it is (0 to 1), and its label's width."""
    values, (low, high) = axis.get_majorticklocs(), axis.get_view_interval()
    texts = axis.get_major_formatter().format_ticks(list(values))
    return [
        (fraction, _width(text, rcParams["font.size"]))
        for fraction, text in zip((values - low) / (high - low), texts, strict=True)
        if -1e-9 <= fraction <= 1 + 1e-9
    ]


@lru_cache(maxsize=1024)
def _width(text: str, size: float) -> float:
    return text_to_path.get_text_width_height_descent(text, FontProperties(size=size), False)[0]
