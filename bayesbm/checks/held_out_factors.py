"""Each rating factor and each crossing of factors, judged on policies that it was not fitted to.

Policies are dealt at random into folds. For each fold, the rating factors are fitted to the other
folds, with and without the factor, by a Poisson regression under the fit's priors. The same is done
for the claim sizes, where they have factors.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bayesbm.checks.misses import Gain
from bayesbm.fitting.fit import Fit
from bayesbm.model.likelihoods.sizes import SizeLikelihood
from bayesbm.model.terms.given_tariff import log_tariff
from bayesbm.numerics import Array

_FOLDS = 5
# In log likelihood, for each fold.
_TOLERANCE = 1e-4
_MOST_STEPS = 100


@dataclass(frozen=True)
class _Folds:
    """The totals of the cross-validation folds, shaped (segment, fold).

    The expected value of `actual` is `volume` times the segment's rate.
    """

    actual: Array
    volume: Array
    # The variance of a policy's total over its mean.
    dispersion: float

    @classmethod
    def of(cls, rows: pd.DataFrame, policies: Array, rates: Array, seed: int) -> "_Folds":
        """Deal the policies into folds. `rows` have an `owner`, `segment`, `actual` and `volume`.

        An owner is a group of identical policies, whose number is in `policies`.
        """
        owner, segment = rows["owner"].to_numpy(), rows["segment"].to_numpy()
        chances = np.full(_FOLDS, 1 / _FOLDS)
        dealt = np.random.default_rng(seed).multinomial(policies.round().astype(np.int64), chances)
        actual, volume = (
            sparse.coo_array((rows[name], (segment, owner)), (len(rates), len(policies))) @ dealt
            for name in ("actual", "volume")
        )
        expected = np.bincount(owner, rows["volume"] * rates[segment])
        expected *= actual.sum() / (policies @ expected)
        squares = policies @ (np.bincount(owner, rows["actual"]) - expected) ** 2
        return cls(np.atleast_2d(actual), np.atleast_2d(volume), squares / actual.sum())


def held_out_factors(fit: Fit, claims: Array) -> pd.DataFrame:
    """Return what each factor gains on held-out policies, over leaving it out.

    `claims` are those of each part of the portfolio's yearly histories. `gain` is the change in the
    mean squared relative error of a newcomer's premium, so 0.01 is worth an error of 10%.
    """
    gains = _gains(fit, _folds_of_counts(fit, claims))
    sizes = fit.severity
    if sizes and isinstance(likelihood := sizes.likelihood, SizeLikelihood):
        for factor, gain in _gains(sizes, _folds_of_sizes(sizes, likelihood)).items():
            gains[factor] += gain
    rows = [(name, gain.total, gain.std_error, gain.is_worse) for name, gain in gains.items()]
    return pd.DataFrame(rows, columns=["factor", "gain", "std_error", "fails"])


def _folds_of_counts(fit: Fit, claims: Array) -> _Folds:
    response, yearly = fit.response, fit.portfolio.yearly
    offsets = np.exp(log_tariff(response.segments))
    by_cell = (
        offsets[yearly.segment]
        * response.year_factors(fit.centre, yearly.years)[
            np.searchsorted(yearly.years, yearly.year)
        ]
    )
    cell = yearly.parts["segment"].to_numpy()
    rows = {"owner": yearly.parts["history"], "segment": yearly.segment[cell], "actual": claims}
    rows["volume"] = yearly.parts["exposure"] * by_cell[cell]
    rates = np.exp(response.log_levels(fit.centre)) / offsets
    policies = yearly.histories["policies"].to_numpy()
    return _Folds.of(pd.DataFrame(rows), policies, rates, fit.seed)


def _folds_of_sizes(fit: Fit, likelihood: SizeLikelihood) -> _Folds:
    observations, response = likelihood.observations, likelihood.response
    rows = {
        "owner": observations.owner,
        "segment": observations.segment,
        "volume": observations.claims,
    }
    rows["actual"] = observations.capped(response.size_risk.basis.room) / response.risk.unit
    rates = np.exp(response.log_levels(fit.centre))
    return _Folds.of(pd.DataFrame(rows), observations.weights, rates, fit.seed)


def _gains(fit: Fit, folds: _Folds) -> dict[str, Gain]:
    response, rating = fit.response, fit.response.rating
    if not rating:
        return {}
    segments, sources = response.segments, rating.sources
    design = sparse.csc_array(rating.design(segments).matrix)
    precision = response.prior_precisions[len(response.scalars) :][: len(sources)]
    with_all = _held_out_log_rates(design, precision, folds)
    total, gains = folds.actual.sum(), {}
    columns_of = [":".join(terms) for terms in sources]
    for factor in (*rating.columns, *dict.fromkeys(term for term in columns_of if ":" in term)):
        is_kept = np.array([factor not in (term, *term.split(":")) for term in columns_of])
        partners = _crossed_with(factor, list(rating.factors), segments)
        columns = sparse.hstack([design[:, is_kept], partners], format="csc")
        priors = np.r_[precision[is_kept], np.ones(partners.shape[1])]
        without = _held_out_log_rates(columns, priors, folds)
        expected = folds.volume * np.exp(with_all), folds.volume * np.exp(without)
        log_score = (folds.actual * (with_all - without) - expected[0] + expected[1]).sum()
        variance = folds.dispersion * (np.mean(expected, axis=0) * (with_all - without) ** 2).sum()
        gains[factor] = Gain(2 * log_score / total, 2 * np.sqrt(variance) / total, 1.0)
    return gains


def _crossed_with(factor: str, terms: list[str], segments: pd.DataFrame) -> sparse.csc_array:
    """Return indicator columns for what remains of the crossed terms when `factor` is left out.

    The result is shaped (segment, level). Leaving out `a` reduces `a:b` to `b`, and leaving out
    `a:b` itself gives separate columns for `a` and for `b`.
    """
    columns, rows = [sparse.csc_array((len(segments), 0))], np.arange(len(segments))
    for term in (term for term in terms if ":" in term):
        names = term.split(":")
        groups = [[name] for name in names] if term == factor else []
        groups += [[name for name in names if name != factor]] if factor in names else []
        for group in groups:
            level = segments.groupby(group).ngroup().to_numpy()
            columns.append(sparse.csc_array((np.ones(len(rows)), (rows, level))))
    return sparse.hstack(columns, format="csc")


def _held_out_log_rates(columns: sparse.csc_array, precision: Array, folds: _Folds) -> Array:
    """Return each segment's log rate, shaped (segment, fold), as the other folds estimate it.

    All folds take Newton steps together. They share one Hessian, which is renewed as steps shorten.
    """
    actual, volume = (
        totals.sum(axis=1, keepdims=True) - totals for totals in (folds.actual, folds.volume)
    )
    design = sparse.hstack([np.ones((len(actual), 1)), columns], format="csr")
    precision = folds.dispersion * np.r_[1e-6, precision][:, None]
    coefficients = np.zeros((design.shape[1], _FOLDS))
    coefficients[0] = np.log(folds.actual.sum() / folds.volume.sum())

    def evaluate(trial: Array) -> tuple[Array, Array]:
        logs = np.minimum(design @ trial, 100)
        expected = volume * np.exp(logs)
        penalty = (precision * trial**2).sum(axis=0) / 2
        return (actual * logs - expected).sum(axis=0) - penalty, expected

    objective, expected = evaluate(coefficients)
    lengths = np.ones(_FOLDS)
    for step_number in range(_MOST_STEPS):
        if step_number.bit_count() < 2:
            hessian = _weighted_gram(design, expected.mean(axis=1)) + np.diagflat(precision)
            factorised = linalg.cho_factor(hessian)
        gradient = design.T @ (actual - expected) - precision * coefficients
        steps = linalg.cho_solve(factorised, gradient)
        if (steps * gradient).sum(axis=0).max() < _TOLERANCE * folds.dispersion:
            break
        trial = coefficients + lengths * steps
        reached, trial_expected = evaluate(trial)
        is_better = reached >= objective
        coefficients[:, is_better], objective[is_better] = trial[:, is_better], reached[is_better]
        expected[:, is_better] = trial_expected[:, is_better]
        lengths = np.where(is_better, np.minimum(2 * lengths, 1), lengths / 2)
    return design @ coefficients


def _weighted_gram(design: sparse.csr_array, weights: Array) -> Array:
    return (design.T @ (sparse.diags_array(weights) @ design)).toarray()
