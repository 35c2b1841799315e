"""The interface of a term. docs/architecture.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbm.errors import InputError
from bayesbm.model.priors import Prior
from bayesbm.model.terms.design import Design
from bayesbm.model.terms.factor import Factor
from bayesbm.numerics import Array

if TYPE_CHECKING:
    from bayesbm.model.terms.formula import Formula

# Every kind of term that has been imported, by the name under which it is saved.
TERM_KINDS: dict[str, type["Term"]] = {}


@dataclass(frozen=True)
class Block:
    """A vector of coefficients that has one name and one normal prior. Terms may share a block."""

    name: str
    # The name of its dimension in PyMC and ArviZ.
    dimension: str
    default_prior: Prior
    # Whether the prior is meant to decide the values, as it does for random effects.
    is_random: bool = False
    # How a coefficient's label is shown in the parameter table.
    row_format: str = "{}"


class RatingTable(NamedTuple):
    """One table of the tariff. A row's relativity is exp(`columns` @ the term's coefficients)."""

    factor: str
    labels: list[str]
    # Shaped (segment,): the row that applies to each fitted segment, or −1 for none.
    row_of_segment: Array
    # Shaped (row, coefficient of the term).
    columns: sparse.csr_array
    # How to read the table, if that is not obvious.
    note: str = ""
    is_interaction: bool = False


class Multiplicand(Protocol):
    def __mul__(self, other: Self, /) -> Self: ...


Cell = TypeVar("Cell", bound=Multiplicand)


class PolicySheet(Protocol[Cell]):
    """The spreadsheet formulas from which a term builds its columns for the entered policy.

    Each is a `Cell`, and cells can be multiplied together.
    """

    def number(self, column: str) -> Cell: ...

    def logarithm(self, column: str) -> Cell: ...

    def indicator(self, factor: Factor, level: str) -> Cell:
        """Return a cell that is 1 if the policy has this level, and otherwise 0."""

    def curves(
        self, column: str, knots: Sequence[float], degree: int, basis: Callable[[Array], Array]
    ) -> list[Cell]:
        """Return a cell for each column of `basis`, which is a polynomial between the knots."""

    def formula_columns(self, term: "Formula") -> list[Cell]: ...


class SheetEffect(NamedTuple, Generic[Cell]):
    label: str
    cell: Cell
    coefficient: float


class Term(ABC):
    """One part of the linear predictor, which is the log of an a priori rate or mean claim.

    Terms are immutable. Where a method takes `coefficients`, these are the term's own, along the
    last axis.
    """

    # The name under which the term is saved.
    kind: ClassVar[str]
    # The suffix that the term adds to the model's name, if any.
    part: ClassVar[str] = ""
    # Whether the term differs by year. It then defines `design_in_years`.
    is_timed: ClassVar[bool] = False
    # Whether the term is settled from a first estimate. It then defines `learnt`.
    learns: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "kind" not in vars(cls):
            return
        # A user's class may be defined again, as in a notebook. Saved fits need the bundled ones.
        taken = TERM_KINDS.get(cls.kind, cls).__module__
        if taken != cls.__module__ and taken.startswith("bayesbm."):
            raise InputError(f'The kind "{cls.kind}" is a bundled term. Choose another name.')
        TERM_KINDS[cls.kind] = cls

    # Columns and priors.

    @property
    @abstractmethod
    def blocks(self) -> dict[Block, list[str]]:
        """The labels of the term's coefficients, by block and in the order of its columns."""

    @property
    def width(self) -> int:
        return sum(map(len, self.blocks.values()))

    @abstractmethod
    def design(self, segments: pd.DataFrame) -> Design:
        """Return the term's columns for these segments, in the year that is being priced."""

    def design_in_years(self, years: Array) -> Design:
        """Return the columns of a timed term, with one row for each of these years."""
        raise NotImplementedError

    @property
    def spreads(self) -> Array:
        """The scale of each column, shaped (coefficient,).

        It is the standard deviation of a standardised numeric column, and otherwise 1. The block's
        prior applies to coefficient × scale.
        """
        return np.ones(self.width)

    @property
    def always_shrunk(self) -> Array:
        """For each coefficient, whether it keeps its prior under maximum likelihood."""
        return np.zeros(self.width, bool)

    def reported(self, coefficients: Array) -> Array:
        """Return the coefficients as a fit reports them."""
        return coefficients

    def learnt(self, estimates: Array, covariance: Array) -> Self:
        """Return the term with its learnt settings fixed, from a preliminary fit.

        `estimates[0]` is the book's mean log rate without this term, and the rest are the term's
        coefficients. `covariance` is the covariance matrix of `estimates`.
        """
        raise NotImplementedError

    # The tariff and the calculator.

    def base_effect(self, coefficients: Array) -> Array:
        """Return what the term adds to the log of the tariff's base rate."""
        return np.zeros(coefficients.shape[:-1])

    def rating_tables(
        self, segments: pd.DataFrame, given_bands: Mapping[str, list[float]]
    ) -> Iterator[RatingTable]:
        """Yield the tables whose relativities multiply the base rate, for the fitted segments."""
        return iter(())

    def side_tables(self, relativities: Callable[[Design], Array]) -> dict[str, pd.DataFrame]:
        """Return the tariff's supplementary tables for this term, by name.

        `relativities` gives each row's estimate, lower end and upper end, shaped (row, 3).
        """
        return {}

    def sheet_constant(self, coefficients: Array) -> float:
        """Return the part of the term that is the same for every policy in the calculator."""
        return float(self.base_effect(coefficients))

    def sheet_effects(
        self, sheet: PolicySheet[Cell], coefficients: Array
    ) -> list[SheetEffect[Cell]]:
        """Return the cells and coefficients whose products make up the rest of the term."""
        return []

    # What a user is told. `coefficients` is shaped (draw, coefficient), with the estimate first.

    def notes(self, priors: Mapping[str, Prior]) -> Iterator[str]:
        """Yield what the term took from the data, for the output of a fit or a tariff."""
        return iter(())

    def pricing_notes(self, coefficients: Array) -> Iterator[str]:
        """Yield the assumptions that go with every premium."""
        return iter(())

    def undated_assumptions(self) -> Iterator[str]:
        """Yield clauses that say how a timed term treats a book that has no years."""
        return iter(())

    def later_year_notes(self) -> Iterator[str]:
        """Yield how a timed term treats a book that runs past the fitted years."""
        return iter(())

    def warnings(self, coefficients: Array) -> Iterator[str]:
        return iter(())

    @property
    def assumptions(self) -> list[str]:
        """The arguments of `fit` that set this term but cannot be read from the draws."""
        return []

    # Saved fits.

    @abstractmethod
    def saved(self) -> dict[str, object]:
        """Return the term as JSON values. The keys are part of the file format."""

    @classmethod
    @abstractmethod
    def restore(cls, saved: dict, segments: pd.DataFrame) -> Self:
        """Return the term that was saved. `segments` are those to which it was fitted."""
