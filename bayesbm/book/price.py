"""Next year's premium for every policy of a book."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from bayesbm.book import experience
from bayesbm.book.price_files import check_suffix, write_prices
from bayesbm.book.pricer import Pricer
from bayesbm.errors import InputError, check_choice, check_level, counted
from bayesbm.files import PathLike, protect_inputs
from bayesbm.fitting.draws import Draws, draws_of, open_model
from bayesbm.fitting.fit import Fit
from bayesbm.portfolio.book import Book, open_book
from bayesbm.portfolio.reconciliation import summary_of
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Principle
from bayesbm.progress import announce
from bayesbm.result import Result

_PREVIEW = 20


def price(
    fit: Any,
    data: Any,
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
    **options: Any,
) -> Result:
    """One row a policy: premium = base_rate × relativity / 100, at the fit's estimate.

    A policy keeps the factors of its latest row, so a row with no exposure can state next year's.
    With `out` (.csv, .parquet or .xlsx) the rows are streamed there; only the first come back.
    """
    check_level(level)
    check_choice("treatment of unseen levels", unseen, ("error", "base"))
    fitted = open_model(fit)
    if not (isinstance(fitted, Fit) and fitted.structure.family.outcome.counts):
        raise InputError("Pricing needs a fit of claim counts. Make one with `bayesbm fit --out`.")
    if out is not None:
        check_suffix(Path(out))
        inputs = (fit, data, options.get("claims_file"))
        protect_inputs([Path(out)], [path for path in inputs if isinstance(path, str | Path)])
    pricing = PremiumRule.of(principle, collective)
    sizes = draws_of(fitted, counts=False) if severity and fitted.severity else None
    if not sizes and (severity_principle or severity_collective):
        raise InputError("A severity principle was given, but no claim sizes are being priced.")
    result = Result("Premiums by policy", pd.DataFrame(), warnings=list(fitted.warnings))
    if not sizes:
        options["amount"] = options.get("amount") or "none"
    announce("Reading the policies")
    with open_book(data, experience.options_like_fit(fitted, options)) as book:
        segments = _checked_segments(fitted, book, sizes, unseen, result.warnings)
        size_pricing = pricing.for_sizes(severity_principle, severity_collective)
        pricer = Pricer(
            fitted, segments, pricing, sizes, size_pricing, level if intervals else None
        )
        announce("Pricing")
        batches = pricer.batches(book)
        result.warnings += book.warnings + (sizes.warnings if sizes else [])
        result.warnings = list(dict.fromkeys(result.warnings))
        if out is None:
            result.frame = pa.concat_tables(batches).to_pandas()
        else:
            result.frame = write_prices(Path(out), batches, result.warnings).head(_PREVIEW)
        reconciliation, set_aside = book.reconcile(pricer.used)
    unit = "money" if sizes else "claims"
    result.notes = [
        *book.notes,
        summary_of(reconciliation),
        f"{counted(pricer.priced, 'policy', 'policies')} priced in {unit} a year, with {pricing}."
        + f" All are in {Path(out or '').name}; the first are shown." * (out is not None),
    ]
    result.tables["reconciliation"] = reconciliation
    if len(set_aside):
        result.tables["set aside"] = set_aside
    return result


def _checked_segments(
    fit: Fit, book: Book, sizes: Draws | None, unseen: str, warnings: list[str]
) -> pd.DataFrame:
    if "weight" in book.roles and "policy" not in book.roles:
        raise InputError(f"{book.name} is a count table. Pricing needs rows of policies.")
    if sizes and "amount" not in book.roles:
        raise InputError(
            f"The fit prices claim sizes, but {book.name} has no amounts. "
            "Name them with --amount, or price the frequency alone with --no-severity."
        )
    if "exposure" not in book.roles and "exposure" in fit.portfolio.origin["roles"]:
        warnings.append(f"The fit had exposures, but {book.name} has none: each row is one year.")
    if "policy" not in book.roles:
        warnings.append(f"{book.name} has no policy column, so policies are named by their row.")
    segments = experience.fitted_segments(fit, book)
    if message := experience.describe_unseen(fit, book, segments):
        if unseen == "error":
            raise InputError(f"{message} Recode them, or use the base level with --unseen base.")
        warnings.append(f"{message} They are priced at the base level, as asked.")
    warnings += fit.structure.rating.extrapolations(fit.structure.segments, segments)
    return fit.structure.rating.at_base_levels(segments)
