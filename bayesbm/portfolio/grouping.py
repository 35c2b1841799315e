"""Finding the policies that are alike, in their totals and period by period."""

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, counted_policies
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.database import exact_sum
from bayesbm.portfolio.records import Records

# Exposure and amounts are summed as integers, so that totals do not depend on the order of rows.
TICKS_PER_YEAR = 10**10
TICKS = f"(exposure * {TICKS_PER_YEAR})::BIGINT"
# Where only a share of the claims is reported, they are those of that share of the exposure.
OBSERVED_TICKS = f"(exposure * reported * {TICKS_PER_YEAR})::BIGINT"
TOTAL_AMOUNT = exact_sum("amount")
# The columns in which policies of one history agree.
HISTORY = "by_claims, by_exposure, claims, is_open"
_HAS_CLAIMS = "(claims > 0 OR amount <> 0)"


def _is_panel(book: Book) -> bool:
    return "policy" in book.roles and (book.first_period < book.last_period or book.repeats.exist)


def cells_of(book: Book, condition: str) -> str:
    """Return a relation with one row for each policy, period and segment.

    If each policy has a single row, identical rows are merged into one weighted policy.
    """
    rows = f"FROM {book.rows} WHERE {condition}"
    if not _is_panel(book):
        return book.database.table(
            "cells",
            f"SELECT row_number() OVER () AS policy, * FROM (SELECT period, segment, "
            f"{OBSERVED_TICKS} AS ticks, claims, is_open, amount, sizes, sum(weight) AS weight "
            f"{rows} GROUP BY ALL)",
        )
    if "weight" in book.roles:
        uneven = f"SELECT min(line) AS line {rows} GROUP BY policy HAVING min(weight) < max(weight)"
        count, line = book.database.row(f"SELECT count(*), min(line) FROM ({uneven})")
        if count:
            raise InputError(
                f"{book.name}, column {book.roles['weight']}: the weight changes between the rows "
                f"of {counted_policies(count)}, "
                f"first on {book.spells.sheet.unit} {line}."
            )
    if not book.repeats.exist:
        return book.database.view("cells", f"SELECT *, {OBSERVED_TICKS} AS ticks {rows}")
    return book.database.table(
        "cells",
        f"SELECT policy, period, segment, sum({OBSERVED_TICKS})::BIGINT AS ticks, "
        f"sum(claims)::BIGINT AS claims, false AS is_open, {TOTAL_AMOUNT} AS amount, "
        "max(weight) AS weight, "
        "list_sort(flatten(list(sizes) FILTER (WHERE sizes IS NOT NULL))) AS sizes "
        f"{rows} GROUP BY policy, period, segment",
    )


def policies_of(book: Book, cells: str) -> str:
    """Create a table with each policy's totals and signatures, and return the table's name.

    Signatures are equal only for policies that are alike, so one policy of each kind can be looked
    up later. They are sums, of hashes or weighted by a random 62-bit number for each segment. Sums
    take fixed memory per policy, whereas lists of periods would not spill to disk.
    """
    # Not DuckDB's hash of the segment: that is close enough to linear for the sums to collide.
    markers = np.random.default_rng(0).integers(1, 2**62, len(book.segments))
    lookup = pd.DataFrame({"segment": range(len(markers)), "marker": markers})
    marker = "marker::HUGEINT" if len(markers) > 1 else "1"
    kind = f"sum(claims * {marker}) AS by_claims, sum(ticks * {marker}) AS by_exposure"
    if not _is_panel(book):
        kind = "min(segment) AS by_claims, min(ticks) AS by_exposure"
    sizes = ", sizes" if book.ledgers[1:] else ""
    whole = f"hash(hash(period, segment, ticks, claims, amount + 0{sizes}))"
    claimed = whole if "amount" in book.roles else "hash(hash(ticks, claims))"
    return book.database.table(
        "policies",
        f"SELECT policy, {kind}, sum(claims)::BIGINT AS claims, bool_or(is_open) AS is_open, "
        f"greatest({TOTAL_AMOUNT}, 0) AS amount, max(weight) AS weight, count(*) AS periods, "
        f"sum({whole}::HUGEINT) AS whole, "
        f"sum(CASE WHEN {_HAS_CLAIMS} THEN {claimed}::HUGEINT END) AS claims_only "
        f"FROM {cells} JOIN {book.database.register('markers', lookup)} USING (segment) "
        "GROUP BY policy",
    )


def records_of(book: Book, cells: str, policies: str) -> Records:
    database = book.database

    def kinds_by(signature: str) -> str:
        return database.table(
            "kinds",
            f"SELECT {HISTORY}, {signature} AS signature, any_value(policy) AS policy, "
            f"sum(weight) AS policies, max(periods) AS periods FROM {policies} GROUP BY ALL",
        )

    kinds = kinds_by("whole")
    is_complete = database.row(f"SELECT sum(periods) FROM {kinds}")[0] <= limits.PERIOD_ROWS
    kinds = database.table(
        "records",
        f"SELECT policy, policies, dense_rank() OVER (ORDER BY {HISTORY}) - 1 AS history, "
        f"row_number() OVER (ORDER BY {HISTORY}, signature) - 1 AS record "
        f"FROM {kinds if is_complete else kinds_by('claims_only')}",
    )
    kept = "period, segment, amount, sizes"
    if not (is_complete or "amount" in book.roles):
        kept = "'nan'::DOUBLE AS period, 0 AS segment, 'nan'::DOUBLE AS amount, sizes[:0] AS sizes"
    columns = "period, segment, ticks, claims, amount, sizes"
    periods = database.table(
        "periods",
        f"SELECT record, hash(hash({columns})) AS key, {columns} FROM "
        f"(SELECT record, ticks, claims, {kept} FROM {cells} JOIN {kinds} USING (policy)) "
        f"WHERE {is_complete} OR {_HAS_CLAIMS}",
    )
    events = database.table(
        "events",
        f"SELECT (row_number() OVER (ORDER BY {columns}) - 1)::INTEGER AS event, * "
        f"FROM (SELECT DISTINCT key, {columns} FROM {periods})",
    )
    if database.exists(f"SELECT key FROM {events} GROUP BY key HAVING count(*) > 1"):
        raise InputError(f"{book.name}: two periods share a hash. Reorder the factors.")
    return Records(
        database.frame(f"SELECT history, policies FROM {kinds} ORDER BY record"),
        database.frame(
            f"SELECT period, segment, ticks / {TICKS_PER_YEAR} AS exposure, claims, amount "
            f"FROM {events} ORDER BY event"
        ),
        database.frame(
            f"SELECT record::INTEGER AS record, event FROM {periods} JOIN {events} USING (key) "
            "ORDER BY ALL"
        ),
        database.frame(
            f"SELECT event, unnest(sizes, recursive := true) FROM {events} ORDER BY ALL"
        ),
        book.spells.grain,
        is_complete,
    )
