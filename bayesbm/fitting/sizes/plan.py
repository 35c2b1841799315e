"""Fitting claim sizes, alone or beside a fit of claim counts."""

from dataclasses import dataclass, replace
from typing import Self

from bayesbm.fitting.density import PosteriorDensity
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.methods.estimate import Sampling
from bayesbm.fitting.sampling import fit_density
from bayesbm.fitting.sizes.balancing import ExpectedClaims, balanced
from bayesbm.fitting.sizes.choice import SizeChoice, choose_sizes
from bayesbm.fitting.sizes.notes import cost_notes, large_loss_table
from bayesbm.fitting.sizes.options import PAPERS_SIZES, SizeOptions
from bayesbm.model.assembly import response_named
from bayesbm.model.terms.planning import RatingPlan

SIZE_COMPARISON, LARGE_LOSSES = "size comparison", "large losses"


@dataclass(frozen=True)
class SizePlan:
    """The chosen model of sizes, ready to fit.

    It is made before the counts are fitted, so that bad amounts or options fail early.
    """

    density: PosteriorDensity
    options: SizeOptions
    # None for the papers' model, which is taken as it is.
    choice: SizeChoice | None

    @classmethod
    def of(cls, plan: RatingPlan, options: SizeOptions) -> Self:
        if options.family == PAPERS_SIZES:
            response = response_named(PAPERS_SIZES, plan).with_priors(options.priors)
            return cls(PosteriorDensity(response, plan.portfolio), options, None)
        choice = choose_sizes(plan, options)
        return cls(PosteriorDensity.of(choice.likelihood, plan.portfolio), options, choice)

    def fit_beside(self, counts: Fit, sampling: Sampling) -> Fit:
        # Another seed, or the two sets of draws would move together.
        sampling = replace(sampling, seed=sampling.seed ^ 0x5EED)
        if self.choice and sampling.method == "moments":
            sampling = replace(sampling, method="ml")
        return self.completed(fit_density(self.density, sampling), ExpectedClaims.of(counts))

    def fit_alone(self, sampling: Sampling) -> Fit:
        claims = ExpectedClaims.actual(self.density.portfolio)
        return self.completed(fit_density(self.density, sampling), claims)

    def completed(self, fit: Fit, claims: ExpectedClaims) -> Fit:
        """Return the fit with its notes, and the loading at which these claims carry the cost."""
        if (choice := self.choice) is None:
            return fit
        fit = balanced(fit, claims, choice.entries)
        fit.notes = cost_notes(choice, fit, self.options.cap is None)
        fit.warnings += choice.warnings
        if choice.alternatives:
            fit.tables[SIZE_COMPARISON] = choice.comparison
            fit.tables[LARGE_LOSSES] = large_loss_table(choice, claims)
        return fit
