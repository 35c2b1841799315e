"""Exposure that is valid row by row, and yet cannot be what it was taken for."""

import contextlib
import re

import pandas as pd

from bayesbm.errors import InputError
from bayesbm.portfolio.cells import dates
from bayesbm.portfolio.cells.numbers import number
from bayesbm.portfolio.layouts import headings
from bayesbm.portfolio.options import NO_COLUMN, UNITS_A_YEAR, WHOLE_PERIOD
from bayesbm.portfolio.sheet import Column, plain
from bayesbm.portfolio.spells import Spells

# The averages that single policyholders' rows stay below: in years, and in claims a year.
MOST_YEARS, _MOST_FREQUENCY = 20, 20
_FEW_ROWS, _ENOUGH_CLAIMS = 10, 30
_HINTS_AT_EXPOSURE = r"^exp(o|p|w|d|m|y|$)|expo|earned|(year|yr|time)frac|fractionof|duration"
_NAMES_A_SPAN = (
    r"(n|nb|no|num|number)?(of)?(exp\w?|insured|cover|covered|earned)?"
    r"(days|months|years|duration)(insured|covered|exposed|onrisk|inforce)?"
)
_OF = r"(policy|cover|period|valid|insured)?"
_LIKE_START = rf"{_OF}(start|begin|inception|effective|from)(date|dt)?|date(start|from)?"
_LIKE_END = rf"{_OF}(end|expiry|expiration|to|until|stop)(date|dt)?|date(end|to)"
_OTHERWISE = "or --exposure none to count each row as one year."


def check_exposure(spells: Spells, census: pd.DataFrame) -> None:
    """Stop if the exposure is in another unit, or stands in columns that were not read."""
    column, unit = spells.layout.column("exposure"), spells.options.exposure_unit
    _refuse_wrapped_years(spells, census["first"].min(), census["last"].max())
    if "exposure" not in spells.roles and spells.options.exposure != NO_COLUMN:
        _refuse_unread_exposure(spells)
        _refuse_crowded_years(spells, census["first"].min(), census["last"].max())
    years, longest = census["exposure"].sum(), census["longest"].max()
    if column is None or not years:
        return
    place = f'{spells.sheet.name}, column "{column.name}"'
    if unit in ("days", "months") and (sign := _sign_of_years(spells, census, unit)):
        raise InputError(
            f"{place}: {sign}, so these are hardly {unit}. Give --exposure-unit years."
        )
    typical, frequency = years / max(census["weight"].sum(), 1), census["claims"].sum() / years
    if longest <= spells.options.fitted.longest and census["rows"].sum() < _ENOUGH_CLAIMS:
        # A few policies to price say little of their unit, and the fit had some as long.
        return
    if unit is None and (likely := _likely_unit(spells, column, typical, longest, frequency)):
        raise InputError(
            f"{place}: exposure averages {typical:,.1f} and looks like {likely}. "
            f"Give --exposure-unit {likely}, or --exposure-unit years if the rows are fleets, "
            "aggregated cells or long histories."
        )


def _sign_of_years(spells: Spells, census: pd.DataFrame, unit: str) -> str:
    """Return the evidence that exposure read in `unit` is really in years, or "" if there is none.

    A unit that was only carried over from a fit is doubted sooner than one that was given.
    """
    is_carried = "exposure_unit" not in spells.given
    is_small = census["longest"].max() * UNITS_A_YEAR[unit] <= 1.05
    if is_small and (is_carried or census["rows"].sum() > _FEW_ROWS):
        return "no row exceeds 1"
    claims = census["claims"].sum()
    most = 6 * spells.options.fitted.frequency if is_carried else _MOST_FREQUENCY
    if claims >= _ENOUGH_CLAIMS and (frequency := claims / census["exposure"].sum()) > most:
        return f"there would be {frequency:,.1f} claims a policy-year"
    return ""


def _refuse_wrapped_years(spells: Spells, first: float, last: float) -> None:
    """Refuse two-digit years on both sides of 2000, as 99 and 00 would be in the wrong order."""
    between = f"FROM {spells.view} WHERE period BETWEEN 40 AND 60"
    if first <= 30 and 90 <= last <= 99 and not spells.sheet.database.exists(between):
        raise InputError(
            f"{spells.sheet.name}, column {spells.roles['period']}: these look like two-digit "
            "years on both sides of 2000. Write them with four digits."
        )


def _refuse_crowded_years(spells: Spells, first: float, last: float) -> None:
    """Refuse a book without exposure whose policies have several periods in a year."""
    is_monthly = spells.grain == "number" and 190001 <= first <= last <= 210012
    if not spells.layout.policy or not (is_monthly or dates.is_dated(spells.grain)):
        return
    (ratio,) = spells.sheet.database.row(
        "SELECT count(DISTINCT (policy, period)) / count(DISTINCT (policy, period // "
        f"{100 if is_monthly else dates.ONE_YEAR})) FROM (SELECT policy, period::BIGINT AS period "
        f"FROM {spells.view} WHERE NOT outside AND abs(period) < 1e15)"
    )
    whole = f"--exposure {WHOLE_PERIOD}" if spells.grain in dates.MONTHS_IN else "--start and --end"
    if ratio >= 1.5:
        raise InputError(
            f"{spells.sheet.name}: a policy has {ratio:.1f} periods a year, and there is no "
            f"exposure. Give --exposure a column, or {whole}, {_OTHERWISE}"
        )


