"""Whether a fit's premiums in money agree with what the claims cost."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.checks.combinations import COSTS, combination_findings
from bayesbm.checks.cost_tables import CostedBook
from bayesbm.checks.incomplete_years import completeness
from bayesbm.checks.misses import COST_TOLERANCE, MATERIAL, Finding, verdict_frame
from bayesbm.checks.residuals import Residuals
from bayesbm.checks.size_distribution import size_distribution
from bayesbm.checks.surcharges import LARGEST_RELATIVITIES, Surcharges, claim_incentive
from bayesbm.checks.yearly_levels import Forecast
from bayesbm.display import as_change, as_money, as_share, format_number
from bayesbm.errors import InputError
from bayesbm.fitting.fit import Fit
from bayesbm.model.observations import Observations
from bayesbm.portfolio.development import PAID
from bayesbm.result import Result

TOTAL, BY_YEAR, DISTRIBUTION = "total cost", "mean claim by year", "size distribution"
FOR_LOADINGS = "Loadings for risk rest on that."
_LARGEST_SHARE, _ENOUGH_CLAIMS = 0.1, 200
# A change is a step in the last year, and no trend, if it is so many times clearer as one.
_STEP_LEAD = 1.15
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
    forecast: Forecast


def cost_check(fit: Fit) -> CostCheck:
    """Check the cost against the premiums, by factor and by year, and the surcharges for claims.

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
    findings, drift = [Finding(TOTAL, *_total(book))], None
    if np.isfinite(book.premium):
        if len(fit.portfolio.segments) > 1:
            tables["by factor"] = book.by_factor()
        if book.mean_claims:
            tables["by year"], drift = book.by_year(), book.mean_claims[-1].drift()
        surcharges = Surcharges.of_costs(book)
        tables["by number of claims"] = book.by_number_of_claims()
        tables[LARGEST_RELATIVITIES] = surcharges.table(book.costs)
        findings += [
            Finding("cost by factor", *_by_factor(tables.get("by factor"), fit.severity)),
            *combination_findings(fit, COSTS, book.cells(), Residuals(fit).factors),
            Finding(BY_YEAR, *_by_year(tables.get("by year"), book)),
            completeness(PAID, fit.portfolio, book.mean_claims),
            Finding("size and number of claims", *_by_number(tables["by number of claims"])),
            surcharges.largest(),
            claim_incentive(book, surcharges),
        ]
    observations = Observations.of(book.entries)
    tables["size distribution"] = size_distribution(fit.severity, observations)
    findings += [
        Finding(DISTRIBUTION, *_distribution(tables["size distribution"], observations)),
        Finding("largest loss", *_largest_loss(book)),
    ]
    failures = [finding for finding in findings if finding.passed is False]
    failed = [finding.check for finding in failures]
    summary = f"Failed: {', '.join(failed)}." if failed else "No check of the costs failed."
    return CostCheck(
        f"Claim costs: {fit.severity.response.title}",
        verdict_frame(findings),
        tables,
        [f"{findings[0].detail} {summary}", *fit.severity.notes],
        [f"The check of {finding.check} failed. {finding.detail}" for finding in failures],
        failed=failed,
        findings=findings,
        forecast=Forecast(book.mean_claim_error, drift),
    )


def _total(book: CostedBook) -> _Finding:
    premium, cost = book.premium, book.cost
    way_out = "Let the data choose the model, with --size-family auto."
    if not np.isfinite(premium):
        return False, f"The model of claim sizes has no mean claim, and so no premium. {way_out}"
    text = f"Premiums add up to {premium / cost:.1%} of the book's cost of {as_money(cost)}"
    if abs(premium / cost - 1) > COST_TOLERANCE:
        return False, f"{text}. {way_out}"
    is_balanced = book.sizes.response.size_risk.is_balanced
    return True, f"{text}, as they are set to." if is_balanced else f"{text}."


