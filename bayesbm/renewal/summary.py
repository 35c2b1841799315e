"""The tables and the words that describe a renewal."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesbm.display import format_number
from bayesbm.errors import InputError, counted
from bayesbm.portfolio.in_force import LAPSED
from bayesbm.portfolio.reconciliation import summary_of
from bayesbm.renewal import moving
from bayesbm.renewal.class_claims import ClassClaims, notes_on
from bayesbm.renewal.outlook import Course
from bayesbm.renewal.renewer import Renewer, Tally, Terms
from bayesbm.renewal.terms import Offer
from bayesbm.result import Result

# How far from 1 a ratio of incomes may be without a warning.
INCOME_GAP = 0.1
_RARE = 0.01


@dataclass(repr=False, eq=False, kw_only=True)
class Renewal(Result):
    """Next year's classes, and who wins and loses.

    Attributes
    ----------
    policies : int
        How many policies were renewed.
    path : Path or None
        The file that has them all, if the rows are only the first.
    income_before, income_after : float or None
        With every policy insured for one year, at its a priori premium, or without one at 1.
    """

    policies: int
    path: Path | None
    income_before: float | None = None
    income_after: float | None = None
    # With a fit: `income_after` over the expected cost, and whether the incomes are in money.
    income_to_cost: float | None = None
    is_in_money: bool = False
    # The policies whose class or relativity rests on an assumed memory.
    assumed: int = 0


@dataclass
class Summary:
    renewer: Renewer
    offer: Offer
    terms: Terms
    tally: Tally
    level: float

    def with_doubts(self, batches: Iterator[pa.Table], warnings: list[str]) -> Iterator[pa.Table]:
        """Yield the batches, and after the last one add the renewal's warnings to `warnings`.

        A workbook needs its warnings before it is closed.
        """
        yield from batches
        warnings += [*self._doubts(), *self.renewer.years.counting.warnings]

    def result(
        self, frame: pd.DataFrame, path: Path | None, years: int, warnings: list[str]
    ) -> Renewal:
        classed, totals, terms = self.renewer.years.classed, self.tally.totals, self.terms
        title = f"Renewal of {classed.book.name} under {terms.old.name}"
        title += f", onto {terms.new.name}" if self.offer.new else ""
        renewal = Renewal(title, frame, {}, [], warnings, policies=totals.rows, path=path)
        renewal.assumed = totals.assumed
        if self.tally.impact:
            renewal.income_before, renewal.income_after = self.tally.impact.income
            if pricer := self.renewer.pricer:
                renewal.income_to_cost = renewal.income_after / totals.expected_cost
                renewal.is_in_money = pricer.sizes is not None
            renewal.tables = {"income": self._income(), **self.tally.impact.tables()}
            renewal.notes += self._on_income(renewal.tables["by class"])
            self._add_years(renewal, years)
        if self.offer.new:
            renewal.tables["mapping"] = moving.mapping_table(
                terms.old, terms.new, terms.moved, totals.policies
            )
        renewer = self.renewer
        claims = ClassClaims.of(renewer.replay, terms.old, renewer.pricer, renewer.years)
        if claims.sums["claims"].any():
            table = renewal.tables["claims by class"] = claims.table(self.level)
            renewal.notes += notes_on(table, classed, self.renewer.pricer is not None, self.level)
            renewal.warnings += claims.warnings
        reconciliation, set_aside = classed.book.reconcile(totals.used)
        renewal.tables["reconciliation"] = reconciliation
        if len(set_aside):
            renewal.tables["set aside"] = set_aside
        count = f"{counted(totals.rows, 'policy', 'policies')} renewed."
        count += "" if "policy" in classed.book.roles else " They are named by their row."
        count += f" All are in {path.name}; the first are shown." if path else ""
        renewal.notes += [count, *self._on_memories(), *self._on_counting()]
        renewal.notes += [*classed.notes, *self.renewer.years.notes]
        renewal.notes += [
            *dict.fromkeys(self.offer.notes),
            *classed.book.notes,
            summary_of(reconciliation),
        ]
        return renewal

    def _income(self) -> pd.DataFrame:
        assert self.tally.impact and self.terms.old.premiums is not None
        totals, (before, after) = self.tally.totals, self.tally.impact.income
        stages = {"this year": before}
        if self.offer.new or self.offer.keep_income:
            stages["next year, on the present scale"] = totals.after @ self.terms.old.premiums / 100
        if self.terms.max_increase is not None:
            stages["next year, without the cap"] = after + totals.forgone
        stages["next year"] = after
        if self.renewer.pricer:
            stages["next year's expected cost"] = totals.expected_cost
        frame = pd.DataFrame({"stage": list(stages), "income": list(stages.values())})
        relativity = 100 * frame["income"] / totals.before.sum()
        return frame.assign(mean_relativity=relativity, change=frame["income"] / before - 1)

    def _on_income(self, by_class: pd.DataFrame) -> Iterator[str]:
        assert self.tally.impact
        totals, pricer = self.tally.totals, self.renewer.pricer
        before, after = self.tally.impact.income
        policies, less, more = by_class[["policies", "pay_less", "pay_more"]].sum()
        text = (
            f"{less / policies:.1%} of the policies pay less and {more / policies:.1%} pay more. "
            f"The income goes from {format_number(before)} to {format_number(after)}, by "
            f"{after / before - 1:+.1%}."
        )
        if (cap := self.terms.max_increase) is not None:
            text += (
                f" The cap of {100 * cap:g}% holds back "
                f"{counted(round(totals.capped), 'policy', 'policies')} and costs "
                f"{format_number(totals.forgone)}, or "
                f"{totals.forgone / (after + totals.forgone):.1%} of the income without it."
            )
        yield text
        unit = "base premiums of 1 a policy"
        if pricer:
            unit = pricer.fit.money if pricer.sizes else "claims"
            unit += ", at next year's a priori premiums"
        elif "tariff" in self.renewer.years.classed.book.roles:
            unit = "the unit of the tariff"
        if self.renewer.years.classed.paid:
            assert self.terms.old.premiums is not None
            share = 100 * before / (totals.before @ self.terms.old.premiums)
            yield f"The relativities that are paid now are {share:.1%} of their classes'."
        yield f"Both incomes are in {unit}, with every policy insured for one year."
        if pricer:
            yield (
                "expected_cost is the net premium of price. It rests on the book's claims, and "
                "not on the class."
            )
            yield from pricer.timeline.notes

    def _add_years(self, renewal: Renewal, years: int) -> None:
        if not self.tally.outlook:
            if years > 1:
                renewal.notes.append("The income of later years needs a --fit.")
            return
        terms, totals, shares = self.terms, self.tally.totals, self._kind_shares()
        assert terms.old.premiums is not None
        kinds = {kind: share for kind, share in shares.items() if kind in terms.new.all_kinds}
        courses = [Course(terms.new.name, terms.new, terms.moved, kinds)]
        first_years = [
            (terms.new.name, 0, renewal.income_before),
            (terms.new.name, 1, renewal.income_after),
        ]
        if self.offer.new:
            name = f"{terms.old.name}, as it is"
            courses.append(Course(name, terms.old, np.arange(len(terms.moved)), shares))
            first_years += [
                (name, 0, renewal.income_before),
                (name, 1, totals.after @ terms.old.premiums / 100),
            ]
        try:
            later = self.tally.outlook.table(courses, years, self.level)
        except InputError as error:
            renewal.warnings.append(f"There is no income for later years. {error}")
            return
        first = pd.DataFrame([(*row, row[2], row[2]) for row in first_years], columns=later.columns)
        both = pd.concat([first, later])
        table = pd.concat(
            [both[both["rules"] == course.name] for course in courses], ignore_index=True
        )
        table["mean_relativity"] = 100 * table["income"] / totals.before.sum()
        renewal.tables["income by year"] = table
        income, low, high = (format_number(float(value)) for value in later.iloc[years - 2, 2:])
        renewal.notes[0] += f" In {years} years it is {income} ({low} to {high})."
        renewal.notes.append(
            "Later years are of these same policies at the same a priori premiums: nobody joins or "
            "leaves, and no increase is capped. Their intervals are for the fit, for what the "
            "classes show of the risk, and for chance."
        )

    def _kind_shares(self) -> dict[str, float]:
        classed = self.renewer.years.classed
        if not classed.kinds:
            return {}
        listed = ", ".join(
            f"sum({sql}) / greatest(sum(claims), 1)" for sql in classed.kinds.values()
        )
        shares = classed.book.database.row(f"SELECT {listed} FROM {classed.book.rows}")
        return dict(zip(classed.kinds, shares, strict=True))

    def _on_memories(self) -> Iterator[str]:
        totals, assumed = self.tally.totals, self.renewer.replay.assumed
        if totals.unsure:
            listed = " and ".join(f"{name} = {value}" for name, value in assumed.items())
            yield (
                f"For {counted(totals.unsure, 'policy', 'policies')}, neither a column nor the "
                f"history tells all that the rules remember, and {listed} is assumed before their "
                f"first year. That decides a class or a relativity for {totals.assumed:,}, which "
                "are marked as assumed."
            )
        elif assumed:
            yield (
                "The columns or the history tell all that the rules remember, so nothing is "
                "assumed."
            )
        old = [memory.name for memory in self.terms.old.memories]
        if fresh := [
            f"{m.name} = {m.on_transfer}" for m in self.terms.new.memories if m.name not in old
        ]:
            yield f"Under {self.terms.new.name}, every policy starts with {' and '.join(fresh)}."

    def _on_counting(self) -> Iterator[str]:
        totals, rules = self.tally.totals, self.terms.old
        if totals.delayed:
            yield (
                f"The late claims of {counted(totals.delayed, 'policy', 'policies')} count at the "
                "next renewal, which reads them from next_delayed_claims or from this year's rows."
            )
        if totals.short:
            yield (
                f"For {counted(totals.short, 'policy', 'policies')} without claims, the class "
                f"stays, as a bonus needs {counted(rules.least_months, 'month')} of cover."
            )

    def _doubts(self) -> Iterator[str]:
        totals, terms, name = self.tally.totals, self.terms, self.renewer.years.classed.book.name
        if totals.assumed:
            yield (
                f"The class or the relativity of {counted(totals.assumed, 'policy', 'policies')} "
                "rests on an assumed memory. Give its column with --column, or its value with "
                "--assume."
            )
        if totals.lapsed:
            now, following = map(format_number, totals.income_in_force)
            in_force = f" The income of those in force goes from {now} to {following}."
            yield (
                f"{name}: {counted(totals.lapsed, 'policy', 'policies')} had {LAPSED}, or had "
                "left. They are renewed from their own last year, and count in the incomes."
                f"{in_force if terms.has_premiums else ''} Leave the others out with --lapsed drop."
            )
        if totals.counted_early:
            yield (
                f"{name}: the classes of {counted(totals.counted_early, 'policy', 'policies')} "
                f"show that a claim which {terms.old.name} delays was counted at once. It is not "
                "counted again."
            )
        if totals.unruly > _RARE * totals.seen:
            yield (
                f"{totals.unruly:,} of the {totals.seen:,} moves from year to year in {name} do "
                f"not follow {terms.old.name}. See that these are its rules, and that a row's "
                "class is the one before that row's claims."
            )
        if not self.tally.impact:
            return
        before, after = self.tally.impact.income
        mean = 100 * before / totals.before.sum()
        if self.renewer.pricer and abs(after / totals.expected_cost - 1) > INCOME_GAP:
            way_out = (
                " --rebase balanced brings it to 100." if abs(mean / 100 - 1) > INCOME_GAP else ""
            )
            yield (
                f"Next year's premiums are {after / totals.expected_cost:.0%} of the expected "
                f"cost. The book's mean relativity is now {mean:.0f}.{way_out}"
            )
        assert terms.old.premiums is not None
        if before > (1 + INCOME_GAP) * (listed := totals.before @ terms.old.premiums / 100):
            yield (
                f"The relativities that are paid now are {before / listed:.0%} of their classes'. "
                "If they are on another base, bring the scale to it with --rebase."
            )
        if self.offer.new and self.offer.rebase is None and abs(mean / 100 - 1) > INCOME_GAP:
            yield (
                "Both scales multiply the same base premium, and the book's mean relativity is now "
                f"{mean:.0f}. If the new scale has a mean of 100, as a designed one has, give "
                "--rebase balanced."
            )
