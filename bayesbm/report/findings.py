"""The report's first screen, and what `run` prints. No term of art stands here."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from bayesbm.checks.costs import CostCheck
from bayesbm.checks.incomplete_years import FULLY_PAID, FULLY_REPORTED, Completeness
from bayesbm.checks.screening import Screening
from bayesbm.checks.verdict import CARE, ENDORSED, STOP, Check, Verdict
from bayesbm.display import as_money, format_number
from bayesbm.errors import counted
from bayesbm.experts.pooling import PooledExperts
from bayesbm.group_credibility.buhlmann_straub import Credibility
from bayesbm.pricing.effect import Effect
from bayesbm.renewal.class_claims import finding_on
from bayesbm.renewal.judging import JudgedScale
from bayesbm.renewal.summary import Renewal
from bayesbm.report.answers import Answer, answers, effect_answer, renewal_answer
from bayesbm.report.contents import Contents
from bayesbm.report.review import verdict_on
from bayesbm.report.table_checks import FIRMNESS
from bayesbm.scales.scale import ScaleComparison
from bayesbm.scales.search.summary import RuleSearch
from bayesbm.scales.summary import ClassScale
from bayesbm.sensitivity.analysis import Sensitivity

_MOST_FAILURES = 3


@dataclass(frozen=True)
class Findings:
    verdict: Verdict
    advice: str
    # The checks that the advice rests on, the gravest first.
    reasons: list[Check]
    answers: list[Answer]
    # The topic and the finding of other steps.
    others: list[tuple[str, str]]

    @classmethod
    def of(cls, contents: Contents) -> "Findings":
        verdict = verdict_on(contents)
        failed = sorted((check for check in verdict.checks if check.passed is False), key=_urgency)
        unproven = [check for check in verdict.checks if check.doubt and check.passed is None]
        advice = _advice(verdict, failed, unproven)
        # How firm the table is has an answer of its own.
        reasons = failed + [check for check in unproven if check.check != FIRMNESS]
        return cls(verdict, advice, reasons, answers(contents), list(_others(contents)))

    @property
    def main_reasons(self) -> list[Check]:
        """The reasons for the verdict, with only as many failures as fit on the first screen."""
        failed = [check for check in self.reasons if check.passed is False]
        return failed[:_MOST_FAILURES] + self.reasons[len(failed) :]

    def rows(self) -> list[tuple[str, str]]:
        return [
            ("What to do", self.advice),
            ("Verdict", f"{self.verdict.status.capitalize()}. Checks: {self.verdict.tally()}."),
            *(
                ("Not shown", f"{check.question} Not known. {check.detail}")
                if check.passed is None
                else ("Failed check", f"{check.question} No. {check.detail}")
                for check in self.reasons
            ),
            *((answer.topic, f"{answer.short}. {answer.text}") for answer in self.answers),
            *self.others,
        ]


def _urgency(check: Check) -> tuple[bool, bool]:
    """Return a sort key that puts first the checks that forbid pricing.

    Incomplete years come next, as they make other checks fail too.
    """
    return not check.stop, check.check not in (FULLY_REPORTED, FULLY_PAID)


def _advice(verdict: Verdict, failed: list[Check], unproven: list[Check]) -> str:
    if verdict.status == STOP:
        return failed[0].stop
    if verdict.status == ENDORSED:
        limit = ", and not on those that were not possible"
        return (
            "Take the table forward as the basis of the tariff. That rests on the checks that it "
            f"passed{'' if all(check.passed for check in verdict.checks) else limit}."
        )
    doubts = [check.doubt for check in unproven]
    if verdict.status == CARE:
        also = f" Also, {', and '.join(doubts)}." if doubts else ""
        count = counted(len(failed), "check")
        return f"Use the premiums with care, as {count} failed. Mend what you can first.{also}"
    if any(check.check == "data" for check in unproven):
        return "Check that the models suit your book before you price: no data were checked here."
    why = ", and ".join(doubts)
    return f"Treat the table as a proposal, and not yet as a tariff. No check failed, but {why}."


def _others(contents: Contents) -> Iterator[tuple[str, str]]:
    yield from _basis(contents)
    first = contents.first_table
    if first and not first.components[0].draws.centre.outcome.counts:
        yield "Table", f"A new policy pays {as_money(first.frame['premium'][0])} a claim."
    for name, pool in list(contents.results_of(PooledExperts).items())[:1]:
        premium = format_number(float(pool.frame["premium"][0]))
        yield "Experts", f"{name}: with the opinions pooled, a new policy's premium is {premium}."
    if any(map(renewal_answer, list(contents.results_of(Renewal).values())[:1])):
        # The renewal has taken its place among the answers.
        for effect in contents.results_of(Effect).values():
            yield "Under the table", effect_answer(effect).text
    if not contents.fit:
        yield from map(_on_bounds, list(contents.results_of(Sensitivity).values())[:1])
    for name, scale in list(contents.results_of(ClassScale).items())[:1]:
        yield "Class scale", _on_scale(name, scale)
    for scales in contents.results_of(ScaleComparison).values():
        yield "Scales", f"Of those compared, {scales.best} comes closest to each policy's own risk."
    for search in contents.results_of(RuleSearch).values():
        yield "Best rules", _on_search(search)
    for judged in contents.results_of(JudgedScale).values():
        yield "Scale and claims", finding_on(judged.frame)
    for position, (name, renewal) in enumerate(contents.results_of(Renewal).items()):
        if (answer := renewal_answer(renewal)) is None:
            yield "Renewal", f"{counted(renewal.policies, 'policy', 'policies')} have a next class."
        elif position:
            yield "Renewal", f"{name}: {answer.text}"
        if "claims by class" in renewal.tables and not position:
            yield "Present scale", finding_on(renewal.tables["claims by class"])
    for groups in contents.results_of(Credibility).values():
        low, high = map(format_number, groups.frame["premium"].agg(["min", "max"]))
        usual = format_number(groups.collective)
        yield "Groups", f"The groups' premiums run from {low} to {high}, around {usual}."


def _basis(contents: Contents) -> Iterator[tuple[str, str]]:
    """Yield a heading and a sentence for each assumption that all the premiums share.

    These are the price level of the money, the completeness of the latest years, and the columns
    that were excluded.
    """
    sizes = contents.charge.sizes if contents.charge else None
    priced_with = sizes.draws.fit if sizes else contents.fit and contents.fit.severity
    if priced_with:
        yield "Money", f"The premiums here are in {priced_with.money}."
    costs = (check.findings for check in contents.results_of(CostCheck).values())
    counts = contents.tariff_check.findings if contents.tariff_check else []
    for finding in itertools.chain(counts, *costs):
        # A failure is already among the reasons.
        if isinstance(finding, Completeness) and finding.passed:
            yield "The latest years", finding.detail
    for screening in contents.results_of(Screening).values():
        if screening.excluded:
            listed = ", ".join(screening.excluded)
            yield "Left out on purpose", f"{listed}. The premiums ignore what that tells of risk."


def _on_bounds(bounds: Sensitivity) -> tuple[str, str]:
    verdicts = bounds.frame["verdict"][1:] if len(bounds.frame) > 1 else bounds.frame["verdict"]
    return "If the assumptions are wrong", (
        f"In the first test, {(verdicts == 'needs care').sum()} of {(verdicts != '').sum()} "
        f"premiums move by over {bounds.robust_rs:g}%."
    )


def _on_scale(name: str, scale: ClassScale) -> str:
    low, high = scale.frame["relativity"].agg(["min", "max"])
    earned = scale.tables["balance"]["premium_to_claims"][0]
    subject = "" if name == "Class scale" else f"{name}. "
    subject += "As given" if scale.is_given else "With premiums set to follow the risk"
    return (
        f"{subject}, the classes pay from {low:.0f}% to {high:.0f}% of the base premium, "
        f"which covers {earned:.1%} of the expected claims."
    )


def _on_search(search: RuleSearch) -> str:
    best = search.frame.iloc[0]
    return (
        f"The best rules of {best['classes']} classes capture {best['explained']:.1%} of the "
        "differences in risk that the rating factors leave."
    )
