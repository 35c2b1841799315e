"""Next year's premium for every policy of a book."""

from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from bayesbm.errors import InputError, check_choice, check_level, counted
from bayesbm.files import PathLike, protect_inputs
from bayesbm.fitting.draws import draws_of, fit_of_counts
from bayesbm.fitting.fit import Fit
from bayesbm.idle_options import idle, idle_level
from bayesbm.model.terms.rating import Rating
from bayesbm.portfolio.book import Book, open_book
from bayesbm.portfolio.census import TARIFF
from bayesbm.portfolio.in_force import LAPSED, doubts_about_leavers, drops_lapsed, set_aside_lapsed
from bayesbm.portfolio.layouts.earlier_output import is_lost_tariff
from bayesbm.portfolio.reconciliation import summary_of
from bayesbm.portfolio.sources import Source
from bayesbm.pricing import experience
from bayesbm.pricing.price_files import check_suffix, deliver_prices
from bayesbm.pricing.pricer import Pricer
from bayesbm.pricing.size_pricing import SizePricing
from bayesbm.pricing.timeline import Timeline
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Principle
from bayesbm.progress import announce
from bayesbm.result import Result


@dataclass(repr=False, eq=False, kw_only=True)
class PricedBook(Result):
    """Next year's premium for each policy of a book.

    Attributes
    ----------
    policies : int
        How many policies were priced.
    path : Path or None
        The file that has them all, if the rows are only the first.
    total_premium : float or None
        In money, of the policies in force, each insured for one year.
    premium_to_cost : float or None
        Net premiums at the book's own exposures and factors, over its cost.
    """

    policies: int
    path: Path | None
    total_premium: float | None = None
    premium_to_cost: float | None = None


def price(
    fit: Fit | str | Path,
    data: Source,
    out: PathLike | None = None,
    *,
    principle: Principle | str = "net",
    collective: Principle | str = "net",
    severity: bool = True,
    severity_principle: Principle | str | None = None,
    severity_collective: Principle | str | None = None,
    intervals: bool = False,
    level: float = 0.95,
    unseen: str = "error",
    next_level: float | str | None = None,
    lapsed: str = "keep",
    **options: object,
) -> PricedBook:
    """Next year's premium for every policy of a book, at the fit's estimate.

    A policy keeps the factors of its latest row, so a row with no exposure can state next year's.

    Parameters
    ----------
    fit : Fit or path
        A fit of claim counts, or its file.
    data : path or DataFrame
        The policies and their claims.
    out : path, optional
        A .csv, .parquet or .xlsx file. The rows are streamed there, and only the first come back.
    principle, collective : Principle or str
        The principles on the claims of a known risk, and on the belief about it.
    severity : bool
        Price claim sizes too, if they were fitted.
    severity_principle, severity_collective : Principle or str, optional
        The two principles for claim sizes. Net by default, as for `premium_table`.
    intervals : bool
        Add intervals over the fitted parameters.
    level : float
        Their probability.
    unseen : {"error", "base"}
        Whether a level that the fit has not seen is an error, or is priced as the base level.
    next_level : float or str, optional
        For a fit with "+trend", next year's level over the last fitted year's, as 1.05 or "+5%".
    lapsed : {"keep", "drop"}
        Whether policies that are no longer in force keep their rows. The total never has them.
    **options
        How to read the data, as for `read_portfolio`. By default as the fitted data were read.

    Returns
    -------
    PricedBook
        One row a policy, with premium = base_rate × relativity / 100.

    Examples
    --------
    >>> import bayesbm as bm
    >>> book = bm.simulate(bm.PoissonGamma(shape=2, rate=8), policies=500, years=3)
    >>> prices = bm.price(bm.fit(book, "poisson-gamma", method="moments"), book)
    >>> prices.policies, list(prices.frame)[:4]
    (500, ['policy', 'base_rate', 'relativity', 'premium'])
    """
    check_level(level)
    check_unseen(unseen)
    is_dropping = drops_lapsed(lapsed)
    fitted, path = (
        fit_of_counts(fit, "Pricing").at_level(next_level),
        None if out is None else Path(out),
    )
    if path:
        check_suffix(path)
        protect_inputs([path], (fit, data, options.get("claims_file")))
    rule = PremiumRule.of(principle, collective)
    sizes = draws_of(fitted, counts=False) if severity and fitted.severity else None
    if not sizes:
        if severity_principle or severity_collective:
            raise InputError("A severity principle was given, but no claim sizes are being priced.")
        options["amount"] = options.get("amount") or "none"
    size_rule = (
        rule.for_sizes(severity_principle, severity_collective, sizes.centre) if sizes else rule
    )
    announce("Reading the policies")
    with open_book(data, experience.options_like_fit(fitted, options)) as book:
        if is_dropping:
            set_aside_lapsed(book)
        pricer, doubts = pricer_for(fitted, book, unseen, with_sizes=bool(sizes))
        pricer = replace(pricer, rule=rule, size_rule=size_rule, level=level if intervals else None)
        doubts += [] if intervals else idle_level(level, "without --intervals")
        return _priced(pricer, book, path, fitted.warnings + doubts)


