"""Data frames in R's .rds and .rda files, through rdata."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayesbm.errors import InputError, unknown
from bayesbm.numerics import Array
from bayesbm.portfolio.formats.frames import Labelled, NamedColumns
from bayesbm.portfolio.formats.statistical import (
    SECONDS_A_DAY,
    dates_from,
    loading,
    optional_library,
    with_value_labels,
)

_Attributes: TypeAlias = Mapping[str, Array]
_EPOCH = "1970-01-01"
_HOUR = 3600
# No time zone is further ahead of UTC.
_MOST_AHEAD = 14 * _HOUR


@dataclass
class _DataFrame:
    columns: Mapping[str, object]
    attributes: _Attributes


def read_r(path: Path, wanted: str | None, encoding: str | None) -> NamedColumns:
    """Read a data frame from an R file. `wanted` names one of several in a workspace or a list."""
    rdata = optional_library("rdata", path, "R")
    constructors = {
        "data.frame": _DataFrame,
        "factor": _factor,
        "Date": lambda days, _: dates_from(_series(days), _EPOCH),
        "POSIXct": _local_dates,
        "integer64": _long_integers,
        "haven_labelled": _labelled,
    }
    with loading(path, "R"):
        parsed = rdata.parser.parse_file(path)
        default = encoding or parsed.extra.encoding or "utf-8"
        content = rdata.conversion.convert(parsed, constructors, default_encoding=default)
        frame = _choose_frame(content, wanted, path.name)
        if len(frame.columns) < len(frame.attributes["names"]):
            raise InputError(f"{path.name} has two columns with one name. Rename one of them.")
        rows = _row_count(frame.attributes["row.names"])
        return [(str(name), _column(values, rows)) for name, values in frame.columns.items()]


def _choose_frame(content: object, wanted: str | None, file: str) -> _DataFrame:
    if isinstance(content, _DataFrame):
        return content
    objects = content.items() if isinstance(content, Mapping) else ()
    frames = {str(name): value for name, value in objects if isinstance(value, _DataFrame)}
    if not frames:
        raise InputError(f"{file} is a file of R without a data frame. Save one with saveRDS().")
    if wanted is None and len(frames) > 1:
        raise InputError(
            f"{file} has several data frames ({', '.join(frames)}). Choose one with --sheet, or "
            "for a claims listing with --claims-sheet. A grid or shares need a file of their own."
        )
    if wanted is not None and wanted not in frames:
        raise unknown(f"data frame of {file}", wanted, frames)
    return frames[wanted or next(iter(frames))]


def _row_count(row_names: Array) -> int:
    """Return the number of rows. R stores the row names 1 to n as the pair NA, ±n."""
    return abs(int(row_names[1])) if np.ma.is_masked(row_names) else len(row_names)


def _column(values: object, rows: int) -> pd.Series | Labelled:
    if isinstance(values, pd.Series | Labelled):
        return values
    if isinstance(values, np.ndarray | xr.DataArray) and values.size == rows:
        return _series(values)
    # A list or a matrix has no single value in a row. It is refused only if it is used.
    return pd.Series(["#VALUE!"] * rows, dtype=object)


def _series(vector: Array | xr.DataArray) -> pd.Series:
    """Convert an R vector to a Series.

    rdata masks NA among integers and logicals, and gives a named vector as a DataArray.
    """
    values = np.ravel(vector.to_numpy() if isinstance(vector, xr.DataArray) else vector)
    if np.ma.is_masked(values):
        return pd.Series(np.ma.getdata(values)).convert_dtypes().mask(np.ma.getmaskarray(values))
    return pd.Series(np.ma.getdata(values))


def _factor(codes: Array, attributes: _Attributes) -> pd.Series:
    levels = dict(enumerate(attributes["levels"].tolist(), start=1))
    return _series(codes).map(levels).astype("category")


def _local_dates(vector: Array, attributes: _Attributes) -> pd.Series:
    """Return each time stamp's date in the column's time zone."""
    seconds = _series(vector).astype(float)
    zone = str(attributes["tzone"][0]) if "tzone" in attributes else ""
    if zone:
        stamps = pd.to_datetime(seconds.where(np.isfinite(seconds)), unit="s", utc=True)
        return stamps.dt.tz_convert(zone)
    # The writer's zone is not stored. Stamps at one time of day, give or take summer time, are
    # that zone's midnights. Any others are taken in UTC.
    time_of_day = (seconds + _MOST_AHEAD) % SECONDS_A_DAY
    are_midnights = time_of_day.max() - time_of_day.min() <= _HOUR
    return dates_from((seconds + are_midnights * _MOST_AHEAD) / SECONDS_A_DAY, _EPOCH)


def _long_integers(vector: Array, _: _Attributes) -> pd.Series:
    """Decode bit64's integers, each kept in the bits of a double, with the least one as NA."""
    integers = pd.Series(np.asarray(vector, float).view(np.int64), dtype="Int64")
    return integers.mask(integers == np.iinfo(np.int64).min)


def _labelled(vector: Array, attributes: _Attributes) -> pd.Series | Labelled:
    """Apply the value labels and missing codes that haven keeps from SPSS, Stata and SAS."""
    values = _series(vector)
    values = values.mask(values.isin(attributes.get("na_values", ())))
    if "na_range" in attributes:
        values = values.mask(values.between(*attributes["na_range"]))
    # Of labelled texts, rdata keeps the codes alone.
    if not isinstance(codes := attributes.get("labels"), xr.DataArray):
        return values
    texts = codes[codes.dims[0]].to_numpy().tolist()
    return with_value_labels(values, dict(zip(codes.to_numpy().tolist(), texts, strict=True)))
