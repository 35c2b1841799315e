"""The workbook's premiums for the trial policies against the library's own."""

import numpy as np

from bayesbm.errors import InputError
from bayesbm.families.history import History
from bayesbm.fitting.fit import Fit
from bayesbm.model.risk.lasting import Past
from bayesbm.numerics import Array
from bayesbm.pricing.pricer import base_and_premium
from bayesbm.pricing.size_pricing import SizePricing
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.spreadsheet.expressions import Expr
from bayesbm.spreadsheet.trials import Trials

_TOLERANCE = 1e-6


def check_agreement(
    fit: Fit, sizes: Fit | None, trials: Trials, base_rate: Expr, premium: Expr, problem: Expr
) -> None:
    """Raise unless the formulas give the library's premiums for all the trial policies."""
    wanted = _in_claims(fit, trials) * (_per_claim(sizes, trials) if sizes else 1)
    computed = np.array(np.broadcast_arrays(base_rate.values, premium.values))
    gap, messages = np.abs(computed / wanted - 1).max(), [text for text in problem.values if text]
    if messages or not gap <= _TOLERANCE:
        cause = f'it says "{messages[0]}"' if messages else f"it is off by {gap:.2g} of a premium"
        raise InputError(
            f"A calculator cannot be made to agree with this fit of {fit.family}: for a trial "
            f"policy, {cause}. Use `price`, which has no such limit."
        )


def _in_claims(fit: Fit, trials: Trials) -> Array:
    response, vector = fit.response, fit.centre
    rates = np.exp(response.log_levels_of(vector, trials.segments))[:, None]
    # The year that is priced has no cover yet.
    exposure, claims = (
        np.pad(np.nan_to_num(values), ((0, 1), (0, 0)))[..., None]
        for values in (trials.exposure * trials.reported[:, None], trials.claims)
    )
    levels = response.year_factors(vector, np.r_[trials.years, trials.years[-1] + 1])
    expected = exposure * rates * levels[:, None, None]
    counts = claims.sum(axis=0).astype(np.int64)
    past = Past(exposure.sum(axis=0), expected.sum(axis=0), counts, (expected, claims))
    return base_and_premium(
        PremiumRule.of(), *response.count_risk.belief(vector[None], rates, past)
    )


def _per_claim(fit: Fit, trials: Trials) -> Array:
    pricing = SizePricing(fit, trials.segments)
    claims, amount = (
        np.nan_to_num(trials.claims),
        np.nan_to_num(trials.amount / trials.paid[:, None]),
    )
    basis = pricing.basis
    amount = basis.excess(claims, basis.cost(claims, amount, trials.years[:, None]))
    amount = np.minimum(amount, np.maximum(claims, 1) * basis.room) * pricing.paid_shares
    claims = claims * (amount > 0)
    history = History.of(1.0, claims.sum(axis=0), amount.sum(axis=0))[:, None]
    model = pricing.at_centre(np.arange(len(trials.segments)))
    return base_and_premium(PremiumRule.of(), model, history)
