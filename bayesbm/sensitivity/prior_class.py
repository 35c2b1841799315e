"""The interface of a class of priors around the base prior."""

from abc import ABC, abstractmethod

import pandas as pd

from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.numerics import Array
from bayesbm.result import Extras
from bayesbm.tables.cells import Cells


class PriorClass(ABC):
    """A class of priors around the base prior. `str()` names the class and its size."""

    @property
    def most_draws(self) -> int:
        """How many draws the bounds are computed on, unless the user says otherwise."""
        return 1000

    @abstractmethod
    def bounds(self, model: Family, cells: History, base: Array) -> dict[str, Array]:
        """Return the bounds on the premiums, as "min", "max" and perhaps "outer_min", "outer_max".

        Each is shaped (draw, cell) like `base`, the premiums under the base prior. An unbounded
        side is infinite.
        """

    @abstractmethod
    def extras(self, centre: Family, cells: Cells, frame: pd.DataFrame) -> Extras:
        """Return the columns, notes and tables that this class adds to the result.

        `centre` is the model at the estimate, and `frame` holds the summarised bounds.
        """
