"""Making a fit from the draws of a user's own model."""

from dataclasses import fields

import numpy as np
import xarray as xr

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.families.base import Family
from bayesbm.fitting.density import PosteriorDensity
from bayesbm.fitting.fit import ASSUMPTIONS, Fit
from bayesbm.fitting.methods.estimate import GIVEN, Estimate
from bayesbm.fitting.sampling import as_fit
from bayesbm.fitting.sizes.balancing import ExpectedClaims
from bayesbm.fitting.sizes.options import AUTO, NO_CAP, PAPERS_SIZES, SizeOptions, refuse_next_level
from bayesbm.fitting.sizes.plan import SizePlan
from bayesbm.generations import Trace
from bayesbm.model.assembly import PART_OF, response_named
from bayesbm.model.likelihoods.sizes import PERSISTENCE
from bayesbm.model.names import LASTING, ModelName
from bayesbm.model.optimise import likelihood_objective, maximise
from bayesbm.model.response import Response
from bayesbm.model.terms.planning import RatingPlan, TermKinds
from bayesbm.model.terms.rating_term import COEFFICIENT
from bayesbm.numerics import Array, Real
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.sources import Source

_LEAST_DRAWS = 50
# Half a chi-squared, less its mean, passes this with a chance of less than one in 100,000.
_SURPRISING_SHORTFALL = 10.0


def from_draws(
    draws: Trace | xr.Dataset,
    data: Portfolio | Source,
    family: str = "poisson-gamma",
    *,
    formula: str | None = None,
    terms: TermKinds | None = None,
    next_level: float | str | None = None,
    severity: Trace | xr.Dataset | None = None,
    size_family: str = PAPERS_SIZES,
    large_loss: float | str = NO_CAP,
    deductible: float | None = None,
    threshold: float | None = None,
    inflation: float | str | None = None,
    money_year: int | None = None,
) -> Fit:
    """A fit from the draws of your own PyMC model, for tables, sensitivity, scales and prices.

    Only the variables of the family and its rating terms reach a premium. The verdict names any
    others, and a warning says if the draws explain the data much worse than the family can.

    Parameters
    ----------
    draws : InferenceData, DataTree or Dataset
        A posterior by ``chain`` and ``draw``, with the variables that `build_model` has: such as
        ``mean`` and ``dispersion``, or the family's own, such as ``shape`` and ``rate``. With
        factors, ``coefficient`` runs over a dimension that has the names of the terms.
    data, family, formula, terms, next_level
        As for `fit`: the portfolio that the draws are about, and what they are draws of.
    severity : InferenceData, DataTree or Dataset, optional
        Draws of a model of claim sizes, to price in money.
    size_family : str
        What those are draws of.
    large_loss, deductible, threshold, inflation, money_year
        As for `fit`: what was done to the amounts that the draws are about. By default nothing.
        Where the draws are those of a `Fit` that had others, a warning names them.

    Returns
    -------
    Fit
        Its method is "draws". It can be saved, but its priors are not known.

    Examples
    --------
    >>> import bayesbm as bm
    >>> book = bm.simulate(bm.PoissonGamma(shape=2, rate=8), policies=5000)
    >>> trace = bm.fit(book, method="laplace").idata
    >>> bm.from_draws(trace, book).method
    'draws'
    """
    plan = RatingPlan.of(data, formula, terms)
    portfolio, costs = plan.portfolio, (large_loss, deductible, threshold, inflation, money_year)

    def size_fit(trace: Trace | xr.Dataset, name: str, claims: ExpectedClaims) -> Fit:
        sizes = SizePlan.of(plan, SizeOptions.of(name, *costs))
        return sizes.completed(_as_fit(trace, sizes.density), claims)

    if ModelName.parse(family).is_size_law:
        refuse_next_level(family, next_level)
        result = size_fit(draws, family, ExpectedClaims.actual(portfolio))
    else:
        if severity is None and SizeOptions.of(None, *costs) != SizeOptions.of(None, NO_CAP):
            raise InputError("An option for claim costs was given, but no draws of a size law.")
        response = response_named(family, plan).at_level(next_level)
        result = _as_fit(draws, PosteriorDensity.learnt(response, portfolio))
    if severity is not None:
        if not result.response.is_frequency:
            raise InputError("The first draws must be of claim counts when a severity is given.")
        if size_family == AUTO:
            raise InputError("Name the size family that the severity's draws are of.")
        result.severity = size_fit(severity, size_family, ExpectedClaims.of(result))
        _shift_draws(result.severity)
    return result


