"""Sparse design matrices with their offsets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from bayesbm import limits
from bayesbm.numerics import Array

# Up to this many columns, BLAS multiplies a dense copy faster than SciPy does the sparse matrix.
_NARROW = 40


@dataclass(frozen=True, eq=False)
class Design:
    """A sparse design matrix with an offset for each row.

    The linear predictor is `matrix` @ coefficients + `offset`.
    """

    # Shaped (row, coefficient).
    matrix: sparse.csr_array
    # Shaped (row,).
    offset: Array

    @classmethod
    def of(cls, columns: Array | sparse.sparray) -> Self:
        """Return the design that has these columns and no offset."""
        return cls(sparse.csr_array(columns), np.zeros(columns.shape[0]))

    @classmethod
    def of_offset(cls, offset: Array) -> Self:
        return cls(sparse.csr_array((len(offset), 0)), offset)

    @classmethod
    def side_by_side(cls, designs: Sequence["Design"]) -> Self:
        """Join the columns of designs for the same rows, and add their offsets."""
        matrix = sparse.hstack([design.matrix for design in designs], format="csr")
        return cls(matrix, sum((design.offset for design in designs[1:]), designs[0].offset))

    def __len__(self) -> int:
        return len(self.offset)

    def take(self, rows: Array) -> Self:
        return type(self)(self.matrix[rows], self.offset[rows])

    @cached_property
    def operator(self) -> Array | sparse.csr_array:
        """The matrix in the form that multiplies fastest: dense if it is small and narrow."""
        rows, width = self.matrix.shape
        is_small = width <= _NARROW and rows * width <= limits.DESIGN_ENTRIES
        return self.matrix.toarray(order="F") if is_small else self.matrix

    def predictor(self, coefficients: Array, rows: Array | None = None) -> Array:
        """Return the linear predictor shaped (…, row), for coefficients shaped (…, coefficient)."""
        if rows is None:
            return (self.operator @ coefficients.T).T + self.offset
        return (self.operator[rows] @ coefficients.T).T + self.offset[rows]
