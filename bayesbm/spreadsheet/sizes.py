"""The price of one claim: a newcomer's, and that after a history's amounts."""

from collections.abc import Iterator

import numpy as np

from bayesbm.errors import InputError
from bayesbm.families.exponential_invgamma import ExponentialInvGamma
from bayesbm.fitting.fit import Fit
from bayesbm.model.risk.size_laws import SizeLawRisk
from bayesbm.spreadsheet import rates
from bayesbm.spreadsheet.expressions import EXP, IF, MIN, POWER, Expr, N, lift
from bayesbm.spreadsheet.factors import Factors
from bayesbm.spreadsheet.history import Year

# As in `Basis`: an amount this close to the deductible or the threshold is taken to equal it.
_ROUNDING = 1e-9


class PapersSizes:
    """The formulas for the price of a claim under the Exponential–InverseGamma.

    That model has no rating factors, and takes amounts as they are entered.
    """

    needs_amounts, needs_dates = True, False

    def __init__(self, factors: Factors, fit: Fit) -> None:
        self._working = working = factors.sheets.working
        model = fit.response.newcomers(fit.centre[None], fit.response.segments)[0]
        if not isinstance(model, ExponentialInvGamma) or not np.all(model.shape > 1):
            raise InputError(
                f"{model.describe()} has no net premium for a calculator. "
                "Price the frequency alone with --no-severity."
            )
        self._shape = working.given("Claim sizes: shape", np.ravel(model.shape)[0])
        self._scale = working.given("Claim sizes: scale", np.ravel(model.scale)[0])
        self.newcomer = working.step("A newcomer's claim", self._scale / (self._shape - 1))

    def after(self, years: list[Year]) -> Expr:
        total = self._working.total
        claims = total("Claims", [(f"{y.label}: claims", N(y.claims)) for y in years])
        amount = total("Amount", [(f"{y.label}: amount", y.cost) for y in years])
        mean_claim = (self._scale + amount) / (self._shape + claims - 1)
        return self._working.step("The policy's claim", mean_claim)


class LawSizes:
    """The formulas for the price of a claim under a gamma or lognormal size law.

    A claim costs floor + loading × the policy's mean capped claim, as in `Balance`.
    """

    def __init__(self, factors: Factors, fit: Fit, law: SizeLawRisk) -> None:
        self._working, self._fit, self._law = factors.sheets.working, fit, law
        self.needs_amounts = law.uses_amounts
        self.needs_dates = law.uses_amounts and bool(law.basis.inflation)
        constant, balance = self._working.given, law.balance
        level = rates.level(factors, fit.response, fit.centre, "modelled mean claim")
        self._mean = constant("Collective over modelled mean claim", balance.collective) * level
        self._loading = constant("Loading", balance.loading) * self._paid_share(factors)
        self._floor = constant("Cost of a claim below the threshold", balance.floor)
        self.newcomer = self._priced("A newcomer's claim", self._mean)

    def _priced(self, label: str, mean: Expr) -> Expr:
        return self._working.step(label, self._floor + self._loading * mean)

    def _paid_share(self, factors: Factors) -> Expr:
        if not self._law.paid_log_odds:
            return lift(1)
        base, *others = self._law.paid_log_odds
        subject = "Log odds that a claim is paid"
        odds = rates.linear(factors, self._fit.response.terms, base, np.array(others), subject)
        share = (1 + EXP(lift(-base))) / (1 + EXP(0 - odds))
        return self._working.step("Share of claims paid, over that at the base levels", share)

    def after(self, years: list[Year]) -> Expr:
        if not self._law.uses_amounts:
            return self.newcomer
        working = self._working
        seen = list(zip(years, self._experience(years), strict=True))
        counted = [
            (f"{y.label}: claims that count", IF(experience > 0, N(y.claims), 0))
            for y, experience in seen
        ]
        claims = working.total("Claims that count", counted)
        amount = working.total(
            "Amount that counts", [(f"{y.label}: amount", experience) for y, experience in seen]
        )
        weight = working.given("Persistence", self._law.persistence(self._fit.centre).item())
        return self._priced(
            "The policy's claim", (self._mean + weight * amount) / (1 + weight * claims)
        )

    def notes(self) -> Iterator[str]:
        basis = self._law.basis
        if not self._law.uses_amounts:
            yield "Past amounts do not move the premium, and so are not asked for."
            return
        if basis.inflation:
            yield "Enter each amount in the money of the calendar year in which its row begins."
        bounds = {"deductible": basis.deductible, "threshold": basis.threshold, "cap": basis.cap}
        if used := [
            f"{name} of {bound:,.2f}" for name, bound in bounds.items() if 0 < bound < np.inf
        ]:
            yield (
                f"Enter a year's whole amount, before the {' and the '.join(used)} a claim. "
                "Several claims in one year are taken to be of equal size, so bayesbm price with a "
                "listing of those claims can differ."
            )

    def _experience(self, years: list[Year]) -> list[Expr]:
        """Return the formula for the amount that counts in each year.

        As in `Basis.experience_sql`, n claims have n deductibles, thresholds and caps.
        """
        basis, constant, step = self._law.basis, self._working.given, self._working.step
        amounts = [year.cost for year in years]
        if basis.inflation:
            growth = 1 + constant("Inflation", basis.inflation)
            for row, year in enumerate(years):
                grown = amounts[row] * POWER(growth, basis.money_year - year.number)
                amounts[row] = step(
                    f"{year.label}: amount in the money of {basis.money_year}", grown
                )
        for name, value in {"deductible": basis.deductible, "threshold": basis.threshold}.items():
            if value:
                per_claim = constant(name.capitalize(), value)
                for row, year in enumerate(years):
                    limit = N(year.claims) * per_claim
                    above = IF(amounts[row] > limit * (1 + _ROUNDING), amounts[row] - limit, 0)
                    amounts[row] = step(f"{year.label}: amount above the {name}", above)
        if np.isfinite(basis.cap):
            room = constant("Most that counts of one claim", basis.room)
            for row, year in enumerate(years):
                amounts[row] = step(
                    f"{year.label}: capped", MIN(amounts[row], N(year.claims) * room)
                )
        return amounts


def sizes_of(factors: Factors, fit: Fit) -> PapersSizes | LawSizes:
    if isinstance(fit.response.risk, SizeLawRisk):
        return LawSizes(factors, fit, fit.response.risk)
    return PapersSizes(factors, fit)
