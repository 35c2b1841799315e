"""Histories period by period."""

from dataclasses import dataclass

import pandas as pd

from bayesbm.portfolio.cells.dates import Grain


@dataclass(eq=False)
class Records:
    """A portfolio's records: weighted groups of policies that were alike in every period.

    Each history divides into one or more records. A likelihood for which totals suffice runs on the
    histories, which are far fewer.
    """

    # history, policies
    policies: pd.DataFrame
    # period, segment, exposure, claims, amount: each distinct thing that happened in a period
    events: pd.DataFrame
    # record, event: in the order of time
    links: pd.DataFrame
    # event, claims, amount: one row for each listed claim, or for claims listed together
    sizes: pd.DataFrame
    grain: Grain = "number"
    # False for a very large book, of which only the periods with claims or amounts are kept, and
    # without amounts only their exposure and count. Scoring any family needs no more.
    is_complete: bool = True

    @property
    def periods(self) -> pd.DataFrame:
        """One row for each record and period, with the columns of `events`."""
        return self.links.join(self.events, on="event")

    def counts_by_period(self) -> pd.Series:
        """Return the number of policy periods with claims, by exposure and claim count."""
        rows = self.periods.query("claims > 0")
        weights = pd.Series(self.policies["policies"].to_numpy()[rows["record"]], rows.index)
        return weights.groupby([rows["exposure"], rows["claims"]]).sum()
