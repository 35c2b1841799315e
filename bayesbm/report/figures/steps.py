"""The figures of each kind of step."""

from functools import singledispatch

import numpy as np
import pandas as pd
from markupsafe import Markup

from bayesbm.checks.tariff import TariffCheck
from bayesbm.errors import counted
from bayesbm.experts.pooling import PooledExperts
from bayesbm.numerics import evenly_spaced
from bayesbm.pricing.tariff import Tariff
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Linex, Linex1
from bayesbm.renewal.judging import JudgedScale
from bayesbm.renewal.summary import Renewal
from bayesbm.report.figures import renewals, scales
from bayesbm.report.figures.drawing import COLOURS, Panels, figure, label, series
from bayesbm.report.figures.tariffs import check_figures, tariff_figures
from bayesbm.result import Result
from bayesbm.scales.search.summary import RuleSearch
from bayesbm.scales.summary import ClassScale
from bayesbm.sensitivity.analysis import Sensitivity
from bayesbm.tables.table import PremiumTable
from bayesbm.validation.backtest_summary import Backtest


@singledispatch
def figures_of(result: Result) -> list[Markup]:
    """Return the figures of a result. Each type of result registers its own below."""
    return []


figures_of.register(Tariff, tariff_figures)
figures_of.register(TariffCheck, check_figures)
figures_of.register(ClassScale, scales.of_scale)
figures_of.register(RuleSearch, scales.of_search)
figures_of.register(JudgedScale, renewals.of_judgement)
figures_of.register(Renewal, renewals.of_renewal)


@figures_of.register
def _table(result: PremiumTable) -> list[Markup]:
    frame, figures = result.frame, []
    if "amount" not in frame and len(frame) > 1 and frame["relativity"].notna().any():
        figures.append(_two_uncertainties(frame, result.level))
    if "amount" in frame or isinstance(result.components[0].rule.collective, Linex):
        figures.append(_against_c(result))
    return figures


def _two_uncertainties(frame: pd.DataFrame, level: float) -> Markup:
    cells = frame.iloc[1:]
    counts = cells["claims"].unique()

    def draw(panels: Panels) -> None:
        for index, claims in enumerate(counts[evenly_spaced(len(counts), 6)]):
            rows = cells[cells["claims"] == claims]
            panels[0].plot(
                rows["years"], rows["relativity"], label=counted(claims, "claim"), **series(index)
            )
            panels[0].fill_between(
                rows["years"],
                rows["lower"],
                rows["upper"],
                color=COLOURS[index],
                alpha=0.2,
                linewidth=0,
            )
        panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1))
        label(panels[0], "years", "relativity", "The table", whole_x=True)
        last = cells[cells["years"] == cells["years"].max()]
        panels[1].vlines(last["claims"], last["risk_lower"], last["risk_upper"], color="grey")
        panels[1].plot(last["claims"], last["premium"], linestyle="", **series(0))
        title = f"One policyholder after {counted(last['years'].max(), 'year')}"
        label(panels[1], "claims", "claims a year", title, whole_x=True)

    is_fitted = (cells["upper"] > cells["lower"]).any()
    shaded = ", with what the data leave open shaded" if is_fitted else ""
    caption = (
        f"Left: the table{shaded}. Right: the premium, and where one policyholder's own risk "
        f"premium may lie. Intervals hold {100 * level:g}%."
    )
    return figure(caption, draw, 2)


def _against_c(result: PremiumTable) -> Markup:
    """Plot the last cell's Linex frequency and Linex1 claim size against the parameter c."""
    components, level = result.components, result.level
    values, last = np.linspace(-10, 10, 40), result.frame.iloc[-1]

    def draw(panels: Panels) -> None:
        for panel, component in zip(panels, components, strict=True):
            model, cell = component.draws.centre, component.risk.history[component.position[-1:]]
            kind, unit = (
                (Linex, "claims a year") if model.outcome.counts else (Linex1, "mean claim size")
            )
            estimates = [
                PremiumRule.of("net", kind(c)).premiums(model, cell)[0].item() for c in values
            ]
            net, risk = PremiumRule.of().premiums(model, cell)
            ends = np.exp(risk.log_quantiles(np.array([1 - level, 1 + level]) / 2))[0]
            panel.plot(values, estimates, label=f"{kind.__name__} estimate", **series(0, False))
            panel.axhline(net.item(), label="net premium", **series(1, False))
            panel.axhspan(
                *np.nan_to_num(ends),
                color="#e8e8e8",
                label=f"{100 * level:g}% interval of the risk",
            )
            panel.legend(loc="upper left")
            label(panel, "c", unit)

    years = f" in {last['years']:.0f} years" if pd.notna(last["years"]) else ""
    return figure(
        f"The estimate against c, after {last['claims']:.0f} claims{years}.", draw, len(components)
    )


