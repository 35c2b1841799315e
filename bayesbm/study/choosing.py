"""From a portfolio to the fit that a study prices with."""

from collections.abc import Iterator, Mapping, Sequence

from bayesbm.checks.comparison import Comparison, contenders
from bayesbm.checks.selection import (
    AUTO,
    Candidates,
    Selection,
    fit_chosen,
    rough_approximation,
    select,
)
from bayesbm.errors import InputError
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.methods.estimate import Sampling
from bayesbm.fitting.model_warnings import NO_OVERDISPERSION
from bayesbm.fitting.sampling import fit_density, idle_options
from bayesbm.fitting.sizes.options import SizeOptions
from bayesbm.fitting.sizes.plan import SizePlan
from bayesbm.model.terms.planning import RatingPlan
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
    sampler: str | None = None,
) -> tuple[Fit, Comparison]:
    """Return the fit of the best model that converged, and the comparison behind that choice.

    With the method "auto", only the model that is reported is sampled.
    """
    sampling = Sampling("nuts" if method == AUTO else method, seed, draws, chains, sampler)
    sampling.refuse_priors(bool(priors))
    count_priors, costs = costs.with_priors(priors, severity)
    plan = RatingPlan(portfolio)
    sizes = SizePlan.of(plan, costs) if severity else None
    approximation = rough_approximation(portfolio, sampling) if method == AUTO else None
    selection = select(
        plan, Candidates(families, parts, count_priors, next_level), sampling, approximation
    )
    ranked = selection.ranking.fits
    if not ranked[0].response.is_frequency:
        raise InputError("A study's families are of claim counts; severity = true adds the sizes.")
    chosen, failed = _first_that_converges(
        _in_turn(selection, ranked, sampling, next_level is not None)
    )
    comparison = selection.comparison(chosen)
    comparison.warnings += [f"{fit.response.title}: {fit.verdict}" for fit in failed]
    if selection.with_parts and failed:
        comparison.notes[1] += f" It failed its diagnostics, so {chosen.response.title} is used."
    elif not selection.with_parts and chosen.family != ranked[0].family:
        comparison.notes[0] += f" It failed its diagnostics, so {chosen.response.title} is used."
    if chosen.response.family.name == "poisson" and len(ranked) > 1:
        chosen.warnings.append(NO_OVERDISPERSION)
    chosen.rejected = selection.rejected(chosen) | {fit.family for fit in failed}
    chosen = chosen.at_level(next_level)
    chosen.severity = sizes.fit_beside(chosen, sampling) if sizes else None
    chosen.warnings += idle_options(sampling, priors, [chosen])
    return chosen, comparison


def _in_turn(
    selection: Selection, ranked: list[Fit], sampling: Sampling, needs_trend: bool
) -> Iterator[Fit]:
    if selection.with_parts:
        yield fit_chosen(selection.with_parts, sampling)
    for fit in contenders(ranked):
        if fit.response.year_levels or not needs_trend:
            yield fit if fit.method == sampling.method else fit_density(fit.density, sampling)


def _first_that_converges(fits: Iterator[Fit]) -> tuple[Fit, list[Fit]]:
    """Return the first fit that converged, and a list of the failed fits before it.

    If none converged, return the first fit and an empty list.
    """
    failed: list[Fit] = []
    for fit in fits:
        if fit.converged:
            return fit, failed
        failed.append(fit)
    return failed[0], []
