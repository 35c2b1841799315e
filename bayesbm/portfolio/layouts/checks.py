"""Whether a sheet's rows bear out the layout that its headings suggest."""

from dataclasses import replace

from bayesbm.errors import InputError
from bayesbm.portfolio.cells.numbers import number
from bayesbm.portfolio.database import any_of
from bayesbm.portfolio.layouts.headings import role_of, year_in
from bayesbm.portfolio.layouts.layout import Layout
from bayesbm.portfolio.layouts.totals import is_total_heading
from bayesbm.portfolio.sheet import Column, Sheet

_LONGEST_COUNT_TABLE = 1000
_LIKELY_WEIGHTS = ("count", "n", "frequency", "freq", "weight")


def check_layout(sheet: Sheet, layout: Layout) -> Layout:
    """Check the layout against the rows, and return it with any count table's weight column.

    Rows that are not data must already have been set aside.
    """
    if sheet.hides_errors and layout.kind != "long":
        _warn_of_hidden_errors(sheet, layout)
    if layout.options.claims_file is not None and (weight := layout.column("weight")):
        raise InputError(
            f'{sheet.name}: "{weight.name}" counts the policies in a row, and a listing names '
            "single policies. Give --weight none."
        )
    if layout.kind == "counts":
        labels = [c for c in layout.spare(sheet) if role_of(c.name) != "claims"]
        named = layout.blocks[0].factors or len(layout.blocks[0].columns) > 1
        rows = sheet.row_count()
        if rows > 1 and not named and all(is_total_heading(c.name) for c in labels):
            raise InputError(
                f"{sheet.name}: a count table laid out across the page must have one row of "
                f"policies, or a column that names each row's segment; this has {rows} rows."
            )
    elif layout.kind == "years":
        _check_overall_columns(sheet, layout)
    elif claims := layout.column("claims"):
        return _with_policy_counts(sheet, layout, claims)
    elif layout.options.claims_file is None:
        raise InputError(
            f"{sheet.name}: no column looks like a number of claims. Name it with --claims. "
            f"Columns: {', '.join(sheet.names[:30])}."
        )
    return layout


def _check_overall_columns(sheet: Sheet, layout: Layout) -> None:
    if total := layout.overall.get("claims"):
        years = " + ".join(
            f"coalesce({number(sheet, block.columns['claims'], whole=True)}, 0)"
            for block in layout.blocks
        )
        sheet.reject(
            total,
            f"isfinite({years}) AND abs({number(sheet, total, whole=True)} - ({years})) > 1e-9",
            "another number than the sum of the columns by year",
            f'Remove the column, or read it and not the years with --claims "{total.name}".',
        )
    exposure = layout.column("exposure")
    if exposure and not year_in(exposure.name) and not layout.options.exposure_unit:
        way_out = (
            "If it is the total of the years, give --exposure none to count each filled year as "
            "one. If it holds for each year, give --exposure-unit."
        )
        problem = "more than a year, beside one column of claims a year"
        sheet.reject(exposure, f"{number(sheet, exposure)} > 1.05", problem, way_out)


def _warn_of_hidden_errors(sheet: Sheet, layout: Layout) -> None:
    """Warn of empty cells in a wide layout, if the file's format shows errors as empty.

    An empty cell is valid there: it means a year without cover, or no policies.
    """
    role = "weight" if layout.kind == "counts" else "claims"
    if sheet.has(any_of(block.columns[role].is_blank for block in layout.blocks)):
        sheet.warnings.append(
            f"{sheet.name} has empty cells, and in its format an error such as #REF! looks empty. "
            "Save it as .xlsx or CSV to rule that out."
        )


def _with_policy_counts(sheet: Sheet, layout: Layout, claims: Column) -> Layout:
    """Return the layout with a weight column if the sheet is a count table, or refuse if unsure.

    A count table must not pass for a handful of policies because its header is unusual.
    """
    options, block, spare = layout.options, layout.blocks[0], layout.spare(sheet)
    if options.weight or options.fitted.options or layout.policy or not spare:
        return layout
    keys = ", ".join(column.sql for column in [claims, *block.factors])
    rows, distinct = sheet.database.row(
        f"SELECT count(*), count(DISTINCT row({keys})) FROM "
        f"(FROM {sheet.view} LIMIT {_LONGEST_COUNT_TABLE + 1})"
    )
    likely = [column for column in spare if column.name.lower() in _LIKELY_WEIGHTS]
    is_table = 2 < rows == distinct <= _LONGEST_COUNT_TABLE and not block.factors
    if is_table and len(spare) == len(block.columns) == 1:
        block.columns["weight"] = spare[0]
        return replace(layout, options=replace(options, weight=spare[0].name))
    repeats_little = rows <= _LONGEST_COUNT_TABLE or distinct > 0.9 * rows
    if is_table or (likely and repeats_little):
        names = ", ".join(column.name for column in likely or spare)
        raise InputError(
            f"{sheet.name} may be a count table. Name the column that holds the number of policies "
            f"with --weight ({names}), or give --weight none."
        )
    return layout
