"""Next year's class and relativity for each policy of an open book, a batch at a time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesbm.numerics import Array
from bayesbm.portfolio.census import TARIFF
from bayesbm.portfolio.reconciliation import Sums
from bayesbm.pricing.policy_rows import kept_tariff, policy_names
from bayesbm.pricing.pricer import Beliefs, Pricer, weights_in_force
from bayesbm.progress import working
from bayesbm.renewal.counting import Counted
from bayesbm.renewal.headings import NEXT, OR, REBASE, delayed_roles
from bayesbm.renewal.impact import Changes, Impact
from bayesbm.renewal.outlook import Outlook
from bayesbm.renewal.policy_years import PolicyYears
from bayesbm.renewal.replay import Moves, Replay
from bayesbm.scales.rulebook import Rulebook
from bayesbm.table_files import as_text


@dataclass(frozen=True)
class Terms:
    """The rules of this year and of the next, with the premiums that are to be charged."""

    old: Rulebook
    new: Rulebook
    # For each state of the old rules, that of the new.
    moved: Array
    max_increase: float | None
    # Next year's premiums as a multiple of those that the rules state.
    multiple: float

    @property
    def has_premiums(self) -> bool:
        return self.old.premiums is not None and self.new.premiums is not None


@dataclass
class Totals:
    """Sums over the policies. Incomes are a priori premiums times relativities."""

    # Policies and their a priori premiums by old state: before the year's claims, and after.
    policies: Array
    before: Array
    after: Array
    rows: int = 0
    # The income now of those whose relativity was read, and their a priori premiums by state.
    paid: float = 0.0
    paying: Array | float = 0.0
    expected_cost: float = 0.0
    capped: float = 0.0
    forgone: float = 0.0
    lapsed: int = 0
    # This year's and next year's income of the policies in force.
    income_in_force: Array = field(default_factory=lambda: np.zeros(2))
    unsure: int = 0
    assumed: int = 0
    seen: int = 0
    unruly: int = 0
    # Policies with claims that wait for the next renewal, with too little cover for a bonus, and
    # with a late claim that an earlier renewal had counted at once.
    delayed: int = 0
    short: int = 0
    counted_early: int = 0
    # The a priori premiums (`base`) by state `before` and `after`, and by any relativity that is
    # `paid` now. Only a survey for a cap fills it.
    paths: list[pd.DataFrame] = field(default_factory=list)
    used: Sums = field(default_factory=Sums)

    def income_now(self, premiums: Array) -> float:
        return float((self.before - self.paying) @ premiums) / 100 + self.paid


@dataclass
class Tally:
    totals: Totals
    impact: Impact | None
    outlook: Outlook | None


@dataclass
class _Batch:
    rows: pa.RecordBatch
    moves: Moves
    claims: Counted
    weight: Array
    base: Array
    # NaN where a policy pays its class's relativity.
    paid: Array | None
    # Both are None without a fit, and in a survey.
    prices: dict[str, Array] | None
    beliefs: Beliefs | None

    def paths(self) -> pd.DataFrame:
        paid = np.nan if self.paid is None else self.paid
        keys = {"before": self.moves.before, "after": self.moves.after, "paid": paid}
        policies = pd.DataFrame(keys | {"base": self.weight * self.base})
        return policies.groupby(list(keys), as_index=False, dropna=False).sum()


@dataclass
class Renewer:
    years: PolicyYears
    replay: Replay
    pricer: Pricer | None

    def empty_totals(self) -> Totals:
        return Totals(*np.zeros((3, len(self.years.classed.rules.moves))))

    def survey(self, with_paths: bool) -> Totals:
        """Return the book's totals, for terms that depend on them. Nothing is written."""
        totals = self.empty_totals()
        for batch in self._batches(totals, "Summing the premiums", with_prices=False):
            if with_paths:
                totals.paths.append(batch.paths())
        return totals

    def renewed(self, terms: Terms, tally: Tally, for_csv: bool) -> Iterator[pa.Table]:
        """Yield the renewed policies in batches. `tally` is complete only after the last batch."""
        old, new, book = terms.old, terms.new, self.years.classed.book
        labels, new_labels = _labels(old, for_csv), _labels(new, for_csv)
        for batch in self._batches(tally.totals, "Renewing", with_prices=True):
            moves, (name, key_columns) = batch.moves, policy_names(book, batch.rows["name"])
            position, state = moves.before // old.memory_size, terms.moved[moves.after]
            columns: dict[str, Array | pa.Array] = {
                "class": labels.take(position),
                "next_class": new_labels.take(state // new.memory_size),
            }
            now, uncapped, following = _relativities(terms, batch, state)
            change = following / now - 1
            columns |= {"relativity": now, "next_relativity": following, "change": change}
            in_force = weights_in_force(batch.rows) * batch.base
            tally.totals.income_in_force += np.array([now, following]) @ in_force / 100
            if terms.max_increase is not None:
                columns["uncapped_relativity"] = uncapped
                tally.totals.capped += float(batch.weight @ (uncapped > following))
                tally.totals.forgone += (
                    float(batch.weight * batch.base @ (uncapped - following)) / 100
                )
            if batch.prices or TARIFF in book.segments:
                columns |= {"base_rate": batch.base, "premium": batch.base * following / 100}
            columns |= {"expected_cost": batch.prices["premium"]} if batch.prices else {}
            furthest = new.memory_values(terms.moved[moves.furthest])
            for memory, values in new.memory_values(state).items():
                columns[NEXT + memory] = values.astype(np.int32)
                columns[NEXT + memory + OR] = furthest[memory].astype(np.int32)
            columns |= (
                {NEXT + REBASE: np.full(len(state), terms.multiple)} if terms.multiple != 1 else {}
            )
            columns |= {"assumed": moves.is_assumed} if old.memories else {}
            if self.years.counting.has_delayed_claims:
                delayed = zip(delayed_roles(old), batch.claims.delayed, strict=True)
                columns |= {NEXT + role: counts.astype(np.int32) for role, counts in delayed}
            # Without a fit the base rate is the tariff itself, and may be read as that again.
            results = [name for name in columns if batch.prices or name != "base_rate"]
            columns |= kept_tariff(book, batch.rows, results)
            if not terms.has_premiums:
                columns = {k: pa.array(column, from_pandas=True) for k, column in columns.items()}
            table = pa.table(name | columns | key_columns)
            if tally.impact:
                segment = batch.rows["segment"].to_numpy()
                changes = Changes(
                    batch.weight, batch.base, position, segment, now, following, change
                )
                tally.impact.add(changes, table)
            if tally.outlook and batch.beliefs:
                tally.outlook.add(*batch.beliefs, moves, batch.weight, batch.base)
            yield table

    def _batches(self, totals: Totals, task: str, with_prices: bool) -> Iterator[_Batch]:
        """Yield each batch after adding it to `totals`. Base rates come even without prices."""
        book, pricer = self.years.classed.book, self.pricer
        batches = pricer.policies(book, self.years.columns()) if pricer else self.years.batches()
        with working(task, book.census["exposure"].sum() or 1.0) as report:
            for rows in batches:
                years, claims = self.years.years_of(rows)
                moves = self.replay.moves(years)
                prices, beliefs = None, None
                if pricer and with_prices:
                    beliefs = pricer.beliefs(rows)
                    prices = pricer.prices(rows, beliefs)
                    base, totals.used = prices["base_rate"], pricer.used
                else:
                    base = self._base_rates(rows)
                    totals.used += self.years.used(rows)
                paid = rows["paid"].to_numpy() if "paid" in rows.schema.names else None
                weight = rows["weight"].to_numpy()
                batch = _Batch(rows, moves, claims, weight, base, paid, prices, beliefs)
                self._add(totals, batch)
                yield batch
                report(totals.used.exposure)

    def _base_rates(self, rows: pa.RecordBatch) -> Array:
        """Return each policy's a priori premium: the fit's, or else the tariff, or else 1."""
        segments = self.years.classed.book.segments
        if self.pricer:
            return self.pricer.base_rates(rows)
        if TARIFF in segments:
            return segments[TARIFF].to_numpy()[rows["segment"].to_numpy()]
        return np.ones(len(rows))

    def _add(self, totals: Totals, batch: _Batch) -> None:
        moves, premium, size = batch.moves, batch.weight * batch.base, len(totals.before)
        totals.rows += len(premium)
        totals.policies += np.bincount(moves.after, batch.weight, size)
        totals.before += np.bincount(moves.before, premium, size)
        totals.after += np.bincount(moves.after, premium, size)
        if batch.paid is not None:
            totals.paid += float(np.nansum(premium * batch.paid)) / 100
            totals.paying += np.bincount(moves.before, premium * np.isfinite(batch.paid), size)
        if batch.prices:
            totals.expected_cost += float(batch.weight @ batch.prices["premium"])
        totals.lapsed += batch.rows["is_in_force"].false_count
        totals.delayed += int((batch.claims.delayed[0] > 0).sum())
        totals.short += int(batch.claims.is_short.sum())
        totals.counted_early += int(batch.claims.was_counted_early.sum())
        totals.unsure += int(moves.is_unsure.sum())
        totals.assumed += int(moves.is_assumed.sum())
        totals.seen += int(moves.seen.sum())
        totals.unruly += int(moves.unruly.sum())


def _relativities(terms: Terms, batch: _Batch, state: Array) -> tuple[Array, Array, Array]:
    """Return this year's relativities, and next year's before and after the cap.

    They are NaN where the rules have no premiums.
    """
    now, uncapped = (
        np.full(len(states), np.nan) if rules.premiums is None else rules.premiums[states]
        for rules, states in ((terms.old, batch.moves.before), (terms.new, state))
    )
    now = now if batch.paid is None else np.where(np.isnan(batch.paid), now, batch.paid)
    if terms.max_increase is None:
        return now, uncapped, uncapped
    most = now * (1 + terms.max_increase)
    return now, uncapped, np.where(uncapped > most * (1 + 1e-12), most, uncapped)


def _labels(rules: Rulebook, for_csv: bool) -> pa.Array:
    if all(re.fullmatch(r"0|-?[1-9]\d{0,8}", label) for label in rules.labels):
        return pa.array(list(map(int, rules.labels)), pa.int32())
    return pa.array(list(map(as_text, rules.labels)) if for_csv else rules.labels)
