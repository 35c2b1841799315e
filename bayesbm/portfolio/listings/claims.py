"""A claims listing as one row a claim, from its payments, recoveries and counts."""

from dataclasses import replace

from bayesbm.errors import InputError, counted
from bayesbm.portfolio.cells import dates
from bayesbm.portfolio.cells.numbers import number
from bayesbm.portfolio.layouts import headings
from bayesbm.portfolio.layouts.totals import Shape
from bayesbm.portfolio.layouts.untidy import set_aside_untidy
from bayesbm.portfolio.listings.columns import find_columns, policy_columns, refuse_unplaced_years
from bayesbm.portfolio.listings.listing import Listing
from bayesbm.portfolio.listings.payments import read_payments
from bayesbm.portfolio.options import NO_COLUMN, DataOptions
from bayesbm.portfolio.reconciliation import Ledger
from bayesbm.portfolio.selection import OUTSIDE
from bayesbm.portfolio.sheet import Column, Sheet
from bayesbm.portfolio.spells import Spells, with_fitted_readings

_LEAST_LONE_NEGATIVES = 10
_NO_CLAIM = "an amount, but no claim to belong to"


def read_listing(sheet: Sheet, spells: Spells) -> Listing:
    policy = policy_columns(sheet, spells)
    columns = find_columns(sheet, spells, policy)
    summed = [columns[role] for role in ("claim_count", "amount") if role in columns]
    wordless = [columns["claim_date"]] if "claim_date" in columns else []
    shape = Shape({c: number(sheet, c) for c in summed}, [*policy, *wordless], wordless=wordless)
    shape.elsewhere = [c for c in sheet.columns if c not in (*shape.keys, *summed)]
    set_aside_untidy(sheet, shape, spells.options.totals)
    options = with_fitted_readings(_options_with(sheet, spells.options, columns))
    listing = Listing(sheet, options, policy, columns, Ledger.of(sheet))
    if "claim_date" in columns:
        is_by_year = spells.grain == "number" and not options.start and not options.year_starts
        is_by_year &= not options.needs_claim_days
        settings = {"harmless": dates.same_year} if is_by_year and "claim_id" not in columns else {}
        listing.moments = dates.read_periods(
            sheet,
            columns["claim_date"],
            options.date_order,
            like=spells.grain,
            **settings,  # type: ignore[arg-type]
        )
    elif "period" not in spells.roles and options.claim_date is None:
        refuse_unplaced_years(sheet, spells)
    rows = read_payments(listing)
    _refuse_running_numbers(listing, spells, rows)
    _gather_claims(listing, spells, rows)
    return listing


def _options_with(sheet: Sheet, options: DataOptions, columns: dict[str, Column]) -> DataOptions:
    """Return the options that would read this listing in the same way again."""
    named = {role: column.name for role, column in columns.items()}
    identifier = headings.wish(options, "claim_id") or ""
    if "claim_id" in named and "," in identifier and identifier not in sheet.names:
        parts = (sheet.column(name.strip()).name for name in identifier.split(","))
        named["claim_id"] = ",".join(parts)
    for role in {"claim_id", "claim_count", "claim_date"} - named.keys():
        named |= {role: NO_COLUMN} if headings.wish(options, role) == NO_COLUMN else {}
    return replace(options, **named)  # type: ignore[arg-type]


def _refuse_running_numbers(listing: Listing, spells: Spells, rows: str) -> None:
    """Refuse a guessed claim count that runs 1, 2, 3 in each policy, as it may be an identifier."""
    is_named = spells.options.claim_count or spells.options.claims not in (None, NO_COLUMN)
    column = listing.columns.get("claim_count")
    if (
        column is None
        or is_named
        or spells.options.fitted.options.get("claim_count") == column.name
    ):
        return
    most, runs = listing.sheet.database.row(
        "SELECT max(n), bool_and(low = 1 AND high = n AND n = different) FROM "
        "(SELECT count(*) AS n, min(claims) AS low, max(claims) AS high, "
        f"count(DISTINCT claims) AS different FROM {rows} GROUP BY policy)"
    )
    if runs and most > 1:
        raise InputError(
            f'{listing.sheet.name}: "{column.name}" runs 1, 2, … within each policy, so it may '
            f'number claims and not count them. Give --claim-id or --claim-count "{column.name}".'
        )


