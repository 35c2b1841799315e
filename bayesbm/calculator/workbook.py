"""A workbook in which a reader enters one policy, and live formulas give its premium."""

import io
import os
from pathlib import Path

import numpy as np
import xlsxwriter

from bayesbm.calculator.page import Page
from bayesbm.errors import InputError
from bayesbm.files import PathLike, atomic_file, protect_inputs
from bayesbm.fitting.draws import open_model
from bayesbm.fitting.fit import Fit
from bayesbm.portfolio.sources import Source
from bayesbm.result import Result
from bayesbm.scales.reading import open_rulebook
from bayesbm.scales.rulebook import Rulebook


def calculator(
    fit: Fit | str | Path,
    out: PathLike,
    *,
    rules: Source | None = None,
    premiums: Source | None = None,
    severity: bool = True,
    next_level: float | str | None = None,
) -> Result:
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
    inputs = [own for own in (fit, rules, premiums) if isinstance(own, str | os.PathLike)]
    protect_inputs([path], inputs)
    fitted = _fit_of_counts(fit).at_level(next_level)
    rulebook = None if rules is None else open_rulebook(rules, premiums=premiums)
    page = _write(path, fitted, rulebook, severity, 1.0)
    return Result(f"The cells of {path.name}", page.form.names(), {}, page.notes, page.warnings)


def write_calculator(
    path: Path, fit: Fit, rulebook: Rulebook | None, severity: bool = True, base: float = 1.0
) -> list[str]:
    """The notes on its first sheet. `base` multiplies the premium of every class."""
    return _write(path, _fit_of_counts(fit), rulebook, severity, base).notes


def _fit_of_counts(fit: Fit | str | Path) -> Fit:
    fitted = open_model(fit)
    if not (isinstance(fitted, Fit) and fitted.structure.family.outcome.counts):
        raise InputError(
            "A calculator needs a fit of claim counts. Make one with `bayesbm fit --out`."
        )
    return fitted


def _write(path: Path, fit: Fit, rulebook: Rulebook | None, severity: bool, base: float) -> Page:
    if not 0 < base < np.inf:
        raise InputError(f"The base of the class premiums must be a positive number, not {base}.")
    buffer = io.BytesIO()
    options = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}
    # As in a spreadsheet, both branches of an IF are values, and the unused one may be an error.
    with xlsxwriter.Workbook(buffer, options) as book, np.errstate(all="ignore"):
        page = Page(book, fit, rulebook, severity, base)
    with atomic_file(path) as draft:
        draft.write_bytes(buffer.getvalue())
    return page
