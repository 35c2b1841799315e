"""What a pricing committee asks, answered in plain words and in money where there are amounts."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesbm.book.backtest_summary import Backtest
from bayesbm.book.effect import Effect
from bayesbm.book.present import HIGHER, LOWER
from bayesbm.checks.costs import CostCheck
from bayesbm.display import as_money, as_share
from bayesbm.errors import counted
from bayesbm.families.ageing import AgeingGamma
from bayesbm.families.history import NEWCOMER
from bayesbm.fitting.draws import sizes_beside
from bayesbm.renewal.summary import Renewal
from bayesbm.report.contents import Contents
from bayesbm.report.firmness import FirmTable
from bayesbm.tables.components import Severity
from bayesbm.tables.firmness import FRAGILE
from bayesbm.tables.table import PremiumTable

WHO_PAYS = "Who pays more"


@dataclass(frozen=True)
class Answer:
    topic: str
    # A few words to read first.
    short: str
    text: str


def _signed(change: float, decimals: int = 1) -> str:
    return f"{change:+.{decimals}%}".replace("-", "−")


def answers(contents: Contents) -> list[Answer]:
    table = contents.leading_table
    history = Histories(table) if table else None
    found = list(history.answers()) if history else []
    if contents.fit:
        found += [_adds_up(contents), _prediction(contents)]
    if renewals := contents.results_of(Renewal):
        found += filter(None, [renewal_answer(next(iter(renewals.values())))])
    if not any(own.topic == WHO_PAYS for own in found):
        found += map(effect_answer, contents.results_of(Effect).values())
    for firm in contents.results_of(FirmTable).values():
        found.append(_sureness(firm, history.money if history else None, contents))
    return found


@dataclass
class Histories:
    """What a table of claim counts does to one new policy."""

    table: PremiumTable

    @cached_property
    def money(self) -> float | None:
        """The premium that has relativity 100."""
        counts, *sizes = self.table.components
        first, fit = self.table.frame.iloc[0], counts.draws.fit
        premium = 100 * first["premium"] / first["relativity"]
        if not sizes:
            if not (fit and fit.severity):
                return None
            severity = Severity(sizes_beside(fit, counts.draws), None, None, by_claim=True)
            size = severity.component(counts.rule, NEWCOMER)
            premium *= size.draws.estimate(size.values)[0]
        return float(premium) if np.isfinite(premium) else None

    def _column(self, claims: int) -> pd.Series:
        """By years, and with the newcomer first. Empty where the cells differ by their amounts."""
        frame = self.table.frame
        rows = frame[(frame["claims"] == claims) | (frame["years"] == 0)]
        found = rows.set_index("years")["relativity"]
        return found if found.index.is_unique and found.notna().all() else found[:0]

    def _premium(self, points: float) -> str:
        return as_money(points * self.money / 100) if self.money else f"{points:.0f}"

    def _change(self, points: float, start: float) -> str:
        share = _signed(points / start - 1)
        return f"{share}, or {self._premium(abs(points - start))}" if self.money else share

    def answers(self) -> Iterator[Answer]:
        clean, claimed = self._column(0), self._column(1)
        if len(clean) < 2:
            return
        start, years = clean[0], int(clean.index[-1])
        unit = "a year" if self.money else "points"
        whom = f" with {self.table.segment}" if self.table.segment else ""
        if len(claimed) > 1:
            text = (
                f"A new policy{whom} pays {self._premium(start)} {unit}. After one claim in its "
                f"first year it pays {self._premium(claimed[1])}, against "
                f"{self._premium(clean[1])} without. {self._later(claimed - clean, years)}"
            )
            yield Answer("What a claim costs", self._change(claimed[1], start), text.strip())
        text = (
            f"A first year without claims takes it from {self._premium(start)} to "
            f"{self._premium(clean[1])}."
        )
        if years > 1:
            text += f" After {years} such years it pays {self._premium(clean[years])}."
        yield Answer("What a clean year earns", self._change(clean[1], start), text + self._reach())

    def _later(self, surcharges: pd.Series, years: int) -> str:
        model = self.table.components[0].draws.centre
        if isinstance(model, AgeingGamma):
            return "The surcharge fades as the claim grows older."
        if years < 2:
            return ""
        total = self._premium(surcharges.sum()) + ("" if self.money else " points")
        return f"Over {years} renewals, that claim costs it {total} in all."

    def _reach(self) -> str:
        frame = self.table.frame
        if "extrapolated" not in frame:
            return ""
        seen = frame["years"][~frame["extrapolated"]].max()
        if not seen < frame["years"].max():
            return ""
        return (
            f" The data hold too few histories of over {counted(int(seen), 'year')} to show that."
        )


def _adds_up(contents: Contents) -> Answer:
    assert contents.tariff_check is not None
    costs = next(iter(contents.results_of(CostCheck).values()), None)
    found = costs.findings[0] if costs else contents.tariff_check.total
    text = found.detail
    for effect in contents.results_of(Effect).values():
        if effect.is_in_money:
            every = effect.frame.iloc[-1]
            text += (
                f" Next year's come to {as_money(every['premium'])}, for "
                f"{counted(every['policies'], 'policy', 'policies')} insured all year."
            )
    table = contents.own_table
    if table and not table.components[0].rule.is_net:
        for earned in table.tables["balance"]["premium_to_claims"].tail(1).dropna():
            text += f" With its loading, the table earns {earned:.0%} of the claims."
    text += " Expenses and profit come on top."
    short = {True: "Yes", False: "No", None: "Not known"}[found.passed]
    return Answer("Does the book add up", short, text)


def _prediction(contents: Contents) -> Answer:
    topic, found = "Did it predict better", next(iter(contents.results_of(Backtest).values()), None)
    if found is None:
        text = "No year was held back to try it on, so this was not tested."
        assert contents.fit is not None
        if contents.fit.portfolio.why_not_yearly():
            text += " That takes at least two years of the same policies."
        return Answer(topic, "Not tested", text)
    contest, groups = found.contest, found.contest.groups.set_index("model_premium")
    short, how = "About the same", "neither better nor worse, beyond chance, than"
    if contest.is_won:
        short, how = "Yes", "better than"
    elif contest.is_lost:
        short, how = "No", "worse than"
    text = f"Without seeing {found.label}, it predicted who would claim {how} {contest.reference}."
    for group, words in ((HIGHER, "more"), (LOWER, "less")):
        if group in groups.index:
            own = groups.loc[group]
            text += (
                f" Those it charged over 10% {words} had {own['claims']:,.0f} claims: it expected "
                f"{own['expected_by_model']:,.0f}, against {own['expected_at_present']:,.0f}."
            )
    if not contest.is_present_tariff:
        text += " No present tariff was given (--present)."
    return Answer(topic, short, text)


def renewal_answer(renewal: Renewal) -> Answer | None:
    if renewal.income_before is None or renewal.income_after is None:
        return None
    before, after = renewal.income_before, renewal.income_after
    classes, sizes = renewal.tables["by class"], renewal.tables["by size"]
    policies, less, more = classes[["policies", "pay_less", "pay_more"]].sum()
    scale = "onto the new scale" if "mapping" in renewal.tables else "on the present scale"
    text = (
        f"At renewal {scale}, {more:,.0f} of {policies:,.0f} policies pay more than "
        f"this year and {less:,.0f} pay less."
    )
    if steep := sizes["policies"][sizes["size"].isin(["rises 20 to 50%", "rises over 50%"])].sum():
        text += f" For {steep:,.0f} the rise is over 20%."
    if len(levels := renewal.tables.get("by factor", ())):
        large = levels[levels["policies"] >= 0.01 * policies]
        if len(large):
            own = large.loc[large["change"].idxmax()]
            text += f" {own['factor']}={own['level']} fares worst, at {_signed(own['change'])}."
    cash = f" from {as_money(before)} to {as_money(after)}," if renewal.is_in_money else ""
    text += f" The income moves{cash} by {_signed(after / before - 1)}."
    return Answer(WHO_PAYS, f"{as_share(more / policies)} of policies", text)


def effect_answer(effect: Effect) -> Answer:
    every, groups = effect.frame.iloc[-1], effect.frame[:-1]
    text = (
        f"Against the same tariff with no bonus or malus, {every['pay_more']:,} of "
        f"{every['policies']:,} policies pay more and {every['pay_less']:,} pay less."
    )
    if effect.is_in_money:
        text += (
            f" The rises come to {as_money(every['maluses'])} a year, and the discounts to "
            f"{as_money(every['bonuses'])}."
        )
    listed = ", ".join(
        f"{_signed(own.change, 0)} with {own.claims.replace('0', 'no claims')}"
        for own in groups.itertuples()
    )
    text += f" On average it is {listed}."
    return Answer(WHO_PAYS, f"{as_share(every['pay_more'] / every['policies'])} of policies", text)


def _sureness(table: FirmTable, money: float | None, contents: Contents) -> Answer:
    firmness = table.firmness
    text = (
        f"Within what the data allow, the table's premiums could move {firmness.in_words(money)}. "
        f"A new policy has 100 points. Least sure is {firmness.widest_in_words()}."
    )
    short = firmness.label.capitalize()
    if (
        firmness.label != FRAGILE
        and contents.tariff_check
        and contents.tariff_check.assumes_persistence
    ):
        short += ", if risk persists"
    return Answer("How sure the premiums are", short, text)