def _gather_claims(listing: Listing, spells: Spells, rows: str) -> None:
    """Combine the listing's rows into claims, and set `listing.claims` to their view.

    Payments with one identifier are one claim, dated by the first. Each recovery is netted against
    a claim of its policy.
    """
    database, sheet = listing.sheet.database, listing.sheet
    negatives = listing.options.negatives or _reading_of_negatives(listing, spells, rows)
    listing.options = replace(listing.options, negatives=negatives)
    is_claim = "true" if negatives == "claims" else "is_counted OR amount >= 0"
    entries = database.table(
        "entries",
        "SELECT policy, outside, min(moment) AS moment, min(line) AS line, list(line) AS lines, "
        f"max(CASE WHEN {is_claim} THEN claims ELSE 0 END) AS claims, "
        f"sum(amount::DECIMAL(38, 18)) AS amount FROM {rows} GROUP BY policy, outside, claim, "
        f"CASE WHEN claim IS NULL THEN line ELSE {_identifier_scope(listing, spells, rows)} END",
    )
    # An amount that is no claim belongs to the latest claim before it, or else to the next one.
    owners = database.table(
        "owners",
        "SELECT loose.line, arg_min(claim.line, (claim.moment > loose.moment, claim.amount + "
        "loose.amount < 0, abs(claim.moment - loose.moment), claim.line > loose.line, "
        f"abs(claim.line - loose.line))) AS owner FROM {entries} AS loose JOIN {entries} AS claim "
        "USING (policy, outside) WHERE loose.claims = 0 AND loose.amount <> 0 AND claim.claims > 0 "
        "GROUP BY loose.line",
    )
    claims = database.table(
        "claims",
        "SELECT policy, outside, coalesce(owner, line) AS line, flatten(list(lines)) AS lines, "
        "min(moment) FILTER (WHERE owner IS NULL) AS moment, sum(claims) AS claims, "
        f"sum(amount)::DOUBLE AS amount FROM {entries} LEFT JOIN {owners} USING (line) "
        "GROUP BY ALL",
    )
    listing.set_aside(f"(FROM {claims} WHERE outside)", OUTSIDE)
    inside = f"FROM {claims} WHERE NOT outside"
    stray, first = listing.set_aside(f"({inside} AND claims = 0 AND amount <> 0)", _NO_CLAIM)
    if stray:
        where = sheet.describe(listing.columns["amount"], stray, _NO_CLAIM, first, quote=False)
        sheet.warnings.append(f"{where} They were left out; --negatives claims counts such rows.")
    listing.claims = database.view("claims", f"{inside} AND (claims > 0 OR amount = 0)")
    _note_what_was_gathered(listing, rows)


def _identifier_scope(listing: Listing, spells: Spells, rows: str) -> str:
    """Return SQL for the scope in which a claim's identifier is unique: its year, or a constant.

    Identifiers that most policies share, such as CL01, may begin again with each year.
    """
    column, database = listing.columns.get("claim_id"), listing.sheet.database
    if not column or not listing.moments or headings.wish(spells.options, "claim_id"):
        return "0"
    names, claims = database.row(
        f"SELECT count(DISTINCT claim), count(DISTINCT (policy, claim)) FROM {rows}"
    )
    year = f"floor(moment / {dates.ONE_YEAR})" if listing.moments.is_dated else "moment"
    spanning = (
        f"SELECT 1 FROM {rows} WHERE claim IS NOT NULL GROUP BY policy, claim "
        f"HAVING min({year}) < max({year})"
    )
    if 2 * names > claims or not database.exists(spanning):
        return "0"
    period = listing.columns["claim_date"].name
    if listing.moments.is_dated:
        raise InputError(
            f'{listing.sheet.name}: policies share the same few "{column.name}", and some recur in '
            f'another year. If those are later payments, give --claim-id "{column.name}". If they '
            f'are new claims, give --claim-id "{column.name},{period}" or a column of years.'
        )
    listing.options = replace(listing.options, claim_id=f"{column.name},{period}")
    return "moment"


def _reading_of_negatives(listing: Listing, spells: Spells, rows: str) -> str | None:
    """Return whether negative rows are "recoveries" or "claims", or None if there are none.

    They are claims if most of them have no claim to belong to, or if the policy file counts them. A
    fit's reading takes precedence.
    """
    database = listing.sheet.database
    lone, every = database.row(
        f"SELECT count(*) FILTER (WHERE policy NOT IN (SELECT policy FROM {rows} WHERE amount >= 0 "
        f"AND policy IS NOT NULL)), count(*) FROM {rows} WHERE amount < 0 AND NOT is_counted"
    )
    if fitted := spells.options.fitted.options.get("negatives"):
        return str(fitted)
    if not every:
        return None
    as_claims = lone >= _LEAST_LONE_NEGATIVES and 2 * lone > every
    if spells.layout.column("claims"):
        counted_there = f"SELECT sum(claims) FROM {spells.view} WHERE NOT outside"
        listed = f"SELECT count(*) FROM {rows} WHERE NOT outside"
        as_claims |= bool(database.row(f"SELECT ({counted_there}) = ({listed})")[0])
    elif as_claims:
        listing.sheet.warnings.append(
            f"{listing.sheet.name}: {lone:,} of {every:,} negative amounts have no claim to net "
            "against, so each was counted as a claim. If not, give --negatives recoveries."
        )
    return "claims" if as_claims else "recoveries"


def _note_what_was_gathered(listing: Listing, rows: str) -> None:
    database = listing.sheet.database
    claims, payments, nil = database.row(
        "SELECT sum(claims), sum(len(lines)), sum(claims) FILTER (WHERE amount <= 0) "
        f"FROM {listing.claims}"
    )
    (recoveries,) = database.row(f"SELECT count(*) FROM {rows} WHERE amount < 0 AND NOT outside")
    parts = [f'{role.replace("_", " ")} from "{c.name}"' for role, c in listing.columns.items()]
    text = f"Read {listing.sheet.name}: {', '.join(parts) or 'one claim a row'}. "
    text += f"{counted(int(claims or 0), 'claim')} in {counted(int(payments or 0), 'row')}."
    if "amount" in listing.columns and (recoveries or nil):
        text += f" Negative amounts: {recoveries:,}."
        text += f" Claims that cost nothing or less, and still count: {nil or 0:,.0f}."
    listing.sheet.notes.insert(0, text)
