"""Warnings for options that were given and have nothing to act on.

They are warnings and not errors, as the results are right, and stored studies must still run.
"""

NO_EFFECT = "no effect"
WITHOUT_DRAWS = "on a fixed prior, which has no draws"
_USUAL_LEVEL = 0.95


def idle(reason: str, **is_given: object) -> list[str]:
    """Return a list with a warning that the given options have no effect, or an empty list.

    Each keyword names an option, and its value says whether the user gave it. `reason` ends the
    sentence, as in "without --intervals".
    """
    flags = [f"--{name.replace('_', '-')}" for name, is_set in is_given.items() if is_set]
    if not flags:
        return []
    return [f"{' and '.join(flags)} {'has' if len(flags) == 1 else 'have'} {NO_EFFECT} {reason}."]


def idle_level(level: float, reason: str = WITHOUT_DRAWS) -> list[str]:
    """Return a warning if a level was given for intervals that are not made."""
    return idle(reason, level=level != _USUAL_LEVEL)