def _as_fit(trace: Trace | xr.Dataset, density: PosteriorDensity) -> Fit:
    response, draws = density.response, _group(trace, "posterior")
    if draws is None or not {"chain", "draw"} <= draws.sizes.keys():
        raise InputError(
            "Draws are an InferenceData or a DataTree with a posterior group, or a Dataset, and "
            f"have the dimensions chain and draw. This {type(trace).__name__} does not."
        )
    count = draws.sizes["chain"] * draws.sizes["draw"]
    limits.enforce("Draws", count, limits.DRAWS, "Thin them.")
    if draws.sizes["draw"] < _LEAST_DRAWS:
        raise InputError(f"A chain needs at least {_LEAST_DRAWS} draws, not {draws.sizes['draw']}.")
    estimate = Estimate(_vectors(draws, response))
    statistics = None if isinstance(trace, xr.Dataset) else _group(trace, "sample_stats")
    if statistics is not None and "diverging" in statistics:
        diverging = statistics["diverging"].reindex_like(draws, fill_value=False)
        estimate.statistics["diverging"] = diverging.transpose("chain", "draw").to_numpy()
    known = {
        *response.priors,
        *_family_parameters(response),
        *response.risk.restated(estimate.vectors),
    }
    if unused := [str(name) for name in draws.data_vars if name not in known]:
        estimate.remark = f"These variables of the model reach no premium: {', '.join(unused)}."
    estimate.warnings = _other_assumptions(draws, response) + _misfit(density, estimate)
    return as_fit(density, estimate, GIVEN, seed=1)


def _group(trace: Trace | xr.Dataset, name: str) -> xr.Dataset | None:
    if isinstance(trace, xr.DataTree):
        return trace[name].to_dataset() if name in trace.children else trace.to_dataset()  # type: ignore[return-value]
    group = trace if isinstance(trace, xr.Dataset) else getattr(trace, name, None)
    return group if isinstance(group, xr.Dataset) else None


def _family_parameters(response: Response) -> list[str]:
    return [field.name for field in fields(response.family)]  # type: ignore[arg-type]


def _vectors(draws: xr.Dataset, response: Response) -> Array:
    family, natural = response.family, _family_parameters(response)
    is_invertible = family.has_graph and (
        natural == list(family.hyperpriors) or family.to_hyper is not Family.to_hyper
    )
    # `size` is in money in a distribution and in mean claims in `build_model`, so it will not do.
    is_plain = family.outcome.counts or not is_invertible
    hyper: dict[str, Real]
    if is_plain and all(name in draws for name in family.hyperpriors):
        hyper = {name: _scalar(draws, name, response) for name in family.hyperpriors}
    elif all(name in draws for name in natural) and is_invertible:
        hyper = family.unchecked(**{k: _scalar(draws, k, response) for k in natural}).to_hyper()
        hyper[response.scalars[0]] = hyper[response.scalars[0]] / response.risk.unit
    else:
        ways = [list(family.hyperpriors)] if is_plain else []
        ways += [natural] if is_invertible else []
        wanted = ", or ".join(dict.fromkeys(" and ".join(names) for names in ways))
        raise InputError(
            f"{family.title} needs draws of {wanted}. These have "
            f"{', '.join(map(str, draws.data_vars))}: rename them, or add a pm.Deterministic."
        )
    hyper |= {k: _scalar(draws, k, response) for k in response.scalars if k not in hyper}
    columns = [
        hyper[k] if k in response.risk.signed else np.log(hyper[k]) for k in response.scalars
    ]
    _refuse_dropped(draws, response)
    blocks = (_block(draws, block.name, labels) for block, labels in response.blocks.items())
    return np.concatenate([np.stack(columns, axis=-1), *blocks], axis=-1)


