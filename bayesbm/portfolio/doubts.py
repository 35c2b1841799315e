"""Data that are valid row by row, and yet cannot be what they were taken for."""

import contextlib
import re
import unicodedata

import pandas as pd

from bayesbm.errors import InputError
from bayesbm.portfolio import headings
from bayesbm.portfolio.cells import dates
from bayesbm.portfolio.cells.numbers import number
from bayesbm.portfolio.options import NO_COLUMN, UNITS_A_YEAR, DataOptions
from bayesbm.portfolio.sheet import Column, plain
from bayesbm.portfolio.spells import Spells

AGGREGATED = "Its rows are groups of policyholders"
# Years, and claims, that one policyholder's row does not reach on average.
_MOST_YEARS, _MOST_CLAIMS = 20, 5
_LONGEST_LIFE, _FEW_ROWS = 100, 10
_LIKE_EXPOSURE = r"^exp(o|p|w|d|m|y|$)|expo|days|months|earned|fraction|duration"
_LIKE_END = r"(policy|cover|period)?(end|expiry|expiration|to|stop)(date|dt)?|date(end|to)"
_LIKE_START = (
    r"(policy|cover|period)?(start|begin|inception|effective|from)(date|dt)?|date(start|from)?"
)


def check_exposure(spells: Spells, given: DataOptions, census: pd.DataFrame) -> None:
    """Stop if the exposure is in another unit, or stands in columns that were not read."""
    column, unit = spells.layout.column("exposure"), spells.options.exposure_unit
    if "exposure" not in spells.roles and given.exposure != NO_COLUMN:
        if given.fitted.options.get("exposure") != NO_COLUMN:
            _refuse_unread_exposure(spells)
        return
    years, longest = census["exposure"].sum(), census["longest"].max()
    if column is None or not years:
        return
    place = f'{spells.sheet.name}, column "{column.name}"'
    # A few short rows are possible, but a unit that was only carried over from a fit is in doubt.
    is_doubtful = census["rows"].sum() > _FEW_ROWS or not given.exposure_unit
    if unit in ("days", "months") and longest * UNITS_A_YEAR[unit] <= 1.05 and is_doubtful:
        raise InputError(
            f"{place}: no row exceeds 1, so these are hardly {unit}. Give --exposure-unit years."
        )
    typical, frequency = years / max(census["weight"].sum(), 1), census["claims"].sum() / years
    if unit is None and (likely := _likely_unit(spells, column, typical, longest, frequency)):
        raise InputError(
            f"{place}: exposure averages {typical:,.1f} and looks like {likely}. "
            f"Give --exposure-unit {likely}, or --exposure-unit years if the rows are fleets, "
            "aggregated cells or long histories."
        )


def _likely_unit(
    spells: Spells, column: Column, typical: float, longest: float, frequency: float
) -> str | None:
    """`frequency` is claims a unit. Fleets have large exposures too, but at a usual frequency."""
    if named := re.search("days|months", plain(column.name)):
        return named[0]
    is_whole = not spells.sheet.database.exists(f"FROM {spells.view} WHERE exposure % 1 <> 0")
    if longest > 13 and typical > _MOST_YEARS and frequency < 0.02 and longest <= 367:
        return "days"
    if longest > 13 and typical > _MOST_YEARS and frequency < 0.002 and (is_whole or typical < 367):
        return "days"
    by_period = "period" in spells.roles and typical > 1.5
    if longest <= 13 and frequency < 0.1 and (by_period or (typical > 4 and round(longest) == 12)):
        return "months"
    if longest > 13 and typical > 9 and frequency < 0.02 and is_whole and longest % 12 == 0:
        return "months"
    return None


def _refuse_unread_exposure(spells: Spells) -> None:
    sheet, spare = spells.sheet, spells.layout.spare(spells.sheet)
    otherwise = "or --exposure none to count each row as one year."
    for column in (c for c in spare if re.search(_LIKE_EXPOSURE, plain(c.name))):
        least, most = _range_of(spells, column)
        units = [u for u, full in UNITS_A_YEAR.items() if 0 <= least < most <= 1.05 * full]
        in_years = "years" in units and sheet.has(f"{number(sheet, column)} % 1 <> 0")
        named = [unit for unit in units if unit in plain(column.name)]
        if in_years or named:
            unit = "" if in_years else f" --exposure-unit {named[0]}"
            raise InputError(
                f'{sheet.name}: "{column.name}" may be the exposure. '
                f'Give --exposure "{column.name}"{unit}, {otherwise}'
            )
    starts = [c for c in sheet.columns if re.fullmatch(_LIKE_START, plain(c.name))]
    ends = [c for c in spare if re.fullmatch(_LIKE_END, plain(c.name))]
    if starts and ends and _has_part_years(spells, starts[0], ends[0]):
        raise InputError(
            f"{sheet.name}: by its dates, not every row is one year. "
            f'Give --start "{starts[0].name}" --end "{ends[0].name}", {otherwise}'
        )


def _range_of(spells: Spells, column: Column) -> tuple[float, float]:
    """The least and the greatest number of a column that the user did not ask to have read."""
    with contextlib.suppress(InputError):
        cell = number(spells.sheet, column)
        found = spells.sheet.database.row(
            f"SELECT min({cell}), max({cell}) FROM {spells.sheet.view}"
        )
        if None not in found:
            return found
    return -1, -1


