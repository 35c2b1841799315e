"""The checks that look at next year: the backtest, the sampling error and the money's year."""

from collections.abc import Iterator
from dataclasses import replace
from math import hypot

import numpy as np

from bayesbm.checks.costs import CostCheck
from bayesbm.checks.misses import MATERIAL
from bayesbm.checks.verdict import Check
from bayesbm.checks.yearly_levels import Forecast
from bayesbm.display import as_change
from bayesbm.fitting.fit import Fit
from bayesbm.model.seasons import is_seasonal
from bayesbm.portfolio.years import STRAGGLERS
from bayesbm.pricing.effect import Effect
from bayesbm.report.contents import Contents
from bayesbm.report.tested_model import what_was_tested
from bayesbm.validation.backtest_summary import Backtest

# The most that a 95% interval of the total premium may reach to either side.
_WIDEST_MARGIN = 0.1
# A known miss of the total is allowed less than one that is estimated.
_NEAR_MONEY = 0.02
# With fewer expected claims, a period tests no total.
_LEAST_EXPECTED = 30
_WITHIN = f"within {MATERIAL:.0%} of the forecast, or within chance"


def prediction_checks(contents: Contents, fit: Fit) -> Iterator[Check]:
    backtest = next(iter(contents.results_of(Backtest).values()), None)
    better, level = "Did it predict an unseen year well?", "Did it foresee an unseen year's total?"
    if backtest is None:
        detail = "No year was held back. That takes several years, with --policy and --period."
        if not fit.portfolio.why_not_yearly() and "policy" in fit.portfolio.origin["roles"]:
            detail = "No year was held back. A study does that with a [backtest] section."
        yield Check("prediction", None, detail, better)
        yield Check("level", None, "It needs such a year too.", level)
    else:
        yield Check("prediction", *_prediction(backtest, contents), better)
        yield Check("level", *_level(backtest, contents.priced_fit or fit), level)
        yield from _costs(backtest, fit)
    yield from _both_trends(forecasts := _forecasts(contents))
    yield _precision(forecasts)
    yield from _money_year(fit)
    yield from _year_priced(fit)
    yield from _in_force(contents)


def _prediction(backtest: Backtest, contents: Contents) -> tuple[bool | None, str]:
    contest, tested = backtest.contest, what_was_tested(backtest, contents)
    if contest.is_empty:
        return None, f"In {backtest.label}, no policy had an earlier year to be priced by.{tested}"
    text = f"In {backtest.label}, it predicted {contest.subject}"
    if contest.gain.is_worse:
        return False, (
            f"{text} worse than {contest.reference}. Give the --factors that are missing, or start "
            f"from the present rates with --tariff.{tested}"
        )
    how = "better than" if contest.is_won else "about as well as"
    return True, f"{text} {how} {contest.reference}.{tested}"


def _misses(drifts: dict[str, float]) -> str:
    return ", and ".join(
        f"{abs(excess):.0%} {'above' if excess > 0 else 'below'} the forecast in {period}"
        for period, excess in drifts.items()
    )


def _why_no_total(backtest: Backtest, fit: Fit) -> str:
    """Return why the held-out period's total cannot test a year's total, or "" if it can."""
    if backtest.expected_claims < _LEAST_EXPECTED:
        return f"Too few claims were expected in {backtest.label}. Choose another --holdout."
    portfolio = fit.portfolio
    years = np.array(
        [year for year in portfolio.years if portfolio.calendar.label(year) == backtest.label]
    )
    if (backtest.drifts or backtest.cost_drifts) and is_seasonal(portfolio, years).any():
        return (
            f"The data cover only part of {backtest.label}, so its miss may be that of a season. "
            "Choose another --holdout."
        )
    return ""


def _level(backtest: Backtest, fit: Fit) -> tuple[bool | None, str]:
    if reason := _why_no_total(backtest, fit):
        return None, reason
    if not backtest.drifts:
        return True, f"In {backtest.label}, claims were {_WITHIN}."
    trend = fit.response.year_levels
    advice = ": set its level with --next-level"
    if trend and trend.given is not None:
        advice = ", also at the level that you set"
    return False, (
        f"Claims were {_misses(backtest.drifts)}. If they are all reported, next year can miss by "
        f"as much{advice}."
    )


def _costs(backtest: Backtest, fit: Fit) -> Iterator[Check]:
    question, label = "Did it foresee that year's total cost?", backtest.label
    if not (gain := backtest.contest.cost):
        if fit.severity:
            detail = f"The cost of {label} was not scored."
            yield Check("cost level", None, detail, question)
        return
    detail = f"In {label}, the cost was {_WITHIN}."
    if backtest.cost_drifts:
        detail = f"The cost was {_misses(backtest.cost_drifts)}. Next year's can miss by as much."
    reason = _why_no_total(backtest, fit)
    yield Check(
        "cost level", None if reason else not backtest.cost_drifts, reason or detail, question
    )
    detail = f"In {label}, costs were predicted no worse than by one mean claim for all."
    if gain.is_worse:
        detail = (
            f"In {label}, one mean claim for all predicted costs better. Use that, with "
            "--size-family gamma+flat."
        )
    yield Check("cost prediction", not gain.is_worse, detail, "Did it predict that year's costs?")


