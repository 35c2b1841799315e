"""From a book's rows to weighted distinct histories, without holding the rows in memory."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, counted
from bayesbm.portfolio.aggregation import check_policyholders
from bayesbm.portfolio.book import Book, open_book
from bayesbm.portfolio.database import exact_sum
from bayesbm.portfolio.notes import storable_selection
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.reconciliation import Sums, summary_of
from bayesbm.portfolio.records import Records
from bayesbm.portfolio.sources import Source, digest_of
from bayesbm.progress import announce

# Exposure and amounts are summed as integers, so that totals do not depend on the order of rows.
TICKS_PER_YEAR = 10**10
TICKS = f"round(exposure * {TICKS_PER_YEAR})::BIGINT"
TOTAL_AMOUNT = exact_sum("amount")
_MOST_EXACT_AMOUNTS = 100_000
_FEWER_HISTORIES = "Round the exposures or the tariff, or band the numeric factors."


def read_portfolio(data: Source, **options: object) -> Portfolio:
    """Read a count table or policy-level data from a file, a Parquet folder or a DataFrame.

    The options are the command line's data options with `_` for `-`, such as `policy`, `period`,
    `claims`, `exposure`, `exposure_unit`, `amount`, `factors` and `claims_file`. `only` and `bands`
    also take dictionaries: `only={"cover": "TPL"}, bands={"age": [25, 35, 60]}`.
    """
    announce("Reading the data")
    settings = DataOptions.of(**options)
    with ThreadPoolExecutor(1) as pool:
        digest = pool.submit(digest_of, data, settings.claims_file)
        with open_book(data, settings) as book:
            book.prepare_for_fitting()
            portfolio, used = reduce_book(book)
            portfolio.reconciliation, portfolio.set_aside = book.reconcile(used)
        portfolio.notes.append(summary_of(portfolio.reconciliation))
        portfolio._origin["sha256"] = digest.result()
    return portfolio


def as_portfolio(data: Portfolio | Source) -> Portfolio:
    return data if isinstance(data, Portfolio) else read_portfolio(data)


def reduce_book(book: Book, condition: str = "true") -> tuple[Portfolio, Sums]:
    """The rows that meet the condition as a portfolio, and the sums of what it holds."""
    if not book.census["claims"].any():
        _refuse_no_claims(book)
    warnings = book.warnings + check_policyholders(book.spells, book.census)
    cells = _cells(book, condition)
    policies = _policies(book, cells)
    histories, parts = _histories(book, cells, policies)
    used, parts["segment"] = np.unique(parts["segment"], return_inverse=True)
    records = _records(book, cells, policies)
    records.events["segment"] = np.searchsorted(used, records.events["segment"])
    amounts = _amount_rows(book, policies) if "amount" in book.roles else None
    options = book.options.stored() | {"only": storable_selection(book.spells)}
    portfolio = Portfolio(
        histories,
        parts,
        book.segments.iloc[used].reset_index(drop=True),
        amounts,
        {"name": book.name, "sha256": "", "options": options, "roles": list(book.roles)},
        list(book.notes),
        warnings,
        _records=records,
    )
    if not records.is_complete:
        portfolio.notes.append("In so large a book, only the periods with claims are kept apart.")
    if (histories["claims"][histories["is_open"]] == 0).any():
        raise InputError(f'{book.name}: an open cell "0+" says nothing about claims.')
    (amount,) = book.database.row(f"SELECT {exact_sum('weight * amount')} FROM {policies}")
    return portfolio, Sums(0, portfolio.policies, portfolio.exposure, portfolio.claims, amount)


def _refuse_no_claims(book: Book) -> None:
    source = book.roles["claims"]
    place = f"{book.name}, column {source}" if source.startswith('"') else book.name
    raise InputError(f"{place}: the portfolio has no claims, so nothing to fit.")


def _is_panel(book: Book) -> bool:
    return "policy" in book.roles and (book.first_period < book.last_period or book.repeats.exist)


def _cells(book: Book, condition: str) -> str:
    """One row for each policy, period and segment. Lone rows that are alike become one policy."""
    rows = f"FROM {book.rows} WHERE {condition}"
    if not _is_panel(book):
        return book.database.table(
            "cells",
            f"SELECT row_number() OVER () AS policy, * FROM (SELECT period, segment, {TICKS} AS "
            f"ticks, claims, is_open, amount, sizes, sum(weight) AS weight {rows} GROUP BY ALL)",
        )
    if "weight" in book.roles:
        uneven = f"SELECT min(line) AS line {rows} GROUP BY policy HAVING min(weight) < max(weight)"
        count, line = book.database.row(f"SELECT count(*), min(line) FROM ({uneven})")
        if count:
            raise InputError(
                f"{book.name}, column {book.roles['weight']}: the weight changes between the rows "
                f"of {counted(count, 'policy', 'policies')} (first: {book.spells.sheet.unit} "
                f"{line})."
            )
    if not book.repeats.exist:
        return book.database.view("cells", f"SELECT *, {TICKS} AS ticks {rows}")
    return book.database.table(
        "cells",
        f"SELECT policy, period, segment, sum({TICKS})::BIGINT AS ticks, sum(claims)::BIGINT AS "
        f"claims, false AS is_open, {TOTAL_AMOUNT} AS amount, max(weight) AS weight, "
        "list_sort(flatten(list(sizes) FILTER (WHERE sizes IS NOT NULL))) AS sizes "
        f"{rows} GROUP BY policy, period, segment",
    )


def _policies(book: Book, cells: str) -> str:
    """One row a policy, with sums that are equal only for policies that are alike.

    Sums weighted by a random 62-bit number for each segment tell that in fixed memory per policy,
    where lists of periods would not spill to disk. One policy of each kind is then looked up.
    """
    # Not DuckDB's hash of the segment: that is close enough to linear for the sums to collide.
    markers = np.random.default_rng(0).integers(1, 2**62, len(book.segments))
    lookup = pd.DataFrame({"segment": range(len(markers)), "marker": markers})
    marker = "marker::HUGEINT" if len(markers) > 1 else "1"
    kind = f"sum(claims * {marker}) AS a, sum(ticks * {marker}) AS b"
    if not _is_panel(book):
        kind = "min(segment) AS a, min(ticks) AS b"
    sizes = ", sizes" if book.ledgers[1:] else ""
    return book.database.table(
        "policies",
        f"SELECT policy, {kind}, sum(claims)::BIGINT AS claims, bool_or(is_open) AS is_open, "
        f"greatest({TOTAL_AMOUNT}, 0) AS amount, max(weight) AS weight, count(*) AS periods, "
        f"sum(hash(hash(period, segment, ticks, claims, amount + 0{sizes}))::HUGEINT) AS whole, "
        "sum(CASE WHEN claims > 0 THEN hash(hash(ticks, claims))::HUGEINT END) AS claims_only "
        f"FROM {cells} JOIN {book.database.register('markers', lookup)} USING (segment) "
        "GROUP BY policy",
    )


def _histories(book: Book, cells: str, policies: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Policies share a history when they have the same exposure and claims in every segment."""
    kinds = book.database.table(
        "kinds",
        "SELECT a, b, claims, is_open, any_value(policy) AS policy, sum(weight) AS policies "
        f"FROM {policies} GROUP BY ALL",
    )
    (count,) = book.database.row(f"SELECT count(*) FROM {kinds}")
    limits.enforce("Distinct histories", count, limits.HISTORIES, _FEWER_HISTORIES)
    parts = book.database.frame(
        f"SELECT history, segment, sum(ticks)::DOUBLE / {TICKS_PER_YEAR} AS exposure, "
        "sum(claims)::BIGINT AS claims, bool_or(is_open) AS is_open, policies "
        f"FROM {cells} JOIN (SELECT policy, policies, row_number() OVER (ORDER BY a, b, claims, "
        f"is_open) - 1 AS history FROM {kinds}) USING (policy) GROUP BY ALL ORDER BY history, "
        "segment"
    )
    if not parts["claims"].any():
        _refuse_no_claims(book)
    histories = parts.groupby("history").agg(
        exposure=("exposure", "sum"),
        claims=("claims", "sum"),
        is_open=("is_open", "max"),
        policies=("policies", "first"),
    )
    limits.enforce("Claims in one history", histories["claims"].max(), limits.CLAIMS_PER_HISTORY)
    return histories.reset_index(drop=True), parts[
        ["history", "segment", "exposure", "claims"]
    ].copy()


