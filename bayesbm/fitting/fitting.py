"""The entry point that fits a family to a portfolio."""

import platform
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from bayesbm import generations, limits
from bayesbm.errors import InputError, check_choice, check_range
from bayesbm.fitting import diagnostics
from bayesbm.fitting.estimate import Estimate, Request
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.methods import METHODS, POINT_METHODS
from bayesbm.fitting.posterior import Posterior
from bayesbm.model.building import portfolio_for
from bayesbm.model.structure import Structure
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.sources import Source
from bayesbm.progress import announce
from bayesbm.version import __version__

SEVERITY_FAMILY = "exponential-invgamma"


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


def fit(
    data: Portfolio | Source,
    family: str = "poisson-gamma",
    *,
    method: str = "nuts",
    seed: int = 1,
    draws: int = 1000,
    chains: int = 4,
    priors: Mapping[str, str] | None = None,
    formula: str | None = None,
    severity: bool = False,
) -> Fit:
    """Fit a family to a portfolio.

    Parameters
    ----------
    data : Portfolio, path or DataFrame
        A result of `read_portfolio`, or data whose columns can be guessed.
    family : str
        Such as "poisson-gamma", "poisson-ig" or "geometric-beta". Add "+varying" to let the
        heterogeneity depend on the a priori rate.
    method : {"nuts", "laplace", "ml", "moments"}
        The first two give a posterior, and the others an estimate with its sampling error.
    seed : int
        The same seed gives the same draws.
    draws, chains : int
        The draws of each chain, and the number of chains.
    priors : mapping, optional
        Hyperpriors by name, as in ``{"dispersion": "gamma:2,2"}``.
    formula : str, optional
        The a priori rate, as in ``"~ region + log(age)"``. By default, the portfolio's factors.
    severity : bool
        Fit claim sizes too. The names of their priors begin with ``severity_``.

    Returns
    -------
    Fit
        Read its `verdict` and its `warnings` before you price with it.

    Examples
    --------
    >>> import bayesbm as bm
    >>> book = bm.simulate(bm.PoissonGamma(shape=2, rate=8), policies=5000, years=3)
    >>> list(bm.fit(book, "poisson-gamma", method="ml").summary()["parameter"])
    ['shape', 'rate']
    """
    sampling = Sampling(method, seed, draws, chains)
    portfolio = portfolio_for(data, formula)
    count_priors, size_priors = split_priors(priors or {}, severity)
    structure = Structure.of(portfolio, family, formula, count_priors)
    sampling.check_priors(priors or {})
    # Made first, so that it fails before the sampling.
    with_sizes = severity and structure.family.outcome.counts
    sizes = size_posterior(portfolio, size_priors) if with_sizes else None
    result = fit_posterior(Posterior(structure, portfolio), sampling)
    result.severity = fit_sizes(sizes, sampling) if sizes else None
    return result


def split_priors(
    priors: Mapping[str, str], severity: bool
) -> tuple[dict[str, str], dict[str, str]]:
    """The hyperpriors of the claim counts, and those of the sizes without their prefix."""
    prefix = "severity_"
    sized = {name for name in priors if severity and name.startswith(prefix)}
    sizes = {name.removeprefix(prefix): priors[name] for name in sized}
    return {name: text for name, text in priors.items() if name not in sized}, sizes


def size_posterior(portfolio: Portfolio, priors: Mapping[str, str]) -> Posterior:
    return Posterior(Structure.of(portfolio, SEVERITY_FAMILY, priors=priors), portfolio)


def fit_sizes(sizes: Posterior, counts: Sampling) -> Fit:
    # Another seed, or the two sets of draws would move together.
    return fit_posterior(sizes, replace(counts, seed=counts.seed ^ 0x5EED))


def fit_posterior(posterior: Posterior, sampling: Sampling) -> Fit:
    announce("Fitting %s by %s", posterior.structure.title, sampling.method)
    request = Request(posterior, sampling.draws, sampling.chains, sampling.seed)
    # Threads only slow these small products, and would make sums depend on the machine.
    with threadpool_limits(1, "blas"):
        estimate = METHODS[sampling.method](request)
    return as_fit(posterior, estimate, sampling.method, sampling.seed)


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
