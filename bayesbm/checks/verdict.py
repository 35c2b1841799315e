"""What all the checks of a study come to."""

import json
from collections.abc import Iterable
from dataclasses import dataclass

from bayesbm.checks.misses import Finding, verdict_frame
from bayesbm.result import Result

# From the best to the worst.
ENDORSED, UNPROVEN, CARE, STOP = STATUSES = ("endorsed", "unproven", "care", "stop")


@dataclass(frozen=True)
class Check(Finding):
    # What it asks, in plain words.
    question: str
    # What stays in doubt while it is not possible, if no endorsement can be given without it.
    doubt: str = ""
    # What to do in place of pricing, if a failure forbids that.
    stop: str = ""


@dataclass(repr=False, eq=False, kw_only=True)
class Verdict(Result):
    """One row a check, with its ``verdict``: "passed", "failed" or "not possible".

    Attributes
    ----------
    status : {"endorsed", "unproven", "care", "stop"}
        No check failed and the essential ones passed; none failed, but an essential one was not
        possible; a check failed; or one failed that forbids pricing.
    failed : list of str
        The names of the checks that failed.
    excluded : list of str
        The columns that were left out on purpose, and so were not checked.
    """

    status: str
    failed: list[str]
    excluded: list[str]
    checks: list[Check]

    @classmethod
    def of(cls, found: Iterable[Check], excluded: Iterable[str] = ()) -> "Verdict":
        checks = list(found)
        failures = [own for own in checks if own.passed is False]
        if failures:
            status = STOP if any(own.stop for own in failures) else CARE
        else:
            status = ENDORSED if all(own.passed for own in checks if own.doubt) else UNPROVEN
        frame = verdict_frame(checks)
        frame.insert(1, "question", [own.question for own in checks])
        failed = [own.check for own in failures]
        return cls(
            f"Verdict: {status}",
            frame,
            status=status,
            failed=failed,
            excluded=list(excluded),
            checks=checks,
        )

    def reaches(self, status: str) -> bool:
        """Whether it is that bad, or worse."""
        return STATUSES.index(self.status) >= STATUSES.index(status)

    def tally(self) -> str:
        counts = self.frame["verdict"].value_counts()
        return ", ".join(
            f"{counts.get(own, 0)} {own}" for own in ("passed", "failed", "not possible")
        )

    def to_json(self) -> str:
        found = {"status": self.status, "checks": self.frame.to_dict("records")}
        found["excluded"] = self.excluded
        return json.dumps(found, indent=1, ensure_ascii=False) + "\n"
