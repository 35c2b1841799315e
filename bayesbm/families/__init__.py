"""One file per hierarchy. A file that defines a named `Family` here is all that a new one needs."""

import importlib
import pkgutil

from bayesbm.errors import unknown
from bayesbm.families.base import FAMILIES, Family

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")


def family_named(name: str) -> type[Family]:
    key = name.strip().lower()
    if key not in FAMILIES:
        raise unknown("family", name, sorted(FAMILIES))
    return FAMILIES[key]