def check_unseen(unseen: str) -> None:
    check_choice("treatment of unseen levels", unseen, ("error", "base"))


def pricer_for(fit: Fit, book: Book, unseen: str, with_sizes: bool) -> tuple[Pricer, list[str]]:
    """Return a pricer of net premiums, and warnings about how the book matches the fit."""
    if "weight" in book.roles and "policy" not in book.roles:
        raise InputError(f"{book.name} is a count table. Pricing needs rows of policies.")
    return pricer_of_any_rows(fit, book, unseen, with_sizes)


def pricer_of_any_rows(
    fit: Fit, book: Book, unseen: str, with_sizes: bool
) -> tuple[Pricer, list[str]]:
    """Return what `pricer_for` does, but accept a table of policy counts too.

    Each row of such a table is priced as one of its policies.
    """
    segments, doubts = _checked_segments(fit, book, unseen)
    pricing = SizePricing(fit.severity, segments) if with_sizes and fit.severity else None
    if pricing:
        pricing.check(book)
    timeline, net = Timeline.for_pricing(fit, book), PremiumRule.of()
    return Pricer(fit, segments, timeline, net, pricing, net, None), doubts + timeline.warnings


def _priced(pricer: Pricer, book: Book, path: Path | None, doubts: list[str]) -> PricedBook:
    announce("Pricing")
    batches, sizes = pricer.batches(book), pricer.sizes
    warnings = list(dict.fromkeys(doubts + book.warnings + (sizes.fit.warnings if sizes else [])))
    frame = deliver_prices(path, batches, warnings)
    reconciliation, set_aside = book.reconcile(pricer.used)
    tables = {"reconciliation": reconciliation}
    if len(set_aside):
        tables["set aside"] = set_aside
    count, unit = counted(pricer.priced, "policy", "policies"), "money" if sizes else "claims"
    summary = f"{count} priced in {unit} a year, with {pricer.rule}."
    if path:
        summary += f" All are in {path.name}; the first are shown."
    notes = [*book.notes, summary_of(reconciliation), *pricer.timeline.notes, summary]
    if pricer.lapsed:
        warnings += doubts_about_leavers(book, pricer.used.policies, pricer.in_force)
        notes.append(
            f"{counted(pricer.lapsed, 'policy', 'policies')} had {LAPSED}, or had left. "
            "Their rows are priced, and no total for next year has them. Leave them out with "
            "--lapsed drop."
        )
    priced = PricedBook(
        "Premiums by policy", frame, tables, notes, warnings, policies=pricer.priced, path=path
    )
    warnings += pricer.odd_premiums.warnings()
    if sizes:
        income, has_amounts = pricer.income, "amount" in book.roles
        notes += [f"Claim sizes: {sizes.fit.response.title}, with {pricer.size_rule}."]
        notes += [f"{income.note(has_amounts)} Premiums are in {sizes.fit.money}."]
        warnings += income.warnings(pricer.used, pricer.fit.portfolio)
        priced.total_premium = income.yearly
        priced.premium_to_cost = income.net / income.cost if income.cost > 0 else None
    return priced


def _checked_segments(fit: Fit, book: Book, unseen: str) -> tuple[pd.DataFrame, list[str]]:
    """Return the book's segments as the fit knows them, and warnings about the match."""
    warnings = []
    if "exposure" not in book.roles and "exposure" in fit.portfolio.origin["roles"]:
        warnings.append(f"The fit had exposures, but {book.name} has none: each row is one year.")
    if not fit.response.rating:
        warnings += idle("as the fit has no factors", unseen=unseen != "error")
    if "policy" not in book.roles:
        warnings.append(f"{book.name} has no policy column, so policies are named by their row.")
    segments = experience.fitted_segments(fit.portfolio, book)
    _refuse_result_as_tariff(fit, book)
    warnings += unseen_warnings(fit.response.rating, book, segments, unseen)
    warnings += fit.response.rating.extrapolations(segments)
    return fit.response.rating.with_unseen_replaced(segments), warnings


def unseen_warnings(rating: Rating, book: Book, segments: pd.DataFrame, unseen: str) -> list[str]:
    """Refuse levels that the fit has not seen, or warn of them if `unseen` allows them."""
    message = experience.describe_unseen(rating, book, segments)
    if message and unseen == "error":
        raise InputError(f"{message} Recode them, or use the base level with --unseen base.")
    return [f"{message} They are priced at the base level, as asked."] if message else []


def _refuse_result_as_tariff(fit: Fit, book: Book) -> None:
    """Refuse a tariff column that is really a result which bayesbm wrote.

    It is accepted if the fit was made on those very results, and so has them as its tariff.
    """
    column = book.spells.layout.column("tariff")
    if not (column and is_lost_tariff(book.spells.sheet, column)):
        return
    if not book.segments[TARIFF].round(9).isin(fit.portfolio.segments[TARIFF].round(9)).any():
        raise InputError(
            f'{book.name} is a file that bayesbm wrote, so its "{column.name}" is a result and not '
            "the tariff of the fit. Add the tariff under another heading, and name it with "
            "--tariff."
        )
