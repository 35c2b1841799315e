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
    # What stays in doubt if the check is not possible. Only checks that an endorsement needs have
    # it.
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
    def of(cls, all_checks: Iterable[Check], excluded: Iterable[str] = ()) -> "Verdict":
        checks = list(all_checks)
        failures = [check for check in checks if check.passed is False]
        if failures:
            status = STOP if any(check.stop for check in failures) else CARE
        else:
            status = ENDORSED if all(check.passed for check in checks if check.doubt) else UNPROVEN
        frame = verdict_frame(checks)
        frame.insert(1, "question", [check.question for check in checks])
        failed = [check.check for check in failures]
        return cls(
            f"Verdict: {status}",
            frame,
            status=status,
            failed=failed,
            excluded=list(excluded),
            checks=checks,
        )

    def reaches(self, status: str) -> bool:
        """Return whether the verdict is as bad as `status`, or worse."""
        return STATUSES.index(self.status) >= STATUSES.index(status)

    def tally(self) -> str:
        counts = self.frame["verdict"].value_counts()
        return ", ".join(
            f"{counts.get(verdict, 0)} {verdict}"
            for verdict in ("passed", "failed", "not possible")
        )

    def to_json(self) -> str:
        document = {"status": self.status, "checks": self.frame.to_dict("records")}
        document["excluded"] = self.excluded
        return json.dumps(document, indent=1, ensure_ascii=False) + "\n"
