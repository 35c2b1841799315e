"""Putting each listed claim on the row of the policy file that covers it."""

from dataclasses import replace

from bayesbm.errors import InputError
from bayesbm.portfolio.cells import dates
from bayesbm.portfolio.checks import Complaint, refuse_or_warn
from bayesbm.portfolio.database import exact_sum
from bayesbm.portfolio.listings.kinds import with_listed_kinds
from bayesbm.portfolio.listings.listing import Listing
from bayesbm.portfolio.reconciliation import Sums
from bayesbm.portfolio.selection import OUTSIDE, is_outside
from bayesbm.portfolio.spells import Spells

AFTER_AS_AT = "after --as-at"


def join_listing(spells: Spells, listing: Listing, trust_counts: bool) -> Spells:
    """Return the spells with their listed claims and amounts, and `sizes`, a list of their claims.

    With `trust_counts`, a count in the policy file stands where the listing has another.
    """
    database, book_has_counts = spells.sheet.database, spells.layout.column("claims") is not None
    first, last, moment = _cover(spells, listing)
    factors = ", ".join([*(f"f{n}" for n in range(len(spells.numeric))), "tariff", "outside"])
    # A row that --only leaves out still takes its own claims, unless the listing marks those too.
    marked = is_outside(spells.sheet, replace(spells.options, only=listing.only))
    rows = database.view(
        "covered",
        f"SELECT *, {first} AS first, {last} AS last, "
        f"coalesce(exposure > 0 AND isfinite(exposure), false) AS is_insured FROM {spells.view} "
        f"ANTI JOIN (SELECT line FROM {spells.sheet.view} WHERE {marked}) USING (line)",
    )
    # Rows that the listing's dates cannot tell apart form one cover.
    covers = database.table(
        "covers",
        "SELECT policy, first, max(last) AS last, arg_min(line, (NOT is_insured, line)) AS line, "
        "bool_or(is_insured) AS is_insured, sum(claims) AS claims, count(*) AS rows, "
        f"min(hash({factors})) FILTER (WHERE exposure > 0) <> "
        f"max(hash({factors})) FILTER (WHERE exposure > 0) AS is_mixed "
        f"FROM {rows} WHERE policy IN (SELECT policy FROM {listing.claims}) GROUP BY policy, first",
    )
    if (last_day := spells.options.last_day()) and listing.is_dated:
        is_later = f"moment > {last_day:%Y%m%d}"
        listing.set_aside(f"(FROM {listing.claims} WHERE {is_later})", AFTER_AS_AT)
        listing.claims = f"(FROM {listing.claims} WHERE NOT {is_later})"
    placed = database.table(
        "placed",
        "SELECT claim.*, cover.first, cover.line AS spell, cover.is_mixed, cover.claims AS there "
        f"FROM {listing.claims} AS claim LEFT JOIN {covers} AS cover "
        f"ON claim.policy = cover.policy AND {moment} BETWEEN cover.first AND cover.last "
        "QUALIFY row_number() OVER (PARTITION BY claim.line "
        f"ORDER BY cover.is_insured DESC, {_preference(spells, moment)}) = 1",
    )
    _settle_orphans(spells, listing, placed)
    unmatched = f"(FROM {placed} WHERE spell IS NULL AND claims > 0)"
    placed = f"(FROM {placed} WHERE spell IS NOT NULL AND claims > 0)"
    if book_has_counts:
        _compare_counts(spells, listing, rows, placed, trust_counts)
        placed = _by_own_counts(rows, placed)
    elif database.exists(f"FROM {placed} WHERE is_mixed"):
        raise InputError(
            f"{spells.sheet.name}: some policies change their factors within a period, and "
            f"{listing.sheet.name} does not say to which of their rows a claim belongs. "
            "Name the rows' first days with --start, and the claims' dates with --claim-date."
        )
    joined = _with_claims(spells, listing, placed, book_has_counts)
    return with_listed_kinds(joined, listing, placed, unmatched)


def _preference(spells: Spells, moment: str) -> str:
    """Return the SQL order of preference among the rows that cover a claim.

    The latest row takes the claim, unless later overlapping rows will be dropped.
    """
    options = spells.options
    if options.end and (options.repeats == "drop" or options.drop_invalid):
        return f"{moment} = cover.first DESC, cover.first"
    return "cover.first DESC"


def _cover(spells: Spells, listing: Listing) -> tuple[str, str, str]:
    """Return SQL for a row's first and last moment of cover and a claim's moment, on one scale."""
    options, moments = spells.options, listing.moments
    if moments is None:
        return "0", "0", "0"
    is_dated = dates.is_dated(spells.grain)
    if moments.is_dated and (options.start or is_dated):
        first = "start" if options.start else "period"
        if options.end:
            return first, "finish", "moment"
        if spells.grain in dates.MONTHS_IN and not options.start:
            months = (
                f"greatest({dates.MONTHS_IN[spells.grain]}, least(ceil(12 * exposure - 0.2), 1200))"
            )
            after = f"{dates.as_date('period')} + to_months({months}::INTEGER)"
            return first, f"strftime({after}, '%Y%m%d')::DOUBLE - 1", "moment"
        years = "greatest(1, least(ceil(exposure - 0.05), 100))"
        return first, f"{first} + {dates.ONE_YEAR} * {years} - 1", "moment"
    if moments.is_dated == is_dated:
        return "period", "period", "moment"
    if "split year" in (spells.grain, moments.grain) and not options.year_starts:
        raise InputError(
            f"{spells.sheet.name} and {listing.sheet.name}: one has policy years such as 2019/20 "
            "and the other has dates. Say when the year starts, as in --year-starts 07-01."
        )
    if is_dated:
        year = dates.policy_year("period", options.year_start())
        return year, year, "moment"
    return "period", "period", dates.policy_year("moment", options.year_start())


