"""A claims listing while it is being read."""

from dataclasses import dataclass, field

from bayesbm.portfolio.cells.dates import Periods
from bayesbm.portfolio.checks import Complaint
from bayesbm.portfolio.database import exact_sum
from bayesbm.portfolio.options import DataOptions, split_assignment
from bayesbm.portfolio.reconciliation import Ledger, Sums
from bayesbm.portfolio.sheet import Column, Sheet, plain


@dataclass
class Listing:
    """`claims` has policy, moment, claims, amount, and the `line` and all `lines` of each claim."""

    sheet: Sheet
    options: DataOptions
    policy: list[Column]
    columns: dict[str, Column]
    ledger: Ledger
    moments: Periods | None = None
    claims: str = ""
    complaints: list[Complaint] = field(default_factory=list)

    def set_aside(self, relation: str, reason: str) -> tuple[int, int]:
        """Enter these claims in the ledger. Returns their number of rows, and the first line."""
        rows, first, claims, amount = self.sheet.database.row(
            "SELECT coalesce(sum(len(lines)), 0), min(line), sum(claims), "
            f"{exact_sum('amount')} FROM {relation}"
        )
        if rows:
            lines = f"SELECT unnest(lines) AS line FROM {relation}"
            sums = Sums(rows, claims=claims, amount=amount or 0)
            self.ledger.set_aside(reason, sums, self.sheet.database, lines)
        return int(rows), first

    @property
    def only(self) -> tuple[str, ...]:
        """The conditions of --only on its own rows. A claim's year is left to its policy's rows."""
        dated = self.columns.get("claim_date")
        is_period = dated is not None and plain(dated.name) == plain(self.options.period)
        found = {text: self.sheet.find(split_assignment(text)[0]) for text in self.options.only}
        return tuple(t for t, own in found.items() if own and not (is_period and own == dated))
