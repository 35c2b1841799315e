"""Premiums that pool the priors of several experts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, Numbers, check_level, to_numbers
from bayesbm.experts.opinions import INTERVAL_DRAWS, Opinions
from bayesbm.experts.owa import Losses, Optimum
from bayesbm.experts.owa_weights import owa_weights
from bayesbm.fitting.draws import Draws, Model, Segment, draws_of, open_model
from bayesbm.fitting.fit import Fit
from bayesbm.idle_options import idle, idle_level
from bayesbm.numerics import Array
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Principle
from bayesbm.result import Result
from bayesbm.tables.cells import Cells, CountCells, explain_missing, table_cells

_UNBOUNDED = (
    "needs weights under which the pooled loss has a minimum; these let it fall without end"
)


@dataclass(repr=False, eq=False, kw_only=True)
class PooledExperts(Result):
    """The premiums of several experts together.

    Attributes
    ----------
    names : list of str
        The experts, in the order given.
    losses : Losses
        Each expert's loss in each cell, as a function of the premium.
    optimum : ndarray
        For each cell, the premium that minimises the pooled loss, before any rebalancing.
    """

    names: list[str]
    losses: Losses
    optimum: Array


def pool_experts(
    experts: Sequence[Model] | Mapping[str, Model],
    owa: Numbers = "sum",
    *,
    confidence: Numbers | None = None,
    max_years: int = 5,
    max_claims: int = 4,
    principle: Principle | str = "net",
    level: float = 0.95,
    rebalance: bool = False,
    segment: Segment = None,
    amounts: Numbers | None = None,
) -> PooledExperts:
    """The premiums that minimise an ordered weighted average of the experts' quadratic losses.

    Parameters
    ----------
    experts : list or dict
        For each expert a prior, a fit, a saved fit or a prior as text. A dict names them.
    owa : str or list of float
        "sum", "max", "min", "median", "range", "hurwicz:A", "centrum:K", "anti-centrum:K",
        "trimmed:K1,K2", or one weight for each rank of loss, the largest first.
    confidence : list of float, optional
        The weight of each expert's loss. Equal by default.
    max_years, max_claims : int
        The longest history and the most claims to show.
    principle : Principle or str
        Prices the claims of a known risk.
    level : float
        The probability of the interval, which there is if an expert is a fit.
    rebalance : bool
        Rescale each year's premiums so that they earn the collective premium.
    segment : dict or str, optional
        Levels of the rating factors, for the fits that have them.
    amounts : list of float, optional
        Total amounts to show, for experts on claim sizes.

    Returns
    -------
    PooledExperts
        One row a cell; `deciding` names the experts whose losses carry weight there. `tables` has
        "experts", and for claim counts "balance".

    Examples
    --------
    >>> import bayesbm as bm
    >>> experts = {"hopeful": bm.PoissonGamma(2, 10), "wary": bm.PoissonGamma(2, 5)}
    >>> pooled = bm.pool_experts(experts, confidence=[3, 1])
    >>> print(pooled.frame["premium"][0].round(4))
    0.25
    """
    check_expert_count(len(experts))
    check_level(level)
    members = _members(experts, segment)
    opinions = Opinions(
        members,
        PremiumRule.of(principle),
        _confidence(confidence, len(members)),
        owa_weights(owa, len(members)),
    )
    lead, draws = next(iter(members.values())), sum(map(len, members.values()))
    cells = table_cells(lead.centre, max_years, max_claims, amounts, draws)
    title = f"Premiums pooled from {len(members)} experts by OWA {_shown(owa)}"
    pooled = _pooled(title, opinions, cells, level, rebalance)
    if draws == len(members):
        pooled.warnings += idle_level(level)
    if not cells.amounts:
        pooled.warnings += idle("on models of claim counts", amounts=amounts is not None)
    return pooled


def check_expert_count(count: int) -> None:
    limits.enforce("Experts", count, limits.EXPERTS)


def _members(experts: Sequence[Model] | Mapping[str, Model], segment: Segment) -> dict[str, Draws]:
    if isinstance(experts, str) or not experts:
        raise InputError("Give a list of at least one expert.")
    if not isinstance(experts, Mapping):
        experts = {f"expert {number}": model for number, model in enumerate(experts, 1)}
    members = {name: _expert(model, segment) for name, model in experts.items()}
    if len({member.model.outcome.counts for member in members.values()}) > 1:
        raise InputError("Experts on claim counts and on claim sizes cannot be pooled together.")
    if segment and not any(member.segment for member in members.values()):
        raise InputError("A segment was named, but no expert has rating factors.")
    return members


def _pooled(
    title: str, opinions: Opinions, cells: Cells, level: float, rebalance: bool
) -> PooledExperts:
    members, (losses, reasons, moments) = opinions.experts, opinions.pooled(cells.history)
    best = losses.minimise()
    reasons = np.where((reasons == "") & np.isnan(best.premium), _UNBOUNDED, reasons)
    premium = np.where(reasons == "", best.premium, np.nan)
    start = premium[0] if premium[0] > 0 else np.nan
    warnings = [f"{name}: {text}" for name, expert in members.items() for text in expert.warnings]
    warnings += _doubts(best, premium, reasons)
    notes = [f"{name}: {text}" for name, expert in members.items() for text in expert.notes]

    tables, rescaling = {}, np.ones(len(cells))
    if isinstance(cells, CountCells):
        tables["balance"] = opinions.balance(cells.max_years, start)
    tables["experts"] = _roster(opinions)
    if rebalance:
        rescaling = _rescaling(tables.get("balance"), cells)
        notes.append("Each year is rescaled for balance; the balance table is before that.")

    frame = cells.frame()
    frame["premium"], frame["relativity"] = rescaling * premium, 100 * rescaling * premium / start
    if max(map(len, members.values())) > 1:
        ends = rescaling * opinions.interval(moments, level)
        frame["lower"], frame["upper"] = np.where(frame["relativity"].isna(), np.nan, ends)
        notes.append(f"The interval pools up to {INTERVAL_DRAWS} draws of the fits in turn.")
    frame["deciding"] = _deciding(list(members), losses, premium)
    frame["note"] = np.where(reasons == "", _ties(best), reasons)
    return PooledExperts(
        title, frame, tables, notes, warnings, names=list(members), losses=losses, optimum=premium
    )


def _doubts(best: Optimum, premium: Array, reasons: Array) -> list[str]:
    warnings = explain_missing(reasons, premium, "pooled premium")
    if not premium[0] > 0:
        warnings.append("There is no positive collective premium, so there are no relativities.")
    if tied := ((reasons == "") & (best.highest > best.lowest)).sum():
        warnings.append(f"In {tied} cells the optimum is not unique; see their notes.")
    return warnings


def _rescaling(balance: pd.DataFrame | None, cells: Cells) -> Array:
    if balance is None or not np.isfinite(balance["rescaling"]).all():
        raise InputError("These premiums have no financial balance to restore.")
    return np.r_[1, balance["rescaling"]][cells.history.years.astype(int)]


def _deciding(names: list[str], losses: Losses, premium: Array) -> list[str]:
    name_array = np.array(names, dtype=object)
    return [
        "" if np.isnan(value) else "all" if chosen.all() else ", ".join(name_array[chosen])
        for chosen, value in zip(losses.deciding(np.nan_to_num(premium)), premium, strict=True)
    ]


def _ties(best: Optimum) -> Array:
    """Return a note for each cell, which is empty unless several premiums are optimal."""
    notes = np.full(len(best.premium), "", object)
    for cell in np.flatnonzero(best.highest > best.lowest):
        lowest, highest = best.lowest[cell], best.highest[cell]
        upper = f"{highest:.6g}" if np.isfinite(highest) else "any larger value"
        notes[cell] = f"not unique: the minimum is attained from {lowest:.6g} to {upper}"
    return notes


def _roster(opinions: Opinions) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "expert": np.array(list(opinions.experts), dtype=object),
            "model": [expert.title("")[2:] for expert in opinions.experts.values()],
            "confidence": opinions.confidence,
        }
    )


def _shown(owa: Numbers) -> str:
    return owa if isinstance(owa, str) else ",".join(f"{weight:g}" for weight in owa)


def _expert(model: Model, segment: Segment) -> Draws:
    opened = open_model(model)
    has_factors = isinstance(opened, Fit) and len(opened.response.segments.columns) > 0
    return draws_of(opened, segment if has_factors else None)


def _confidence(confidence: Numbers | None, experts: int) -> Array:
    values = (
        np.ones(experts) if confidence is None else np.array(to_numbers(confidence, "Confidence"))
    )
    if len(values) != experts or values.min() < 0 or not values.any():
        raise InputError(
            f"{experts} experts need {experts} confidences of at least 0, not {confidence}."
        )
    return values / values.sum()