def _records(book: Book, cells: str, policies: str) -> Records:
    database = book.database

    def kinds_by(signature: str) -> str:
        return database.table(
            "kinds",
            f"SELECT a, b, claims, is_open, {signature} AS signature, any_value(policy) AS policy, "
            f"sum(weight) AS policies, max(periods) AS periods FROM {policies} GROUP BY ALL",
        )

    kinds = kinds_by("whole")
    is_complete = database.row(f"SELECT sum(periods) FROM {kinds}")[0] <= limits.PERIOD_ROWS
    kinds = database.table(
        "records",
        "SELECT policy, policies, dense_rank() OVER (ORDER BY a, b, claims, is_open) - 1 "
        "AS history, "
        "row_number() OVER (ORDER BY a, b, claims, is_open, signature) - 1 AS record "
        f"FROM {kinds if is_complete else kinds_by('claims_only')}",
    )
    kept = "period, segment, amount, sizes"
    if not is_complete:
        kept = "'nan'::DOUBLE AS period, 0 AS segment, 'nan'::DOUBLE AS amount, sizes[:0] AS sizes"
    columns = "period, segment, ticks, claims, amount, sizes"
    periods = database.table(
        "periods",
        f"SELECT record, hash(hash({columns})) AS key, {columns} FROM (SELECT record, ticks, "
        f"claims, {kept} FROM {cells} JOIN {kinds} USING (policy) "
        f"WHERE {is_complete} OR claims > 0)",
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


def _amount_rows(book: Book, policies: str) -> pd.DataFrame:
    claimants = f"FROM {policies} WHERE claims > 0 AND NOT is_open"
    exact = book.database.frame(
        f"SELECT claims, amount, sum(weight) AS policies {claimants} "
        f"GROUP BY ALL ORDER BY ALL LIMIT {_MOST_EXACT_AMOUNTS + 1}"
    )
    if len(exact) <= _MOST_EXACT_AMOUNTS:
        return exact
    book.notes.append("For the claim-size fit, totals within 0.1% of each other are pooled.")
    # Steps are counted from the largest amount, so that they do not depend on the unit of money.
    (largest,) = book.database.row(f"SELECT max(amount) + 1e-300 {claimants}")
    return book.database.frame(
        "SELECT claims, (min(amount) + max(amount)) / 2 AS amount, sum(weight) AS policies "
        f"{claimants} GROUP BY claims, round(1000 * ln(amount / {largest!r} + 1e-300)) ORDER BY ALL"
    )
