"""Whether a fit's a priori rates and its table hold on the data, in words."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesbm.checks import remedies
from bayesbm.checks.combinations import CLAIMS, combination_findings
from bayesbm.checks.held_out_factors import held_out_factors
from bayesbm.checks.incomplete_years import completeness
from bayesbm.checks.misses import NO_CLEAR_MISS, Finding, reach_of_chance, verdict_frame
from bayesbm.checks.persistence import persistence
from bayesbm.checks.residuals import Residuals, Total
from bayesbm.checks.yearly_levels import Change, Forecast, YearlyLevels
from bayesbm.display import as_change
from bayesbm.errors import counted
from bayesbm.fitting.draws import fit_of_counts
from bayesbm.fitting.fit import Fit
from bayesbm.model.seasons import is_seasonal
from bayesbm.portfolio.development import REPORTED
from bayesbm.result import Result

_WIDEST_GAP = 0.02
_NAMED = 3
_TOTAL = "total claims"
_TOO_FEW = "Too few claims are expected to tell. It takes more policies."
AFTER_CLAIMS, BY_LAG = "persistence after claims", "persistence by lag"
_HELD_OUT = "held-out factors"


@dataclass(repr=False, eq=False, kw_only=True)
class TariffCheck(Result):
    """The checks of a fit's a priori rates, and of how risk persists.

    Attributes
    ----------
    failed : list of str
        The names of those that failed. Each has a warning too.
    """

    failed: list[str]
    fit: Fit
    findings: list[Finding]
    # Whether the premiums cover the book's claims.
    total: Finding
    forecast: Forecast

    @property
    def assumes_persistence(self) -> bool:
        return all(
            finding.passed is None for finding in self.findings if finding.check == AFTER_CLAIMS
        )


def tariff_check(fit: Fit) -> TariffCheck:
    """Check a fit's claims by factor, period and exposure, and on a panel their persistence.

    Each factor is also judged on held-out policies, and the latest years for unreported claims.

    Parameters
    ----------
    fit : Fit
        A fit of claim counts.

    Returns
    -------
    TariffCheck
        One row a check, with its ``verdict`` ("passed", "failed" or "not possible") and its
        ``detail``. `tables` has the figures behind those that were possible.

    Examples
    --------
    >>> import bayesbm as bm
    >>> book = bm.simulate(bm.PoissonGamma(shape=1, rate=3), policies=5000, years=3)
    >>> bm.tariff_check(bm.fit(book, "poisson", method="ml")).failed
    ['persistence after claims', 'persistence by lag']
    """
    return checks_of(Residuals(fit_of_counts(fit, "A tariff")))


def checks_of(residuals: Residuals) -> TariffCheck:
    fit, notes = residuals.fit, []
    if np.isfinite(residuals.overall):
        misses = residuals.misses()
        tables, total, frequencies = misses.tables, _total(misses.total), misses.frequencies
        has_years = "by period" in tables
        drift = frequencies.drift() if has_years and not fit.response.year_levels else None
        season = frequencies.shift_by(is_seasonal(fit.portfolio, frequencies.years)) if drift else 0
        forecast = Forecast(misses.total.std_error / misses.total.actual, drift, season)
        if fit.response.rating:
            tables[_HELD_OUT] = held_out_factors(fit, residuals.claims)
        by_factor = tables.get("by factor")
        mispriced = () if by_factor is None else set(by_factor["factor"][by_factor["fails"]])
        findings = [
            *_factors(fit, tables),
            *combination_findings(fit, CLAIMS, misses.cells, residuals.factors, mispriced),
            _periods(fit, tables, frequencies, drift),
            completeness(REPORTED, fit.portfolio, [frequencies] if has_years else []),
            _exposure(tables, residuals.leaving.ending_share),
            *_persistence(fit, tables, residuals.leaving.ending_share),
        ]
        notes.append(
            f"Over the whole book, claims are {residuals.overall:.1%} of those that the a priori "
            "rates expect. A gap is of a row's claims against what its policies would have been "
            "charged, given their earlier years, beside the same for the whole book."
        )
    else:
        reason = "The model has no mean claim frequency. Try --families poisson-gamma."
        tables, findings, total = {}, [Finding("all", None, reason)], Finding(_TOTAL, False, reason)
        forecast = Forecast(np.inf, None)
    frame = verdict_frame(findings)
    failures = [finding for finding in findings if finding.passed is False]
    named = frame.groupby("verdict")["check"].agg(", ".join)
    order = [verdict for verdict in ("failed", "passed", "not possible") if verdict in named]
    summary = " ".join(f"{verdict.capitalize()}: {named[verdict]}." for verdict in order)
    return TariffCheck(
        "Checks of the tariff",
        frame,
        tables,
        [summary, *notes],
        [f'The check "{finding.check}" failed. {finding.detail}' for finding in failures],
        failed=[finding.check for finding in failures],
        fit=fit,
        findings=findings,
        total=total,
        forecast=forecast,
    )


def _total(sums: Total) -> Finding:
    text = (
        f"Over the years in the data, the premiums would have covered "
        f"{sums.charged / sums.actual:.1%} of the claims."
    )
    gap = abs(sums.charged - sums.actual)
    if gap > max(_WIDEST_GAP * sums.actual, reach_of_chance(1) * sums.std_error):
        advice = "Leave out any --prior, and see whether a few policies have most of the claims."
        return Finding(_TOTAL, False, f"{text} {advice}")
    return Finding(_TOTAL, True, text)


def _judged(check: str, table: pd.DataFrame, place: str, advice: str) -> Finding:
    """Return the finding for a table of gaps, naming the worst rows that fail.

    `place` is a format for a row's label, which is in the table's first column.
    """
    if table["std_error"].isna().all():
        return Finding(check, None, _TOO_FEW)
    if not table["fails"].any():
        return Finding(check, True, NO_CLEAR_MISS)
    rows = table[table["fails"]]
    worst = rows["gap"].abs().nlargest(_NAMED)
    listed = ", ".join(
        f"{row['gap']:+.0%} {place.format(row.iloc[0])}"
        for _, row in rows.loc[sorted(worst.index)].iterrows()
    )
    more = f", and {len(rows) - _NAMED} more fail" if len(rows) > _NAMED else ""
    return Finding(check, False, f"Against the premiums, claims are {listed}{more}. {advice}")


def _factors(fit: Fit, tables: dict[str, pd.DataFrame]) -> Iterator[Finding]:
    if "by factor" not in tables:
        yield Finding("factors", None, "There are no rating factors.")
        return
    held_out = tables.get(_HELD_OUT, pd.DataFrame(columns=["factor", "gain", "fails"]))
    losses = -held_out[held_out["fails"].astype(bool)].set_index("factor")["gain"]
    for name, table in tables["by factor"].groupby("factor", sort=False):
        if name in losses:
            yield _useless(fit, str(name), losses[name])
            continue
        place = f"at {name} ".replace("{", "{{").replace("}", "}}") + "{}"
        advice = remedies.for_factor(fit, str(name))
        yield _judged(f"factor {name}", table.drop(columns="factor"), place, advice)
    for name in losses.index.difference(tables["by factor"]["factor"]):
        yield _useless(fit, name, losses[name])


def _useless(fit: Fit, name: str, loss: float) -> Finding:
    """Return the finding for a factor, or a pair a:b, that worsens held-out predictions."""
    other = "its factors apart" if ":" in name else "leaving it out"
    detail = (
        f'On policies that it was not fitted to, "{name}" predicts worse than {other}, by as much '
        f"as an error of {np.sqrt(loss):.0%} in every premium."
    )
    return Finding(f"factor {name}", False, f"{detail} {remedies.for_useless_factor(fit, name)}")


def _periods(
    fit: Fit, tables: dict[str, pd.DataFrame], frequencies: YearlyLevels, drift: Change | None
) -> Finding:
    if "by period" not in tables:
        return Finding("period", None, _needs_years(fit))
    advice = remedies.for_period(fit)
    by_year = _judged("period", tables["by period"], "in {}", advice)
    if not by_year.passed or not (drift and drift.fails()):
        return by_year
    detail = (
        f"Claims move by {as_change(frequencies.yearly_growth())} a year, which puts next year's "
        f"{as_change(drift.size, 0)} from the premiums. {advice}"
    )
    return Finding("period", False, detail)


def _needs_years(fit: Fit) -> str:
    return f"It needs several years, and {fit.portfolio.why_not_yearly()}."


def _exposure(tables: dict[str, pd.DataFrame], ending_share: float) -> Finding:
    if "by exposure" not in tables:
        return Finding("exposure", None, "In the complete years, all covers were about as long.")
    advice = (
        "They do not follow the time insured, as when newcomers or short covers are other risks, "
        "or claims follow the seasons. Check the time insured (--exposure), or add to --factors "
        "one that tells such policies apart."
    )
    finding = _judged("exposure", tables["by exposure"], "where the years insured are {}", advice)
    if not ending_share:
        return finding
    allowance = (
        f"About {ending_share:.0%} of the claims seem to end the cover, which is allowed for."
    )
    return replace(finding, detail=f"{finding.detail} {allowance}")


def _persistence(fit: Fit, tables: dict[str, pd.DataFrame], ending_share: float) -> list[Finding]:
    """Return the findings on whether risk persists, and add their tables to `tables`."""
    portfolio, reason = fit.portfolio, ""
    if portfolio.why_not_yearly():
        reason = _needs_years(fit)
    elif not portfolio.yearly.repeated:
        reason = "No policy is seen in several years."
    if reason:
        test = (
            " That risk persists is assumed, and not shown. Two or more years of claims for the "
            "same policies would test it, with --policy and --period."
        )
        return [Finding(check, None, reason + test) for check in (AFTER_CLAIMS, BY_LAG)]
    after, lags = persistence(fit, tables["by period"]["gap"].to_numpy(), ending_share > 0)
    advice = remedies.for_persistence(fit, after, lags)
    tables |= {
        name: finding for name, finding in ((AFTER_CLAIMS, after), (BY_LAG, lags)) if len(finding)
    }
    first = _judged(AFTER_CLAIMS, after, "after a year with a count of {}", advice)
    if lags["std_error"].isna().all():
        return [first, Finding(BY_LAG, None, _TOO_FEW)]
    if not lags["fails"].any():
        return [first, Finding(BY_LAG, True, "They last about as long as the table says.")]
    listed = ", ".join(
        f"{'larger' if row.covariance > row.expected else 'smaller'} "
        + (f"{counted(row.lag, 'year')} apart" if row.lag else "within a year")
        for row in lags[lags["fails"]][:_NAMED].itertuples()
    )
    detail = f"Policyholders' differences are not as the table has them: {listed}. {advice}"
    return [first, Finding(BY_LAG, False, detail)]
