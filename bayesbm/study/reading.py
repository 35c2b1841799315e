"""Reading a study's data, and the checks of its other inputs that need the data."""

from dataclasses import replace

from bayesbm.fitting.density import PosteriorDensity
from bayesbm.fitting.draws import find_segment
from bayesbm.model.assembly import response_named
from bayesbm.model.terms.planning import RatingPlan
from bayesbm.portfolio.options import DataOptions, listed_names
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.reduction import open_portfolio
from bayesbm.portfolio.unused_columns import UnusedColumns
from bayesbm.study.locations import THE_FIT
from bayesbm.study.schema import STEPS, Study
from bayesbm.validation.holdouts import holdouts
from bayesbm.validation.present import PresentTariff


def read_data(study: Study) -> tuple[Portfolio, UnusedColumns]:
    """Return the portfolio and the columns that it does not use. Nothing is fitted yet."""
    data, backtest = dict(study["data"]), study.get("backtest")
    source, options = data.pop("file"), DataOptions.of(**data)
    present = PresentTariff(backtest["present"]) if backtest and "present" in backtest else None
    if present:
        options = replace(options, carried=(present.carried,))
    with open_portfolio(source, options) as (book, portfolio):
        if backtest is not None:
            periods = holdouts(book, backtest.get("holdout"), backtest.get("rolling", 1))
            if present:
                present.check(book, f"period BETWEEN {periods[0].first} AND {periods[-1].last}")
        _check_segments(study, portfolio)
        exclude = listed_names(study.get("fit", {}).get("exclude", ()))
        return portfolio, UnusedColumns.of(book, exclude, _columns_of_scales(study))


def _check_segments(study: Study, portfolio: Portfolio) -> None:
    steps = (step for kind in STEPS for step in study.get(kind, ()))
    segments = [
        step["segment"]
        for step in steps
        if step.get("segment") and step.get("model", study.get("model", THE_FIT)) == THE_FIT
    ]
    if segments:
        tariff = PosteriorDensity(response_named("poisson", RatingPlan(portfolio)), portfolio)
        for segment in segments:
            find_segment(tariff, segment)


def _columns_of_scales(study: Study) -> list[str]:
    """Return the headings that the steps on the study's own book read as part of a scale."""
    steps = [step for kind in ("renew", "judge") for step in study.get(kind, ())]
    named = (
        step.get(key) for step in steps if "file" not in step for key in ("class", "relativity")
    )
    return [heading for heading in named if heading]
