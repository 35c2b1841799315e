"""The figures of a tariff and of its checks."""

import numpy as np
import pandas as pd
from markupsafe import Markup

from bayesbm.checks.tariff import AFTER_CLAIMS, BY_LAG, TariffCheck
from bayesbm.model.terms.rating_term import PER_UNIT
from bayesbm.numerics import evenly_spaced
from bayesbm.pricing.tariff import INTERACTIONS, Tariff
from bayesbm.report.figures.drawing import COLOURS, Panels, figure, label, name_ticks, series

_MOST_LEVELS, _MOST_FACTORS = 100, 30


def tariff_figures(result: Tariff) -> list[Markup]:
    frame, figures = result.frame[1:], []
    observed = result.checks.tables.get("by factor", pd.DataFrame({"factor": []}))
    for name, levels in list(observed.groupby("factor", sort=False))[:_MOST_FACTORS]:
        rows = frame[(frame["factor"] == name) & ~frame["level"].str.startswith(PER_UNIT)]
        figures.append(_one_way(str(name), levels, rows))
    if INTERACTIONS in result.tables:
        figures.append(_interactions(result.tables[INTERACTIONS]))
    return figures


def _one_way(name: str, observed: pd.DataFrame, rated: pd.DataFrame) -> Markup:
    """Plot a factor's claims and relativities by level, with the exposure beneath each panel."""
    sides = [
        levels.iloc[evenly_spaced(len(levels), _MOST_LEVELS)]
        for levels in (observed, rated)
        if len(levels)
    ]

    def draw(panels: Panels) -> None:
        levels, positions = sides[0], np.arange(len(sides[0]))
        panels[0].plot(
            positions, levels["expected"] / levels["exposure"], label="tariff", **series(0)
        )
        actual = levels["claims"] / levels["exposure"]
        panels[0].plot(positions, actual, linestyle="", label="actual", **series(1))
        panels[0].legend()
        label(panels[0], name[:40], "claims a year")
        for levels in sides[1:]:
            positions = np.arange(len(levels))
            panels[1].vlines(positions, levels["lower"], levels["upper"], color="grey")
            panels[1].plot(positions, levels["relativity"], linestyle="", **series(0))
            panels[1].axhline(1, color="grey", linewidth=0.8)
            label(panels[1], name[:40], "relativity")
        for above, below, levels in zip(panels, panels[len(sides) :], sides, strict=False):
            below.bar(np.arange(len(levels)), levels["exposure"], color=COLOURS[5])
            name_ticks(
                below, levels["level"].str.replace(r"^(-?\d+\.\d{3})\d+$", r"\1", regex=True), 20
            )
            above.set_xticks(below.get_xticks(), [""] * len(below.get_xticks()))
            above.set_xlim(below.get_xlim())
            label(below, name[:40], "years insured")

    caption = f"{name}: actual claims against the tariff's"
    caption += ", and the relativities with their intervals." if len(sides) > 1 else "."
    if max(len(observed), len(rated)) > _MOST_LEVELS:
        caption += f" Of more than {_MOST_LEVELS} levels, evenly spaced ones are shown."
    return figure(caption, draw, len(sides), 2)


def _interactions(pairs: pd.DataFrame) -> Markup:
    positions = -np.arange(len(pairs))

    def draw(panels: Panels) -> None:
        panels[0].hlines(positions, pairs["lower"], pairs["upper"], color="grey")
        panels[0].plot(pairs["relativity"], positions, linestyle="", **series(0))
        panels[0].axvline(1, color="grey", linewidth=0.8)
        texts = pairs["factor"].str[:30] + "  " + pairs["level"].str[:30]
        panels[0].set_yticks(positions, texts)
        label(panels[0], "relativity", "pair of levels")

    return figure("The interactions that move the most claims, with their intervals.", draw)


def check_figures(result: TariffCheck) -> list[Markup]:
    if not {AFTER_CLAIMS, BY_LAG} <= result.tables.keys():
        return []
    after, lags = result.tables[AFTER_CLAIMS], result.tables[BY_LAG]

    def draw(panels: Panels) -> None:
        positions = np.arange(len(after))
        for panel, x, modelled, actual, error in (
            (
                panels[0],
                positions,
                after["model_relativity"],
                after["actual_relativity"],
                after["std_error"] * after["model_relativity"],
            ),
            (panels[1], lags["lag"], lags["expected"], lags["covariance"], lags["std_error"]),
        ):
            panel.plot(x, modelled, label="model", **series(0))
            panel.vlines(x, actual - 2 * error, actual + 2 * error, color="grey")
            panel.plot(x, actual, linestyle="", label="actual", **series(1))
            panel.legend()
        panels[0].set_xticks(positions, after["last_year"])
        label(panels[0], "claims in the year before", "relativity")
        label(panels[1], "years apart", "covariance of the risk", whole_x=True)

    return [figure("How risk persists, with two standard errors of each gap.", draw, 2)]
