"""The entry point that fits a family to a portfolio."""

from collections.abc import Mapping

from bayesbm.fitting.density import PosteriorDensity
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.methods.estimate import Sampling
from bayesbm.fitting.sampling import fit_density, idle_options
from bayesbm.fitting.sizes.options import SizeOptions, is_size_family, refuse_next_level
from bayesbm.fitting.sizes.plan import SizePlan
from bayesbm.model.assembly import response_named
from bayesbm.model.terms.planning import RatingPlan, TermKinds
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.sources import Source


def fit(
    data: Portfolio | Source,
    family: str = "poisson-gamma",
    *,
    method: str = "nuts",
    sampler: str | None = None,
    seed: int = 1,
    draws: int = 1000,
    chains: int = 4,
    priors: Mapping[str, str] | None = None,
    formula: str | None = None,
    terms: TermKinds | None = None,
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
    sampler : {"native", "pymc"}, optional
        The implementation of NUTS. "pymc" samples the model of `build_model` on all the data.
        The default is the native sampler, which starts sooner, with PyMC where that cannot run.
    seed : int
        The same seed gives the same draws.
    draws, chains : int
        The draws of each chain, and the number of chains.
    priors : mapping, optional
        Hyperpriors by name, as in ``{"dispersion": "gamma:2,2"}``.
    formula : str, optional
        The a priori rate, as in ``"~ region + log(age)"``. By default, the portfolio's factors.
    terms : mapping, optional
        A kind of term of your own for some factors, as in ``{"age": Hinge}``. The manual's page on
        the architecture shows how to write one.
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
    sampling, priors = Sampling(method, seed, draws, chains, sampler), dict(priors or {})
    sampling.refuse_priors(bool(priors))
    size_options = SizeOptions.of(
        size_family, large_loss, deductible, threshold, inflation, money_year
    )
    plan = RatingPlan.of(data, formula, terms)
    if is_size_family(family):
        refuse_next_level(family, next_level)
        result = SizePlan.of(plan, size_options.alone(family, priors)).fit_alone(sampling)
    else:
        count_priors, size_options = size_options.with_priors(priors, severity)
        response = response_named(family, plan).with_priors(count_priors).at_level(next_level)
        size_plan = SizePlan.of(plan, size_options) if severity else None
        result = fit_density(PosteriorDensity.learnt(response, plan.portfolio), sampling)
        result.severity = size_plan.fit_beside(result, sampling) if size_plan else None
    result.warnings += idle_options(sampling, priors, [result])
    return result
