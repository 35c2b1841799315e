"""Numbers and claim counts, as people type them.

A number is NULL where its cell is empty, and infinite where the cell is not a number.
"""

import re
import string

from bayesbm.portfolio.database import literal
from bayesbm.portfolio.sheet import Column, Sheet

_MISSING = (
    *("", "na", "n/a", "nan", "nat", "<na>", "null", "\\n", "none", "#n/a", "-", "–", "—"),
    # SAS and Stata write . or .a to .z. Among decimal commas, the point arrives here as a comma.
    *(mark + code for mark in ".," for code in ("", "_", *string.ascii_lowercase)),
)
_CURRENCY = r"[€$£¥%]|^(EUR|USD|GBP|CHF|SEK)|(EUR|USD|GBP|CHF|SEK|kr)$"
# Japanese and Chinese keyboards type the full-width forms.
_OTHER_FORMS, _ASCII_FORMS = "−０１２３４５６７８９．，－＋％￥", "-0123456789.,-+%¥"
_WHOLE = r"\d+|[1-9]\d{0,2}(,\d{2,3})*,\d{3}|[1-9]\d{0,2}( \d{3})+"
_NUMBER = rf"[+-]? ?(({_WHOLE})(\.\d*)?|\.\d+)([eE][+-]?\d+)?"
_OPEN = r"(?i)'?(?:(?:>=|≥|=>|>)\s*(\d+)|(\d+)\s*(?:\+|or more|and more|and over))"

# These macros read a decimal point. Text with decimal commas has its points and commas swapped
# first.
MACROS = rf"""
CREATE OR REPLACE MACRO swapped(t) AS translate(t, ',.', '.,');
CREATE OR REPLACE MACRO bare(t) AS regexp_replace(
    trim(regexp_replace(
        regexp_replace(
            translate(trimmed(t), '{_OTHER_FORMS}', '{_ASCII_FORMS}'), '{_CURRENCY}', '', 'g'),
        '[\s\pZ''’]+', ' ', 'g')),
    '^\( ?(.*?) ?\)$', '-\1');
CREATE OR REPLACE MACRO is_number(t) AS regexp_full_match(bare(t), '{_NUMBER}');
CREATE OR REPLACE MACRO is_missing(t) AS t IS NULL OR t = ''
    OR lower(trimmed(t)) IN ({", ".join(map(literal, _MISSING))}) OR prefix(t, '#N/A in cell');
CREATE OR REPLACE MACRO number_of(t, percent) AS coalesce(
    CASE WHEN NOT (contains(t, '_') OR contains(t, 'n') OR contains(t, 'N'))
        THEN try_cast(t AS DOUBLE) END,
    CASE WHEN is_missing(t) THEN NULL
        WHEN is_number(t) THEN try_cast(translate(bare(t), ', ', '') AS DOUBLE)
            / CASE WHEN contains(t, '%') OR contains(t, '％') THEN percent ELSE 1 END
        ELSE 'inf'::DOUBLE END);
CREATE OR REPLACE MACRO open_count(t) AS
    CASE WHEN try_cast(t AS DOUBLE) IS NOT NULL THEN NULL
        WHEN regexp_full_match(trimmed(t), {literal(_OPEN)})
        THEN regexp_extract(t, '\d+')::DOUBLE + regexp_matches(t, '^[^=]*>[^=]')::INTEGER END;
"""


def number(sheet: Sheet, column: Column, *, whole: bool = False, percent: float = 100) -> str:
    """Return SQL for the column's numbers.

    `whole` says that it counts things, which helps to tell its decimal mark. A cell with a per cent
    sign is divided by `percent`.
    """
    if column.kind == "real":
        return f"CASE WHEN NOT isnan({column.sql}) THEN {column.sql}::DOUBLE END"
    if column.kind == "date":
        return f"CASE WHEN {column.sql} IS NOT NULL THEN 'inf'::DOUBLE END"
    if column.kind != "text":
        return f"{column.sql}::DOUBLE"
    if column.sql not in sheet.marks:
        sheet.marks[column.sql] = sheet.decimal or _decimal_mark(sheet, column, whole)
    text = column.sql if sheet.marks[column.sql] == "." else f"swapped({column.sql})"
    parsed = f"number_of({text}, {percent})"
    return f"coalesce({column.stored}, {parsed})" if column.stored else parsed


def claim_count(sheet: Sheet, column: Column) -> tuple[str, str]:
    """Return SQL for the claim count, and for whether it is open.

    A cell such as `8+` counts as 8.
    """
    count = number(sheet, column, whole=True)
    if column.kind != "text":
        return count, "false"
    least = f"open_count({column.sql})"
    return f"coalesce({least}, {count})", f"{least} IS NOT NULL"


def count_heading(label: str) -> tuple[int, bool] | None:
    """Return the count in a heading such as `2` or `3+ claims` and whether it is open, or None."""
    label = re.sub(r"(?i)\s*claims?\s*|^k\s*=\s*|[.,]0+$", "", label).strip()
    if label.isdecimal() and int(label) < 1000:
        return int(label), False
    if match := re.fullmatch(_OPEN, label):
        return int(match[1] or match[2]) + bool(re.match(r"[^=]*>[^=]", label)), True
    return None


def _typed_text(column: Column) -> str:
    return (
        f"CASE WHEN {column.stored} IS NULL THEN {column.sql} END" if column.stored else column.sql
    )


def _proves(column: Column, mark: str) -> str:
    """Return SQL for whether a cell is a number under this decimal mark and not under the other."""
    text, group = _typed_text(column), "," if mark == "." else "."
    with_mark, with_other_mark = (
        (text, f"swapped({text})") if mark == "." else (f"swapped({text})", text)
    )
    marked = f"contains({text}, '{mark}') OR {text} LIKE '%{group}%{group}%'"
    return (
        f"CASE WHEN {marked} THEN is_number({with_mark}) AND NOT is_number({with_other_mark}) END"
    )


def _proven_marks(sheet: Sheet, columns: list[Column]) -> set[str]:
    texts = [column for column in columns if column.kind == "text"]
    return {mark for mark in ".," if any(sheet.has(_proves(column, mark)) for column in texts)}


def _decimal_mark(sheet: Sheet, column: Column, whole: bool) -> str:
    """Infer a column's decimal mark from its own cells, or failing that from the other columns."""
    text = _typed_text(column)
    if not sheet.has(f"contains({text}, '.') OR contains({text}, ',')"):
        return "."
    proven = _proven_marks(sheet, [column])
    if len(proven) == 2:
        problem = "a decimal comma where others have a point"
        sheet.reject(column, _proves(column, ","), problem, "Give --decimal.")
    if proven:
        return proven.pop()
    unclear = rf"regexp_full_match(bare({text}), '[+-]? ?[1-9]\d{{0,2}}[.,]\d{{3}}')"
    points, commas, round_only = sheet.database.row(
        f"SELECT bool_or(contains({text}, '.')), bool_or(contains({text}, ',')), "
        f"bool_and(suffix(bare({text}), '000')) FROM {sheet.view} WHERE {unclear}"
    )
    if not (points or commas):
        return "."
    if whole and points != commas and not round_only:
        return "," if points else "."
    if len(elsewhere := _proven_marks(sheet, sheet.columns)) == 1:
        return elsewhere.pop()
    if commas or sheet.delimiter not in (",", ""):
        problem = "a number whose separator could mark decimals or thousands"
        way_out = 'Remove any thousands separators, or for claims give --decimal "." or ",".'
        sheet.reject(column, unclear, problem, way_out)
    return "."
