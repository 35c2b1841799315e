"""Figures as inline SVG, drawn without touching the user's Matplotlib settings."""

import io
import re
from collections.abc import Callable
from typing import Any

import matplotlib
import matplotlib.style
import numpy as np
import pandas as pd
from markupsafe import Markup, escape
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesbm.report.figures.layout import POINTS_PER_INCH, arrange

Panels = list[Axes]
# Okabe and Ito's palette; lines differ in their markers and dashes as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>"
_DASHES = ("-", "--", "-.", ":")
_STYLE: Any = {
    "font.size": 9,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.titlesize": 9.5,
    # A fixed place, which saves measuring all that a title could collide with.
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.markersize": 4,
    "svg.fonttype": "none",
    "svg.hashsalt": "bayesbm",
    "text.parse_math": False,
}


def series(index: int, markers: bool = True) -> dict[str, Any]:
    style = {"color": COLOURS[index % len(COLOURS)]}
    if markers:
        return style | {"marker": _MARKERS[index % len(_MARKERS)]}
    return style | {"linestyle": _DASHES[index % len(_DASHES)]}


def label(axes: Axes, x: str, y: str, title: str = "", whole_x: bool = False) -> None:
    axes.set(xlabel=x, ylabel=y, title=title)
    if whole_x:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def name_ticks(axes: Axes, names: pd.Series, most: int = 12) -> None:
    """Label the ticks at 0, 1, 2 and so on with names, showing no more than `most`."""
    ticks = np.arange(len(names))[:: -(-len(names) // most)]
    texts = names.iloc[ticks].str[:16]
    axes.set_xticks(ticks, texts)
    if len(ticks) * texts.str.len().max() > 45:
        for text in axes.get_xticklabels():
            text.set(rotation=60, ha="right", rotation_mode="anchor")


def figure(caption: str, draw: Callable[[Panels], None], columns: int = 1, rows: int = 1) -> Markup:
    """Return a captioned SVG figure. `draw` is called with the panels, row by row."""
    with matplotlib.style.context(["default", _STYLE]):
        canvas = Figure(figsize=(9, 2.9 if rows == 1 else 2.3 * rows), dpi=POINTS_PER_INCH)
        panels = list(canvas.subplots(rows, columns, squeeze=False).flat)
        draw(panels)
        arrange(canvas, panels, columns)
        buffer, metadata = io.StringIO(), dict.fromkeys(("Date", "Creator", "Format", "Type"))
        FigureCanvasSVG(canvas).print_svg(buffer, metadata=metadata)
    svg = buffer.getvalue()
    box = re.search(r'<svg[^>]*(viewBox="[^"]*")[^>]*>', svg)
    assert box
    body = re.sub(
        r' id="(figure|axes|line2d|patch|text|[xy]tick|legend)_\d+"', "", svg[box.end() :]
    )
    text = escape(caption)
    return Markup(
        f'<figure><svg role="img" aria-label="{text}" {box[1]}>{body}'
        f"<figcaption>{text}</figcaption></figure>"
    )
