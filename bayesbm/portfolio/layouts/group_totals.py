"""Totals among groups' ratios that have no label: their weights add up, and their ratios average.

Small whole numbers add up by chance, so a subtotal also needs a period that is unlike the others,
or the company of like rows in most other groups.
"""

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.numerics import Array
from bayesbm.portfolio.layouts.totals import LEAST_LONE_SUM, REASON, WAY_OUT, adds_up
from bayesbm.portfolio.sheet import Sheet

_MOST_DECIMALS = 6
# Weights that were rounded one by one miss their stated sum by less than this share.
_NEARLY = 0.01
_LEAST_ROWS_FOR_HALF = 5


def set_aside_group_totals(
    sheet: Sheet, rows: pd.DataFrame, is_weighted: bool, drop: bool
) -> pd.DataFrame:
    """Return the rows of data. `rows` has line, group, ratio, weight and, if it is known, period.

    With `drop`, rows that would get a warning for their sums are left out too.
    """
    data = rows[rows["weight"] > 0]
    is_total = _are_subtotals(sheet, data, is_weighted, drop)
    if is_weighted:
        is_total[~is_total] = _are_grand_totals(sheet, data[~is_total], drop).to_numpy()
    totals, data = data[is_total], data[~is_total]
    is_odd = _has_odd_period(data, pd.Series(False, data.index))
    _warn(sheet, data[is_odd], "a period unlike the others, but not their sums")
    if len(totals):
        sheet.set_aside[REASON] = np.union1d(sheet.set_aside.get(REASON, []), totals["line"])
    return rows.drop(totals.index)


def _terms(rows: pd.DataFrame) -> pd.DataFrame:
    """Return what each row adds to a total: its weight, its cost (weight × ratio) and its ratio."""
    ratios = rows["ratio"].where(np.isfinite(rows["ratio"]))
    return pd.DataFrame(
        {"weight": rows["weight"], "cost": rows["weight"] * ratios, "ratio": ratios}
    )


def _are_subtotals(sheet: Sheet, rows: pd.DataFrame, is_weighted: bool, drop: bool) -> pd.Series:
    """Mark the rows that sum up the other rows of their group."""
    terms = _terms(rows).assign(rows=1)
    ratios, others = terms["ratio"], terms.groupby(rows["group"]).transform("sum") - terms.fillna(0)
    is_mean = _rounds_to(ratios, others["cost"] / others["weight"])
    # A spreadsheet's subtotal may also average the ratios without weights, add them or omit them.
    is_summary = is_mean | _rounds_to(ratios, others["ratio"] / others["rows"]) | ratios.isna()
    is_summary |= _rounds_to(ratios, others["ratio"])
    if not is_weighted:
        is_summary &= others["rows"] > 0
        return _marked_totals(_has_odd_period(rows, is_summary), is_summary, others)
    is_sum = _adds_up(rows["weight"], others["weight"]) & (others["rows"] > 0)
    is_odd = _has_odd_period(rows, is_sum)
    is_marked = is_odd & np.isclose(rows["weight"], others["weight"], _NEARLY, 0)
    suspects = (is_sum | is_marked) & (others["rows"] > 1)
    # Where all of a group's ratios are equal, each is the mean of the others.
    can_tell = (others["rows"] > 1) & (ratios.groupby(rows["group"]).transform("nunique") > 1)
    is_rule = 2 * (suspects & is_mean & can_tell).sum() > max(rows["group"][can_tell].nunique(), 2)
    is_total = _marked_totals(is_odd, is_marked & is_summary, others)
    is_total |= suspects & is_mean & is_rule
    if drop:
        return is_total | is_marked | (suspects & (is_summary | ("period" not in rows)))
    if (unclear := is_marked & suspects & ~is_total).any():
        problem = "the weight of all other rows of its group, but not their mean ratio"
        raise InputError(f"{_describe(sheet, rows[unclear], problem)} {WAY_OUT}")
    unclear = suspects & ~is_total & (rows["weight"] >= LEAST_LONE_SUM)
    unclear &= (is_mean & can_tell) | ("period" not in rows)
    _warn(sheet, rows[unclear], "the weight of all other rows of its group")
    return is_total


def _marked_totals(is_odd: pd.Series, agrees: pd.Series, others: pd.DataFrame) -> pd.Series:
    """Mark the rows with an unusual period that agree with the rest of their group.

    Two equal rows are common. So in a group of two, a row is marked only if all the rows with
    unusual periods agree with their groups.
    """
    are_all_totals = agrees[is_odd & (others["rows"] > 0)].all()
    return is_odd & agrees & ((others["rows"] > 1) | are_all_totals)


