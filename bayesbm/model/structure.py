"""The vector that is fitted, and how it turns into a model for any segment."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbm.errors import InputError, check_choice
from bayesbm.families import FAMILIES, family_named
from bayesbm.families.base import Family
from bayesbm.model.hyperpriors import Hyperprior, log_density
from bayesbm.model.rating import Rating, log_tariff
from bayesbm.numerics import Array, Real
from bayesbm.portfolio.averages import refuse_likely_averages
from bayesbm.portfolio.census import TARIFF
from bayesbm.portfolio.portfolio import Portfolio

VARYING = "+varying"
SLOPE, COEFFICIENT = "heterogeneity_slope", "coefficient"
# The design matrix of some segments, and their offsets.
LinearTerms = tuple[Array | sparse.csr_array, Array]


@dataclass
class Structure:
    """The vector holds the family's coordinates, then the slope if any, then the coefficients.

    With a slope, log dispersion = its fitted value − slope · log(a priori rate / `reference`).
    """

    family: type[Family]
    rating: Rating
    segments: pd.DataFrame
    priors: dict[str, str]
    varying: bool = False
    # The portfolio's claim frequency; for claim sizes, its mean claim, which is then their unit.
    reference: float = 1.0

    @classmethod
    def of(
        cls,
        portfolio: Portfolio,
        name: str,
        formula: str | None = None,
        priors: Mapping[str, str] | None = None,
    ) -> "Structure":
        family, varying = family_named(name.removesuffix(VARYING)), name.endswith(VARYING)
        if not family.hyperpriors:
            raise InputError(f"{family.name} is a fixed prior and cannot be fitted.")
        segments, defaults = portfolio.segments, dict(family.hyperpriors)
        if family.outcome.counts:
            reference = portfolio.claims / portfolio.exposure
            if len(segments.columns) and not family.takes_factors:
                able = [n for n, f in FAMILIES.items() if f.takes_factors and f.hyperpriors]
                raise InputError(
                    f"{family.title} cannot take rating factors or a tariff: its risk does not "
                    f"scale with an a priori rate. Leave them out, or use {', '.join(able)}."
                )
            rating = Rating.of(portfolio, formula)
        else:
            segments, rating = pd.DataFrame(index=[0]), Rating()
            reference = _mean_claim(portfolio)
        if varying and ("dispersion" not in defaults or len(segments) < 2):
            raise InputError(f"{name} needs a family with a dispersion, and factors or a tariff.")
        defaults |= {"mean": "lognormal:0,3"} if TARIFF in segments else {}
        defaults |= {SLOPE: "normal:0,1"} if varying else {}
        defaults |= {COEFFICIENT: "normal:0,1"} if rating.names else {}
        return cls(family, rating, segments, defaults, varying, reference).with_priors(priors or {})

    def with_priors(self, priors: Mapping[str, str]) -> Self:
        for parameter in priors:
            check_choice(f"parameter with a prior in {self.name}", parameter, self.priors)
        structure = replace(self, priors={**self.priors, **priors})
        structure.hyperpriors  # noqa: B018 (parses them now, so that errors come early)
        return structure

    @property
    def name(self) -> str:
        return self.family.name + VARYING if self.varying else self.family.name

    @property
    def title(self) -> str:
        return self.family.title + (" with varying heterogeneity" if self.varying else "")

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
        return np.r_[np.ones(len(self.scalars)), 1 / np.array(self.rating.spreads)]

    @property
    def size(self) -> int:
        return len(self.scalars) + len(self.rating.names)

    @property
    def unit(self) -> float:
        """What the first coordinate is a multiple of."""
        return 1.0 if self.family.outcome.counts else self.reference

    def is_signed(self, name: str) -> bool:
        return name in (*self.family.signed, SLOPE, COEFFICIENT)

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
        return slice(len(self.scalars), None) if name == COEFFICIENT else self.position(name)

    @cached_property
    def linear_terms(self) -> LinearTerms:
        return self.terms_of(self.segments)

    def terms_of(self, segments: pd.DataFrame) -> LinearTerms:
        return self.rating.matrix(self.segments, segments), log_tariff(segments) + np.log(self.unit)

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
        return found

    def is_positive(self) -> Array:
        """Which rows of the parameter table cannot be negative."""
        own = self.model(np.zeros(self.size), 1.0).parameters()
        signed = [self.is_signed(name) for name in [*own, *self._parts]]
        return ~np.r_[signed, np.ones(len(self.rating.names), bool)]

    @property
    def _parts(self) -> list[str]:
        """The scalars that are not the family's."""
        return self.scalars[len(self.family.hyperpriors) :]

    def reported(self, vectors: Array) -> dict[str, Array]:
        """One entry for each row of the parameter table."""
        found = self.variables(vectors)
        own = self.model(vectors, 1.0).parameters()
        rows = {name: found[name] for name in [*own, *self._parts]}
        for position, name in enumerate(self.rating.names):
            rows[f"{name} (factor)" if name in rows else name] = found[COEFFICIENT][..., position]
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
