"""Kinds of claim, such as those with shared fault. Each claim is of a kind independently."""

from collections.abc import Iterable, Mapping

import numpy as np

from bayesbm.errors import InputError, check_choice, to_share
from bayesbm.numerics import Array

# More claims than the caps and this together count as that many.
_SPARE_CLAIMS = 40
Assignments = str | Iterable[str] | Mapping[str, object] | None


def assignments(given: Assignments, option: str, example: str) -> dict[str, object]:
    """From a dictionary, or from text such as "a=1,b=2"."""
    if given is None or isinstance(given, Mapping):
        return dict(given or {})
    texts = given.split(",") if isinstance(given, str) else list(given)
    pairs = [[part.strip() for part in text.split("=", 1)] for text in texts]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise InputError(f'Write --{option} as {example}, not "{given}".')
    if len(found := {name: value for name, value in pairs}) < len(pairs):  # noqa: C416
        raise InputError(f'--{option} has a name twice in "{given}".')
    return dict(found)


def kind_shares(given: Assignments, kinds: list[str], rules: str) -> Array:
    """The share of ordinary claims, and then of each kind."""
    named = assignments(given, "kinds", "shared=0.2")
    if named and not kinds:
        raise InputError(f"{rules} has no kinds of claim, so it takes no --kinds.")
    for name in named:
        check_choice(f"kind of claim in {rules}", name, kinds)
    shares = np.array([to_share(named.get(kind, 0), f"The share of {kind}") for kind in kinds])
    if (shares < 0).any() or shares.sum() > 1 + 1e-12:
        raise InputError("The shares of --kinds must be at least 0, and together at most 1.")
    return np.r_[max(1 - shares.sum(), 0), shares]


def mixing_of(shares: Array, caps: tuple[int, ...]) -> Array:
    """The probability of each raveled cell of capped counts (down), given the number of claims."""
    law = np.zeros([cap + 1 for cap in caps])
    law.flat[0], found = 1, []
    for _ in range(sum(caps) + _SPARE_CLAIMS):
        found.append(law.ravel())
        before, law = law, np.zeros(law.shape)
        for axis, share in enumerate(shares):
            old, new = np.moveaxis(before, axis, 0), np.moveaxis(law, axis, 0)
            new[1:] += share * old[:-1]
            new[-1:] += share * old[-1:]
    return np.array(found).T