def _has_part_years(spells: Spells, start: Column, end: Column) -> bool:
    sheet, order = spells.sheet, spells.options.date_order
    try:
        first = dates.read_periods(sheet, start, order, beside=[end], harmless=lambda *_: True)
        last = dates.read_periods(sheet, end, order, beside=[start], harmless=lambda *_: True)
    except InputError:
        return False
    days = f"{dates.as_date(last.sql)} - {dates.as_date(first.sql)}"
    return first.grain == last.grain == "date" and sheet.has(f"abs({days} - 365) > 2")


def check_policyholders(spells: Spells, given: DataOptions, census: pd.DataFrame) -> list[str]:
    """Stop a fit if its rows look like aggregated cells, until the user has named their exposure.

    Returns the warning that such a fit carries, as its table is then not for single policyholders.
    """
    sheet, rows = spells.sheet, census["weight"].sum()
    claims, years = census["claims"].sum() / rows, census["exposure"].sum() / rows
    exposure, weight = spells.layout.column("exposure"), spells.layout.column("weight")
    if weight and claims > 1 and not given.weight and _follows_claims(spells, weight) > 0.5:
        raise InputError(
            f"{sheet.name}: read as a count table, its policies have {claims:,.1f} claims each. If "
            f'its rows are cells with total claims, give --weight none --exposure "{weight.name}" '
            f'(or a column of years insured). If not, give --weight "{weight.name}".'
        )
    if exposure:
        is_pooled = years > _MOST_YEARS or census["longest"].max() > _LONGEST_LIFE
        if not is_pooled or spells.layout.policy:
            return []
        sign = f'"{exposure.name}" averages {years:,.1f} years'
        way_out = f'To fit them as groups, give --exposure "{exposure.name}".'
    elif "exposure" not in spells.roles and claims > 1:
        likely = _likely_exposure(spells, claims)
        if not likely and (claims <= _MOST_CLAIMS or spells.layout.policy):
            return []
        if spells.layout.policy and given.exposure:
            return []
        sign = f"a row has {claims:,.1f} claims on average and no exposure"
        way_out = "Name their years insured with --exposure, or give --exposure none."
        if likely:
            way_out = f'"{likely.name}" is the likely exposure: give --exposure "{likely.name}".'
    else:
        return []
    if not given.exposure:
        raise InputError(
            f"{sheet.name}: {sign}, so the rows look like aggregated cells and not policies. "
            f"A bonus-malus table needs one row for each policy. {way_out}"
        )
    return [
        f"{sheet.name}: {sign}. {AGGREGATED} (aggregated cells), so the fit shows how groups "
        "differ. Its rating factors hold, but its table is not for single policyholders."
    ]


def _follows_claims(spells: Spells, column: Column) -> float:
    """The correlation of a column with the claims of the same line."""
    sheet = spells.sheet
    (found,) = sheet.database.row(
        f"SELECT corr(claims, cell) FROM {spells.view} JOIN (SELECT line, {number(sheet, column)} "
        f"AS cell FROM {sheet.view}) USING (line) WHERE isfinite(claims) AND isfinite(cell)"
    )
    return found if found is not None and found == found else 0.0


def _likely_exposure(spells: Spells, mean_claims: float) -> Column | None:
    """A spare column that rises with the claims, at a frequency that is usual for a year."""
    found = {}
    for column in spells.layout.spare(spells.sheet):
        least, most = _range_of(spells, column)
        if least < 0 or not 0 < most < float("inf") or headings.role_of(column.name) == "amount":
            continue
        cell = number(spells.sheet, column)
        (mean,) = spells.sheet.database.row(f"SELECT avg({cell}) FROM {spells.sheet.view}")
        if 0.002 < mean_claims / mean < 0.9:
            found[column] = _follows_claims(spells, column)
    return max((c for c in found if found[c] > 0.7), key=found.__getitem__, default=None)


def suspicions(spells: Spells, census: pd.DataFrame) -> list[str]:
    """Warnings about a file that may not mean what it says."""
    name, roles, found = spells.sheet.name, spells.roles, []
    longest, column = census["longest"].max(), spells.layout.column("exposure")
    if column and longest > (1.5 if "period" in roles else 25):
        found.append(
            f'{name}, column "{column.name}": exposure reaches {longest:,.1f} years, so some rows '
            "may be fleets or aggregated cells. Each is read as one policyholder."
        )
    if "period" in roles and "policy" not in roles:
        found.append(
            f"{name} has periods but no policy column, so every row is read as a separate "
            "policyholder. Name the column with --policy to join their years."
        )
    for position, (factor, numeric) in enumerate(spells.numeric.items()):
        levels = pd.Series([] if numeric else census[f"f{position}"].unique(), dtype=object)
        if (twins := levels[levels.map(_look).duplicated(keep=False)]).size:
            found.append(
                f'{name}, column "{factor}": levels that look alike are kept '
                f"apart ({', '.join(sorted(twins)[:6])})."
            )
    return found


def _look(level: str) -> str:
    return "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
