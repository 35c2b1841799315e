"""The kinds of a listing's claims, summed onto the rows that cover them, and the claims' days."""

import re
from dataclasses import dataclass, replace

from bayesbm import limits
from bayesbm.portfolio.cells import dates
from bayesbm.portfolio.cells.numbers import number
from bayesbm.portfolio.database import any_of, literal
from bayesbm.portfolio.listings.listing import Listing
from bayesbm.portfolio.options import Carried, split_assignment
from bayesbm.portfolio.sheet import Column, Sheet, plain
from bayesbm.portfolio.spells import Spells

# Headings of the columns in which a claim's kind is looked for.
_NAMES_A_KIND = (
    r"kind|type|cause|nature|peril|categor|cover|g(u)?arant|fault|liab|responsa|responsi"
)
_YES, _NO = ("yes", "y", "true", "oui"), ("no", "n", "false", "non")


@dataclass(frozen=True)
class _Mark:
    """A column that marks claims of one kind. `count` is SQL over the listing, NULL for a blank."""

    kind: Carried
    column: Column
    count: str


def with_listed_kinds(spells: Spells, listing: Listing, placed: str, unmatched: str) -> Spells:
    """Return the spells with their counts of each kind of claim and, if needed, the claims' days.

    The relation `placed` has each claim's `lines` and its `spell`. `unmatched` has the claims
    without a spell.
    """
    sheet, options = listing.sheet, spells.options
    marks = [
        mark
        for kind in options.carried
        if kind.counts_claims and (kind.is_exempt or kind.role not in spells.carried)
        for mark in _marks(listing, kind, is_in_book=kind.role in spells.carried)
    ]
    _warn_of_unread_kinds(listing, marks)
    has_days = options.needs_claim_days and listing.is_dated
    if not (marks or has_days):
        return spells
    fields = "policy, spell, moment, claims, lines"
    every = f"(SELECT {fields} FROM {placed} UNION ALL SELECT {fields} FROM {unmatched})"
    claims = sheet.database.table("kinds", _kinds_by_claim(sheet, marks, every))
    for role, column in {mark.kind.role: mark.column for mark in marks}.items():
        spells = replace(spells, listed=spells.listed | {role: column})
        spells.view = sheet.database.table(
            "spells",
            f"SELECT spells.*, marked AS {spells.carried[role]} FROM {spells.view} AS spells "
            f"LEFT JOIN (SELECT spell, sum(kind_{role}) AS marked FROM {claims} GROUP BY spell) "
            "ON spell = line",
        )
    if has_days:
        dated = f"(SELECT *, {dates.as_date('moment')} AS day FROM {claims})"
        spells = replace(spells, dated_claims=dated)
    return spells


def _kinds_by_claim(sheet: Sheet, marks: list[_Mark], claims: str) -> str:
    """Return SQL for each claim with `kind_NAME` for each kind, and `counted` for those not exempt.

    One marked payment gives a claim its kind. An exemption needs all the payments on which some
    column is filled, since glass that broke in a collision is no glass claim. An exempt claim has
    no second kind.
    """
    cells = "".join(f", {mark.count} AS mark_{n}" for n, mark in enumerate(marks))
    payments = (
        f"(SELECT *, lines[1] AS claim, unnest(lines) AS line FROM {claims}) "
        f"JOIN (SELECT line{cells} FROM {sheet.view}) USING (line)"
    )
    counts: dict[Carried, list[str]] = {}
    for position, mark in enumerate(marks):
        count = f"max(mark_{position})"
        if mark.kind.is_exempt:
            beside = (
                f"mark_{n}"
                for n, other in enumerate(marks)
                if other.column == mark.column and other.kind.is_exempt
            )
            count = f"least({count}, min(greatest({', '.join(beside)})))"
        counts.setdefault(mark.kind, []).append(count)
    query = (
        "SELECT policy, spell, moment, claims AS counted"
        + "".join(
            f", greatest(0, {', '.join(by_column)}) AS kind_{kind.role}"
            for kind, by_column in counts.items()
        )
        + f" FROM {payments} GROUP BY policy, spell, moment, claims, claim"
    )
    for kind in sorted(counts, key=lambda kind: not kind.is_exempt):
        name = f"kind_{kind.role}"
        changes = [f"least({name}, counted) AS {name}"]
        changes += [f"counted - least({name}, counted) AS counted"] if kind.is_exempt else []
        query = f"SELECT * REPLACE ({', '.join(changes)}) FROM ({query})"
    return query


