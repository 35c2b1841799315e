"""One pass over a book's rows for its faults, its segments and its sums."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.portfolio import checks
from bayesbm.portfolio.cells.labels import level_of
from bayesbm.portfolio.checks import Complaint
from bayesbm.portfolio.database import literal
from bayesbm.portfolio.selection import OUTSIDE
from bayesbm.portfolio.spells import Spells

TARIFF = "(tariff)"
_OUTSIDE = -1


def _enforce_levels(factor: str, levels: int) -> None:
    limits.enforce(f'Levels of "{factor}"', levels, limits.LEVELS, "Group its levels.")


class Census:
    """A book's rows, grouped by fault and segment.

    `valid` has the sums of the valid rows, with one row for each spelling of each segment.
    """

    def __init__(self, spells: Spells) -> None:
        self._spells, options = spells, spells.options
        by_row = checks.row_faults(spells.roles, options.end_is == "day-after")
        by_segment = checks.factor_faults(
            spells.numeric, options.band_edges(), options.blank_level is not None
        )
        self._faults = by_row + by_segment
        self._row_fault = f"CASE WHEN outside THEN {_OUTSIDE} ELSE {checks.first_fault(by_row)} END"
        self._segment_fault = checks.first_fault(by_segment, len(by_row))
        self._keys = [f"f{position}" for position in range(len(spells.numeric))]
        if "tariff" in spells.roles or not self._keys:
            self._keys.append("tariff")
        self._refuse_too_many_levels()
        groups = spells.sheet.database.frame(self._query()).astype({"fault": float})
        limits.enforce("Segments", len(groups), limits.SEGMENTS, "Band the numeric factors.")
        self._codes = sorted(map(int, groups["fault"].dropna().unique()))
        self.valid = groups[groups["fault"].isna()]

    @property
    def _fault(self) -> str:
        return f"coalesce({self._row_fault}, {self._segment_fault})"

    def _refuse_too_many_levels(self) -> None:
        """Count levels before the rows are grouped by them, which takes far more memory."""
        spells, database = self._spells, self._spells.sheet.database
        factors = enumerate(spells.numeric.items())
        cells = {name: f"f{position}" for position, (name, numeric) in factors if not numeric}
        if not cells:
            return
        sketches = ", ".join(f"approx_count_distinct({cell})" for cell in cells.values())
        estimates = database.row(f"SELECT {sketches} FROM {spells.view}")
        for (name, cell), estimate in zip(cells.items(), estimates, strict=True):
            # Nearer the limit, the exact count of the segments decides.
            if estimate > 2 * limits.LEVELS:
                (levels,) = database.row(
                    f"SELECT count(DISTINCT hash(label_of({cell}))) FROM {spells.view} "
                    f"WHERE {self._fault} IS NULL"
                )
                _enforce_levels(name, levels)

    def _query(self) -> str:
        spells, keys = self._spells, ", ".join(self._keys)
        blank = spells.options.blank_level
        cells = [f"f{n}" for n, is_number in enumerate(spells.numeric.values()) if not is_number]
        kept, absent = (
            spells.options.fitted.untidy_levels,
            "NULL" if blank is None else "blank_level",
        )
        tidied = [f"coalesce({level_of(cell, kept)}, {absent}) AS {cell}" for cell in cells]
        tidied.append(f"coalesce(fault, {self._segment_fault}) AS fault")
        times = "weight * " if "weight" in spells.roles else ""
        sums = [
            "count(*) AS rows, max(exposure) AS longest, min(exposure) AS shortest",
            f"sum({times}exposure) AS exposure, sum({times}claims) AS claims",
            "min(period) AS first, max(period) AS last",
            "min(amount) AS least_amount" if "amount" in spells.roles else "0 AS least_amount",
            "sum(weight) AS weight" if times else "count(*) AS weight",
            "min(weight) AS least_weight" if times else "1 AS least_weight",
        ]
        groups = (
            f"SELECT {self._row_fault} AS fault, {keys}, {', '.join(sums)} FROM {spells.view} "
            f"GROUP BY fault, {keys} LIMIT {limits.SEGMENTS + 1}"
        )
        return (
            f"SELECT * REPLACE ({', '.join(tidied)}), hash({keys}) AS key "
            f"FROM (SELECT *, {literal((blank or '').strip())} AS blank_level FROM ({groups}))"
        )

    def left_out(self) -> Iterator[tuple[str, str, Complaint | None]]:
        """Yield each reason for leaving rows out, with a query for those rows and any complaint."""
        spells = self._spells
        for code in self._codes:
            rows = f"FROM {spells.view} WHERE {self._fault} = {code}"
            if code == _OUTSIDE:
                yield OUTSIDE, rows, None
                continue
            fault = self._faults[code]
            first = f"SELECT count(*), min((line, block)) {rows}"
            count, (line, block) = spells.sheet.database.row(first)
            column, problem = spells.column_at(fault.role, block), fault.problem
            is_listed = spells.options.claims_file is not None and fault.role in (
                "claims",
                "amount",
            )
            if is_listed and not spells.layout.column(fault.role):
                problem += f" in {spells.roles[fault.role]}"
            complaint = Complaint(spells.sheet, column, problem, count, line, fault.advice)
            yield f'"{column.name}" has {problem}', rows, complaint

    def segments(self) -> tuple[pd.DataFrame, str]:
        """Return the distinct segments, and SQL for the valid rows with their `segment` numbers."""
        spells, keys = self._spells, self._keys
        groups = self.valid.groupby(keys, sort=True)
        segments = groups.size().index.to_frame(index=False)
        segments.columns = pd.Index([*spells.numeric, TARIFF][: len(keys)])
        for name in (name for name, numeric in spells.numeric.items() if not numeric):
            _enforce_levels(name, segments[name].nunique())
        valid = (
            f"(FROM {spells.view} WHERE {self._row_fault} IS NULL)" if self._codes else spells.view
        )
        if not spells.numeric and "tariff" not in spells.roles:
            return segments[[]], f"(SELECT *, 0 AS segment FROM {valid})"
        numbers = {"key": self.valid["key"], "segment": groups.ngroup().astype(np.int32)}
        if not self.valid["key"].is_unique:
            raise InputError(
                f"{spells.sheet.name}: two segments share a hash. Reorder the factors."
            )
        lookup = spells.sheet.database.register("segments", pd.DataFrame(numbers))
        return segments, f"{valid} JOIN {lookup} ON hash({', '.join(keys)}) = key"
