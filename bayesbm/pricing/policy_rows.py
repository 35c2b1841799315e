"""One row for each policy of an open book, with all that its price depends on."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from bayesbm.errors import counted
from bayesbm.numerics import Array
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.cells.labels import KEY_SEPARATOR
from bayesbm.portfolio.census import TARIFF
from bayesbm.portfolio.database import exact_sum
from bayesbm.portfolio.grouping import OBSERVED_TICKS, TOTAL_AMOUNT
from bayesbm.portfolio.in_force import in_force
from bayesbm.portfolio.layouts.earlier_output import kept_heading
from bayesbm.pricing import experience
from bayesbm.pricing.size_pricing import SizePricing
from bayesbm.pricing.timeline import Timeline

_BATCH = 250_000


@dataclass(frozen=True)
class PolicyRows:
    book: Book
    rates: Array
    timeline: Timeline
    sizes: SizePricing | None
    # Whether to list each policy's segments by year, with its exposure in each.
    with_parts: bool
    # Further aggregates of a policy's rows, as SQL.
    extra: Sequence[str] = ()

    def read(self) -> Iterator[pa.RecordBatch]:
        """Return batches with one row a policy, in the order of the file."""
        book = self.book

        def batches(is_repeated: str) -> pa.RecordBatchReader:
            return book.database.connection.sql(self._query(is_repeated)).to_arrow_reader(_BATCH)

        # Policies with several rows in a period come first, so a book without any needs one pass.
        reader = batches(book.repeat_test)
        if not (first := next(reader))["is_repeated"][0].as_py():
            return itertools.chain([first], reader)
        reader.close()
        book.settle_repeats()
        if len(book.segments) > 1 and (unordered := _unordered_policies(book)):
            book.warnings.append(
                f"{book.name}: {counted(unordered, 'policy', 'policies')} changed factors within "
                "the last period, and the later row of the file was taken as current. If rows are "
                "not in the order of time, name their first days with --start."
            )
        return batches("false")

    def _query(self, is_repeated: str) -> str:
        book, sizes = self.book, self.sizes
        columns = [
            *identity_columns(book),
            f"{book.key} AS owner, {is_repeated} AS is_repeated, {experience.past_sums()}",
            f"{TOTAL_AMOUNT if 'amount' in book.roles else '0::DOUBLE'} AS amount",
        ]
        columns += [f"{sql} AS {name}" for name, sql in self.timeline.sums().items()]
        columns += [f"{in_force(book)} AS is_in_force", *self.extra]
        if self.with_parts:
            cell = f"segment::BIGINT * {len(self.timeline.years)} + year"
            columns.append(f"list({cell}) AS cells, list({OBSERVED_TICKS}) AS ticks")
        if sizes:
            columns.append(f"sum({experience.EXPECTED_CLAIMS} * level) AS expected_levels")
        rows = experience.rated_rows(book, self.rates, sizes.priced_levels if sizes else None)
        rows = self.timeline.dated(rows)
        policies = f"({book.by_policy(columns, rows)})"
        kept = "* EXCLUDE (owner, first_line)"
        if sizes and sizes.risk.needs_rows:
            policies += (
                " LEFT JOIN (SELECT owner, sum(cost) AS cost, "
                "sum(size_claims)::BIGINT AS size_claims, "
                f"{exact_sum('size_amount')} AS size_amount FROM {sizes.experience_rows(book)} "
                "GROUP BY owner) USING (owner)"
            )
        return f"SELECT {kept} FROM {policies} ORDER BY is_repeated DESC, first_line"


def identity_columns(book: Book) -> list[str]:
    """Return SQL aggregates for a policy's first line, name, weight and current segment."""
    is_split = book.repeats.exist or book.options.start
    segment = f"arg_max(segment, {'(period, start, line)' if is_split else 'period'})"
    return [
        "min(line) AS first_line",
        f"{'arg_min(written, line)' if book.spells.is_respelt else book.key} AS name",
        f"{'max(weight)' if 'weight' in book.roles else '1::DOUBLE'} AS weight",
        f"{segment if len(book.segments) > 1 else 0} AS segment",
    ]


def _unordered_policies(book: Book) -> int:
    latest = "rank() OVER (PARTITION BY policy ORDER BY period DESC, start DESC) = 1"
    mixed = (
        f"SELECT policy FROM (FROM {book.rows} QUALIFY {latest}) "
        "GROUP BY policy HAVING min(segment) < max(segment)"
    )
    return book.database.row(f"SELECT count(*) FROM ({mixed})")[0]


def policy_names(book: Book, names: pa.Array) -> tuple[dict[str, pa.Array], dict[str, pa.Array]]:
    """Return the policy column, and the separate columns of a key that has several."""
    columns = book.spells.layout.policy
    if len(columns) < 2:
        return {"policy": names}, {}
    key_values = pc.split_pattern(names, KEY_SEPARATOR)
    return {"policy": pc.replace_substring(names, KEY_SEPARATOR, "|")}, {
        f"policy {column.name}": pc.list_element(key_values, position)
        for position, column in enumerate(columns)
    }


def kept_tariff(book: Book, batch: pa.RecordBatch, written: Iterable[str]) -> dict[str, Array]:
    """Return {new heading: each policy's given tariff} if its heading is among `written`.

    This keeps an output column from replacing the book's tariff. Otherwise the result is empty.
    """
    heading = kept_heading(book.spells.layout.column("tariff"), written)
    return (
        {heading: book.segments[TARIFF].to_numpy()[batch["segment"].to_numpy()]} if heading else {}
    )
