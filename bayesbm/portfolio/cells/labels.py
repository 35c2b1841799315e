"""Identifiers, the levels of factors, and bands."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence

from bayesbm.portfolio.database import any_of, literal
from bayesbm.portfolio.sheet import Column, Sheet

# Joins the parts of a policy's name. Unlike a visible mark, it is in none of them.
KEY_SEPARATOR = "\x1f"
_NUMERIC_SHARE = 0.95
_ERROR = (
    r"#(N/A|NV|NUM!|REF!|NULL!|NAME\?|VALUE!|DIV/0!|SPILL!|CALC!|ERROR!|WERT!|BEZUG!|VALEUR!|###+)"
    r"|#.* in cell [A-Z]+\d+"
)
# A whole number as pandas, R or a spreadsheet write it from a float: 7.0, 7.00 or 1e+05.
_WITH_DECIMALS = r"(0|-?[1-9]\d*)\.00?"
_WITH_EXPONENT = r"[1-9](\.\d+)?[eE]\+(0\d|1[0-4])"
_ROUNDED = r"[1-9][.,]\d{3,5}E\+\d\d"
# Zero-width spaces, marks of direction, soft hyphens and byte-order marks come with pasted text.
_INVISIBLE = "\u00ad\u200b\u200e\u200f\u2060\ufeff"
_SPACES = rf"[\s\pZ{_INVISIBLE}]+"

MACROS = rf"""
CREATE OR REPLACE MACRO trimmed(t) AS regexp_replace(t, '^{_SPACES}|{_SPACES}$', '', 'g');
CREATE OR REPLACE MACRO single_spaced(t) AS
    regexp_replace(translate(trimmed(t), '{_INVISIBLE}', ''), '[\s\pZ]+', ' ', 'g');
CREATE OR REPLACE MACRO is_error(t) AS regexp_full_match(t, '{_ERROR}');
CREATE OR REPLACE MACRO label_of(t) AS
    nullif(regexp_replace(nfc_normalize(single_spaced(t)), '^{_WITH_DECIMALS}$', '\1'), '');
CREATE OR REPLACE MACRO key_of(t) AS CASE WHEN is_error(trimmed(t)) OR trimmed(t) = '.' THEN NULL
    WHEN regexp_full_match(trimmed(t), '{_WITH_EXPONENT}') AND try_cast(t AS DOUBLE) % 1 = 0
    THEN try_cast(t AS DOUBLE)::BIGINT::VARCHAR ELSE label_of(t) END;
"""


def label_of(text: object) -> str:
    """Normalise a level that a user typed, as the SQL macro `label_of` normalises a cell."""
    visible = re.sub(f"[{_INVISIBLE}]", "", str(text))
    tidy = unicodedata.normalize("NFC", " ".join(visible.split()))
    return re.sub(rf"^{_WITH_DECIMALS}$", r"\1", tidy)


def match_levels(written: Iterable[str], fitted: Iterable[str]) -> dict[str, str]:
    """Return a mapping from the `written` levels to the `fitted` ones, omitting the unmatched.

    An exact match comes first. True and TRUE, 0.5 and 0,5, or 2 and 2.0 are the same level.
    """

    def meaning(level: str) -> str:
        if level.lower() in ("true", "false"):
            return level.lower()
        return label_of(re.sub(r"^(-?\d+),(\d\d?)$", r"\1.\2", level))

    exact = set(fitted)
    alike = {meaning(level): level for level in sorted(exact, reverse=True)}
    matches = {text: text if text in exact else alike.get(meaning(text)) for text in written}
    return {text: level for text, level in matches.items() if level is not None}


def level_of(cell: str, kept: Sequence[str]) -> str:
    """Return SQL for a cell's normalised level. A level listed in `kept` keeps its inner spaces."""
    written = f"nfc_normalize(trimmed({cell}))"
    is_kept = any_of(f"{written} = {literal(level)}" for level in kept)
    return f"if({is_kept}, {written}, label_of({cell}))"


def look_of(level: str) -> str:
    """Return a key shared by levels that differ only in case, spacing, width or a full stop."""
    return "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")


def identifier(sheet: Sheet, columns: Sequence[Column], as_text: bool) -> tuple[str, str]:
    """Return SQL for a policy's key, in which spellings of a name agree, and for its written name.

    The key is NULL where any part is empty, an error, or the dot that SAS writes for nothing.
    """
    if len(columns) == 1 and columns[0].kind == "integer":
        return columns[0].text if as_text else columns[0].sql, columns[0].sql
    keys = joined_key(_key(sheet, column) for column in columns)
    return keys, joined_key(column.text for column in columns)


def joined_key(cells: Iterable[str]) -> str:
    """Return SQL that joins the cells of an identifier with several columns."""
    return f" || {literal(KEY_SEPARATOR)} || ".join(cells)


def _key(sheet: Sheet, column: Column) -> str:
    if column.kind == "real":
        exact = f"if(typeof({column.sql}) = 'FLOAT', 2 ^ 24, 2 ^ 53)"
        too_long = f"isfinite({column.sql}) AND abs({column.sql}) > {exact}"
        problem = "an identifier that is too long to be stored exactly as a number"
        sheet.reject(column, too_long, problem, "Export the column as text.")
    # Most books have none of these, and are spared the work on every row.
    untidy = rf"regexp_matches({column.sql}, '^$|^[ #.]| $|  |\.00?$|[eE]\+|[^ -~]')"
    if column.kind != "text" or not sheet.has(untidy):
        return column.text
    if sheet.has(f"regexp_full_match({column.sql}, '{_ROUNDED}')"):
        sheet.warnings.append(
            f'{sheet.name}, column "{column.name}": some identifiers look rounded by a '
            "spreadsheet, which merges different policies. Export the column as text."
        )
    return f"key_of({column.sql})"


def holds_numbers(sheet: Sheet, column: Column) -> bool:
    """Whether a factor is numeric, judged by all of its distinct cells.

    Codes with leading zeros are labels, and so is anything that is mostly not a number.
    """
    if column.is_labels or column.kind != "text":
        return not column.is_labels and column.kind in ("integer", "real")
    readable = any_of(f"isfinite(number_of({text}, 1))" for text in ("cell", "swapped(cell)"))
    numbers, present, padded = sheet.database.row(
        f"SELECT count(*) FILTER (WHERE {readable}), count(*), "
        r"bool_or(regexp_matches(cell, '^\s*0\d')) "
        f"FROM {sheet.distinct(column)} "
        "WHERE NOT (is_missing(cell) OR is_error(trimmed(cell)))"
    )
    return not padded and numbers > _NUMERIC_SHARE * present


def band_names(edges: Sequence[float]) -> list[str]:
    """Return the names of the bands. A band includes its lower edge and excludes its upper one."""
    shown = [f"{edge:.12g}" for edge in edges]
    inner = [f"{low}-{high}" for low, high in itertools.pairwise(shown)]
    return [f"<{shown[0]}", *inner, f"{shown[-1]}+"]


def banded(number: str, edges: Sequence[float]) -> str:
    """Return the name of a number's band as SQL. It is an error cell where there is no number."""
    names = ", ".join(map(literal, band_names(edges)))
    band = f"[{names}][1 + {' + '.join(f'(x >= {edge!r}::DOUBLE)::INTEGER' for edge in edges)}]"
    named = f"CASE WHEN isfinite(x) THEN {band} WHEN x IS NOT NULL THEN '#VALUE!' END"
    # The lambda has the number worked out once, and not once for each edge.
    return f"list_transform([{number}], lambda x: {named})[1]"
