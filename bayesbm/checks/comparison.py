"""Leave-one-policy-out comparison of families."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesbm import generations
from bayesbm.errors import InputError, counted
from bayesbm.families import family_named
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.fitting import fit as fit_family
from bayesbm.fitting.methods import WORST_K_HAT, PoorApproximationError
from bayesbm.model.likelihood import record_constants
from bayesbm.model.structure import VARYING, Structure
from bayesbm.numerics import Array, blocks, evenly_spaced, log_sum_exp
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.records import Records
from bayesbm.portfolio.reduction import as_portfolio
from bayesbm.progress import announce
from bayesbm.result import Result

# Importance weights that vary less than this have no tail for smoothing to change.
_STEADY_WEIGHTS = 0.1


@dataclass(repr=False, eq=False)
class Comparison(Result):
    """A ranking of families. `fits` holds them in the order of its rows, the best first."""

    fits: list[Fit] = field(default_factory=list)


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
    data: Any,
    families: Sequence[str] | None = None,
    *,
    method: str = "auto",
    seed: int = 1,
    draws: int = 1000,
    chains: int = 4,
    priors: Mapping[str, str] | None = None,
) -> Comparison:
    """Rank families by how well they predict a policy that was left out.

    `data` is a portfolio, or a list of fits to one. "auto" is NUTS; with rating factors it is the
    Laplace approximation wherever that holds. Under "ml", elpd is log-likelihood less parameters.
    """
    if isinstance(data, list | tuple):
        return rank(data)
    settings = {"seed": seed, "draws": draws, "chains": chains}
    return rank(fit_candidates(as_portfolio(data), families, method, priors or {}, settings))


def fit_candidates(
    portfolio: Portfolio,
    families: Sequence[str] | None,
    method: str,
    priors: Mapping[str, str],
    settings: dict[str, Any],
) -> list[Fit]:
    names = list(dict.fromkeys(families or default_families(portfolio)))
    for name in names:
        family_named(name.removesuffix(VARYING))
    known = {name: Structure.of(portfolio, name).priors for name in names}
    if unused := [key for key in priors if not any(key in own for own in known.values())]:
        raise InputError(
            f'None of {", ".join(names)} has a parameter "{unused[0]}" to give a prior.'
        )
    fits = []
    for name in names:
        options = {"priors": {k: v for k, v in priors.items() if k in known[name]}, **settings}
        if method == "auto" and len(names) > 1 and len(portfolio.segments) > 1:
            try:
                fits.append(fit_family(portfolio, name, method="laplace", **options))
                continue
            except PoorApproximationError:
                announce("The Laplace approximation is poor here")
        chosen = "nuts" if method == "auto" else method
        fits.append(fit_family(portfolio, name, method=chosen, **options))
    return fits


def pointwise_elpd(fit: Fit) -> tuple[Array, float, Array]:
    """For one policy of each history its elpd, then the effective parameters, then each k-hat."""
    likelihood = fit.likelihood
    rows, weights = np.arange(len(likelihood.weights)), likelihood.weights
    k_hat = np.zeros(len(rows))
    if fit.is_point:
        size = fit.structure.size
        return likelihood.pointwise(fit.draws[:1], rows)[0] - size / weights.sum(), size, k_hat
    draws = fit.draws[evenly_spaced(len(fit.draws), 4000 if len(rows) < 5000 else 1000)]
    elpd, within = np.empty(len(rows)), np.empty(len(rows))
    for part in blocks(len(rows), len(draws)):
        values = likelihood.pointwise(draws, rows[part]).T
        log_weights = -values - log_sum_exp(-values)[:, None]
        if (rough := np.flatnonzero(values.std(axis=1) > _STEADY_WEIGHTS)).size:
            log_weights[rough], k_hat[part][rough] = generations.pareto_smooth(-values[rough])
        elpd[part] = log_sum_exp(values + log_weights)
        within[part] = log_sum_exp(values) - np.log(len(draws))
    return elpd, float(weights @ (within - elpd)), k_hat


def _by_record(fit: Fit, records: Records | None) -> tuple[Array, float, Array]:
    """`pointwise_elpd` for one policy of each record, so that all score the same counts."""
    elpd, parameters, k_hat = pointwise_elpd(fit)
    likelihood = fit.likelihood
    if records is None or not likelihood.family.outcome.counts:
        return elpd, parameters, k_hat
    history = records.policies["history"].to_numpy()
    own = record_constants(likelihood.family, records) * ~likelihood.is_open[history]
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
    scored = [(fit, *_by_record(fit, records)) for fit in fits]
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
