"""What a study does when it does not say."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesbm.checks.comparison import default_families
from bayesbm.checks.part_choice import parts_to_try
from bayesbm.fitting.draws import largest_segments
from bayesbm.fitting.fit import Fit
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.study.locations import THE_FIT
from bayesbm.study.settings import COSTS, Setting, as_arguments

Step = dict[str, Any]
# The first screen speaks of the table with this name, if there is one.
TYPICAL = "A typical segment"
_SHARED = ("model", "max_years", "max_claims", "level", "segment")


def fit_settings(portfolio: Portfolio, section: Step) -> Step:
    has_amounts = portfolio.amounts is not None and bool(portfolio.amounts["amount"].any())
    defaults = {"families": default_families(portfolio), "method": "auto", "seed": 1}
    defaults |= {"draws": 1000, "chains": 4, "priors": {}, "severity": has_amounts}
    parts = parts_to_try(section.get("parts"), section.get("families"))
    return defaults | as_arguments(section) | {"parts": parts}


def cost_settings(fit: Step) -> Step:
    return {key: fit[key] for key in COSTS if key in fit}


def with_defaults(
    step: Step, function: Callable[..., object], settings: dict[str, Setting]
) -> Step:
    """Return the step with its defaults written out, so that it repeats in any later release."""
    parameters, filled = inspect.signature(function).parameters, dict(step)
    for key in settings:
        parameter = parameters.get(next(iter(as_arguments({key: None}))))
        if parameter and isinstance(parameter.default, str | int | float):
            filled.setdefault(key, parameter.default)
    return filled


def further_tables(first: Step, fit: Fit | None) -> list[Step]:
    """Return table steps for claim sizes, and for the cheapest and the dearest large segment."""
    if fit is None:
        return []
    steps = []
    if fit.severity:
        steps.append({**first, "name": "Frequency and severity", "severity": THE_FIT})
    if len(fit.response.segments) > 2 and "segment" not in first:
        large = largest_segments(fit, 24)
        rates = fit.response.log_levels_of(fit.centre, pd.DataFrame(large))
        for name, pick in (("A low-rate segment", np.argmin), ("A high-rate segment", np.argmax)):
            steps.append({**first, "name": name, "segment": large[pick(rates)]})
    return steps


def typical_segment(fit: Fit) -> dict[str, str | float] | None:
    """Return the largest segment near the median rate, or None if the largest of all is typical."""
    exposure, rates = fit.portfolio.by_segment("exposure"), fit.response.log_levels(fit.centre)
    order = np.argsort(rates, kind="stable")
    shares = np.array([0.25, 0.4, 0.5, 0.6, 0.75])
    marks = rates[order[np.searchsorted(exposure[order].cumsum(), exposure.sum() * shares)]]
    if marks[0] <= rates[exposure.argmax()] <= marks[4]:
        return None
    near = np.flatnonzero((marks[1] <= rates) & (rates <= marks[3]))
    best = near[np.lexsort((np.abs(rates[near] - marks[2]), -exposure[near]))[0]]
    return fit.response.segments.iloc[[best]].to_dict("records")[0]


def sensitivity_steps(table: Step) -> list[Step]:
    """Return the default sensitivity steps: the band that the data allow, and contamination."""
    shared = {key: table[key] for key in _SHARED if key in table}
    principles: Step = {key: table[key] for key in ("principle", "collective") if key in table}
    # Both classes bound the collective principles that are one ratio of expectations.
    covered = "target" not in table and PremiumRule.of(**principles).collective.ratio_form()
    shared |= principles if covered else {}
    label = "" if covered else " of the net premium"
    return [
        {"name": f"Distorted band{label}", "class": "distorted", **shared},
        {"name": f"Unimodal contamination{label}", "class": "unimodal", "epsilon": 0.05, **shared},
    ]


def calculator_steps(renewals: list[Step]) -> list[Step]:
    """Return the default calculator step.

    It takes the rules of the first renewal that charges those rules' own premiums, if there is one.
    """
    for step in renewals:
        if not step.keys() & {"to", "to_premiums", "rebase", "keep_income"}:
            return [{key: step[key] for key in ("rules", "premiums") if key in step}]
    return [{}]


def scale_steps() -> list[Step]:
    return [{"name": "An example scale", "rules": "-1/+2:9", "entry": 5, "monotone": True}]