@figures_of.register
def _experts(result: PooledExperts) -> list[Markup]:
    losses, premiums, names = result.losses, result.optimum, result.names
    priced = np.flatnonzero(np.isfinite(premiums))
    shown = priced[np.unique([0, min(2, len(priced) - 1)])]

    def draw(panels: Panels) -> None:
        for panel, cell in zip(panels, shown, strict=True):
            ends = np.r_[losses.mean[cell], premiums[cell]]
            points = np.linspace(0.5 * ends.min(), 1.25 * ends.max(), 200)
            repeated_cell = np.full(len(points), cell)
            for index, curve in enumerate(losses.each(repeated_cell, points).T[:50]):
                style = (
                    series(index, False) | {"label": names[index][:30]}
                    if len(names) <= 6
                    else {"color": "#bbbbbb"}
                )
                panel.plot(points, curve, linewidth=1, **style)
            panel.plot(
                points,
                losses.pooled(repeated_cell, points),
                color="black",
                linewidth=2,
                label="pooled",
            )
            panel.axvline(premiums[cell], color="grey", linewidth=0.8, label="premium")
            row = result.frame.iloc[cell]
            years = f"years {row['years']}, " if pd.notna(row["years"]) else ""
            label(panel, "premium", "loss × confidence", f"{years}claims {row['claims']}")
        panels[-1].legend(loc="upper left", bbox_to_anchor=(1, 1))

    return [
        figure(
            "Each expert's loss, and the pooled loss that the premium minimises.", draw, len(shown)
        )
    ]


@figures_of.register
def _sensitivity(result: Sensitivity) -> list[Markup]:
    cells = result.frame.iloc[1:].replace(np.inf, np.nan)
    by_years = cells["years"].notna().all()
    group, across = ("years", "claims") if by_years else ("claims", "amount")
    if not by_years and cells["claims"].is_unique:
        cells, group, across = cells.assign(years=0), "years", "claims"
    groups = cells[group].unique()
    groups = groups[evenly_spaced(len(groups), 3)]

    def draw(panels: Panels) -> None:
        for panel, value in zip(panels, groups, strict=True):
            rows = cells[cells[group] == value]
            x, unit = rows[across], rows["premium"] / rows["relativity"]
            if "outer_min" in rows:
                panel.fill_between(
                    x,
                    unit * rows["outer_min"],
                    unit * rows["outer_max"],
                    color="#e8e8e8",
                    label="outer bound",
                )
            panel.fill_between(
                x,
                rows["premium_min"],
                rows["premium_max"],
                color=COLOURS[5],
                alpha=0.7,
                label="over the class of priors",
            )
            panel.plot(x, rows["premium"], ".-", color="black", linewidth=1, label="base prior")
            if "lower" in rows:
                panel.vlines(
                    x,
                    unit * rows["lower"],
                    unit * rows["upper"],
                    color=COLOURS[1],
                    linewidth=3,
                    label="over the fitted parameters",
                )
            title = f"{group}: {value}" if value else ""
            label(panel, across, "premium", title, whole_x=across == "claims")
        panels[-1].legend(loc="upper left", bbox_to_anchor=(1, 1))

    caption = "The range of the premium. An unbounded side is not drawn."
    figures = [figure(caption, draw, len(groups))] if len(groups) else []
    if "by segment" in result.tables:
        figures.append(_by_segment(result.tables["by segment"]))
    return figures


def _by_segment(table: pd.DataFrame) -> Markup:
    cells = table[table["years"] == 1].replace(np.inf, np.nan)
    columns = [column for column in ("rs", "outer_rs") if column in cells]

    def draw(panels: Panels) -> None:
        for panel, column in zip(panels, columns, strict=True):
            for index, (claims, rows) in enumerate(cells[cells["claims"] < 5].groupby("claims")):
                panel.plot(
                    rows["a_priori"],
                    rows[column],
                    linestyle="",
                    label=counted(claims, "claim"),
                    **series(index),
                )
            label(
                panel,
                "a priori claims a year",
                f"{column.replace('_', ' ').replace('rs', 'RS')} (%)",
            )
        if len(cells):
            panels[-1].legend(loc="upper left", bbox_to_anchor=(1, 1))

    return figure("RS after one year, by segment.", draw, len(columns))


@figures_of.register
def _backtest(result: Backtest) -> list[Markup]:
    lift, calibration, best = result.tables["lift"], result.tables["calibration"], result.best

    def draw(panels: Panels) -> None:
        for index, column in enumerate(("actual", "predicted")):
            relative = 100 * lift[column] / lift["a_priori"]
            panels[0].plot(lift["band"], relative, label=column, **series(index))
        panels[0].axhline(100, color="grey", linewidth=0.8)
        across = "tenth of exposure, by relativity"
        label(panels[0], across, "claims, % of a priori", f"Lift of {best}", whole_x=True)
        for index, name in enumerate(dict.fromkeys([best, "a-priori", "flat"])):
            if len(bands := calibration[calibration["model"] == name]):
                panels[1].plot(
                    bands["predicted"], bands["actual"], linestyle="", label=name, **series(index)
                )
        panels[1].axline((0, 0), slope=1, color="grey", linewidth=0.8)
        label(panels[1], "predicted claims a year", "actual claims a year", "Calibration")
        for panel in panels:
            panel.legend(loc="upper left")

    return [figure("Lift and calibration on the held-out period.", draw, 2)]
