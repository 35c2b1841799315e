"""The years of cover that a reader enters."""

from dataclasses import dataclass

from bayesbm import limits
from bayesbm.portfolio.checks import LEAST_EXPOSURE
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.spreadsheet.expressions import AND, INT, ISBLANK, ISNUMBER, OR, Expr, N
from bayesbm.spreadsheet.form import Form
from bayesbm.spreadsheet.sheets import NO_PROBLEM, Steps
from bayesbm.spreadsheet.trials import Trials

_MOST_EXPOSURE = 1e8
# A leap year, counted in days, is a little over one.
_ROUNDING = 1.01


@dataclass(frozen=True)
class Year:
    number: int
    label: str
    exposure: Expr
    claims: Expr
    # None where amounts do not move the premium.
    amount: Expr | None
    reported: float
    paid: float

    @property
    def observed(self) -> Expr:
        """The formula for the year's exposure times the share of its claims that is reported."""
        return N(self.exposure) if self.reported == 1 else N(self.exposure) * self.reported

    @property
    def cost(self) -> Expr:
        """The formula for the year's ultimate amount: the amount divided by the share paid."""
        return N(self.amount) if self.paid == 1 else N(self.amount) / self.paid


def year_labels(portfolio: Portfolio, trials: Trials, is_dated: bool) -> list[str]:
    if is_dated:
        return [portfolio.calendar.label(year) for year in trials.years.tolist()]
    return [*(f"{age} years ago" for age in range(len(trials.years), 1, -1)), "Last year"]


def ask_history(form: Form, trials: Trials, labels: list[str], with_amounts: bool) -> list[Year]:
    columns = {
        "history_exposure": ("Exposure in years", trials.exposure),
        "history_claims": ("Claims", trials.claims),
    }
    if with_amounts:
        columns["history_amount"] = ("Their amount", trials.amount)
    exposure, claims, *amounts = form.entries("Year", labels, columns).values()
    return [
        Year(
            number,
            labels[row],
            exposure[row],
            claims[row],
            amounts[0][row] if amounts else None,
            float(trials.reported[row]),
            float(trials.paid[row]),
        )
        for row, number in enumerate(trials.years.tolist())
    ]


def is_whole(cell: Expr, low: int, high: int) -> Expr:
    return AND(ISNUMBER(cell), cell >= low, cell <= high, cell.equals(INT(cell)))


def history_problem(checks: Steps, years: list[Year], problem: Expr) -> Expr:
    """Add the checks of the history, and return the formula for the first problem.

    A year may be left empty. Otherwise it must be a row that `price` would read.
    """
    for year in years:
        for holds, message in _conditions(year):
            problem = checks.require(problem, holds, f"{year.label}: {message}")
    return problem


def history_caution(checks: Steps, years: list[Year], portfolio: Portfolio) -> Expr:
    """Return the formula for a warning about an exposure beyond any that was fitted.

    Days typed as years would otherwise give a premium that looks sound.
    """
    caution, most = NO_PROBLEM, _ROUNDING * max(portfolio.histories["exposure"].max(), 1)
    for year in years:
        message = f"{year.label}: no fitted policy has so much exposure. It must be in years."
        caution = checks.require(caution, N(year.exposure) <= most, message)
    return caution


def _conditions(year: Year) -> list[tuple[Expr, str]]:
    exposure, claims, amount, most = (
        year.exposure,
        year.claims,
        year.amount,
        limits.CLAIMS_PER_HISTORY,
    )
    is_exposure = AND(ISNUMBER(exposure), exposure >= 0, exposure <= _MOST_EXPOSURE)
    conditions = [
        (
            OR(ISBLANK(exposure), is_exposure),
            "the exposure must be a number of years from 0 to 100 million.",
        ),
        (
            OR(ISBLANK(claims), is_whole(claims, 0, most)),
            f"the claims must be a whole number from 0 to {most:,}.",
        ),
        (
            OR(N(claims).equals(0), N(exposure) >= LEAST_EXPOSURE),
            "there are claims but no exposure.",
        ),
        (OR(N(exposure).equals(0), ISNUMBER(claims)), "enter the claims, with 0 for none."),
    ]
    if amount is None:
        return conditions
    is_amount = AND(ISNUMBER(amount), amount >= 0, amount <= limits.AMOUNT)
    return [
        *conditions,
        (OR(ISBLANK(amount), is_amount), "the amount must be a number, and not negative."),
        (OR(N(claims).equals(0), ISNUMBER(amount)), "there are claims but no amount."),
        (OR(N(claims) > 0, N(amount).equals(0)), "there is an amount but no claims."),
    ]