def _refuse_dropped(draws: xr.Dataset, response: Response) -> None:
    for name, part in PART_OF.items():
        if name in draws and name not in response.priors:
            raise InputError(f'The draws have "{name}": name the family {response.name}+{part}.')
    if PERSISTENCE in draws and response.model_name.is_size_law and not response.risk.heterogeneity:
        raise InputError(f"The draws have a {PERSISTENCE}: name it {response.name}+{LASTING}.")
    if COEFFICIENT.name in draws and not response.rating:
        way_out = "give the portfolio with its rating factors"
        if response.family.name == PAPERS_SIZES:
            way_out = f"{PAPERS_SIZES} has none, so name their size_family"
        raise InputError(f"The draws have coefficients: {way_out}.")


def _scalar(draws: xr.Dataset, name: str, response: Response) -> Array:
    if name not in draws:
        raise InputError(f'{response.title} needs draws of "{name}".')
    if {*draws[name].dims} != {"chain", "draw"}:
        raise InputError(f'"{name}" must be one number in each draw, and has {draws[name].dims}.')
    return _checked(draws[name].transpose("chain", "draw"), name in response.risk.signed)


def _block(draws: xr.Dataset, name: str, names: list[str]) -> Array:
    """Return a block's draws shaped (chain, draw, coefficient), matched by their labels."""
    variable = draws.get(name)
    across = (
        [] if variable is None else [dim for dim in variable.dims if dim not in ("chain", "draw")]
    )
    labels = [str(x) for x in draws[across[0]].to_numpy()] if len(across) == 1 else []
    if variable is None or variable.ndim != 3 or sorted(labels) != sorted(names):
        raise InputError(
            f'The draws need "{name}" over one dimension with these terms: '
            f"{', '.join(names)}. They have {', '.join(labels) or 'none'}."
        )
    values = _checked(variable.transpose("chain", "draw", across[0]), is_signed=True)
    return values[..., [labels.index(name) for name in names]]


def _checked(variable: xr.DataArray, is_signed: bool) -> Array:
    values = variable.to_numpy().astype(float)
    if bad := int((~(np.isfinite(values) & (is_signed | (values > 0)))).sum()):
        kind = "a number" if is_signed else "a positive number"
        raise InputError(f'"{variable.name}" is not {kind} in {bad:,} of its draws.')
    return values


def _other_assumptions(draws: xr.Dataset, response: Response) -> list[str]:
    theirs = draws.attrs.get(ASSUMPTIONS)
    if theirs is None or theirs == response.assumptions:
        return []
    return [
        f"The draws come from a fit with {theirs or 'no such options'}, and are priced here with "
        f"{response.assumptions or 'none of that'}. For its prices, give from_draws the same."
    ]


def _misfit(density: PosteriorDensity, estimate: Estimate) -> list[str]:
    """Return a warning if the draws fit the data far worse than the model can.

    That happens when they have another term or base level, or are of another book.
    """
    likelihood, size = density.likelihood, density.response.size
    centre = estimate.vectors.reshape(-1, size).mean(axis=0)
    best = maximise(likelihood_objective(likelihood)).vector
    with np.errstate(all="ignore"):
        top, reached = likelihood.totals(np.stack([best, centre]))
    if top - reached <= size + _SURPRISING_SHORTFALL:
        return []
    return [
        f"The draws explain these data much worse than {density.response.title} can: their log "
        f"likelihood is {top - reached:,.0f} below its maximum. Unless a firm prior is the cause, "
        "check for a term that reaches no premium, other base levels or centres, or other data."
    ]


def _shift_draws(sizes: Fit) -> None:
    """Rotate the draws, as two models that were sampled with one seed would move together."""
    order = np.roll(np.arange(sizes.vectors.shape[1]), sizes.vectors.shape[1] // 2)
    sizes.vectors = sizes.vectors[:, order]
    sizes.statistics = {name: values[:, order] for name, values in sizes.statistics.items()}
