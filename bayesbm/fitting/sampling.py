"""From a posterior density to a fit, by any method."""

import platform
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from bayesbm import generations
from bayesbm.fitting import diagnostics
from bayesbm.fitting.density import PosteriorDensity
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.methods.estimate import POINT_METHODS, Estimate, Sampling
from bayesbm.fitting.methods.laplace import PoorApproximationError, laplace
from bayesbm.fitting.methods.maximum_likelihood import maximum_likelihood
from bayesbm.fitting.methods.moments import moments
from bayesbm.fitting.methods.nuts import nuts
from bayesbm.fitting.model_warnings import model_warnings
from bayesbm.fitting.sizes.options import SEVERITY_PREFIX
from bayesbm.idle_options import idle
from bayesbm.portfolio.development import PAID
from bayesbm.progress import announce
from bayesbm.version import __version__

METHODS = {"nuts": nuts, "laplace": laplace, "ml": maximum_likelihood, "moments": moments}


def fit_density(density: PosteriorDensity, sampling: Sampling) -> Fit:
    announce("Fitting %s by %s", density.response.title, sampling.method)
    # Threads only slow these small products, and would make sums depend on the machine.
    with threadpool_limits(1, "blas"):
        estimate = METHODS[sampling.method](density, sampling)
    return as_fit(density, estimate, sampling.method, sampling.seed)


def fit_or_fall_back(density: PosteriorDensity, preferred: Sampling, fallback: Sampling) -> Fit:
    """Return a fit by the `preferred` method, or by NUTS if the Laplace approximation is poor.

    NUTS then takes its settings from `fallback`.
    """
    try:
        return fit_density(density, preferred)
    except PoorApproximationError:
        announce("The Laplace approximation is poor here")
        by_nuts = replace(fallback, method="nuts", chains=max(fallback.chains, 2))
        return fit_density(density, by_nuts)


def as_fit(density: PosteriorDensity, estimate: Estimate, method: str, seed: int) -> Fit:
    """Return the draws with their summary, their verdict and their warnings."""
    response, portfolio, likelihood = density.response, density.portfolio, density.likelihood
    table = diagnostics.parameter_table(response, estimate, method)
    converged, verdict = diagnostics.verdict(table, estimate, method)
    flat = estimate.vectors.reshape(-1, response.size)
    centre = flat[0] if method in POINT_METHODS else flat.mean(axis=0)
    messages = portfolio.warnings + estimate.warnings
    messages += model_warnings(likelihood, flat[:4000], centre, method)
    if not converged:
        messages.insert(0, verdict)
        warnings.warn(verdict, stacklevel=4)
    result = Fit(
        portfolio,
        method,
        seed,
        converged,
        verdict,
        messages,
        float(likelihood.totals(np.atleast_2d(centre))[0]),
        response,
        estimate.vectors,
        table,
        estimate.statistics,
        {"bayesbm": __version__, "python": platform.python_version(), **generations.versions()},
    )
    result.density = density
    return result


def idle_options(sampling: Sampling, priors: Iterable[str], fits: Sequence[Fit]) -> list[str]:
    """Return a warning for each prior, sampler or `paid` option that affects none of the fits."""
    responses = [("", fit.response) for fit in fits]
    responses += [(SEVERITY_PREFIX, fit.severity.response) for fit in fits if fit.severity]
    origin = fits[0].portfolio.origin
    has_shares = origin["options"].get(PAID) and "amount" in origin["roles"]
    are_counts = all(response.is_frequency for _, response in responses)
    texts = idle("as no claim sizes are fitted", paid=has_shares and are_counts)
    is_sampled = any(fit.method == "nuts" for fit in fits)
    texts += idle("without --method nuts", sampler=sampling.sampler and not is_sampled)
    known = {prefix + name for prefix, response in responses for name in response.priors}
    scalars = {prefix + name for prefix, response in responses for name in response.scalars}
    for name in priors:
        # The choice of a size model has its own warning.
        if name not in known and not name.startswith(SEVERITY_PREFIX):
            texts += idle(f"for {name}, which the chosen model does not have", prior=True)
        elif sampling.method == "ml" and name in scalars:
            texts += idle(f"for {name} under maximum likelihood", prior=True)
    return texts
