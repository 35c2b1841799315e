"""What one claim costs as it grows older."""

import numpy as np
import pandas as pd

from bayesbm.families.history import NEWCOMER
from bayesbm.fitting.draws import Draws
from bayesbm.principles.premium_rule import PremiumRule


def claim_age_tables(
    draws: Draws, rule: PremiumRule, years: int, level: float
) -> dict[str, pd.DataFrame]:
    """Return {"claim by age": table}, with the relativity after one claim of each age.

    The policy has been insured for `years`, and a claim in the last of them has the age 1. The
    result is empty if a claim's age makes no difference to the premium.
    """
    model = draws.model
    if not years or (histories := model.one_claim_histories(years)) is None:
        return {}
    relativities = 100 * rule.premiums(model, histories)[0] / rule.premiums(model, NEWCOMER)[0]
    surcharges = relativities[:, 1:] - relativities[:, :1]
    frame = pd.DataFrame({"years": years, "age": np.arange(1, years + 1)})
    frame["relativity"], frame["surcharge"] = map(draws.estimate, (relativities[:, 1:], surcharges))
    frame["surcharge_lower"], frame["surcharge_upper"] = draws.interval(surcharges, level)
    return {"claim by age": frame}
