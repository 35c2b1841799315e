"""Options that are given beside a study file, and that replace what the file says."""

from bayesbm.errors import InputError
from bayesbm.study import settings
from bayesbm.study.schema import STEPS, Study

# For each section, the options that go to it. Those of a kind of step go to every such step.
_OPTIONS = {
    "data": settings.DATA.keys(),
    "fit": settings.RUN_FIT.keys(),
    "backtest": {"holdout", "present"},
    "table": settings.RUN_TABLE.keys(),
    "renew": settings.RUN_RENEWAL.keys(),
}


def overridden(study: Study, options: dict[str, object], name: str) -> Study:
    """Return the study with the options in it. An option that has no place there is refused."""
    if others := sorted(options.keys() - {"title"}.union(*_OPTIONS.values())):
        raise InputError(f"With a study file, set {', '.join(others)} in that file.")
    study = study | ({"title": options["title"]} if "title" in options else {})
    for section, keys in _OPTIONS.items():
        if not (given := {key: value for key, value in options.items() if key in keys}):
            continue
        if section in STEPS and section in study:
            study[section] = [step | given for step in study[section]]
        elif section in STEPS:
            raise InputError(f"{name} has no [[{section}]] step to set {', '.join(given)} in.")
        elif "data" in study:
            study[section] = study.get(section, {}) | given
        elif given.keys() != {"seed"}:
            raise InputError(f"{name} has no [data], so there is nothing to fit.")
    return study
