"""Each size law as a PyMC distribution, with or without a lasting policy effect."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable as Tensor

from bayesbm.errors import InputError
from bayesbm.families.history import History
from bayesbm.families.size_law import SizeLaw, given_earlier
from bayesbm.model.distributions import PYMC_OPTIONS, Distribution, Value, as_input
from bayesbm.model.random_claims import draw_amounts
from bayesbm.model.size_structure import PERSISTENCE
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
        claims, means = (np.broadcast_to(own, shape) for own in (claims, means))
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
            means, counted = (own.cumsum(axis=-1) - own for own in (value / size, claims))
            shift, widening = given_earlier(persistence[..., None], means, counted, claims)
            size, variation = size * shift, variation * widening
        is_seen = (claims > 0) & (value > 0)
        # An empty spell is scored as some claim and then dropped, which keeps the gradient finite.
        spells = History(claims, pt.switch(is_seen, claims, 1.0), pt.switch(is_seen, value, size))
        densities = self.law.of(size, variation).kernel_graph(spells)
        empty = pt.switch(pt.eq(claims, 0) & pt.eq(value, 0), 0.0, -np.inf)
        total = pt.switch(is_seen, densities, empty).sum(axis=-1)
        return check_parameters(total, *is_valid, msg="parameters > 0, and claims >= 0")
