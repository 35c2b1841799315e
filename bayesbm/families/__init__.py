"""One file per hierarchy. A file that defines a named `Family` here is all that a new one needs."""

import importlib
import pkgutil

from bayesbm.errors import unknown
from bayesbm.families.base import FAMILIES, VARIANTS, Family

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")


def family_named(name: str) -> type[Family]:
    key, families = name.strip().lower(), FAMILIES | VARIANTS
    if key not in families:
        raise unknown("family", name, sorted(families))
    return families[key]
