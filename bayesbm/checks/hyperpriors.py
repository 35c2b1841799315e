"""Whether the hyperpriors or the data decide a fit."""

import itertools

import numpy as np
import pandas as pd

from bayesbm import generations
from bayesbm.checks.leave_one_out import checking_draws
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.methods.estimate import GIVEN
from bayesbm.model import parameters
from bayesbm.result import Result

_SENSITIVE = 0.05


def hyperprior_check(fit: Fit) -> Result | None:
    """How far each parameter moves when the hyperpriors, or the likelihood, are power-scaled.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    Result or None
        One row a parameter, with both sensitivities and what they mean. None for a fit without
        priors, and for one from your own draws, whose priors are not known.

    Examples
    --------
    >>> import bayesbm as bm
    >>> fit = bm.fit(bm.simulate("poisson:mean=0.2", policies=5000), "poisson", method="laplace")
    >>> bm.hyperprior_check(fit).to_frame()["verdict"][0]
    'the data decide'
    """
    if fit.is_point or fit.method == GIVEN:
        return None
    response, draws = fit.response, checking_draws(fit)
    reported = parameters.table_rows(response, draws)
    # These are meant to be shrunk, or no data bear on them.
    is_scaled = np.ones(response.size, bool)
    for block in response.blocks:
        is_scaled[response.places[block.name]] = not block.is_random
    is_shown = np.r_[
        np.ones(len(reported) - response.width, bool), is_scaled[len(response.scalars) :]
    ]
    reported = dict(itertools.compress(reported.items(), is_shown))
    prior, data = generations.power_scale(
        np.stack(list(reported.values()), axis=-1)[None],
        response.log_prior(draws)[0][:, is_scaled].sum(axis=1)[None],
        fit.density.cheap_likelihood.totals(draws)[None],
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
