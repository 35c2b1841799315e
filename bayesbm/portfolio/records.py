"""Histories period by period."""

from dataclasses import dataclass

import pandas as pd

from bayesbm.portfolio.cells.dates import Grain


@dataclass(eq=False)
class Records:
    """Each history divides into records: policies that were alike in every period.

    A likelihood for which totals suffice runs on the histories, which are far fewer.
    """

    # history, policies
    policies: pd.DataFrame
    # record, period, segment, exposure, claims, amount
    periods: pd.DataFrame
    # row (of `periods`), claims, amount: one row for each listed claim, or count of claims
    sizes: pd.DataFrame
    grain: Grain = "number"
    # False for a very large book, of which only the exposure and count of periods with claims are
    # kept. Scoring any family period by period needs no more.
    is_complete: bool = True

    def frames(self) -> dict[str, pd.DataFrame]:
        return {"policies": self.policies, "periods": self.periods, "sizes": self.sizes}

    def counts_by_period(self) -> pd.Series:
        """The number of periods with each exposure and count above 0."""
        rows = self.periods[self.periods["claims"] > 0]
        weights = pd.Series(self.policies["policies"].to_numpy()[rows["record"]], rows.index)
        return weights.groupby([rows["exposure"], rows["claims"]]).sum()
