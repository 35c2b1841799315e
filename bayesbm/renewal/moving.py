"""Moving policies onto other rules."""

from pathlib import Path

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.numerics import Array
from bayesbm.portfolio.small_tables import open_small
from bayesbm.portfolio.sources import Source
from bayesbm.scales.ladder import class_key
from bayesbm.scales.rulebook import Rulebook

METHODS = {
    "relativity": "the class whose relativity is nearest",
    "same": "the class of the same name",
    "rank": "the class as far from the best to the worst",
}
_OLD, _NEW = ("class", "from", "oldclass"), ("newclass", "to", "nextclass")


def is_method(mapping: Source) -> bool:
    return isinstance(mapping, str) and mapping in METHODS


def new_states(old: Rulebook, new: Rulebook, mapping: Source) -> Array:
    """Return the state in the new rules for each state of the old.

    A memory that both rules have keeps its value, and any other starts at its `on_transfer`.
    """
    states = np.arange(len(old.moves))
    values = old.memory_values(states)
    kept = {m.name: np.clip(values.get(m.name, m.on_transfer), m.low, m.high) for m in new.memories}
    memory, old_class = new.memory_number(kept) + 0 * states, states // old.memory_size
    if not is_method(mapping):
        position = _from_table(old, new, mapping)[old_class]
    elif mapping == "rank":
        position = np.ceil(old_class * (len(new) - 1) / (len(old) - 1) - 0.5).astype(int)
    elif mapping == "same":
        position = np.array([new.position(label) for label in old.labels])[old_class]
    else:
        position = _nearest(old, new, memory)
    return position * new.memory_size + memory


def _nearest(old: Rulebook, new: Rulebook, memory: Array) -> Array:
    """Return the new class whose relativity is nearest, for each old state.

    A tie goes to the class of the same name, or else to the best.
    """
    if old.premiums is None or new.premiums is None:
        raise InputError(
            f"{old.name if old.premiums is None else new.name} has no premiums to match classes "
            "by. Give --mapping same, --mapping rank, or a file of class and new_class."
        )
    offered = new.premiums.reshape(len(new), -1).T[memory]
    is_same = np.equal.outer(
        *(np.array(list(map(class_key, rules.labels))) for rules in (old, new))
    )
    gaps = np.abs(offered - old.premiums[:, None]).round(9)
    return (gaps - 1e-10 * is_same.repeat(old.memory_size, axis=0)).argmin(axis=1)


def _from_table(old: Rulebook, new: Rulebook, source: Source) -> Array:
    if isinstance(source, str) and not Path(source).is_file():
        raise InputError(f'--mapping "{source}" is no file, nor one of {", ".join(METHODS)}.')
    with open_small(source, {*_OLD, *_NEW}, most_rows=limits.WRITTEN_CLASSES) as table:
        positions = []
        for rules, column in (
            (old, table.require(*_OLD)),
            (new, table.require("new_class", *_NEW)),
        ):
            position_by_key = {
                class_key(label): position for position, label in enumerate(rules.labels)
            }
            positions.append(table.texts[column].map(class_key).map(position_by_key))
            table.reject(column, positions[-1].isna(), f"a class that {rules.name} does not have")
        table.reject(table.require(*_OLD), positions[0].duplicated(), "a class that came before")
        if (missing := np.setdiff1d(np.arange(len(old)), positions[0])).size:
            raise InputError(f"{table.name} has no row for the classes {old.named(missing)}.")
    return positions[1].to_numpy(int)[np.argsort(positions[0].to_numpy())]


def mapping_table(old: Rulebook, new: Rulebook, moved: Array, policies: Array) -> pd.DataFrame:
    """Return the number of policies that go from each old class to each new one.

    `policies` are counted by the old state in which the year's claims leave them.
    """
    states = np.arange(len(moved))
    frame = pd.DataFrame(
        {"class": states // old.memory_size, "new_class": moved // new.memory_size}
    )
    if old.premiums is not None and new.premiums is not None:
        frame["relativity"], frame["new_relativity"] = old.premiums, new.premiums[moved]
    frame = frame.assign(policies=policies).groupby(list(frame), as_index=False).sum()
    frame["class"] = np.array(old.labels)[frame["class"]]
    frame["new_class"] = np.array(new.labels)[frame["new_class"]]
    return frame
