"""The entry points that fit a family to a portfolio."""

import platform
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayesbm import generations, limits
from bayesbm.errors import InputError, check_choice, check_range
from bayesbm.fitting import diagnostics
from bayesbm.fitting.estimate import Request
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.methods import METHODS, POINT_METHODS
from bayesbm.model.formula import formula_columns
from bayesbm.model.likelihood import Likelihood
from bayesbm.model.structure import Structure
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.reduction import as_portfolio, read_portfolio
from bayesbm.progress import announce
from bayesbm.version import __version__

SEVERITY_FAMILY = "exponential-invgamma"


def fit(
    data: Any,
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
    """Fit a family to a `Portfolio`, or to a file or DataFrame whose columns can be guessed.

    `method` is "nuts", "laplace", "ml" or "moments". Add "+varying" to a family's name to let its
    heterogeneity depend on the a priori rate. `priors` overrides hyperpriors by name, as in
    `{"dispersion": "gamma:2,2"}`. With `severity`, claim sizes are fitted too.
    """
    check_choice("method", method, METHODS)
    check_range("seed", seed, 0, 2**63 - 1)
    check_range("chains", chains, 2 if method == "nuts" else 1, 64)
    check_range("draws", draws, 50, limits.DRAWS // chains)
    portfolio = _portfolio_for(data, formula)
    priors, size_priors = split_priors(priors or {}, severity)
    structure = Structure.of(portfolio, family, formula, priors)
    if (priors or size_priors) and method == "moments":
        raise InputError("The method of moments uses no priors.")
    with_sizes = severity and structure.family.outcome.counts
    if with_sizes:
        Structure.of(portfolio, SEVERITY_FAMILY, priors=size_priors)  # fails before the sampling
    result = _fit(structure, portfolio, method, seed, draws, chains)
    result.severity = fit_sizes(result, size_priors, draws, chains) if with_sizes else None
    return result


def split_priors(
    priors: Mapping[str, str], severity: bool
) -> tuple[dict[str, str], dict[str, str]]:
    """The hyperpriors of the claim counts, and those of the sizes without their prefix."""
    prefix = "severity_"
    sized = {name for name in priors if severity and name.startswith(prefix)}
    sizes = {name.removeprefix(prefix): priors[name] for name in sized}
    return {name: text for name, text in priors.items() if name not in sized}, sizes


def fit_sizes(counts: Fit, priors: Mapping[str, str], draws: int, chains: int) -> Fit:
    structure = Structure.of(counts.portfolio, SEVERITY_FAMILY, priors=priors)
    # Another seed, or the two sets of draws would move together.
    return _fit(structure, counts.portfolio, counts.method, counts.seed ^ 0x5EED, draws, chains)


def build_model(
    data: Any,
    family: str = "poisson-gamma",
    *,
    priors: Mapping[str, str] | None = None,
    formula: str | None = None,
) -> Any:
    """The unsampled `pymc.Model` that `fit` would sample."""
    from bayesbm.model.pymc_model import build

    portfolio = _portfolio_for(data, formula)
    return build(Likelihood(Structure.of(portfolio, family, formula, priors), portfolio))


def _portfolio_for(data: Any, formula: str | None) -> Portfolio:
    if formula and not isinstance(data, Portfolio):
        return read_portfolio(data, factors=formula_columns(formula))
    return as_portfolio(data)


def _fit(
    structure: Structure, portfolio: Portfolio, method: str, seed: int, draws: int, chains: int
) -> Fit:
    announce("Fitting %s by %s", structure.title, method)
    likelihood = Likelihood(structure, portfolio)
    # Threads only slow these small products, and would make sums depend on the machine.
    with threadpool_limits(1, "blas"):
        estimate = METHODS[method](Request(likelihood, portfolio, draws, chains, seed))
    table = diagnostics.parameter_table(structure, estimate, method)
    converged, verdict = diagnostics.verdict(table, estimate, method)
    flat = estimate.vectors.reshape(-1, structure.size)
    centre = flat[0] if method in POINT_METHODS else flat.mean(axis=0)
    found = [verdict] * (not converged) + portfolio.warnings + estimate.warnings
    found += diagnostics.model_warnings(likelihood, flat[:4000], centre, method)
    if not converged:
        warnings.warn(verdict, stacklevel=3)
    return Fit(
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
