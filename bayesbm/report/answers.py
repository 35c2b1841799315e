"""What a pricing committee asks, answered in plain words and in money where there are amounts."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from bayesbm.checks.costs import CostCheck
from bayesbm.display import as_change, as_money, as_share
from bayesbm.errors import counted
from bayesbm.pricing.effect import Effect
from bayesbm.renewal.impact import STEEP_RISES
from bayesbm.renewal.summary import Renewal
from bayesbm.report.charge import Charge
from bayesbm.report.contents import Contents
from bayesbm.report.firmness import FirmTable
from bayesbm.report.tested_model import what_was_tested
from bayesbm.tables.firmness import FRAGILE
from bayesbm.tables.table import PremiumTable
from bayesbm.validation.backtest_summary import Backtest
from bayesbm.validation.present import HIGHER, LOWER

WHO_PAYS = "Who pays more"


@dataclass(frozen=True)
class Answer:
    topic: str
    # A few words to read first.
    short: str
    text: str


def answers(contents: Contents) -> list[Answer]:
    charge = contents.charge
    answered = list(Histories(charge).answers()) if charge else []
    if contents.fit:
        answered += [_adds_up(contents), _prediction(contents)]
    if renewals := contents.results_of(Renewal):
        answered += filter(None, [renewal_answer(next(iter(renewals.values())))])
    if not any(answer.topic == WHO_PAYS for answer in answered):
        answered += map(effect_answer, contents.results_of(Effect).values())
    for firm in contents.results_of(FirmTable).values():
        answered.append(_sureness(firm, charge.money if charge else None, contents))
    if charge and contents.fit:
        answered += _choices(charge, contents)
    return answered


@dataclass
class Histories:
    """The premiums that a table of claim counts charges a new policy, by its claim history."""

    charge: Charge

    @property
    def table(self) -> PremiumTable:
        return self.charge.table

    @property
    def money(self) -> float | None:
        return self.charge.money

    def _column(self, claims: int) -> pd.Series:
        """Return the relativities with this many claims, indexed by years, the newcomer first.

        The result is empty where the cells also differ by their amounts.
        """
        frame = self.table.frame
        rows = frame[(frame["claims"] == claims) | (frame["years"] == 0)]
        relativities = rows.set_index("years")["relativity"]
        return (
            relativities
            if relativities.index.is_unique and relativities.notna().all()
            else relativities[:0]
        )

    def _premium(self, points: float) -> str:
        return as_money(points * self.money / 100) if self.money else f"{points:.0f}"

    def _change(self, points: float, start: float) -> str:
        share = as_change(points / start - 1)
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
                f"{self._premium(clean[1])} without.{self._later(claimed - clean, years)}"
                f"{self._size()}"
            )
            yield Answer("What a claim costs", self._change(claimed[1], start), text)
        text = (
            f"A first year without claims takes it from {self._premium(start)} to "
            f"{self._premium(clean[1])}."
        )
        if years > 1:
            text += f" After {years} such years it pays {self._premium(clean[years])}."
        yield Answer("What a clean year earns", self._change(clean[1], start), text + self._reach())

    def _later(self, surcharges: pd.Series, years: int) -> str:
        if self.charge.counts.centre.autocorrelation[0] < 1:
            return " The surcharge fades as the claim grows older."
        if years < 2:
            return ""
        total = self._premium(surcharges.sum()) + ("" if self.money else " points")
        return f" Over {years} renewals, that claim costs it {total} in all."

    def _size(self) -> str:
        amount = self.charge.claim_amount
        return (
            f" That is for a claim of {as_money(amount)}, as amounts count too." if amount else ""
        )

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
    assert contents.fit and contents.tariff_check
    costs = next(iter(contents.results_of(CostCheck).values()), None)
    total = costs.findings[0] if costs else contents.tariff_check.total
    text = total.detail
    for effect in contents.results_of(Effect).values():
        if effect.is_in_money:
            all_policies = effect.frame.iloc[-1]
            text += (
                f" Next year's come to {as_money(all_policies['premium'])} in "
                f"{contents.fit.money}, for "
                f"{counted(all_policies['policies'], 'policy', 'policies')} insured all year."
            )
    passed, charge = total.passed, contents.own_charge
    if charge and not charge.is_net and charge.earned:
        text += f" As you have set it, the table earns {charge.earned} of the expected claims."
        passed = False if charge.falls_short else passed
    text += " Expenses and profit come on top."
    short = {True: "Yes", False: "No", None: "Not known"}[passed]
    return Answer("Does the book add up", short, text)


def _prediction(contents: Contents) -> Answer:
    topic, backtest = (
        "Did it predict better",
        next(iter(contents.results_of(Backtest).values()), None),
    )
    if backtest is None:
        text = "No year was held back to try it on, so this was not tested."
        assert contents.fit is not None
        if contents.fit.portfolio.why_not_yearly():
            text += " That takes at least two years of the same policies."
        return Answer(topic, "Not tested", text)
    contest, groups = backtest.contest, backtest.contest.groups.set_index("model_premium")
    if contest.is_empty:
        text = f"No policy of {backtest.label} had an earlier year, so no bonus or malus was tried."
        return Answer(topic, "Not tested", text)
    short, how = "About the same", "neither better nor worse, beyond chance, than"
    if contest.is_won:
        short, how = "Yes", "better than"
    elif contest.is_lost:
        short, how = "No", "worse than"
    if contest.lacks_costs:
        short = "Not known"
    subject = "who would cost most" if contest.money else "who would claim"
    text = f"Without seeing {backtest.label}, it predicted {subject} {how} {contest.reference}."
    for group, words in ((HIGHER, "more"), (LOWER, "less")):
        if group in groups.index:
            text += f" Those it charged over 10% {words} {_outcome(groups.loc[group])}."
    if not contest.is_present_tariff:
        text += " No present tariff was given (--present)."
    return Answer(topic, short, text + what_was_tested(backtest, contents))


def _outcome(group: pd.Series) -> str:
    if "cost" in group:
        cost, model, present = map(as_money, group[["cost", "cost_by_model", "cost_at_present"]])
        return f"cost {cost} in that year's money: it expected {model}, against {present}"
    return (
        f"had {group['claims']:,.0f} claims: it expected {group['expected_by_model']:,.0f}, "
        f"against {group['expected_at_present']:,.0f}"
    )


def _choices(charge: Charge, contents: Contents) -> Iterator[Answer]:
    """Yield an answer on what the user set and the data did not, such as a loading."""
    shorts, texts = [], []
    trend = charge.counts.fit.response.year_levels if charge.counts.fit else None
    if trend and trend.given is not None:
        shorts.append("next year's level")
        texts.append(f"All premiums assume {as_change(trend.given - 1)} on last year's claims.")
    if not charge.is_net:
        shorts.append("a loading or target")
        texts.append(
            "The table departs from the expected cost, by your --principle, --collective or "
            "--target. The checks, the scale and the calculator are of the expected cost. "
            f"To charge this, give price {charge.options}."
        )
    rules = {str(table.components[0].rule) for table in contents.results_of(PremiumTable).values()}
    if len(rules) > 1 and charge.is_from(contents.fit):
        shorts = shorts or ["several tables"]
        texts.append("The tables below are set in different ways. These answers follow the first.")
    if shorts:
        yield Answer("What you chose", " and ".join(shorts).capitalize(), " ".join(texts))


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
    if steep := sizes["policies"][sizes["size"].isin(STEEP_RISES)].sum():
        text += f" For {steep:,.0f} the rise is over 20%."
    if len(levels := renewal.tables.get("by factor", ())):
        large = levels[levels["policies"] >= 0.01 * policies]
        if len(large):
            worst = large.loc[large["change"].idxmax()]
            text += (
                f" {worst['factor']}={worst['level']} fares worst, at {as_change(worst['change'])}."
            )
    cash = f" from {as_money(before)} to {as_money(after)}," if renewal.is_in_money else ""
    text += f" The income moves{cash} by {as_change(after / before - 1)}."
    if renewal.assumed:
        text += (
            f" For {renewal.assumed:,} of the policies, that rests on assumed earlier years. Set "
            "those with --assume, or name a --column that has them."
        )
    return Answer(WHO_PAYS, f"{as_share(more / policies)} of policies", text)


def effect_answer(effect: Effect) -> Answer:
    all_policies, groups = effect.frame.iloc[-1], effect.frame[:-1]
    text = (
        f"Against the same tariff with no bonus or malus, {all_policies['pay_more']:,} of "
        f"{all_policies['policies']:,} policies pay more and {all_policies['pay_less']:,} pay less."
    )
    if effect.is_in_money:
        text += (
            f" The rises come to {as_money(all_policies['maluses'])} a year, and the discounts to "
            f"{as_money(all_policies['bonuses'])}."
        )
    listed = ", ".join(
        f"{as_change(group.change, 0)} with {group.claims.replace('0', 'no claims')}"
        for group in groups.itertuples()
    )
    text += f" On average it is {listed}."
    return Answer(
        WHO_PAYS,
        f"{as_share(all_policies['pay_more'] / all_policies['policies'])} of policies",
        text,
    )


def _sureness(table: FirmTable, money: float | None, contents: Contents) -> Answer:
    firmness = table.firmness
    text = (
        f"Within what the data allow, the table's premiums could move {firmness.in_words(money)}. "
        f"The base premium is 100 points. Least sure is {firmness.widest_in_words()}."
    )
    short = firmness.label.capitalize()
    if (
        firmness.label != FRAGILE
        and contents.tariff_check
        and contents.tariff_check.assumes_persistence
    ):
        short += ", if risk persists"
    return Answer("How sure the premiums are", short, text)
