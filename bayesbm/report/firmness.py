"""How far the leading table could move: over its fit, other models and distorted priors."""

from dataclasses import dataclass

import numpy as np

from bayesbm.errors import InputError
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.report.charge import Charge
from bayesbm.result import Result
from bayesbm.sensitivity.analysis import Sensitivity, prior_sensitivity
from bayesbm.tables.firmness import Firmness

_CELL = ["years", "claims"]


@dataclass(repr=False, eq=False, kw_only=True)
class FirmTable(Result):
    firmness: Firmness


def firm_table(charge: Charge, bands: list[Sensitivity]) -> FirmTable | None:
    """Return the least and the greatest relativity that the data allow in each cell.

    The result is None if the table has no evidence, or no policy has stood in any of its cells.
    """
    table, frame = charge.table, charge.table.frame
    if "model_min" not in frame:
        return None
    lows, highs = [frame["lower"], frame["model_min"]], [frame["upper"], frame["model_max"]]
    if band := _band_of(charge, bands):
        band_cells = frame[_CELL].merge(band.frame, "left", _CELL)
        scale = frame["relativity"] / band_cells["relativity"]
        lows.append(scale * band_cells["relativity_min"])
        highs.append(scale * band_cells["relativity_max"])
    rows = frame[[*_CELL, "relativity", "share"]]
    rows = rows.assign(least=np.fmin.reduce(lows), most=np.fmax.reduce(highs))
    if not (firmness := Firmness.of(rows, "least", "most")):
        return None
    notes = [
        f"The book is {firmness.label}. Premiums can move {firmness.in_words()}.",
        f"least and most span each cell's {100 * table.level:g}% interval, the models that the "
        f"data cannot rule out{', and the distorted band that they allow' if band else ''}. share "
        "is that of the book's renewals in the cell, with higher counts in the last column.",
    ]
    if band and str(band.rule) != str(charge.rule):
        notes.append("The band is that of the net premium, in proportion to this table's.")
    return FirmTable(table.title, rows, notes=notes, firmness=firmness)


def _band_of(charge: Charge, bands: list[Sensitivity]) -> Sensitivity | None:
    draws, frame = charge.counts, charge.table.frame
    # The band bounds the collective principles that are one ratio of expectations.
    rule = charge.rule if charge.rule.collective.ratio_form() else PremiumRule.of()
    for band in bands:
        is_alike = band.source.fit is draws.fit and band.source.segment == draws.segment
        is_alike &= str(band.rule) == str(rule) and band.frame[_CELL].equals(frame[_CELL])
        if band.is_set_by_data and is_alike:
            return band
    assert draws.fit is not None
    try:
        band = prior_sensitivity(
            draws.fit,
            max_years=int(frame["years"].max()),
            max_claims=int(frame["claims"].max()),
            segment=draws.row.iloc[0].to_dict() if draws.segment else None,
            principle=rule.principle,
            collective=rule.collective,
            draws=50,
        )
    except InputError:  # the risks are all alike
        return None
    return band if band.is_set_by_data else None
