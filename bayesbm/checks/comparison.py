"""Leave-one-policy-out comparison of families."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesbm.checks.leave_one_out import pointwise_elpd
from bayesbm.errors import InputError, counted
from bayesbm.fitting.density import PosteriorDensity
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.methods.estimate import Sampling
from bayesbm.fitting.methods.laplace import WORST_K_HAT
from bayesbm.fitting.rivals import CLEAR_ERRORS, CLEAR_LEAD
from bayesbm.fitting.sampling import fit_density, fit_or_fall_back
from bayesbm.fitting.sizes.balancing import ExpectedClaims, balanced
from bayesbm.model.assembly import response_named
from bayesbm.model.likelihoods.counts import CountLikelihood
from bayesbm.model.likelihoods.sizes import SizeLikelihood
from bayesbm.model.names import VARYING
from bayesbm.model.policies import Policies
from bayesbm.model.terms.planning import RatingPlan
from bayesbm.numerics import Array
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.records import Records
from bayesbm.progress import announce, tracked
from bayesbm.result import Result

# A fit with its elpd by row, its effective number of parameters, and its Pareto k-hat by row.
_Scored = tuple[Fit, Array, float, Array]


@dataclass(repr=False, eq=False)
class Comparison(Result):
    """A ranking of families. `fits` holds them in the order of its rows, the best first."""

    fits: list[Fit] = field(default_factory=list)


def contenders(ranked: Sequence[Fit]) -> list[Fit]:
    """Return the fits in the order to try them.

    The flat Poisson is dropped unless it is the best, so it never replaces a mixture that beat it.
    """
    best, *others = ranked
    return [best, *(fit for fit in others if fit.family != "poisson")]


def default_families(portfolio: Portfolio) -> list[str]:
    mixtures = ["poisson-gamma", "poisson-ig"]
    if portfolio.segments.columns.empty:
        return ["poisson", *mixtures, "geometric-beta"]
    return [
        "poisson",
        *mixtures,
        *(f"{name}+{VARYING}" for name in mixtures if len(portfolio.segments) > 2),
    ]


def fit_candidates(
    plan: RatingPlan,
    families: Sequence[str] | None,
    priors: Mapping[str, str],
    sampling: Sampling,
    approximation: Sampling | None,
) -> list[Fit]:
    """Fit each family. If there are several, use the `approximation` wherever that holds."""
    portfolio = plan.portfolio
    names = list(dict.fromkeys(families or default_families(portfolio)))
    responses = [response_named(name, plan) for name in names]
    if unused := [
        key for key in priors if not any(key in response.priors for response in responses)
    ]:
        raise InputError(
            f'None of {", ".join(names)} has a parameter "{unused[0]}" to give a prior.'
        )
    sampling.refuse_priors(bool(priors))
    responses = [response.with_known_priors(priors) for response in responses]

    def fitted(density: PosteriorDensity) -> Fit:
        if approximation and len(names) > 1:
            return fit_or_fall_back(density, approximation, sampling)
        return fit_density(density, sampling)

    fits = [fitted(PosteriorDensity.learnt(response, portfolio)) for response in responses]
    claims = ExpectedClaims.actual(portfolio)
    return [balanced(fit, claims) for fit in fits]


def _by_record(fit: Fit, records: Records | None) -> tuple[Array, float, Array]:
    """Return `pointwise_elpd` by record, so that every family scores the same counts."""
    elpd, parameters, k_hat = pointwise_elpd(fit)
    likelihood = fit.likelihood
    if records is None or not isinstance(likelihood, CountLikelihood):
        every_row = Policies(likelihood, np.arange(len(elpd)))
        return elpd + likelihood.policy_constants(every_row), parameters, k_hat
    if likelihood.yearly:
        return elpd, parameters, k_hat
    return likelihood.by_record(elpd, records), parameters, k_hat[records.policies["history"]]


class Ranking:
    """The leave-one-out scores of fits to the same data. Each fit is scored only once."""

    def __init__(self, fits: Sequence[Fit]) -> None:
        announce("Comparing the families")
        if not fits or not all(
            isinstance(fit, Fit) and _same_observations(fit, fits[0]) for fit in fits
        ):
            raise InputError(
                "Only fits to the same observations can be compared. To compare formulas, read one "
                "portfolio with all their factors, and fit each to that."
            )
        self._records = next((f.portfolio.records for f in fits if f.portfolio.records), None)
        self._scored: list[_Scored] = []
        self.add(fits)

    def add(self, fits: Sequence[Fit]) -> None:
        tracked_fits = tracked(fits, "Leaving out each policy")
        self._scored += [(fit, *_by_record(fit, self._records)) for fit in tracked_fits]

    @property
    def families(self) -> list[str]:
        return [fit.family for fit, *_ in self._scored]

    @property
    def fits(self) -> list[Fit]:
        """The fits in order of their elpd, the best first."""
        return [fit for fit, *_ in _best_first(self._scored, self._records)[0]]

    def result(self) -> Comparison:
        return _comparison(self._scored, self._records)


def _best_first(scored: list[_Scored], records: Records | None) -> tuple[list[_Scored], Array]:
    """Return the entries sorted by total elpd, and the number of policies in each scored row."""
    first = scored[0][0]
    weights = first.likelihood.weights
    if records and first.response.is_frequency:
        weights = records.policies["policies"].to_numpy(float)
    return sorted(scored, key=lambda entry: -(weights @ entry[1])), weights


def _comparison(scored: list[_Scored], records: Records | None) -> Comparison:
    fits = [entry[0] for entry in scored]
    scored, weights = _best_first(scored, records)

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
        f"{fit.response.title}: {fit.verdict}" for fit in ranked if not fit.converged
    ]
    result.warnings += fits[0].portfolio.warnings
    is_panel = {"policy", "period"} <= set(fits[0].portfolio.origin["roles"])
    if not records and is_panel and len({fit.response.family.outcome for fit in fits}) > 1:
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
    ours, theirs = fit.likelihood, other.likelihood
    if ours.variable != theirs.variable:
        return False
    if isinstance(ours, SizeLikelihood) and isinstance(theirs, SizeLikelihood):
        return np.array_equal(ours.rows.amount, theirs.rows.amount)
    if isinstance(ours, SizeLikelihood) or isinstance(theirs, SizeLikelihood):
        return False
    first, second = fit.portfolio, other.portfolio
    if first is second or not first.histories.equals(second.histories):
        return first is second
    if not fit.response.is_frequency:
        return first.amounts is not None and first.amounts.equals(second.amounts)
    if first.records is None or second.records is None:
        return True
    if fit.response.is_timed or other.response.is_timed:
        return first.records.periods.equals(second.records.periods)
    return first.records.counts_by_period().equals(second.records.counts_by_period())


def _verdict(frame: pd.DataFrame, ranked: list[Fit]) -> str:
    best = ranked[0].response.title
    if len(ranked) == 1:
        return f"{best} was the only family fitted."
    gap, error = frame["elpd_diff"][1], frame["se_diff"][1]
    clarity = (
        "a clear lead"
        if gap > max(CLEAR_ERRORS * error, CLEAR_LEAD)
        else "too little to tell them apart"
    )
    return (
        f"{best} predicts left-out policies best. It is ahead of {ranked[1].response.title} by "
        f"{gap:,.1f} in log score (standard error {error:,.1f}): {clarity}."
    )
