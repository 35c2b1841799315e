"""What the readers of Stata, SAS, SPSS and R files share: dates, value labels and failures."""

import importlib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.portfolio.formats.compression import EXPORT_IT
from bayesbm.portfolio.formats.frames import Labelled, cell_text

SECONDS_A_DAY = 86_400
_FIRST_DAY, _LAST_DAY = np.datetime64("1000-01-01"), np.datetime64("9999-12-31")


def optional_library(module: str, path: Path, program: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{path.name} is a file of {program}. To read it, install the extra "formats" '
            f"(pip install {module} is enough), or export the table as CSV."
        ) from None


@contextmanager
def loading(path: Path, program: str) -> Iterator[None]:
    """Limit the size of a file that a library loads whole, and report the library's failures."""
    way_out = EXPORT_IT
    limits.enforce(f"Bytes in {path.name}", path.stat().st_size, limits.LOADED_BYTES, way_out)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # on a damaged file, these parsers raise nearly anything
        cause = str(error).strip()[:200] or type(error).__name__
        if isinstance(error, UnicodeError) or "encoding" in cause.lower():
            way_out = "Name its code page with --encoding."
        raise InputError(
            f"{path.name} is a file of {program} that cannot be read ({cause}). {way_out}"
        ) from None


def dates_from(days: pd.Series, epoch: str) -> pd.Series:
    """Convert days since the epoch. Programs write an open end as infinity or as the year 9999."""
    origin = np.datetime64(epoch)
    first, last = ((day - origin).astype(int) for day in (_FIRST_DAY, _LAST_DAY))
    whole_days = np.floor(days.to_numpy(float, na_value=np.nan).clip(first, last))
    return pd.Series((origin + whole_days.astype("timedelta64[D]")).astype("datetime64[s]"))


def with_value_labels(values: pd.Series, labels: Mapping[object, str]) -> pd.Series | Labelled:
    """Show each value by its label. A value without one is shown as it is."""
    positions, distinct = pd.factorize(values)
    codes = list(distinct)
    if not any(code in labels for code in codes):
        return values
    texts = pd.Series([labels.get(code) or cell_text(code) for code in codes], dtype=object)
    # Two codes with one label, such as two policyholders with one name, must stay apart.
    for position in np.flatnonzero(texts.duplicated(keep=False)):
        texts[position] += f" ({cell_text(codes[position])})"
    shown = pd.Series(pd.Categorical.from_codes(positions, pd.Index(texts)))
    # Stata's `encode` gives the texts "0", "1", "2" the codes 1, 2, 3, which are then no quantity.
    numbers = pd.to_numeric(texts, errors="coerce")
    if values.dtype.kind not in "iuf" or (numbers.notna() & (numbers != codes)).any():
        return shown
    return Labelled(shown, values, is_complete=all(code in labels for code in codes))
