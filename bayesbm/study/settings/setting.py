"""One option, as the command line, a study file and the manual all have it."""

from dataclasses import dataclass, replace
from types import UnionType

Names = str | list[str]
Numbers = str | list[float]
Label = int | str
Shares = str | float | list[str] | dict[str, str | float]


@dataclass(frozen=True)
class Setting:
    kind: type | UnionType
    # The option's description, in full sentences.
    help: str
    # A value, as it is typed. For a switch, "no" shows the form that turns it off.
    example: str = ""
    # The flag that is given once for each item, if the items may hold commas.
    repeated: str = ""
    # The flag, if that is not the name.
    flag: str = ""
    # Its heading in --help and in the manual.
    group: str = ""


def group(heading: str, /, **settings: Setting) -> dict[str, Setting]:
    return {name: replace(setting, group=heading) for name, setting in settings.items()}


def pick(settings: dict[str, Setting], *names: str) -> dict[str, Setting]:
    return {name: settings[name] for name in names}
