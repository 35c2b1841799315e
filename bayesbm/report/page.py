"""The report as one HTML page that needs nothing else."""

import base64
import hashlib
import re
from dataclasses import dataclass

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from bayesbm.checks.tariff import AFTER_CLAIMS, BY_LAG
from bayesbm.display import in_parts
from bayesbm.experts.pooling import PooledExperts
from bayesbm.group_credibility.buhlmann_straub import Credibility
from bayesbm.pricing.effect import Effect
from bayesbm.pricing.tariff import INTERACTIONS, Tariff
from bayesbm.renewal.judging import JudgedScale
from bayesbm.renewal.summary import Renewal
from bayesbm.report.contents import Contents, Section
from bayesbm.report.figures.fits import posterior_figure, rootogram
from bayesbm.report.figures.steps import figures_of
from bayesbm.report.findings import Findings
from bayesbm.report.heat_maps import HeatMap, heat_map
from bayesbm.result import Result
from bayesbm.scales.scale import ScaleComparison
from bayesbm.scales.search.summary import RuleSearch
from bayesbm.scales.summary import ClassScale
from bayesbm.sensitivity.analysis import Sensitivity
from bayesbm.tables.evidence import FEW_POLICIES, OTHER_MODELS
from bayesbm.tables.table import PremiumTable
from bayesbm.validation.backtest_summary import Backtest
from bayesbm.validation.present import AGAINST_PRESENT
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
    AGAINST_PRESENT,
    OTHER_MODELS,
)
# For the committee, in order. Any other result is for the reviewer.
_PARTS: dict[str, tuple[type[Result], ...]] = {
    "The tariff": (Tariff, Credibility),
    "The table": (PremiumTable, PooledExperts),
    "The scale": (ClassScale, ScaleComparison, RuleSearch, JudgedScale),
    "The impact": (Renewal, Effect, Backtest),
}
_MOST_RANGES = 20_000


@dataclass
class _Shown:
    """A section as the template takes it."""

    number: int
    name: str
    result: Result
    heat_map: HeatMap | None
    figures: list[Markup]
    # Each side table's name and rows, and whether it starts open.
    tables: list[tuple[str, pd.DataFrame, bool]]

    @property
    def is_preview(self) -> bool:
        return isinstance(self.result, Renewal)


def render(contents: Contents, findings: Findings) -> str:
    loader = jinja2.PackageLoader("bayesbm.report", "templates")
    environment = jinja2.Environment(
        loader=loader,
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["parts"] = lambda frame: in_parts(frame.head(_MOST_ROWS), _WIDTH)
    environment.filters["options"] = _with_options
    fit = contents.fit
    sections = [
        _section(number, section) for number, section in enumerate(contents.sections, start=1)
    ]
    sections.sort(key=lambda section: section.result is not contents.leading_table)
    parts = {
        title: [section for section in sections if isinstance(section.result, kinds)]
        for title, kinds in _PARTS.items()
    }
    for_committee = sum(_PARTS.values(), ())
    fits = [fitted for fitted in (fit, fit.severity) if fitted] if fit else []
    script = loader.get_source(environment, "calculator.js")[0]
    return environment.get_template("report.html").render(
        contents=contents,
        fit=fit,
        findings=findings,
        warnings=contents.all_warnings(),
        parts={title: members for title, members in parts.items() if members},
        for_reviewer=[
            section for section in sections if not isinstance(section.result, for_committee)
        ],
        fits=[(fitted, posterior_figure(fitted)) for fitted in fits],
        rootogram=rootogram(contents.predictive) if contents.predictive else None,
        script=Markup(script),
        # The page may run this script and no other.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        set_aside=_set_aside(fit.portfolio.set_aside) if fit else [],
        versions=fit.versions if fit else {"bayesbm": __version__},
        most_rows=_MOST_ROWS,
    )


def _with_options(text: str) -> Markup:
    """Mark up each command-line flag as code, so that it does not break at its hyphens."""
    pieces = re.split(r"((?<![\w-])--[a-z][a-z-]{0,20})", text)
    return Markup().join(
        Markup("<code>{}</code>").format(piece) if index % 2 else piece
        for index, piece in enumerate(pieces)
    )


def _section(number: int, section: Section) -> _Shown:
    tables = dict(section.result.tables)
    if (segments := tables.get("by segment")) is not None:
        tables = {"RS by segment": _rs_ranges(segments), **tables}
    shown = (*_OPEN_TABLES, "RS by segment")
    sides = [(name, frame, name in shown) for name, frame in tables.items() if len(frame)]
    result = section.result
    return _Shown(number, section.name, result, _heat_map(result), figures_of(result), sides)


def _heat_map(result: Result) -> HeatMap | None:
    frame = result.frame
    if isinstance(result, Sensitivity):
        caption = "RS: half the range over the class of priors, in per cent. Blue is robust."
        if "data_rs" in frame:
            caption += " Below it, the same for the fitted parameters."
        return heat_map(frame, "rs", caption, result.robust_rs)
    caption = "Relativities: a new policyholder pays 100."
    if isinstance(result, PremiumTable) and not np.isclose(frame["relativity"].iloc[0], 100):
        caption = "Relativities: 100 is a new policyholder's net premium."
    if isinstance(result, PremiumTable):
        if (frame["upper"] > frame["lower"]).any():
            caption += f" In small print, {100 * result.level:g}% intervals."
        if "policies" in frame:
            caption += (
                " Below them, the range over the models that the data cannot rule out, and the "
                "policies that have had this history. A hatched cell with † is extrapolated: "
                f"fewer than {FEW_POLICIES} have."
            )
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
    reasons = []
    for reason, group in rows.groupby("reason", sort=False) if len(rows) else ():
        lines = np.unique(group["line"])
        runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1)[:_MOST_RANGES] + 1)
        listed = [f"{r[0]}" if len(r) == 1 else f"{r[0]}–{r[-1]}" for r in runs[:_MOST_RANGES]]
        rest = ", and the others in tables/set-aside.csv" if len(runs) > _MOST_RANGES else ""
        reasons.append((str(reason), len(group), ", ".join(listed) + rest))
    return reasons
