"""The observed shares of policies by years and claims, for the balanced premium."""

import pandas as pd

from bayesbm.errors import InputError
from bayesbm.fitting.draws import Draws
from bayesbm.portfolio.small_tables import read_shares
from bayesbm.portfolio.sources import Source


def observed_shares(shares: Source | None, draws: Draws) -> pd.DataFrame | None:
    """Return the policies by years and claims, or None if the model's shares are to be used.

    They are read from a file or a DataFrame, or with "observed" taken from the fit's own segment.
    """
    if shares is None or (isinstance(shares, str) and shares == "model"):
        return None
    if not (isinstance(shares, str) and shares == "observed"):
        return read_shares(shares)
    if draws.fit is None:
        raise InputError("Observed shares need a fit. For a fixed prior, give a file of shares.")
    histories = draws.histories()
    whole = histories[(histories["exposure"] - histories["exposure"].round()).abs() < 0.02]
    years = whole["exposure"].round().astype(int).rename("years")
    if not (years > 0).any():
        raise InputError("No policy of this segment was observed for whole years.")
    return whole.groupby([years, "claims"])["policies"].sum().reset_index()
