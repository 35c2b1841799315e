"""Reading and checking a study. A study is data: nothing in it is ever evaluated."""

from pathlib import Path
from typing import Any

import pydantic

from bayesbm import limits
from bayesbm.errors import InputError, unknown
from bayesbm.portfolio.formats.toml import read_toml
from bayesbm.study import settings

FORMAT = 1
STEPS = {
    "table": settings.TABLE,
    "tariff": settings.TARIFF,
    "experts": settings.EXPERTS,
    "sensitivity": settings.SENSITIVITY,
    "scale": settings.SCALE,
    "credibility": settings.CREDIBILITY,
    "search": settings.SEARCH,
    "judge": settings.DATA | settings.JUDGE,
    "renew": settings.DATA | settings.RENEW,
    "calculator": settings.CALCULATOR,
}
Study = dict[str, Any]


def _section(
    section_settings: dict[str, settings.Setting], **extra: Any
) -> type[pydantic.BaseModel]:
    fields: dict[str, Any] = {
        name: (setting.kind, None) for name, setting in section_settings.items()
    }
    config = pydantic.ConfigDict(extra="forbid", strict=True)
    return pydantic.create_model("Section", __config__=config, **fields | extra)


_NAME, _MODEL = {"name": (str, None)}, {"model": (str, None)}
_BOOK, _OUT = {"file": (str, None), "class": (str, ...)}, {"out": (str, None)}
_SECTIONS = {
    "data": _section(settings.DATA, file=(str, ...)),
    "fit": _section(settings.RUN_FIT),
    "backtest": _section(settings.BACKTEST),
    "table": _section(STEPS["table"], **_NAME, **_MODEL),
    "tariff": _section(STEPS["tariff"], **_NAME, **_MODEL),
    "experts": _section(STEPS["experts"], **_NAME, models=(list[str] | dict[str, str], ...)),
    "sensitivity": _section(STEPS["sensitivity"], **_NAME, **_MODEL),
    "scale": _section(STEPS["scale"], **_NAME, **_MODEL, rules=(str, ...)),
    "credibility": _section(
        STEPS["credibility"], **_NAME, **dict.fromkeys(("file", "group", "ratio"), (str, ...))
    ),
    "search": _section(STEPS["search"], **_NAME, **_MODEL, classes=(int, ...)),
    "judge": _section(STEPS["judge"], **_NAME, **_BOOK, rules=(str, None)),
    "renew": _section(STEPS["renew"], **_NAME, **_BOOK, **_OUT, rules=(str, ...)),
    "calculator": _section(STEPS["calculator"], **_NAME, **_OUT, fit=(str, None)),
}
_STUDY = _section(
    {},
    format=(int, None),
    title=(str, None),
    description=(str, None),
    model=(str, None),
    **{key: (list[kind] if key in STEPS else kind, None) for key, kind in _SECTIONS.items()},  # type: ignore[valid-type]
)


def read_study(path: Path) -> Study:
    return checked(read_toml(path), path.name)


def search_names(study: Study) -> list[str]:
    """Return the names of the study's searches, which other steps may give as their rules."""
    return [step["name"] for step in study.get("search", ()) if "name" in step]


def checked(written: dict[str, Any], name: str) -> Study:
    study = _tidy_keys(written, name)
    if isinstance(version := study.get("format", FORMAT), int) and version != FORMAT:
        raise InputError(
            f"{name} has format {version}, and this release reads format {FORMAT}. Upgrade bayesbm."
        )
    for key in study.keys() & _SECTIONS.keys():
        # A step written [table] is as good as one written [[table]].
        listed = study[key] if isinstance(study[key], list) else [study[key]]
        listed = [_tidy_keys(entry, name) if isinstance(entry, dict) else entry for entry in listed]
        study[key] = listed[0] if key not in STEPS and len(listed) == 1 else listed
    try:
        _STUDY.model_validate(study)
    except pydantic.ValidationError as error:
        raise _explain(error, name) from None
    steps = sum(len(study.get(kind, ())) for kind in STEPS)
    limits.enforce(f"Steps in {name}", steps, limits.STUDY_STEPS)
    if "data" not in study and (needy := sorted(study.keys() & {"fit", "backtest"})):
        raise InputError(f"{name}: [{needy[0]}] needs a [data] section.")
    if not steps and not study.keys() & {"data", "model"}:
        raise InputError(f"{name} has neither [data] nor a model, so there is nothing to do.")
    return study


def _tidy_keys(section: dict[str, Any], name: str) -> dict[str, Any]:
    tidy = {key.strip().lower().replace("-", "_"): value for key, value in section.items()}
    if len(tidy) < len(section):
        raise InputError(f"{name}: a key stands twice, spelt in two ways, among {list(section)}.")
    return tidy


def _explain(error: pydantic.ValidationError, name: str) -> InputError:
    first = min(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
    path = [location for location in first["loc"] if isinstance(location, str)]
    inside = len(path) > 1 and path[0] in _SECTIONS
    place, key = (f"[{path[0]}] of {name}", path[1]) if inside else (name, path[0])
    if first["type"] == "extra_forbidden":
        homes = [home for home, section in _SECTIONS.items() if key in section.model_fields]
        refusal = unknown(
            f"key in {place}:", key, (_SECTIONS[path[0]] if inside else _STUDY).model_fields
        )
        return InputError(f"{refusal} It belongs under [{homes[0]}].") if homes else refusal
    if first["type"] == "missing":
        return InputError(f'{place} needs the key "{key}".')
    problem = "It should be a section" if first["type"] == "model_type" else first["msg"]
    return InputError(f'{place}, key "{key}": {problem}, not {str(first["input"])[:80]!r}.')
