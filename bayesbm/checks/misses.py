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


@dataclass(frozen=True)
class Finding:
    check: str
    # None where the data allow no test.
    passed: bool | None
    detail: str


def verdict_frame(findings: Iterable[Finding]) -> pd.DataFrame:
    words = {True: "passed", False: "failed", None: "not possible"}
    rows = [(own.check, words[own.passed], own.detail) for own in findings]
    return pd.DataFrame(rows, columns=["check", "verdict", "detail"])


def is_testable(expected: Array) -> Array:
    """Whether a row, and the rest that it is set against, both expect enough."""
    return np.minimum(expected, expected.sum() - expected) >= LEAST_EXPECTED


def contrasted(variances: Array, shares: Array) -> Array:
    """The variance of each of some independent sums, less its share of their total."""
    return (1 - shares) ** 2 * variances + shares**2 * (variances.sum() - variances)


def reach_of_chance(rows: int) -> float:
    """In standard errors, for each of so many rows."""
    return float(-special.ndtri(_FALSE_ALARMS / 2 / max(rows, 1)))


def fails(gap: pd.Series, error: pd.Series, matters: pd.Series | Array) -> pd.Series:
    """A row without an error is not tested."""
    return (gap.abs() > reach_of_chance(error.count()) * error) & matters
