"""A lasting risk in PyMC: the distribution of a policy's claims with its risk integrated out."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable as Tensor

from bayesbm.errors import InputError
from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.model.graphs import kernels
from bayesbm.model.graphs.base import (
    POLICY,
    PYMC_OPTIONS,
    SPELL,
    Distribution,
    Hyper,
    RiskGraph,
    Value,
    as_input,
    data,
)
from bayesbm.model.likelihoods.counts import SLOPE, HistoryLikelihood
from bayesbm.model.policies import Policies
from bayesbm.model.random_claims import draw_claims, most_risk
from bayesbm.numerics import Array

# PyMC's negative binomial cannot take the 0 years of an empty spell.
_LEAST_EXPOSURE = 1e-12


@dataclass(frozen=True)
class ClaimsDistribution(Distribution):
    family: type[Family]
    by_spell: bool = False

    def _split(self, arguments: dict[str, Value]) -> tuple[list[Tensor], dict[str, object]]:
        """Return the inputs and the options of `pm.CustomDist`.

        The inputs are the exposure (for sizes, the claim count), the family's parameters, and
        `is_open` if it is given.
        """
        counts, names = self.family.outcome.counts, list(self.family.hyperpriors)
        extent, extras = ("exposure", ["is_open"]) if counts else ("claims", [])
        if not {*names} <= arguments.keys() <= {*names, extent, *extras, *PYMC_OPTIONS}:
            raise InputError(
                f"The {self.family.title} distribution needs {' and '.join(names)}, and also takes "
                f"{', '.join([extent, *extras, *PYMC_OPTIONS])}. It got {', '.join(arguments)}."
            )
        given = [arguments.get(extent, 1.0), *(arguments[name] for name in names)]
        given += [arguments[name] for name in extras if name in arguments]
        inputs = [as_input(value) for value in given]
        if self.by_spell and not inputs[0].ndim:
            raise InputError(f"By spell, {extent} needs a last axis with one entry a spell.")
        core = "(s)" if self.by_spell else "()"
        options = {
            "logp": self._log_density,
            "random": self._draw,
            "signature": f"{core}{',()' * (len(inputs) - 1)}->{core}",
            "dtype": "int64" if counts else "float64",
            "class_name": self.family.__name__,
        }
        options |= {key: arguments[key] for key in PYMC_OPTIONS if key in arguments}
        return inputs, options

    def _draw(self, extent: Array, *values: Array, rng: np.random.Generator, size: Array) -> Array:
        spells = extent if self.by_spell else extent[..., None]
        batch = np.broadcast_shapes(spells.shape[:-1], *map(np.shape, values))
        batch = batch if size is None else tuple(size)
        hyper = {
            name: value if np.size(value) == 1 else np.broadcast_to(value, batch)
            for name, value in zip(self.family.hyperpriors, values, strict=False)
        }
        sizes = np.broadcast_to(spells, (*batch, spells.shape[-1]))
        drawn = draw_claims(self.family, hyper, sizes.reshape(-1, sizes.shape[-1]), rng)
        return drawn.reshape(sizes.shape if self.by_spell else batch)

    def _log_density(self, value: Tensor, extent: Tensor, *others: Tensor) -> Tensor:
        family = self.family
        hyper = dict(zip(family.hyperpriors, others, strict=False))
        is_valid = [tensor > 0 for name, tensor in hyper.items() if name not in family.signed]
        is_valid.append(extent >= 0)
        value = value.astype("float64")
        if not self.by_spell:
            value, extent = value[..., None], extent[..., None]
        if family.takes_factors:
            level = next(iter(hyper))
            extent, hyper[level] = extent * hyper[level][..., None], pt.ones((), "float64")
        value, extent = pt.broadcast_arrays(value, extent)
        is_possible = ((value >= 0) & ((extent > 0) | pt.eq(value, 0))).all(axis=-1)
        value = pt.maximum(value, 0)
        if family.outcome.counts:
            spells = History(extent, value, pt.zeros_like(value))
        else:
            spells = History(pt.ones_like(value), extent, value)
        totals = History(*(x.sum(axis=-1) for x in (spells.years, spells.claims, spells.amount)))
        constant = family.outcome.constant_graph(spells).sum(axis=-1)
        density = log_likelihoods(family, hyper, totals, constant, *others[len(hyper) :])
        message = "parameters > 0, and exposure or claims >= 0"
        return check_parameters(pt.switch(is_possible, density, -np.inf), *is_valid, msg=message)


def log_likelihoods(
    family: type[Family],
    hyper: Hyper,
    totals: History,
    constant: Tensor | float = 0.0,
    is_open: Tensor | None = None,
) -> Tensor:
    """Return the log likelihood of each policy from its totals.

    `constant` is added to the log kernel, except in open rows, which get the log probability of at
    least their claims.
    """
    hyper = {name: x.squeeze() if all(x.broadcastable) else x for name, x in hyper.items()}
    density = kernels.log_kernel(family, hyper, totals) + constant
    if is_open is None:
        return density
    density = pt.broadcast_arrays(density, is_open)[0]
    return kernels.with_open_cells(density, family, hyper, totals, is_open)


class LastingGraph(RiskGraph):
    """The PyMC graph of a risk that stays the same for all of a policy's years.

    With rating terms, the family has a mean of 1 and a spell's exposure is its expected claims. The
    risk is then a relativity.
    """

    likelihood: HistoryLikelihood

    def relative_hyper(self, rate: Tensor) -> Hyper:
        """Return the family's parameters at a mean of 1, for policies with these a priori rates."""
        hyper, risk = self.hyper_at(1.0), self.likelihood.response.risk
        if SLOPE in self.parameters:
            hyper["dispersion"] *= pt.exp(-self.parameters[SLOPE] * pt.log(rate / risk.reference))
        return hyper

    def observe(self, policies: Policies, explicit: bool) -> None:
        likelihood, spells = self.likelihood, policies.spells()
        by_spell = spells["claims"].shape[1] > 1 or likelihood.response.risk.is_timed
        dims = (POLICY, SPELL) if by_spell else (POLICY,)
        if by_spell:
            pm.modelcontext(None).add_coord(SPELL, np.arange(spells["claims"].shape[1]))
            if "period" in spells:
                pm.Data("period", spells["period"], dims=dims)
        else:
            spells = {name: column[:, 0] for name, column in spells.items()}
        claims = pm.Data("observed_claims", spells["claims"], dims=dims)
        exposure = pm.Data("exposure", spells["exposure"], dims=dims)
        if likelihood.response.has_one_level:
            hyper = self.hyper_at(pt.exp(self.log_levels[0]))
        else:
            segment = pm.Data("segment_number", spells["segment"], dims=dims)
            years, exposure = exposure, exposure * pt.exp(self.log_levels)[segment]
            rate = exposure.sum(axis=1) / years.sum(axis=1) if by_spell else exposure / years
            hyper = self.relative_hyper(rate)
        observed = ObservedClaims(policies, spells, claims, exposure, dims)
        (self._observe_given_risk if explicit else self._observe_marginal)(observed, hyper)

    def _observe_marginal(self, observed: "ObservedClaims", hyper: Hyper) -> None:
        if observed.is_open.any():
            hyper = hyper | {"is_open": pm.Data("is_open", observed.is_open, dims=POLICY)}
        distribution = ClaimsDistribution(self.likelihood.family, SPELL in observed.dims)
        distribution("claims", exposure=observed.exposure, **hyper, **observed.options)

    def _observe_given_risk(self, observed: "ObservedClaims", hyper: Hyper) -> None:
        risk, is_open = self._risk_variable(hyper), observed.is_open
        given = self.likelihood.family.outcome.given_risk(
            risk[:, None] if SPELL in observed.dims else risk,
            pt.maximum(observed.exposure, _LEAST_EXPOSURE),
        )
        if not is_open.any():
            pm.modelcontext(None).register_rv(given, "claims", **observed.options)
            return
        # Only a count table has open cells, and its policies have one spell each.
        counts = observed.spells["claims"]
        upper = np.where(is_open, counts, np.maximum(counts + 1, counts[is_open].max()))
        pm.Censored("claims", given, lower=None, upper=upper, **observed.options)

    def _risk_variable(self, hyper: Hyper) -> Tensor:
        family, policies = self.likelihood.family, pm.modelcontext(None).dim_lengths[POLICY]
        if not family.has_graph:
            raise InputError(f"{family.title} has no PyMC distribution for the risk itself.")
        risk = pt.minimum(family.from_hyper(**hyper).risk_variable(POLICY), most_risk(family))
        return pm.Deterministic("risk", pt.full((policies,), risk), dims=POLICY)

    def weighted_total(self, weights: Array) -> Tensor:
        likelihood, history = self.likelihood, self.likelihood.history
        totals = History(
            data("history_years", history.years),
            data("history_claims", history.claims.astype(float)),
            data("history_amount", history.amount),
        )
        policies = data("history_policies", weights)
        if not likelihood.family.takes_factors:
            hyper = self.hyper_at(pt.exp(self.log_levels[0]))
            return (policies * self._log_kernels(hyper, totals)).sum()
        parts = likelihood.exposures.tocoo()
        rates = pt.exp(self.log_levels)[data("part_segment", parts.col)]
        expected = data("part_exposure", parts.data) * rates
        kernels = self._kernels_of_parts(parts.row, parts.col, expected, totals)
        segment_claims = data("segment_claims", likelihood.closed_claims.T @ weights)
        return (segment_claims * self.log_levels).sum() + (policies * kernels).sum()

    def _kernels_of_parts(
        self, history: Array, segment: Array, expected: Tensor, totals: History
    ) -> Tensor:
        """Return each history's log kernel. The first three arguments are shaped (part,)."""
        if len(history) > len(self.likelihood.weights):
            expected = pt.zeros_like(totals.years)[data("part_history", history)].inc(expected)
        hyper = self.relative_hyper(expected / totals.years)
        return self._log_kernels(hyper, History(expected, totals.claims, totals.amount))

    def _log_kernels(self, hyper: Hyper, totals: History) -> Tensor:
        is_open = self.likelihood.is_open
        marks = data("history_is_open", is_open) if is_open.any() else None
        return log_likelihoods(self.likelihood.family, hyper, totals, is_open=marks)


