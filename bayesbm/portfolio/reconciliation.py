"""What was read, what was set aside and why, and what was used."""

from collections.abc import Collection, Sequence
from dataclasses import astuple, dataclass, field, fields

import numpy as np
import pandas as pd

from bayesbm.numerics import Array
from bayesbm.portfolio.database import Database
from bayesbm.portfolio.sheet import Sheet

# The most lines that are listed for one reason. The reconciliation still counts every row.
_MOST_LISTED = 1_000_000


@dataclass
class Sums:
    rows: float = 0
    policies: float = 0
    exposure: float = 0
    claims: float = 0
    amount: float = 0

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*np.add(astuple(self), astuple(other)))


@dataclass
class Ledger:
    """The account of one file. Lines that are not data, such as totals, count as rows only."""

    name: str
    aside: dict[str, Sums] = field(default_factory=dict)
    lines: dict[str, Array] = field(default_factory=dict)
    used: Sums = field(default_factory=Sums)

    @classmethod
    def of(cls, sheet: Sheet) -> "Ledger":
        aside = {reason: Sums(len(lines)) for reason, lines in sheet.set_aside.items()}
        return cls(sheet.name, aside, dict(sheet.set_aside))

    def set_aside(self, reason: str, sums: Sums, database: Database, lines: str) -> None:
        """Record rows as set aside for a reason. `lines` is a query for their line numbers."""
        self.aside[reason] = self.aside.get(reason, Sums()) + sums
        listed = database.frame(f"SELECT line FROM ({lines}) ORDER BY line LIMIT {_MOST_LISTED}")
        self.lines[reason] = np.r_[self.lines.get(reason, []), listed["line"]].astype(np.int64)

    def frame(self, unknown: Collection[str]) -> pd.DataFrame:
        stages = [("read", "", sum(self.aside.values(), self.used))]
        stages += [("set aside", reason, sums) for reason, sums in self.aside.items()]
        stages.append(("used", "", self.used))
        frame = pd.DataFrame(
            [(self.name, stage, reason, *astuple(sums)) for stage, reason, sums in stages],
            columns=["file", "stage", "reason", *(measure.name for measure in fields(Sums))],
        )
        frame = frame.astype({"exposure": float, "amount": float})
        return frame.assign(**dict.fromkeys(unknown, np.nan))


def reconcile(ledgers: Sequence[Ledger], has_amounts: bool) -> pd.DataFrame:
    """Return the reconciliation table: the policy file's rows, and then any claims listing's."""
    unknown = [] if has_amounts else ["amount"]
    frames = [ledgers[0].frame(unknown)]
    frames += [ledger.frame([*unknown, "policies", "exposure"]) for ledger in ledgers[1:]]
    return with_whole_numbers(pd.concat(frames, ignore_index=True))


def with_whole_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """Store the columns of counts as integers, except where invalid rows hold fractions."""
    frame = frame.astype(dict.fromkeys(("exposure", "amount", "policies", "claims"), float))
    whole = [n for n in ("rows", "policies", "claims") if (frame[n].dropna() % 1 == 0).all()]
    return frame.astype({n: "Int64" if frame[n].hasnans else "int64" for n in whole})


def set_aside_lines(ledgers: Sequence[Ledger]) -> pd.DataFrame:
    """Return one row for each line that was set aside. A listing's reasons begin with its name."""
    frames = [
        pd.DataFrame({"line": lines, "reason": f"{ledger.name}: {reason}" if position else reason})
        for position, ledger in enumerate(ledgers)
        for reason, lines in ledger.lines.items()
    ]
    if not frames:
        return pd.DataFrame([], columns=["line", "reason"])
    return pd.concat(frames).sort_values(["line", "reason"], ignore_index=True)


def summary_of(reconciliation: pd.DataFrame) -> str:
    policy_file = reconciliation.iloc[: reconciliation["stage"].tolist().index("used") + 1]
    read, used = policy_file.iloc[0], policy_file.iloc[-1]
    phrases = [
        f"{used[name]:,.0f} of {read[name]:,.0f} {words}"
        for name, words in (("rows", "rows"), ("exposure", "policy-years"), ("claims", "claims"))
    ]
    return f"Used {', '.join(phrases[:2])} and {phrases[2]}."
