"""Leave-one-policy-out comparison of families."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesbm.checks.leave_one_out import pointwise_elpd
from bayesbm.errors import InputError, counted
from bayesbm.families import family_named
from bayesbm.fitting.balancing import ExpectedClaims, balance_of
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.methods import WORST_K_HAT, PoorApproximationError
from bayesbm.fitting.posterior import Posterior
from bayesbm.fitting.sampling import Sampling, fit_posterior
from bayesbm.model.observations import cost_entries
from bayesbm.model.size_likelihood import SizeLikelihood
from bayesbm.model.size_structure import SizeName, structure_of
from bayesbm.model.structure import VARYING
from bayesbm.numerics import Array
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.records import Records
from bayesbm.portfolio.reduction import as_portfolio
from bayesbm.portfolio.sources import Source
from bayesbm.progress import announce, tracked
from bayesbm.result import Result

AUTO = "auto"


@dataclass(repr=False, eq=False)
class Comparison(Result):
    """A ranking of families. `fits` holds them in the order of its rows, the best first."""

    fits: list[Fit] = field(default_factory=list)


def contenders(ranked: Sequence[Fit]) -> list[Fit]:
    """In the order to try them. A flat Poisson table never stands in for a mixture that beat it."""
    best, *others = ranked
    return [best, *(fit for fit in others if fit.family != "poisson")]


def default_families(portfolio: Portfolio) -> list[str]:
    mixtures = ["poisson-gamma", "poisson-ig"]
    if portfolio.segments.columns.empty:
        return ["poisson", *mixtures, "geometric-beta"]
    return [
        "poisson",
        *mixtures,
        *(name + VARYING for name in mixtures if len(portfolio.segments) > 2),
    ]


def compare(
    data: Portfolio | Source | list[Fit] | tuple[Fit, ...],
    families: Sequence[str] | None = None,
    *,
    method: str = "auto",
    seed: int = 1,
    draws: int = 1000,
    chains: int = 4,
    priors: Mapping[str, str] | None = None,
) -> Comparison:
    """Rank families by how well they predict a policy that was left out.

    Parameters
    ----------
    data : Portfolio, path, DataFrame, or a list of fits to one portfolio
        Fits are ranked as they are, and the other arguments are then not used.
    families : list of str, optional
        By default, the usual ones that these data allow.
    method : str
        As for `fit`. "auto" is NUTS; with rating factors it is the Laplace approximation wherever
        that holds. Under "ml" and "moments", elpd is the log-likelihood less the parameters.
    seed, draws, chains
        As for `fit`.
    priors : mapping, optional
        Each goes to the families that have its parameter.

    Returns
    -------
    Result
        One row a family, the best first, with ``elpd``, ``se``, ``elpd_diff`` and ``se_diff``.
        Its `fits` are in that order.

    Examples
    --------
    >>> import bayesbm as bm
    >>> book = bm.simulate(bm.PoissonGamma(shape=1, rate=3), policies=5000)
    >>> bm.compare(book, ["poisson", "poisson-gamma"], method="ml").fits[0].family
    'poisson-gamma'
    """
    if isinstance(data, list | tuple):
        return rank(data)
    sampling = Sampling("nuts" if method == AUTO else method, seed, draws, chains)
    portfolio = as_portfolio(data)
    approximate = method == AUTO and len(portfolio.segments) > 1
    return rank(fit_candidates(portfolio, families, priors or {}, sampling, approximate))


def fit_candidates(
    portfolio: Portfolio,
    families: Sequence[str] | None,
    priors: Mapping[str, str],
    sampling: Sampling,
    approximate: bool,
    formula: str | None = None,
) -> list[Fit]:
    """With `approximate`, several families are fitted by Laplace's method wherever it holds."""
    names = list(dict.fromkeys(families or default_families(portfolio)))
    for name in names:
        if not SizeName.parse(name):
            family_named(name.removesuffix(VARYING))
    structures = [structure_of(portfolio, name, formula) for name in names]
    if unused := [key for key in priors if not any(key in own.priors for own in structures)]:
        raise InputError(
            f'None of {", ".join(names)} has a parameter "{unused[0]}" to give a prior.'
        )
    sampling.check_priors(priors)
    structures = [
        own.with_priors({key: text for key, text in priors.items() if key in own.priors})
        for own in structures
    ]

    def fitted(posterior: Posterior) -> Fit:
        if approximate and len(names) > 1:
            try:
                return fit_posterior(posterior, replace(sampling, method="laplace"))
            except PoorApproximationError:
                announce("The Laplace approximation is poor here")
        return fit_posterior(posterior, sampling)

    fits = [fitted(Posterior(structure, portfolio)) for structure in structures]
    for fit in fits:
        if isinstance(sizes := fit.likelihood, SizeLikelihood):
            entries = cost_entries(portfolio, sizes.structure.basis)
            claims = ExpectedClaims.actual(portfolio)
            sizes.structure.balance = balance_of(sizes, fit.centre, entries, claims)
    return fits


