"""Whether a fit's a priori rates and its table hold on the data, in words."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.checks.misses import Finding, reach_of_chance, verdict_frame
from bayesbm.checks.persistence import persistence
from bayesbm.checks.residuals import Residuals, Total
from bayesbm.errors import InputError, counted
from bayesbm.fitting.fit import Fit
from bayesbm.model.names import AGEING, TREND, ModelName
from bayesbm.result import Result

_WIDEST_GAP = 0.02
_NAMED = 3
_TOTAL = "total claims"
_TOO_FEW = "Too few claims are expected to tell. It takes more policies."
AFTER_CLAIMS, BY_LAG = "persistence after claims", "persistence by lag"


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

    @property
    def assumes_persistence(self) -> bool:
        return all(own.passed is None for own in self.findings if own.check == AFTER_CLAIMS)


def tariff_check(fit: Fit) -> TariffCheck:
    """Actual against expected claims by factor, period and exposure; and on a panel, persistence.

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
    if not isinstance(fit, Fit) or not fit.structure.family.outcome.counts:
        raise InputError("A tariff needs a fit of claim counts. Make one with `bayesbm fit --out`.")
    residuals, notes = Residuals(fit), []
    if np.isfinite(residuals.overall):
        tables, sums = residuals.tables()
        total = _total(sums)
        found = [*_factors(fit, tables), _periods(fit, tables), _exposure(tables)]
        found += _persistence(fit, tables)
        notes.append(
            f"Over the whole book, claims are {residuals.overall:.1%} of those that the a priori "
            "rates expect. A gap is of a row's claims against what its policies would have been "
            "charged, given their earlier years, beside the same for the whole book."
        )
    else:
        reason = "The model has no mean claim frequency. Try other --families."
        tables, found, total = {}, [Finding("all", None, reason)], Finding(_TOTAL, False, reason)
    frame = verdict_frame(found)
    failures = [own for own in found if own.passed is False]
    named = frame.groupby("verdict")["check"].agg(", ".join)
    order = [verdict for verdict in ("failed", "passed", "not possible") if verdict in named]
    summary = " ".join(f"{verdict.capitalize()}: {named[verdict]}." for verdict in order)
    return TariffCheck(
        "Checks of the tariff",
        frame,
        tables,
        [summary, *notes],
        [f'The check "{own.check}" failed. {own.detail}' for own in failures],
        failed=[own.check for own in failures],
        fit=fit,
        findings=found,
        total=total,
    )


def _total(sums: Total) -> Finding:
    text = (
        f"Over the years in the data, the premiums would have covered "
        f"{sums.charged / sums.actual:.1%} of the claims."
    )
    gap = abs(sums.charged - sums.actual)
    if gap > max(_WIDEST_GAP * sums.actual, reach_of_chance(1) * sums.std_error):
        return Finding(_TOTAL, False, f"{text} Leave out any --prior, or try other --families.")
    return Finding(_TOTAL, True, text)


def _judged(check: str, table: pd.DataFrame, place: str, advice: str) -> Finding:
    """`place` words the label of a row, which is in the table's first column."""
    if table["std_error"].isna().all():
        return Finding(check, None, _TOO_FEW)
    if not table["fails"].any():
        return Finding(check, True, "No gap is both beyond chance and large enough to matter.")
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
    for name, table in tables["by factor"].groupby("factor", sort=False):
        advice = _advice_on(fit, str(name))
        place = f"at {name} ".replace("{", "{{").replace("}", "}}") + "{}"
        yield _judged(f"factor {name}", table.drop(columns="factor"), place, advice)


def _advice_on(fit: Fit, name: str) -> str:
    rating, segments = fit.structure.rating, fit.portfolio.segments
    if name not in segments:
        return "The given tariff is too steep or too flat: add rating factors to it with --factors."
    if name not in {column for term in rating.terms for column in term.split(":")}:
        return f'"{name}" is not in the model: add it to the formula.'
    if segments[name].dtype.kind != "f":
        return f"Its effect may depend on another factor: cross the two, as --factors {name}:OTHER."
    if rating.formula:
        return f"Give it a freer curve in the formula, such as cr({name}, df=6)."
    if name in rating.knots or name in rating.edges:
        return f"Its shape still misses: give edges of your own with --bands {name}=…"
    return (
        f'"{name}" does not act as a straight line: give --smooth {name}, or --bands {name}=auto.'
    )


def _periods(fit: Fit, tables: dict[str, pd.DataFrame]) -> Finding:
    if "by period" not in tables:
        return Finding("period", None, _needs_years(fit))
    advice = f"The level moves from year to year: give {_with(fit, TREND)}, and judge --next-level."
    if fit.structure.trend:
        advice = "Are that year's claims complete? If so, try other --families."
    return _judged("period", tables["by period"], "in {}", advice)


def _with(fit: Fit, part: str) -> str:
    """The option for this model with a further part."""
    name = fit.structure.model_name.plus(part)
    if part == AGEING or not fit.structure.family.takes_factors:
        name = ModelName("poisson-gamma", name.parts)
    return f"--families {name}"


def _needs_years(fit: Fit) -> str:
    return f"It needs several years, and {fit.portfolio.why_not_yearly()}."


def _exposure(tables: dict[str, pd.DataFrame]) -> Finding:
    if "by exposure" not in tables:
        return Finding("exposure", None, "All policies were insured for about as long.")
    advice = (
        "They do not follow the time insured, as when a claim ends the cover or newcomers differ. "
        "Check the column of --exposure, or add to --factors one that tells such policies apart."
    )
    return _judged("exposure", tables["by exposure"], "where the years insured are {}", advice)


def _persistence(fit: Fit, tables: dict[str, pd.DataFrame]) -> list[Finding]:
    """Its tables are added to the others."""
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
    advice = f"Let old claims count for less, with {_with(fit, AGEING)}."
    if fit.structure.ages:
        advice = "Try other --families, or add --factors."
    after, lags = persistence(fit, tables["by period"]["gap"].to_numpy())
    tables |= {name: own for name, own in ((AFTER_CLAIMS, after), (BY_LAG, lags)) if len(own)}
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
