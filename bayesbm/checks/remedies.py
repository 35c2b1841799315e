"""What to try when a check of the claim counts fails. Options are spelt as `run` takes them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayesbm.display import as_option
from bayesbm.fitting.fit import Fit
from bayesbm.model.names import AGEING, PAIRS, TREND, ModelName
from bayesbm.model.terms.formula import Formula
from bayesbm.model.terms.levels import Levels
from bayesbm.model.terms.line import Line
from bayesbm.model.terms.training import given_bands


def option_with_part(fit: Fit, part: str) -> str:
    """Return the option that fits this model with a further part."""
    return f"--families {fit.response.model_name.able_to_take(part)}"


def option_adding(fit: Fit, option: str, columns: Iterable[str]) -> str:
    """Return an option that lists columns, with those that the fit already has in it."""
    fitted_columns = fit.portfolio.origin["options"].get(option) or ()
    return as_option(option, ",".join(dict.fromkeys([*fitted_columns, *columns])))


def for_factor(fit: Fit, name: str) -> str:
    rating, segments = fit.response.rating, fit.portfolio.segments
    if name not in segments:
        return "The given tariff is too steep or too flat: add rating factors to it with --factors."
    if name not in rating.columns:
        return f'"{name}" is not in the model: add it to the formula.'
    if segments[name].dtype.kind != "f":
        return (
            "Its effect may depend on another factor. In --factors, two names that are joined by "
            "a colon are crossed."
        )
    term = rating.term_of(name)
    if isinstance(term, Formula):
        return f"Give it a freer curve in the formula, such as cr({name}, df=6)."
    if not isinstance(term, Line):
        return "Its shape still misses: in its place, give edges of your own with --bands."
    smoothed = option_adding(fit, "smooth", [name])
    return f'"{name}" does not act as a straight line: give {smoothed}.'


def for_useless_factor(fit: Fit, name: str) -> str:
    if fit.response.find(Formula):
        return "Take it out of the formula, or merge its levels."
    if ":" in name:
        terms = [term for term in fit.response.rating.factors if term != name] + name.split(":")
        # Numbers are labels within a crossed factor, and must stay so.
        bands = given_bands(fit.portfolio)
        numbers = [
            column
            for column in name.split(":")
            if column not in bands and _are_numbers(fit.portfolio.segments[column])
        ]
        labels = f" {option_adding(fit, 'categorical', numbers)}" if numbers else ""
        return f"Give {as_option('factors', ','.join(dict.fromkeys(terms)))}{labels}."
    remaining = (
        ":".join(column for column in term.split(":") if column != name)
        for term in fit.response.rating.factors
    )
    options = fit.portfolio.origin["options"]
    naming = [*options.get("categorical", ()), *options.get("smooth", ())]
    naming += [text.partition("=")[0] for text in options.get("bands", ())]
    if name in naming or not (others := ",".join(dict.fromkeys(filter(None, remaining)))):
        return "Leave it out of the model, or merge its levels."
    return f"Leave it out with {as_option('factors', others)}, or merge its levels."


def _are_numbers(labels: pd.Series) -> bool:
    return bool(pd.to_numeric(labels, errors="coerce").notna().all())


def for_pair(fit: Fit, names: tuple[str, str], is_of_claims: bool) -> str:
    """Return advice for a mispriced pair of factors. +pairs exists only for the frequency."""
    response = fit.response
    if is_of_claims and PAIRS not in response.model_name and PAIRS not in fit.rejected:
        return f"Give {option_with_part(fit, PAIRS)}."
    terms = response.rating.factors
    with_levels = {term.factor.name for term in response.rating.terms if type(term) is Levels}
    if not with_levels.issuperset(names):
        return "Cross the two in the model, with any number in --bands."
    others = [term for term in terms if term not in names]
    return f"Cross them, with {as_option('factors', ','.join([*others, ':'.join(names)]))}."


def for_period(fit: Fit) -> str:
    if fit.response.year_levels:
        return "Each year has a level of its own, so see whether that year's rows are sound."
    if TREND in fit.rejected:
        return (
            "A level for each year was tried, and predicted no better. If you expect the last "
            "year's level to hold, give --next-level +0%."
        )
    return f"The level moves from year to year: give {option_with_part(fit, TREND)}."


def for_persistence(fit: Fit, after_claims: pd.DataFrame, by_lag: pd.DataFrame) -> str:
    name = fit.response.model_name
    if _risk_fades(after_claims, by_lag):
        fading = "Old claims tell less than the table says."
        if AGEING in fit.rejected:
            return f"{fading} Letting them fade was tried, and predicted no better."
        if AGEING in name:
            return f"{fading} They already fade in it, so see whether rating factors are missing."
        return f"Let old claims count for less, with {option_with_part(fit, AGEING)}."
    lasting = "Differences between policyholders last more than the table says."
    steadier = ModelName("poisson-gamma", name.parts - {AGEING})
    if (AGEING in name or name.base == "poisson") and str(steadier) not in fit.rejected:
        return f"{lasting} Try --families {steadier}."
    return (
        f"{lasting} See whether a rating factor is missing, or whether one claim is counted in "
        "several years."
    )


def _risk_fades(after_claims: pd.DataFrame, by_lag: pd.DataFrame) -> bool:
    """Whether years that are far apart are less alike than the model expects."""
    lags = by_lag[(by_lag["lag"] > 0) & by_lag["std_error"].notna()]
    if lags.empty:
        return bool(after_claims["gap"].iloc[0] > 0)
    distant = lags.iloc[len(lags) // 2 :]
    gaps = distant["covariance"] - distant["expected"]
    return bool(np.average(gaps, weights=distant["std_error"] ** -2) < 0)