def _by_record(fit: Fit, records: Records | None) -> tuple[Array, float, Array]:
    """`pointwise_elpd` for one policy of each record, so that all score the same counts."""
    elpd, parameters, k_hat = pointwise_elpd(fit)
    likelihood = fit.likelihood
    if isinstance(likelihood, SizeLikelihood):
        return elpd, parameters, k_hat
    if records is None or not likelihood.family.outcome.counts:
        totals = likelihood.family.outcome.log_total_constant(likelihood.history)
        return elpd + totals, parameters, k_hat
    history = records.policies["history"].to_numpy()
    own = likelihood.constants_of(records)
    return (elpd - likelihood.constants)[history] + own, parameters, k_hat[history]


def rank(fits: Sequence[Fit]) -> Comparison:
    announce("Comparing the families")
    if not fits or not all(
        isinstance(fit, Fit) and _same_observations(fit, fits[0]) for fit in fits
    ):
        raise InputError(
            "Only fits to the same observations can be compared. To compare formulas, read one "
            "portfolio with all their factors, and fit each to that."
        )
    records = next((f.portfolio.records for f in fits if f.portfolio.records), None)
    weights = fits[0].likelihood.weights
    if records and fits[0].structure.family.outcome.counts:
        weights = records.policies["policies"].to_numpy(float)
    scored = [(fit, *_by_record(fit, records)) for fit in tracked(fits, "Leaving out each policy")]
    scored.sort(key=lambda entry: -(weights @ entry[1]))

    def error(values: Array) -> float:
        return float(np.sqrt(weights @ (values - np.average(values, weights=weights)) ** 2))

    best = scored[0][1]
    frame = pd.DataFrame(
        {
            "family": fit.family,
            "elpd": weights @ elpd,
            "se": error(elpd),
            "elpd_diff": weights @ (best - elpd),
            "se_diff": error(best - elpd),
            "parameters": float(parameters),
            "unreliable_policies": int(weights @ (k_hat > WORST_K_HAT)),
            "method": fit.method,
            "converged": fit.converged,
        }
        for fit, elpd, parameters, k_hat in scored
    )
    ranked = [entry[0] for entry in scored]
    title = "Families by expected log predictive density"
    result = Comparison(title, frame, notes=[_verdict(frame, ranked)], fits=ranked)
    result.warnings = [
        f"{fit.structure.title}: {fit.verdict}" for fit in ranked if not fit.converged
    ]
    result.warnings += fits[0].portfolio.warnings
    is_panel = {"policy", "period"} <= set(fits[0].portfolio.origin["roles"])
    if not records and is_panel and len({fit.structure.family.outcome for fit in fits}) > 1:
        result.warnings.append(
            "These fits were saved with each policy's totals only, which cannot tell laws of a "
            "year's claims apart. Fit again to compare them period by period."
        )
    if unreliable := int(frame["unreliable_policies"].max()):
        result.warnings.append(
            f"Leave-one-out is unreliable for {counted(unreliable, 'policy', 'policies')}"
            f" (Pareto k-hat above {WORST_K_HAT})."
        )
    if any(fit.is_point for fit in fits):
        result.notes.append("Without draws, elpd is the log-likelihood less the parameters.")
    if len(fits[0].portfolio.reconciliation):
        result.tables["reconciliation"] = fits[0].portfolio.reconciliation
    return result


def _same_observations(fit: Fit, other: Fit) -> bool:
    if fit.structure.family.outcome.counts != other.structure.family.outcome.counts:
        return False
    ours, theirs = fit.likelihood, other.likelihood
    if isinstance(ours, SizeLikelihood) and isinstance(theirs, SizeLikelihood):
        return np.array_equal(ours.rows.amount, theirs.rows.amount)
    if type(ours) is not type(theirs):
        return False
    first, second = fit.portfolio, other.portfolio
    if first is second or not first.histories.equals(second.histories):
        return first is second
    if not fit.structure.family.outcome.counts:
        return first.amounts is not None and first.amounts.equals(second.amounts)
    if first.records is None or second.records is None:
        return True
    return first.records.counts_by_period().equals(second.records.counts_by_period())


def _verdict(frame: pd.DataFrame, ranked: list[Fit]) -> str:
    best = ranked[0].structure.title
    if len(ranked) == 1:
        return f"{best} was the only family fitted."
    gap, error = frame["elpd_diff"][1], frame["se_diff"][1]
    clarity = "a clear lead" if gap > max(2 * error, 4) else "too little to tell them apart"
    return (
        f"{best} predicts left-out policies best. It is ahead of {ranked[1].structure.title} by "
        f"{gap:,.1f} in log score (standard error {error:,.1f}): {clarity}."
    )
