"""The report's first screen, in words."""

import numpy as np

from bayesbm.display import format_number
from bayesbm.fitting.diagnostics import NO_SPREAD
from bayesbm.portfolio.aggregation import AGGREGATED
from bayesbm.report.contents import Contents, Section

_TOPICS = {
    "table": "Table",
    "experts": "Experts",
    "sensitivity": "If the prior is wrong",
    "scale": "Class scale",
    "scales": "Scales",
    "backtest": "Backtest",
}


def advice(contents: Contents) -> tuple[str, str]:
    """A status (stop, care or go) and what to do."""
    warnings = contents.all_warnings()
    if contents.failures():
        return "stop", "Do not price with this report: a fit failed its diagnostics."
    if any(AGGREGATED in text for text in warnings):
        return "stop", (
            "Do not use this table for single policyholders: the rows of the data are groups. "
            "Its rating factors hold; for a bonus-malus table, get one row for each policy."
        )
    if any(text.startswith(NO_SPREAD) for text in warnings):
        return "stop", "Keep a flat premium: these data do not support a bonus-malus system."
    if contents.predictive and contents.predictive.warnings:
        return "care", (
            "Use the table with care: the best model does not reproduce the observed claim counts. "
            "Have it reviewed, and consider other families or rating factors."
        )
    if not contents.fit:
        return "care" if warnings else "go", (
            "Check that the models suit your portfolio before you price: they are stated priors "
            "or earlier fits, and no data were checked here."
        )
    if _other_model(contents):
        return "care", (
            "The fit passed its checks, but the first table comes from another model. "
            "Check that model before you take the table to review."
        )
    if warnings:
        return (
            "care",
            "The fit passed its checks. Read the warnings, then take the table to review.",
        )
    return "go", "The fit passed its checks. Take the table to review as the basis of the tariff."


def _other_model(contents: Contents) -> str | None:
    """The first table's model, if the study has a fit and that table does not use it."""
    first = next((s for s in contents.sections if s.kind == "table"), None)
    if first is None or contents.fit is None:
        return None
    draws = first.result._details["factors"][0].draws
    own = draws.fit is not None and any(
        draws.fit is f for f in (contents.fit, contents.fit.severity)
    )
    return None if own else draws.label


def findings(contents: Contents) -> list[tuple[str, str]]:
    """The advice, the model, and the first step of each kind."""
    found = [("What to do", advice(contents)[1])]
    if contents.fit and contents.comparison and contents.predictive:
        found.append(("Model", contents.comparison.notes[0]))
        found.append(("Checks", f"{contents.fit.verdict} {contents.predictive.notes[0]}"))
    first = {section.kind: section for section in reversed(contents.sections)}
    for kind, topic in _TOPICS.items():
        if section := first.get(kind):
            by_cell = kind in ("table", "experts")
            text = _table_finding(section) if by_cell else section.result.notes[0]
            if kind == "table" and (other := _other_model(contents)):
                text += f" This is from {other}, not from the fit above."
            named = len([s for s in contents.sections if s.kind == kind]) > 1 or kind == "scale"
            found.append(
                (topic, f"{section.name}: {text}" if named and kind != "sensitivity" else text)
            )
        if kind == "sensitivity" and section:
            # The first analysis may be the kindest, so the harshest stands beside it.
            analyses = [s for s in contents.sections if s.kind == kind]
            harshest = max(
                analyses, key=lambda s: (s.result.frame["verdict"][1:] == "needs care").mean()
            )
            found += [("The harshest test", harshest.result.notes[0])] * (harshest is not section)
    return found


def _table_finding(section: Section) -> str:
    frame = section.result.frame
    text = f"A new policyholder's premium is {format_number(float(frame['premium'][0]))}"
    if "amount" in frame:
        return f"{text}."
    text += " claims a year."
    for years, claims, event in (
        (1, 0, "A claim-free first year"),
        (1, 1, "One claim in that year"),
    ):
        for _, cell in frame[(frame["years"] == years) & (frame["claims"] == claims)].iterrows():
            if np.isfinite(change := cell["relativity"] - 100):
                text += f" {event} {'adds' if change > 0 else 'takes off'} {abs(change):.1f}%"
                if cell.get("upper", 0) > cell.get("lower", 0):
                    low, high = sorted(np.sign(change) * (cell[["lower", "upper"]] - 100))
                    text += f" ({low:.1f} to {high:.1f})"
                text += "."
    return text
