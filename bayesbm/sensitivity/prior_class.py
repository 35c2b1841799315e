"""The interface of a class of priors around the base prior."""

from abc import ABC, abstractmethod

from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.fitting.draws import Draws
from bayesbm.numerics import Array
from bayesbm.result import Result


class PriorClass(ABC):
    """`str()` names the class and its size."""

    @property
    def most_draws(self) -> int:
        """How many draws the bounds are computed on, unless the user says otherwise."""
        return 1000

    @abstractmethod
    def bounds(self, model: Family, cells: History) -> dict[str, Array]:
        """Premiums under "min" and "max", and perhaps "outer_min" and "outer_max".

        One row a draw and one column a cell. An unbounded side is infinite.
        """

    @abstractmethod
    def annotate(self, result: Result, draws: Draws, cells: History) -> None:
        """Add the columns, tables and notes that only this class has."""
