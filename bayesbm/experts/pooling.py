"""Premiums that pool the priors of several experts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, check_level, to_numbers
from bayesbm.experts.opinions import INTERVAL_DRAWS, Opinions
from bayesbm.experts.owa_weights import owa_weights
from bayesbm.fitting.draws import Draws, Segment, draws_of, open_model
from bayesbm.fitting.fit import Fit
from bayesbm.numerics import Array
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Principle
from bayesbm.result import Result
from bayesbm.tables.cells import amount_grid, cell_frame, explain_missing, table_cells

_UNBOUNDED = (
    "needs weights under which the pooled loss has a minimum; these let it fall without end"
)


def pool_experts(
    experts: Sequence[Any] | Mapping[str, Any],
    owa: Any = "sum",
    *,
    confidence: Any = None,
    max_years: int = 5,
    max_claims: int = 4,
    principle: Principle | str = "net",
    level: float = 0.95,
    rebalance: bool = False,
    segment: Segment = None,
    amounts: Any = None,
) -> Result:
    """The premiums that minimise an ordered weighted average of the experts' quadratic losses.

    `owa` is sum, max, min, median, range, hurwicz:A, centrum:K, anti-centrum:K, trimmed:K1,K2, or
    one weight for each rank of loss, largest first. `rebalance` rescales each year's premiums so
    that they earn the collective premium.
    """
    limits.enforce("Experts", len(experts), limits.EXPERTS)
    check_level(level)
    if isinstance(experts, str) or not experts:
        raise InputError("Give a list of at least one expert.")
    named = (
        experts
        if isinstance(experts, Mapping)
        else {f"expert {i}": e for i, e in enumerate(experts, 1)}
    )
    opinions = Opinions(
        {name: _expert(model, segment) for name, model in named.items()},
        PremiumRule.of(principle),
        _confidence(confidence, len(named)),
        owa_weights(owa, len(named)),
    )
    members = list(opinions.experts.values())
    lead, counts = members[0], members[0].model.outcome.counts
    if any(member.model.outcome.counts != counts for member in members):
        raise InputError("Experts on claim counts and on claim sizes cannot be pooled together.")
    if segment and not any(member.segment for member in members):
        raise InputError("A segment was named, but no expert has rating factors.")
    grid = None if counts else amount_grid(lead.centre, max_claims, amounts)
    cells = table_cells(lead.model, max_years, max_claims, grid, sum(map(len, members)))
    losses, reasons, moments = opinions.pooled(cells)
    best = losses.minimise()
    reasons = np.where((reasons == "") & np.isnan(best.premium), _UNBOUNDED, reasons)
    premium = np.where(reasons == "", best.premium, np.nan)

    frame = cell_frame(lead.model, cells, not counts)
    result = Result(f"Premiums pooled from {len(members)} experts by OWA {_shown(owa)}", frame)
    result.warnings = [f"{n}: {text}" for n, e in opinions.experts.items() for text in e.warnings]
    result.warnings += explain_missing(reasons, premium, "pooled premium")
    result.notes = [f"{name}: {note}" for name, e in opinions.experts.items() for note in e.notes]
    start = premium[0] if premium[0] > 0 else np.nan
    if np.isnan(start):
        result.warnings.append(
            "There is no positive collective premium, so there are no relativities."
        )
    factor = np.ones(len(cells))
    if counts:
        result.tables["balance"] = balance = opinions.balance(max_years, start)
        if rebalance:
            factor = np.r_[1, balance["rescaling"]][cells.years.astype(int)]
            result.notes.append(
                "Each year is rescaled for balance; the balance table is before that."
            )
    if rebalance and not (counts and np.isfinite(factor).all()):
        raise InputError("These premiums have no financial balance to restore.")
    frame["premium"], frame["relativity"] = factor * premium, 100 * factor * premium / start
    if max(map(len, members)) > 1:
        ends = factor * opinions.interval(moments, level)
        frame["lower"], frame["upper"] = np.where(frame["relativity"].isna(), np.nan, ends)
        result.notes.append(f"The interval pools up to {INTERVAL_DRAWS} draws of the fits in turn.")
    names = np.array(list(named), dtype=object)
    frame["deciding"] = [
        "" if reason else "all" if chosen.all() else ", ".join(names[chosen])
        for chosen, reason in zip(losses.deciding(np.nan_to_num(premium)), reasons, strict=True)
    ]
    several = (reasons == "") & (best.highest > best.lowest)
    for cell in np.flatnonzero(several):
        upper = (
            f"{best.highest[cell]:.6g}" if np.isfinite(best.highest[cell]) else "any larger value"
        )
        reasons[cell] = (
            f"not unique: the minimum is attained from {best.lowest[cell]:.6g} to {upper}"
        )
    if several.any():
        result.warnings.append(
            f"In {several.sum()} cells the optimum is not unique; see their notes."
        )
    frame["note"] = reasons
    result.tables["experts"] = pd.DataFrame(
        {
            "expert": names,
            "model": [e.title("")[2:] for e in members],
            "confidence": opinions.confidence,
        }
    )
    result._details = {"losses": losses, "premium": premium, "names": list(named)}
    return result


def _shown(owa: Any) -> str:
    return owa if isinstance(owa, str) else ",".join(f"{weight:g}" for weight in owa)


def _expert(model: Any, segment: Segment) -> Draws:
    opened = open_model(model)
    has_factors = isinstance(opened, Fit) and len(opened.structure.segments.columns) > 0
    return draws_of(opened, segment if has_factors else None)


def _confidence(given: Any, experts: int) -> Array:
    values = np.ones(experts) if given is None else np.array(to_numbers(given, "Confidence"))
    if len(values) != experts or values.min() < 0 or not values.any():
        raise InputError(
            f"{experts} experts need {experts} confidences of at least 0, not {given}."
        )
    return values / values.sum()
