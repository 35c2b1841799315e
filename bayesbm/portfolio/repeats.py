"""Rows that share a policy and a period. They add up, unless they overfill the period."""

from dataclasses import dataclass, field

import numpy as np

from bayesbm.errors import InputError
from bayesbm.portfolio.cells.dates import MONTHS_IN, as_date
from bayesbm.portfolio.layouts.totals import WAY_OUT, is_label, may_have_label
from bayesbm.portfolio.spells import Spells

REPEAT = "a policy and period that came before"
# Rounded exposures, and end dates that are counted twice, overfill a period a little.
_SLACK = 1.05
_RARE = 0.01
# The most rows whose hashes are sorted in memory. So many take 400 MB.
_SORTED_ROWS = 50_000_000


@dataclass
class Repeats:
    # Whether any policy has several rows in one period.
    exist: bool = False
    # A table of the line and period of the rows to leave out, if there are any.
    dropped: str | None = None
    warnings: list[str] = field(default_factory=list)


def is_repeated(spells: Spells, first: float, last: float) -> str:
    """Return an SQL aggregate for whether a policy may have several rows for one time."""
    if not spells.layout.policy:
        return "false"
    if "end" in spells.roles:
        return "count(*) > 1"
    if last - first < 63:
        # One bit a period is far cheaper than a set of them for each policy.
        return f"count(*) > bit_count(bit_or(1::BIGINT << (period - {first})::BIGINT))"
    return "count(*) > count(DISTINCT period)"


def settle_repeats(spells: Spells, valid: str, rows: int, test: str) -> Repeats:
    """Decide whether rows that repeat a policy and period are added up, dropped or refused.

    `valid` is the relation of the valid rows and `rows` their number. `test` is from `is_repeated`.
    """
    sheet, options, database = spells.sheet, spells.options, spells.sheet.database
    if rows <= _SORTED_ROWS and _are_distinct(spells, valid):
        return Repeats()
    repeating = database.table(
        "repeating", f"SELECT policy FROM {valid} GROUP BY policy HAVING {test}"
    )
    if not database.exists(f"FROM {repeating}"):
        return Repeats()
    _refuse_subtotals(spells, f"SELECT line FROM {valid} SEMI JOIN {repeating} USING (policy)")
    if options.repeats == "add":
        return Repeats(exist=True)
    insured = f"FROM {valid} SEMI JOIN {repeating} USING (policy) WHERE exposure > 0"
    beyond = database.table("beyond", f"SELECT line, period {insured} {_overfills(spells)}")
    count, line = database.row(f"SELECT count(*), min(line) FROM {beyond}")
    if not count:
        return Repeats(exist=True)
    problem = REPEAT if "period" in spells.roles else "a policy that came before"
    column = spells.column_at("policy", 0)
    message = (
        f"{sheet.describe(column, count, problem, line, quote=False)} With them, it is insured"
    )
    message += f" for more than {'the whole period' if 'period' in spells.roles else 'a year'}."
    if options.repeats == "drop" or options.drop_invalid:
        return Repeats(True, beyond, [f"{message} They were left out, as asked."])
    if count <= _RARE * rows:
        advice = "They were added up; if they are copies, give --repeats drop."
        return Repeats(True, None, [f"{message} {advice}"])
    ways = [] if "period" in spells.roles else ["If they are its years, name the --period column."]
    if "exposure" not in spells.roles:
        ways.append("If they are parts of a year, give --exposure, or --start and --end.")
    ways.append(
        "If they are its vehicles or its covers, give --policy several columns, or choose a cover "
        "with --only. Otherwise give --repeats add, or for copies --repeats drop."
    )
    raise InputError(f"{sheet.describe(column, count, problem, line, quote=True)} {' '.join(ways)}")


def _are_distinct(spells: Spells, valid: str) -> bool:
    """Return whether sorting the rows' hashes rules out any repeat."""
    key = "policy" if "end" in spells.roles else "hash(policy), hash(period + 0)"
    hashes = spells.sheet.database.connection.sql(f"SELECT hash({key}) AS key FROM {valid}")
    keys = np.asarray(hashes.fetchnumpy()["key"])
    keys.sort()
    return bool((keys[1:] != keys[:-1]).all())


def _refuse_subtotals(spells: Spells, repeated: str) -> None:
    """Refuse rows that repeat a policy and period, and have a totals label in another column."""
    sheet, layout = spells.sheet, spells.layout
    if spells.options.totals or "end" in spells.roles:
        return
    for column in (
        c for c in [*layout.spare(sheet), *layout.blocks[0].factors] if c.kind == "text"
    ):
        test = f"line IN ({repeated}) AND {may_have_label(column)} AND {is_label(column)}"
        is_plain = f"line IN ({repeated}) AND NOT {is_label(column)}"
        if sheet.has(f"{test} AND regexp_matches({column.sql}, '(?i)total')") and sheet.has(
            is_plain
        ):
            sheet.reject(column, test, "a totals label among the rows of one period", WAY_OUT)


def _overfills(spells: Spells) -> str:
    """Return SQL clauses that select the rows which duplicate a policy's earlier cover.

    Such a row overlaps earlier dates, or takes the policy's exposure beyond the period's length.
    """
    if "end" in spells.roles:
        # The days that a row shares with those that start before it.
        start, finish = as_date("start"), as_date("finish")
        return (
            "WINDOW earlier AS (PARTITION BY policy ORDER BY start, line ROWS BETWEEN UNBOUNDED "
            f"PRECEDING AND 1 PRECEDING) QUALIFY count(*) OVER earlier > 0 AND "
            f"least(max({finish}) OVER earlier, {finish}) - {start} > {365 * (_SLACK - 1)}"
        )
    length = 1 if spells.options.start else MONTHS_IN.get(spells.grain, 12) / 12
    return (
        "WINDOW earlier AS (PARTITION BY policy, period, start ORDER BY line ROWS UNBOUNDED "
        "PRECEDING) QUALIFY count(*) OVER earlier > 1 "
        f"AND sum(exposure) OVER earlier > {_SLACK * length}"
    )
