"""What the graphs of the risk processes share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable as Tensor

from bayesbm.model.likelihoods.base import Likelihood
from bayesbm.model.policies import Policies
from bayesbm.numerics import Array

POLICY, SPELL, SEGMENT = "policy", "spell", "segment"
Value: TypeAlias = Tensor | ArrayLike
# Tensors by the name of a parameter.
Hyper: TypeAlias = dict[str, Tensor]
PYMC_OPTIONS = ("observed", "dims", "shape")


def as_input(value: Value) -> Tensor:
    given = value if isinstance(value, Tensor) else np.asarray(value, float)
    return pt.as_tensor(given).astype("float64")


def data(name: str, values: Array) -> Tensor:
    """Return an array as an input of the graph, so that compiled code does not depend on it.

    nutpie needs a different name for each such input.
    """
    return pytensor.shared(np.ascontiguousarray(values), name=name)


class Distribution(ABC):
    """A bayesbm likelihood as a PyMC distribution.

    `bayesbm.distribution` makes it, and describes its arguments.
    """

    def __call__(self, name: str, **arguments: Value | str | Sequence[str]) -> Tensor:
        """Return a variable of the PyMC model that is being built."""
        inputs, options = self._split(arguments)
        return pm.CustomDist(name, *inputs, **options)

    def dist(self, **arguments: Value) -> Tensor:
        """Return a variable outside any model, for `pm.logp` and `pm.draw`."""
        inputs, options = self._split(arguments)
        return pm.CustomDist.dist(*inputs, **options)

    @abstractmethod
    def _split(self, arguments: dict[str, Value]) -> tuple[list[Tensor], dict[str, object]]:
        """Return the inputs and the options of `pm.CustomDist`."""


@dataclass
class RiskGraph(ABC):
    """Adds a risk process to the PyMC model that is being built."""

    likelihood: Likelihood
    # The model's variables that have a prior.
    parameters: Hyper
    # The log a priori level of each row of the likelihood's design.
    log_levels: Tensor

    @abstractmethod
    def observe(self, policies: Policies, explicit: bool) -> None:
        """Add the observed variable. If `explicit`, add each policy's risk as a variable too."""

    @abstractmethod
    def weighted_total(self, weights: Array) -> Tensor:
        """Return the sum of the rows' log likelihoods times `weights`, up to a constant.

        `weights` is the number of policies in each row.
        """

    def family_parameters(self) -> Hyper:
        """Return the family's own parameters at the base levels, such as a gamma's shape."""
        risk = self.likelihood.response.risk
        if not risk.family.has_graph:
            return {}
        hyper = self.hyper_at(self.parameters[risk.scalars[0]] * risk.unit)
        return risk.family.from_hyper(**hyper).parameters()

    def hyper_at(self, level: Tensor) -> Hyper:
        """Return the family's fitted parameters at an a priori level."""
        first, *others = self.likelihood.response.family.hyperpriors
        level = pt.as_tensor(level, dtype="float64")
        return {first: level, **{name: self.parameters[name] for name in others}}
