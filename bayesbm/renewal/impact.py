"""Who gains and who loses, summed a batch of policies at a time."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesbm.numerics import Array
from bayesbm.portfolio.census import TARIFF
from bayesbm.scales.rulebook import Rulebook

# Each band holds the edge that is further from 0.
_FALLS, _RISES = np.array([0.05, 0.1, 0.2]), np.array([0.05, 0.1, 0.2, 0.5])
STEEP_RISES = ("rises 20 to 50%", "rises over 50%")
_SIZES = (
    *("falls over 20%", "falls 10 to 20%", "falls 5 to 10%", "falls up to 5%", "unchanged"),
    *("rises up to 5%", "rises 5 to 10%", "rises 10 to 20%", *STEEP_RISES),
)
_UNCHANGED = _SIZES.index("unchanged")
_TRACE = 1e-9
_EDGES = np.r_[-_FALLS[::-1] - _TRACE, -_TRACE, _TRACE, _RISES + _TRACE]
_LARGEST, _NUMERIC_BANDS = 10, 10


class Changes(NamedTuple):
    """A batch's changes, each array shaped (policy,). A premium is `base` × relativity / 100."""

    weight: Array
    base: Array
    position: Array
    segment: Array
    relativity: Array
    next_relativity: Array
    change: Array


@dataclass
class Impact:
    rules: Rulebook
    segments: pd.DataFrame
    # Policies, income before and income after; by class and size, and by segment and direction.
    _by_class: Array = field(init=False)
    _by_segment: Array = field(init=False)
    _largest: list[pd.DataFrame] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._by_class = np.zeros((3, len(self.rules), len(_SIZES)))
        self._by_segment = np.zeros((3, len(self.segments), 3))

    def add(self, changes: Changes, rows: pa.Table) -> None:
        size, share = np.searchsorted(_EDGES, changes.change), changes.weight * changes.base / 100
        measures = (changes.weight, share * changes.relativity, share * changes.next_relativity)
        keyed = [(self._by_class, changes.position * len(_SIZES) + size)]
        if self._factors:
            keyed.append((self._by_segment, changes.segment * 3 + np.sign(size - _UNCHANGED) + 1))
        for totals, key in keyed:
            for total, values in zip(totals, measures, strict=True):
                total += np.bincount(key, values, total.size).reshape(total.shape)
        rise = changes.base * (changes.next_relativity - changes.relativity) / 100
        picked = np.union1d(_greatest(rise), _greatest(-rise))
        self._largest.append(rows.take(picked).to_pandas().assign(premium_change=rise[picked]))

    @property
    def _factors(self) -> list[str]:
        return [name for name in self.segments if name != TARIFF]

    @property
    def income(self) -> tuple[float, float]:
        """The total income before and after the renewal."""
        return float(self._by_class[1].sum()), float(self._by_class[2].sum())

    def tables(self) -> dict[str, pd.DataFrame]:
        policies, before, after = self._by_class.sum(axis=1)
        by_size = pd.DataFrame(
            {"size": _SIZES, "policies": policies, "share": policies / policies.sum()}
        )
        by_size = by_size.assign(
            income_before=before, income_after=after, income_change=after - before
        )
        directions = np.split(self._by_class, [_UNCHANGED, _UNCHANGED + 1], axis=2)
        by_class = _summary(np.stack([direction.sum(axis=2) for direction in directions], axis=2))
        by_class.insert(0, "class", self.rules.labels)
        tables = {"by size": by_size, "by class": by_class.iloc[self.rules.listed]}
        if self._factors:
            tables["by factor"] = pd.concat(map(self._by_factor, self._factors))
        tables = {name: _with_counts(table) for name, table in tables.items()}
        candidates = pd.concat(self._largest, ignore_index=True)
        rises, falls = (
            candidates.nlargest(_LARGEST, "premium_change"),
            candidates.nsmallest(_LARGEST, "premium_change"),
        )
        largest = [rises[rises["change"] > _TRACE], falls[falls["change"] < -_TRACE]]
        return tables | {"largest changes": pd.concat(largest, ignore_index=True)}

    def _by_factor(self, name: str) -> pd.DataFrame:
        level, labels = _levels(self.segments[name], self._by_segment[0].sum(axis=1))
        totals = np.zeros((3, len(labels), 3))
        np.add.at(totals.swapaxes(0, 1), level, self._by_segment.swapaxes(0, 1))
        return pd.concat(
            [pd.DataFrame({"factor": name, "level": labels}), _summary(totals)], axis=1
        )


def _greatest(values: Array) -> Array:
    """Return the positions of the largest few values, taking the first among ties."""
    least = np.partition(values, -min(_LARGEST, len(values)))[-min(_LARGEST, len(values))]
    return np.r_[np.flatnonzero(values > least), np.flatnonzero(values == least)[:_LARGEST]]


def _summary(totals: Array) -> pd.DataFrame:
    """Return each group's policies, incomes and change of income.

    `totals` is shaped (measure, group, direction). The measures are policies, income before and
    income after; the directions are a fall, no change and a rise.
    """
    policies, before, after = totals.sum(axis=2)
    frame = pd.DataFrame(
        {"policies": policies, "pay_less": totals[0, :, 0], "pay_more": totals[0, :, 2]}
    )
    frame = frame.assign(income_before=before, income_after=after)
    return frame.assign(change=frame["income_after"] / frame["income_before"] - 1)


def _with_counts(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame[frame["policies"] > 0].reset_index(drop=True)
    counts = [name for name in ("policies", "pay_less", "pay_more") if name in frame]
    return frame.astype({name: int for name in counts if (frame[name] % 1 == 0).all()})


def _levels(values: pd.Series, policies: Array) -> tuple[Array, list[str]]:
    """Return each segment's level, and the labels of the levels.

    A number with many values is put in bands with about equal numbers of policies.
    """
    level, distinct = pd.factorize(values, sort=True)
    if values.dtype.kind != "f":
        # Bands such as <25, 25-35 and 100+ go by their numbers.
        numbers = distinct.astype(str).str.extract(r"^<?(-?\d+\.?\d*)")[0].astype(float).to_numpy()
        order = np.lexsort((~distinct.astype(str).str.startswith("<"), numbers))
        return np.argsort(order)[level], list(distinct[order])
    totals = np.bincount(level, policies)
    band = np.arange(len(totals))
    if len(totals) > _NUMERIC_BANDS:
        band = pd.factorize((totals.cumsum() - totals / 2) * _NUMERIC_BANDS // (totals.sum() + 1))[
            0
        ]
    ends = pd.Series(distinct).groupby(band).agg(["min", "max"]).to_numpy()
    return band[level], [f"{low:g} to {high:g}" if low < high else f"{low:g}" for low, high in ends]