def _by_factor(table: pd.DataFrame | None, sizes: Fit) -> _Finding:
    if table is None:
        return None, "There are no rating factors."
    if (misses := table[table["fails"]]).empty:
        return True, "No level's cost is further from its premiums than chance explains."
    listed = ", ".join(
        f"{row.factor}={row.level} costs {1 + row.gap:.0%} of its premiums"
        for row in misses.head(4).itertuples()
    )
    listed = f"With the largest losses trimmed, {listed}"
    if not sizes.response.rating:
        return False, f"{listed}. Give the claim sizes rating factors, with --size-family gamma."
    return False, f"{listed}. Try a higher --large-loss, or put a numeric factor in --bands."


def _by_year(table: pd.DataFrame | None, book: CostedBook) -> _Finding:
    portfolio = book.counts.portfolio
    if table is None:
        reason = portfolio.why_not_yearly() or "only one has claims"
        return None, f"It needs several years, and {reason}."
    steps = [levels.last_step() for levels in book.mean_claims]
    drifts = [levels.drift() for levels in book.mean_claims]
    changes = [change for change in (*drifts, *steps) if change.fails(len(drifts + steps))]
    if not (changes or table["fails"].any()):
        return True, (
            f"No trend or step in it puts next year's clearly over {MATERIAL:.0%} from its price."
        )
    ratios = table["mean_cost"] / table["mean_price"]
    shown = sorted({0, len(table) - 1, *(ratios[table["fails"]] - 1).abs().nlargest(1).index})
    listed = ", ".join(f"{ratios[row]:.0%} in {table['period'][row]}" for row in shown)
    text = f"Against its price, the mean claim was {listed}."
    growth, risk = book.mean_claims[-1].yearly_growth(), book.sizes.response.size_risk
    rate = (1 + growth) * (1 + risk.basis.inflation) - 1
    if rate < 0 and changes and not portfolio.origin["options"].get(PAID):
        return False, f"{text} First say how much of each year is paid, with --paid."
    drift = max(drifts, key=lambda change: change.clarity)
    is_step = max(step.clarity for step in steps) > _STEP_LEAD * drift.clarity
    if not changes or (is_step and len(table) > 2) or not -0.5 <= rate < 1:
        return False, f"{text} That is no steady trend, and next year's can be as far off."
    options = f"--inflation {rate:.1%} --money-year {portfolio.years[-1] + 1}"
    options += "" if risk.is_balanced else " --size-family auto"
    return False, (
        f"{text} On its trend, next year's is {as_change(drift.size, 0)} from the price. "
        f"If the trend goes on, give {options}."
    )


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


def _distribution(table: pd.DataFrame, observations: Observations) -> _Finding:
    if table.empty:
        return None, "There are too few amounts."
    if (misses := table[table["fails"]]).empty:
        return True, f"The sizes follow the model up to {format_number(table['amount'].max())}."
    worst = misses.loc[(misses["observed"] - misses["expected"]).abs().idxmax()]
    text = (
        f"{worst['observed']:.1%} of the amounts reach {as_money(worst['amount'])}, where the "
        f"model has {as_share(worst['expected'])}. {FOR_LOADINGS}"
    )
    averages = observations.excess / observations.claims
    if averages.min() > 0.5 * observations.quantiles(averages, np.array([0.1]))[0]:
        return False, f"{text} If small claims go unreported, give --threshold."
    return False, f"{text} Try another --size-family, or a lower --large-loss."


def _largest_loss(book: CostedBook) -> _Finding:
    entries = book.entries
    if entries["policies"] @ entries["claims"] < _ENOUGH_CLAIMS:
        return None, f"With fewer than {_ENOUGH_CLAIMS} claims, any one weighs heavily."
    share = (entries["cost"] / np.maximum(entries["claims"], 1)).max() / book.cost
    text = (
        f"The largest claim is {share:.1%} of the cost, and by chance alone the mean claim "
        f"could be {2 * book.mean_claim_error:.0%} off."
    )
    if share > _LARGEST_SHARE:
        return (
            False,
            f"{text} Every premium rests on it under any cap: take the cost of large "
            "losses from wider data.",
        )
    return True, text
