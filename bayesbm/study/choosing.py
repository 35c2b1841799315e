"""From a portfolio to the fit that a study prices with."""

from collections.abc import Iterator, Mapping, Sequence

from bayesbm.checks.comparison import Comparison, contenders
from bayesbm.checks.selection import AUTO, Selection, fit_chosen, rough_approximation, select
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
    parts: Sequence[str],
    method: str,
    seed: int,
    draws: int,
    chains: int,
    priors: Mapping[str, str],
    severity: bool,
    costs: SizeOptions,
    next_level: float | str | None = None,
) -> tuple[Fit, Comparison]:
    """The best family among those that converged, and the comparison behind that choice.

    Under "auto", only the family that is reported is sampled.
    """
    sampling = Sampling("nuts" if method == AUTO else method, seed, draws, chains)
    sampling.check_priors(priors)
    count_priors, costs = costs.with_priors(priors, severity)
    sizes = SizePlan.of(portfolio, costs, None) if severity else None
    approximation = rough_approximation(portfolio, sampling) if method == AUTO else None
    found = select(
        portfolio, families, parts, count_priors, sampling, approximation, None, next_level
    )
    ranked = found.ranking.result().fits
    if not ranked[0].structure.family.outcome.counts:
        raise InputError("A study's families are of claim counts; severity = true adds the sizes.")
    chosen, failed = _first_that_converges(
        _in_turn(found, ranked, sampling, next_level is not None)
    )
    comparison = found.comparison(chosen)
    comparison.warnings += [f"{own.structure.title}: {own.verdict}" for own in failed]
    if found.with_parts and failed:
        comparison.notes[1] += f" It failed its diagnostics, so {chosen.structure.title} is used."
    elif not found.with_parts and chosen.family != ranked[0].family:
        comparison.notes[0] += f" It failed its diagnostics, so {chosen.structure.title} is used."
    if chosen.structure.family.name == "poisson" and len(ranked) > 1:
        chosen.warnings.append(NO_OVERDISPERSION)
    chosen.rejected = found.rejected(chosen) | {fit.family for fit in failed}
    chosen = chosen.at_level(next_level)
    chosen.severity = sizes.fit_beside(chosen, sampling) if sizes else None
    chosen.warnings += sampling.idle_options(priors, [chosen])
    return chosen, comparison


def _in_turn(
    found: Selection, ranked: list[Fit], sampling: Sampling, needs_trend: bool
) -> Iterator[Fit]:
    if found.with_parts:
        yield fit_chosen(found.with_parts, sampling)
    for fit in contenders(ranked):
        if fit.structure.trend or not needs_trend:
            yield fit if fit.method == sampling.method else fit_posterior(fit.posterior, sampling)


def _first_that_converges(fits: Iterator[Fit]) -> tuple[Fit, list[Fit]]:
    """With those that failed before it. If all fail, the first."""
    failed: list[Fit] = []
    for fit in fits:
        if fit.converged:
            return fit, failed
        failed.append(fit)
    return failed[0], []
