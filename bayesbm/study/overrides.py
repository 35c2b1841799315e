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
# The backtest must test the model that is delivered, but it fits by a quicker method of its own.
_SHARED_WITH_BACKTEST = (settings.RUN_FIT.keys() & settings.BACKTEST.keys()) - {"method"}


def overridden(study: Study, options: dict[str, object], name: str) -> Study:
    """Return the study with `options` replacing its settings. Refuse any that do not apply."""
    if others := sorted(options.keys() - {"title"}.union(*_OPTIONS.values())):
        raise InputError(f"With a study file, set {', '.join(others)} in that file.")
    study = study | ({"title": options["title"]} if "title" in options else {})
    if options.get("severity") is False:
        study = _without_costs(study)
    for section, keys in _OPTIONS.items():
        if not (overrides := {key: value for key, value in options.items() if key in keys}):
            continue
        if section in STEPS and section in study:
            study[section] = [step | overrides for step in study[section]]
        elif section in STEPS:
            raise InputError(f"{name} has no [[{section}]] step to set {', '.join(overrides)} in.")
        elif "data" in study:
            study[section] = study.get(section, {}) | overrides
        elif overrides.keys() != {"seed"}:
            raise InputError(f"{name} has no [data], so there is nothing to fit.")
    if "backtest" in study:
        study["backtest"] = _following_the_fit(study["backtest"], options)
    return study


def _without_costs(study: Study) -> Study:
    """Return the study without the settings and the steps that need the fit's claim sizes.

    A run writes such settings into the study file that it saves.
    """
    study = dict(study)
    for section in study.keys() & {"fit", "backtest"}:
        study[section] = {k: v for k, v in study[section].items() if k not in settings.COSTS}
    for kind in study.keys() & STEPS.keys():
        study[kind] = [
            step | {"severity": False} if step.get("severity") is True else step
            for step in study[kind]
            if step.get("severity") != "fit"
        ]
    return study


def _following_the_fit(
    backtest: dict[str, object], options: dict[str, object]
) -> dict[str, object]:
    """Return the backtest's settings without those that `options` override for the fit.

    A backtest takes any missing setting from the fit, so it then follows the new options.
    """
    outdated = options.keys() & _SHARED_WITH_BACKTEST
    if "families" in outdated:
        outdated.add("parts")
    kept = {key: value for key, value in backtest.items() if key not in outdated}
    # A backtest with families of its own does not take the fit's parts.
    return kept | {key: options[key] for key in options.keys() & {"parts"}}
