"""Kinds of claim, such as those with shared fault. Each claim is of a kind independently."""

from collections.abc import Iterable, Mapping

import numpy as np

from bayesbm.errors import InputError, check_choice, to_share
from bayesbm.numerics import Array

# More claims than the caps and this together count as that many.
_SPARE_CLAIMS = 40
Assignments = str | Iterable[str] | Mapping[str, object] | None


def assignments(setting: Assignments, option: str, example: str) -> dict[str, object]:
    """Return the names and values in a dictionary, or in text such as "a=1,b=2"."""
    if setting is None or isinstance(setting, Mapping):
        return dict(setting or {})
    texts = setting.split(",") if isinstance(setting, str) else list(setting)
    pairs = [[side.strip() for side in text.split("=", 1)] for text in texts]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise InputError(f'Write --{option} as {example}, not "{setting}".')
    if len({name for name, _ in pairs}) < len(pairs):
        raise InputError(f'--{option} has a name twice in "{setting}".')
    return {name: value for name, value in pairs}  # noqa: C416


def kind_shares(setting: Assignments, kinds: list[str], rules: str) -> Array:
    """Return the share of ordinary claims, and then that of each kind."""
    named = assignments(setting, "kinds", "shared=0.2")
    if named and not kinds:
        raise InputError(f"{rules} has no kinds of claim, so it takes no --kinds.")
    for name in named:
        check_choice(f"kind of claim in {rules}", name, kinds)
    shares = np.array([to_share(named.get(kind, 0), f"The share of {kind}") for kind in kinds])
    if (shares < 0).any() or shares.sum() > 1 + 1e-12:
        raise InputError("The shares of --kinds must be at least 0, and together at most 1.")
    return np.r_[max(1 - shares.sum(), 0), shares]


def mixing_of(shares: Array, caps: tuple[int, ...]) -> Array:
    """Return the probabilities of the capped counts by kind, given the number of claims.

    The result is shaped (raveled counts, number of claims).
    """
    law = np.zeros([cap + 1 for cap in caps])
    law.flat[0], by_count = 1, []
    for _ in range(sum(caps) + _SPARE_CLAIMS):
        by_count.append(law.ravel())
        before, law = law, np.zeros(law.shape)
        for axis, share in enumerate(shares):
            old, new = np.moveaxis(before, axis, 0), np.moveaxis(law, axis, 0)
            new[1:] += share * old[:-1]
            new[-1:] += share * old[-1:]
    return np.array(by_count).T
