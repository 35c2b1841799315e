"""The sections of the first sheet in their order, and what is said beside them."""

from collections.abc import Iterator

import numpy as np
from xlsxwriter import Workbook

from bayesbm.errors import counted
from bayesbm.fitting.fit import Fit
from bayesbm.scales.rulebook import Rulebook
from bayesbm.spreadsheet import rates
from bayesbm.spreadsheet.agreement import check_agreement
from bayesbm.spreadsheet.classes import ClassInputs
from bayesbm.spreadsheet.counts import Counts
from bayesbm.spreadsheet.expressions import AND, IF, ISNUMBER, Expr
from bayesbm.spreadsheet.factors import Factors
from bayesbm.spreadsheet.form import ONLY_TEXT, Form
from bayesbm.spreadsheet.history import ask_history, history_caution, history_problem, year_labels
from bayesbm.spreadsheet.sheets import NO_PROBLEM, Sheets
from bayesbm.spreadsheet.sizes import LawSizes, sizes_of
from bayesbm.spreadsheet.trials import Trials

_PER_CENT = "0.00"


class Page:
    def __init__(self, book: Workbook, fit: Fit, rules: Rulebook | None, severity: bool) -> None:
        self._fit, self._size_fit = fit, fit.severity if severity else None
        self.form, self._sheets, self._trials = Form(book), Sheets(book), Trials.of(fit)
        self._unit, self._shown_as = (
            ("money", "#,##0.00") if self._size_fit else ("claims", "0.000000")
        )
        warnings = fit.all_warnings() if self._size_fit else fit.warnings
        self.warnings = list(dict.fromkeys([*warnings, *(rules.warnings if rules else [])]))
        self._introduce()
        self._rate_factors()
        self._from_history()
        if rules:
            self._from_class(rules)
        self.notes = [*self._notes(), *(rules.notes if rules else [])]
        self._list("Warnings", self.warnings, "warning")
        self._list("Notes", self.notes, "note")

    def _introduce(self) -> None:
        form, fit = self.form, self._fit
        form.title("Premium calculator")
        form.paragraph(f"{fit.response.title} by {fit.method}, on {fit.portfolio.headline()}.")
        form.paragraph(
            "Fill in the yellow cells, which open with a usual newcomer. The blue ones follow."
        )
        if self.warnings:
            listed = counted(len(self.warnings), "warning")
            form.paragraph(f"Read the {listed} at the foot of this sheet first.", "warning")

    def _rate_factors(self) -> None:
        fit, size_fit, working = self._fit, self._size_fit, self._sheets.working
        self._factors = factors = Factors(self.form, self._sheets, fit.portfolio)
        ratings = [fitted.response.rating for fitted in (fit, size_fit) if fitted]
        factors.ask(ratings, self._trials.segments)
        rate = rates.level(factors, fit.response, fit.centre, "a priori rate")
        self._counts = Counts(self._sheets, fit, rate)
        self._frequency = self._counts.newcomer()
        self._sizes = sizes = sizes_of(factors, size_fit) if size_fit else None
        base_rate = self._frequency * sizes.newcomer if sizes else self._frequency
        self._base_rate = working.step("Base rate", base_rate)
        is_priced = AND(ISNUMBER(self._base_rate), self._base_rate > 0)
        factors.require(is_priced, "These factors lie too far outside the fitted data for a rate.")
        if factors.caution is not NO_PROBLEM:
            caution = IF(factors.problem.equals(""), factors.caution, "")
            self.form.message("caution", caution, "warning")

    def _from_history(self) -> None:
        form, fit, sizes, checks = self.form, self._fit, self._sizes, self._sheets.checks
        form.heading("The premium from a history")
        form.paragraph("Leave years without cover empty. The factors hold for every year.")
        is_dated = fit.response.is_timed or bool(sizes and sizes.needs_dates)
        is_dated |= bool(fit.portfolio.years) and not fit.portfolio.is_complete
        labels = year_labels(fit.portfolio, self._trials, is_dated)
        years = ask_history(form, self._trials, labels, bool(sizes and sizes.needs_amounts))
        relativity = self._counts.relativity(years)
        premium = self._frequency * self._sheets.working.step("Relative claims", relativity.value)
        premium = self._sheets.working.step(
            "Premium", premium * sizes.after(years) if sizes else premium
        )
        problem = checks.require(
            history_problem(checks, years, self._factors.problem),
            AND(relativity.is_sound, ISNUMBER(premium)),
            "This history is beyond what the calculator can compute exactly. Use bayesbm price.",
        )
        check_agreement(fit, self._size_fit, self._trials, self._base_rate, premium, problem)
        problem = form.message("message", problem)
        caution = IF(problem.equals(""), history_caution(checks, years, fit.portfolio), "")
        form.message("history_caution", caution, "warning")
        hint = f"A newcomer's premium, in {self._unit} a year."
        form.result(
            "base_rate", "Base rate", self._base_rate, self._factors.problem, self._shown_as, hint
        )
        percent = 100 * premium / self._base_rate
        form.result("relativity", "Relativity", percent, problem, _PER_CENT, "In per cent.")
        hint = "Base rate × relativity / 100."
        form.result("premium", "Premium", premium, problem, self._shown_as, hint)

    def _from_class(self, rules: Rulebook) -> None:
        form = self.form
        form.heading(f"The premium from a class: {rules.name}")
        if rules.delay_months:
            form.paragraph(
                "Enter the claims of the year that ends "
                f"{counted(rules.delay_months, 'month')} before the renewal date."
            )
        if rules.least_months:
            form.paragraph(
                f"This is for a year with at least {rules.least_months} months of cover. After a "
                "shorter one without claims, the class stays as it is."
            )
        move = ClassInputs(form, self._sheets, rules).move()
        moved = problem = move.problem
        if move.relativities:
            hint = "A multiple of every class premium."
            level = form.entry("class_base", "Base", np.ones(1), hint)
            message = "Enter a positive number for the base."
            problem = self._sheets.checks.require(moved, AND(ISNUMBER(level), level > 0), message)
            problem = IF(problem.equals(""), self._factors.problem, problem)
        problem = form.message("class_message", problem)
        form.result("next_class", "Next class", move.next_class, moved, ONLY_TEXT)
        for name, value in move.next_memories.items():
            form.result(f"next_state_{name}", f"Next {name}", value, moved, "0")
        if move.relativities:
            self._class_premium(*move.relativities, level, moved, problem)
        else:
            form.paragraph("These rules have no premiums, so a class gives no premium.")

    def _class_premium(self, now: Expr, then: Expr, base: Expr, moved: Expr, problem: Expr) -> None:
        form = self.form
        form.result("class_relativity", "Relativity now", now, moved, _PER_CENT, "In per cent.")
        form.result("next_relativity", "Next relativity", then, moved, _PER_CENT, "In per cent.")
        premium, hint = (
            base * self._base_rate * then / 100,
            "Base × base rate × next relativity / 100.",
        )
        form.result("class_premium", "Premium", premium, problem, self._shown_as, hint)

    def _notes(self) -> Iterator[str]:
        fit, response = self._fit, self._fit.response
        yield (
            f"Premiums are net premiums in {self._unit} a year, at the fit's estimate. "
            "They have no loading for expenses or for risk."
        )
        yield from fit.pricing_notes()
        if years := fit.portfolio.years:
            yield from response.count_risk.pricing_notes(
                fit.portfolio.calendar.label(years[-1] + 1)
            )
        if self._size_fit:
            yield f"Claim sizes: {self._size_fit.response.title}. Premiums are in {fit.money}."
        if not fit.portfolio.is_complete:
            yield "Enter claims and amounts as known so far. The fit's shares allow for the rest."
        if isinstance(self._sizes, LawSizes):
            yield from self._sizes.notes()

    def _list(self, heading: str, texts: list[str], style: str) -> None:
        if texts:
            self.form.heading(heading)
        for text in texts:
            self.form.paragraph(text, style)
