"""Whether a column that the model does not use predicts the claims or their cost."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.checks import remedies
from bayesbm.checks.column_headings import Heading
from bayesbm.checks.column_kinds import ColumnKinds
from bayesbm.checks.leaving import Leaving
from bayesbm.checks.misses import (
    CAPPED_AT,
    LEAST_EXPECTED,
    MATERIAL,
    Finding,
    contrasted,
    is_testable,
    reach_of_chance,
)
from bayesbm.display import as_option, as_share
from bayesbm.errors import counted
from bayesbm.fitting.fit import Fit
from bayesbm.limits import LEVELS
from bayesbm.model.panels import a_priori_rates, panels
from bayesbm.numerics import Array
from bayesbm.portfolio.cells.labels import label_of
from bayesbm.portfolio.unused_columns import UnusedColumns
from bayesbm.portfolio.years import Yearly
from bayesbm.result import Result

UNUSED = "unused columns"
_FREQUENCY, _SIZE = "claim frequency", "mean claim"
# A number is cut at these quantiles, and the rows on either side of each cut are compared.
_CUTS = np.array([0.01, 0.05, *np.arange(1, 10) / 10, 0.95, 0.99])
# A number with up to so many values is tested, and advised, value by value.
_MOST_UNBANDED = 2 * len(_CUTS)
_NAMED = 3
# A cover counts as long from this share of the upper quartile of the exposures.
_LONG_COVER = 0.99
_COLUMNS = ["column", "predicts", "where", "share", "gap", "spread", "z", "fails", "left_out"]
_COLUMNS += ["read_as"]
_AS_GIVEN, _AS_CODES, _PER_YEAR = "given", "codes", "per year insured"
# Numbers may be codes if each stands in so many rows on average.
_ROWS_PER_CODE = 5


@dataclass(repr=False, eq=False, kw_only=True)
class Screening(Result):
    finding: Finding
    # The columns that the user left out on purpose.
    excluded: list[str]


@dataclass(frozen=True)
class _Target:
    """The actual and expected claims, or claim sizes, against which unused columns are tested.

    Each row's values are for one policy. `rows` are their positions in `UnusedColumns.rows`.
    """

    name: str
    rows: Array
    # The year, counted from the first.
    year: Array
    policy: Array
    weight: Array
    actual: Array
    # By the tariff alone, and given the policy's earlier years too.
    a_priori: Array
    expected: Array
    variance: Array

    def among(self, is_tested: Array) -> "_Target":
        """Return the rows in a mask, with the expected values scaled to each year's actual."""
        kept = is_tested[self.rows]
        arrays = {name: values[kept] for name, values in vars(self).items() if name != "name"}
        year, weight = arrays["year"], arrays["weight"]
        actual = np.bincount(year, weight * arrays["actual"])
        for name in ("a_priori", "expected"):
            total = np.bincount(year, weight * arrays[name])
            arrays[name] = arrays[name] * (actual / np.maximum(total, 1e-300))[year]
        return replace(self, **arrays)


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
    if values:
        kinds = ColumnKinds(unused.rows, values)
        reasons = {name: kinds.reason_to_leave_out(name) for name in values}
        readings = {n: _readings(values[n], kinds, unused) for n in values if not reasons[n]}
        targets = list(_targets(fit, unused.rows)) if readings else []
        tests = sum(map(len, readings.values())) * len(targets)
        for name, target in itertools.product(readings, targets):
            results = [
                {"read_as": kind, **_test(cells, target.among(is_tested), tests)}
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
    return Screening(title, frame, notes=notes, finding=finding, excluded=unused.excluded)


def _readings(values: pd.Series, kinds: ColumnKinds, unused: UnusedColumns) -> list[_Reading]:
    """Return the ways in which a column is tested.

    A number that repeats may be a code such as a postcode, whose order means nothing. One that
    grows with the time insured, as a distance driven does, is taken for a whole year.
    """
    exposure, every_row = unused.rows["exposure"], np.ones(len(values), bool)
    if kinds.follows_exposure(values):
        # On shorter covers, its rounding would mark the covers that a claim has ended.
        is_long = (exposure >= _LONG_COVER * exposure.quantile(0.75)) & (exposure > 0)
        return [_Reading(_PER_YEAR, values / exposure.where(is_long), is_long.to_numpy())]
    readings, most_codes = [_Reading(_AS_GIVEN, values, every_row)], len(values) / _ROWS_PER_CODE
    if values.dtype.kind == "f" and _MOST_UNBANDED < values.nunique() <= most_codes:
        codes = values.astype("category").cat.rename_categories(lambda code: label_of(float(code)))
        readings.append(_Reading(_AS_CODES, codes, every_row))
    return readings


def _precedence(result: dict) -> tuple[bool, float]:
    """Rank a column's results. Codes lead only if they explain twice the variance that bands do."""
    return result["fails"], result["spread"] ** 2 / (2 if result["read_as"] == _AS_CODES else 1)


def _targets(fit: Fit, rows: pd.DataFrame) -> Iterator[_Target]:
    portfolio = fit.portfolio
    year = np.zeros(len(rows), np.int64)
    if not portfolio.why_not_yearly():
        year = portfolio.calendar.years(rows["period"].to_numpy())
    frequency = _frequency(fit, rows, year)
    if np.isfinite(frequency.expected).all():
        yield frequency
    if fit.severity and (size := _size(fit.severity, rows, frequency.year)):
        yield size


def _frequency(fit: Fit, rows: pd.DataFrame, year: Array) -> _Target:
    policy, weight, claims = (rows[name].to_numpy() for name in ("policy", "weight", "claims"))
    exposure, width = (rows["exposure"] * rows["reported"]).to_numpy(), len(fit.portfolio.segments)
    cells, cell = np.unique((year - year.min()) * width + rows["segment"], return_inverse=True)
    parts = {"history": policy, "segment": cell, "exposure": exposure, "claims": claims}
    histories = pd.DataFrame({"policies": np.ones(policy[-1] + 1)})
    yearly = Yearly(
        histories, pd.DataFrame(parts), None, cells % width, cells // width + year.min()
    )
    moments = [panel.moments for panel in panels(fit.response, fit.centre, yearly)]
    mean, spread = np.concatenate(moments, axis=-1)[:, year - year.min(), policy]
    a_priori = exposure * a_priori_rates(fit.response, fit.centre, yearly)[cell]
    expected = a_priori * mean * Leaving.of(fit).survivor_factor(a_priori, mean, spread)
    variance = expected + a_priori**2 * np.nan_to_num(spread)
    every = np.arange(len(rows))
    return _Target(
        _FREQUENCY, every, year - year.min(), policy, weight, claims, a_priori, expected, variance
    )


def _size(sizes: Fit, rows: pd.DataFrame, year: Array) -> _Target | None:
    """Return the target for claim sizes, or None if too few rows have a cost.

    Costs are capped, and measured in mean claims of their segment.
    """
    rows, response = rows[rows["claims"] > 0], sizes.response
    policy, weight, claims, amount, period, segment = (
        rows[name].to_numpy()
        for name in ("policy", "weight", "claims", "amount", "period", "segment")
    )
    risk = response.size_risk
    design, balance, basis = response.design_of(sizes.portfolio.segments), risk.balance, risk.basis
    levels = risk.amount_units(np.exp(response.log_levels(sizes.centre, design)))
    levels = levels * risk.paid_shares(design)
    price = balance.floor + balance.loading * balance.collective * levels[segment]
    relative = np.maximum(basis.cost(claims, amount, period), 0) / (claims * price)
    if len(rows) < 2 or not (cap := np.quantile(relative, CAPPED_AT)):
        return None
    relative = np.minimum(relative, cap)
    actual = claims * relative / np.average(relative, weights=weight * claims)
    variance = claims * np.average((actual - claims) ** 2 / claims, weights=weight)
    expected, positions = claims.astype(float), rows.index.to_numpy()
    return _Target(
        _SIZE, positions, year[positions], policy, weight, actual, expected, expected, variance
    )


def _test(values: pd.Series, target: _Target, tests: int) -> dict[str, object]:
    """Test an unused column against the residuals, and return its row of the results.

    The column fails if one group of rows clearly differs, or if its groups do so together.
    """
    group, labels, cuts = _groups(values)
    group, weight = group[target.rows], target.weight
    residuals = target.actual - target.expected
    parts = pd.DataFrame({"residual": residuals, "variance": target.variance, "weight": weight})
    by_policy = parts.groupby([group, target.policy], sort=False).agg(
        {"residual": "sum", "variance": "sum", "weight": "first"}
    )
    level, policies = by_policy.index.get_level_values(0), by_policy["weight"]
    sums = pd.DataFrame(
        {
            name: np.bincount(group, weight * getattr(target, name), len(labels))
            for name in ("actual", "a_priori", "expected", "variance")
        },
        labels,
    )
    for name, column in (("squares", "residual"), ("variance_squares", "variance")):
        sums[name] = np.bincount(level, policies * by_policy[column] ** 2, len(labels))
    spread, spread_z = _spread(sums)
    groups = _against_the_rest(sums, cuts)
    result: dict[str, object] = {"predicts": target.name, "spread": spread}
    is_clear = spread > MATERIAL and spread_z > reach_of_chance(tests)
    if groups.empty:
        return result | {"fails": is_clear}
    is_far = groups["z"].abs() > reach_of_chance(2 * tests * len(groups))
    misses = groups[is_far & (groups["gap"].abs() > MATERIAL)]
    shown = misses if len(misses) else groups
    clearest = shown.iloc[(shown["z"].abs() * np.sqrt(1 - shown["share"])).argmax()]
    return result | {"where": clearest.name, **clearest, "fails": is_clear or len(misses) > 0}


def _groups(values: pd.Series) -> tuple[Array, list[str], list[str]]:
    """Return each row's group, the groups' labels, and the cuts between the groups of a number."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        labels = [f"is {label}" for label in values.cat.categories]
        codes = values.cat.codes.to_numpy(np.int64)
        return np.where(codes < 0, len(labels), codes), [*labels, "is empty"], []
    known = np.sort(values.dropna().to_numpy())
    edges = np.unique(known)
    if is_banded := len(edges) > _MOST_UNBANDED:
        # The value after a common one is an edge too, so that the common one has its own group.
        quantiles, repeats = np.unique(known[(_CUTS * len(known)).astype(int)], return_counts=True)
        following = np.searchsorted(edges, quantiles[repeats > 1], side="right")
        edges = np.unique(np.r_[edges[0], quantiles, edges[following[following < len(edges)]]])
    texts = [str(edge)[:10] if values.dtype.kind == "M" else f"{edge:.6g}" for edge in edges]
    labels = [f"is {text}" for text in texts]
    if is_banded:
        labels = [f"is from {low} to below {high}" for low, high in itertools.pairwise(texts)]
        labels.append(f"is {texts[-1]} or above")
    codes = np.searchsorted(edges, values.to_numpy(), side="right") - 1
    return np.where(values.isna(), len(labels), codes), [*labels, "is empty"], texts[1:]


def _against_the_rest(sums: pd.DataFrame, cuts: list[str]) -> pd.DataFrame:
    """Return each group's `share`, `gap` and `z` score against the rest of the book.

    For a numeric column, the rows below each cut and those at or above it are groups too. A group
    that expects too few claims is left out.
    """
    total, below = sums.sum(), sums[: len(cuts)].cumsum()
    groups = pd.concat(
        [
            sums,
            below.set_axis([f"is below {cut}" for cut in cuts]),
            (sums[:-1].sum() - below).set_axis([f"is {cut} or above" for cut in cuts]),
        ]
    )
    groups = groups[is_testable(groups["expected"], total["expected"])]
    share = groups["expected"] / total["expected"]
    variance = np.maximum(
        *(contrasted(groups[n], share, total[n]) for n in ("variance", "squares"))
    )
    return pd.DataFrame(
        {
            "share": groups["a_priori"] / total["a_priori"],
            "gap": groups["actual"] / groups["a_priori"] - 1,
            "z": (groups["actual"] - groups["expected"]) / np.sqrt(variance + 1e-12),
        }
    )


def _spread(sums: pd.DataFrame) -> tuple[float, float]:
    """Return the standard deviation of the groups' true gaps, and its evidence as a normal score.

    Both rest on the products of the residuals of two policies in one group, whose mean is 0 if the
    column tells nothing. That serves even for thousands of levels with a few policies each.
    """
    sums = sums[sums["expected"] > 0]
    damping = 1 / (
        sums["variance"] + LEAST_EXPECTED * sums["variance"].sum() / sums["expected"].sum()
    )
    products = damping @ ((sums["actual"] - sums["expected"]) ** 2 - sums["squares"])
    pairs = np.maximum(sums["variance"] ** 2 - sums["variance_squares"], 0)
    scale = max(sums["squares"].sum() / max(sums["variance"].sum(), 1e-300), 1)
    null_variance = 2 * scale**2 * (damping**2 @ pairs)
    if products <= 0 or null_variance < 1e-12:
        return 0.0, 0.0
    # A chi-squared law with the same variance and skewness, where thin groups add to the latter.
    third_moment = scale**3 * (damping**3 @ (8 * pairs**1.5 + 4 * pairs))
    freedom = 8 * null_variance**3 / third_moment**2
    tail = special.chdtrc(freedom, freedom + products * np.sqrt(2 * freedom / null_variance))
    overlap = pairs / np.maximum(sums["variance"] ** 2, 1e-300)
    spread = np.sqrt(products / (damping @ (sums["expected"] ** 2 * overlap)))
    return float(spread), float(-special.ndtri(max(tail, 1e-300)))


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
    unit = f" {_PER_YEAR}" if row["read_as"] == _PER_YEAR else ""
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
        is_number = values.dtype.kind == "f" and reading == _AS_GIVEN
        is_usable = values.notna().all() if is_number else values.nunique() < LEVELS
        if is_usable and values.dtype.kind != "M":
            options = [remedies.option_adding(fit, "factors", [name])]
            if values.dtype.kind == "f" and values.nunique() > 2:
                is_curve = is_number and values.nunique() > _MOST_UNBANDED
                shape = "smooth" if is_curve else "categorical"
                options.append(remedies.option_adding(fit, shape, [name]))
            if values.hasnans and not fit.portfolio.origin["options"].get("blank_level"):
                options.append("--blank-level unknown")
            return f'To price "{name}", give {" ".join(options)}. To {leave}'
    return f"To price by a column, first group its values into at most {LEVELS} levels. To {leave}"
