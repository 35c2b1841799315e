"""What one claim costs as it grows older."""

import numpy as np
import pandas as pd

from bayesbm.families.history import NEWCOMER
from bayesbm.fitting.draws import Draws
from bayesbm.principles.premium_rule import PremiumRule


def claim_age_tables(
    draws: Draws, rule: PremiumRule, years: int, level: float
) -> dict[str, pd.DataFrame]:
    """Return the table of one claim by its age, if that makes a difference to the premium.

    It is for a policy of so many years, the last of which has the age 1.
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
