"""Whether a policy's separate observations resemble each other more than other policies' do."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.errors import counted
from bayesbm.model.cost_basis import year_of
from bayesbm.model.likelihoods.sizes import SizeLikelihood
from bayesbm.numerics import Array

# By the normal law, sizes that do not persist pass this in one book of 700.
_STANDARD_ERRORS = 3
_CENTRING_ROUNDS = 3


@dataclass(frozen=True)
class Persistence:
    """The correlation between two claim amounts of one policy.

    `standard_errors` is its distance from 0 in standard errors.
    """

    policies: int
    correlation: float = 0.0
    standard_errors: float = 0.0

    @classmethod
    def measure(cls, plain: SizeLikelihood, vector: Array) -> "Persistence":
        """Estimate the correlation from products of each policy's residuals, assuming no law."""
        seen = plain.observations
        if not seen.repeated:
            return cls(0)
        misses = _centred_misses(plain, vector)
        squares = seen.by_owner(misses**2)
        products = (seen.by_owner(misses) ** 2 - squares) / np.maximum(seen.per_owner - 1, 1)
        spread = np.sqrt(seen.weights @ products**2)
        if spread < 1e-9:
            return cls(seen.repeated)
        total = seen.weights @ products
        return cls(
            seen.repeated, total / (seen.weights @ (squares * (seen.per_owner > 1))), total / spread
        )

    @property
    def is_shown(self) -> bool:
        return bool(self.standard_errors > _STANDARD_ERRORS)

    def __str__(self) -> str:
        if not self.policies:
            return "no policy has two separate amounts, and only those can show that sizes persist"
        verb = "persist" if self.is_shown else "are not shown to persist"
        return (
            f"sizes {verb}: within the {counted(self.policies, 'policy', 'policies')} with "
            f"separate amounts, their correlation is {self.correlation:.2f}, which is "
            f"{self.standard_errors:.1f} standard errors from 0 ({_STANDARD_ERRORS} are needed)"
        )


def _centred_misses(plain: SizeLikelihood, vector: Array) -> Array:
    """Return the relative residuals, centred by year and by claim count.

    Otherwise a costly year, or a cap that cuts totals less than single claims, would look like a
    policy's own effect.
    """
    rows = plain.rows
    misses = rows.amount / (rows.claims * plain.means(vector, rows))
    groups = [
        pd.factorize(key)[0]
        for key in (year_of(plain.observations.period), np.log2(rows.claims) // 0.5)
    ]
    for group in groups * _CENTRING_ROUNDS:
        means = np.bincount(group, rows.weights * misses) / np.bincount(group, rows.weights)
        misses = misses - means[group]
    return misses
