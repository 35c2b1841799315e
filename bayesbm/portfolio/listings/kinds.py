"""Carried columns that mark some of a listing's claims, summed onto the rows that cover them."""

from dataclasses import replace

from bayesbm.portfolio.cells.numbers import number
from bayesbm.portfolio.listings.listing import Listing
from bayesbm.portfolio.spells import Spells


def with_listed_kinds(spells: Spells, listing: Listing, placed: str) -> Spells:
    """`placed` has each claim's `lines` and its `spell`. One marked payment marks its claim."""
    sheet = listing.sheet
    for own in spells.options.carried:
        is_wanted = own.counts_claims and own.role not in spells.carried
        if not (is_wanted and (own.is_needed or sheet.find(own.heading))):
            continue
        column = sheet.column(own.heading)
        count = f"coalesce({number(sheet, column, whole=True)}, 0)"
        is_odd = f"NOT isfinite({count}) OR {count} < 0 OR {count} % 1 <> 0"
        sheet.reject(column, is_odd, "no count of claims", "Write 1 for a claim of the kind, or 0.")
        claims = (
            f"SELECT spell, least(max(marked), any_value(claims)) AS marked FROM (SELECT spell, "
            f"claims, lines[1] AS claim, unnest(lines) AS line FROM {placed}) JOIN (SELECT line, "
            f"{count} AS marked FROM {sheet.view}) USING (line) GROUP BY spell, claim"
        )
        spells = replace(spells, listed=spells.listed | {own.role: column})
        spells.view = sheet.database.table(
            "spells",
            f"SELECT spells.*, marked AS {spells.carried[own.role]} FROM {spells.view} AS spells "
            f"LEFT JOIN (SELECT spell, sum(marked) AS marked FROM ({claims}) GROUP BY spell) "
            "ON spell = line",
        )
    return spells
