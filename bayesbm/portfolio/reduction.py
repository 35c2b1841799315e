"""From a book's rows to weighted distinct histories, without holding the rows in memory."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, counted
from bayesbm.files import PathLike
from bayesbm.portfolio.book import Book, open_book
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.sources import digest_of
from bayesbm.progress import announce

# Exposure and amounts are summed as integers, so that totals do not depend on the order of rows.
_TICKS_PER_YEAR = 10**10
_TICKS = f"round(exposure * {_TICKS_PER_YEAR})::BIGINT"
_MOST_EXACT_AMOUNTS = 100_000
_FEWER_HISTORIES = "Round the exposures or the tariff, or band the numeric factors."


def read_portfolio(data: PathLike | pd.DataFrame, **options: Any) -> Portfolio:
    """Read a count table or policy-level data from a file, a Parquet folder or a DataFrame.

    The options are those of the command line: `policy`, `period`, `claims`, `exposure`, `amount`,
    `weight`, `tariff`, `factors`, `categorical`, `claims_file`, `sheet`, `encoding`, `decimal`,
    `open_cell` and `drop_invalid`.
    """
    announce("Reading the data")
    settings = DataOptions.of(**options)
    with ThreadPoolExecutor(1) as pool:
        digest = pool.submit(digest_of, data, settings.claims_file)
        with open_book(data, settings) as book:
            portfolio = reduce_book(book)
        portfolio._origin["sha256"] = digest.result()
    return portfolio


def as_portfolio(data: Any) -> Portfolio:
    return data if isinstance(data, Portfolio) else read_portfolio(data)


def reduce_book(book: Book, condition: str = "true") -> Portfolio:
    rows = f"(FROM rows WHERE exposure >= 1e-10 AND weight > 0 AND {condition})"
    joined = "policy" in book.roles and book.first_period < book.last_period
    parts, amounts = _join_periods(book, rows) if joined else _single_rows(book, rows)
    if not parts["claims"].any():
        column = book.roles["claims"]
        raise InputError(
            f'{book.name}, column "{column}": the portfolio has no claims, so nothing to fit.'
        )
    used, parts["segment"] = np.unique(parts["segment"], return_inverse=True)
    parts["exposure"] = parts.pop("ticks") / _TICKS_PER_YEAR
    histories = parts.groupby("history").agg(
        exposure=("exposure", "sum"),
        claims=("claims", "sum"),
        is_open=("is_open", "max"),
        policies=("policies", "first"),
    )
    limits.enforce("Claims in one history", histories["claims"].max(), limits.CLAIMS_PER_HISTORY)
    options = {
        k: v
        for k, v in asdict(book.source.options).items()
        if k not in ("claims_file", "preferred")
    }
    portfolio = Portfolio(
        histories.reset_index(drop=True),
        parts[["history", "segment", "exposure", "claims"]],
        book.segments.iloc[used].reset_index(drop=True),
        _amount_rows(book, amounts) if "amount" in book.roles else None,
        {"name": book.name, "sha256": "", "options": options, "reshaped": book.source.reshaped},
        list(book.notes),
        list(book.warnings),
        pd.DataFrame(sorted(book.set_aside), columns=["line", "reason"]),
    )
    if totals := [line for line, reason in book.set_aside if reason == "totals row"]:
        first = f"{book.source.unit} {totals[0]}"
        portfolio.notes.append(f"{counted(len(totals), 'totals row')} left out (first: {first}).")
    _check_open_cells(portfolio)
    return portfolio


def _single_rows(book: Book, rows: str) -> tuple[pd.DataFrame, str]:
    parts = book.query(
        f"SELECT segment, {_TICKS} AS ticks, claims, is_open, sum(weight) AS policies "
        f"FROM {rows} GROUP BY ALL ORDER BY ALL LIMIT {limits.HISTORIES + 1}"
    )
    limits.enforce("Distinct histories", len(parts), limits.HISTORIES, _FEWER_HISTORIES)
    return parts.assign(history=np.arange(len(parts))), rows


def _join_periods(book: Book, rows: str) -> tuple[pd.DataFrame, str]:
    """Policies are alike when they have the same exposure and claims in every segment.

    Sums weighted by a random 62-bit number for each segment tell that in fixed memory per policy,
    where lists of periods would not spill to disk. One policy of each kind is then looked up.
    """
    # Not DuckDB's hash of the segment: that is close enough to linear for the sums to collide.
    markers = np.random.default_rng(0).integers(1, 2**62, len(book.segments))
    book.con.register("markers", pd.DataFrame({"segment": range(len(markers)), "marker": markers}))
    marker = "marker::HUGEINT" if len(markers) > 1 else "1"
    weighted = "weight" in book.roles
    book.con.execute(
        f"CREATE OR REPLACE TABLE policies AS SELECT policy, "
        f"sum({_TICKS} * {marker}) AS exposures, "
        f"sum(claims * {marker}) AS counts, sum(claims)::BIGINT AS claims, "
        "sum(amount::DECIMAL(30, 8))::DOUBLE AS amount, max(weight) AS weight"
        f"{', min(weight) AS least' * weighted} "
        f"FROM {rows} JOIN markers USING (segment) GROUP BY policy"
    )
    if weighted and len(uneven := book.query("SELECT policy FROM policies WHERE least < weight")):
        raise InputError(
            f'{book.name}, column "{book.roles["weight"]}": the weight changes between the periods '
            f"of {counted(len(uneven), 'policy', 'policies')}, such as {uneven['policy'].min()}."
        )
    book.con.execute(
        "CREATE OR REPLACE TABLE kinds AS SELECT any_value(policy) AS policy, "
        "sum(weight) AS policies, exposures, counts FROM policies GROUP BY exposures, counts"
    )
    kinds = book.query("SELECT count(*) FROM kinds").iloc[0, 0]
    limits.enforce("Distinct histories", kinds, limits.HISTORIES, _FEWER_HISTORIES)
    parts = book.query(
        "SELECT dense_rank() OVER (ORDER BY counts, exposures) - 1 AS history, "
        f"segment, sum({_TICKS})::DOUBLE AS ticks, sum(claims)::BIGINT AS claims, "
        f"false AS is_open, policies FROM {rows} JOIN kinds USING (policy) "
        "GROUP BY counts, exposures, segment, policies ORDER BY history, segment"
    )
    return parts, "policies"


def _amount_rows(book: Book, policies: str) -> pd.DataFrame:
    claimants = f"FROM {policies} WHERE claims > 0" + " AND NOT is_open" * (policies != "policies")
    exact = book.query(
        f"SELECT claims, amount, sum(weight) AS policies {claimants} "
        f"GROUP BY ALL ORDER BY ALL LIMIT {_MOST_EXACT_AMOUNTS + 1}"
    )
    if len(exact) <= _MOST_EXACT_AMOUNTS:
        return exact
    book.notes.append("For the claim-size fit, totals within 0.1% of each other are pooled.")
    return book.query(
        "SELECT claims, (min(amount) + max(amount)) / 2 AS amount, sum(weight) AS policies "
        f"{claimants} GROUP BY claims, round(1000 * ln(amount + 1e-300)) ORDER BY ALL"
    )


def _check_open_cells(portfolio: Portfolio) -> None:
    histories = portfolio.histories
    if histories["is_open"].any() and (histories["claims"][histories["is_open"]] == 0).any():
        raise InputError(
            f'{portfolio._origin["name"]}: an open cell "0+" says nothing about claims.'
        )
