"""Which column of a claims listing plays which role."""

import re

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.portfolio.cells import dates
from bayesbm.portfolio.cells.numbers import number
from bayesbm.portfolio.layouts import headings
from bayesbm.portfolio.layouts.headings import only_one, role_of
from bayesbm.portfolio.options import NO_COLUMN
from bayesbm.portfolio.sheet import Column, Sheet, plain
from bayesbm.portfolio.spells import Spells

_CLAIM_ID = r"(id|ref)(of)?claim|(claim|loss)(id|identifier|uu?id|ref|reference|key)|claimcode"
# These head an identifier as often as a count.
_ID_OR_COUNT = r"claim(no|nr|num|number)"
_OCCURRENCE = (
    r"(date|year)?(of)?(claim|loss|accident|incident|event|occur\w*|surven\w*)(date|dt|year|on)?"
)
_DATED = r"date|dt$|occurred|on$"
_LATER = r"pay|paid|report|notif|settl|clos|updat|chang|book"
_LIKE_AMOUNT = r"paid|payment|charge|amount|cost|incurred"


def policy_columns(sheet: Sheet, spells: Spells) -> list[Column]:
    in_book = [column.name for column in spells.layout.policy]
    if not in_book:
        raise InputError(
            f"{spells.sheet.name} needs a policy column to join a claims listing to. "
            "Name it with --policy."
        )
    guessed = [column for column in sheet.columns if role_of(column.name) == "policy"]
    guessed = [column for column in guessed if plain(column.name) != "id"] or guessed
    # A listing's own "id" may number its claims.
    is_plain_id = len(in_book) == 1 and plain(in_book[0]) == "id" and len(guessed) == 1
    if all(map(sheet.find, in_book)) and not is_plain_id:
        return [sheet.column(name) for name in in_book]
    if len(in_book) == len(guessed) == 1:
        return guessed
    shared = [name for name in spells.sheet.names if name in sheet.names]
    raise InputError(
        f"{sheet.name} does not name policies by {' and '.join(in_book)}, "
        f"as {spells.sheet.name} does. "
        f"Give --policy columns that both have ({', '.join(shared[:20]) or 'they share none'})."
    )


def find_columns(sheet: Sheet, spells: Spells, policy: list[Column]) -> dict[str, Column]:
    options, by_role = spells.options, dict[str, Column]()
    names_by_role = {
        role: getattr(options, role) for role in ("claim_id", "claim_count", "claim_date")
    }
    if not spells.layout.column("claims") and options.claims not in (None, NO_COLUMN):
        names_by_role["claim_count"] = names_by_role["claim_count"] or options.claims
    book_amount = spells.layout.column("amount")
    names_by_role["amount"] = (
        None if book_amount and not sheet.find(book_amount.name) else options.amount
    )
    if named := names_by_role["claim_id"] or options.fitted.options.get("claim_id"):
        # Further columns, as in claim,year, say within what the identifier is unique.
        names_by_role["claim_id"] = _first_of_identifier(
            sheet, str(named), "claim_id" in spells.given
        )
    for role, name in names_by_role.items():
        fitted = str(options.fitted.options.get(role) or "")
        name = names_by_role[role] = name or (
            fitted if fitted == NO_COLUMN or sheet.find(fitted) else None
        )
        by_role |= {role: sheet.column(name)} if name and name != NO_COLUMN else {}
    if options.amount is None and names_by_role["amount"] == NO_COLUMN:
        names_by_role["amount"] = None
    free = [column for column in sheet.columns if column not in (*policy, *by_role.values())]
    unclear = [c for c in free if re.fullmatch(_ID_OR_COUNT, plain(c.name))]
    names = [c for c in unclear if not _could_count(sheet, c)]
    guesses = {
        "claim_id": [c for c in free if re.fullmatch(_CLAIM_ID, plain(c.name))] or names,
        "claim_count": [c for c in free if role_of(c.name) == "claims" and c not in unclear],
        "claim_date": _dates_of_claims(free, spells) if "period" in spells.roles else [],
        "amount": [column for column in free if role_of(column.name) == "amount"],
    }
    for role, matches in guesses.items():
        if names_by_role[role] is None and (
            column := only_one(sheet, role.replace("_", " "), matches)
        ):
            by_role[role] = column
    if options.needs_claim_days and names_by_role["claim_date"] is None and "claim_date" in by_role:
        by_role["claim_date"] = _day_of_same_year(sheet, spells, by_role["claim_date"], free)
    if not (
        names_by_role["claim_id"]
        or names_by_role["claim_count"]
        or by_role.keys() & {"claim_id", "claim_count"}
    ):
        for column in unclear:
            raise InputError(
                f'{sheet.name}: "{column.name}" could count a row\'s claims or identify its claim. '
                f'Give --claim-count "{column.name}" or --claim-id "{column.name}".'
            )
    if (
        "period" in spells.roles
        and "claim_date" not in by_role
        and names_by_role["claim_date"] != NO_COLUMN
    ):
        raise InputError(
            f"{sheet.name}: no column looks like the date or the year of a claim. Name it with "
            "--claim-date, or give none if each policy has one row. "
            f"Columns: {', '.join(sheet.names)}."
        )
    likely = [c.name for c in free if re.search(_LIKE_AMOUNT, plain(c.name))]
    if "amount" not in by_role and names_by_role["amount"] is None and likely:
        sheet.notes.append(f'{sheet.name}: no amounts were read. Is it --amount "{likely[0]}"?')
    return by_role


