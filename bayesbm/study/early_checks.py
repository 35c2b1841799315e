"""Mistakes in a study that would otherwise show only after the sampling."""

from bayesbm.checks.part_choice import parts_to_try
from bayesbm.errors import InputError, check_level
from bayesbm.experts.pooling import check_expert_count
from bayesbm.fitting.methods.estimate import Sampling
from bayesbm.fitting.sizes.options import SizeOptions
from bayesbm.model.names import ModelName
from bayesbm.model.terms.year_levels import as_level
from bayesbm.principles.principles import principle_type
from bayesbm.scales.reading import read_rules
from bayesbm.scales.scale import balance_under, check_years
from bayesbm.study import defaults
from bayesbm.study.book_steps import (
    BOOK_STEPS,
    check_book_step,
)
from bayesbm.study.locations import inputs_of
from bayesbm.study.models import Models
from bayesbm.study.schema import STEPS, Study, search_names
from bayesbm.study.settings import as_arguments
from bayesbm.tables.cells import CountCells, SizeCells
from bayesbm.validation.holdouts import check_rolling


def check_early(study: Study, models: Models) -> None:
    for path in inputs_of(study):
        if not path.exists():
            raise InputError(f"{path}: there is no such file.")
    check_rolling(study.get("backtest", {}).get("rolling", 1))
    for section in ("fit", "backtest"):
        SizeOptions.of(**defaults.cost_settings(study.get(section, {})))
        parts_to_try(study.get(section, {}).get("parts"), None)
    as_level(study.get("fit", {}).get("next_level", 1))
    backtest = as_arguments(study.get("backtest", {}))
    Sampling(backtest.get("method", "ml"), 1, 1000, 4, backtest.get("sampler"))
    for family in backtest.get("families", ()):
        ModelName.parse(family)
    for kind in STEPS:
        for step in study.get(kind, ()):
            _check_step(kind, step, models, study)


def _check_step(kind: str, step: defaults.Step, models: Models, study: Study) -> None:
    check_level(step.get("level", 0.95))
    as_level(step.get("next_level", 1))
    if kind in ("credibility", "tariff"):
        return
    if kind in BOOK_STEPS:
        check_book_step(kind, step, study)
        return
    if kind in ("scale", "search"):
        check_years(step.get("years", 1), step.get("horizon"))
        balance_under(step.get("criterion", "rate"), step.get("balance"))
        classes = step.get("classes") if kind == "scale" else None
        if step.get("rules") not in (None, *search_names(study)):
            read_rules(step["rules"], classes, step.get("sheet"))
        return
    model = step.get("model")
    if experts := step.get("models"):
        check_expert_count(len(experts))
        model = next(iter(experts.values() if isinstance(experts, dict) else experts))
    cells = SizeCells if models.is_of_sizes(model) else CountCells
    cells(step.get("max_years", 0), step.get("max_claims", 0))
    for key in step.keys() & {"principle", "collective"}:
        principle_type(step[key].partition(":")[0])
