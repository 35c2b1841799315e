"""Data options for which a book has no use."""

from bayesbm.idle_options import idle
from bayesbm.portfolio.cells import dates
from bayesbm.portfolio.listings.listing import Listing
from bayesbm.portfolio.options import NO_COLUMN
from bayesbm.portfolio.spells import Spells


def idle_data_options(spells: Spells, listing: Listing | None) -> list[str]:
    """Return a warning for each data option that was given but has no effect on this book.

    An option that only repeats how the fitted data were read gets no warning.
    """
    options, roles, name = spells.options, spells.roles, spells.sheet.name
    fitted = options.fitted.options
    given = {key for key in spells.given if getattr(options, key) != fitted.get(key)}
    has_dated_claims = bool(listing and listing.is_dated)
    has_dates = dates.is_dated(spells.grain) or "start" in roles or has_dated_claims
    counts_claims = bool(listing and "claim_count" in listing.columns)
    has_levels = not all(spells.numeric.values())
    cases = [
        ("end" not in roles, "without --end", ["end_is"]),
        (
            "amount" not in roles and options.amount != NO_COLUMN,
            f"as {name} has no amounts: name them with --amount",
            ["amount_is"],
        ),
        (not spells.layout.column("exposure"), "without a column of exposure", ["exposure_unit"]),
        (not has_dates, f"as {name} has no dates", ["year_starts", "date_order"]),
        (not has_levels, "without a factor that has levels", ["blank_level"]),
        (not spells.layout.policy, "without a policy column", ["repeats"]),
        (listing is None, "without --claims-file", ["negatives", "drop_unmatched"]),
        (counts_claims, "where a listing counts its claims", ["negatives"]),
    ]
    return [
        *(
            warning
            for applies, reason, keys in cases
            for warning in idle(reason, **{key: applies and key in given for key in keys})
        ),
        *options.fitted.warnings,
    ]
