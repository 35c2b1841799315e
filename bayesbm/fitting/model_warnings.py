"""What a user should know about a fit's estimates, apart from its diagnostics."""

from collections.abc import Iterator

import numpy as np

from bayesbm.families.history import NEWCOMER
from bayesbm.model.likelihoods.base import Likelihood
from bayesbm.model.likelihoods.counts import SLOPE, HistoryLikelihood
from bayesbm.model.optimise import LEAST_DISPERSION
from bayesbm.model.risk.base import DISPERSION
from bayesbm.numerics import Array

_STEEP_SLOPE = 2.5
# Half of the 90% point of chi-squared(1): a 5% test, as the Poisson lies on the boundary.
_SIGNIFICANT_GAIN = 1.353
NO_SPREAD = "The data show no over-dispersion"
NO_OVERDISPERSION = (
    f"{NO_SPREAD} beyond chance: policyholders cannot be told apart, so the data do not support a "
    "bonus-malus system, whatever the table shows."
)
_NO_SIZE_HETEROGENEITY = (
    "Claim sizes show no heterogeneity, so past amounts hardly move the premium."
)


def model_warnings(
    likelihood: Likelihood, vectors: Array, centre: Array, method: str
) -> Iterator[str]:
    """Yield warnings about what the estimates imply for prices.

    `vectors` are draws shaped (draw, coordinate), and `centre` is the estimate. A size law gets its
    warnings when it is chosen, and none here.
    """
    if not isinstance(likelihood, HistoryLikelihood):
        return
    response, risk = likelihood.response, likelihood.response.risk
    is_frequency = response.is_frequency
    if DISPERSION in risk.scalars and _lacks_heterogeneity(likelihood, centre):
        yield NO_OVERDISPERSION if is_frequency else _NO_SIZE_HETEROGENEITY
    if SLOPE in risk.scalars and abs(centre[risk.position(SLOPE)]) > _STEEP_SLOPE:
        yield (
            "heterogeneity_slope is steep, as happens when segments differ in heterogeneity and "
            "hardly in rate. Their rates may be bent to fit it: compare them without +varying."
        )
    for term, place in response.term_places():
        yield from term.warnings(np.vstack([centre[place], vectors[:, place]]))
    if thin := response.rating.thin_labels:
        yield f"These levels have few claims or none and are shrunk: {', '.join(thin)}."
    (newcomer,) = response.newcomers(vectors, response.segments[:1])
    for order, moment in ((1, "mean"), (2, "variance")):
        holds, condition = newcomer.moment_condition(order, NEWCOMER)
        if (share := 1 - np.mean(holds)) > 0:
            yield (
                f"A new policyholder's claim {'frequency' if is_frequency else 'size'} has no "
                f"finite {moment} in {share:.1%} of the draws (it needs {condition})."
            )
            break
    if method == "moments" and likelihood.is_open.any():
        yield "The method of moments reads an open cell as its least count."
    if not is_frequency and (nil := likelihood.weights @ (likelihood.history.amount == 0)):
        yield (
            f"{nil:,.0f} policies have claims that cost nothing. This model has no place for nil "
            "claims, which drag its scale toward 0: use the default --size-family."
        )


def _lacks_heterogeneity(likelihood: Likelihood, centre: Array) -> bool:
    """Return whether the model with every policyholder alike explains the data about as well."""
    risk, alike = likelihood.response.risk, centre.copy()
    alike[risk.position(DISPERSION)] = np.log(LEAST_DISPERSION)
    if not risk.family.takes_factors:
        hyper = risk.family.hyper_from_moments(risk.reference / risk.unit, LEAST_DISPERSION)
        alike[:2] = np.log(np.array(list(hyper.values())))
    with np.errstate(all="ignore"):
        fitted, homogeneous = likelihood.totals(np.stack([centre, alike]))
    return bool(fitted - homogeneous < _SIGNIFICANT_GAIN)
