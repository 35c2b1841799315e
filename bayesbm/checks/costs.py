"""Whether a fit's premiums in money agree with what the claims cost."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.checks.cost_tables import CostedBook
from bayesbm.checks.misses import Finding, verdict_frame
from bayesbm.checks.size_distribution import size_distribution
from bayesbm.display import as_money, as_share, format_number
from bayesbm.errors import InputError, counted
from bayesbm.fitting.fit import Fit
from bayesbm.model.observations import Observations
from bayesbm.model.size_structure import SizeStructure
from bayesbm.result import Result

TOTAL = "total cost"
_WIDEST_GAP = 0.02
_LARGEST_SHARE, _ENOUGH_CLAIMS = 0.1, 200
# Fewer claims than the second cannot justify a size relativity above the first.
_MOST_RELATIVITY, _CREDIBLE_CLAIMS = 1000, 5
# Whether a check passed, or None if these data cannot tell; and what it found.
_Finding = tuple[bool | None, str]


@dataclass(repr=False, eq=False, kw_only=True)
class CostCheck(Result):
    """The checks of a fit's claim costs.

    Attributes
    ----------
    failed : list of str
        The names of those that failed. Each has a warning too.
    """

    failed: list[str]
    findings: list[Finding]


def cost_check(fit: Fit) -> CostCheck:
    """Expected against actual cost, the size distribution, and the largest relativities.

    Parameters
    ----------
    fit : Fit
        A fit of claim counts with a `severity`.

    Returns
    -------
    CostCheck
        One row a check, with its ``verdict`` and ``detail``. `tables` has the figures behind them,
        the comparison of size models, and the premiums under other caps.

    Examples
    --------
    >>> import bayesbm as bm
    >>> sizes = bm.ExponentialInvGamma(shape=50, scale=49_000)
    >>> book = bm.simulate(bm.PoissonGamma(shape=2, rate=8), policies=5000, severity=sizes)
    >>> bm.cost_check(bm.fit(book, method="ml", severity=True)).failed
    []
    """
    if not isinstance(fit, Fit) or fit.severity is None:
        raise InputError("This check needs a fit of claim counts with claim sizes: give severity.")
    book, tables = CostedBook(fit, fit.severity), dict(fit.severity.tables)
    found = {TOTAL: _total(book)}
    if np.isfinite(book.premium):
        if len(fit.portfolio.segments) > 1:
            tables["by factor"] = book.by_factor()
        tables["by number of claims"] = book.by_number_of_claims()
        tables["largest relativities"] = book.relativities()
        found["cost by factor"] = _by_factor(tables.get("by factor"))
        found["size and number of claims"] = _by_number(tables["by number of claims"])
        found["largest relativities"] = _relativities(tables["largest relativities"])
    seen = Observations.of(book.entries)
    tables["size distribution"] = size_distribution(fit.severity, seen)
    found["size distribution"] = _distribution(tables["size distribution"], seen)
    found["largest loss"] = _largest_loss(book)
    findings = [Finding(name, *own) for name, own in found.items()]
    failed = [name for name, (passed, _) in found.items() if passed is False]
    summary = f"Failed: {', '.join(failed)}." if failed else "No check of the costs failed."
    return CostCheck(
        f"Claim costs: {fit.severity.structure.title}",
        verdict_frame(findings),
        tables,
        [f"{found[TOTAL][1]} {summary}", *fit.severity.notes],
        [f"The check of {name} failed. {found[name][1]}" for name in failed],
        failed=failed,
        findings=findings,
    )


def _total(book: CostedBook) -> _Finding:
    premium, cost = book.premium, book.cost
    way_out = "Use the default --size-family."
    if not np.isfinite(premium):
        return False, f"The model of claim sizes has no mean claim, and so no premium. {way_out}"
    text = f"Premiums add up to {premium / cost:.1%} of the book's cost of {as_money(cost)}"
    if abs(premium / cost - 1) > _WIDEST_GAP:
        return False, f"{text}. {way_out}"
    is_balanced = isinstance(book.sizes.structure, SizeStructure)
    return True, f"{text}, as they are set to." if is_balanced else f"{text}."


def _by_factor(table: pd.DataFrame | None) -> _Finding:
    if table is None:
        return None, "There are no rating factors."
    if (misses := table[table["fails"]]).empty:
        return True, "No level's cost is further from its premiums than chance explains."
    listed = ", ".join(
        f"{own.factor}={own.level} costs {own.actual_to_expected:.0%} of its premiums"
        for own in misses.head(4).itertuples()
    )
    return False, f"{listed}. Try a higher --large-loss, --size-family gamma, or --bands."


def _by_number(table: pd.DataFrame) -> _Finding:
    if len(table) < 2:
        return None, "Every claimant has the same number of claims."
    if (misses := table[table["fails"]]).empty:
        return True, "A claim costs about its price whether it comes alone or with others."
    ratios = table["mean_cost"] / table["mean_price"]
    worst = misses.index[-1]
    many, few = table["claims_in_period"][[worst, 0]]
    return False, (
        f"With {many} claims in a period, each costs {ratios[worst]:.0%} of its price, against "
        f"{ratios[0]:.0%} with {few}. So frequent claimants are mispriced. Rate one cover at a "
        "time with --only; or take the small claims out of the file, and give their limit as "
        "--threshold."
    )


def _relativities(table: pd.DataFrame) -> _Finding:
    own = table.loc[table["size_relativity"].idxmax()]
    text = f"The dearest policy pays {table['relativity'].max() / 100:,.1f} times its base premium"
    if own["size_relativity"] <= 100 + 1e-6:
        return True, f"{text}, and amounts raise none."
    text += (
        f". Amounts raise a premium by at most {own['size_relativity'] / 100:,.1f} times, on "
        f"{counted(int(own['claims']), 'claim')}."
    )
    if own["size_relativity"] > _MOST_RELATIVITY and own["claims"] < _CREDIBLE_CLAIMS:
        return False, f"{text} See whether claims are listed twice, and try a lower --large-loss."
    return True, text


def _distribution(table: pd.DataFrame, seen: Observations) -> _Finding:
    if table.empty:
        return None, "There are too few amounts."
    if (misses := table[table["fails"]]).empty:
        return True, f"The sizes follow the model up to {format_number(table['amount'].max())}."
    worst = misses.loc[(misses["observed"] - misses["expected"]).abs().idxmax()]
    text = (
        f"{worst['observed']:.1%} of the amounts reach {as_money(worst['amount'])}, where the "
        f"model has {as_share(worst['expected'])}. Loadings for risk rest on that."
    )
    averages = seen.excess / seen.claims
    if averages.min() > 0.5 * seen.quantiles(averages, np.array([0.1]))[0]:
        return False, f"{text} If small claims go unreported, give --threshold."
    return False, f"{text} Try another --size-family, or a lower --large-loss."


def _largest_loss(book: CostedBook) -> _Finding:
    entries = book.entries
    if entries["policies"] @ entries["claims"] < _ENOUGH_CLAIMS:
        return None, f"With fewer than {_ENOUGH_CLAIMS} claims, any one weighs heavily."
    share = (entries["cost"] / np.maximum(entries["claims"], 1)).max() / book.cost
    by_record = entries.groupby("record").agg({"cost": "sum", "claims": "sum", "policies": "first"})
    misses = by_record["cost"] - by_record["claims"] * book.cost / (
        entries["policies"] @ entries["claims"]
    )
    error = np.sqrt(by_record["policies"] @ misses**2) / book.cost
    text = (
        f"The largest claim is {share:.1%} of the cost, and by chance alone the mean claim "
        f"could be {2 * error:.0%} off."
    )
    if share > _LARGEST_SHARE:
        return (
            False,
            f"{text} Every premium rests on it, whatever --large-loss is: take the cost of large "
            "losses from wider data.",
        )
    return True, text
