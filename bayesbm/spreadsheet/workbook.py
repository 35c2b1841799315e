"""A workbook in which a reader enters one policy, and live formulas give its premium."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xlsxwriter

from bayesbm.errors import InputError
from bayesbm.files import PathLike, atomic_file, protect_inputs
from bayesbm.fitting.draws import fit_of_counts
from bayesbm.fitting.fit import Fit
from bayesbm.portfolio.sources import Source
from bayesbm.result import Result
from bayesbm.scales.reading import open_rulebook
from bayesbm.scales.rulebook import Rulebook
from bayesbm.spreadsheet.live import LiveForm
from bayesbm.spreadsheet.page import Page


@dataclass(repr=False, eq=False, kw_only=True)
class Calculator(Result):
    """The named cells of a workbook."""

    live: LiveForm


def calculator(
    fit: Fit | str | Path,
    out: PathLike,
    *,
    rules: Source | None = None,
    premiums: Source | None = None,
    severity: bool = True,
    next_level: float | str | None = None,
) -> Calculator:
    """Write a workbook whose formulas give one policy's premium, as `price` and `renew` do.

    A reader enters the factors, and then a history or a class. It has no macros.

    Parameters
    ----------
    fit : Fit or path
        A fit of claim counts, or its file.
    out : path
        The .xlsx file to write.
    rules : str, path or DataFrame, optional
        Bonus-malus rules, as for `class_scale`. The workbook then also moves a class.
    premiums : path or DataFrame, optional
        A premium for each class, in place of those of the rules.
    severity : bool
        Price claim sizes too, if they were fitted.
    next_level : float or str, optional
        For a fit with "+trend", next year's level over the last fitted year's, as 1.05 or "+5%".

    Returns
    -------
    Result
        One row for each defined name: its cells, and whether it is an input or an output.

    Examples
    --------
    >>> import bayesbm as bm
    >>> book = bm.simulate(bm.PoissonGamma(shape=2, rate=8), policies=500, years=3)
    >>> fit = bm.fit(book, "poisson-gamma", method="moments")
    >>> list(bm.calculator(fit, "calculator.xlsx").frame["name"])[-3:]
    ['base_rate', 'relativity', 'premium']
    """
    path = Path(out)
    if path.suffix.lower() != ".xlsx":
        raise InputError(f"A calculator is a workbook, so its name must end in .xlsx: {path.name}.")
    if premiums is not None and rules is None:
        raise InputError("--premiums are those of classes, so they need --rules.")
    protect_inputs([path], (fit, rules, premiums))
    fitted = fit_of_counts(fit, "A calculator").at_level(next_level)
    rulebook = None if rules is None else open_rulebook(rules, premiums=premiums)
    content, page, live = _built(fitted, rulebook, severity)
    with atomic_file(path) as draft:
        draft.write_bytes(content)
    title = f"The cells of {path.name}"
    return Calculator(title, page.form.names(), {}, page.notes, page.warnings, live=live)


def live_form(fit: Fit) -> LiveForm:
    """Return the calculator's form and formulas, without writing a file."""
    return _built(fit, None, severity=True)[2]


def _built(fit: Fit, rules: Rulebook | None, severity: bool) -> tuple[bytes, Page, LiveForm]:
    buffer = io.BytesIO()
    options = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}
    # As in a spreadsheet, both branches of an IF are values, and the unused one may be an error.
    with xlsxwriter.Workbook(buffer, options) as book, np.errstate(all="ignore"):
        page = Page(book, fit, rules, severity)
        sheets = {sheet.name: sheet.contents for sheet in book.worksheets()}
    groups = [group for group in page.form.groups if group.fields]
    return buffer.getvalue(), page, LiveForm(groups, sheets, page.notes)