def _are_grand_totals(sheet: Sheet, rows: pd.DataFrame, drop: bool) -> pd.Series:
    """Mark the rows of a group, such as "All fleets", that sums up the other groups."""
    weights = rows["weight"].groupby(rows["group"]).sum()
    for name in weights.index[_adds_up(weights, weights.sum() - weights) & (len(weights) > 2)]:
        is_inside = rows["group"] == name
        if drop or _sums_up(rows[is_inside], rows[~is_inside]):
            return is_inside
        problem = "half of all weight, as a total has, but not the mean of the other ratios"
        if is_inside.sum() == 1 and len(rows) >= _LEAST_ROWS_FOR_HALF:
            raise InputError(f"{_describe(sheet, rows[is_inside], problem)} {WAY_OUT}")
        if weights[name] >= LEAST_LONE_SUM:
            _warn(sheet, rows[is_inside], problem)
    return pd.Series(False, rows.index)


def _sums_up(totals: pd.DataFrame, data: pd.DataFrame) -> bool:
    """Return whether the ratios in `totals` are the weighted means of those in `data`.

    If `totals` has several rows and periods are known, they are compared period by period.
    """
    by_period = "period" in data and len(totals) > 1
    stated, summed = (
        _terms(rows).groupby(rows["period"] if by_period else 0 * rows["line"]).sum()
        for rows in (totals, data)
    )
    means, expected = stated["cost"] / stated["weight"], summed["cost"] / summed["weight"]
    is_mean = _rounds_to(means, expected.reindex(means.index), _rounding(totals["ratio"]).min())
    return bool(is_mean.all()) and data["ratio"].nunique() > 1


def _has_odd_period(rows: pd.DataFrame, may_be_total: pd.Series) -> pd.Series:
    """Mark periods that are written unlike those of the data, as 2022-2024 is among years."""
    if "period" not in rows or rows.empty:
        return pd.Series(False, rows.index)
    periods = pd.Series(rows["period"].unique())
    patterns = periods.str.replace(r"[^\W\d]+", "a", regex=True).str.replace(
        r"\d+", "9", regex=True
    )
    pattern = rows["period"].map(dict(zip(periods, patterns, strict=True)))
    data = pattern if may_be_total.all() else pattern[~may_be_total]
    # In a tie, the shortest way of writing a period is the ordinary one.
    return pattern != min(data.mode(), key=lambda text: (not text, len(text)))


def _adds_up(weights: pd.Series, sums: pd.Series) -> Array:
    # Weights may be small shares, for which a spreadsheet's rounding would allow anything.
    is_near = np.isclose(weights, sums, _NEARLY, 0)
    return is_near & adds_up(weights.to_numpy()[:, None], sums.to_numpy()[:, None])


def _rounding(ratios: pd.Series) -> pd.Series:
    """Return half a unit of each ratio's last decimal. Below 1, a ratio has at least two."""
    error = pd.Series(0.0, ratios.index)
    for decimals in range(_MOST_DECIMALS, -1, -1):
        is_round = np.isclose(ratios, ratios.round(decimals), rtol=1e-12, atol=0)
        error[is_round] = 0.5 * 10.0**-decimals
    return error.where(ratios.abs() >= 10, error.clip(upper=0.005))


def _rounds_to(ratios: pd.Series, values: pd.Series, rounding: float | None = None) -> pd.Series:
    """Mark the ratios that equal `values` to within twice their rounding error.

    Twice is allowed because the values come from ratios that were rounded too.
    """
    error = _rounding(ratios) if rounding is None else rounding
    return (ratios - values).abs() <= 2 * error + 1e-4 * values.abs()


def _describe(sheet: Sheet, rows: pd.DataFrame, problem: str) -> str:
    first = rows.iloc[0]
    more = f" So do {len(rows) - 1:,} more." if len(rows) > 1 else ""
    return f'{sheet.name}, {sheet.unit} {first["line"]}: "{first["group"]}" has {problem}.{more}'


def _warn(sheet: Sheet, rows: pd.DataFrame, problem: str) -> None:
    if len(rows):
        sheet.warnings.append(
            f"{_describe(sheet, rows, problem)} Such rows were kept. If they are totals, remove "
            "them. If they are data, give --totals keep."
        )
