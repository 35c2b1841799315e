"""What one claim costs as it grows older."""

import numpy as np
import pandas as pd

from bayesbm.families.ageing import AgeingGamma, DatedHistory
from bayesbm.families.history import NEWCOMER
from bayesbm.fitting.draws import Draws
from bayesbm.principles.premium_rule import PremiumRule


def claim_by_age(draws: Draws, rule: PremiumRule, years: int, level: float) -> pd.DataFrame:
    """For a policy of so many years with one claim. Age 1 is the last of those years."""
    model = draws.model
    assert isinstance(model, AgeingGamma)
    # Years run down, and the first history has no claim.
    claims = np.eye(years, years + 1, 1, dtype=int)[::-1]
    belief = model.belief_after(np.stack([np.atleast_2d(model.prior_mean())] * years), claims)
    totals = np.full(years + 1, float(years)), claims.sum(axis=0), np.zeros(years + 1)
    histories = DatedHistory(*totals, belief.aged(1 / model.shape, model.ageing))
    found = 100 * rule.premiums(model, histories)[0] / rule.premiums(model, NEWCOMER)[0]
    surcharges = found[:, 1:] - found[:, :1]
    frame = pd.DataFrame({"years": years, "age": np.arange(1, years + 1)})
    frame["relativity"], frame["surcharge"] = map(draws.estimate, (found[:, 1:], surcharges))
    frame["surcharge_lower"], frame["surcharge_upper"] = draws.interval(surcharges, level)
    return frame
