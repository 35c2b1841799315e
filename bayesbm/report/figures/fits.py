"""Figures that show whether a fit can be trusted."""

import numpy as np
from markupsafe import Markup
from matplotlib import rcParams
from matplotlib.axes import Axes

from bayesbm import generations
from bayesbm.checks.counts import PredictiveCheck
from bayesbm.fitting.fit import Fit
from bayesbm.model.parameters import table_rows
from bayesbm.report.figures.drawing import COLOURS, Panels, figure, label, series


def posterior_figure(fit: Fit) -> Markup | None:
    """Plot the posteriors of the family's parameters and of the worst-mixing coefficient."""
    if fit.is_point:
        return None
    reported, summary = table_rows(fit.response, fit.vectors), fit.estimates
    family_count = len(reported) - fit.response.width
    names, sampled = list(reported)[:family_count], fit.method == "nuts"
    if sampled and len(reported) > family_count:
        names.append(summary["parameter"][summary["ess_bulk"][family_count:].idxmin()])

    values = np.stack([reported[name] for name in names], axis=-1)

    def draw(panels: Panels) -> None:
        densities, ranks = panels[: len(names)], panels[len(names) :]
        generations.plot_draws(values, densities, ranks)
        for row, prefix, up in ((densities, "", "density"), (ranks, "rank of ", "by chain")):
            for panel, name in zip(row, names, strict=False):
                label(panel, (prefix + name)[: 130 // len(names)], up)
                _in_our_style(panel)

    caption = "Posterior densities with their 95% intervals, by ArviZ."
    if not sampled:
        return figure(caption, draw, len(names))
    caption += " Below, its rank plots: chains that mix well stay near the middle."
    return figure(caption, draw, len(names), 2)


def _in_our_style(panel: Axes) -> None:
    """Restore our font size and the y axis, which ArviZ sets for a figure of its own."""
    panel.yaxis.set_visible(True)
    panel.set_yticks([])
    panel.locator_params(axis="x", nbins=4)
    panel.tick_params(labelsize=rcParams["font.size"])
    for text in (panel.xaxis.label, panel.yaxis.label, *panel.texts):
        text.set_fontsize(rcParams["font.size"])


def rootogram(check: PredictiveCheck) -> Markup:
    frame = check.frame
    observed, expected, lower, upper = (
        np.sqrt(frame[c]) for c in ("observed", "expected", "lower", "upper")
    )
    positions = np.arange(len(frame))

    def draw(panels: Panels) -> None:
        panels[0].bar(positions, observed, color=COLOURS[5], label="observed")
        panels[0].plot(positions, expected, label="expected", **series(1))
        label(panels[0], "claims", f"√ {check.unit}")
        panels[1].bar(
            positions,
            upper - lower,
            bottom=lower - expected,
            color="#d9d9d9",
            label="95% predictive band",
        )
        panels[1].plot(positions, observed - expected, linestyle="", label="observed", **series(0))
        panels[1].axhline(0, color="grey", linewidth=0.8)
        panels[1].use_sticky_edges = False
        panels[1].margins(y=0.35)
        label(panels[1], "claims", "√ observed − √ expected")
        for panel in panels:
            panel.set_xticks(positions, frame["claims"])
            panel.legend(ncols=2, loc="upper right")

    return figure("Posterior predictive rootogram, and its differences enlarged.", draw, 2)
