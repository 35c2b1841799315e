"""The widest distorted band whose ends a book's claims cannot rule out."""

import numpy as np

from bayesbm.families.base import Family
from bayesbm.families.grid import RiskGrid
from bayesbm.families.history import History
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.methods.profile import NORMAL_975
from bayesbm.numerics import Array, log_sum_exp

# Histories with hundreds of claims have narrow beliefs.
_FINENESS = 4
# In the log of an exponent.
_LONGEST_REACH = 7


def data_exponents(fit: Fit) -> tuple[float, float] | None:
    """Return the concave and the convex exponent that the data would just rule out.

    The log of each lies 1.96 standard errors from 0. The error is that of the exponent as a further
    parameter, with the fitted ones held. Return None if the fitted risks differ so little that the
    data set no limit.
    """
    response, held = fit.response, fit.held_rates
    (binned, rates), information = held.binned, np.zeros(2)
    for position, rate in enumerate(rates):
        level = rate * np.exp(fit.centre[0]) if held.has_one_rate else rate
        model = response.risk.family_at(fit.centre, level).lasting()
        if model.atoms() is not None:
            return None
        rows = binned.histories[binned.histories["segment"] == position]
        scores = _scores(model, History.of(rows["exposure"], rows["claims"]))
        information += scores**2 @ rows["policies"].to_numpy()
    if not (reach := NORMAL_975 / np.sqrt(information)).max() < _LONGEST_REACH:
        return None
    concave, convex = np.exp(reach)
    return float(concave), float(convex)


def _scores(model: Family, histories: History) -> Array:
    """Return each history's scores in the two exponents at 1, shaped (2, history).

    They are 1 + E log(1 − F) and 1 + E log F, where F is the prior's distribution function.
    """
    grid = RiskGrid.around(model).finer(_FINENESS)
    with np.errstate(all="ignore"):
        masses = grid.log_weights(model).T + model.outcome.log_likelihood(
            grid.log_risk[:, None], histories
        )
        masses = np.exp(masses - log_sum_exp(masses, axis=0))
        below, above = (
            np.maximum(np.ravel(log_tail), -1e6) for log_tail in grid.prior_tails(model)
        )
    return 1 + np.array([above, below]) @ masses