def _marks(listing: Listing, kind: Carried, is_in_book: bool) -> list[_Mark]:
    """Return a `_Mark` for each column of the listing that identifies claims of this kind.

    That is a column named for the kind, the column in COLUMN=VALUE, or any column of claim types
    that holds one of the kind's labels.
    """
    sheet, (heading, values) = listing.sheet, split_assignment(kind.heading)
    if sheet.find(kind.heading) or (kind.is_needed and not values and not is_in_book):
        column = sheet.column(kind.heading)
        return [_Mark(kind, column, _count_in(sheet, column, kind))]
    if values:
        column = sheet.column(heading)
        if not (cells := _cells_among(sheet, column, values.split("|"))):
            sheet.warnings.append(
                f'{sheet.name}: no claim has "{values}" in "{column.name}", so none is {kind.role}.'
            )
        return [_Mark(kind, column, _is_among(column, cells))]
    columns = _columns_of_kinds(listing) if kind.labels else []
    matches = ((c, _cells_among(sheet, c, _labels_in(sheet, c, kind))) for c in columns)
    return [_Mark(kind, column, _is_among(column, cells)) for column, cells in matches if cells]


def _labels_in(sheet: Sheet, column: Column, kind: Carried) -> tuple[str, ...]:
    """Return the labels that mark a kind in this column.

    If one of them negates the heading, as "not at fault" does `at_fault`, the words for no are
    added.
    """
    if not {plain(f"{no} {column.name}") for no in ("not", "no", "non")} & {
        *map(plain, kind.labels)
    }:
        return kind.labels
    # Beside other numbers than 1, a 0 may be a code.
    has_codes = sheet.has(f"try_cast({column.text} AS DOUBLE) NOT IN (0, 1)")
    return (*kind.labels, *_NO, *(() if has_codes else ("0", "0.0")))


def _count_in(sheet: Sheet, column: Column, kind: Carried) -> str:
    word = f"lower(trimmed({column.text}))"
    count = (
        f"CASE WHEN {word} IN {_YES} THEN 1 WHEN {word} IN {_NO} THEN 0 "
        f"ELSE {number(sheet, column, whole=True)} END"
    )
    sheet.reject(
        column,
        f"NOT isfinite({count}) OR {count} < 0 OR {count} % 1 <> 0",
        "no count of claims",
        "Write 1 for a claim of the kind, or 0. Or name the value that marks one, as in "
        f'--column "{kind.role}={column.name}=VALUE".',
    )
    return count


def _columns_of_kinds(listing: Listing) -> list[Column]:
    used = (*listing.policy, *listing.columns.values())
    spare = (column for column in listing.sheet.columns if column not in used)
    return [column for column in spare if re.search(_NAMES_A_KIND, plain(column.name))]


def _cells_among(sheet: Sheet, column: Column, labels: list[str] | tuple[str, ...]) -> list[str]:
    """Return the column's distinct cells that match a label, apart from case and punctuation."""
    distinct = f"SELECT DISTINCT {column.text} AS cell FROM {sheet.view} WHERE cell IS NOT NULL"
    cells = sheet.database.rows(f"{distinct} ORDER BY cell LIMIT {limits.PERIODS}")
    wanted = set(map(plain, labels)) - {""}
    return [cell for (cell,) in cells if plain(cell) in wanted]


def _is_among(column: Column, cells: list[str]) -> str:
    is_marked = any_of(f"{column.text} = {literal(cell)}" for cell in cells)
    return f"CASE WHEN NOT {column.is_blank} THEN {is_marked}::INTEGER END"


def _warn_of_unread_kinds(listing: Listing, marks: list[_Mark]) -> None:
    """Say which labels count in full, as one of them may be an exempt kind in other words."""
    sheet = listing.sheet
    exempt = [kind.role for kind in listing.options.carried if kind.is_exempt]
    for column in _columns_of_kinds(listing) if exempt else ():
        read = [mark.count for mark in marks if mark.column == column]
        if any(mark.column == column and sheet.find(mark.kind.heading) for mark in marks):
            continue
        is_read = any_of(f"{count} > 0" for count in read)
        others = sheet.database.rows(
            f"SELECT {column.text} AS cell FROM {sheet.view} WHERE NOT {column.is_blank} AND NOT "
            f"{is_read} GROUP BY cell ORDER BY count(*) DESC, cell LIMIT 8"
        )
        if others:
            listed = ", ".join(f'"{cell[:40]}"' for (cell,) in others)
            (sheet.notes if read else sheet.warnings).append(
                f'{sheet.name}: {listed} in "{column.name}" exempts no claim. If a value should, '
                f'give --column "{exempt[0]}={column.name}=VALUE", or another of the rules\' kinds.'
            )
