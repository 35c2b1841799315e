"""Telling aggregated cells from policies, whose heterogeneity they would understate."""

import pandas as pd

from bayesbm.errors import InputError
from bayesbm.portfolio.cells.numbers import number
from bayesbm.portfolio.exposure import MOST_YEARS, range_of
from bayesbm.portfolio.layouts import headings
from bayesbm.portfolio.sheet import Column
from bayesbm.portfolio.spells import Spells

AGGREGATED = "Its rows are groups of policyholders"
_MOST_CLAIMS, _LONGEST_LIFE = 20, 100


def check_policyholders(spells: Spells, census: pd.DataFrame) -> list[str]:
    """Stop a fit if its rows look like aggregated cells, until the user has named their exposure.

    Returns the warning that such a fit carries, as its table is then not for single policyholders.
    """
    sheet, rows = spells.sheet, census["weight"].sum()
    claims, years = census["claims"].sum() / rows, census["exposure"].sum() / rows
    exposure, weight = spells.layout.column("exposure"), spells.layout.column("weight")
    is_doubtful = claims > 1 and "weight" not in spells.given
    if weight and is_doubtful and _are_cell_sizes(spells, weight, len(census)):
        raise InputError(
            f"{sheet.name}: read as a count table, its policies have {claims:,.1f} claims each. If "
            f'its rows are cells with total claims, give --weight none --exposure "{weight.name}" '
            f'(or a column of years insured). If not, give --weight "{weight.name}".'
        )
    if exposure:
        is_pooled = (years > MOST_YEARS and not weight) or census["longest"].max() > _LONGEST_LIFE
        if not is_pooled or spells.layout.policy:
            return []
        sign = f'"{exposure.name}" averages {years:,.1f} years'
        way_out = f'To fit them as groups, give --exposure "{exposure.name}".'
    elif "exposure" not in spells.roles and claims > 1:
        likely = _likely_exposure(spells, claims)
        if not likely and (claims <= _MOST_CLAIMS or spells.layout.policy):
            return []
        if spells.layout.policy and "exposure" in spells.given:
            return []
        sign = f"a row has {claims:,.1f} claims on average and no exposure"
        way_out = "Name their years insured with --exposure, or give --exposure none."
        if likely:
            way_out = f'"{likely.name}" is the likely exposure: give --exposure "{likely.name}".'
    else:
        return []
    if "exposure" not in spells.given:
        raise InputError(
            f"{sheet.name}: {sign}, so the rows look like aggregated cells and not policies. "
            f"A bonus-malus table needs one row for each policy. {way_out}"
        )
    return [
        f"{sheet.name}: {sign}. {AGGREGATED} (aggregated cells), so the fit shows how groups "
        "differ. Its rating factors hold, but its table is not for single policyholders."
    ]


def _are_cell_sizes(spells: Spells, weight: Column, segments: int) -> bool:
    """Return whether the weights look like sizes of aggregated cells, and not a count table's.

    A count table has every claim count from 0 upwards, at most once in each segment. In aggregated
    cells, the claims rise with the weight.
    """
    rows, counts, most = spells.sheet.database.row(
        f"SELECT count(*), count(DISTINCT claims), max(claims) FROM {spells.view}"
    )
    is_table = counts == most + 1 and segments < rows <= counts * segments
    return not is_table and _follows_claims(spells, weight) > 0.5


def _follows_claims(spells: Spells, column: Column) -> float:
    """Return the correlation of a column with the claims of the same line."""
    sheet = spells.sheet
    (correlation,) = sheet.database.row(
        f"SELECT corr(claims, cell) FROM {spells.view} JOIN (SELECT line, {number(sheet, column)} "
        f"AS cell FROM {sheet.view}) USING (line) WHERE isfinite(claims) AND isfinite(cell)"
    )
    return correlation if correlation is not None and correlation == correlation else 0.0


def _likely_exposure(spells: Spells, mean_claims: float) -> Column | None:
    """Return any unused column that rises with the claims and implies a usual yearly frequency."""
    correlations = {}
    for column in spells.layout.spare(spells.sheet):
        least, most = range_of(spells, column)
        if least < 0 or not 0 < most < float("inf") or headings.role_of(column.name) == "amount":
            continue
        cell = number(spells.sheet, column)
        (mean,) = spells.sheet.database.row(f"SELECT avg({cell}) FROM {spells.sheet.view}")
        if 0.002 < mean_claims / mean < 0.9:
            correlations[column] = _follows_claims(spells, column)
    return max(
        (c for c in correlations if correlations[c] > 0.7),
        key=correlations.__getitem__,
        default=None,
    )
