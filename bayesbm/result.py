"""What every analysis returns."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr

from bayesbm.display import as_html, as_text


@dataclass(repr=False, eq=False)
class Result:
    """Tidy rows (`to_frame()`), side tables (`tables`), and the `notes` and `warnings` to read.

    Premium tables also keep their draws in `data`, an xarray Dataset; `result["premium"]` reads it.
    """

    title: str
    frame: pd.DataFrame
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    data: xr.Dataset = field(default_factory=xr.Dataset)
    # Curves and findings for the report, which are no part of the public interface.
    _details: dict[str, Any] = field(default_factory=dict)

    def to_frame(self) -> pd.DataFrame:
        return self.frame.copy()

    def __getitem__(self, name: str) -> xr.DataArray:
        return self.data[name]

    def __repr__(self) -> str:
        return as_text(self.title, self.frame, self.warnings, self.notes)

    def _repr_html_(self) -> str:
        return as_html(self.title, self.frame, self.warnings, self.notes)
