"""The interface of a class of priors around the base prior."""

from abc import ABC, abstractmethod

import pandas as pd

from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.numerics import Array
from bayesbm.result import Extras
from bayesbm.tables.cells import Cells


class PriorClass(ABC):
    """`str()` names the class and its size."""

    @property
    def most_draws(self) -> int:
        """How many draws the bounds are computed on, unless the user says otherwise."""
        return 1000

    @abstractmethod
    def bounds(self, model: Family, cells: History, base: Array) -> dict[str, Array]:
        """Premiums under "min" and "max", and perhaps "outer_min" and "outer_max".

        One row a draw and one column a cell, as in `base`, the premiums under the base prior.
        An unbounded side is infinite.
        """

    @abstractmethod
    def extras(self, centre: Family, cells: Cells, frame: pd.DataFrame) -> Extras:
        """`centre` is the model at the estimate, and `frame` holds the summarised bounds."""
