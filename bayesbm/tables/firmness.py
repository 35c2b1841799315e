"""How far a table's premiums could move, and how much of the book that touches."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.display import as_money, as_share
from bayesbm.errors import counted

ROBUST, MIDDLING, FRAGILE = "robust", "fairly firm", "fragile"
# A move counts when it touches more of the book than this.
_NOTABLE_SHARE = 0.1
# Or more of those with a claim, who may be too few to count in the book.
_NOTABLE_CLAIMANTS = 0.5


@dataclass(frozen=True)
class Firmness:
    """How far a table's premiums can move between their bounds, weighted by the book.

    A cell's move is the distance to the further of its two bounds, in points of relativity.
    """

    # The largest move that is tolerated, in per cent of the cell's premium.
    limit: float
    mean_points: float
    # The shares of the book whose premium moves by more than the limit, and than twice that.
    touched: float
    touched_twice: float
    # As `touched`, among the policies with a claim.
    claimants_touched: float
    # The years, claims, relativity and bounds of the cell that moves most.
    widest: tuple[int, int, float, float, float]

    @classmethod
    def of(cls, frame: pd.DataFrame, low: str, high: str, limit: float = 5.0) -> "Firmness | None":
        """Summarise the bounds in the columns `low` and `high` of a table.

        Return None unless the rows have the `share` of the book that has stood in each.
        """
        if "share" not in frame:
            return None
        cells = frame[(frame["years"] > 0) & frame[["relativity", low, high]].notna().all(axis=1)]
        if not cells["share"].sum() > 0:
            return None
        value, shares = cells["relativity"], cells["share"] / cells["share"].sum()
        points = np.maximum((cells[high] - value).abs(), (value - cells[low]).abs())
        moves = 100 * points / value.abs()
        years, claims, relativity, least, most = cells.loc[
            moves.idxmax(), ["years", "claims", "relativity", low, high]
        ]
        claimed = shares[cells["claims"] > 0]
        return cls(
            limit,
            float((shares * points)[shares > 0].sum()),
            float(shares[moves > limit].sum()),
            float(shares[moves > 2 * limit].sum()),
            float((claimed * (moves > limit)).sum() / max(claimed.sum(), 1e-300)),
            (int(years), int(claims), relativity, least, most),
        )

    @property
    def label(self) -> str:
        if self.touched_twice > _NOTABLE_SHARE:
            return FRAGILE
        is_moved = self.touched > _NOTABLE_SHARE or self.claimants_touched > _NOTABLE_CLAIMANTS
        return MIDDLING if is_moved else ROBUST

    def in_words(self, money: float | None = None) -> str:
        """Describe the moves in a phrase. `money` is the premium whose relativity is 100."""
        mean = "without bound"
        if np.isfinite(self.mean_points):
            cash = f" ({as_money(self.mean_points * money / 100)} a year)" if money else ""
            mean = f"by {self.mean_points:.1f} points{cash} on average"
        text = f"{mean}, and by over {self.limit:g}% for {as_share(self.touched)} of the book"
        if self.label == FRAGILE:
            text += f" (over {2 * self.limit:g}% for {as_share(self.touched_twice)})"
        elif self.claimants_touched:
            text += f" ({as_share(self.claimants_touched)} of those with a claim)"
        return text

    def widest_in_words(self) -> str:
        years, claims, value, low, high = self.widest
        ends = (
            f"{low:,.0f} to {high:,.0f}" if np.isfinite(high) else f"{low:,.0f} or anything above"
        )
        return f"{counted(claims, 'claim')} in {counted(years, 'year')}: {value:,.0f}, or {ends}"
