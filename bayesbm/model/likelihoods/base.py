"""The interface of a likelihood, which every method of fitting uses."""

import copy
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from bayesbm.model.terms.design import Design
from bayesbm.numerics import Array
from bayesbm.portfolio.records import Records

if TYPE_CHECKING:
    from bayesbm.model.policies import Policies
    from bayesbm.model.response import Response


class Likelihood(ABC):
    """The log likelihood of a response's parameters, given a portfolio's observations.

    Policies that are alike form one weighted row. A `vector` is shaped (coordinate,), and `vectors`
    are shaped (draw, coordinate).
    """

    response: "Response"
    # The number of policies in each row.
    weights: Array
    # The a priori levels that the observations refer to by their `segment`.
    design: Design
    # The name of what is observed, in PyMC and ArviZ.
    variable: str
    # The policies period by period, where a row stands for several such records.
    records: Records | None = None

    @abstractmethod
    def value_and_gradient(self, vector: Array) -> tuple[float, Array]:
        """Return the whole portfolio's log likelihood and its gradient."""

    @abstractmethod
    def hessian(self, vector: Array) -> Array:
        """Return the Hessian of the log likelihood, shaped (coordinate, coordinate)."""

    @abstractmethod
    def pointwise(self, vectors: Array, rows: Array) -> Array:
        """Return the log likelihood of one policy of each of these rows, shaped (draw, row)."""

    @abstractmethod
    def totals(self, vectors: Array) -> Array:
        """Return the whole portfolio's log likelihood under each vector."""

    @abstractmethod
    def starting_vector(self) -> Array:
        """Return a point from which to search for the mode."""

    @property
    def always_shrunk(self) -> Array:
        """1 for each coordinate that keeps its prior under maximum likelihood, and otherwise 0."""
        return self.response.always_shrunk

    def log_levels(self, vectors: Array) -> Array:
        """Return the log a priori level of each row of `design`, shaped (…, row)."""
        return self.response.log_levels(vectors, self.design)

    def for_response(self, response: "Response") -> Self:
        """Return this likelihood for a response that has the same design and the same family.

        The response may differ in its priors, its forecast of next year, or its loading.
        """
        likelihood = copy.copy(self)
        likelihood.response = response
        return likelihood

    # Single policies, for PyMC and ArviZ.

    @abstractmethod
    def spell_rows(self, policies: "Policies") -> tuple[pd.DataFrame, Array]:
        """Return a table of spells of cover, and the `owner` number of each of these policies.

        A policy's spells are the rows with its number in the column `owner`, in the order of time.
        """

    @abstractmethod
    def policy_totals(self, rows: Array) -> tuple[Array, dict[str, Array]]:
        """Return the total claims or amount of one policy of each row, and its covariates by name.

        The covariates are the data that the total is conditional on, such as the years insured.
        """

    def policy_constants(self, policies: "Policies") -> Array:
        """Return what must be added to `pointwise` to score all that is observed of each policy."""
        return np.zeros(len(policies))
