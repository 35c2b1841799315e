"""The report's first screen, in words."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayesbm.book.backtest_summary import Backtest
from bayesbm.book.groups import Credibility
from bayesbm.checks.costs import TOTAL, CostCheck
from bayesbm.checks.tariff import TariffCheck
from bayesbm.display import format_number
from bayesbm.experts.pooling import PooledExperts
from bayesbm.fitting.diagnostics import NO_SPREAD
from bayesbm.portfolio.aggregation import AGGREGATED
from bayesbm.renewal.class_claims import finding_on
from bayesbm.renewal.judging import JudgedScale
from bayesbm.renewal.summary import Renewal
from bayesbm.report.contents import Contents
from bayesbm.result import Result
from bayesbm.scales.scale import ScaleComparison
from bayesbm.scales.search.summary import RuleSearch
from bayesbm.scales.summary import ClassScale
from bayesbm.sensitivity.analysis import Sensitivity
from bayesbm.tables.table import PremiumTable

_PASSED = "The fit passed its checks."
# How the notes on the credibility of amounts and on the cap begin.
_ON_COSTS = ("A policy", "Large losses")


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
    failed = [name for check in contents.results_of(CostCheck).values() for name in check.failed]
    if TOTAL in failed:
        return "stop", (
            "Do not charge the premiums in money: they do not add up to the book's cost. "
            "Fit again with the default --size-family."
        )
    status, text = _advice_on_counts(contents, warnings)
    if not failed:
        return status, text
    costs = f"Use the premiums in money with care, as these checks failed: {', '.join(failed)}."
    if text.startswith(_PASSED):
        return "care", f"{costs} The fit of the claim counts passed its own. Read the warnings."
    return status, f"{text} {costs}"


def _advice_on_counts(contents: Contents, warnings: list[str]) -> tuple[str, str]:
    if any(text.startswith(NO_SPREAD) for text in warnings):
        return "stop", "Keep a flat premium: these data do not support a bonus-malus system."
    failed = [name for check in contents.results_of(TariffCheck).values() for name in check.failed]
    if failed:
        counts = (
            " Nor does it reproduce the observed claim counts." if _misses_counts(contents) else ""
        )
        return "care", (
            f"Use the premiums with care, as the model failed these checks: {', '.join(failed)}."
            f"{counts} The warnings say where, and what to try."
        )
    if _misses_counts(contents):
        return "care", (
            "Use the table with care: the best model does not reproduce the observed claim counts. "
            "Have it reviewed, and consider other families or rating factors."
        )
    if not contents.fit and contents.results_of(Renewal) | contents.results_of(JudgedScale):
        return "care" if warnings else "go", (
            f"Read {'the warnings, and ' if warnings else ''}who pays more or less, before you "
            "charge these premiums. Any fit that they rest on was not checked again here."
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
        return "care", f"{_PASSED} Read the warnings, then take the table to review."
    return "go", f"{_PASSED} Take the table to review as the basis of the tariff."


def _misses_counts(contents: Contents) -> bool:
    return bool(contents.predictive and contents.predictive.warnings)


def _other_model(contents: Contents) -> str | None:
    """The first table's model, if the study has a fit and that table does not use it."""
    first = next(iter(contents.results_of(PremiumTable).values()), None)
    if first is None or contents.fit is None:
        return None
    draws = first.components[0].draws
    own = draws.fit is not None and any(
        draws.fit is f for f in (contents.fit, contents.fit.severity)
    )
    return None if own else draws.label


def findings(contents: Contents) -> list[tuple[str, str]]:
    """The advice, the model, and the first step of each kind."""
    found = [("What to do", advice(contents)[1])]
    if contents.fit and contents.comparison and contents.predictive:
        found.append(("Model", contents.comparison.notes[0]))
        parts = contents.comparison.tables.get("parts")
        if parts is not None and parts["gain"].notna().any():
            found.append(("Model parts", contents.comparison.notes[1]))
        found.append(("Checks", f"{contents.fit.verdict} {contents.predictive.notes[0]}"))
    for check in contents.results_of(TariffCheck).values():
        if (check.frame["verdict"] != "not possible").any():
            found.append(("Tariff checks", check.notes[0]))
    return [*found, *_step_findings(contents)]


def _step_findings(contents: Contents) -> Iterator[tuple[str, str]]:
    if tables := contents.results_of(PremiumTable):
        text = _of_first(tables)
        if other := _other_model(contents):
            text += f" This is from {other}, not from the fit above."
        yield "Table", text
    for check in contents.results_of(CostCheck).values():
        yield (
            "Claim costs",
            " ".join(check.notes[:1] + [own for own in check.notes if own.startswith(_ON_COSTS)]),
        )
    if pools := contents.results_of(PooledExperts):
        yield "Experts", _of_first(pools)
    if analyses := list(contents.results_of(Sensitivity).values()):
        yield "If the prior is wrong", analyses[0].notes[0]
        # The first analysis may be the kindest, so the harshest stands beside it.
        harshest = max(analyses, key=lambda own: (own.frame["verdict"][1:] == "needs care").mean())
        if harshest is not analyses[0]:
            yield "The harshest test", harshest.notes[0]
    if scales := contents.results_of(ClassScale):
        name, first = next(iter(scales.items()))
        yield "Class scale", f"{name}: {first.notes[0]}"
    for topic, kind in (
        ("Scales", ScaleComparison),
        ("Best rules", RuleSearch),
        ("Scale and claims", JudgedScale),
        ("Renewal", Renewal),
        ("Backtest", Backtest),
        ("Credibility", Credibility),
    ):
        yield from ((topic, result.notes[0]) for result in contents.results_of(kind).values())
    for renewal in contents.results_of(Renewal).values():
        if "claims by class" in renewal.tables:
            yield "Present scale", finding_on(renewal.tables["claims by class"])


def _of_first(tables: Mapping[str, Result]) -> str:
    """The first table in words, under its name if there are several."""
    name, first = next(iter(tables.items()))
    text = _table_finding(first.frame)
    return f"{name}: {text}" if len(tables) > 1 else text


def _table_finding(frame: pd.DataFrame) -> str:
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