def _likely_unit(
    spells: Spells, column: Column, typical: float, longest: float, frequency: float
) -> str | None:
    """Return "days" or "months" if the exposure seems to be in that unit, and otherwise None.

    `typical` is the mean exposure, and `frequency` is the claims per unit of exposure. Fleets have
    large exposures too, but at a usual frequency.
    """
    if named := re.search("days|months", plain(column.name)):
        return named[0]
    if "years" in plain(column.name):
        return None
    if longest <= 13:
        is_long = typical > (1.5 if "period" in spells.roles else 4)
        is_full = "period" in spells.roles or round(longest) == 12
        is_rare = frequency < (0.1 if typical > 7 else 0.04)
        return "months" if is_long and is_full and is_rare else None
    is_whole = not spells.sheet.database.exists(f"FROM {spells.view} WHERE exposure % 1 <> 0")
    if typical > MOST_YEARS and 364 <= longest <= 367 and frequency < 0.02:
        return "days"
    could_be_days = longest >= 28 and (is_whole or typical < 367)
    if typical > MOST_YEARS and could_be_days and frequency < (0.008 if longest < 367 else 0.002):
        return "days"
    if typical > 9 and frequency < 0.02 and is_whole and longest % 12 == 0:
        return "months"
    return None


def _refuse_unread_exposure(spells: Spells) -> None:
    sheet, spare = spells.sheet, spells.layout.spare(spells.sheet)
    for column in spare:
        words = (headings.year_in(column.name) or (column.name,))[0]
        if unit := _unit_if_exposure(spells, column, plain(words)):
            flag = "" if unit == "years" else f" --exposure-unit {unit}"
            raise InputError(
                f'{sheet.name}: "{column.name}" may be the exposure. '
                f'Give --exposure "{words}"{flag}, {_OTHERWISE}'
            )
    starts = [c for c in sheet.columns if re.fullmatch(_LIKE_START, plain(c.name))]
    ends = [c for c in spare if re.fullmatch(_LIKE_END, plain(c.name))]
    if starts and ends and _has_part_years(spells, starts[0], ends[0]):
        raise InputError(
            f"{sheet.name}: by its dates, not every row is one year. "
            f'Give --start "{starts[0].name}" --end "{ends[0].name}", {_OTHERWISE}'
        )


def _unit_if_exposure(spells: Spells, column: Column, heading: str) -> str | None:
    names_a_span = re.fullmatch(_NAMES_A_SPAN, heading)
    if not (names_a_span or re.search(_HINTS_AT_EXPOSURE, heading)):
        return None
    least, most = range_of(spells, column)
    if least < 0 or most == 0:
        return None
    if unit := re.search("days|months", heading):
        full = UNITS_A_YEAR[unit[0]]
        is_always_a_year = full <= least <= most <= full + (unit[0] == "days")
        # Beside a period, far more than a year is the time with the insurer.
        is_tenure = most > 2 * full and ("period" in spells.roles or not names_a_span)
        return None if is_always_a_year or is_tenure else unit[0]
    if most <= 1.05:
        return "years" if spells.sheet.has(f"{number(spells.sheet, column)} % 1 <> 0") else None
    # Beside a period, or if rows with 0 have claims, years are those with the insurer.
    if not names_a_span or "period" in spells.roles:
        return None
    nil = f"SELECT line FROM {spells.sheet.view} WHERE {number(spells.sheet, column)} = 0"
    has_claims_at_nil = f"FROM {spells.view} SEMI JOIN ({nil}) USING (line) WHERE claims > 0"
    return None if spells.sheet.database.exists(has_claims_at_nil) else "years"


def range_of(spells: Spells, column: Column) -> tuple[float, float]:
    """Return the minimum and maximum of an unused column, or (-1, -1) if it cannot be read."""
    with contextlib.suppress(InputError):
        cell = number(spells.sheet, column)
        extremes = spells.sheet.database.row(
            f"SELECT min({cell}), max({cell}) FROM {spells.sheet.view}"
        )
        if None not in extremes:
            return extremes
    return -1, -1


def _has_part_years(spells: Spells, start: Column, end: Column) -> bool:
    sheet, order = spells.sheet, spells.options.date_order
    try:
        first = dates.read_periods(sheet, start, order, beside=[end], harmless=lambda *_: True)
        last = dates.read_periods(sheet, end, order, beside=[start], harmless=lambda *_: True)
    except InputError:
        return False
    days = f"{dates.as_date(last.sql)} - {dates.as_date(first.sql)}"
    # Beside a period of its own, a row's dates may be those of the whole contract.
    is_own = spells.layout.column("period") in (None, start)
    is_odd = f"abs({days} - 365) > 2" if is_own else f"{days} < 363"
    return first.grain == last.grain == "date" and sheet.has(is_odd)
