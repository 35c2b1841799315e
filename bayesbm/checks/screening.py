"""Whether a column that the model does not use predicts the claims or their cost."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbm.checks import remedies
from bayesbm.checks.column_headings import Heading
from bayesbm.checks.column_kinds import ColumnKinds
from bayesbm.checks.column_tests import MOST_UNBANDED, Target, column_test, targets_of, years_of
from bayesbm.checks.misses import MATERIAL, NO_CLEAR_MISS, Finding, reach_of_chance
from bayesbm.display import as_change, as_option, as_share
from bayesbm.errors import counted
from bayesbm.fitting.fit import Fit
from bayesbm.limits import LEVELS
from bayesbm.numerics import Array
from bayesbm.portfolio.cells.labels import label_of
from bayesbm.portfolio.unused_columns import UnusedColumns
from bayesbm.result import Result

UNUSED, NEW_POLICIES = "unused columns", "new policies"
_NAMED = 3
# A cover counts as long from this share of the upper quartile of the exposures.
_LONG_COVER = 0.99
_COLUMNS = ["column", "predicts", "where", "share", "gap", "spread", "z", "fails", "left_out"]
_COLUMNS += ["read_as"]
_AS_GIVEN, _AS_CODES, _PER_YEAR = "given", "codes", "per year insured"
_LAST_YEAR = "in the last year"
# To be shown, a reading must explain so many times the variance that the column does as given.
_HURDLES = {_AS_GIVEN: 1, _PER_YEAR: 1, _AS_CODES: 2, _LAST_YEAR: 4}
# Numbers may be codes if each stands in so many rows on average.
_ROWS_PER_CODE = 5


@dataclass(repr=False, eq=False, kw_only=True)
class Screening(Result):
    # That on the columns, and then any on new policies.
    findings: list[Finding]
    # The columns that the user left out on purpose.
    excluded: list[str]


class _Reading(NamedTuple):
    """One way to group the rows by an unused column."""

    kind: str
    values: pd.Series
    # A mask of the rows that take part.
    is_tested: Array


def screen(fit: Fit, unused: UnusedColumns) -> Screening:
    """Test each column against what the fit leaves unexplained."""
    values = {name: cells for name, cells in unused.values.items() if cells.nunique(False) > 1}
    rows: list[dict[str, object]] = []
    targets = list(targets_of(fit, unused.rows)) if len(unused.rows) else []
    if values:
        kinds, year = ColumnKinds(unused.rows, values), years_of(fit, unused.rows)
        reasons = {name: kinds.reason_to_leave_out(name) for name in values}
        readings = {
            name: _readings(cells, kinds, unused.rows["exposure"], year)
            for name, cells in values.items()
            if not reasons[name]
        }
        tests = sum(map(len, readings.values())) * len(targets)
        for name, target in itertools.product(readings, targets):
            results = [
                {"read_as": kind, **column_test(cells, target.among(is_tested), tests)}
                for kind, cells, is_tested in readings[name]
            ]
            rows.append({"column": name, "left_out": "", **max(results, key=_precedence)})
        rows += [{"column": n, "left_out": reason} for n, reason in reasons.items() if reason]
    rows += [{"column": name, "left_out": "excluded on purpose"} for name in unused.excluded]
    frame = pd.DataFrame(rows, columns=_COLUMNS)
    frame = frame.assign(fails=frame["fails"].eq(True))
    frame = frame.sort_values(
        ["fails", "spread"], ascending=False, kind="stable", ignore_index=True
    )
    finding = _finding(fit, frame, unused)
    notes = [
        finding.detail,
        "where is the group of rows that differs most clearly from the rest, by z standard errors. "
        "gap is how far it is from a newcomer's premium, and spread is the typical gap over all "
        "groups of the column, net of chance.",
    ]
    title = "Columns that the model does not use"
    findings = [finding, *_new_policies(fit, unused.rows, targets)]
    return Screening(title, frame, notes=notes, findings=findings, excluded=unused.excluded)


def _readings(
    values: pd.Series, kinds: ColumnKinds, exposure: pd.Series, year: Array
) -> list[_Reading]:
    """Return the ways in which a column is tested.

    A number that repeats may be a code such as a postcode, whose order means nothing. One that
    grows with the time insured, as a distance driven does, is taken for a whole year. The last
    year is also tested alone, as a group's change is diluted by the years before it.
    """
    every_row = np.ones(len(values), bool)
    if kinds.follows_exposure(values):
        # On shorter covers, its rounding would mark the covers that a claim has ended.
        is_long = (exposure >= _LONG_COVER * exposure.quantile(0.75)) & (exposure > 0)
        return [_Reading(_PER_YEAR, values / exposure.where(is_long), is_long.to_numpy())]
    readings, most_codes = [_Reading(_AS_GIVEN, values, every_row)], len(values) / _ROWS_PER_CODE
    if values.dtype.kind == "f" and MOST_UNBANDED < values.nunique() <= most_codes:
        codes = values.astype("category").cat.rename_categories(lambda code: label_of(float(code)))
        readings.append(_Reading(_AS_CODES, codes, every_row))
    if year.min() < year.max():
        readings.append(_Reading(_LAST_YEAR, values, year == year.max()))
    return readings


def _precedence(result: dict) -> float:
    """Rank the results for one column, to choose the one that is shown."""
    return result["fails"] * (1 + result["spread"] ** 2 / _HURDLES[result["read_as"]])


def _new_policies(fit: Fit, rows: pd.DataFrame, targets: list[Target]) -> Iterator[Finding]:
    """Compare the policies in their first year with those that have renewed, if there are both.

    The book's first year is left out, as it does not show who was new.
    """
    if not targets:
        return
    year = pd.Series(years_of(fit, rows))
    is_new, is_known = year == year.groupby(rows["policy"]).transform("min"), year > year.min()
    if is_new[is_known].nunique() < 2:
        return
    groups = pd.Series(pd.Categorical.from_codes(is_new.astype(int), ["renewed", "new"]))
    for target in targets:
        known = target.among(is_known.to_numpy())
        if column_test(groups, known, len(targets))["fails"]:
            weights = known.weight * is_new.to_numpy()[known.rows]
            gap = weights @ known.observed / (weights @ known.a_priori) - 1
            detail = (
                f"In a policy's first year, the {target.name} is {as_change(gap, 0)} from what it "
                "is charged for. Add a column that marks such years to the file and to --factors, "
                "and a row without cover that gives each policy's factors for next year."
            )
            yield Finding(NEW_POLICIES, False, detail)
            return
    yield Finding(NEW_POLICIES, True, NO_CLEAR_MISS)


def _finding(fit: Fit, frame: pd.DataFrame, unused: UnusedColumns) -> Finding:
    left_out = frame[frame["left_out"] != ""].groupby("left_out")["column"]
    remarks = [f"Not tested, as {reason}: {_listed(list(names))}." for reason, names in left_out]
    if unused.one_in > 1:
        remarks.append(f"In so large a book, one policy in {unused.one_in} was read for this.")
    failures = frame[frame["fails"]].drop_duplicates("column")
    if failures.empty:
        tested = frame["column"][frame["left_out"] == ""].nunique()
        summary = "The file has no other column that could be a rating factor."
        if tested:
            summary = (
                f"Of {counted(tested, 'column')}, none marks a group whose claims or costs are "
                f"clearly over {MATERIAL:.0%} from its premiums."
            )
        return Finding(UNUSED, True, " ".join([summary, *remarks]))
    texts = [_in_words(row) for _, row in failures.head(_NAMED).iterrows()]
    if others := list(failures["column"])[_NAMED:]:
        texts.append(f"Other columns that matter: {_listed(others)}.")
    return Finding(UNUSED, False, " ".join([*texts, _advice(fit, failures, unused), *remarks]))


def _listed(names: list[str], most: int = 30) -> str:
    listed = ", ".join(f'"{name}"' for name in names[:most])
    return listed + (f" and {len(names) - most} more" if len(names) > most else "")


def _in_words(row: pd.Series) -> str:
    unit = f" {row['read_as']}" if row["read_as"] in (_PER_YEAR, _LAST_YEAR) else ""
    text = f'"{row["column"]}"{unit} predicts the {row["predicts"]}'
    if abs(row["gap"]) > MATERIAL and abs(row["z"]) > reach_of_chance(1):
        side = "above" if row["gap"] > 0 else "below"
        return (
            f"{text}. Where it {row['where']}, which is {as_share(row['share'])} of the book, the "
            f"{row['predicts']} is {abs(row['gap']):.0%} {side} what a new policy is charged for."
        )
    return f"{text}, which typically differs by {row['spread']:.0%} between its levels."


def _advice(fit: Fit, failures: pd.DataFrame, unused: UnusedColumns) -> str:
    """Return the options that would price the failing columns, or exclude them.

    Only the strongest column that can be a factor is advised, as the others may repeat it.
    """
    names = list(failures["column"])
    excluding = as_option("exclude", ",".join([*unused.excluded, *names]))
    leave = f"leave {'them' if names[1:] else 'it'} out on purpose, give {excluding}."
    for name, reading in zip(names, failures["read_as"], strict=True):
        values = unused.values[name]
        if reading == _PER_YEAR:
            return f'To price "{name}", first divide it by the exposure in the file. To {leave}'
        if Heading(name).names_premium() and values.dtype.kind == "f":
            # A premium is no rating factor, but it shows that the present tariff has further ones.
            present = as_option("present", name)
            return f'If "{name}" is the present premium, give {present}. To {leave}'
        is_number = values.dtype.kind == "f" and reading != _AS_CODES
        is_usable = values.notna().all() if is_number else values.nunique() < LEVELS
        if is_usable and values.dtype.kind != "M":
            options = [remedies.option_adding(fit, "factors", [name])]
            if values.dtype.kind == "f" and values.nunique() > 2:
                is_curve = is_number and values.nunique() > MOST_UNBANDED
                shape = "smooth" if is_curve else "categorical"
                options.append(remedies.option_adding(fit, shape, [name]))
            if values.hasnans and not fit.portfolio.origin["options"].get("blank_level"):
                options.append("--blank-level unknown")
            return f'To price "{name}", give {" ".join(options)}. To {leave}'
    return f"To price by a column, first group its values into at most {LEVELS} levels. To {leave}"
