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
    """A claims listing, and the account of its rows.

    The relation `claims` has the policy, moment, claims and amount of each claim, with its first
    `line` and all its `lines`. A moment is the key of a date or period.
    """

    sheet: Sheet
    options: DataOptions
    policy: list[Column]
    columns: dict[str, Column]
    ledger: Ledger
    moments: Periods | None = None
    claims: str = ""
    complaints: list[Complaint] = field(default_factory=list)

    @property
    def is_dated(self) -> bool:
        """Whether the claims have days, months or quarters, and not merely numbered periods."""
        return self.moments is not None and self.moments.is_dated

    def set_aside(self, relation: str, reason: str) -> tuple[int, int]:
        """Record the claims in `relation` as set aside. Return their row count and first line."""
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
        """The conditions of --only that apply to the listing.

        One on the period is left to the book.
        """
        dated = self.columns.get("claim_date")
        is_period = dated is not None and plain(dated.name) == plain(self.options.period)
        columns = {text: self.sheet.find(split_assignment(text)[0]) for text in self.options.only}
        return tuple(
            text
            for text, column in columns.items()
            if column and not (is_period and column == dated)
        )
