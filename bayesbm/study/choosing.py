"""From a portfolio to the fit that a study prices with."""

from collections.abc import Mapping, Sequence

from bayesbm.checks.comparison import AUTO, Comparison, contenders, fit_candidates, rank
from bayesbm.errors import InputError
from bayesbm.fitting.diagnostics import NO_OVERDISPERSION
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.sampling import Sampling, fit_posterior
from bayesbm.fitting.severity import SizePlan
from bayesbm.fitting.size_options import SizeOptions
from bayesbm.portfolio.portfolio import Portfolio


def choose_fit(
    portfolio: Portfolio,
    *,
    families: Sequence[str],
    method: str,
    seed: int,
    draws: int,
    chains: int,
    priors: Mapping[str, str],
    severity: bool,
    costs: SizeOptions,
) -> tuple[Fit, Comparison]:
    """The best family among those that converged, and the comparison behind that choice.

    Under "auto", only the family that is reported is sampled.
    """
    sampling = Sampling("nuts" if method == AUTO else method, seed, draws, chains)
    sampling.check_priors(priors)
    if severity:
        priors, costs = costs.with_priors(priors)
    else:
        costs.refuse_unused()
    sizes = SizePlan.of(portfolio, costs, None) if severity else None
    comparison = rank(fit_candidates(portfolio, families, priors, sampling, method == AUTO))
    ranked = comparison.fits
    if not ranked[0].structure.family.outcome.counts:
        raise InputError("A study's families are of claim counts; severity = true adds the sizes.")
    chosen = _first_that_converges(comparison, sampling)
    if chosen.family != ranked[0].family:
        comparison.notes[0] += f" It failed its diagnostics, so {chosen.structure.title} is used."
    if chosen.family == "poisson" and len(ranked) > 1:
        chosen.warnings.append(NO_OVERDISPERSION)
    chosen.severity = sizes.fit_beside(chosen, sampling) if sizes else None
    return chosen, comparison


def _first_that_converges(comparison: Comparison, sampling: Sampling) -> Fit:
    """Or else the best."""
    failed: list[Fit] = []
    for candidate in contenders(comparison.fits):
        fit = candidate
        if fit.method != sampling.method:
            fit = fit_posterior(candidate.posterior, sampling)
        if fit.converged:
            comparison.warnings += [f"{own.structure.title}: {own.verdict}" for own in failed]
            return fit
        failed.append(fit)
    return failed[0]
