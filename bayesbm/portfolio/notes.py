"""Saying how a file was read, and what in it may not mean what it says."""

import re

import pandas as pd

from bayesbm.errors import InputError, counted
from bayesbm.portfolio.cells.labels import look_of
from bayesbm.portfolio.layouts.headings import role_of
from bayesbm.portfolio.layouts.totals import REASON as TOTALS
from bayesbm.portfolio.options import NO_COLUMN, split_assignment
from bayesbm.portfolio.sheet import Sheet, plain
from bayesbm.portfolio.spells import Spells

# A row with a third of all claims is suspect only in a book with so many rows and claims.
_MANY = 30
_COLUMNS_OF_A_FIT = ("period", "claims", "amount", "start", "end", "claim_count", "claim_date")


def reading_notes(spells: Spells) -> list[str]:
    options, sheet = spells.options, spells.sheet
    how = {
        "exposure": f" in {options.exposure_unit}" if options.exposure_unit else "",
        "amount": " as the average claim" if options.amount_is == "average" else "",
        "end": f" as the {options.end_is.replace('-', ' ')}" if options.end_is else "",
    }
    parts = [f"{role} from {place}{how.get(role, '')}" for role, place in spells.roles.items()]
    for name, numeric in spells.numeric.items():
        kind = "a number" if numeric else "bands" if name in options.band_edges() else "levels"
        parts.append(f'factor "{name}" as {kind}')
    text = f"Read {sheet.name}: {', '.join(parts)}."
    if options.only:
        text += f" Only rows with {', '.join(storable_selection(spells)) or 'the given policies'}."
    if options.as_at:
        text += f" Cover is counted up to {options.as_at}."
    if "exposure" not in spells.roles:
        text += " With no exposure column, a row is one year."
    if (totals := sheet.set_aside.get(TOTALS)) is None:
        return [text]
    return [text, f"{counted(len(totals), TOTALS)} left out (first: {sheet.unit} {totals[0]})."]


def storable_selection(spells: Spells) -> list[str]:
    """Return the conditions of --only that name no policy and no claim."""
    private = [column.name for column in spells.layout.policy]
    private += (spells.options.claim_id or "").split(",")
    return [
        text
        for text in spells.options.only
        if plain(name := split_assignment(text)[0]) not in map(plain, private)
        and role_of(name) != "policy"
    ]


def suspicions(spells: Spells, census: pd.DataFrame) -> list[str]:
    """Return warnings about a file that is valid, but may not mean what it says."""
    name, roles, warnings = spells.sheet.name, spells.roles, _unlike_the_fit(spells)
    longest = census["longest"].max()
    if column := spells.layout.column("exposure"):
        if longest > (1.5 if "period" in roles else 25):
            warnings.append(
                f'{name}, column "{column.name}": exposure reaches {longest:,.1f} years, so some '
                "rows may be fleets or aggregated cells. Each is read as one policyholder."
            )
    elif longest > 10:
        warnings.append(
            f"{name}: a row lasts {longest:,.0f} years. If it is in force, give --as-at."
        )
    claims = census["claims"].sum()
    if min(claims, census["rows"].sum()) >= _MANY:
        giant = (
            f"FROM {spells.view} WHERE NOT outside AND 3 * claims > {claims} AND isfinite(claims)"
        )
        if not spells.layout.policy and (
            line := spells.sheet.database.row(f"SELECT min(line) {giant}")[0]
        ):
            warnings.append(
                f"{name}: {spells.sheet.unit} {line} holds over a third of all claims. "
                "Is it a total?"
            )
    if "period" in roles and "policy" not in roles:
        warnings.append(
            f"{name} has periods but no policy column, so every row is read as a separate "
            "policyholder. Name the column with --policy to join their years."
        )
    for position, (factor, numeric) in enumerate(spells.numeric.items()):
        levels = pd.Series([] if numeric else census[f"f{position}"].unique(), dtype=object)
        refuse_garbled(spells.sheet, factor, "|".join(levels))
        warnings += look_alike_warnings(spells.sheet, factor, levels)
    return warnings


def look_alike_warnings(sheet: Sheet, column: str, levels: pd.Series) -> list[str]:
    """Warn of distinct levels that differ only in letter case, spacing or a full stop."""
    twins = sorted(levels[levels.map(look_of).duplicated(keep=False)])
    text = f'{sheet.name}, column "{column}": levels that look alike are kept apart'
    return [f"{text} ({', '.join(twins[:6])})."] if twins else []


def _unlike_the_fit(spells: Spells) -> list[str]:
    """Return warnings for columns that the fit's user had to name, and that this book lacks."""
    fitted, warnings = spells.options.fitted.options, []
    for role in _COLUMNS_OF_A_FIT:
        before, now = fitted.get(role), getattr(spells.options, role)
        is_obvious = (
            before in (None, NO_COLUMN) or role_of(str(before)) == role or "listed " in str(before)
        )
        is_unused = now == NO_COLUMN or (
            role.startswith("claim_") and spells.options.claims_file is None
        )
        if not (is_obvious or is_unused or role in spells.given or plain(now) == plain(before)):
            instead = f'"{now}" was read in its place' if now else "none was found here"
            warnings.append(f'The fit read {role.replace("_", " ")} from "{before}"; {instead}.')
    return warnings


def refuse_garbled(sheet: Sheet, factor: str, levels: str) -> None:
    """Refuse levels that look like another script misread as Windows-1252.

    Western words have few accented letters in a row, and misread words have nothing else.
    """
    if sheet.is_code_page_guessed and (garbled := re.search(r"[^|]*[^\0-\x7f]{4}[^|]*", levels)):
        raise InputError(
            f'{sheet.name}, column "{factor}": "{garbled[0][:40]}" is hardly Windows-1252. '
            "Name the code page with --encoding, such as cp1251, gbk or cp932."
        )