@dataclass(frozen=True)
class ObservedClaims:
    """The data of the observed policies, as arrays in `spells` and as tensors of the model."""

    policies: Policies
    spells: dict[str, Array]
    claims: Tensor
    exposure: Tensor
    dims: tuple[str, ...]

    @property
    def is_open(self) -> Array:
        return self.policies.by_history.is_open[self.policies.history]

    @property
    def options(self) -> dict[str, Value]:
        return {"observed": self.claims, "dims": self.dims}


class TotalAmountGraph(LastingGraph):
    def observe(self, policies: Policies, explicit: bool) -> None:
        family, history = self.likelihood.family, self.likelihood.history[policies.history]
        claims = pm.Data("claims", history.claims, dims=POLICY)
        amount = pm.Data("observed_amount", history.amount, dims=POLICY)
        hyper = self.hyper_at(pt.exp(self.log_levels[0]))
        if not explicit:
            ClaimsDistribution(family)(
                "amount", claims=claims, **hyper, observed=amount, dims=POLICY
            )
            return
        if nil := int(((history.amount == 0) & (history.claims > 1)).sum()):
            raise InputError(
                f"Several claims cost nothing in all for {nil:,} of the policies. That has no "
                "density given the risk: leave them out, or integrate the risk out with "
                "explicit=False."
            )
        given = family.outcome.given_risk(self._risk_variable(hyper), claims)
        pm.modelcontext(None).register_rv(given, "amount", observed=amount, dims=POLICY)
