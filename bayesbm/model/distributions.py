"""Each hierarchy as a PyMC distribution, with the policyholder's risk integrated out."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable as Tensor

from bayesbm.errors import InputError
from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.model import kernels
from bayesbm.model.random_claims import draw_claims
from bayesbm.numerics import Array

Value: TypeAlias = Tensor | ArrayLike
PYMC_OPTIONS = ("observed", "dims", "shape")


def as_input(value: Value) -> Tensor:
    given = value if isinstance(value, Tensor) else np.asarray(value, float)
    return pt.as_tensor(given).astype("float64")


class Distribution(ABC):
    """Made by `bayesbm.distribution`, which describes its arguments."""

    def __call__(self, name: str, **arguments: Value | str | Sequence[str]) -> Tensor:
        """A variable of the PyMC model that is being built."""
        inputs, options = self._split(arguments)
        return pm.CustomDist(name, *inputs, **options)

    def dist(self, **arguments: Value) -> Tensor:
        """A variable outside any model, for `pm.logp` and `pm.draw`."""
        inputs, options = self._split(arguments)
        return pm.CustomDist.dist(*inputs, **options)

    @abstractmethod
    def _split(self, arguments: dict[str, Value]) -> tuple[list[Tensor], dict[str, object]]:
        """The inputs and the options of `pm.CustomDist`."""


@dataclass(frozen=True)
class ClaimsDistribution(Distribution):
    family: type[Family]
    by_spell: bool = False

    def _split(self, arguments: dict[str, Value]) -> tuple[list[Tensor], dict[str, object]]:
        """The inputs are the exposure or the claims, the family's parameters, and any open rows."""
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
        is_valid = [own > 0 for name, own in hyper.items() if name not in family.signed]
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
        density = _by_policy(family, hyper, spells, *others[len(hyper) :])
        message = "parameters > 0, and exposure or claims >= 0"
        return check_parameters(pt.switch(is_possible, density, -np.inf), *is_valid, msg=message)


def _by_policy(
    family: type[Family], hyper: kernels.Hyper, spells: History, is_open: Tensor | None = None
) -> Tensor:
    """The kernel sees a policy's totals, and its spells add their constants."""
    hyper = {name: own.squeeze() if all(own.broadcastable) else own for name, own in hyper.items()}
    totals = History(*(own.sum(axis=-1) for own in (spells.years, spells.claims, spells.amount)))
    density = kernels.log_kernel(family, hyper, totals)
    density += family.outcome.constant_graph(spells).sum(axis=-1)
    if is_open is None:
        return density
    density = pt.broadcast_arrays(density, is_open)[0]
    return kernels.with_open_cells(density, family, hyper, totals, is_open)
