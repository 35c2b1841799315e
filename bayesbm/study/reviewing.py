"""What a report's first screen needs of a study's fit, beyond the steps that were asked for."""

from dataclasses import replace

from bayesbm.fitting.fit import Fit
from bayesbm.pricing.effect import effect_on
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.report.contents import Contents
from bayesbm.report.firmness import firm_table
from bayesbm.sensitivity.analysis import Sensitivity
from bayesbm.spreadsheet.workbook import live_form
from bayesbm.study.defaults import TYPICAL, Step
from bayesbm.tables.table import PremiumTable


def add_review(contents: Contents, fit: Fit, data: Step) -> None:
    contents.typical_table = contents.results_of(PremiumTable).get(TYPICAL)
    charge, bands = contents.own_charge, list(contents.results_of(Sensitivity).values())
    if charge and (firm := firm_table(charge, bands)):
        contents.add("How firm the table is", firm)
    fit = contents.priced_fit or fit
    rule = size_rule = PremiumRule.of()
    if charge:
        # Observed shares are those of the table's segment alone.
        rule = replace(charge.rule, shares=None)
        size_rule = charge.sizes.rule if charge.sizes and not charge.has_other_sizes else size_rule
    options = {key: value for key, value in data.items() if key != "file"}
    with contents.attempting('"Who pays more"'):
        contents.add("Who pays more", effect_on(fit, data["file"], rule, size_rule, options))
    if contents.live is None:
        with contents.attempting('"Calculator"'):
            contents.live = live_form(fit)
