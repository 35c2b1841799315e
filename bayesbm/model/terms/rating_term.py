"""Terms that give the main effects of rating factors."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbm import limits
from bayesbm.errors import InputError, unknown
from bayesbm.model.priors import STANDARD_NORMAL
from bayesbm.model.terms.base import Block, Cell, PolicySheet, RatingTable, SheetEffect, Term
from bayesbm.model.terms.design import Design
from bayesbm.model.terms.factor import CROSS, Factor
from bayesbm.model.terms.training import TrainingData
from bayesbm.numerics import Array

COEFFICIENT = Block("coefficient", "term", STANDARD_NORMAL)
# A number that enters as a line and has more values than this gets one row in the tariff.
_LISTED_VALUES = 100
PER_UNIT = "per unit above"


class Scaling(NamedTuple):
    """The centre, scale and thinness of each of a term's columns, taken from the fitted data."""

    centres: tuple[float, ...] = ()
    # The standard deviation of a numeric column. Its prior refers to a change of that size.
    spreads: tuple[float, ...] = ()
    # Whether too few claims bear on the coefficient for maximum likelihood to estimate it.
    is_thin: tuple[bool, ...] = ()


@dataclass(frozen=True, eq=False)
class RatingTerm(Term):
    """The base class of terms that give the main effects of rating factors.

    A subclass defines `of`, `labels`, `columns`, `sheet_columns`, and any settings to save.
    Centring, priors, the rating table and unseen levels then follow from those.
    """

    factors: tuple[Factor, ...]
    scaling: Scaling = field(default=Scaling(), kw_only=True)

    block: ClassVar[Block] = COEFFICIENT
    # Whether the columns that are not indicators are centred, and their priors scaled.
    is_standardised: ClassVar[bool] = True

    @classmethod
    def of(cls, name: str, data: TrainingData) -> Self:
        """Return the term for the named factor, with what it takes from the data."""
        return cls((data.factor(name),))

    @property
    def factor(self) -> Factor:
        """The factor of a term that has only one."""
        (factor,) = self.factors
        return factor

    @property
    @abstractmethod
    def labels(self) -> list[str]:
        """The name of each coefficient."""

    @abstractmethod
    def columns(self, segments: pd.DataFrame) -> Array | sparse.sparray:
        """Return the columns before centring, shaped (segment, coefficient)."""

    def sheet_columns(self, sheet: PolicySheet[Cell]) -> list[Cell]:
        """Return `columns` as cells of the calculator."""
        raise InputError(f"A calculator cannot hold the term {self.labels[0]}.")

    def settings(self) -> dict[str, object]:
        """Return what `from_settings` needs beside the factors, as JSON values."""
        return {}

    @classmethod
    def from_settings(
        cls, factors: tuple[Factor, ...], settings: dict, segments: pd.DataFrame
    ) -> Self:
        return cls(factors, **settings)

    @property
    def sources(self) -> list[tuple[str, ...]]:
        """For each coefficient, the names of the factors that its column is made from."""
        return [tuple(factor.name for factor in self.factors)] * self.width

    @property
    def explanations(self) -> list[str]:
        """Sentences that a reader needs to rebuild a rate from the printed coefficients."""
        return []

    def extrapolations(self, segments: pd.DataFrame) -> Iterator[str]:
        """Yield a warning for each factor that these segments take beyond the fitted range."""
        return iter(())

    @property
    def entries_per_row(self) -> int:
        """The most columns that are not zero for one segment."""
        return self.width

    @property
    def blocks(self) -> dict[Block, list[str]]:
        return {self.block: self.labels}

    def design(self, segments: pd.DataFrame) -> Design:
        for factor, level in self.unseen(segments):
            subject = f'level of "{factor.name}" (the fitted data did not have it)'
            raise unknown(subject, level, factor.levels)
        columns = sparse.csr_array(self.columns(segments))
        if any(self.scaling.centres):
            ones = sparse.csr_array(np.ones((len(segments), 1)))
            columns = columns - ones @ sparse.csr_array(np.array([self.scaling.centres]))
        return Design.of(columns)

    def standardised(self, data: TrainingData) -> Self:
        """Return the term with its numeric columns' means and standard deviations in `scaling`.

        Both are weighted by exposure.
        """
        columns = sparse.csc_array(self.columns(data.segments))
        centres, spreads = [0.0] * self.width, [1.0] * self.width
        for position, (start, stop) in enumerate(itertools.pairwise(columns.indptr)):
            rows, values = columns.indices[start:stop], columns.data[start:stop]
            if self.is_standardised and not np.isin(values, (0, 1)).all():
                column = np.bincount(rows, values, len(data.segments))
                centres[position] = centre = float(np.average(column, weights=data.exposure))
                variance = np.average((column - centre) ** 2, weights=data.exposure)
                spreads[position] = float(np.sqrt(variance)) or 1.0
        return replace(self, scaling=Scaling(tuple(centres), tuple(spreads)))

    def with_thin(self, is_thin: Array) -> Self:
        return replace(self, scaling=self.scaling._replace(is_thin=tuple(is_thin.tolist())))

    @property
    def spreads(self) -> Array:
        return np.array(self.scaling.spreads)

    @property
    def always_shrunk(self) -> Array:
        return np.array(self.scaling.is_thin, bool) | self.is_random

    @property
    def is_random(self) -> bool:
        """Whether the coefficients are random effects, which their prior identifies.

        Collinear columns then do no harm.
        """
        return self.block.is_random or self.block.default_prior.is_learnt

    def unseen(self, segments: pd.DataFrame) -> Iterator[tuple[Factor, str]]:
        """Yield each level in these segments that the term has no coefficient for."""
        for factor in self.factors:
            yield from ((factor, level) for level in factor.unseen_levels(segments))

    def with_unseen_replaced(self, segments: pd.DataFrame) -> pd.DataFrame:
        """Return the segments with every unseen level replaced by its factor's base level."""
        for factor, level in list(self.unseen(segments)):
            segments = segments.copy()
            base = factor.levels[0].split(CROSS, len(factor.columns) - 1)
            segments.loc[Factor(factor.name).values(segments) == level, factor.columns] = base
        return segments

    def rating_tables(
        self, segments: pd.DataFrame, given_bands: Mapping[str, list[float]]
    ) -> Iterator[RatingTable]:
        matrix, sources = self.design(segments).matrix, self.sources
        factors = {factor.name: factor for factor in self.factors}
        for names in dict.fromkeys(sources):
            is_used = np.array([source == names for source in sources])
            values = pd.DataFrame(
                {name: factors[name].sortable_values(segments, given_bands) for name in names}
            )
            row_of_segment = values.groupby(list(names), observed=True).ngroup().to_numpy()
            first = np.unique(row_of_segment, return_index=True)[1]
            position = int(is_used.argmax())
            is_named_so = list(itertools.compress(self.labels, is_used)) == list(names)
            if is_named_so and len(first) > _LISTED_VALUES:
                column = matrix[:, [position]].toarray().ravel() + self.scaling.centres[position]
                if np.allclose(column, values[names[0]], rtol=1e-9, atol=1e-9 * np.ptp(column)):
                    yield self._per_unit_table(position, len(segments))
                    continue
            limits.enforce(f"Rows of {names[0]}", len(first), limits.TARIFF_ROWS, "Round it.")
            labels = [
                CROSS.join(map(_as_label, row)) for row in values.iloc[first].to_numpy(object)
            ]
            columns = matrix[first] @ sparse.diags_array(is_used.astype(float))
            yield RatingTable(":".join(names), labels, row_of_segment, sparse.csr_array(columns))

    def _per_unit_table(self, position: int, segments: int) -> RatingTable:
        return RatingTable(
            self.labels[position],
            [f"{PER_UNIT} {self.scaling.centres[position]:.12g}"],
            np.zeros(segments, int),
            sparse.csr_array(np.eye(1, self.width, position)),
            f'A relativity "{PER_UNIT} c" is raised to the power of the value less c.',
        )

    def sheet_constant(self, coefficients: Array) -> float:
        return -float(coefficients @ self.scaling.centres)

    def sheet_effects(
        self, sheet: PolicySheet[Cell], coefficients: Array
    ) -> list[SheetEffect[Cell]]:
        effects = zip(self.labels, self.sheet_columns(sheet), coefficients, strict=True)
        return [SheetEffect(*effect) for effect in effects]

    def saved(self) -> dict[str, object]:
        return {
            "factors": [factor.saved() for factor in self.factors],
            "centres": self.scaling.centres,
            "spreads": self.scaling.spreads,
            "thin": self.scaling.is_thin,
            "settings": self.settings(),
        }

    @classmethod
    def restore(cls, saved: dict, segments: pd.DataFrame) -> Self:
        factors = tuple(map(Factor.restore, saved["factors"]))
        scaling = Scaling(tuple(saved["centres"]), tuple(saved["spreads"]), tuple(saved["thin"]))
        return replace(cls.from_settings(factors, saved["settings"], segments), scaling=scaling)


def _as_label(value: str | float) -> str:
    return value if isinstance(value, str) else repr(float(value)).removesuffix(".0")
