"""The vector that is fitted, and how it turns into a model for any segment."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbm import limits
from bayesbm.errors import InputError, check_choice
from bayesbm.families.ageing import FORGETTING
from bayesbm.families.base import Family
from bayesbm.model.hyperpriors import Hyperprior, log_density
from bayesbm.model.names import AGEING, PAIRS, TREND, VARYING, ModelName
from bayesbm.model.pairs import Pairs
from bayesbm.model.rating import Rating, log_tariff, side_by_side
from bayesbm.model.refusals import refuse_confounded, refuse_timeless, refuse_unscaled
from bayesbm.model.trend import Trend, as_level
from bayesbm.numerics import Array, Real
from bayesbm.portfolio.averages import refuse_likely_averages
from bayesbm.portfolio.census import TARIFF
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.years import Yearly

SLOPE, COEFFICIENT = "heterogeneity_slope", "coefficient"
INTERACTION, LEVEL, SHOCK = "interaction", "level", "level_shock"
# The part that brings each of these parameters.
PART_OF = {SLOPE: VARYING, FORGETTING: AGEING, INTERACTION: PAIRS, LEVEL: TREND, SHOCK: TREND}
# What has several coordinates, and its dimension.
DIMENSIONS = {COEFFICIENT: "term", INTERACTION: "pair", LEVEL: "year", SHOCK: "next_year"}
# The design matrix of some segments, and their offsets.
LinearTerms = tuple[Array | sparse.csr_array, Array]


@dataclass
class Structure:
    """The vector holds the family's coordinates, then the slope if any, then the `blocks`.

    With a slope, log dispersion = its fitted value − slope · log(a priori rate / `reference`).
    """

    family: type[Family]
    rating: Rating
    segments: pd.DataFrame
    priors: dict[str, str]
    varying: bool = False
    # The portfolio's claim frequency; for claim sizes, its mean claim, which is then their unit.
    reference: float = 1.0

    pairs: Pairs | None = field(default=None, kw_only=True)
    trend: Trend | None = field(default=None, kw_only=True)
    # Whether the prior of the interactions comes from the data, and not from the user.
    learns_spread: bool = field(default=False, kw_only=True)

    @classmethod
    def of(
        cls,
        portfolio: Portfolio,
        name: str,
        formula: str | None = None,
        priors: Mapping[str, str] | None = None,
    ) -> "Structure":
        model = ModelName.parse(name)
        family, varying = model.family, VARYING in model
        if not family.hyperpriors:
            raise InputError(f"{family.name} is a fixed prior and cannot be fitted.")
        refuse_unscaled(model, portfolio)
        segments, defaults = portfolio.segments, dict(family.hyperpriors)
        if family.outcome.counts:
            reference, rating = portfolio.claims / portfolio.exposure, Rating.of(portfolio, formula)
        else:
            segments, rating = pd.DataFrame(index=[0]), Rating()
            reference = _mean_claim(portfolio)
        if varying and ("dispersion" not in defaults or len(segments) < 2):
            raise InputError(f"{name} needs a family with a dispersion, and factors or a tariff.")
        refuse_timeless(model, portfolio)
        defaults |= {"mean": "lognormal:0,3"} if TARIFF in segments else {}
        defaults |= {SLOPE: "normal:0,1"} if varying else {}
        defaults |= {COEFFICIENT: "normal:0,1"} if rating.names else {}
        structure = cls(family, rating, segments, defaults, varying, reference)
        if PAIRS in model:
            expected = reference * portfolio.by_segment("exposure")
            structure.pairs, structure.learns_spread = Pairs.of(rating, segments, expected), True
            defaults[INTERACTION] = "normal:0,0.2"
            width = len(rating.names) + len(structure.pairs.names)
            limits.enforce("Coefficients with +pairs", width, limits.COEFFICIENTS, "Group levels.")
        if TREND in model:
            structure.trend = Trend.of(portfolio.yearly, portfolio)
            refuse_confounded(rating, portfolio)
            defaults |= {LEVEL: "normal:0,1", SHOCK: "normal:0,1"}
        return structure.with_priors(priors or {})

    def with_priors(self, priors: Mapping[str, str]) -> Self:
        for parameter in priors:
            check_choice(f"parameter with a prior in {self.name}", parameter, self.priors)
        learns = self.learns_spread and INTERACTION not in priors
        structure = replace(self, priors={**self.priors, **priors}, learns_spread=learns)
        structure.hyperpriors  # noqa: B018 (parses them now, so that errors come early)
        return structure

    def at_level(self, next_level: float | str | None) -> Self:
        if next_level is None:
            return self
        if self.trend is None:
            raise InputError(f"--next-level needs a model with +trend, and this is {self.name}.")
        return replace(self, trend=replace(self.trend, given=as_level(next_level)))

    @property
    def assumptions(self) -> str:
        """What premiums rest on that no draw shows, as the arguments of `fit` that set it."""
        level = self.trend.given if self.trend else None
        if level is None:
            return ""
        is_multiple = 0.5 <= level <= 2
        return f"next_level={level:.10g}" if is_multiple else f'next_level="{level - 1:+.8%}"'

    @property
    def ages(self) -> bool:
        return FORGETTING in self.family.hyperpriors

    @property
    def is_timed(self) -> bool:
        return self.ages or self.trend is not None

    @property
    def model_name(self) -> ModelName:
        has = {VARYING: self.varying, TREND: self.trend, AGEING: self.ages, PAIRS: self.pairs}
        parts = frozenset(part for part, is_present in has.items() if is_present)
        return ModelName(self.family.name.removesuffix(f"+{AGEING}"), parts)

    @property
    def name(self) -> str:
        return str(self.model_name)

    @property
    def title(self) -> str:
        return self.model_name.title if self.model_name.parts else self.family.title

    @cached_property
    def blocks(self) -> dict[str, list[str]]:
        """The labels of the coordinates after the scalars, which are linear in the log rate."""
        found = {
            COEFFICIENT: self.rating.names,
            INTERACTION: self.pairs.names if self.pairs else [],
        }
        if self.trend:
            found |= {LEVEL: self.trend.labels[:-2], SHOCK: self.trend.labels[-1:]}
        return {name: labels for name, labels in found.items() if labels}

    @property
    def width(self) -> int:
        return sum(map(len, self.blocks.values()))

    @cached_property
    def scalars(self) -> list[str]:
        return [*self.family.hyperpriors, SLOPE] if self.varying else [*self.family.hyperpriors]

    @property
    def heterogeneity(self) -> str | None:
        """The scalar that is 0 when all policyholders are alike, if there is one."""
        return "dispersion" if "dispersion" in self.scalars else None

    @property
    def units(self) -> Array:
        """A change of moderate size in each coordinate."""
        others = np.ones(self.width - len(self.rating.names))
        return np.r_[np.ones(len(self.scalars)), 1 / np.array(self.rating.spreads), others]

    @property
    def always_shrunk(self) -> Array:
        """The coordinates that keep their prior under maximum likelihood too."""
        pairs = np.ones(len(self.pairs.names) if self.pairs else 0)
        years = [*self.trend.thin, True] if self.trend else []
        return np.r_[np.zeros(len(self.scalars)), self.rating.thin, pairs, years]

    @property
    def size(self) -> int:
        return len(self.scalars) + self.width

    @property
    def unit(self) -> float:
        """What the first coordinate is a multiple of."""
        return 1.0 if self.family.outcome.counts else self.reference

    def is_signed(self, name: str) -> bool:
        return name in (*self.family.signed, SLOPE, *DIMENSIONS)

    @cached_property
    def hyperpriors(self) -> dict[str, Hyperprior]:
        parsed = {
            k: Hyperprior.parse(k, text, self.is_signed(k)) for k, text in self.priors.items()
        }
        if prior := parsed.get(COEFFICIENT):
            per_unit = tuple(value / np.array(self.rating.spreads) for value in prior.values)
            parsed[COEFFICIENT] = replace(prior, values=per_unit)
        return parsed

    @cached_property
    def prior_terms(self) -> Array:
        terms = np.empty((6, self.size))
        for name, prior in self.hyperpriors.items():
            for row, term in zip(terms, prior.terms(), strict=True):
                row[self.place(name)] = term
        return terms

    def log_prior(self, vector: Array) -> tuple[Array, Array]:
        """The log density and its slope, coordinate by coordinate."""
        return log_density(vector, self.prior_terms)

    def position(self, scalar: str) -> int:
        return self.scalars.index(scalar)

    def place(self, name: str) -> int | slice:
        """Of whatever has a hyperprior."""
        start = len(self.scalars)
        for block, labels in self.blocks.items():
            if block == name:
                return slice(start, start + len(labels))
            start += len(labels)
        return self.position(name)

    @cached_property
    def linear_terms(self) -> LinearTerms:
        return self.terms_of(self.segments)

    def terms_of(self, segments: pd.DataFrame) -> LinearTerms:
        """With a trend, at the level of the next year."""
        terms = self._timeless_terms(segments)
        if self.trend is None:
            return terms
        return self._in_years(terms, np.arange(len(segments)), np.full(len(segments), np.inf))

    def terms_in(self, yearly: Yearly) -> LinearTerms:
        """Of each cell."""
        return self._in_years(self._own_timeless_terms, yearly.segment, yearly.year)

    @cached_property
    def _own_timeless_terms(self) -> LinearTerms:
        return self._timeless_terms(self.segments)

    def _timeless_terms(self, segments: pd.DataFrame) -> LinearTerms:
        matrix = self.rating.matrix(self.segments, segments)
        if self.pairs:
            matrix = side_by_side(matrix, self.pairs.columns(self.rating, segments))
        return matrix, log_tariff(segments) + np.log(self.unit)

    def _in_years(self, terms: LinearTerms, rows: Array, years: Array) -> LinearTerms:
        matrix, offset = sparse.csr_array(terms[0])[rows], terms[1][rows]
        if self.trend is None:
            return side_by_side(matrix), offset
        columns, levels = self.trend.terms(years)
        return side_by_side(matrix, columns), offset + levels

    def year_factors(self, vectors: Array, years: Array) -> Array:
        """Each year's level (across) over the next year's, at which segments are rated."""
        if self.trend is None:
            return np.ones((*vectors.shape[:-1], len(years)))
        logs = self.trend.log_levels(vectors, np.r_[years, np.inf])
        return np.exp(logs[..., :-1] - logs[..., -1:])

    def log_levels(self, vectors: Array, segments: pd.DataFrame | None = None) -> Array:
        """The log a priori rate of one vector or of rows of them; segments run across."""
        terms = self.linear_terms if segments is None else self.terms_of(segments)
        return self.log_levels_at(vectors, terms)

    def log_levels_at(self, vectors: Array, terms: LinearTerms, rows: Array | None = None) -> Array:
        matrix, offset = terms if rows is None else (terms[0][rows], terms[1][rows])
        return vectors[..., :1] + (matrix @ vectors[..., len(self.scalars) :].T).T + offset

    def hyper(self, vectors: Array, level: Real, past_level: Real | None = None) -> dict[str, Real]:
        """The family's coordinates at an a priori level; `past_level` sets the heterogeneity."""
        first, *others = self.family.hyperpriors
        hyper = {first: level}
        for position, name in enumerate(others, start=1):
            value = vectors[position] if vectors.ndim == 1 else vectors[..., position, None]
            hyper[name] = value if name in self.family.signed else np.exp(value)
        if self.varying:
            relative = (level if past_level is None else past_level) / self.reference
            slope = vectors[..., len(others) + 1, None]
            hyper["dispersion"] = hyper["dispersion"] * np.exp(-slope * np.log(relative))
        return hyper

    def model(self, vectors: Array, level: Real, past_level: Real | None = None) -> Family:
        return self.family.from_hyper(**self.hyper(vectors, level, past_level))

    def beliefs(self, vectors: Array, segments: pd.DataFrame) -> list[Family]:
        """What a new policyholder of each segment is priced with."""
        levels = np.exp(self.log_levels(vectors, segments))
        return [self.model(vectors, levels[:, [at]]) for at in range(len(segments))]

    def variables(self, vectors: Array) -> dict[str, Array]:
        """Named values: the family's own parameters at base levels, then what else is fitted."""
        model = self.model(vectors, np.exp(vectors[..., :1]) * self.unit, self.reference)
        found = {name: np.asarray(value)[..., 0] for name, value in model.parameters().items()}
        for name in self.hyperpriors:
            value = vectors[..., self.place(name)]
            found[name] = value if self.is_signed(name) else np.exp(value)
        if self.pairs:
            found[INTERACTION] = self.pairs.effects(found[INTERACTION])
        return found

    def is_positive(self) -> Array:
        """Which rows of the parameter table cannot be negative."""
        own = self.model(np.zeros(self.size), 1.0).parameters()
        signed = [self.is_signed(name) for name in [*own, *self._parts]]
        return ~np.r_[signed, np.ones(self.width, bool)]

    @property
    def _parts(self) -> list[str]:
        """The scalars that are reported beside the family's own parameters."""
        others = self.scalars[len(self.family.hyperpriors) :]
        return [FORGETTING, *others] if self.ages else others

    def reported(self, vectors: Array) -> dict[str, Array]:
        """One entry for each row of the parameter table."""
        found = self.variables(vectors)
        own = self.model(vectors, 1.0).parameters()
        rows = {name: found[name] for name in [*own, *self._parts]}
        for block, labels in self.blocks.items():
            for position, label in enumerate(labels):
                name = f"{block}[{label}]" if block in (LEVEL, SHOCK) else label
                rows[f"{name} (factor)" if name in rows else name] = found[block][..., position]
        return rows

    def reported_array(self, vectors: Array) -> Array:
        return np.stack(list(self.reported(vectors).values()), axis=-1)


def _mean_claim(portfolio: Portfolio) -> float:
    amounts = portfolio.amounts
    if amounts is None or not amounts["amount"].any():
        raise InputError(
            f"{portfolio.origin['name']} has no claim amounts to fit. Name them with --amount."
        )
    refuse_likely_averages(portfolio)
    return float(
        amounts["amount"] @ amounts["policies"] / (amounts["claims"] @ amounts["policies"])
    )
