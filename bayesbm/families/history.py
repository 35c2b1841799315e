"""What is known about a policyholder."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayesbm.numerics import Array, Real


@dataclass(frozen=True)
class History:
    """Years insured, number of claims and their amount, as arrays that broadcast.

    A flat array holds the cells of a table, each of which meets every draw of a model.
    A column pairs each history with its own row of the model's parameters.
    """

    years: Array
    claims: Array
    amount: Array

    @classmethod
    def of(
        cls, years: ArrayLike = 0.0, claims: ArrayLike = 0, amount: ArrayLike = 0.0
    ) -> "History":
        years, claims, amount = np.broadcast_arrays(*np.atleast_1d(years, claims, amount))
        return cls(years.astype(float), claims.astype(np.int64), amount.astype(float))

    def __len__(self) -> int:
        return len(self.claims)

    def __getitem__(self, index: Array | slice | tuple[slice, None]) -> "History":
        return History(self.years[index], self.claims[index], self.amount[index])

    def plus(self, years: Real = 0.0, claims: int = 0) -> "History":
        return History(self.years + years, self.claims + claims, self.amount)


NEWCOMER = History.of()
