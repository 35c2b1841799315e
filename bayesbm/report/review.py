"""Every check of a study, in words for a reader who is no statistician."""

from collections.abc import Iterator

from bayesbm.book.backtest_summary import Backtest
from bayesbm.checks import costs, tariff
from bayesbm.checks.data import data_checks
from bayesbm.checks.misses import Finding
from bayesbm.checks.verdict import Check, Verdict
from bayesbm.fitting.diagnostics import NO_SPREAD
from bayesbm.fitting.fit import Fit
from bayesbm.renewal.summary import INCOME_GAP, Renewal
from bayesbm.report.answers import what_was_tested
from bayesbm.report.contents import Contents
from bayesbm.report.table_checks import table_checks

# A model must trail by so many standard errors to fail, as several things are checked.
_WORSE = -3.0
_QUESTIONS = {
    "total claims": "Do the premiums cover the claims?",
    "factors": "Is each rating factor priced right?",
    "period": "Is each year priced right?",
    "exposure": "Do claims follow the time insured?",
    tariff.AFTER_CLAIMS: "Do claimants go on to claim as the table says?",
    tariff.BY_LAG: "Do differences between policyholders last as long as it says?",
    costs.TOTAL: "Do the premiums cover the cost?",
    "cost by factor": "Does each group pay for its cost?",
    "size and number of claims": "Does a claim cost the same, whether one has few or many?",
    "largest relativities": "Is every large surcharge earned?",
    "size distribution": "Are small and large claims as common as assumed?",
    "largest loss": "Is the cost spread over many claims?",
}
_UNBALANCED = "Do not charge the premiums in money: they do not add up to the book's cost."
_ASSUMED = "it is only assumed that past claims tell of future ones"


def verdict_on(contents: Contents) -> Verdict:
    checks = list(_of_fit(contents, contents.fit) if contents.fit else _without_data(contents))
    checks += map(_of_renewal, contents.results_of(Renewal).values())
    return Verdict.of(checks)


def _without_data(contents: Contents) -> Iterator[Check]:
    if contents.failures():
        yield _convergence(contents)
    detail = "They are stated assumptions or earlier fits, and were not checked against data here."
    yield Check("data", None, detail, "Do the models suit the book?", "no data were checked here")


def _of_fit(contents: Contents, fit: Fit) -> Iterator[Check]:
    yield from data_checks(fit.portfolio)
    yield _convergence(contents)
    yield _differences(fit)
    yield _counts(contents)
    found = contents.tariff_check
    assert found is not None
    yield from map(_asked, [found.total, *found.findings])
    if cost_checks := contents.results_of(costs.CostCheck):
        yield from map(_asked, next(iter(cost_checks.values())).findings)
    else:
        detail = "No claim amounts were fitted, so premiums are in claims. Give --amount for money."
        yield _asked(Finding(costs.TOTAL, None, detail))
    yield from _of_backtest(contents, fit)
    yield from table_checks(contents, fit)


def _asked(found: Finding) -> Check:
    question = _QUESTIONS.get(found.check, "Does the tariff hold?")
    if found.check.startswith("factor "):
        question = f'Is "{found.check.removeprefix("factor ")}" priced right?'
    stop = _UNBALANCED if found.check == costs.TOTAL else ""
    doubt = _ASSUMED if found.check == tariff.AFTER_CLAIMS else ""
    return Check(found.check, found.passed, found.detail, question, doubt, stop)


def _convergence(contents: Contents) -> Check:
    passed, detail = True, "It settled on one answer."
    if contents.failures():
        passed = False
        detail = (
            "The calculation did not settle. Give more --draws, or a simpler model in --families."
        )
    stop = "Do not price with this report: a fit failed its diagnostics."
    return Check("convergence", passed, detail, "Did the calculation settle?", stop=stop)


