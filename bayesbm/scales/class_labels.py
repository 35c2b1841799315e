"""Matching the classes that a book has to those of the rules, however each is spelt."""

import re
from collections.abc import Sequence

import numpy as np

from bayesbm.numerics import Array
from bayesbm.scales.ladder import class_key
from bayesbm.scales.rulebook import Rulebook

BLANK, UNKNOWN = -1, -2


def match_classes(rules: Rulebook, cells: Sequence[object]) -> tuple[Array, bool]:
    """Return each cell's position among the classes, and whether cells were read as fractions.

    A per cent sign may be in the cells, in the rules or in both. Where the classes are percentages,
    a column may hold them as fractions, which is how a workbook stores 25%.
    """
    keys = list(map(class_key, cells))
    by_key = {class_key(label): position for position, label in enumerate(rules.labels)}
    by_number = {_number(key): position for key, position in by_key.items()}
    by_number.pop(None, None)

    def positions(factor: float) -> Array:
        matches = []
        for key in keys:
            factors = (1, 0.01) if key.endswith("%") else (factor,)
            numbers = (by_number.get(_number(key, multiple), UNKNOWN) for multiple in factors)
            nearest = next((match for match in numbers if match != UNKNOWN), UNKNOWN)
            matches.append(by_key.get(key, nearest) if key else BLANK)
        return np.array(matches, int)

    as_written = positions(1)
    is_plain = [_number(key) not in (None, 0) and not key.endswith("%") for key in keys]
    if any(is_plain) and (as_written[is_plain] == UNKNOWN).all() and _are_percentages(rules):
        return positions(100), True
    return as_written, False


def _number(key: str, factor: float = 1) -> float | None:
    match = re.fullmatch(r"([+-]?\d*[.,]?\d+) ?%?", key)
    return float(f"{float(match[1].replace(',', '.')) * factor:.9g}") if match else None


def _are_percentages(rules: Rulebook) -> bool:
    """Return whether the classes are named in per cent.

    They are if they have the sign, or if each is named by its premium or its discount.
    """
    if rules.is_coefficient or any(label.endswith("%") for label in rules.labels):
        return True
    if rules.premiums is None:
        return False
    numbers = np.array([_number(class_key(label)) for label in rules.labels], float)
    premiums = rules.premiums[:: rules.memory_size]
    return bool(np.allclose(numbers, premiums) or np.allclose(numbers, 100 - premiums))
