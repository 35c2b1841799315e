"""When a gap between actual and expected is more than chance, and enough to matter."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.numerics import Array

# For all the rows of one table together.
_FALSE_ALARMS = 0.005
# With fewer expected claims than this, a normal law is no guide.
LEAST_EXPECTED = 5
MATERIAL = 0.05
# The share by which the net premiums of the fitted book may miss its total cost.
COST_TOLERANCE = 0.02
# To compare groups of claims, amounts are capped at this quantile, so that no few losses decide.
CAPPED_AT = 0.99
NO_CLEAR_MISS = (
    f"No gap is both above {MATERIAL:.0%} and beyond chance (tested at {_FALSE_ALARMS:.1%})."
)


@dataclass(frozen=True)
class Finding:
    check: str
    # None where the data allow no test.
    passed: bool | None
    detail: str


@dataclass(frozen=True)
class Gain:
    """How much better a model scores than a reference, summed over the rows."""

    total: float
    std_error: float
    # The score that is lost when every premium has a relative error e, divided by e².
    scale: float

    def __add__(self, other: "Gain") -> "Gain":
        """Add the gain of an independent part of the premium, on the same scale."""
        return Gain(self.total + other.total, np.hypot(self.std_error, other.std_error), self.scale)

    @property
    def premium_error(self) -> float:
        """The relative error in every premium that would change the score by as much."""
        return float(np.sqrt(abs(self.total) / self.scale))

    def is_beyond(self, errors: float) -> bool:
        """Return whether the gain exceeds so many standard errors; if negative, the loss."""
        return bool(np.sign(errors) * self.total > abs(errors) * self.std_error + 1e-6)

    @property
    def is_worse(self) -> bool:
        """Whether the model loses both clearly and by enough to matter."""
        return self.is_beyond(-reach_of_chance(1)) and self.premium_error > MATERIAL


def verdict_frame(findings: Iterable[Finding]) -> pd.DataFrame:
    words = {True: "passed", False: "failed", None: "not possible"}
    rows = [(finding.check, words[finding.passed], finding.detail) for finding in findings]
    return pd.DataFrame(rows, columns=["check", "verdict", "detail"])


def is_testable(expected: Array, total: float | None = None) -> Array:
    """Return a mask of the rows that, like the rest of the book, expect enough claims for a test.

    `total` is the book's expected claims. It must be given if the rows overlap.
    """
    total = expected.sum() if total is None else total
    return np.minimum(expected, total - expected) >= LEAST_EXPECTED


def contrasted(variances: Array, shares: Array, total: float | None = None) -> Array:
    """Return the variance of each group's sum minus `shares` times the whole book's sum.

    `variances` are those of the groups' sums. `total` is that of the book's, by default their sum.
    """
    total = variances.sum() if total is None else total
    return (1 - shares) ** 2 * variances + shares**2 * (total - variances)


def reach_of_chance(rows: float) -> float:
    """Return the two-sided critical value in standard errors, Bonferroni-corrected for `rows`."""
    return float(-special.ndtri(_FALSE_ALARMS / 2 / max(rows, 1)))


def fails(gap: pd.Series, error: pd.Series, matters: pd.Series | Array) -> pd.Series:
    """Return a mask of the gaps that are significant and are also marked as material in `matters`.

    A row without a standard error is not tested.
    """
    return (gap.abs() > reach_of_chance(error.count()) * error) & matters