def _differences(fit: Fit) -> Check:
    more = "it takes more policies, or more years of each, with --policy and --period."
    passed: bool | None = True
    detail = "Their claims vary more than chance alone explains."
    if any(text.startswith(NO_SPREAD) for text in fit.warnings):
        passed = False
        detail = (
            "Beyond any rating factors, claims vary no more than chance explains. No option mends "
            f"that: {more}"
        )
    elif fit.structure.family.name == "poisson":
        passed = False
        detail = (
            "The model that was asked for takes all policyholders as alike. Leave out --families."
        )
    elif "poisson" in fit.rivals.standing:
        passed, detail = None, f"They seem to, but chance is not ruled out: {more}"
    stop = "Keep a flat premium: these data do not support a bonus-malus system."
    doubt = "it is not sure that policyholders differ in risk"
    return Check("differences", passed, detail, "Do policyholders differ in risk?", doubt, stop)


def _counts(contents: Contents) -> Check:
    assert contents.predictive is not None
    question, rows = "Are none, one or more claims as common as assumed?", contents.predictive.frame
    if not contents.predictive.warnings:
        return Check("claim counts", True, "The numbers of policies by claims agree.", question)
    worst = rows.loc[(rows["observed"] ** 0.5 - rows["expected"] ** 0.5).abs().idxmax()]
    detail = (
        f"{worst['observed']:,} policies have a claim count of {worst['claims']}, where "
        f"{worst['expected']:,.0f} are expected. See whether claims are listed twice "
        "(--claim-id), add --factors, or try other --families."
    )
    return Check("claim counts", False, detail, question)


def _of_backtest(contents: Contents, fit: Fit) -> Iterator[Check]:
    found = next(iter(contents.results_of(Backtest).values()), None)
    better, level = "Did it predict an unseen year well?", "Did it foresee an unseen year's total?"
    if found is None:
        detail = "No year was held back. That takes several years, with --policy and --period."
        if not fit.portfolio.why_not_yearly() and "policy" in fit.portfolio.origin["roles"]:
            detail = "No year was held back. A study does that with a [backtest] section."
        yield Check("prediction", None, detail, better)
        yield Check("level", None, "It needs such a year too.", level)
        return
    contest, detail = found.contest, f"In {found.label}, "
    passed: bool | None = not contest.claims.is_beyond(_WORSE)
    if contest.is_empty:
        passed, detail = None, f"{detail}no policy had an earlier year to be priced by."
    elif not passed:
        detail += (
            f"it predicted claims worse than {contest.reference}. Give the --factors that are "
            "missing, or start from the present rates with --tariff."
        )
    else:
        how = "better than" if contest.is_won else "about as well as"
        detail += f"it predicted claims {how} {contest.reference}."
    yield Check("prediction", passed, detail + what_was_tested(found, contents), better)
    misses = [
        f"{abs(excess):.0%} {'above' if excess > 0 else 'below'} the forecast in {period}"
        for period, excess in found.drifts.items()
    ]
    detail = f"In {found.label}, claims were within 5% of the forecast, or within chance."
    if misses:
        trend = (contents.priced_fit or fit).structure.trend
        is_set = trend and trend.given is not None
        advice = (
            ", also at the level that you set" if is_set else ": set its level with --next-level"
        )
        detail = (
            f"Claims were {', and '.join(misses)}. If they are all reported, next year can miss by "
            f"as much{advice}."
        )
    yield Check("level", not misses, detail, level)
    if contest.cost:
        is_worse = contest.cost.is_beyond(_WORSE)
        detail = f"In {found.label}, costs were predicted no worse than by one mean claim for all."
        if is_worse:
            detail = (
                f"In {found.label}, one mean claim for all predicted costs better. Use that, with "
                "--size-family gamma+flat."
            )
        yield Check("cost prediction", not is_worse, detail, "Did it predict that year's costs?")


def _of_renewal(renewal: Renewal) -> Check:
    question, ratio = "Does the renewal's income meet the expected cost?", renewal.income_to_cost
    if ratio is None:
        detail = "It takes rules with premiums, and a --fit."
        return Check("renewal income", None, detail, question)
    detail = f"On the class scale, next year's premiums are {ratio:.0%} of the expected cost."
    if not (passed := abs(ratio - 1) <= INCOME_GAP):
        detail += " Unless the base premium makes up for that, renew with --rebase balanced."
    return Check("renewal income", passed, detail, question)
