"""Bühlmann–Straub credibility, for groups with a ratio and a weight in each period."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.display import format_number
from bayesbm.errors import InputError, check_level, counted
from bayesbm.group_credibility.intervals import GroupSums, posterior_summary
from bayesbm.numerics import Array
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.ratios import read_ratios
from bayesbm.portfolio.sources import Source
from bayesbm.result import Result


@dataclass(repr=False, eq=False, kw_only=True)
class Credibility(Result):
    """Credibility premiums of groups.

    Attributes
    ----------
    collective : float
        The mean of the groups, weighted by their credibility.
    between_variance, within_variance : float
        Of the groups' true means, and of a ratio with weight 1.
    """

    collective: float
    between_variance: float
    within_variance: float


def credibility(
    data: Source,
    group: str,
    ratio: str,
    weight: str | None = None,
    *,
    level: float = 0.95,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    totals: str | None = None,
) -> Credibility:
    """Bühlmann and Straub's premium for each fleet or scheme, with a Bayesian interval beside it.

    Parameters
    ----------
    data : path or table
        One row for each group and period, or one row for each group and columns for each period.
    group, ratio : str
        The columns with the group's name, and with what is rated, such as a loss ratio. For
        columns such as ``ratio.1`` or ``ratio 2019``, give the word that they share.
    weight : str, optional
        The column with the volume behind each ratio. Without it, all rows weigh the same.
    level : float
        The probability of the intervals.
    sheet, encoding, decimal : str, optional
        A workbook's sheet, the code page, and the decimal mark.
    totals : {"keep", "drop"}, optional
        For rows that look like totals.

    Returns
    -------
    Credibility
        One row a group. ``credibility`` and ``premium`` are the classical estimates. ``lower`` and
        ``upper`` bound the group's true mean under the normal hierarchy, whose own estimate is
        ``bayes_premium``.

    Examples
    --------
    >>> import bayesbm as bm
    >>> import pandas as pd
    >>> rows = pd.DataFrame({"fleet": list("aabbcc"), "loss": [4, 6, 9, 11, 14, 16]})
    >>> bm.credibility(rows, "fleet", "loss").to_frame()["premium"].round(1).tolist()
    [5.2, 10.0, 14.8]
    """
    check_level(level)
    options = DataOptions.of(sheet=sheet, encoding=encoding, decimal=decimal, totals=totals)
    ratios = read_ratios(data, group, ratio, weight, options)
    rows, name, notes, warnings = ratios.rows, ratios.name, ratios.notes, ratios.warnings
    if empty := int((rows["weight"] == 0).sum()):
        notes.append(f"{counted(empty, 'row')} without weight: left out of the estimates.")
    number, groups = pd.factorize(rows["group"])
    limits.enforce(f"Groups in {name}", len(groups), limits.GROUPS)
    sums = _sums(rows, number, name)
    within = sums.within_squares / (sums.rows - sums.groups)
    between = _between_variance(sums, within)
    if between > 0:
        factors = np.divide(
            sums.weights, sums.weights + within / between, where=sums.is_seen, out=0 * sums.means
        )
        collective = float(np.average(sums.means, weights=factors))
    else:
        between, factors = 0.0, np.zeros(len(groups))
        collective = float(np.average(sums.means, weights=sums.weights))
        warnings.append(
            "The groups differ no more than chance explains, so the classical estimate gives "
            "none of them any credibility."
        )
    frame = pd.DataFrame({"group": groups, "weight": sums.weights})
    frame["mean"], frame["credibility"] = np.where(sums.is_seen, sums.means, np.nan), factors
    frame["premium"] = collective + factors * (sums.means - collective)
    frame["bayes_premium"], frame["lower"], frame["upper"] = posterior_summary(sums, level)
    if frame["lower"].min() < 0 <= rows["ratio"].min():
        warnings.append("Some intervals reach below 0: the ratios are too skewed for a normal law.")
    summary = [
        f"{counted(len(groups), 'group')} in {counted(len(rows), 'row')}. The collective is "
        f"{format_number(collective)}, with a variance of {format_number(between)} between groups "
        f"and {format_number(within)} within them.",
        f"lower and upper hold a group's true mean with {100 * level:g}% under the normal "
        "hierarchy, in which both variances are unknown.",
    ]
    structure = {"collective": collective, "between_variance": between, "within_variance": within}
    return Credibility(
        f"Bühlmann–Straub credibility: {name}",
        frame,
        {"structure": pd.DataFrame([structure])},
        summary + notes,
        warnings,
        collective=collective,
        between_variance=between,
        within_variance=within,
    )


def _sums(rows: pd.DataFrame, number: Array, name: str) -> GroupSums:
    weights, ratios = rows["weight"].to_numpy(), rows["ratio"].to_numpy()
    totals = np.bincount(number, weights)
    means = np.bincount(number, weights * ratios) / np.where(totals > 0, totals, 1)
    squares = float(weights @ (ratios - means[number]) ** 2)
    sums = GroupSums(totals, means, squares, int((weights > 0).sum()))
    if sums.groups < 2:
        raise InputError(f"{name}: credibility needs at least two groups with weight.")
    if sums.rows == sums.groups:
        raise InputError(
            f"{name}: each group has one row, so chance cannot be told from a real difference. "
            "Give a row or a column for each period."
        )
    return sums


def _between_variance(sums: GroupSums, within: float) -> float:
    """Return the unbiased estimate of the variance between groups, which can be negative."""
    weights, total = sums.weights, sums.weights.sum()
    squares = weights @ (sums.means - weights @ sums.means / total) ** 2
    return float((squares - (sums.groups - 1) * within) / (total - weights @ weights / total))
