"""An existing scale against the book's own claims."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayesbm.errors import InputError, check_level
from bayesbm.fitting.draws import fit_of_counts
from bayesbm.fitting.fit import Fit
from bayesbm.idle_options import idle
from bayesbm.portfolio.options import NO_COLUMN, DataOptions
from bayesbm.portfolio.reconciliation import Sums, summary_of
from bayesbm.portfolio.sources import Source
from bayesbm.pricing import experience
from bayesbm.pricing.price import check_unseen, pricer_for
from bayesbm.renewal.class_claims import ClassClaims, notes_on
from bayesbm.renewal.classed_book import open_classed
from bayesbm.renewal.headings import Headings
from bayesbm.renewal.replay import Replay, assumed_memories
from bayesbm.result import Result
from bayesbm.scales.kinds import Assignments
from bayesbm.scales.reading import open_rulebook, read_premiums
from bayesbm.scales.rulebook import Rulebook


@dataclass(repr=False, eq=False, kw_only=True)
class JudgedScale(Result):
    """A scale's relativities against those that the claims show, with a row for each class held."""


def judge_scale(
    data: Source,
    rules: Source | None,
    class_column: str,
    *,
    fit: Fit | str | Path | None = None,
    premiums: Source | None = None,
    columns: Assignments = None,
    level: float = 0.95,
    unseen: str = "error",
    **options: object,
) -> JudgedScale:
    """Which classes pay too much for their claims, and which too little.

    Parameters
    ----------
    data : path or DataFrame
        The policies, each row with the class that it was in and its claims.
    rules : str, path, DataFrame or None
        The rules with their premiums, as for `class_scale`. None if `premiums` is given.
    class_column : str
        The column of classes.
    fit : Fit or path, optional
        The a priori rates that the scale multiplies. Without it they are flat, or the `tariff`.
    premiums : path or DataFrame, optional
        Columns `class` and `relativity`, in place of the rules' own premiums.
    columns : dict or str, optional
        The column of a memory on which the premium depends, as "counter=Years".
    level : float
        The probability of the intervals.
    unseen : {"error", "base"}
        As for `price`.
    **options
        How to read the data, as for `read_portfolio`.

    Returns
    -------
    JudgedScale
        One row a class, with its `relativity`, the `observed_relativity` at which it would pay
        for its claims, that one's interval, and a `verdict`.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesbm as bm
    >>> book = pd.DataFrame({"ncd": [0, 50] * 500, "claims": [1, 0, 0, 0, 1, 1, 1, 0] * 125})
    >>> bm.judge_scale(book, "singapore", "ncd").frame["verdict"].tolist()
    ['pays too little', 'pays too much']
    """
    check_level(level)
    check_unseen(unseen)
    scale = scale_of(rules, premiums)
    fitted = None if fit is None else fit_of_counts(fit, "Judging a scale")
    idle_options = _idle_options(scale, fitted, columns, unseen, options)
    options["amount"] = NO_COLUMN
    reading = experience.options_like_fit(fitted, options) if fitted else DataOptions.of(**options)
    headings = Headings.of(scale, class_column, columns, "none")
    with open_classed(data, reading, scale, headings) as classed:
        book, replay = classed.book, Replay(classed, assumed_memories(scale, None))
        classed.require_classes()
        pricer, doubts = pricer_for(fitted, book, unseen, False) if fitted else (None, [])
        claims = ClassClaims.of(replay, scale, pricer)
        if not claims.sums["claims"].any():
            raise InputError(f"{book.name} has no claims to judge a scale by.")
        policies = (
            "SELECT max(weight) AS weight, sum(weight * exposure) AS exposure, "
            f"sum(weight * claims) AS claims FROM {book.rows} GROUP BY {book.key}"
        )
        sums = book.database.row(f"SELECT sum(COLUMNS(*))::DOUBLE FROM ({policies})")
        reconciliation, set_aside = book.reconcile(Sums(0, *sums))
    frame = claims.table(level)
    notes = [*notes_on(frame, classed, fitted is not None, level), *scale.notes, *book.notes]
    tables = {"reconciliation": reconciliation} | (
        {"set aside": set_aside} if len(set_aside) else {}
    )
    doubts = [*(fitted.warnings if fitted else []), *doubts, *book.warnings, *claims.warnings]
    warnings = list(dict.fromkeys(doubts + idle_options))
    title = f"{scale.name} against the claims of {book.name}"
    return JudgedScale(title, frame, tables, [*notes, summary_of(reconciliation)], warnings)


def _idle_options(
    scale: Rulebook, fit: Fit | None, columns: Assignments, unseen: str, options: dict[str, object]
) -> list[str]:
    has_amounts = options.get("amount") not in (None, NO_COLUMN)
    warnings = idle("as a scale is judged by the numbers of claims", amount=has_amounts)
    if not scale.has_premiums_by_memory:
        warnings += idle(f"as the class alone sets a premium of {scale.name}", column=columns)
    if fit is None:
        rating = {key: options.get(key) for key in ("factors", "categorical", "bands", "smooth")}
        warnings += idle("without --fit", **rating, unseen=unseen != "error")
    return warnings


def scale_of(rules: Source | None, premiums: Source | None) -> Rulebook:
    if rules is not None:
        return open_rulebook(rules, premiums=premiums)
    if premiums is None:
        raise InputError("Give the scale to judge, as --rules or as --premiums.")
    classes = read_premiums(premiums)
    stays = np.arange(len(classes))[:, None].repeat(2, axis=1)
    return Rulebook(**vars(classes), moves=stays, caps=(1,))
