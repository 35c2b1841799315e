"""The report as one HTML page that needs nothing else."""

from dataclasses import dataclass

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from bayesbm.book.tariff import INTERACTIONS
from bayesbm.checks.tariff import AFTER_CLAIMS, BY_LAG
from bayesbm.display import in_parts
from bayesbm.renewal.summary import Renewal
from bayesbm.report import fit_figures
from bayesbm.report.contents import Contents, Section
from bayesbm.report.findings import advice, findings
from bayesbm.report.heat_maps import HeatMap, heat_map
from bayesbm.report.step_figures import figures_of
from bayesbm.result import Result
from bayesbm.sensitivity.analysis import Sensitivity
from bayesbm.tables.table import PremiumTable
from bayesbm.version import __version__

_MOST_ROWS = 60
# Characters across a printed page.
_WIDTH = 128
_OPEN_TABLES = (
    "balance",
    "quality",
    "experts",
    "distortions",
    "large losses",
    "claim by age",
    INTERACTIONS,
    "levels",
    AFTER_CLAIMS,
    BY_LAG,
    "best rules",
    "income",
    "by size",
    "income by year",
    "claims by class",
)
_MOST_RANGES = 20_000


@dataclass
class _Shown:
    """A section as the template takes it."""

    name: str
    result: Result
    heat_map: HeatMap | None
    figures: list[Markup]
    # Each side table's name and rows, and whether it starts open.
    tables: list[tuple[str, pd.DataFrame, bool]]

    @property
    def is_preview(self) -> bool:
        return isinstance(self.result, Renewal)


def render(contents: Contents) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayesbm.report", "templates"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["parts"] = lambda frame: in_parts(frame.head(_MOST_ROWS), _WIDTH)
    fit, sections = contents.fit, [_section(s) for s in contents.sections]
    leading = next((s for s in sections if s.heat_map), None)
    fits = [own for own in (fit, fit.severity) if own] if fit else []
    return environment.get_template("report.html").render(
        contents=contents,
        fit=fit,
        advice=advice(contents),
        findings=findings(contents)[1:],
        warnings=contents.all_warnings(),
        leading=leading,
        sections=sections,
        fits=[(own, fit_figures.posterior_figure(own)) for own in fits],
        rootogram=fit_figures.rootogram(contents.predictive) if contents.predictive else None,
        set_aside=_set_aside(fit.portfolio.set_aside) if fit else [],
        versions=fit.versions if fit else {"bayesbm": __version__},
        most_rows=_MOST_ROWS,
    )


def _section(section: Section) -> _Shown:
    tables = dict(section.result.tables)
    if (segments := tables.get("by segment")) is not None:
        tables = {"RS by segment": _rs_ranges(segments), **tables}
    shown = (*_OPEN_TABLES, "RS by segment")
    sides = [(name, frame, name in shown) for name, frame in tables.items() if len(frame)]
    result = section.result
    return _Shown(section.name, result, _heat_map(result), figures_of(result), sides)


def _heat_map(result: Result) -> HeatMap | None:
    frame = result.frame
    if isinstance(result, Sensitivity):
        caption = "RS: half the range over the class of priors, in per cent. Blue is robust."
        if "data_rs" in frame:
            caption += " Below it, the same for the fitted parameters."
        return heat_map(frame, "rs", caption, result.robust_rs)
    caption = "Relativities: a new policyholder pays 100."
    if isinstance(result, PremiumTable):
        if (frame["upper"] > frame["lower"]).any():
            caption += f" In small print, {100 * result.level:g}% intervals."
        if result.segment:
            caption += f" For {result.segment}."
    return heat_map(frame, "relativity", caption)


def _rs_ranges(table: pd.DataFrame) -> pd.DataFrame:
    groups = table[table["years"] > 0].groupby(["segment", "a_priori"], sort=False)
    ranges = groups[[column for column in ("rs", "outer_rs") if column in table]].agg(
        ["min", "max"]
    )
    return ranges.set_axis(["_".join(pair) for pair in ranges.columns], axis=1).reset_index()


def _set_aside(rows: pd.DataFrame) -> list[tuple[str, int, str]]:
    """Each reason with its number of rows, and their lines as ranges."""
    found = []
    for reason, group in rows.groupby("reason", sort=False) if len(rows) else ():
        lines = np.unique(group["line"])
        runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1)[:_MOST_RANGES] + 1)
        listed = [f"{r[0]}" if len(r) == 1 else f"{r[0]}–{r[-1]}" for r in runs[:_MOST_RANGES]]
        rest = ", and the others in tables/set-aside.csv" if len(runs) > _MOST_RANGES else ""
        found.append((str(reason), len(group), ", ".join(listed) + rest))
    return found
