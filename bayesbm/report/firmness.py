"""The leading table between all that could move it: its fit, other models, and the band."""

from dataclasses import dataclass

import numpy as np

from bayesbm.errors import InputError
from bayesbm.result import Result
from bayesbm.sensitivity.analysis import Sensitivity, prior_sensitivity
from bayesbm.tables.firmness import Firmness
from bayesbm.tables.table import PremiumTable

_CELL = ["years", "claims"]


@dataclass(repr=False, eq=False, kw_only=True)
class FirmTable(Result):
    firmness: Firmness


def firm_table(table: PremiumTable, bands: list[Sensitivity]) -> FirmTable | None:
    """None for a table without evidence, or in none of whose cells a policy has stood."""
    frame = table.frame
    if "model_min" not in frame:
        return None
    lows, highs = [frame["lower"], frame["model_min"]], [frame["upper"], frame["model_max"]]
    if band := _band_of(table, bands):
        own = frame[_CELL].merge(band.frame, "left", _CELL)
        scale = frame["relativity"] / own["relativity"]
        lows.append(scale * own["relativity_min"])
        highs.append(scale * own["relativity_max"])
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
    return FirmTable(table.title, rows, notes=notes, firmness=firmness)


def _band_of(table: PremiumTable, bands: list[Sensitivity]) -> Sensitivity | None:
    draws, frame = table.components[0].draws, table.frame
    for band in bands:
        is_alike = band.title.endswith(draws.title("")) and len(band.frame) == len(frame)
        if band.is_set_by_data and is_alike:
            return band
    assert draws.fit is not None
    try:
        band = prior_sensitivity(
            draws.fit,
            max_years=int(frame["years"].max()),
            max_claims=int(frame["claims"].max()),
            segment=draws.row.iloc[0].to_dict() if draws.segment else None,
            draws=50,
        )
    except InputError:  # the risks are all alike
        return None
    return band if band.is_set_by_data else None
