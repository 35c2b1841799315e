"""The statistical test of whether a column predicts what a fit leaves unexplained."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.checks.leaving import Leaving
from bayesbm.checks.misses import (
    CAPPED_AT,
    LEAST_EXPECTED,
    MATERIAL,
    contrasted,
    is_testable,
    reach_of_chance,
)
from bayesbm.fitting.fit import Fit
from bayesbm.model.panels import a_priori_rates, panels
from bayesbm.numerics import Array
from bayesbm.portfolio.years import Yearly

_FREQUENCY, _SIZE, _WITH_LARGE = "claim frequency", "mean claim", "mean claim with large losses"
# A number is cut at these quantiles, and the rows on either side of each cut are compared.
_CUTS = np.array([0.01, 0.05, *np.arange(1, 10) / 10, 0.95, 0.99])
# A number with up to so many values is tested, and advised, value by value.
MOST_UNBANDED = 2 * len(_CUTS)


@dataclass(frozen=True)
class Target:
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
    # What a gap is measured by. It differs from `actual` only where large losses are steadied.
    observed: Array

    def among(self, is_tested: Array) -> "Target":
        """Return the rows in a mask, with the other sums scaled to each year's actual."""
        kept = is_tested[self.rows]
        arrays = {name: values[kept] for name, values in vars(self).items() if name != "name"}
        year, weight = arrays["year"], arrays["weight"]
        actual = np.bincount(year, weight * arrays["actual"])
        for name in ("a_priori", "expected", "observed"):
            total = np.bincount(year, weight * arrays[name])
            arrays[name] = arrays[name] * (actual / np.maximum(total, 1e-300))[year]
        return replace(self, **arrays)


def years_of(fit: Fit, rows: pd.DataFrame) -> Array:
    """Return each row's year, or 0 for all if the book has no years."""
    if fit.portfolio.why_not_yearly():
        return np.zeros(len(rows), np.int64)
    return fit.portfolio.calendar.years(rows["period"].to_numpy())


def targets_of(fit: Fit, rows: pd.DataFrame) -> Iterator[Target]:
    """Yield the actual and expected values against which unused columns are tested.

    The claim frequency comes first, and then the claim sizes if they were fitted. `rows` has the
    book's policies and claims, as in `UnusedColumns.rows`.
    """
    frequency = _frequency(fit, rows, years_of(fit, rows))
    if np.isfinite(frequency.expected).all():
        yield frequency
    if fit.severity:
        yield from _sizes(fit.severity, rows, frequency.year)


def _frequency(fit: Fit, rows: pd.DataFrame, year: Array) -> Target:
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
    where = np.arange(len(rows)), year - year.min(), policy, weight
    return Target(_FREQUENCY, *where, claims, a_priori, expected, variance, claims)


def _sizes(sizes: Fit, rows: pd.DataFrame, year: Array) -> Iterator[Target]:
    """Yield two targets for the rows with claims, in mean claims of each row's segment.

    The first caps the large losses, and so sees small differences in the others. The second gives
    each large loss their mean size, and so sees where they are more frequent.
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
        return
    is_large, counts, positions = relative > cap, weight * claims, rows.index.to_numpy()
    where, expected = (positions, year[positions], policy, weight), claims.astype(float)

    def target(name: str, tested: Array, observed: Array) -> Target:
        actual, observed = (claims * s / np.average(s, weights=counts) for s in (tested, observed))
        variance = claims * np.average((actual - claims) ** 2 / claims, weights=weight)
        return Target(name, *where, actual, expected, expected, variance, observed)

    capped = np.minimum(relative, cap)
    yield target(_SIZE, capped, capped)
    if is_large.any():
        mean_large = np.average(relative[is_large], weights=counts[is_large])
        yield target(_WITH_LARGE, np.where(is_large, mean_large, relative), relative)


def column_test(values: pd.Series, target: Target, tests: int) -> dict[str, object]:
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
            for name in ("actual", "observed", "a_priori", "expected", "variance")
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
    if is_banded := len(edges) > MOST_UNBANDED:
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
            "gap": groups["observed"] / groups["a_priori"] - 1,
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