def _forecasts(contents: Contents) -> list[Forecast]:
    """Return the forecast of the claim frequency, and that of the mean claim if there is one."""
    assert contents.tariff_check is not None
    costs = [check.forecast for check in contents.results_of(CostCheck).values()]
    return [contents.tariff_check.forecast, *costs[:1]]


def _both_trends(forecasts: list[Forecast]) -> Iterator[Check]:
    """Check the trends in frequency and size together: two that pass can add up to a miss."""
    drifts = [forecast.drift for forecast in forecasts if forecast.drift]
    if len(drifts) < 2 or any(drift.fails() for drift in drifts):
        return
    of_claims, of_sizes = drifts
    size = (1 + of_claims.size) * (1 + of_sizes.size) - 1
    total = replace(of_claims, size=size, std_error=hypot(of_claims.std_error, of_sizes.std_error))
    detail = f"Together, they do not put next year's cost clearly over {MATERIAL:.0%} off."
    if total.fails():
        frequency, mean_claim = (as_change(drift.size, 0) for drift in drifts)
        detail = (
            f"Their trends put next year's cost {as_change(size, 0)} from the premiums: "
            f"{frequency} in the number of claims, and {mean_claim} in the mean claim. Allow for "
            "them with --next-level and --inflation."
        )
    question = "Do the trends in numbers and sizes of claims leave next year's total right?"
    yield Check("both trends", not total.fails(), detail, question)


def _precision(forecasts: list[Forecast]) -> Check:
    margin = 1.96 * np.linalg.norm([forecast.sampling_error for forecast in forecasts])
    season = sum(forecast.season for forecast in forecasts)
    is_precise = margin + abs(season) <= _WIDEST_MARGIN
    detail = f"By chance alone, the total premium could be {min(margin, 1):.0%} off."
    if season:
        detail += f" The season of a part year may have moved it by {as_change(season, 0)} too."
    if not is_precise:
        needed = "whole years, or more claims" if season else "more claims"
        detail += f" To bring that within {_WIDEST_MARGIN:.0%}, it takes {needed}."
    question, doubt = "Are there enough claims to set the total?", "the total premium is uncertain"
    return Check("precision", True if is_precise else None, detail, question, doubt)


def _money_year(fit: Fit) -> Iterator[Check]:
    """Check that the premiums are in next year's money, if a rate of inflation was stated."""
    basis = fit.severity.response.size_risk.basis if fit.severity else None
    if not (basis and basis.inflation and fit.portfolio.years):
        return
    following = fit.portfolio.years[-1] + 1
    gap = (1 + basis.inflation) ** (following - basis.money_year) - 1
    detail = f"The premiums are in {fit.money}."
    if basis.money_year != following:
        detail += (
            f" At your rate of inflation, next year's claims cost {as_change(gap)} on that. For "
            f"next year's premiums, give --money-year {following}."
        )
    question = "Will the premiums meet next year's prices?"
    doubt = "the premiums are not in next year's money"
    is_near = round(abs(gap), 9) <= _NEAR_MONEY
    yield Check("money year", True if is_near else None, detail, question, doubt)


def _year_priced(fit: Fit) -> Iterator[Check]:
    """Check that a few late rows do not move next year, where the premiums depend on the year."""
    portfolio = fit.portfolio
    inflation = fit.severity.response.size_risk.basis.inflation if fit.severity else 0
    if not (fit.response.is_timed or inflation) or portfolio.why_not_yearly():
        return
    exposure = portfolio.yearly.totals["exposure"].groupby(portfolio.yearly.year).sum()
    if exposure.iloc[-1] < STRAGGLERS * exposure.max():
        last, following = (portfolio.calendar.label(exposure.index[-1] + n) for n in (0, 1))
        detail = (
            f"{last} has under {STRAGGLERS:.0%} of a year's exposure, and yet it makes {following} "
            f"the next year. To price {last} itself, remove its rows."
        )
        question, doubt = "Is it clear which year is priced?", "the wrong year may be priced"
        yield Check("year priced", None, detail, question, doubt)


def _in_force(contents: Contents) -> Iterator[Check]:
    question = "Is it clear which policies will renew?"
    doubt = "the total premium may leave out policies that are still insured"
    for effect in contents.results_of(Effect).values():
        for warning in effect.warnings:
            yield Check("policies in force", None, warning, question, doubt)
