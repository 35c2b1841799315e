"""Next year's claims of a newcomer, and what a history makes of them."""

from dataclasses import dataclass

import numpy as np

from bayesbm.errors import InputError
from bayesbm.families.ageing import AgeingGamma
from bayesbm.families.base import Family
from bayesbm.families.geometric_beta import GeometricBeta
from bayesbm.families.mixture import PoissonMixture
from bayesbm.families.poisson import Poisson
from bayesbm.families.poisson_gamma import PoissonExponential, PoissonGamma
from bayesbm.families.poisson_ig import PoissonIG
from bayesbm.families.poisson_lognormal import PoissonLognormal
from bayesbm.families.poisson_sichel import PoissonSichel
from bayesbm.fitting.fit import Fit
from bayesbm.model.likelihoods.counts import SLOPE
from bayesbm.numerics import Real
from bayesbm.spreadsheet.expressions import AND, IF, MAX, POWER, Expr, N, lift
from bayesbm.spreadsheet.history import Year
from bayesbm.spreadsheet.quadrature import Mean, fixed_grid_mean, gig_mean, lognormal_mean
from bayesbm.spreadsheet.sheets import Sheets

# Below this, no history moves a premium, and a grid would be lost in rounding.
_LEAST_DISPERSION = 1e-12
_ALWAYS = lift(1) > 0
_WITH_DISPERSION = (PoissonGamma, AgeingGamma, PoissonIG, PoissonLognormal, PoissonSichel)


@dataclass
class Counts:
    sheets: Sheets
    fit: Fit
    # The a priori rate.
    rate: Expr

    @property
    def _usual_rate(self) -> float:
        return float(self.rate.values[0])

    @property
    def _model(self) -> Family:
        """The family at the first trial policy's rate.

        Under +varying it has the heterogeneity of the book's mean frequency.
        """
        response = self.fit.response
        return response.risk.family_at(self.fit.centre, self._usual_rate, response.risk.reference)

    def _given(self, label: str, value: Real) -> Expr:
        return self.sheets.working.given(label, float(np.ravel(value)[0]))

    def newcomer(self) -> Expr:
        ratio = float(np.ravel(self._model.prior_mean())[0]) / self._usual_rate
        if np.isnan(ratio):
            raise InputError(f"{self._model.describe()} has no finite mean, and so no net premium.")
        if abs(ratio - 1) < 1e-12:
            return self.rate
        mean = self.rate * self._given("Mean risk over the rate", ratio)
        return self.sheets.working.step("A newcomer's claims a year", mean)

    def relativity(self, years: list[Year]) -> Mean:
        """Return the formula for a policy's expected claim frequency divided by a newcomer's."""
        working, model = self.sheets.working, self._model
        if type(model) is Poisson:
            return Mean(lift(1), _ALWAYS)
        exposure = working.total(
            "Years insured", [(f"{y.label}: exposure", y.observed) for y in years]
        )
        claims = working.total("Claims", [(f"{y.label}: claims", N(y.claims)) for y in years])
        if type(model) is GeometricBeta:
            alpha, beta = self._given("Alpha", model.alpha), self._given("Beta", model.beta)
            return Mean((1 + claims / beta) / (1 + exposure / (alpha - 1)), _ALWAYS)
        by_year = self._expected_by_year(years)
        expected = working.total("Expected claims", by_year)
        if type(model) is PoissonExponential:
            return Mean((1 + claims) / (1 + expected), _ALWAYS)
        if type(model) not in _WITH_DISPERSION:
            return self._of_own_family(expected, claims)
        dispersion = self._dispersion(exposure, expected)
        if isinstance(model, AgeingGamma):
            return Mean(
                self._aged(
                    model, dispersion, years, [claims_in_year for _, claims_in_year in by_year]
                ),
                _ALWAYS,
            )
        if isinstance(model, PoissonGamma):
            return Mean((1 + claims * dispersion) / (1 + expected * dispersion), _ALWAYS)
        if isinstance(model, PoissonLognormal):
            return lognormal_mean(self.sheets, dispersion, expected, claims)
        if isinstance(model, PoissonSichel):
            return self._sichel(model, dispersion, expected, claims)
        return gig_mean(self.sheets, "Risk", claims - 0.5, dispersion, expected)

    def _expected_by_year(self, years: list[Year]) -> list[tuple[str, Expr]]:
        response, by_year = self.fit.response, []
        levels = response.year_factors(self.fit.centre, np.array([y.number for y in years]))
        for year, level in zip(years, levels, strict=True):
            expected = year.observed * self.rate
            if response.year_levels:
                expected *= self._given(f"{year.label}: level over next year's", level)
            by_year.append((f"{year.label}: expected claims", expected))
        return by_year

    def _dispersion(self, exposure: Expr, expected: Expr) -> Expr:
        response, vector, step = self.fit.response, self.fit.centre, self.sheets.working.step
        dispersion = self._given("Dispersion", np.exp(vector[response.risk.position("dispersion")]))
        if response.count_risk.varying:
            past = step("Mean rate of the past", IF(expected > 0, expected / exposure, self.rate))
            usual = self._given("The book's claim frequency", response.risk.reference)
            slope = self._given("Heterogeneity slope", vector[response.risk.position(SLOPE)])
            dispersion /= POWER(past / usual, slope)
        return step("The policy's dispersion", MAX(dispersion, _LEAST_DISPERSION))

    def _aged(
        self, model: AgeingGamma, dispersion: Expr, years: list[Year], expected: list[Expr]
    ) -> Expr:
        """Return the formula for the mean relative risk under ageing.

        As in `RelativeRisk`, the belief is updated by each year's claims and then aged by a year.
        """
        step, kept = self.sheets.working.step, self._given("Share kept in a year", model.ageing)
        mean, scale = lift(1), dispersion
        for year, year_expected in zip(years, expected, strict=True):
            shrink = step(f"{year.label}: shrinkage", 1 / (1 + year_expected * scale))
            seen = (mean + N(year.claims) * scale) * shrink
            mean = step(f"{year.label}: mean risk a year later", 1 + kept * (seen - 1))
            aged = dispersion + kept * kept * (scale * shrink - dispersion)
            scale = step(f"{year.label}: scale of the risk a year later", aged)
        return mean

    def _sichel(self, model: PoissonSichel, dispersion: Expr, expected: Expr, claims: Expr) -> Mean:
        order = self._given("Order", model.order)
        prior = gig_mean(self.sheets, "A newcomer's unscaled risk", order, dispersion)
        scaled = self.sheets.working.step("Expected claims per unit of it", expected / prior.value)
        posterior = gig_mean(self.sheets, "Unscaled risk", order + claims, dispersion, scaled)
        return Mean(posterior.value / prior.value, AND(prior.is_sound, posterior.is_sound))

    def _of_own_family(self, expected: Expr, claims: Expr) -> Mean:
        model = self._model
        has_density = type(model).log_density is not Family.log_density
        if (
            not (isinstance(model, PoissonMixture) and has_density)
            or self.fit.response.count_risk.varying
        ):
            raise InputError(
                f"A calculator cannot hold {self.fit.family}. A family of your own must be a "
                "Poisson mixture with a `log_density`, and without +varying."
            )
        posterior = fixed_grid_mean(self.sheets, model, self._usual_rate, expected, claims)
        prior = self._given("A newcomer's risk", model.prior_mean() / self._usual_rate)
        return Mean(posterior.value / prior, posterior.is_sound)
