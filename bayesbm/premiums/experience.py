"""A fit applied to a book: a priori rates for its segments, and each policy's past."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesbm.errors import InputError, counted
from bayesbm.inference.fit import Fit
from bayesbm.numerics import Array
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.options import ROLES, DataOptions


def options_like_fit(fit: Fit, given: dict[str, Any]) -> DataOptions:
    """Factors as they were fitted. Other columns take the fitted names where the file has them."""
    fitted = fit.portfolio._origin["options"]
    segments = fit.portfolio._segments
    options = DataOptions.of(**given)
    if options.factors and set(options.factors) != set(fitted["factors"]):
        raise InputError(
            f"The fit has the factors {list(fitted['factors'])}; they cannot be changed."
        )
    return replace(
        options,
        tariff=options.tariff or fitted["tariff"],
        factors=tuple(fitted["factors"]),
        categorical=tuple(name for name in segments if segments[name].dtype.kind != "f"),
        preferred={role: fitted[role] for role in ROLES if fitted[role]},
    )


def fitted_segments(fit: Fit, book: Book) -> pd.DataFrame:
    """The book's segments under the fit's column names, checked against the fit."""
    known = fit.portfolio._segments
    if len(book.segments.columns) != len(known.columns):
        raise InputError(
            f"{book.name} must be priced with a tariff column only if the fit had one."
        )
    segments = book.segments.set_axis(known.columns, axis=1)
    for name in known:
        if known[name].dtype.kind == "f" and segments[name].dtype.kind != "f":
            raise InputError(f'{book.name}, column "{name}": the fit read this factor as a number.')
    return segments


def describe_unseen(fit: Fit, book: Book, segments: pd.DataFrame) -> str:
    """The levels that the fit has not seen, with their rows; empty if there are none."""
    design = fit._structure.design
    unseen = list(design.unseen(segments))
    if not unseen:
        return ""
    affected = np.flatnonzero((design.at_base_levels(segments) != segments).any(axis=1))
    book.con.register("affected", pd.DataFrame({"segment": affected}))
    rows = int(
        book.query("SELECT count(*) FROM rows SEMI JOIN affected USING (segment)").iloc[0, 0]
    )
    listed = ", ".join(f'"{level}" of "{term}"' for term, level in unseen[:10])
    more = f" and {len(unseen) - 10} more" * (len(unseen) > 10)
    extent = f"{book.name}: {counted(rows, 'row')}"
    return f"{extent} with a level that the fit has not seen: {listed}{more}."


def register_rates(book: Book, rates: Array) -> None:
    book.con.register("rates", pd.DataFrame({"segment": np.arange(len(rates)), "rate": rates}))


# Sums over a policy's rows, joined to `rates`. Integers keep them free of the order of rows.
PAST = (
    "sum(round(exposure * 1e9)::BIGINT)::DOUBLE / 1e9 AS years, "
    "sum(round(exposure * rate * 1e12)::BIGINT)::DOUBLE / 1e12 AS expected, "
    "sum(claims)::BIGINT AS claims"
)


def past_level(expected: Array, years: Array, current: Array) -> Array:
    """The a priori rate averaged over a policy's past; for a new policy, the current one."""
    return np.where(expected > 0, expected / np.maximum(years, 1e-300), current)