def _first_of_identifier(sheet: Sheet, named: str, is_given: bool) -> str | None:
    first = named if named in sheet.names else named.split(",")[0].strip()
    if is_given or first == NO_COLUMN or sheet.find(first):
        return first
    if any(re.fullmatch(_CLAIM_ID, plain(name)) for name in sheet.names):
        return None
    raise InputError(
        f'The fit knew a claim by "{first}", and {sheet.name} has no such column. Name its own '
        "with --claim-id, or give none if each row is one claim."
    )


def _could_count(sheet: Sheet, column: Column) -> bool:
    count = number(sheet, column, whole=True)
    return not sheet.has(f"NOT {count} BETWEEN 0 AND {limits.CLAIMS_PER_HISTORY}")


def accident_dates(columns: list[Column]) -> list[Column]:
    """Return the columns whose headings say that they hold the day on which a claim happened."""
    events = [c for c in columns if re.fullmatch(_OCCURRENCE, plain(c.name))]
    days = [c for c in events if re.search(_DATED, plain(c.name))]
    return days or [c for c in columns if plain(c.name) == "date"]


def _dates_of_claims(free: list[Column], spells: Spells, prefer_days: bool = False) -> list[Column]:
    """Return the likeliest columns for the date of a claim.

    The date on which a claim was paid or reported is never one of them.
    """
    options = spells.options

    def called(role: str) -> list[Column]:
        return [c for c in free if plain(c.name) == plain(headings.wish(options, role) or "")]

    free = [c for c in free if c not in called("end") and not re.search(_LATER, plain(c.name))]
    dated = [c for c in free if re.search(_DATED, plain(c.name))]
    events = [c for c in free if re.fullmatch(_OCCURRENCE, plain(c.name))]
    event_days = accident_dates(free)
    years = [c for c in free if role_of(c.name) == "period" and c not in dated]
    years = called("period") or [c for c in events if "year" in plain(c.name)] or years
    others = [c for c in free if "date" in plain(c.name)]
    if prefer_days or options.start or options.year_starts or dates.is_dated(spells.grain):
        return event_days or called("start") or others or years
    return years or event_days or others


def _day_of_same_year(sheet: Sheet, spells: Spells, year: Column, free: list[Column]) -> Column:
    """Return a column of days in place of `year`, if it puts every claim in the same year."""
    days = _dates_of_claims(free, spells, prefer_days=True)
    if len(days) != 1 or days[0] == year:
        return year
    try:
        by_day, by_year = (
            dates.read_periods(sheet, column, spells.options.date_order)
            for column in (days[0], year)
        )
    except InputError:
        return year
    differs = f"{dates.policy_year(by_day.sql, dates.NEW_YEAR)} IS DISTINCT FROM {by_year.sql}"
    return days[0] if by_day.is_dated and not sheet.has(differs) else year


def refuse_unplaced_years(sheet: Sheet, spells: Spells) -> None:
    """Refuse a listing that spans more years than a policy file without periods covers.

    All claims would otherwise fall on that file's rows, whenever they happened.
    """
    (longest,) = sheet.database.row(f"SELECT coalesce(max(exposure), 0) FROM {spells.view}")
    for column in _dates_of_claims(sheet.columns, spells)[:1]:
        # Policies begin throughout a year, so a year of cover has claims in two.
        if _years_spanned(sheet, column) > longest + 1.05:
            raise InputError(
                f'{sheet.name}: by "{column.name}" its claims span more years than the rows of '
                f"{spells.sheet.name} cover. Name that file's --period, or give --claim-date none."
            )


def _years_spanned(sheet: Sheet, column: Column) -> float:
    try:
        moments = dates.read_periods(sheet, column, None, harmless=lambda *_: True)
    except InputError:
        return 0
    years = (
        f"epoch({dates.as_date(moments.sql)}) / 86400 / 365" if moments.is_dated else moments.sql
    )
    return sheet.database.row(f"SELECT max({years}) - min({years}) FROM {sheet.view}")[0] or 0
