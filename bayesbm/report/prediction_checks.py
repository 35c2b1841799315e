"""The checks that look at next year: the backtest, the sampling error and the money's year."""

from collections.abc import Iterator

import numpy as np

from bayesbm.book.backtest_summary import Backtest
from bayesbm.checks.costs import CostCheck
from bayesbm.checks.misses import MATERIAL
from bayesbm.checks.verdict import Check
from bayesbm.display import as_change
from bayesbm.fitting.fit import Fit
from bayesbm.model.size_structure import SizeStructure
from bayesbm.report.contents import Contents
from bayesbm.report.tested_model import what_was_tested

# The most that a 95% interval of the total premium may reach to either side.
_WIDEST_MARGIN = 0.1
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
    yield _precision(contents)
    yield from _money_year(fit)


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


def _level(backtest: Backtest, fit: Fit) -> tuple[bool, str]:
    if not backtest.drifts:
        return True, f"In {backtest.label}, claims were {_WITHIN}."
    trend = fit.structure.trend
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
    yield Check("cost level", not backtest.cost_drifts, detail, question)
    detail = f"In {label}, costs were predicted no worse than by one mean claim for all."
    if gain.is_worse:
        detail = (
            f"In {label}, one mean claim for all predicted costs better. Use that, with "
            "--size-family gamma+flat."
        )
    yield Check("cost prediction", not gain.is_worse, detail, "Did it predict that year's costs?")


def _precision(contents: Contents) -> Check:
    assert contents.tariff_check is not None
    errors = [check.relative_error for check in contents.results_of(CostCheck).values()][:1]
    margin = 1.96 * np.linalg.norm([contents.tariff_check.relative_error, *errors])
    is_precise = margin <= _WIDEST_MARGIN
    detail = f"By chance alone, the total premium could be {min(margin, 1):.0%} off."
    if not is_precise:
        detail += f" To bring that within {_WIDEST_MARGIN:.0%}, it takes more claims."
    question, doubt = "Are there enough claims to set the total?", "the total premium is uncertain"
    return Check("precision", True if is_precise else None, detail, question, doubt)


def _money_year(fit: Fit) -> Iterator[Check]:
    """Only a stated rate of inflation tells what next year's money is worth."""
    structure = fit.severity.structure if fit.severity else None
    if not (
        isinstance(structure, SizeStructure) and structure.basis.inflation and fit.portfolio.years
    ):
        return
    basis, following = structure.basis, fit.portfolio.years[-1] + 1
    gap = (1 + basis.inflation) ** (following - basis.money_year) - 1
    detail = f"The premiums are in {fit.money}."
    if basis.money_year != following:
        detail += (
            f" At your rate of inflation, next year's claims cost {as_change(gap)} on that. For "
            f"next year's premiums, give --money-year {following}."
        )
    question = "Will the premiums meet next year's prices?"
    doubt = "the premiums are not in next year's money"
    is_near = round(abs(gap), 9) <= MATERIAL
    yield Check("money year", True if is_near else None, detail, question, doubt)
