"""The premium of each policy of an open book, a batch at a time."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from bayesbm.book import experience
from bayesbm.errors import InputError, counted
from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.fitting.draws import Draws
from bayesbm.fitting.fit import Fit
from bayesbm.model.structure import LinearTerms
from bayesbm.numerics import Array, around, blocks, evenly_spaced
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.cells.labels import KEY_SEPARATOR
from bayesbm.portfolio.grouping import TICKS, TICKS_PER_YEAR, TOTAL_AMOUNT
from bayesbm.portfolio.reconciliation import Sums
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Net
from bayesbm.progress import working

_BATCH = 250_000
_INTERVAL_DRAWS = 500
# Quadrature holds a few hundred nodes for every policy.
_QUADRATURE_WIDTH = 1000


def _read_policies(book: Book, rates: Array, with_parts: bool) -> Iterator[pa.RecordBatch]:
    """One row a policy, in the order of the file."""

    def batches(is_repeated: str) -> pa.RecordBatchReader:
        query = _policies_query(book, rates, with_parts, is_repeated)
        return book.database.connection.sql(query).to_arrow_reader(_BATCH)

    # Policies with several rows in a period come first, so a book without any needs one pass.
    found = batches(book.repeat_test)
    if not (first := next(found))["is_repeated"][0].as_py():
        return itertools.chain([first], found)
    found.close()
    book.settle_repeats()
    if len(book.segments) > 1 and (unordered := _unordered_policies(book)):
        book.warnings.append(
            f"{book.name}: {counted(unordered, 'policy', 'policies')} changed factors within the "
            "last period, and the later row of the file was taken as current. If rows are not in "
            "the order of time, name their first days with --start."
        )
    return batches("false")


def _unordered_policies(book: Book) -> int:
    latest = "rank() OVER (PARTITION BY policy ORDER BY period DESC, start DESC) = 1"
    mixed = (
        f"SELECT policy FROM (FROM {book.rows} QUALIFY {latest}) "
        "GROUP BY policy HAVING min(segment) < max(segment)"
    )
    return book.database.row(f"SELECT count(*) FROM ({mixed})")[0]


def _policies_query(book: Book, rates: Array, with_parts: bool, is_repeated: str) -> str:
    name = "arg_min(written, line)" if book.spells.is_respelt else book.key
    is_split = book.repeats.exist or book.options.start
    columns = [
        f"{name} AS name, {is_repeated} AS is_repeated, {experience.past_sums()}",
        "max(weight) AS weight" if "weight" in book.roles else "1::DOUBLE AS weight",
        f"arg_max(segment, {'(period, start, line)' if is_split else 'period'}) AS segment",
        f"greatest({TOTAL_AMOUNT}, 0) AS amount"
        if "amount" in book.roles
        else "0::DOUBLE AS amount",
    ]
    if with_parts:
        columns.append(f"list(segment) AS segments, list({TICKS}) AS ticks")
    rows = experience.rated_rows(book, rates)
    order = "is_repeated DESC, min(line)"
    return f"SELECT {', '.join(columns)} FROM {rows} GROUP BY {book.key} ORDER BY {order}"


def _names(book: Book, names: pa.Array) -> tuple[dict[str, pa.Array], dict[str, pa.Array]]:
    """The policy column, and for a policy named by several columns each of them too."""
    columns = book.spells.layout.policy
    if len(columns) < 2:
        return {"policy": names}, {}
    parts = pc.split_pattern(names, KEY_SEPARATOR)
    return {"policy": pc.replace_substring(names, KEY_SEPARATOR, "|")}, {
        f"policy {column.name}": pc.list_element(parts, position)
        for position, column in enumerate(columns)
    }


@dataclass
class Pricer:
    fit: Fit
    segments: pd.DataFrame
    rule: PremiumRule
    sizes: Draws | None
    size_rule: PremiumRule
    level: float | None
    priced: int = 0
    used: Sums = field(default_factory=Sums)

    @cached_property
    def _terms(self) -> LinearTerms:
        return self.fit.structure.terms_of(self.segments)

    def batches(self, book: Book) -> Iterator[pa.Table]:
        rates = np.exp(self.fit.structure.log_levels_at(self.fit.centre, self._terms))
        policies = _read_policies(book, rates, self.level is not None)
        return self._tables(book, policies, rates)

    def _tables(
        self, book: Book, policies: Iterator[pa.RecordBatch], rates: Array
    ) -> Iterator[pa.Table]:
        # The number of policies is not known before the last, but their exposure is.
        with working("Pricing", book.census["exposure"].sum() or 1.0) as report:
            for batch in policies:
                yield self._table(book, batch, rates)
                report(self.used.exposure)

    def _table(self, book: Book, batch: pa.RecordBatch, rates: Array) -> pa.Table:
        weight = batch["weight"].to_numpy()
        sums = ((weight * batch[n].to_numpy()).sum() for n in ("years", "past_claims", "amount"))
        self.priced += len(batch)
        self.used += Sums(0, weight.sum(), *sums)
        name, parts = _names(book, batch["name"])
        return pa.table(name | self._price(batch, rates) | parts)

    def _price(self, batch: pa.RecordBatch, rates: Array) -> dict[str, Array]:
        years, expected, claims, amount, segment = (
            batch[name].to_numpy()
            for name in ("years", "expected", "past_claims", "amount", "segment")
        )
        past = History(years[:, None], claims[:, None], amount[:, None])
        sizes = self.sizes.centre if self.sizes else None
        base, premium = self._premiums(
            self.fit.centre[None], rates[segment, None], expected[:, None], past, sizes
        )
        found = {"base_rate": base, "relativity": 100 * premium / base, "premium": premium}
        found |= {"years": years, "claims": claims}
        return found | (self._intervals(batch, past, self.level) if self.level else {})

    def _premiums(
        self, vectors: Array, rate: Array, expected: Array, past: History, sizes: Family | None
    ) -> tuple[Array, Array]:
        """The newcomer's premium and the policy's own; every argument has one row a policy."""
        level = experience.past_level(expected, past.years, rate)
        model = self.fit.structure.model(vectors, rate, level)
        # Years at other a priori rates count as so many years at the current one.
        parts = [(self.rule, model, History(expected / rate, past.claims, past.amount))]
        if sizes:
            parts.append((self.size_rule, sizes, past))
        both = np.ones((2, len(rate)))
        for rule, own, history in parts:
            closed = isinstance(rule.collective, Net) and rule.risk(own, history).curve.line
            for rows in blocks(len(rate), 8 if closed else _QUADRATURE_WIDTH):
                cells = history[rows]
                fresh = History(*(0 * part for part in (cells.years, cells.claims, cells.amount)))
                for total, known in zip(both, (fresh, cells), strict=True):
                    values, risk = rule.premiums(own.take(rows), known)
                    if np.isnan(values).any():
                        need = next(iter(risk.unmet), "an integral that converges")
                        raise InputError(
                            f"Some policies have no premium with {rule}: it needs {need}."
                        )
                    total[rows] *= values[:, 0]
        return both[0], both[1]

    def _intervals(self, batch: pa.RecordBatch, past: History, level: float) -> dict[str, Array]:
        """Bounds on the relativity and the premium over draws of the fitted parameters."""
        vectors = self.fit.draws[evenly_spaced(len(self.fit.draws), _INTERVAL_DRAWS)]
        count, lists = len(vectors), batch["segments"]
        layout = (lists.values.to_numpy(), lists.offsets.to_numpy())
        ticks = sparse.csr_array(
            (batch["ticks"].values.to_numpy(), *layout), (len(batch), len(self.segments)), copy=True
        )
        ticks.sum_duplicates()
        segment = batch["segment"].to_numpy()
        first, position = _alike(segment, past, ticks)
        ends = np.empty((2, 2, len(first)))
        for part in blocks(len(first), count * (8 + vectors.shape[1])):
            rows = first[part]
            # A continuous tariff has too many segments to rate them all under every draw.
            needed = np.union1d(ticks[rows].indices, segment[rows])
            rates = np.exp(self.fit.structure.log_levels_at(vectors, self._terms, needed)).T
            draw = np.tile(np.arange(count), len(rows))
            sizes = self.sizes.model.take(draw * len(self.sizes) // count) if self.sizes else None
            base, premium = self._premiums(
                vectors[draw],
                rates[np.searchsorted(needed, segment[rows])].reshape(-1, 1),
                (ticks[rows][:, needed] @ rates / TICKS_PER_YEAR).reshape(-1, 1),
                past[rows.repeat(count)],
                sizes,
            )
            values = np.stack([100 * premium / base, premium]).reshape(2, -1, count)
            ends[:, :, part] = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=-1)
            if self.fit.is_point:
                ends[:, :, part] = around(ends[:, :, part], values[..., 0])
        (lower, premium_lower), (upper, premium_upper) = ends[:, :, position]
        return {
            "lower": lower,
            "upper": upper,
            "premium_lower": premium_lower,
            "premium_upper": premium_upper,
        }


def _alike(segment: Array, past: History, ticks: sparse.csr_array) -> tuple[Array, Array]:
    """The first policy of each kind, and each policy's kind.

    Policies are of a kind only if all that their prices depend on is equal: the segment, the claims
    and their amount, and the exposure in every segment.
    """
    totals = np.column_stack([segment, past.claims, past.amount])
    keys = [
        own.tobytes() + ticks.indices[start:stop].tobytes() + ticks.data[start:stop].tobytes()
        for own, start, stop in zip(totals, ticks.indptr[:-1], ticks.indptr[1:], strict=True)
    ]
    position = pd.factorize(np.array(keys, object))[0]
    return np.unique(position, return_index=True)[1], position
