"""The rows of a listing given their meaning, and those that have none set aside."""

from dataclasses import replace

from bayesbm import limits
from bayesbm.portfolio.cells import labels
from bayesbm.portfolio.cells.numbers import number
from bayesbm.portfolio.checks import Complaint, Fault, first_fault
from bayesbm.portfolio.listings.listing import Listing
from bayesbm.portfolio.selection import is_outside


def read_payments(listing: Listing) -> str:
    """Return a view of the readable rows.

    `is_counted` marks those with a count or an identifier.
    """
    sheet, columns, options = listing.sheet, listing.columns, listing.options
    name, count, paid = map(columns.get, ("claim_id", "claim_count", "amount"))
    claims = number(sheet, count, whole=True) if count else "1::DOUBLE"
    amount = number(sheet, paid) if paid else "0::DOUBLE"
    amount += f" * greatest({claims}, 1)" if options.amount_is == "average" else ""
    claim = "NULL::VARCHAR"
    if name:
        identifier = str(options.claim_id)
        headings = [identifier] if identifier in sheet.names else identifier.split(",")
        key = labels.joined_key(f"key_of({sheet.column(heading).text})" for heading in headings)
        claim = f"CASE WHEN NOT is_missing({name.text}) THEN {key} END"
    rows = sheet.database.table(
        "payments",
        f"SELECT line, {labels.identifier(sheet, listing.policy, as_text=True)[0]} AS policy, "
        f"{listing.moments.sql if listing.moments else '0::DOUBLE'} AS moment, "
        f"{claim} AS claim, {claims} AS claims, "
        f"{amount} AS amount, {is_outside(sheet, replace(options, only=listing.only))} "
        f"AS outside FROM {sheet.view}",
    )
    if name and (dated := columns.get("claim_date")) and sheet.has(dated.is_blank):
        # A claim needs its date on one of its payments only.
        first = "min(moment) OVER (PARTITION BY policy, claim)"
        rows = sheet.database.table(
            "payments",
            f"SELECT * REPLACE (coalesce(moment, CASE WHEN claim IS NOT NULL THEN {first} END) "
            f"AS moment) FROM {rows}",
        )
    most = limits.CLAIMS_PER_HISTORY
    faults = [
        Fault("policy", "no policy", "policy IS NULL"),
        Fault("claim_date", "no year or date", "moment IS NULL OR NOT isfinite(moment)"),
        Fault(
            "claim_count",
            "no whole number of claims within the limit",
            f"claims IS NULL OR claims % 1 <> 0 OR claims NOT BETWEEN 0 AND {most}",
            "Net any reversals, or if the column identifies claims, give it as --claim-id.",
        ),
        Fault.of_amount("no amount", "amount IS NULL AND claims > 0"),
        Fault.of_amount("something other than a number", f"abs(amount) > {limits.AMOUNT}"),
    ]
    marked = (
        f"(SELECT *, CASE WHEN NOT outside THEN {first_fault(faults)} END AS fault FROM {rows})"
    )
    readable = "CASE WHEN isfinite({0}) THEN {0} ELSE 0 END".format
    single = (
        f"line, [line] AS lines, {readable('claims')} AS claims, {readable('amount')} AS amount"
    )
    for (code,) in sheet.database.rows(f"SELECT DISTINCT fault FROM {marked} ORDER BY ALL"):
        if code is not None:
            fault = faults[code]
            column = columns.get(fault.role, listing.policy[0])
            reason = f'"{column.name}" has {fault.problem}'
            rows_and_line = listing.set_aside(
                f"(SELECT {single} FROM {marked} WHERE fault = {code})", reason
            )
            listing.complaints.append(
                Complaint(sheet, column, fault.problem, *rows_and_line, fault.advice)
            )
    return sheet.database.view(
        "payments",
        f"SELECT * REPLACE ({readable('claims')} AS claims, {readable('amount')} AS amount), "
        f"{'true' if count else 'claim IS NOT NULL'} AS is_counted FROM {marked} "
        "WHERE fault IS NULL",
    )
