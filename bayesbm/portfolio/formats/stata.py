"""Stata's .dta files, through pandas."""

from pathlib import Path

import pandas as pd

from bayesbm.portfolio.formats.frames import Labelled, NamedColumns
from bayesbm.portfolio.formats.statistical import loading, with_value_labels

_FIRST_YEAR = 1960


def read_stata(path: Path) -> NamedColumns:
    """Read a Stata file twice, as pandas gives either the stored numbers or what Stata shows."""
    with loading(path, "Stata"):
        stored = _read(path, convert_dates=False, convert_categoricals=False)
        try:
            shown = dict(_read(path).items())
        except ValueError:  # pandas refuses a column in which two codes have one label
            shown = {name: _shown_alone(path, name) for name in stored}
        return [(name, _column(values, shown[name])) for name, values in stored.items()]


def _read(path: Path, columns: list[str] | None = None, **conversions: bool) -> pd.DataFrame:
    # An unpacked copy keeps its name, from which pandas would infer a compression.
    return pd.read_stata(path, columns=columns, compression=None, **conversions)


def _shown_alone(path: Path, name: str) -> pd.Series:
    """Read one column with its value labels. If codes share a label, use the codes as levels."""
    try:
        return _read(path, [name])[name]
    except ValueError:
        codes = _read(path, [name], convert_categoricals=False)[name]
        return codes.astype("category")


def _column(stored: pd.Series, shown: pd.Series) -> pd.Series | Labelled:
    if isinstance(shown.dtype, pd.CategoricalDtype):
        pairs = pd.DataFrame({"code": stored, "label": shown}).dropna().drop_duplicates()
        labels = {code: text for code, text in pairs.itertuples(False) if isinstance(text, str)}
        return with_value_labels(stored, labels) if labels else shown
    return _as_periods(stored, shown) if shown.dtype.kind == "M" else shown


def _as_periods(stored: pd.Series, days: pd.Series) -> pd.Series:
    """Restore Stata's years, quarters and months, which pandas gives as their first days."""
    years = days.dt.year
    counts = {
        "Y": years,
        "Q": 4 * (years - _FIRST_YEAR) + days.dt.quarter - 1,
        "M": 12 * (years - _FIRST_YEAR) + days.dt.month - 1,
    }
    for frequency, count in counts.items():
        if (count == stored)[stored.notna()].all():
            return days.dt.to_period(frequency)
    return days
