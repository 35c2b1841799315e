"""Checks of a fit against its data and against its hyperpriors."""

import numpy as np
import pandas as pd

from bayesbm import generations
from bayesbm.families.history import History
from bayesbm.fitting.fit import Fit
from bayesbm.numerics import Array, blocks, evenly_spaced
from bayesbm.result import Result

_REPLICATES = 400
_MOST_CELLS = 16
_SENSITIVE = 0.05


def predictive_check(fit: Fit) -> Result:
    """Observed against expected numbers of policies by claims, with a predictive p-value."""
    likelihood, rng = fit.likelihood, np.random.default_rng(fit.seed)
    weights, claims = likelihood.weights, likelihood.history.claims
    top = int(min(claims.max(), _MOST_CELLS, *claims[likelihood.is_open]))
    replicates = _REPLICATES if len(weights) < 5000 else _REPLICATES // 4
    vectors = fit.draws[evenly_spaced(len(fit.draws), replicates)]
    expected, simulated = np.zeros((2, len(vectors), top + 1))
    for part in blocks(len(vectors), len(weights) * (top + 1)):
        model, history = likelihood.model_and_history(vectors[part])
        counts = np.arange(top)[:, None, None]
        shares = np.exp(model.log_marginal(History(history.years, counts, history.amount)))
        shares = np.concatenate([shares, np.maximum(1 - shares.sum(axis=0), 0)[None]])
        shares = np.moveaxis(shares / shares.sum(axis=0), 0, -1)
        expected[part] = weights @ shares
        simulated[part] = rng.multinomial(weights.astype(np.int64), shares).sum(axis=1)
    observed = np.bincount(np.minimum(claims, top), weights, top + 1)
    frame = pd.DataFrame(
        {
            "claims": [*map(str, range(top)), f"{top}+"],
            "observed": observed.astype(np.int64),
            "expected": expected[0] if fit.is_point else expected.mean(axis=0),
        }
    )
    frame["lower"], frame["upper"] = np.quantile(simulated, [0.025, 0.975], axis=0)

    def discrepancy(counts: Array) -> Array:
        return ((np.sqrt(counts) - np.sqrt(expected)) ** 2).sum(axis=1)

    p_value = float(np.mean(discrepancy(simulated) >= discrepancy(observed)))
    outside = frame["claims"][(observed < frame["lower"]) | (observed > frame["upper"])]
    fits = p_value >= 0.02
    verdict = (
        f"The model {'reproduces' if fits else 'does not reproduce'} the observed claim counts "
        f"(predictive p = {p_value:.2f})."
    )
    if len(outside):
        verdict += f" Outside the 95% band: policies with {', '.join(outside)} claims."
    result = Result("Observed and expected policies", frame, notes=[verdict])
    result.warnings = [] if fits else [verdict]
    return result


def hyperprior_check(fit: Fit) -> Result | None:
    """Power-scaling of the hyperpriors and the likelihood. None for a fit without priors."""
    if fit.is_point:
        return None
    structure, likelihood = fit.structure, fit.likelihood
    draws = fit.draws[
        evenly_spaced(len(fit.draws), 4000 if len(likelihood.weights) < 5000 else 1000)
    ]
    reported = structure.reported(draws)
    prior, data = generations.power_scale(
        np.stack(list(reported.values()), axis=-1)[None],
        structure.log_prior(draws)[0].sum(axis=1)[None],
        likelihood.totals(draws)[None],
    )
    sensitive = prior >= _SENSITIVE
    reading = np.where(data >= _SENSITIVE, "prior and data pull apart", "the prior decides")
    frame = pd.DataFrame({"parameter": list(reported), "prior": prior, "likelihood": data})
    frame["verdict"] = np.where(sensitive, reading, "the data decide")
    verdict = f"The hyperpriors do not drive the fit: no sensitivity reaches {_SENSITIVE}."
    if sensitive.any():
        verdict = (
            f"The hyperpriors influence {', '.join(frame['parameter'][sensitive][:8])} "
            f"(power-scaling sensitivity up to {prior.max():.2f})."
        )
    return Result("Sensitivity to the hyperpriors", frame, notes=[verdict])
