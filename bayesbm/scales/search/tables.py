"""Monotone tables of moves, in stacks shaped (table, class, claims). Classes count from 0."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from bayesbm.numerics import Array

_MOST_COLUMNS = 3_000


def every_table(classes: int, columns: int, most: int) -> Array | None:
    """Return all monotone tables, or None if there are more than `most`.

    In each a clean year leads down from every class but the best, and enough claims lead up from
    every class but the worst. Otherwise some policies could never come back.
    """
    if math.comb(2 * classes - 1, classes) > _MOST_COLUMNS:
        return None
    positions = np.arange(classes)
    rising = np.array(list(itertools.combinations_with_replacement(positions, classes)), np.int8)
    is_first = np.all(rising <= np.maximum(positions - 1, 0), axis=1)
    is_last = np.all(rising >= np.minimum(positions + 1, positions[-1]), axis=1)
    follows: Array = np.asarray(np.all(rising[:, None] <= rising, axis=2))
    allowed = [*[follows] * (columns - 2), follows & is_last]
    count = is_first.astype(float)
    for step in allowed:
        count = count @ step
    if count.sum() > most:
        return None
    chosen = np.flatnonzero(is_first)[:, None]
    for step in allowed:
        before, column = np.nonzero(step[chosen[:, -1]])
        chosen = np.column_stack([chosen[before], column])
    return rising[chosen].swapaxes(1, 2)


def is_returning(tables: Array) -> Array:
    """Return whether each monotone table lets policies return, as `every_table` requires."""
    positions = np.arange(tables.shape[1])
    return np.asarray(
        ((tables[:, 1:, 0] < positions[1:]) & (tables[:, :-1, -1] > positions[:-1])).all(axis=1)
    )


def fixed_steps(classes: int, most_columns: int) -> Iterator[Array]:
    """Yield the tables of the rules -d/+u: d classes down if claim-free, and u up per claim.

    There is one stack for each u, which holds a table for every d.
    """
    positions, falls = np.arange(classes)[:, None], np.arange(1, classes)
    for rise in range(1, classes):
        columns = min(math.ceil((classes - 1) / rise) + 1, most_columns)
        steps = np.tile(rise * np.arange(columns), (len(falls), 1))
        steps[:, 0] = -falls
        yield np.clip(positions + steps[:, None], 0, classes - 1).astype(np.int8)


def short_form_of(table: Array) -> str | None:
    """Return the table's short form, such as -1/+2:9, or None unless it has fixed steps."""
    classes, table = len(table), trimmed(table)
    fall, rise = classes - 1 - int(table[-1, 0]), int(table[0, 1])
    steps = np.r_[-fall, rise * np.arange(1, classes)]
    fixed = trimmed(np.clip(np.arange(classes)[:, None] + steps, 0, classes - 1))
    return f"-{fall}/+{rise}:{classes}" if fall and rise and np.array_equal(table, fixed) else None


def trimmed(table: Array) -> Array:
    """Return the table without the last columns that only repeat."""
    differs = np.flatnonzero((table != table[:, -1:]).any(axis=0))
    return table[:, : differs.max(initial=0) + 2]


def with_columns(tables: Array, columns: int) -> Array:
    return tables[..., np.minimum(np.arange(columns), tables.shape[-1] - 1)]


def raised(tables: Array) -> Array:
    """Return the least monotone tables that are nowhere below these."""
    clipped = np.clip(tables, 0, tables.shape[-2] - 1)
    return np.maximum.accumulate(np.maximum.accumulate(clipped, axis=-1), axis=-2).astype(np.int8)


def lowered(tables: Array) -> Array:
    top = tables.shape[-2] - 1
    return top - raised(top - tables[..., ::-1, ::-1])[..., ::-1, ::-1]


def neighbours(table: Array) -> Array:
    """Return the tables in which one move, or a run of moves, goes a class up or down.

    Other moves give way as needed to keep each table monotone.
    """
    classes, columns = table.shape
    runs = np.vstack([np.eye(classes), np.tri(classes)[1:], np.tri(classes).T[1:-1]])
    changes = np.einsum("ri,ck->rcik", runs, np.eye(columns)).reshape(-1, classes, columns)
    changes = changes.astype(np.int8)
    return distinct(np.vstack([raised(table + changes), lowered(table - changes)]))


def distinct(tables: Array) -> Array:
    first = {table.tobytes(): position for position, table in enumerate(tables)}
    return tables[list(first.values())]


def with_class_doubled(table: Array, position: int) -> Array:
    """Return the table with a copy of one class, to which no move leads yet."""
    return np.insert(
        table + (table > position), position, table[position] + (table[position] > position), axis=0
    ).astype(np.int8)


def without_class(table: Array, position: int) -> Array:
    """Return the table without one class.

    Moves to it go to the next better class, or to the next worse if it was the best.
    """
    return np.delete(table - (table >= max(position, 1)), position, axis=0).astype(np.int8)
