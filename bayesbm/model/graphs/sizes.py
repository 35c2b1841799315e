"""A size law in PyMC, with or without a lasting policy effect."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable as Tensor

from bayesbm.errors import InputError
from bayesbm.families.history import History
from bayesbm.families.size_law import SizeLaw, given_earlier
from bayesbm.model.graphs.base import (
    POLICY,
    PYMC_OPTIONS,
    SPELL,
    Distribution,
    RiskGraph,
    Value,
    as_input,
    data,
)
from bayesbm.model.likelihoods.sizes import PERSISTENCE, SizeLikelihood
from bayesbm.model.policies import Policies
from bayesbm.model.random_claims import draw_amounts
from bayesbm.numerics import Array


@dataclass(frozen=True)
class SizeDistribution(Distribution):
    law: type[SizeLaw]
    lasting: bool = False
    by_spell: bool = False

    def _split(self, arguments: dict[str, Value]) -> tuple[list[Tensor], dict[str, object]]:
        names = [*self.law.hyperpriors, *([PERSISTENCE] if self.lasting else [])]
        if not {*names} <= arguments.keys() <= {*names, "claims", *PYMC_OPTIONS}:
            raise InputError(
                f"This distribution of {self.law.title} needs {', '.join(names)}, and also takes "
                f"{', '.join(['claims', *PYMC_OPTIONS])}. It got {', '.join(arguments)}."
            )
        given = (arguments.get("claims", 1), *(arguments[name] for name in names[:2]))
        claims, size, variation, persistence = map(
            as_input, (*given, arguments.get(PERSISTENCE, 0))
        )
        claims, size = pt.broadcast_arrays(claims, size)
        if self.by_spell and not claims.ndim:
            raise InputError("A policy's observations need a last axis of claims or of size.")
        core = "(s)" if self.by_spell else "()"
        options = {
            "logp": self._log_density,
            "random": self._draw,
            "signature": f"{core},{core},(),()->{core}",
            "dtype": "float64",
            "class_name": self.law.__name__,
        }
        options |= {key: arguments[key] for key in PYMC_OPTIONS if key in arguments}
        return [claims, size, variation, persistence], options

    def _draw(
        self, claims: Array, means: Array, *shared: Array, rng: np.random.Generator, size: Array
    ) -> Array:
        if not self.by_spell:
            claims, means = claims[..., None], means[..., None]
        batch = np.broadcast_shapes(claims.shape[:-1], *map(np.shape, shared))
        shape = (*(batch if size is None else size), claims.shape[-1])
        claims, means = (np.broadcast_to(column, shape) for column in (claims, means))
        drawn = draw_amounts(self.law, claims, means, shared[0], shared[1], rng)
        return drawn if self.by_spell else drawn[..., 0]

    def _log_density(
        self, value: Tensor, claims: Tensor, size: Tensor, variation: Tensor, persistence: Tensor
    ) -> Tensor:
        is_valid = [claims >= 0, size > 0, variation > 0, persistence >= 0]
        if not self.by_spell:
            value, claims, size = value[..., None], claims[..., None], size[..., None]
        value, claims, size = pt.broadcast_arrays(value, claims, size)
        variation = variation[..., None]
        if self.lasting:
            earlier = [each.cumsum(axis=-1) - each for each in (value / size, claims)]
            size, variation = _predicted(size, variation, persistence[..., None], *earlier, claims)
        is_seen = (claims > 0) & (value > 0)
        # An empty spell is scored as some claim and then dropped, which keeps the gradient finite.
        spells = History(claims, pt.switch(is_seen, claims, 1.0), pt.switch(is_seen, value, size))
        densities = self.law.of(size, variation).kernel_graph(spells)
        empty = pt.switch(pt.eq(claims, 0) & pt.eq(value, 0), 0.0, -np.inf)
        total = pt.switch(is_seen, densities, empty).sum(axis=-1)
        return check_parameters(total, *is_valid, msg="parameters > 0, and claims >= 0")


def _predicted(size: Tensor, variation: Tensor, *experience: Tensor) -> tuple[Tensor, Tensor]:
    """Return `size` and `variation`, updated for the policy's earlier claims.

    `experience` holds the arguments of `given_earlier`.
    """
    shift, widening = given_earlier(*experience)
    return size * shift, variation * widening


class SizeGraph(RiskGraph):
    likelihood: SizeLikelihood

    def observe(self, policies: Policies, explicit: bool) -> None:
        response, spells, dims = self.likelihood.response, policies.spells(), (POLICY, SPELL)
        if explicit:
            raise InputError(
                f"{response.name} has no variable for a policy's risk: it scores each amount given "
                "the policy's earlier ones. The Exponential–InverseGamma has one."
            )
        pm.modelcontext(None).add_coord(SPELL, np.arange(spells["claims"].shape[1]))
        SizeDistribution(self.likelihood.family, PERSISTENCE in self.parameters, by_spell=True)(
            "amount",
            claims=pm.Data("claims", spells["claims"], dims=dims),
            size=pt.exp(self.log_levels)[pm.Data("segment_number", spells["segment"], dims=dims)],
            **{name: self.parameters[name] for name in response.scalars[1:]},
            observed=pm.Data("observed_amount", spells["amount"], dims=dims),
            dims=dims,
        )

    def weighted_total(self, weights: Array) -> Tensor:
        observations, rows = self.likelihood.observations, self.likelihood.rows
        size = pt.exp(self.log_levels)[data("row_segment", observations.segment)]
        claims, amount = data("row_claims", 1.0 * rows.claims), data("row_amount", rows.amount)
        variation = self.parameters["variation"]
        if PERSISTENCE in self.parameters:
            before = (amount / size).cumsum() - amount / size
            earlier_means = before - before[data("first_row", rows.first)]
            earlier_claims = data("earlier_claims", 1.0 * rows.earlier_claims)
            experience = self.parameters[PERSISTENCE], earlier_means, earlier_claims, claims
            size, variation = _predicted(size, variation, *experience)
        law = self.likelihood.family.of(size, variation)
        densities = law.kernel_graph(History(claims, claims, amount))
        return (data("row_policies", weights[observations.owner]) * densities).sum()
