"""Every setting, once: the command line and the study file's schema are both built from these.

Defaults stay with the functions that take them. This package must stay quick to import.
"""

from typing import Any

from bayesbm.study.settings.books import CALCULATOR, CREDIBILITY, JUDGE, PRICE, RENEW
from bayesbm.study.settings.data import DATA
from bayesbm.study.settings.fitting import (
    BACKTEST,
    COSTS,
    EXCLUDE,
    FAMILIES,
    FIT_SEVERITY,
    NEXT_LEVEL,
    SAMPLING,
)
from bayesbm.study.settings.scales import SCALE, SEARCH
from bayesbm.study.settings.setting import Setting, group, pick
from bayesbm.study.settings.tables import EXPERTS, SENSITIVITY, TABLE, TARIFF

__all__ = ["BACKTEST", "CALCULATOR", "COSTS", "CREDIBILITY", "DATA", "EXPERTS", "JUDGE", "PRICE"]
__all__ += ["RENEW", "SCALE", "SEARCH", "SENSITIVITY", "TABLE", "TARIFF", "Setting"]

# What `run` takes with a data file.
RUN_FIT = FAMILIES | SAMPLING | NEXT_LEVEL | FIT_SEVERITY | EXCLUDE
RUN_TABLE = pick(
    TABLE, "max_years", "max_claims", "principle", "collective", "level", "segment", "target"
)
RUN_RENEWAL = pick(RENEW, "rebase", "lapsed", "assume", "columns")
RUN_EXTRAS = (
    group(
        "The report",
        title=Setting(
            str,
            "Gives the report its title.",
            "Motor 2025",
        ),
        rules=Setting(
            str,
            "Names the rules of the report's class scale (default -1/+2:9).",
            "belgium",
        ),
        class_column=Setting(
            str,
            "Names the column with each row's class under those rules, and so adds a renewal.",
            "bm",
            flag="class",
        ),
    )
    | RUN_RENEWAL
    | pick(BACKTEST, "holdout", "present")
)


def as_arguments(settings: dict[str, Any]) -> dict[str, Any]:
    """Return settings as the Python functions take them."""
    arguments = {"prior_class" if key == "class" else key: value for key, value in settings.items()}
    if isinstance(families := arguments.get("families"), str):
        arguments["families"] = [name.strip() for name in families.split(",") if name.strip()]
    return arguments
