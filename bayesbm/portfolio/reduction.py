"""From a book's rows to weighted distinct histories, without holding the rows in memory."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.portfolio.book import Book, open_book
from bayesbm.portfolio.database import exact_sum
from bayesbm.portfolio.grouping import HISTORY, TICKS_PER_YEAR, cells_of, policies_of, records_of
from bayesbm.portfolio.layouts.aggregation import check_policyholders
from bayesbm.portfolio.layouts.totals import ROWS_AGAINST_CHANCE
from bayesbm.portfolio.listings.delays import reported_by_delays
from bayesbm.portfolio.notes import storable_selection
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.reconciliation import Sums, summary_of
from bayesbm.portfolio.sources import Source, digest_of, evaluated
from bayesbm.progress import announce

_MOST_EXACT_AMOUNTS = 100_000
_FEWER_HISTORIES = "Round the exposures or the tariff, or band the numeric factors."


def read_portfolio(data: Source, **options: object) -> Portfolio:
    """Read a count table or policy-level data from a file, a Parquet folder or a table in memory.

    Parameters
    ----------
    data : path or table
        A CSV file, which may be compressed; a workbook; a Parquet file or folder; a Feather, Stata,
        SAS, SPSS or R file; a pandas or Polars frame, an Arrow table or a DuckDB relation.
    **options
        How to read it. Columns are guessed from the header where they are not named, and "none"
        turns a guess off.

        policy, period, claims, exposure, amount, weight, tariff : str
            The columns with a policy's name (or a list of them), the year or date, the number of
            claims, the time insured, the claims' amount, the number of policies in a row, and an
            existing a priori rate.
        start, end : str
            The columns with the first day and the end of cover, which give the exposure.
        exposure_unit : {"years", "months", "days"}
        end_is : {"last-day", "day-after"}
        as_at : date or str
            The last day of the data, at which cover in force is cut.
        year_starts : str
            The first day of the policy year, as "07-01".
        amount_is : {"total", "average"}
        reported, paid : str or dict
            For years that are not complete, the share of their claims that is reported, and the
            share of those claims' cost that the amounts hold, as "2023=95%,2024=80%". "all" says
            that every year is complete.
        factors, categorical : list of str
            The rating factors, where "a:b" crosses two; and those whose numbers are labels.
        bands, only : dict
            Factors in bands, as {"age": [25, 35, 60]}; the rows to keep, as {"cover": "TPL"}.
        blank_level : str
            The level that a factor's empty cells form.
        claims_file : path or table
            A listing of claims or payments, joined by policy and date.
        claims_sheet, claim_id, claim_count, claim_date : str
            The listing's sheet, and its columns with a claim's name, count and date.
        negatives : {"recoveries", "claims"}
            What the listing's negative amounts are.
        sheet, encoding, decimal, date_order : str
            A workbook's sheet, the code page, the decimal mark, and "dmy" or "mdy".
        open_cell : {"tail", "exact"}
            How to read a count such as 8+.
        repeats : {"add", "drop"}
            For rows that overfill a policy's period.
        totals : {"keep", "drop"}
            For rows that are labelled as totals.
        drop_unmatched, drop_invalid : bool
            Leave out listed claims that no policy row covers; leave out invalid rows.

    Returns
    -------
    Portfolio
        The distinct `histories`, with `notes`, `warnings`, `set_aside` and `reconciliation`.

    Examples
    --------
    >>> import bayesbm as bm
    >>> book = bm.simulate(bm.PoissonGamma(shape=2, rate=8), policies=500, years=2)
    >>> portfolio = bm.read_portfolio(book, policy="policy", period="period", claims="claims")
    >>> print(int(portfolio.policies), int(portfolio.exposure))
    500 1000
    """
    with open_portfolio(data, DataOptions.of(**options)) as (_, portfolio):
        return portfolio


@contextmanager
def open_portfolio(data: Source, options: DataOptions) -> Iterator[tuple[Book, Portfolio]]:
    """Read a portfolio, and keep its book open for what needs the rows themselves."""
    announce("Reading the data")
    data = evaluated(data)
    if options.claims_file is not None:
        options = replace(options, claims_file=evaluated(options.claims_file))
    with ThreadPoolExecutor(1) as pool:
        digest = pool.submit(digest_of, data, options.claims_file)
        with open_book(data, options) as book:
            book.prepare_for_fitting()
            portfolio, used = reduce_book(book)
            portfolio.reconciliation, portfolio.set_aside = book.reconcile(used)
            if estimate := reported_by_delays(book):
                portfolio.origin["reported_by_delays"] = estimate
                portfolio.notes.append(
                    "By the delays from accident to report, the latest claims are not all known. "
                    f"The listing suggests --reported {estimate}."
                )
            portfolio.notes.append(summary_of(portfolio.reconciliation))
            portfolio.origin["sha256"] = digest.result()
            yield book, portfolio


def as_portfolio(data: Portfolio | Source) -> Portfolio:
    return data if isinstance(data, Portfolio) else read_portfolio(data)


def reduce_book(book: Book, condition: str = "true") -> tuple[Portfolio, Sums]:
    """Return the rows that meet the condition as a portfolio, and the sums of what it holds."""
    if not book.census["claims"].any():
        _refuse_no_claims(book)
    warnings = book.warnings + check_policyholders(book.spells, book.census)
    cells = cells_of(book, condition)
    policies = policies_of(book, cells)
    histories, parts = _histories(book, cells, policies)
    used, parts["segment"] = np.unique(parts["segment"], return_inverse=True)
    records = records_of(book, cells, policies)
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
        records=records,
    )
    if not records.is_complete:
        portfolio.notes.append("In so large a book, only the periods with claims are kept apart.")
    if (histories["claims"][histories["is_open"]] == 0).any():
        raise InputError(f'{book.name}: an open cell "0+" says nothing about claims.')
    _refuse_total_as_policy(book, portfolio)
    (amount,) = book.database.row(f"SELECT {exact_sum('weight * amount')} FROM {policies}")
    exposure = portfolio.exposure + book.unreported_exposure(condition)
    return portfolio, Sums(0, portfolio.policies, exposure, portfolio.claims, amount)


def _refuse_total_as_policy(book: Book, portfolio: Portfolio) -> None:
    """Refuse a policy with exactly half of all claims, as it may be totals named "All"."""
    most = portfolio.histories["claims"].max()
    is_half = 2 * most == portfolio.claims and min(most, portfolio.policies) > ROWS_AGAINST_CHANCE
    if is_half and book.options.totals != "keep":
        raise InputError(
            f"{book.name}: one policy has {most:,} claims, exactly as many as all the others. "
            "If its rows are totals, label them Total. If they are data, give --totals keep."
        )


def _refuse_no_claims(book: Book) -> None:
    source = book.roles["claims"]
    place = f"{book.name}, column {source}" if source.startswith('"') else book.name
    raise InputError(f"{place}: the portfolio has no claims, so nothing to fit.")


def _histories(book: Book, cells: str, policies: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the distinct histories, and their parts by segment.

    Policies share a history when they have the same exposure and claims in every segment.
    """
    kinds = book.database.table(
        "kinds",
        f"SELECT {HISTORY}, any_value(policy) AS policy, sum(weight) AS policies "
        f"FROM {policies} GROUP BY ALL",
    )
    (count,) = book.database.row(f"SELECT count(*) FROM {kinds}")
    limits.enforce("Distinct histories", count, limits.HISTORIES, _FEWER_HISTORIES)
    numbered = f"SELECT *, row_number() OVER (ORDER BY {HISTORY}) - 1 AS history FROM {kinds}"
    parts = book.database.frame(
        f"SELECT history, segment, sum(ticks)::DOUBLE / {TICKS_PER_YEAR} AS exposure, "
        "sum(cell.claims)::BIGINT AS claims, bool_or(cell.is_open) AS is_open, policies "
        f"FROM {cells} AS cell JOIN ({numbered}) USING (policy) "
        "GROUP BY ALL ORDER BY history, segment"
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
    return histories.reset_index(drop=True), parts.drop(columns=["is_open", "policies"])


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
