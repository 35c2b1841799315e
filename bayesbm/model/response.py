"""A model of claim counts or of claim sizes: its terms, its risk process and their priors."""

import inspect
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Self, TypeVar

import numpy as np
import pandas as pd

from bayesbm.errors import InputError, check_choice
from bayesbm.families.base import Family
from bayesbm.model.names import ModelName
from bayesbm.model.priors import Prior, log_density
from bayesbm.model.risk.base import RiskProcess
from bayesbm.model.risk.lasting import LastingRisk
from bayesbm.model.risk.sizes import SizeRisk
from bayesbm.model.terms.base import Block, Term
from bayesbm.model.terms.design import Design
from bayesbm.model.terms.given_tariff import GivenTariff
from bayesbm.model.terms.rating import Rating
from bayesbm.model.terms.rating_term import RatingTerm
from bayesbm.model.terms.year_levels import NEXT_YEAR, YearLevels, as_level
from bayesbm.numerics import Array
from bayesbm.portfolio.years import Yearly

_Term = TypeVar("_Term", bound=Term)
# A tariff may be in any unit, so little is known of the number that multiplies it.
_MULTIPLE_OF_A_TARIFF = Prior("lognormal", (0.0, 3.0))


@dataclass(frozen=True, eq=False)
class Response:
    """A model of claim counts or of claim sizes: terms, a risk process and their priors.

    The fitted vector holds the scalars of the risk process, and then each term's coefficients. The
    log of the a priori level is the first scalar plus the terms' linear predictor. That level is a
    claim frequency, or a mean claim. `vectors` are shaped (…, coordinate).
    """

    risk: RiskProcess
    terms: tuple[Term, ...]
    # The distinct combinations of rating factors that were fitted, one in each row.
    segments: pd.DataFrame
    # By the name of a scalar or of a block, in the order of the fitted vector.
    priors: Mapping[str, Prior]

    @classmethod
    def of(cls, risk: RiskProcess, terms: tuple[Term, ...], segments: pd.DataFrame) -> Self:
        """Return the response with its default priors."""
        _refuse_shared_names(risk, terms)
        priors = risk.default_priors
        if GivenTariff() in terms:
            priors[risk.scalars[0]] = _MULTIPLE_OF_A_TARIFF
        blocks = cls(risk, terms, segments, priors).blocks
        return cls(risk, terms, segments, priors | {b.name: b.default_prior for b in blocks})

    def with_priors(self, priors: Mapping[str, str]) -> Self:
        """Return the response with the priors that a user has written."""
        for name in priors:
            check_choice(f"parameter with a prior in {self.name}", name, self.priors)
        given = {n: Prior.parse(n, text, self.priors[n].is_signed) for n, text in priors.items()}
        return replace(self, priors={**self.priors, **given})

    def with_known_priors(self, priors: Mapping[str, str]) -> Self:
        """Return the response with those of a user's priors for which it has a parameter."""
        return self.with_priors({n: text for n, text in priors.items() if n in self.priors})

    def with_term(self, old: Term, new: Term) -> Self:
        return replace(self, terms=tuple(new if term is old else term for term in self.terms))

    def at_level(self, next_level: float | str | None) -> Self:
        """Return the response with next year's level set by the user, if one is given."""
        if next_level is None:
            return self
        if self.year_levels is None:
            raise InputError(f"--next-level needs a model with +trend, and this is {self.name}.")
        return self.with_term(
            self.year_levels, replace(self.year_levels, given=as_level(next_level))
        )

    # What the response is made of.

    @property
    def family(self) -> type[Family]:
        return self.risk.family

    @property
    def is_frequency(self) -> bool:
        return isinstance(self.risk, LastingRisk)

    @property
    def count_risk(self) -> LastingRisk:
        """The risk process of a response that is known to be a frequency."""
        assert isinstance(self.risk, LastingRisk)
        return self.risk

    @property
    def size_risk(self) -> SizeRisk:
        """The risk process of a response that is known to be a severity."""
        assert isinstance(self.risk, SizeRisk)
        return self.risk

    @cached_property
    def rating(self) -> Rating:
        """The main effects of the rating factors. Their coefficients come before the others."""
        return Rating(tuple(term for term in self.terms if isinstance(term, RatingTerm)))

    def find(self, kind: type[_Term]) -> _Term | None:
        return next((term for term in self.terms if isinstance(term, kind)), None)

    @property
    def year_levels(self) -> YearLevels | None:
        return self.find(YearLevels)

    @property
    def is_timed(self) -> bool:
        """Whether the model tells a policy's years apart."""
        return self.risk.is_timed or any(term.is_timed for term in self.terms)

    @property
    def has_one_level(self) -> bool:
        """Whether all the data share one row of the design."""
        return self.segments.columns.empty and not self.is_timed

    @cached_property
    def model_name(self) -> ModelName:
        return self.risk.model_name(frozenset(term.part for term in self.terms if term.part))

    @property
    def name(self) -> str:
        return str(self.model_name)

    @property
    def title(self) -> str:
        return self.risk.title(self.model_name, bool(self.rating))

    @property
    def assumptions(self) -> str:
        """The arguments of `fit` that affect premiums but cannot be read from the draws.

        They are written as in a call, such as "next_level=1.05".
        """
        of_terms = (text for term in self.terms for text in term.assumptions)
        return ", ".join([*self.risk.assumptions, *of_terms])

    # The layout of the fitted vector.

    @cached_property
    def blocks(self) -> dict[Block, list[str]]:
        """The labels of the terms' coefficients by block, in the order of the fitted vector."""
        blocks: dict[Block, list[str]] = {}
        for term in self.terms:
            for block, labels in term.blocks.items():
                blocks[block] = blocks.get(block, []) + labels
        return {block: labels for block, labels in blocks.items() if labels}

    @property
    def scalars(self) -> list[str]:
        return self.risk.scalars

    @cached_property
    def width(self) -> int:
        """The number of the terms' coefficients."""
        return sum(term.width for term in self.terms)

    @property
    def size(self) -> int:
        """The length of the fitted vector."""
        return len(self.scalars) + self.width

    @cached_property
    def places(self) -> dict[str, int | slice]:
        """The position of each scalar in the fitted vector, and the slice of each block."""
        places: dict[str, int | slice] = {name: n for n, name in enumerate(self.scalars)}
        start = len(places)
        for block, labels in self.blocks.items():
            places[block.name], start = slice(start, start + len(labels)), start + len(labels)
        return places

    def term_places(self) -> Iterator[tuple[Term, slice]]:
        """Yield each term with the slice of its coefficients in the fitted vector."""
        start = len(self.scalars)
        for term in self.terms:
            yield term, slice(start, start + term.width)
            start += term.width

    def _by_coordinate(self, for_scalars: float, for_terms: list[Array]) -> Array:
        return np.concatenate([np.full(len(self.scalars), for_scalars), *for_terms])

    @cached_property
    def spreads(self) -> Array:
        """The scale of each coordinate's design column, shaped (coordinate,).

        It is the standard deviation of a standardised numeric column, and otherwise 1. A prior
        applies to coefficient × scale.
        """
        return self._by_coordinate(1, [term.spreads for term in self.terms])

    @property
    def always_shrunk(self) -> Array:
        """1 for each coordinate that keeps its prior under maximum likelihood, and otherwise 0."""
        return self._by_coordinate(0.0, [term.always_shrunk for term in self.terms])

    # Priors.

    @cached_property
    def coordinate_priors(self) -> dict[str, Prior]:
        """The priors by name, with each block's converted to apply to the coefficients themselves.

        In `priors`, a block's prior applies to coefficient × `spreads`.
        """
        names = (block.name for block in self.blocks)
        scaled = {n: self.priors[n].per_unit(self.spreads[self.places[n]]) for n in names}
        return {**self.priors, **scaled}

    @cached_property
    def prior_constants(self) -> Array:
        """The constants of `priors.log_density`, shaped (6, coordinate)."""
        constants = np.empty((6, self.size))
        for name, prior in self.coordinate_priors.items():
            for row, constant in zip(constants, prior.density_constants(), strict=True):
                row[self.places[name]] = constant
        return constants

    @property
    def prior_precisions(self) -> Array:
        """For each coordinate with a normal prior, one over that prior's variance."""
        return self.prior_constants[2]

    def log_prior(self, vectors: Array) -> tuple[Array, Array]:
        """Return the log prior density and its derivative, both shaped like `vectors`."""
        return log_density(vectors, self.prior_constants)

    # The linear predictor.

    @cached_property
    def design(self) -> Design:
        """The design of the fitted segments, in the year that is being priced."""
        designs = [
            term.design(self.segments) if design is None else design
            for term, design in zip(self.terms, self._timeless_designs, strict=True)
        ]
        return self._joined(designs, len(self.segments))

    def design_of(self, segments: pd.DataFrame) -> Design:
        """Return the design of any segments, in the year that is being priced."""
        return self._joined([term.design(segments) for term in self.terms], len(segments))

    def design_in(self, yearly: Yearly) -> Design:
        """Return the design with one row for each cell, which is a fitted segment in one year."""
        designs = [
            term.design_in_years(yearly.year) if design is None else design.take(yearly.segment)
            for term, design in zip(self.terms, self._timeless_designs, strict=True)
        ]
        return self._joined(designs, len(yearly.year))

    @cached_property
    def _timeless_designs(self) -> list[Design | None]:
        return [None if term.is_timed else term.design(self.segments) for term in self.terms]

    def _joined(self, designs: list[Design], rows: int) -> Design:
        unit = Design.of_offset(np.full(rows, np.log(self.risk.unit)))
        return Design.side_by_side([unit, *designs])

    def log_levels(
        self, vectors: Array, design: Design | None = None, rows: Array | None = None
    ) -> Array:
        """Return the log a priori levels shaped (…, row). By default, of the fitted segments."""
        design = self.design if design is None else design
        return vectors[..., :1] + design.predictor(vectors[..., len(self.scalars) :], rows)

    def log_levels_of(self, vectors: Array, segments: pd.DataFrame) -> Array:
        """Return the log a priori levels of any segments, shaped (…, segment)."""
        return self.log_levels(vectors, self.design_of(segments))

    def log_year_levels(self, vectors: Array, years: Array) -> Array:
        """Return log(each year's level / the last fitted year's level), shaped (…, year)."""
        logs = np.zeros((*vectors.shape[:-1], len(years)))
        for term, place in self.term_places():
            if term.is_timed:
                logs += term.design_in_years(years).predictor(vectors[..., place])
        return logs

    def year_factors(self, vectors: Array, years: Array) -> Array:
        """Return each year's level divided by that of the year being priced, shaped (…, year)."""
        logs = self.log_year_levels(vectors, np.r_[years, NEXT_YEAR])
        return np.exp(logs[..., :-1] - logs[..., -1:])

    def newcomers(self, vectors: Array, segments: pd.DataFrame) -> list[Family]:
        """Return the belief about a new policy in each segment, with one row for each vector."""
        design = self.design_of(segments)
        return self.risk.newcomers(vectors, np.exp(self.log_levels(vectors, design)), design)


def _refuse_shared_names(risk: RiskProcess, terms: tuple[Term, ...]) -> None:
    """Raise if a block has the name or the dimension of another part of the model."""
    # Terms that share a block stand together, and count once.
    blocks = [block for block, _ in groupby(block for term in terms for block in term.blocks)]
    names = [*{*risk.scalars, *inspect.signature(risk.family).parameters}]
    names += [name for block in blocks for name in (block.name, block.dimension)]
    if shared := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f'The model already uses the name "{shared[0]}". Give the Block of your term another '
            "name and another dimension."
        )
