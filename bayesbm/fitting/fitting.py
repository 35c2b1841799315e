"""The entry point that fits a family to a portfolio."""

from collections.abc import Mapping
from dataclasses import replace

from bayesbm.errors import InputError
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.posterior import Posterior
from bayesbm.fitting.sampling import Sampling, fit_posterior
from bayesbm.fitting.severity import SizePlan
from bayesbm.fitting.size_options import NO_CAP, PAPERS_SIZES, SizeOptions
from bayesbm.model.building import portfolio_for
from bayesbm.model.size_structure import SizeName
from bayesbm.model.structure import Structure
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.sources import Source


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
    next_level: float | str | None = None,
    severity: bool = False,
    size_family: str | None = None,
    large_loss: float | str | None = None,
    deductible: float | None = None,
    threshold: float | None = None,
    inflation: float | str | None = None,
    money_year: int | None = None,
) -> Fit:
    """Fit a family to a portfolio.

    Parameters
    ----------
    data : Portfolio, path or DataFrame
        A result of `read_portfolio`, or data whose columns can be guessed.
    family : str
        Such as "poisson-gamma", "poisson-ig" or "geometric-beta". Suffixes add parts, in any
        order: "+varying" lets the heterogeneity follow the a priori rate, "+trend" gives each year
        a level, "+ageing" lets old claims count for less, and "+pairs" adds interactions. A size
        family fits the sizes alone, and then has no cap unless `large_loss` gives one.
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
    next_level : float or str, optional
        With "+trend", next year's level over the last year's, as 1.05 or "+5%".
    severity : bool
        Fit claim sizes too. The names of their priors begin with ``severity_``.
    size_family : str, optional
        "gamma" or "lognormal", with "+lasting" for a policy effect and "+flat" for no rating
        factors; or the papers' "exponential-invgamma". By default, the one that predicts best.
    large_loss : float or "none", optional
        The cap on a claim in experience rating. By default it is chosen from the data.
    deductible : float, optional
        Taken off each claim, if the amounts are the whole losses.
    threshold : float, optional
        The amount below which no claim is reported.
    inflation : float or str, optional
        A yearly rate, as 0.03 or "3%", by which amounts are brought to one year's money.
    money_year : int, optional
        That year. By default the last of the data.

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
    sampling, priors = Sampling(method, seed, draws, chains), dict(priors or {})
    sampling.check_priors(priors)
    options = SizeOptions.of(size_family, large_loss, deductible, threshold, inflation, money_year)
    portfolio = portfolio_for(data, formula)
    if family.strip().lower() == PAPERS_SIZES or SizeName.parse(family):
        if next_level is not None:
            raise InputError(f"--next-level is of claim counts, and {family} is a size family.")
        if options.family:
            raise InputError(f"{family} is a size family itself, so it takes no --size-family.")
        cap = NO_CAP if large_loss is None else large_loss
        alone = SizeOptions.of(family, cap, deductible, threshold, inflation, money_year)
        result = SizePlan.of(portfolio, replace(alone, priors=priors), formula).fit_alone(sampling)
    else:
        count_priors, options = options.with_priors(priors, severity)
        structure = Structure.of(portfolio, family, formula, count_priors).at_level(next_level)
        plan = SizePlan.of(portfolio, options, formula) if severity else None
        result = fit_posterior(Posterior.learnt(structure, portfolio), sampling)
        result.severity = plan.fit_beside(result, sampling) if plan else None
    result.warnings += sampling.idle_options(priors, [result])
    return result
