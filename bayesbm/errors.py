"""The one exception that users meet, and the checks that raise it."""

import difflib
from collections.abc import Iterable
from typing import SupportsInt

# A list of numbers, or text such as "1,2,3".
Numbers = str | Iterable[float]


class InputError(ValueError):
    """The data, a setting or a request cannot be used. The message names the cause.

    Examples
    --------
    >>> import bayesbm as bm
    >>> try:
    ...     bm.PoissonGamma(shape=-1, rate=8)
    ... except bm.InputError as error:
    ...     print(error)
    poisson-gamma: shape must be a positive number, not -1.
    """


def unknown(kind: str, value: str, choices: Iterable[str]) -> InputError:
    """Return an error for a name that is not among the choices, with the nearest one suggested."""
    names = [str(choice) for choice in choices]
    nearest = difflib.get_close_matches(str(value), names, n=1)
    hint = f' Did you mean "{nearest[0]}"?' if nearest else ""
    listed = ", ".join(names[:30]) + (", …" if len(names) > 30 else "")
    return InputError(f'Unknown {kind} "{value}".{hint} Choices: {listed}.')


def check_choice(kind: str, value: str, choices: Iterable[str]) -> None:
    if value not in (names := list(choices)):
        raise unknown(kind, value, names)


def check_range(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} must be between {low:,.10g} and {high:,.10g}, not {value}.")


def check_level(level: float) -> None:
    check_range("level", level, 0.01, 0.9999)


def to_number(text: object, place: str) -> float:
    """Parse a setting as a finite number. `place` names the setting in the error."""
    try:
        number = float(text)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = float("nan")
    if not abs(number) < float("inf"):
        raise InputError(f'{place}: "{text}" is not a number.')
    return number


def to_share(text: object, place: str) -> float:
    """Parse a share that is written as a fraction (0.15) or as a percentage (15%)."""
    written = str(text).strip()
    return to_number(written.removesuffix("%"), place) / (100 if written.endswith("%") else 1)


def to_numbers(values: Numbers, place: str) -> list[float]:
    items = values.split(",") if isinstance(values, str) else values
    return [to_number(item, place) for item in items]


def noun(count: float, singular: str, plural: str | None = None) -> str:
    return singular if count == 1 else plural or singular + "s"


def counted(count: int, singular: str, plural: str | None = None) -> str:
    return f"{count:,} {noun(count, singular, plural)}"


def counted_policies(count: SupportsInt) -> str:
    return counted(int(count), "policy", "policies")
