"""From a portfolio to the fit that a study prices with."""

from typing import Any

from bayesbm.checks.comparison import fit_candidates, rank
from bayesbm.errors import InputError
from bayesbm.fitting.diagnostics import NO_OVERDISPERSION
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.fitting import fit, fit_sizes, split_priors
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.result import Result


def choose_fit(portfolio: Portfolio, settings: dict[str, Any]) -> tuple[Fit, Result]:
    """The best family among those that converged, and the comparison behind that choice."""
    method, sampling = settings["method"], {k: settings[k] for k in ("seed", "draws", "chains")}
    priors, size_priors = split_priors(settings["priors"], settings["severity"])
    comparison = rank(fit_candidates(portfolio, settings["families"], method, priors, sampling))
    ranked = comparison.fits
    chosen = next((candidate for candidate in ranked if candidate.converged), ranked[0])
    if chosen is not ranked[0]:
        comparison.notes[0] += f" It failed its diagnostics, so {chosen.structure.title} is used."
    if not chosen.structure.family.outcome.counts:
        raise InputError("A study's families are of claim counts; severity = true adds the sizes.")
    if method == "auto" and chosen.method != "nuts":
        own = {name: text for name, text in priors.items() if name in chosen.structure.priors}
        chosen = fit(portfolio, chosen.family, priors=own, **sampling)
    if chosen.family == "poisson" and len(ranked) > 1:
        chosen.warnings.append(NO_OVERDISPERSION)
    if settings["severity"]:
        chosen.severity = fit_sizes(chosen, size_priors, settings["draws"], settings["chains"])
    return chosen, comparison
