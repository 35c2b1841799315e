"""A risk that ages in PyMC: the distribution of one policy's spells."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable as Tensor

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.families.ageing import FORGETTING, AgeingGamma, RelativeRisk
from bayesbm.families.history import History
from bayesbm.families.poisson_gamma import PoissonGamma
from bayesbm.generations import scan
from bayesbm.model.graphs.base import PYMC_OPTIONS, Distribution, Hyper, Value, as_input, data
from bayesbm.model.graphs.lasting import LastingGraph, ObservedClaims
from bayesbm.numerics import Array

_NEEDED = ("exposure", *AgeingGamma.hyperpriors)
# Up to this many spells, a graph that is written out compiles and runs faster than a loop.
_MOST_UNROLLED = 15


def log_kernels(expected: Tensor, claims: Tensor, kept: Tensor, dispersion: Tensor) -> Tensor:
    """Return each policy's log kernel, by scoring each spell given the earlier ones.

    `expected` and `claims` are shaped (spell, policy), and `dispersion` is shaped (policy,).
    `kept` has for each spell the share of a bonus or a malus that lasts from the spell before.
    """

    def step(*inputs: Tensor) -> list[Tensor]:
        expected, claims, kept, dispersion, total, *belief = inputs
        prior = RelativeRisk(*belief).aged(dispersion, kept)
        law = PoissonGamma.unchecked(shape=prior.mean / prior.scale, rate=1 / prior.scale)
        score = law.kernel_graph(History(expected, claims, pt.zeros_like(claims)))
        return [total + score, *prior.given(expected, claims)]

    state = [pt.zeros_like(dispersion), pt.ones_like(dispersion), dispersion]
    spells = expected.type.shape[0]
    if spells is None or spells > _MOST_UNROLLED:
        return scan(step, [expected, claims, kept, dispersion + 0 * expected], state)[0][-1]
    for spell in range(spells):
        state = step(expected[spell], claims[spell], kept[spell], dispersion, *state)
    return state[0]


class AgeingDistribution(Distribution):
    def _split(self, arguments: dict[str, Value]) -> tuple[list[Tensor], dict[str, object]]:
        if not {*_NEEDED} <= arguments.keys() <= {*_NEEDED, "gap", *PYMC_OPTIONS}:
            raise InputError(
                f"The distribution with ageing needs {', '.join(_NEEDED)}, and also takes gap, "
                f"{', '.join(PYMC_OPTIONS)}. It got {', '.join(arguments)}."
            )
        exposure, *hyper = (as_input(arguments[name]) for name in _NEEDED)
        if not exposure.ndim:
            raise InputError("With ageing, exposure needs a last axis with one entry a spell.")
        gaps = as_input(arguments.get("gap", 1.0)) + pt.zeros_like(exposure)
        options = {
            "logp": _log_density,
            "random": _draw,
            "signature": "(s),(s),(),(),()->(s)",
            "dtype": "int64",
            "class_name": AgeingGamma.__name__,
        }
        options |= {key: arguments[key] for key in PYMC_OPTIONS if key in arguments}
        return [exposure, gaps, *hyper], options


def _draw(
    exposure: Array, gaps: Array, *values: Array, rng: np.random.Generator, size: Array
) -> Array:
    batch = np.broadcast_shapes(exposure.shape[:-1], *map(np.shape, values))
    shape = (*(batch if size is None else size), exposure.shape[-1])
    columns = (np.broadcast_to(value, shape[:-1]).ravel() for value in values)
    model = AgeingGamma.from_hyper(**dict(zip(AgeingGamma.hyperpriors, columns, strict=True)))
    spells = (np.broadcast_to(column, shape).reshape(-1, shape[-1]) for column in (exposure, gaps))
    return model.simulate(rng, *spells)[1].astype(np.int64).reshape(shape)


def _log_density(
    value: Tensor,
    exposure: Tensor,
    gaps: Tensor,
    mean: Tensor,
    dispersion: Tensor,
    forgetting: Tensor,
) -> Tensor:
    value, expected = pt.broadcast_arrays(value.astype("float64"), exposure * mean[..., None])
    is_possible = ((value >= 0) & ((expected > 0) | pt.eq(value, 0))).all(axis=-1)
    spells = History(expected, pt.maximum(value, 0), pt.zeros_like(value))
    kept = pt.exp(-forgetting[..., None] * gaps)
    columns = pt.broadcast_arrays(expected, spells.claims, kept, dispersion[..., None])
    shape = columns[0].shape
    # One vector over all policies for each spell keeps the types alike from step to step.
    means, counts, shares, dispersions = (column.reshape((-1, shape[-1])).T for column in columns)
    density = log_kernels(means, counts, shares, dispersions[0])
    density = density.reshape(shape[:-1], ndim=columns[0].ndim - 1)
    density += AgeingGamma.outcome.constant_graph(spells).sum(axis=-1)
    return check_parameters(
        pt.switch(is_possible, density, -np.inf),
        *(mean > 0, dispersion > 0, forgetting >= 0, exposure >= 0, gaps >= 0),
        msg=f"mean and dispersion > 0; {FORGETTING}, exposure and gap >= 0",
    )


class AgeingGraph(LastingGraph):
    def family_parameters(self) -> Hyper:
        shape = 1 / self.parameters["dispersion"]
        kept = pt.exp(-self.parameters[FORGETTING])
        return {"shape": shape, "rate": shape / self.parameters["mean"], "ageing": kept}

    def _observe_marginal(self, observed: ObservedClaims, hyper: Hyper) -> None:
        gap = pm.Data("gap", observed.policies.gaps(observed.spells), dims=observed.dims)
        arguments = {"exposure": observed.exposure, "gap": gap, **hyper, **observed.options}
        AgeingDistribution()("claims", **arguments)

    def _observe_given_risk(self, observed: ObservedClaims, hyper: Hyper) -> None:
        raise InputError(
            "+ageing has no variable for a policy's risk: it scores each year given the "
            "policy's earlier ones."
        )

    def _kernels_of_parts(
        self, history: Array, segment: Array, expected: Tensor, totals: History
    ) -> Tensor:
        """Return each history's log kernel, with an empty spell for each year without cover."""
        yearly = self.likelihood.yearly
        assert yearly
        year = yearly.year - yearly.year[0]
        shape = int(year.max()) + 1, len(self.likelihood.weights)
        limits.enforce("Histories × years", shape[0] * shape[1], limits.SINGLE_SPELLS)
        spell = data("part_spell", np.ravel_multi_index((year[segment], history), shape))
        claims = data("yearly_claims", (self.likelihood.closed_claims @ np.eye(shape[0])[year]).T)
        by_year = pt.zeros(shape[0] * shape[1])[spell].inc(expected).reshape(shape)
        hyper = self.relative_hyper(by_year.sum(axis=0) / totals.years)
        kept = pt.exp(-hyper[FORGETTING]) * pt.ones(shape[0])
        return log_kernels(by_year, claims, kept, hyper["dispersion"] + pt.zeros_like(totals.years))
