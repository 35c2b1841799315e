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
    frame, found = result.frame[1:], []
    seen = result.checks.tables.get("by factor", pd.DataFrame({"factor": []}))
    for name, own in list(seen.groupby("factor", sort=False))[:_MOST_FACTORS]:
        rows = frame[(frame["factor"] == name) & ~frame["level"].str.startswith(PER_UNIT)]
        found.append(_one_way(str(name), own, rows))
    if INTERACTIONS in result.tables:
        found.append(_interactions(result.tables[INTERACTIONS]))
    return found


def _one_way(name: str, seen: pd.DataFrame, rated: pd.DataFrame) -> Markup:
    """Beneath each panel stands the exposure of its levels."""
    sides = [own.iloc[evenly_spaced(len(own), _MOST_LEVELS)] for own in (seen, rated) if len(own)]

    def draw(panels: Panels) -> None:
        own, at = sides[0], np.arange(len(sides[0]))
        panels[0].plot(at, own["expected"] / own["exposure"], label="tariff", **series(0))
        actual = own["claims"] / own["exposure"]
        panels[0].plot(at, actual, linestyle="", label="actual", **series(1))
        panels[0].legend()
        label(panels[0], name[:40], "claims a year")
        for own in sides[1:]:
            at = np.arange(len(own))
            panels[1].vlines(at, own["lower"], own["upper"], color="grey")
            panels[1].plot(at, own["relativity"], linestyle="", **series(0))
            panels[1].axhline(1, color="grey", linewidth=0.8)
            label(panels[1], name[:40], "relativity")
        for above, below, own in zip(panels, panels[len(sides) :], sides, strict=False):
            below.bar(np.arange(len(own)), own["exposure"], color=COLOURS[5])
            name_ticks(
                below, own["level"].str.replace(r"^(-?\d+\.\d{3})\d+$", r"\1", regex=True), 20
            )
            above.set_xticks(below.get_xticks(), [""] * len(below.get_xticks()))
            above.set_xlim(below.get_xlim())
            label(below, name[:40], "years insured")

    caption = f"{name}: actual claims against the tariff's"
    caption += ", and the relativities with their intervals." if len(sides) > 1 else "."
    if max(len(seen), len(rated)) > _MOST_LEVELS:
        caption += f" Of more than {_MOST_LEVELS} levels, evenly spaced ones are shown."
    return figure(caption, draw, len(sides), 2)


def _interactions(pairs: pd.DataFrame) -> Markup:
    at = -np.arange(len(pairs))

    def draw(panels: Panels) -> None:
        panels[0].hlines(at, pairs["lower"], pairs["upper"], color="grey")
        panels[0].plot(pairs["relativity"], at, linestyle="", **series(0))
        panels[0].axvline(1, color="grey", linewidth=0.8)
        texts = pairs["factor"].str[:30] + "  " + pairs["level"].str[:30]
        panels[0].set_yticks(at, texts)
        label(panels[0], "relativity", "pair of levels")

    return figure("The interactions that move the most claims, with their intervals.", draw)


def check_figures(result: TariffCheck) -> list[Markup]:
    if not {AFTER_CLAIMS, BY_LAG} <= result.tables.keys():
        return []
    after, lags = result.tables[AFTER_CLAIMS], result.tables[BY_LAG]

    def draw(panels: Panels) -> None:
        at = np.arange(len(after))
        for panel, x, modelled, actual, error in (
            (
                panels[0],
                at,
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
        panels[0].set_xticks(at, after["last_year"])
        label(panels[0], "claims in the year before", "relativity")
        label(panels[1], "years apart", "covariance of the risk", whole_x=True)

    return [figure("How risk persists, with two standard errors of each gap.", draw, 2)]
