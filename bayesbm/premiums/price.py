"""Next year's premium for every policy of a book."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from bayesbm.errors import InputError, check_choice, check_level, counted
from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.files import PathLike, protect_inputs
from bayesbm.inference.draws import Draws, draws_of, open_model
from bayesbm.inference.fit import Fit
from bayesbm.numerics import Array, blocks, evenly_spaced
from bayesbm.portfolio.book import Book, open_book
from bayesbm.premiums import experience
from bayesbm.premiums.premium import Pricing
from bayesbm.premiums.price_files import check_suffix, write_prices
from bayesbm.premiums.principles import Net, Principle
from bayesbm.progress import announce
from bayesbm.result import Result

_BATCH = 250_000
_INTERVAL_DRAWS = 500
# Quadrature holds a few hundred nodes for every policy.
_QUADRATURE_WIDTH = 1000
_PREVIEW = 20


def price(
    fit: Any,
    data: Any,
    out: PathLike | None = None,
    *,
    principle: Principle | str = "net",
    collective: Principle | str = "net",
    severity: bool = True,
    severity_principle: Principle | str | None = None,
    severity_collective: Principle | str | None = None,
    intervals: bool = False,
    level: float = 0.95,
    unseen: str = "error",
    **options: Any,
) -> Result:
    """One row a policy: premium = base_rate × relativity / 100, at the fit's estimate.

    A policy keeps the factors of its latest row, so a row with no exposure can state next year's.
    With `out` (.csv, .parquet or .xlsx) the rows are streamed there; only the first come back.
    """
    check_level(level)
    check_choice("treatment of unseen levels", unseen, ("error", "base"))
    fitted = open_model(fit)
    if not (isinstance(fitted, Fit) and fitted._structure.family.outcome.counts):
        raise InputError("Pricing needs a fit of claim counts. Make one with `bayesbm fit --out`.")
    if out is not None:
        check_suffix(Path(out))
        inputs = (fit, data, options.get("claims_file"))
        protect_inputs([Path(out)], [path for path in inputs if isinstance(path, str | Path)])
    pricing = Pricing.of(principle, collective)
    sizes = draws_of(fitted, counts=False) if severity and fitted.severity else None
    if not sizes and (severity_principle or severity_collective):
        raise InputError("A severity principle was given, but no claim sizes are being priced.")
    result = Result("Premiums by policy", pd.DataFrame(), warnings=list(fitted.warnings))
    if not sizes:
        options["amount"] = options.get("amount") or "none"
    announce("Reading the policies")
    with open_book(data, experience.options_like_fit(fitted, options)) as book:
        segments = _checked_segments(fitted, book, sizes, unseen, result.warnings)
        size_pricing = pricing.for_sizes(severity_principle, severity_collective)
        pricer = _Pricer(
            fitted, segments, pricing, sizes, size_pricing, level if intervals else None
        )
        announce("Pricing")
        batches = pricer.batches(book)
        result.warnings += book.warnings + (sizes.warnings if sizes else [])
        result.warnings = list(dict.fromkeys(result.warnings))
        if out is None:
            result._frame = pa.concat_tables(batches).to_pandas()
        else:
            result._frame = write_prices(Path(out), batches, result.warnings).head(_PREVIEW)
    unit = "money" if sizes else "claims"
    result.notes = [
        *book.notes[:1],
        f"{counted(pricer.priced, 'policy', 'policies')} priced in {unit} a year, with {pricing}."
        + f" All are in {Path(out or '').name}; the first are shown." * (out is not None),
    ]
    if book.set_aside:
        result.tables["set aside"] = pd.DataFrame(
            sorted(book.set_aside), columns=["line", "reason"]
        )
    return result


def _checked_segments(
    fit: Fit, book: Book, sizes: Draws | None, unseen: str, warnings: list[str]
) -> pd.DataFrame:
    if "weight" in book.roles and "policy" not in book.roles:
        raise InputError(f"{book.name} is a count table. Pricing needs rows of policies.")
    if sizes and "amount" not in book.roles:
        raise InputError(
            f"The fit prices claim sizes, but {book.name} has no amounts. "
            "Name them with --amount, or price the frequency alone with --no-severity."
        )
    if "exposure" not in book.roles and fit.portfolio._origin["options"]["exposure"]:
        warnings.append(f"The fit had exposures, but {book.name} has none: each row is one year.")
    if "policy" not in book.roles:
        warnings.append(f"{book.name} has no policy column, so policies are named by their row.")
    segments = experience.fitted_segments(fit, book)
    if message := experience.describe_unseen(fit, book, segments):
        if unseen == "error":
            raise InputError(f"{message} Recode them, or use the base level with --unseen base.")
        warnings.append(f"{message} They are priced at the base level, as asked.")
    return fit._structure.design.at_base_levels(segments)


@dataclass
class _Pricer:
    fit: Fit
    segments: pd.DataFrame
    pricing: Pricing
    sizes: Draws | None
    size_pricing: Pricing
    level: float | None
    priced: int = 0

    def batches(self, book: Book) -> Iterator[pa.Table]:
        structure = self.fit._structure
        rates = np.exp(structure.log_levels(self.fit._centre, self.segments))
        experience.register_rates(book, rates)
        columns = f"{experience.PAST}, arg_max(segment, period) AS segment"
        if self.sizes:
            columns += ", sum(amount::DECIMAL(18, 4))::DOUBLE AS amount"
        if self.level:
            columns += ", list(segment) AS segments, list(exposure) AS exposures"
        key = "policy" if "policy" in book.roles else "line"
        rows = "rows"
        if key == "line" and not book.in_memory:
            rows = (
                f"(SELECT *, row_number() OVER () + {book.source.first_line - 1} AS line FROM rows)"
            )
        reader = book.con.sql(
            f"SELECT {key} AS policy, {columns} FROM {rows} JOIN rates USING (segment) "
            f"GROUP BY {key} {'ORDER BY min(line)' * book.in_memory}"
        ).to_arrow_reader(_BATCH)
        for batch in reader:
            self.priced += len(batch)
            yield pa.table({"policy": batch["policy"], **self._price(batch, rates)})

    def _price(self, batch: pa.RecordBatch, rates: Array) -> dict[str, Array]:
        years, expected, claims, segment = (
            batch[name].to_numpy() for name in ("years", "expected", "claims", "segment")
        )
        amount = batch["amount"].to_numpy() if self.sizes else np.zeros(len(batch))
        past = History(years[:, None], claims[:, None], amount[:, None])
        sizes = self.sizes.centre if self.sizes else None
        base, premium = self._premiums(
            self.fit._centre[None], rates[segment, None], expected[:, None], past, sizes
        )
        found = {"base_rate": base, "relativity": 100 * premium / base, "premium": premium}
        found |= {"years": years, "claims": claims}
        return found | (self._intervals(batch, past, self.level) if self.level else {})

    def _premiums(
        self, vectors: Array, rate: Array, expected: Array, past: History, sizes: Family | None
    ) -> tuple[Array, Array]:
        """The newcomer's premium and the policy's own; every argument has one row a policy."""
        level = experience.past_level(expected, past.years, rate)
        model = self.fit._structure.model(vectors, rate, level)
        # Years at other a priori rates count as so many years at the current one.
        parts = [(self.pricing, model, History(expected / rate, past.claims, past.amount))]
        parts += [(self.size_pricing, sizes, past)] if sizes else []
        both = np.ones((2, len(rate)))
        for pricing, own, history in parts:
            closed = isinstance(pricing.collective, Net) and pricing.risk(own, history).curve.line
            for rows in blocks(len(rate), 8 if closed else _QUADRATURE_WIDTH):
                cells = history[rows]
                fresh = History(*(0 * part for part in (cells.years, cells.claims, cells.amount)))
                for total, known in zip(both, (fresh, cells), strict=True):
                    values, risk = pricing.premiums(own.take(rows), known)
                    if np.isnan(values).any():
                        need = next(iter(risk.unmet), "an integral that converges")
                        raise InputError(
                            f"Some policies have no premium with {pricing}: it needs {need}."
                        )
                    total[rows] *= values[:, 0]
        return both[0], both[1]

    def _intervals(self, batch: pa.RecordBatch, past: History, level: float) -> dict[str, Array]:
        """Bounds on the relativity and the premium over draws of the fitted parameters."""
        vectors = self.fit._draws[evenly_spaced(len(self.fit._draws), _INTERVAL_DRAWS)]
        count, lists = len(vectors), batch["segments"]
        exposures = sparse.csr_array(
            (
                batch["exposures"].values.to_numpy(),
                lists.values.to_numpy(),
                lists.offsets.to_numpy(),
            ),
            (len(batch), len(self.segments)),
        )
        rates = np.exp(self.fit._structure.log_levels(vectors, self.segments)).T
        segment = batch["segment"].to_numpy()
        # Policies that agree under two draws have the same history, and are computed once.
        keys = np.column_stack(
            [segment, past.claims, past.amount, (exposures @ rates[:, :2]).round(12)]
        )
        _, first, position = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        ends = np.empty((2, 2, len(first)))
        for part in blocks(len(first), count * (8 + vectors.shape[1])):
            rows = first[part]
            draw = np.tile(np.arange(count), len(rows))
            sizes = self.sizes.model.take(draw * len(self.sizes) // count) if self.sizes else None
            base, premium = self._premiums(
                vectors[draw],
                rates[segment[rows]].reshape(-1, 1),
                (exposures[rows] @ rates).reshape(-1, 1),
                past[rows.repeat(count)],
                sizes,
            )
            values = np.stack([100 * premium / base, premium]).reshape(2, -1, count)
            ends[:, :, part] = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=-1)
        (lower, premium_lower), (upper, premium_upper) = ends[:, :, position.ravel()]
        return {
            "lower": lower,
            "upper": upper,
            "premium_lower": premium_lower,
            "premium_upper": premium_upper,
        }
