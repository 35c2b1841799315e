"""From a posterior to a fit, by any method."""

import platform
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from bayesbm import generations, limits
from bayesbm.errors import InputError, check_choice, check_range
from bayesbm.fitting import diagnostics
from bayesbm.fitting.estimate import Estimate, Request
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.methods import METHODS, POINT_METHODS, PoorApproximationError
from bayesbm.fitting.posterior import Posterior
from bayesbm.fitting.size_options import SEVERITY_PREFIX
from bayesbm.idle_options import idle
from bayesbm.portfolio.development import PAID
from bayesbm.progress import announce
from bayesbm.version import __version__


@dataclass(frozen=True)
class Sampling:
    method: str
    seed: int
    draws: int
    chains: int

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_range("seed", self.seed, 0, 2**63 - 1)
        check_range("chains", self.chains, 2 if self.method == "nuts" else 1, 64)
        check_range("draws", self.draws, 50, limits.DRAWS // self.chains)

    def check_priors(self, priors: Mapping[str, str]) -> None:
        if priors and self.method == "moments":
            raise InputError("The method of moments uses no priors.")

    def idle_options(self, priors: Iterable[str], fits: Sequence[Fit]) -> list[str]:
        """Return warnings for the given priors, and shares paid, that reach none of the fits."""
        models = [("", fit.structure) for fit in fits]
        models += [(SEVERITY_PREFIX, fit.severity.structure) for fit in fits if fit.severity]
        origin = fits[0].portfolio.origin
        has_shares = origin["options"].get(PAID) and "amount" in origin["roles"]
        are_counts = all(structure.family.outcome.counts for _, structure in models)
        texts = idle("as no claim sizes are fitted", paid=has_shares and are_counts)
        known = {prefix + name for prefix, structure in models for name in structure.priors}
        scalars = {prefix + name for prefix, structure in models for name in structure.scalars}
        for name in priors:
            # The choice of a size model has its own warning.
            if name not in known and not name.startswith(SEVERITY_PREFIX):
                texts += idle(f"for {name}, which the chosen model does not have", prior=True)
            elif self.method == "ml" and name in scalars:
                texts += idle(f"for {name} under maximum likelihood", prior=True)
        return texts


def fit_posterior(posterior: Posterior, sampling: Sampling) -> Fit:
    announce("Fitting %s by %s", posterior.structure.title, sampling.method)
    request = Request(posterior, sampling.draws, sampling.chains, sampling.seed)
    # Threads only slow these small products, and would make sums depend on the machine.
    with threadpool_limits(1, "blas"):
        estimate = METHODS[sampling.method](request)
    return as_fit(posterior, estimate, sampling.method, sampling.seed)


def fit_or_fall_back(posterior: Posterior, preferred: Sampling, fallback: Sampling) -> Fit:
    """Where the Laplace approximation is poor, by NUTS with the draws of `fallback`."""
    try:
        return fit_posterior(posterior, preferred)
    except PoorApproximationError:
        announce("The Laplace approximation is poor here")
        by_nuts = replace(fallback, method="nuts", chains=max(fallback.chains, 2))
        return fit_posterior(posterior, by_nuts)


def as_fit(posterior: Posterior, estimate: Estimate, method: str, seed: int) -> Fit:
    """The draws with their summary, their verdict and their warnings."""
    structure, portfolio, likelihood = (
        posterior.structure,
        posterior.portfolio,
        posterior.likelihood,
    )
    table = diagnostics.parameter_table(structure, estimate, method)
    converged, verdict = diagnostics.verdict(table, estimate, method)
    flat = estimate.vectors.reshape(-1, structure.size)
    centre = flat[0] if method in POINT_METHODS else flat.mean(axis=0)
    found = portfolio.warnings + estimate.warnings
    found += diagnostics.model_warnings(likelihood, flat[:4000], centre, method)
    if not converged:
        found.insert(0, verdict)
        warnings.warn(verdict, stacklevel=4)
    result = Fit(
        portfolio,
        method,
        seed,
        converged,
        verdict,
        found,
        float(likelihood.totals(np.atleast_2d(centre))[0]),
        structure,
        estimate.vectors,
        table,
        estimate.statistics,
        {"bayesbm": __version__, "python": platform.python_version(), **generations.versions()},
    )
    result.posterior = posterior
    return result
