"""The figures of a renewal, and of a scale against a book's claims."""

import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes

from bayesbm.renewal.judging import JudgedScale
from bayesbm.renewal.summary import Renewal
from bayesbm.report.figures.drawing import COLOURS, Panels, figure, label, name_ticks, series

_MOST_FACTORS, _MOST_LEVELS = 6, 40
_FALL, _RISE, _NEITHER = COLOURS[0], COLOURS[1], "#bbbbbb"


def of_judgement(result: JudgedScale) -> list[Markup]:
    return [_claims_by_class(result.frame)]


def of_renewal(result: Renewal) -> list[Markup]:
    drawers = {
        "by factor": _by_factor,
        "income by year": _by_year,
        "claims by class": _claims_by_class,
    }
    tables = result.tables
    first = [_who_pays(tables["by size"], tables["by class"])] if "by size" in tables else []
    return first + [draw(tables[name]) for name, draw in drawers.items() if name in tables]


def _bars(panel: Axes, heights: pd.Series, changes: pd.Series, names: pd.Series) -> None:
    colours = np.select([changes < -1e-9, changes > 1e-9], [_FALL, _RISE], _NEITHER)
    panel.bar(np.arange(len(heights)), 100 * heights.fillna(0), color=colours)
    panel.axhline(0, color="grey", linewidth=0.8)
    name_ticks(panel, names)


def _who_pays(by_size: pd.DataFrame, by_class: pd.DataFrame) -> Markup:
    def draw(panels: Panels) -> None:
        _bars(panels[0], by_size["share"], by_size["income_change"], by_size["size"])
        label(panels[0], "the premium", "policies (%)")
        _bars(panels[1], by_class["change"], by_class["change"], by_class["class"])
        label(panels[1], "this year's class", "change of income (%)")

    return figure(
        "Who pays less and who pays more: by the size of the change, and by class.", draw, 2
    )


def _by_factor(table: pd.DataFrame) -> Markup:
    factors = list(table.groupby("factor", sort=False))[:_MOST_FACTORS]
    columns = min(len(factors), 3)

    def draw(panels: Panels) -> None:
        for panel, (name, levels) in zip(panels, factors, strict=False):
            levels = levels.loc[levels["policies"].nlargest(_MOST_LEVELS).index.sort_values()]
            _bars(panel, levels["change"], levels["change"], levels["level"])
            label(panel, str(name)[:40], "change of income (%)")
        for panel in panels[len(factors) :]:
            panel.remove()

    return figure("The change by factor.", draw, columns, -(-len(factors) // columns))


def _by_year(table: pd.DataFrame) -> Markup:
    def draw(panels: Panels) -> None:
        for index, (name, rows) in enumerate(table.groupby("rules", sort=False)):
            income, low, high = (
                100 * rows[k] / rows["income"].iloc[0] for k in ("income", "lower", "upper")
            )
            panels[0].plot(rows["year"], income, label=str(name)[:40].lstrip("_"), **series(index))
            panels[0].fill_between(rows["year"], low, high, color=COLOURS[index], alpha=0.2, lw=0)
        panels[0].axhline(100, color="grey", linewidth=0.8)
        panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1))
        label(panels[0], "years from now", "income (this year = 100)", whole_x=True)

    return figure("The income from the same policies, with its interval shaded.", draw)


def _claims_by_class(table: pd.DataFrame) -> Markup:
    positions = np.arange(len(table))

    def draw(panels: Panels) -> None:
        panels[0].vlines(positions, table["lower"], table["upper"], color="grey", linewidth=0.8)
        panels[0].plot(
            positions, table["observed_relativity"], ls="", label="by its claims", **series(1)
        )
        if "verdict" in table:
            panels[0].plot(positions, table["relativity"], label="charged", **series(0, False))
        # A thin class's interval would flatten all the others.
        top = 1.3 * max(
            table["observed_relativity"].quantile(0.95), table["relativity"].fillna(0).max()
        )
        panels[0].set_ylim(0, min(top, 1.05 * max(table["upper"].max(), top / 1.3)))
        panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1))
        panels[1].bar(positions, table["exposure"], color=COLOURS[5])
        for panel, quantity in zip(panels, ("relativity", "years insured"), strict=True):
            name_ticks(panel, table["class"], 24)
            panel.set_xlim(-0.7, len(positions) - 0.3)
            label(panel, "class", quantity)

    return figure("What each class is charged, beside what its claims call for.", draw, 1, 2)
