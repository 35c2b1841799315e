"""Figures that show whether a fit can be trusted."""

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes

from bayesbm.fitting.fit import Fit
from bayesbm.numerics import Array
from bayesbm.report.drawing import COLOURS, Panels, figure, label, series
from bayesbm.result import Result

_RANK_BINS = 20


def posterior_figure(fit: Fit) -> Markup | None:
    """The family's own parameters, and the coefficient that mixed worst."""
    if fit.is_point:
        return None
    reported, summary = fit.structure.reported(fit.vectors), fit.estimates
    own = len(reported) - fit.structure.width
    names, sampled = list(reported)[:own], fit.method == "nuts"
    if sampled and len(reported) > own:
        names.append(summary["parameter"][summary["ess_bulk"][own:].idxmin()])

    def draw(panels: Panels) -> None:
        for position, name in enumerate(names):
            values = reported[name]
            panels[position].hist(values.ravel(), 30, color=COLOURS[0], histtype="stepfilled")
            label(panels[position], name[:40], "draws")
            panels[position].locator_params(axis="x", nbins=4)
            if sampled:
                _rank_panel(panels[len(names) + position], values, name[:40], position == 0)

    if not sampled:
        return figure("Posterior draws.", draw, len(names))
    caption = "Posterior draws. Below, their ranks by chain: level lines mean good mixing."
    return figure(caption, draw, len(names), 2)


def _rank_panel(axes: Axes, values: Array, name: str, with_legend: bool) -> None:
    ranks = values.ravel().argsort().argsort().reshape(values.shape)
    edges = np.linspace(0, values.size, _RANK_BINS + 1)
    for chain, own in enumerate(ranks[:8]):
        counts = np.histogram(own, edges)[0]
        axes.stairs(
            counts, edges, baseline=None, label=f"chain {chain + 1}", **series(chain, False)
        )
    axes.axhline(values.shape[1] / _RANK_BINS, color="grey", linewidth=0.8)
    axes.set_ylim(0, max(axes.get_ylim()[1], 2.2 * values.shape[1] / _RANK_BINS))
    label(axes, f"rank of {name}", "draws")
    if with_legend:
        axes.legend(ncols=2, loc="upper center")


def rootogram(check: Result) -> Markup:
    frame = check.frame
    observed, expected, lower, upper = (
        np.sqrt(frame[c]) for c in ("observed", "expected", "lower", "upper")
    )
    at = np.arange(len(frame))

    def draw(panels: Panels) -> None:
        panels[0].bar(at, observed, color=COLOURS[5], label="observed")
        panels[0].plot(at, expected, label="expected", **series(1))
        label(panels[0], "claims", "√ policies")
        panels[1].bar(
            at, upper - lower, bottom=lower - expected, color="#d9d9d9", label="95% predictive band"
        )
        panels[1].plot(at, observed - expected, linestyle="", label="observed", **series(0))
        panels[1].axhline(0, color="grey", linewidth=0.8)
        panels[1].use_sticky_edges = False
        panels[1].margins(y=0.35)
        label(panels[1], "claims", "√ observed − √ expected")
        for panel in panels:
            panel.set_xticks(at, frame["claims"])
            panel.legend(ncols=2, loc="upper right")

    return figure("Posterior predictive rootogram, and its differences enlarged.", draw, 2)
