"""The named operators of ordered weighted averaging."""

import numpy as np

from bayesbm.errors import InputError, Numbers, check_choice, check_range, to_numbers
from bayesbm.numerics import Array


def owa_weights(owa: Numbers, experts: int) -> Array:
    """Return the weights of a named operator or a list, from the largest loss to the smallest."""
    if not isinstance(owa, str) or owa.strip()[:1] in "+-.0123456789":
        weights = np.array(to_numbers(owa, "OWA weights"))
        if len(weights) != experts or not weights.any():
            raise InputError(f"{experts} experts need {experts} OWA weights, not all 0; got {owa}.")
        return weights
    name, _, listed = owa.strip().lower().partition(":")
    arguments = {"hurwicz": "A", "centrum": "K", "anti-centrum": "K", "trimmed": "K1,K2"}
    check_choice("OWA operator", name, ["sum", "max", "min", "median", "range", *arguments])
    values = to_numbers(listed, f"OWA {name}") if listed else []
    if len(values) != (arguments[name].count(",") + 1 if name in arguments else 0):
        usage = f"{name}:{arguments[name]}" if name in arguments else name
        raise InputError(f'Write the operator as {usage}, not "{owa}".')
    rank = np.arange(experts)
    largest, smallest = 1.0 * (rank == 0), 1.0 * (rank == experts - 1)
    if name == "hurwicz":
        check_range("Hurwicz's weight on the smallest loss", values[0], 0, 1)
        return (1 - values[0]) * largest + values[0] * smallest
    if any(value % 1 or not 0 <= value <= experts for value in values):
        raise InputError(f'"{owa}" needs whole numbers from 0 to the number of experts, {experts}.')
    first, last = (values[0], values[-1]) if values else (0, 0)
    weights = {
        "sum": np.ones(experts),
        "max": largest,
        "min": smallest,
        "median": ((rank == experts // 2) * 1.0 + (rank == (experts - 1) // 2)) / 2,
        "range": largest - smallest,
        "centrum": 1.0 * (rank < first),
        "anti-centrum": 1.0 * (rank >= experts - first),
        "trimmed": 1.0 * ((rank >= first) & (rank < experts - last)),
    }[name]
    if not weights.any():
        raise InputError(f'"{owa}" gives no weight to any of {experts} experts.')
    return weights
