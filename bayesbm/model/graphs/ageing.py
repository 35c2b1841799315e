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


def log_kernels(
    expected: Tensor, claims: Tensor, gaps: Tensor, dispersion: Tensor, forgetting: Tensor
) -> Tensor:
    """Return each policy's log kernel. The first three arguments are shaped (…, spell)."""
    kept = pt.exp(-forgetting[..., None] * gaps)
    columns = pt.broadcast_arrays(expected, claims, kept, dispersion[..., None])
    shape = columns[0].shape
    # One vector over all policies for each spell keeps the types alike from step to step.
    expected, claims, kept, dispersion = (column.reshape((-1, shape[-1])).T for column in columns)

    def step(*known: Tensor) -> tuple[Tensor, Tensor]:
        expected, claims, kept, dispersion, *belief = known
        return tuple(RelativeRisk(*belief).given(expected, claims).aged(dispersion, kept))  # type: ignore[return-value]

    first = [pt.ones_like(dispersion[0]), dispersion[0]]
    later = scan(step, [expected, claims, pt.roll(kept, -1, axis=0), dispersion], first)
    mean, scale = (pt.concatenate([a[None], b[:-1]]) for a, b in zip(first, later, strict=True))
    law = PoissonGamma.unchecked(shape=mean / scale, rate=1 / scale)
    total = law.kernel_graph(History(expected, claims, pt.zeros_like(claims))).sum(axis=0)
    return total.reshape(shape[:-1], ndim=columns[0].ndim - 1)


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
    density = log_kernels(expected, spells.claims, gaps, dispersion, forgetting)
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
        """Every history gets a spell in every year, which is empty where it had no cover."""
        yearly = self.likelihood.yearly
        assert yearly
        year = yearly.year - yearly.year[0]
        shape = len(self.likelihood.weights), int(year.max()) + 1
        limits.enforce("Histories × years", shape[0] * shape[1], limits.SINGLE_SPELLS)
        spell = data("part_spell", np.ravel_multi_index((history, year[segment]), shape))
        claims = data("yearly_claims", self.likelihood.closed_claims @ np.eye(shape[1])[year])
        by_year = pt.zeros(claims.size)[spell].inc(expected).reshape(claims.shape, ndim=2)
        hyper = self.relative_hyper(by_year.sum(axis=1) / totals.years)
        gaps = pt.ones(claims.shape[1])
        return log_kernels(by_year, claims, gaps, hyper["dispersion"], hyper[FORGETTING])
