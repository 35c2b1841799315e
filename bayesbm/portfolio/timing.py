"""When each row's cover begins and ends, and the exposure that its dates give."""

from dataclasses import replace

from bayesbm.errors import InputError
from bayesbm.portfolio.cells import dates
from bayesbm.portfolio.cells.dates import Grain, Periods
from bayesbm.portfolio.layouts.layout import Layout
from bayesbm.portfolio.options import UNITS_A_YEAR, WHOLE_PERIOD, DataOptions
from bayesbm.portfolio.sheet import Column, Sheet


def read_times(
    sheet: Sheet, layout: Layout, options: DataOptions
) -> tuple[dict[str, str], Grain, DataOptions]:
    period, start, end = map(layout.column, ("period", "start", "end"))
    dated = [column for column in (period, start, end) if column]
    by_column: dict[str, Periods] = {}
    for name, column in (("start", start), ("finish", end)):
        if column:
            beside = [other for other in dated if other != column]
            by_column[name] = dates.read_periods(
                sheet, column, options.date_order, beside=beside, like="date"
            )
            if by_column[name].grain != "date":
                problem, filled = "no date", f"NOT {column.is_missing}"
                sheet.reject(column, filled, problem, "Write dates as YYYY-MM-DD.")
    if period and (options.claims_file is not None or options.year_starts):
        by_column["period"] = dates.read_periods(
            sheet, period, options.date_order, beside=dated[1:]
        )
    elif period:
        by_column["period"] = dates.read_periods(
            sheet, period, options.date_order, harmless=dates.same_order, beside=dated[1:]
        )
    elif start:
        by_column["period"] = by_column["start"]
    times = {name: periods.sql for name, periods in by_column.items()}
    grain = by_column["period"].grain if by_column else "number"
    if end:
        options = replace(options, end_is=options.end_is or _end_reading(sheet, times))
        times["expiry"] = f"{dates.as_date(times['finish'])} + {int(options.end_is == 'last-day')}"
    if end and not layout.column("exposure"):
        if options.exposure_unit:
            raise InputError("With --start and --end the exposure has no unit to give.")
        times |= _cover_from_dates(times, end, options)
    elif options.as_at:
        raise InputError(
            "--as-at cuts the exposure that dates give, and cannot cut a column of it."
        )
    elif options.exposure == WHOLE_PERIOD:
        if grain not in dates.MONTHS_IN:
            raise InputError(
                f"--exposure {WHOLE_PERIOD} needs periods that are months or quarters."
            )
        times["exposure"] = f"{dates.MONTHS_IN[grain]} / 12"
    return times, grain, options


def _cover_from_dates(times: dict[str, str], end: Column, options: DataOptions) -> dict[str, str]:
    """Return SQL for the `exposure` between the dates, and with --as-at for the `finish`.

    With --as-at, cover stops on that day, and an empty end date is cover in force.
    """
    start, after = dates.as_date(times["start"]), times["expiry"]
    cut_columns = {}
    if last := options.last_day():
        is_open = f"{end.is_missing} OR {times['finish']} > {last:%Y%m%d}"
        after = f"CASE WHEN {is_open} THEN greatest(DATE '{last}' + 1, {start}) ELSE {after} END"
        cut = f"greatest({last:%Y%m%d}, {times['start']})"
        cut_columns["finish"] = f"CASE WHEN {is_open} THEN {cut} ELSE {times['finish']} END"
    return cut_columns | {"exposure": f"(({after}) - {start}) / {UNITS_A_YEAR['days']}"}


def _end_reading(sheet: Sheet, times: dict[str, str]) -> str:
    """Return whether end dates are the "last-day" or the "day-after", judged by whole-year rows.

    If there are none, they are the day after where most rows end on their start's day of the month.
    """
    start, finish = dates.as_date(times["start"]), dates.as_date(times["finish"])
    rows = f"SELECT {start} AS begins, {finish} AS ends FROM {sheet.view}"
    gap = "(begins + INTERVAL 1 YEAR)::DATE - ends"
    on, before, whole_months = sheet.database.row(
        f"SELECT count(*) FILTER ({gap} = 0), count(*) FILTER ({gap} = 1), "
        f"coalesce(avg((ends > begins AND day(ends) = day(begins))::INTEGER), 0) FROM ({rows})"
    )
    is_day_after = on > before if on or before else whole_months > 0.5
    return "day-after" if is_day_after else "last-day"
