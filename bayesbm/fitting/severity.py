"""The fit of claim sizes that goes with one of claim counts."""

from dataclasses import dataclass, replace

from bayesbm.fitting.balancing import ExpectedClaims, balance_of
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.posterior import Posterior
from bayesbm.fitting.sampling import Sampling, fit_posterior
from bayesbm.fitting.size_choice import SizeChoice, choose_sizes
from bayesbm.fitting.size_notes import cost_notes, large_loss_table
from bayesbm.fitting.size_options import PAPERS_SIZES, SizeOptions
from bayesbm.model.size_likelihood import SizeLikelihood
from bayesbm.model.structure import Structure
from bayesbm.portfolio.portfolio import Portfolio

SIZE_COMPARISON, LARGE_LOSSES = "size comparison", "large losses"


@dataclass(frozen=True)
class SizePlan:
    """Made before the counts are sampled, so that bad amounts fail early."""

    posterior: Posterior
    options: SizeOptions
    # None for the papers' model, which is taken as it is.
    choice: SizeChoice | None

    @classmethod
    def of(cls, portfolio: Portfolio, options: SizeOptions, formula: str | None) -> "SizePlan":
        if options.family == PAPERS_SIZES:
            structure = Structure.of(portfolio, PAPERS_SIZES, priors=options.priors)
            return cls(Posterior(structure, portfolio), options, None)
        choice = choose_sizes(portfolio, options, formula)
        posterior = Posterior(choice.structure, portfolio)
        posterior.likelihood = SizeLikelihood(choice.structure, choice.seen)
        return cls(posterior, options, choice)

    def fit_beside(self, counts: Fit, sampling: Sampling) -> Fit:
        # Another seed, or the two sets of draws would move together.
        sampling = replace(sampling, seed=sampling.seed ^ 0x5EED)
        if self.choice and sampling.method == "moments":
            sampling = replace(sampling, method="ml")
        return self.balanced(fit_posterior(self.posterior, sampling), ExpectedClaims.of(counts))

    def fit_alone(self, sampling: Sampling) -> Fit:
        claims = ExpectedClaims.actual(self.posterior.portfolio)
        return self.balanced(fit_posterior(self.posterior, sampling), claims)

    def balanced(self, fit: Fit, claims: ExpectedClaims) -> Fit:
        """The fit, with the loading at which these claims carry the book's cost."""
        choice, likelihood = self.choice, self.posterior.likelihood
        if choice is None or not isinstance(likelihood, SizeLikelihood):
            return fit
        choice.structure.balance = balance_of(likelihood, fit.centre, choice.entries, claims)
        fit.notes = cost_notes(choice, fit.centre, self.options.cap is None, fit.money)
        fit.warnings += choice.warnings
        if choice.alternatives:
            fit.tables[SIZE_COMPARISON] = choice.comparison
            fit.tables[LARGE_LOSSES] = large_loss_table(choice, claims)
        return fit
