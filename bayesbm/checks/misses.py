"""When a gap between actual and expected is more than chance, and enough to matter."""

from dataclasses import dataclass

import pandas as pd
from scipy import special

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


def fails(miss: pd.Series, error: pd.Series, material: float = MATERIAL) -> pd.Series:
    """A row without an error is not tested."""
    reach = -special.ndtri(_FALSE_ALARMS / 2 / max(error.count(), 1))
    return (miss.abs() > reach * error) & (miss.abs() > material)
