"""Every check of a study, in words for a reader who is no statistician."""

from collections.abc import Iterator

from bayesbm.checks import costs, tariff
from bayesbm.checks.combinations import CLAIMS, COSTS
from bayesbm.checks.data import data_checks
from bayesbm.checks.incomplete_years import FULLY_PAID, FULLY_REPORTED
from bayesbm.checks.misses import Finding
from bayesbm.checks.screening import NEW_POLICIES, UNUSED, Screening
from bayesbm.checks.surcharges import CLAIM_INCENTIVE, LARGEST_RELATIVITIES, Surcharges
from bayesbm.checks.verdict import Check, Verdict
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.model_warnings import NO_SPREAD
from bayesbm.renewal.summary import INCOME_GAP, Renewal
from bayesbm.report.contents import Contents
from bayesbm.report.prediction_checks import prediction_checks
from bayesbm.report.table_checks import table_checks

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
    CLAIMS.pairs: "Is each pair of factors priced right?",
    COSTS.pairs: "Does each pair of factors pay for its claim sizes?",
    CLAIMS.years: "Has each group kept its place in numbers of claims?",
    COSTS.years: "Has each group kept its place in claim sizes?",
    costs.BY_YEAR: "Has the mean claim stayed level?",
    FULLY_REPORTED: "Can the latest years be taken as fully reported?",
    FULLY_PAID: "Can the latest years be taken as fully paid?",
    UNUSED: "Does the model use every column that matters?",
    NEW_POLICIES: "Do new policies claim what they are charged for?",
    CLAIM_INCENTIVE: "Is reporting a claim never rewarded?",
    LARGEST_RELATIVITIES: "Is every large surcharge earned?",
    costs.DISTRIBUTION: "Do the claim sizes follow the model, as far as the premiums need?",
    "largest loss": "Is the cost spread over many claims?",
}
_UNBALANCED = "Do not charge the premiums in money: they do not add up to the book's cost."
_ASSUMED = "it is only assumed that past claims tell of future ones"


def verdict_on(contents: Contents) -> Verdict:
    checks = list(_of_fit(contents, contents.fit) if contents.fit else _without_data(contents))
    checks += map(_of_renewal, contents.results_of(Renewal).values())
    screenings = contents.results_of(Screening).values()
    return Verdict.of(checks, [name for screening in screenings for name in screening.excluded])


def _without_data(contents: Contents) -> Iterator[Check]:
    if contents.failures():
        yield _convergence(contents)
    detail = "They are stated assumptions or earlier fits, and were not checked against data here."
    yield Check("data", None, detail, "Do the models suit the book?", "no data were checked here")


def _of_fit(contents: Contents, fit: Fit) -> Iterator[Check]:
    yield from data_checks(fit.portfolio)
    yield _convergence(contents)
    yield _differences(fit)
    yield _counts(contents, fit)
    tariff_check = contents.tariff_check
    assert tariff_check is not None
    yield from map(_asked, [tariff_check.total, *tariff_check.findings])
    if cost_checks := contents.results_of(costs.CostCheck):
        findings = next(iter(cost_checks.values())).findings
        yield from (_asked(_as_charged(finding, contents)) for finding in findings)
    else:
        detail = "No claim amounts were fitted, so premiums are in claims. Give --amount for money."
        yield _asked(Finding(costs.TOTAL, None, detail))
        yield _asked(Surcharges.of_counts(fit).largest())
    for screening in contents.results_of(Screening).values():
        yield from map(_asked, screening.findings)
    yield from prediction_checks(contents, fit)
    yield from table_checks(contents, fit)


def _as_charged(finding: Finding, contents: Contents) -> Finding:
    """Return the finding, turning a failed check of the size distribution into a pass if harmless.

    The failure is harmless if every table prices claim sizes by the net premium, with no loading.
    """
    charges = filter(None, (section.charge for section in contents.sections))
    if finding.check != costs.DISTRIBUTION or finding.passed is not False:
        return finding
    if any(charge.sizes and not charge.sizes.rule.is_net for charge in charges):
        return finding
    miss = finding.detail.partition(costs.FOR_LOADINGS)[0]
    return Finding(finding.check, True, f"{miss}No premium here rests on that, as none is loaded.")


def _asked(finding: Finding) -> Check:
    question = _QUESTIONS.get(finding.check, "Does the tariff hold?")
    if finding.check.startswith("factor "):
        question = f'Is "{finding.check.removeprefix("factor ")}" priced right?'
    stop = _UNBALANCED if finding.check == costs.TOTAL else ""
    doubt = _ASSUMED if finding.check == tariff.AFTER_CLAIMS else ""
    return Check(finding.check, finding.passed, finding.detail, question, doubt, stop)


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
    elif fit.response.family.name == "poisson":
        passed = False
        detail = (
            "The model that was asked for takes all policyholders as alike. Leave out --families."
        )
    elif "poisson" in fit.rivals.standing:
        passed, detail = None, f"They seem to, but chance is not ruled out: {more}"
    stop = "Keep a flat premium: these data do not support a bonus-malus system."
    doubt = "it is not sure that policyholders differ in risk"
    return Check("differences", passed, detail, "Do policyholders differ in risk?", doubt, stop)


def _counts(contents: Contents, fit: Fit) -> Check:
    question, check = "Are none, one or more claims as common as assumed?", contents.predictive
    assert check is not None
    if (worst := check.worst_miss()) is None:
        detail = f"The numbers of {check.unit} by claims agree, within chance or within 5%."
        return Check("claim counts", True, detail, question)
    repeats = " (--claim-id)" if fit.portfolio.origin["options"].get("claim_date") else ""
    detail = (
        f"{worst['observed']:,} {check.unit} have a claim count of {worst['claims']}, where "
        f"{worst['expected']:,.0f} are expected. See whether claims are listed twice{repeats}, or "
        "whether --factors are missing."
    )
    return Check("claim counts", False, detail, question)


def _of_renewal(renewal: Renewal) -> Check:
    question, ratio = "Does the renewal's income meet the expected cost?", renewal.income_to_cost
    if ratio is None:
        detail = "It takes rules with premiums, and a --fit."
        return Check("renewal income", None, detail, question)
    detail = f"On the class scale, next year's premiums are {ratio:.0%} of the expected cost."
    if not (passed := abs(ratio - 1) <= INCOME_GAP):
        detail += " Unless the base premium makes up for that, renew with --rebase balanced."
    return Check("renewal income", passed, detail, question)
