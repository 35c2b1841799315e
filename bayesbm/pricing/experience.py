"""A fit applied to a book: a priori rates for its segments, and each policy's past."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesbm.errors import InputError, counted
from bayesbm.fitting.fit import Fit
from bayesbm.idle_options import idle
from bayesbm.model.terms.rating import Rating
from bayesbm.numerics import Array
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.cells.labels import label_of, match_levels
from bayesbm.portfolio.grouping import OBSERVED_TICKS, TICKS, TICKS_PER_YEAR
from bayesbm.portfolio.options import NO_COLUMN, WHOLE_PERIOD, DataOptions, Fitted
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.sheet import plain

# Readings that hold for any file of the same book, unless the user gives others.
_CARRIED_OVER = ("year_starts", "blank_level", "repeats", "totals")
_EXPECTED_TICKS = 1e12
# A rated row's a priori claims, of those that are reported so far.
EXPECTED_CLAIMS = "exposure * reported * rate"
_EXPECTED = f"({EXPECTED_CLAIMS} * {_EXPECTED_TICKS})::BIGINT"


def options_like_fit(fit: Fit, given: dict[str, object]) -> DataOptions:
    return options_like(fit.portfolio, given)


def options_like(portfolio: Portfolio, given: dict[str, object]) -> DataOptions:
    """Return the options that read another book with the portfolio's factors.

    Other columns take the portfolio's names, where the book has them.
    """
    fitted, segments = portfolio.origin["options"], portfolio.segments
    options = DataOptions.of(**given)
    known = DataOptions.of(
        factors=fitted["factors"], bands=fitted.get("bands"), smooth=fitted.get("smooth")
    )
    levelled = {plain(name) for name in segments if segments[name].dtype.kind != "f"}
    overruled = [name for name in options.categorical if plain(name) not in levelled]
    labels = [name for name in options.categorical if name not in overruled]
    shaped = (*known.band_edges(), *known.chosen_bands(), *known.smooth, *labels)
    named = {*map(plain, (*options.factors, *shaped))}
    if options.factors and named != {*map(plain, (*known.factors, *shaped))}:
        raise InputError(f"The fit has the factors {list(known.factors)}; they cannot be changed.")
    edges = {plain(name): cuts for name, cuts in known.band_edges().items()}
    if any(edges.get(plain(name)) != asked for name, asked in options.band_edges().items()):
        raise InputError(f"The fit has the bands {list(known.bands)}; they cannot be changed.")
    for given_names, fitted_names in (
        (options.smooth, known.smooth),
        (options.chosen_bands(), known.chosen_bands()),
    ):
        if others := [name for name in given_names if plain(name) not in map(plain, fitted_names)]:
            raise InputError(f'The fit did not shape "{others[0]}" so; that cannot be changed.')
    numeric = {name: segments[name].dtype.kind == "f" for name in segments}
    levels = {level for name in numeric if not numeric[name] for level in segments[name].unique()}
    longest = portfolio.histories["exposure"].max()
    declined = ["exposure"] if options.claims_file is None else ["exposure", "claims"]
    carried = [
        *_CARRIED_OVER,
        *(role for role in declined if fitted[role] in (NO_COLUMN, WHOLE_PERIOD)),
    ]
    unset = [name for name in carried if not getattr(options, name) and name in fitted]
    options = replace(options, **{name: fitted[name] for name in unset})
    warnings = idle(f"as the fit has no levels of {', '.join(overruled)}", categorical=overruled)
    if fitted.get("as_at") and not options.as_at:
        warnings.append(
            f"The fit's data were cut with --as-at {fitted['as_at']}, and these are not. Cover "
            "that is still to come would count as free of claims, so give --start, --end and "
            "--as-at for them too."
        )
    return replace(
        options,
        tariff=options.tariff or fitted["tariff"],
        factors=known.factors,
        bands=known.bands,
        smooth=known.smooth,
        categorical=(),
        fitted=Fitted(
            fitted,
            numeric,
            portfolio.claims / portfolio.exposure,
            longest,
            max(portfolio.years, default=0),
            untidy_levels=tuple(sorted(level for level in levels if level != label_of(level))),
            warnings=tuple(warnings),
        ),
    )


def fitted_segments(portfolio: Portfolio, book: Book) -> pd.DataFrame:
    """Return the book's segments, with columns and levels spelt as they are in the fit."""
    known = portfolio.segments
    if len(book.segments.columns) != len(known.columns):
        raise InputError(
            f"{book.name} must be priced with a tariff column only if the fit had one."
        )
    segments = book.segments.set_axis(known.columns, axis=1)
    for name in (name for name in known if known[name].dtype.kind != "f"):
        as_written = {level: level for level in segments[name].unique()}
        segments[name] = segments[name].map(as_written | match_levels(as_written, known[name]))
    return segments


def describe_unseen(rating: Rating, book: Book, segments: pd.DataFrame) -> str:
    """Return a sentence on the levels that the fit has not seen, or "" if there are none.

    It names the levels and counts the rows that have them.
    """
    unseen = list(rating.unseen(segments))
    if not unseen:
        return ""
    affected = np.flatnonzero((rating.with_unseen_replaced(segments) != segments).any(axis=1))
    lookup = book.database.register("affected", pd.DataFrame({"segment": affected}))
    (rows,) = book.database.row(
        f"SELECT count(*) FROM {book.rows} SEMI JOIN {lookup} USING (segment)"
    )
    listed = ", ".join(f'"{level}" of "{factor.name}"' for factor, level in unseen[:10])
    more = f" and {len(unseen) - 10} more" if len(unseen) > 10 else ""
    extent = f"{book.name}: {counted(rows, 'row')}"
    return f"{extent} with a level that the fit has not seen: {listed}{more}."


def rated_rows(book: Book, rates: Array, levels: Array | None = None) -> str:
    """Return SQL for the book's rows, joined to their segment's `rate` and any size `level`.

    `rates` are the segments' a priori rates, and `levels` are their levels of claim size.
    """
    lookup = pd.DataFrame({"segment": np.arange(len(rates), dtype=np.int32), "rate": rates})
    lookup = lookup if levels is None else lookup.assign(level=levels)
    return f"{book.rows} JOIN {book.database.register('rates', lookup)} USING (segment)"


def past_sums(window: str = "") -> str:
    """Return SQL for a policy's total years, observed years, expected claims and claims.

    The sums are over `rated_rows`. They use integers, so the order of rows cannot change them.
    """
    return (
        f"coalesce(sum({TICKS}) {window}, 0)::DOUBLE / {TICKS_PER_YEAR} AS years, "
        f"coalesce(sum({OBSERVED_TICKS}) {window}, 0)::DOUBLE / {TICKS_PER_YEAR} "
        "AS observed_years, "
        f"coalesce(sum({_EXPECTED}) {window}, 0)::DOUBLE / {_EXPECTED_TICKS} AS expected, "
        f"coalesce(sum(claims) {window}, 0)::BIGINT AS past_claims"
    )


def year_sums(years: int, window: str = "") -> dict[str, str]:
    """Return SQL for expected_N and claims_N, the sums over rated rows whose `year` is N."""
    sums = {}
    for year in range(years):
        for name, value, unit in (
            ("expected", _EXPECTED, _EXPECTED_TICKS),
            ("claims", "claims", 1),
        ):
            total = f"sum(CASE WHEN year = {year} THEN {value} END) {window}"
            sums[f"{name}_{year}"] = f"coalesce({total}, 0)::DOUBLE / {unit}"
    return sums