def _settle_orphans(spells: Spells, listing: Listing, placed: str) -> None:
    orphans = f"FROM {placed} WHERE spell IS NULL"
    listing.set_aside(f"({orphans} AND claims = 0)", "no claim")
    lost = f"{orphans} AND claims > 0"
    problem = f"no matching policy and period in {spells.sheet.name}"
    rows, line = listing.set_aside(f"({lost})", problem)
    advice = "If it lists more policies or years than that file, give --drop-unmatched."
    if listing.moments and listing.moments.is_dated != dates.is_dated(spells.grain):
        advice = f"If the policy year does not begin on 1 January, give --year-starts. {advice}"
    complaint = Complaint(listing.sheet, listing.policy[0], problem, rows, line, advice)
    if rows and spells.options.drop_unmatched:
        listing.sheet.warnings += refuse_or_warn([complaint], drop_invalid=True)
    elif rows:
        listing.complaints.append(complaint)
    rows, claims, amount = spells.sheet.database.row(
        f"SELECT sum(len(lines)), sum(claims), {exact_sum('amount')} FROM {placed} "
        "WHERE spell IS NOT NULL"
    )
    listing.ledger.used = Sums(rows or 0, claims=claims or 0, amount=amount or 0)


def _compare_counts(spells: Spells, listing: Listing, rows: str, placed: str, trust: bool) -> None:
    column, sheet = spells.column_at("claims", 0), spells.sheet
    differing, line, unexpected = sheet.database.row(
        "SELECT count(*), min(line), bool_or(there = 0) FROM (SELECT policy, first, min(line) AS "
        f"line, sum(claims) AS there FROM {rows} GROUP BY ALL) LEFT JOIN (SELECT policy, first, "
        f"sum(claims) AS listed FROM {placed} GROUP BY ALL) USING (policy, first) "
        "WHERE there <> coalesce(listed, 0)"
    )
    if not differing:
        return
    problem = f"another number of claims than {listing.sheet.name} lists"
    mismatch = sheet.describe(column, differing, problem, line, quote=False)
    if spells.options.as_at:
        raise InputError(f"{mismatch} To count only those up to --as-at, give --claims none.")
    if trust and not unexpected:
        sheet.warnings.append(f"{mismatch} Its counts were used, with the listing's amounts.")
        return
    ways = [
        "If the listing has several covers, choose one with --only",
        "if it has several payments a claim, name --claim-id",
        "to count claims from the listing, give --claims none",
    ]
    ways += [] if unexpected else [f'to keep these counts, give --claims "{column.name}"']
    raise InputError(f"{mismatch} {'; '.join(ways)}.")


def _by_own_counts(rows: str, placed: str) -> str:
    """Return SQL that shares out listed claims among policy rows that begin at the same time.

    The rows are filled in order, each up to the claim count that the policy file gives it.
    """

    def with_count_before(relation: str, order: str) -> str:
        window = f"PARTITION BY policy, first ORDER BY {order} ROWS UNBOUNDED PRECEDING"
        return f"(SELECT *, sum(claims) OVER ({window}) - claims AS before FROM {relation})"

    claims = with_count_before(placed, "moment, line")
    spells = with_count_before(f"(FROM {rows} WHERE claims > 0)", "line")
    return (
        "(SELECT claim.policy, claim.moment, claim.claims, claim.amount, claim.lines, "
        f"own.line AS spell FROM {claims} AS "
        f"claim ASOF JOIN {spells} AS own ON claim.policy = own.policy AND claim.first = own.first "
        "AND claim.before >= own.before)"
    )


def _with_claims(spells: Spells, listing: Listing, placed: str, book_has_counts: bool) -> Spells:
    roles, changes = dict(spells.roles), []
    if not book_has_counts:
        changes.append("coalesce(listed, 0) AS claims")
        roles["claims"] = listing.sheet.name
    has_amounts = "amount" in listing.columns
    book_amount = spells.layout.column("amount")
    if (
        book_amount
        and not has_amounts
        and not book_has_counts
        and OUTSIDE in listing.ledger.aside
        and "amount" not in spells.given
    ):
        raise InputError(
            f'{spells.sheet.name}: "{book_amount.name}" may include the claims that --only '
            f"leaves out of {listing.sheet.name}. Give --amount none, or name it if it does not."
        )
    if has_amounts:
        unlisted = "CASE WHEN claims = 0 THEN 0 END" if book_has_counts else "0"
        changes.append(f"coalesce(paid, {unlisted}) AS amount")
        roles["amount"] = listing.sheet.name
    # Where the counts differ, the listing's rows are not the claims.
    are_sizes_known = f"{has_amounts} AND listed = {'claims' if book_has_counts else 'listed'}"
    view = spells.sheet.database.table(
        "spells",
        f"SELECT spells.* REPLACE ({', '.join(changes) or 'line AS line'}), "
        f"CASE WHEN {are_sizes_known} THEN listed_sizes END AS sizes "
        f"FROM (SELECT * EXCLUDE (sizes) FROM {spells.view}) AS spells LEFT JOIN ("
        f"SELECT spell, sum(claims) AS listed, {exact_sum('amount')} AS paid, "
        "list_sort(list({'claims': claims::BIGINT, 'amount': amount})) AS listed_sizes "
        f"FROM {placed} GROUP BY spell) ON spell = line",
    )
    return replace(spells, view=view, roles=roles, options=listing.options)
