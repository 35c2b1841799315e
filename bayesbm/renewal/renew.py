"""The entry point: next year's class for every policy of a book, and what that does to it."""

from pathlib import Path

from bayesbm import limits
from bayesbm.errors import InputError, check_level, check_range
from bayesbm.files import PathLike, protect_inputs
from bayesbm.fitting.draws import fit_of_counts
from bayesbm.fitting.fit import Fit
from bayesbm.idle_options import idle
from bayesbm.portfolio.in_force import drops_lapsed
from bayesbm.portfolio.options import NO_COLUMN, DataOptions
from bayesbm.portfolio.sources import Source
from bayesbm.pricing import experience
from bayesbm.pricing.price import check_unseen, pricer_for
from bayesbm.pricing.price_files import check_suffix, deliver_prices
from bayesbm.progress import announce
from bayesbm.renewal.classed_book import open_classed
from bayesbm.renewal.headings import Headings
from bayesbm.renewal.impact import Impact
from bayesbm.renewal.outlook import Outlook
from bayesbm.renewal.policy_years import PolicyYears
from bayesbm.renewal.renewer import Renewer, Tally
from bayesbm.renewal.replay import Replay, assumed_memories
from bayesbm.renewal.summary import Renewal, Summary
from bayesbm.renewal.terms import Offer, RuleSources
from bayesbm.scales.kinds import Assignments


def renew(
    data: Source,
    rules: Source,
    class_column: str,
    out: PathLike | None = None,
    *,
    fit: Fit | str | Path | None = None,
    premiums: Source | None = None,
    to: Source | None = None,
    to_premiums: Source | None = None,
    mapping: Source | None = None,
    max_increase: float | str | None = None,
    rebase: float | str | None = None,
    keep_income: bool = False,
    columns: Assignments = None,
    assume: Assignments = None,
    relativity: str | None = None,
    lapsed: str = "renew",
    years: int = 5,
    level: float = 0.95,
    severity: bool = True,
    unseen: str = "error",
    next_level: float | str | None = None,
    **options: object,
) -> Renewal:
    """Next year's class and relativity for every policy, from its last year's class and claims.

    Parameters
    ----------
    data : path or DataFrame
        The policies, each row with the class that it was in and its claims.
    rules : str, path or DataFrame
        The rules in force, as for `class_scale`.
    class_column : str
        The column of classes.
    out : path, optional
        A .csv, .parquet or .xlsx file. The rows are streamed there, and only the first come back.
    fit : Fit or path, optional
        Adds each policy's premium and expected cost, and the income of the years to come.
    premiums : path or DataFrame, optional
        Columns `class` and `relativity`, in place of the rules' own premiums.
    to, to_premiums : str, path or DataFrame, optional
        Next year's rules, and their premiums. The year's claims still count under the old ones.
    mapping : {"relativity", "same", "rank"}, path or DataFrame, optional
        How a class becomes a new one; by default the nearest relativity. A table has the columns
        `class` and `new_class`.
    max_increase : float or str, optional
        The most that a relativity may rise, as 0.15 or "15%".
    rebase : float or "balanced", optional
        Multiply the present scale by this, or so that its mean over the book is 100.
    keep_income : bool
        Multiply next year's scale so that the income stays as it is, after any cap.
    columns : dict or str, optional
        The column of a memory or of a kind of claim, as "clean_years=Clean". By default its name.
        In a listing, "glass=Type=BDG" names the value that marks a kind.
    assume : dict or str, optional
        A memory's value before a policy's first year, as "clean_years=4". By default as at entry.
    relativity : str, optional
        A column with the relativity that each policy pays now, where that is not its class's.
    lapsed : {"renew", "drop"}
        What to do with policies that have no cover in the book's last period.
    years : int
        How many years of income to show.
    level : float
        The probability of the intervals.
    severity, unseen, next_level
        As for `price`.
    **options
        How to read the data, as for `read_portfolio`. With a fit, as its data were read.

    Returns
    -------
    Renewal
        One row a policy. `tables` has "income", "by size", "by class", "by factor",
        "largest changes", "income by year" and "claims by class".

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesbm as bm
    >>> book = pd.DataFrame({"policy": ["a", "b"], "crm": [100, 100], "claims": [0, 2]})
    >>> bm.renew(book, "france", "crm").frame["next_class"].tolist()
    [95, 156]
    """
    check_level(level)
    check_range("years", years, 1, limits.PROJECTED_YEARS)
    check_unseen(unseen)
    is_dropping = drops_lapsed(lapsed)
    path = None if out is None else Path(out)
    sources = RuleSources(rules, premiums, to, to_premiums, mapping)
    if path:
        check_suffix(path)
        inputs = (data, fit, *sources, options.get("claims_file"))
        protect_inputs([path], inputs)
    if fit is None and next_level is not None:
        raise InputError("--next-level needs a --fit.")
    fitted = None if fit is None else fit_of_counts(fit, "A renewal's premium").at_level(next_level)
    offer = Offer.of(sources, fitted).adjusted(max_increase, rebase, keep_income)
    with_sizes = bool(severity and fitted and fitted.severity)
    idle_options = []
    if not fitted:
        is_given = {"unseen": unseen != "error", "no_severity": not severity}
        idle_options += idle("without --fit", **is_given, years=years not in (1, 5))
    if not with_sizes:
        has_amounts = options.get("amount") not in (None, NO_COLUMN)
        idle_options += idle("as no claim sizes are priced", amount=has_amounts)
        options["amount"] = "none"
    reading = experience.options_like_fit(fitted, options) if fitted else DataOptions.of(**options)
    headings = Headings.of(offer.old, class_column, columns, relativity)
    assumed = assumed_memories(offer.old, assume)
    announce("Reading the policies")
    with open_classed(data, reading, offer.old, headings) as classed:
        book, policy_years = classed.book, PolicyYears.of(classed, is_dropping)
        pricer, doubts = pricer_for(fitted, book, unseen, with_sizes) if fitted else (None, [])
        renewer = Renewer(policy_years, Replay(classed, assumed), pricer)
        terms = offer.terms(renewer.survey, classed.carried_rebase() if rebase is None else None)
        tally = Tally(
            renewer.empty_totals(),
            Impact(terms.old, book.segments) if terms.has_premiums else None,
            Outlook(fitted, terms.old) if fitted and terms.has_premiums and years > 1 else None,
        )
        if fitted:
            doubts = (fitted.all_warnings() if with_sizes else fitted.warnings) + doubts
        warnings = list(dict.fromkeys([*doubts, *book.warnings, *offer.warnings, *idle_options]))
        announce("Renewing")
        summary = Summary(renewer, offer, terms, tally, level)
        is_csv = bool(path and path.suffix.lower() == ".csv")
        batches = summary.with_doubts(renewer.renewed(terms, tally, is_csv), warnings)
        frame = deliver_prices(path, batches, warnings)
        return summary.result(frame, path, years, warnings)
