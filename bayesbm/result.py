"""What every analysis returns."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from bayesbm.display import as_html, as_text


@dataclass(repr=False, eq=False)
class Result:
    """What an analysis returns. It prints as a table, in a terminal and in a notebook.

    Parameters
    ----------
    title : str
        What was computed, and from which model.
    frame : DataFrame
        The tidy rows. `to_frame()` gives a copy.
    tables : dict of DataFrame
        Side tables by name, such as "balance".
    notes : list of str
        How to read the rows.
    warnings : list of str
        What to know before relying on them.
    data : xarray.Dataset
        The draws behind a premium table or its bounds; `result["premium"]` reads one variable.

    Examples
    --------
    >>> import bayesbm as bm
    >>> result = bm.premium_table(bm.PoissonGamma(shape=2, rate=8))
    >>> list(result.tables), result["premium"].dims
    (['balance'], ('chain', 'draw', 'years', 'claims'))
    """

    title: str
    frame: pd.DataFrame
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    data: xr.Dataset = field(default_factory=xr.Dataset)

    def to_frame(self) -> pd.DataFrame:
        """A copy of the tidy rows."""
        return self.frame.copy()

    def __getitem__(self, name: str) -> xr.DataArray:
        return self.data[name]

    def __repr__(self) -> str:
        return as_text(self.title, self.frame, self.warnings, self.notes)

    def _repr_html_(self) -> str:
        return as_html(self.title, self.frame, self.warnings, self.notes)


@dataclass
class Extras:
    """The columns, notes and tables that one part of an analysis adds to its result."""

    columns: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def __add__(self, other: "Extras") -> "Extras":
        return Extras(
            self.columns | other.columns, self.notes + other.notes, self.tables | other.tables
        )
