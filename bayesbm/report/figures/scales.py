"""The figures of a class scale, and of a search for rules."""

import numpy as np
from markupsafe import Markup

from bayesbm.errors import counted
from bayesbm.report.figures.drawing import COLOURS, Panels, figure, label, name_ticks, series
from bayesbm.scales.search.summary import FLAT, SEARCHED, RuleSearch
from bayesbm.scales.summary import ClassScale

_MOST_COUNTS = 6


def of_scale(result: ClassScale) -> list[Markup]:
    frame, risks, drift = result.frame, result.tables["by risk"], result.tables.get("by year")
    positions = np.arange(len(frame))

    def draw(panels: Panels) -> None:
        panels[0].bar(positions, frame["relativity"], color=COLOURS[5])
        panels[0].vlines(positions, frame["lower"], frame["upper"], color="black")
        panels[1].bar(positions, 100 * frame["share"], color=COLOURS[0])
        for panel, quantity in zip(panels, ("relativity", "share (%)"), strict=False):
            name_ticks(panel, frame["class"])
            label(panel, "class", quantity)
        panels[2].plot(risks["frequency"], risks["rating_error"], linestyle="", **series(1))
        panels[2].axhline(0, color="grey", linewidth=0.8)
        label(panels[2], "true claims a year", "premium − claims")
        if drift is None:
            panels[3].remove()
        else:
            panels[3].plot(drift["years"], drift["mean_relativity"], color=COLOURS[2])
            panels[3].axhline(100, color="grey", linewidth=0.8)
            label(panels[3], "years since entry", "mean relativity", whole_x=True)

    caption = (
        "The scale and its shares; the long-run rating error by risk, and a cohort's mean premium."
    )
    return [figure(caption, draw, 2, 2)]


def of_search(result: RuleSearch) -> list[Markup]:
    frame, best = result.frame, result.best
    is_shown = ((frame["kind"] != SEARCHED) | (frame.index == 0)) & (frame["rules"] != FLAT)
    rivals = frame[is_shown].fillna({"explained": 0})[::-1]

    def compare(panels: Panels) -> None:
        colours = np.where(rivals.index == 0, COLOURS[0], "#bbbbbb")
        panels[0].barh(np.arange(len(rivals)), 100 * rivals["explained"], color=colours)
        panels[0].set_yticks(np.arange(len(rivals)), rivals["rules"].str[:36])
        label(panels[0], "variance of the risk that is explained (%)", "")

    def show(panels: Panels) -> None:
        panels[0].bar(best["class"], best["premium"], color=COLOURS[5])
        label(panels[0], "class", "relativity", whole_x=True)
        for claims, column in enumerate(best.columns[3:][:_MOST_COUNTS]):
            name = counted(claims, "claim") + (" or more" if column.endswith("+") else "")
            panels[1].plot(best["class"], best[column], label=name, **series(claims))
        panels[1].legend(loc="upper left", bbox_to_anchor=(1, 1))
        label(panels[1], "class", "next year's class", whole_x=True)

    return [
        figure("How well each set of rules tells good risks from bad.", compare),
        figure("The best rules: their premiums and their moves.", show, 2),
    ]
