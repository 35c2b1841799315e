"""The checks of a study's premium tables, as distinct from those of its fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesbm.checks.verdict import Check
from bayesbm.display import as_change, as_share
from bayesbm.fitting.fit import Fit
from bayesbm.model.names import PAIRS, TREND, ModelName
from bayesbm.model.terms.year_levels import NEXT_YEAR
from bayesbm.report.charge import Charge
from bayesbm.report.contents import Contents
from bayesbm.report.firmness import FirmTable
from bayesbm.tables.firmness import FRAGILE, ROBUST, Firmness
from bayesbm.tables.table import PremiumTable

FIRMNESS = "firmness"


def table_checks(contents: Contents, fit: Fit) -> Iterator[Check]:
    charge = contents.own_charge
    yield _table(contents)
    yield from _next_level(contents.priced_fit or fit)
    yield _family(charge.table if charge else None, fit)
    yield _firmness(next(iter(contents.results_of(FirmTable).values()), None), charge)


def _table(contents: Contents) -> Check:
    charge, first = contents.own_charge, contents.first_table
    passed: bool | None = True
    detail = "It is, and it has a premium for every history."
    if fault := next(_faults(contents), None):
        passed, detail = False, f"{fault} Give a milder --principle or --collective."
    elif first is None:
        passed, detail = None, "The study has no table. Add a [[table]] step."
    elif charge is None:
        other = first.components[0].draws.label
        passed, detail = None, f"The first table comes from another model, {other}."
    elif charge.sizes and charge.has_other_sizes:
        passed = None
        detail = f"Its claim sizes come from another model, {charge.sizes.draws.label}."
    question = "Is the table that of the checked model, and fit to charge?"
    return Check(
        "table", passed, detail, question, "no table of the checked model leads this report"
    )


def _faults(contents: Contents) -> Iterator[str]:
    for section in contents.sections:
        if not ((charge := section.charge) and charge.is_from(contents.fit)):
            continue
        name, frame = section.name, charge.table.frame
        for cell in frame[~(frame["premium"] > 0) | frame["relativity"].isna()].itertuples():
            where = f"years {cell.years} and claims {cell.claims}"
            yield f'"{name}" has no positive premium at {where}.'
        if charge.falls_short:
            yield f'The premiums of "{name}" cover only {charge.earned} of the expected claims.'


def _next_level(fit: Fit) -> Iterator[Check]:
    """Check next year's level against the forecast, if the user has set it."""
    trend = fit.response.year_levels
    if trend is None or trend.given is None:
        return
    forecast = fit.response.with_term(trend, replace(trend, given=None))
    low, high = np.quantile(np.exp(forecast.log_year_levels(fit.draws, NEXT_YEAR)), [0.025, 0.975])
    detail = (
        f"You set next year's claims at {as_change(trend.given - 1)} on the last year's, with "
        f"--next-level. The past years suggest {as_change(low - 1)} to {as_change(high - 1)}."
    )
    question = "Do the past years support the level that you set?"
    doubt = "next year's level rests on your word alone"
    yield Check("next level", True if low <= trend.given <= high else None, detail, question, doubt)


def _family(table: PremiumTable | None, fit: Fit) -> Check:
    question, better = "Does no other model fit clearly better?", fit.rivals.clearly_better
    if better is None:
        return Check("family", True, f"None of {len(fit.rivals.frame) - 1} others does.", question)
    moves = None
    if table is not None and better in table.tables.get("by model", ()):
        rows = table.frame.assign(other=table.tables["by model"][better])
        moves = Firmness.of(rows, "other", "other")
    if moves and moves.label == ROBUST:
        detail = f"One does, but it moves only {as_share(moves.touched)} of premiums by over 5%."
        return Check("family", True, detail, question)
    name = ModelName.parse(better)
    name = ModelName(name.base, name.parts | (fit.response.model_name.parts & {TREND, PAIRS}))
    effect = f", and moves premiums {moves.in_words()}" if moves else ""
    advice = f"Try --families {name}."
    if fit.rejected & {str(name), *(name.parts - fit.response.model_name.parts)}:
        advice = f"That is {name}, which was tried in full and not chosen."
    detail = f"Another model fits the claims clearly better{effect}. {advice}"
    return Check("family", False, detail, question)


def _firmness(table: FirmTable | None, charge: Charge | None) -> Check:
    question = "Do the data pin the premiums down?"
    if table is None:
        detail = "It takes a table of this fit in whose cells policies have stood."
        doubt = "no policy has stood in a cell of the table" if charge else ""
        return Check(FIRMNESS, None, detail, question, doubt)
    firmness, doubt = table.firmness, "the data do not pin the premiums down"
    detail = f"The table is {firmness.label}: premiums could move {firmness.in_words()}."
    if firmness.label != FRAGILE:
        return Check(FIRMNESS, True, detail, question, doubt)
    return Check(FIRMNESS, None, f"{detail} It takes more policies or years.", question, doubt)
