"""Proof on a period that the fits have not seen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.book import experience
from bayesbm.book.scores import as_poisson, calibration, lift, scores
from bayesbm.checks.comparison import default_families
from bayesbm.errors import InputError, counted
from bayesbm.families.history import History
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.fitting import fit as fit_family
from bayesbm.model.formula import formula_columns
from bayesbm.portfolio.book import Book, open_book
from bayesbm.portfolio.cells import dates
from bayesbm.portfolio.census import TARIFF
from bayesbm.portfolio.grouping import TICKS, TICKS_PER_YEAR
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.reconciliation import Sums, summary_of
from bayesbm.portfolio.reduction import reduce_book
from bayesbm.portfolio.sources import Source
from bayesbm.progress import announce
from bayesbm.result import Result

FLAT, TARIFF_MODEL = "flat", "a-priori"
_DRIFT = 0.05


@dataclass(repr=False, eq=False, kw_only=True)
class Backtest(Result):
    """Models scored on a period that they have not seen.

    Attributes
    ----------
    best : str
        The model with the least deviance.
    fits : dict of Fit
        Each family's fit to the earlier periods.
    """

    best: str
    fits: dict[str, Fit]


@dataclass(frozen=True)
class _Holdout:
    """The first and the last key of the periods to predict."""

    first: float
    last: float
    label: str


def backtest(
    data: Source,
    holdout: int | str | None = None,
    *,
    families: Sequence[str] | None = None,
    method: str = "ml",
    formula: str | None = None,
    seed: int = 1,
    **options: object,
) -> Backtest:
    """Fit on the periods before one, and score the predictions of that period's claims.

    Parameters
    ----------
    data : path or DataFrame
        Rows with a policy and a period.
    holdout : int or str, optional
        The period to predict. By default the last.
    families : list of str, optional
        The families to fit. One flat rate and the a priori tariff are always scored beside them.
    method : {"ml", "laplace", "nuts", "moments"}
        How to fit them.
    formula : str, optional
        The a priori rate, as for `fit`.
    seed : int
        The seed of the fits.
    **options
        How to read the data, as for `read_portfolio`.

    Returns
    -------
    Backtest
        One row a model. `deviance` is the mean Poisson deviance of a row, and `log_score` the mean
        log probability of its claims. `tables` has "calibration", "lift" and "reconciliation".

    Examples
    --------
    >>> import bayesbm as bm
    >>> book = bm.simulate(bm.PoissonGamma(shape=1, rate=2), policies=2000, years=3)
    >>> bm.backtest(book, families=["poisson-gamma"]).best
    'poisson-gamma'
    """
    announce("Reading the data")
    if formula and not options.get("factors"):
        options["factors"] = formula_columns(formula)
    with open_book(data, DataOptions.of(**{**options, "amount": "none"})) as book:
        book.prepare_for_fitting()
        held = _held_out(book, holdout)
        portfolio, fitted = reduce_book(book, f"period < {held.first}")
        fits = {
            name: fit_family(portfolio, name, method=method, seed=seed, formula=formula)
            for name in dict.fromkeys(["poisson", *(families or default_families(portfolio))])
        }
        return _scored(book, held, fits, fitted)


def _scored(book: Book, held: _Holdout, fits: dict[str, Fit], fitted: Sums) -> Backtest:
    """`fitted` sums up the rows that the fits have used."""
    poisson = fits["poisson"]
    segments = poisson.structure.rating.at_base_levels(book.segments)
    warnings = _doubts(book, fits)
    announce("Scoring %s", held.label)
    predictions = {name: _predict(fit, book, segments, held) for name, fit in fits.items()}
    plain = predictions.pop("poisson")
    book.set_aside("after the holdout", f"period > {held.last}")
    reconciliation = book.reconcile(fitted + _held_sums(book, plain, held.first))[0]
    baselines = _baselines(plain, poisson.portfolio, segments)
    predictions = baselines | predictions
    frame = pd.DataFrame({"model": name, **scores(rows)} for name, rows in predictions.items())
    best, reference = frame.loc[frame["deviance"].idxmin()], frame.iloc[len(baselines) - 1]
    tables = {
        "calibration": calibration(predictions),
        "lift": lift(predictions[best["model"]]),
        "reconciliation": reconciliation,
    }
    rows = counted(int(plain["rows"].sum()), "row")
    notes = [
        f"On {held.label}, {best['model']} predicts best: deviance {best['deviance']:.5f}, against "
        f"{reference['deviance']:.5f} for the {reference['model']} rate. Its actual claims are "
        f"{best['actual_to_expected']:.1%} of those it expected.",
        f"{rows} scored, with {poisson.method} fits to earlier ones.",
        *book.notes[:1],
        summary_of(reconciliation),
    ]
    warnings += _drift(best["actual_to_expected"] - 1, plain["rows"] @ plain["predicted"], held)
    title = f"Backtest on {held.label}"
    return Backtest(title, frame, tables, notes, warnings, best=best["model"], fits=fits)


def _doubts(book: Book, fits: dict[str, Fit]) -> list[str]:
    poisson = fits["poisson"]
    found = list(poisson.portfolio.warnings)
    found += [f"{name}: {fit.verdict}" for name, fit in fits.items() if not fit.converged]
    if unseen := experience.describe_unseen(poisson, book, book.segments):
        found.append(f"{unseen} They are scored at the base level.")
    return found + poisson.structure.rating.extrapolations(
        poisson.portfolio.segments, book.segments
    )


def _baselines(
    plain: pd.DataFrame, portfolio: Portfolio, segments: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """Predictions that ignore a policy's claims, the best informed last."""
    found = {FLAT: as_poisson(plain, plain["exposure"] * portfolio.claims / portfolio.exposure)}
    if TARIFF in segments:
        given = segments[TARIFF].to_numpy()[plain["segment"]]
        found["tariff-as-given"] = as_poisson(plain, plain["exposure"] * given)
    if len(segments.columns):
        found[TARIFF_MODEL] = plain
    return found


def _drift(excess: float, expected_claims: float, held: _Holdout) -> list[str]:
    if not abs(excess) > max(_DRIFT, 3 / np.sqrt(expected_claims + 1)):
        return []
    return [
        f"Claims in {held.label} were {abs(excess):.0%} {'above' if excess > 0 else 'below'} what "
        "the earlier periods predict. The models have no trend: set the tariff's level separately."
    ]


def _held_out(book: Book, holdout: int | str | None) -> _Holdout:
    """With dates, a year stands for all its days."""
    if not {"period", "policy"} <= book.roles.keys():
        raise InputError(
            f"A backtest needs a policy and a period column, and {book.name} lacks one."
        )
    grain, year_start = book.spells.grain, book.options.year_start()
    is_dated = dates.is_dated(grain)

    def year_of(date: float) -> float:
        return (date - year_start) // dates.ONE_YEAR

    if holdout is not None:
        key = dates.parse_period(str(holdout), grain)
    elif is_dated and (grain == "date" or year_of(book.first_period) < year_of(book.last_period)):
        key = year_of(book.last_period)
    else:
        key = book.last_period
    first = last = key
    if is_dated and key < dates.FIRST_DATE:
        first = key * dates.ONE_YEAR + year_start
        last = first + dates.ONE_YEAR - 1
        grain = "number" if year_start == dates.NEW_YEAR else "split year"
    label = str(holdout) if holdout is not None else dates.period_text(key, grain)
    held = f"FROM {book.rows} WHERE period BETWEEN {first} AND {last}"
    if np.isnan(key) or first <= book.first_period or not book.database.exists(held):
        ends = (
            dates.period_text(p, book.spells.grain) for p in (book.first_period, book.last_period)
        )
        raise InputError(
            f"{book.name}: the holdout {label} must be a period with exposure, after the first. "
            f"The periods run from {' to '.join(ends)}."
        )
    return _Holdout(first, last, label)


def _held_sums(book: Book, rows: pd.DataFrame, first: float) -> Sums:
    """What was scored. Its policies are those that the fit did not have."""
    (newcomers,) = book.database.row(
        f"SELECT coalesce(sum(weight), 0) FROM (SELECT max(weight) AS weight FROM {book.rows} "
        f"GROUP BY policy HAVING min(period) >= {first})"
    )
    return Sums(0, newcomers, rows["rows"] @ rows["exposure"], rows["rows"] @ rows["claims"])


def _predict(fit: Fit, book: Book, segments: pd.DataFrame, held: _Holdout) -> pd.DataFrame:
    """Each held-out row from its policy's earlier rows, those within the holdout included."""
    structure = fit.structure
    rates = np.exp(structure.log_levels(fit.centre, segments))
    # Rows of one policy, period and segment are one observation, as they are for a fit.
    spells = (
        "SELECT policy, period, segment, rate, min(start) AS start, max(weight) AS weight, "
        f"sum({TICKS}) / {TICKS_PER_YEAR} AS exposure, sum(claims)::BIGINT AS claims "
        f"FROM {experience.rated_rows(book, rates)} WHERE period <= {held.last} GROUP BY ALL"
    )
    rows = book.database.frame(
        "SELECT segment, exposure, claims, years, expected, past_claims, sum(weight) AS rows FROM "
        f"(SELECT *, {experience.past_sums('OVER earlier')} FROM ({spells}) "
        "WINDOW earlier AS (PARTITION BY policy ORDER BY period, start "
        "GROUPS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)) "
        f"WHERE period >= {held.first} GROUP BY ALL ORDER BY ALL"
    )
    rate, expected = rates[rows["segment"]], rows["expected"].to_numpy()
    level = experience.past_level(expected, rows["years"].to_numpy(), rate)
    model = structure.model(fit.centre, rate, level)
    past = History.of(expected / rate, rows["past_claims"])
    new = History.of(rows["exposure"], rows["claims"])
    both = History.of(past.years + new.years, past.claims + new.claims)
    log_score = model.log_kernel(both) - model.log_kernel(past) + model.outcome.log_constant(new)
    exists, condition = model.moment_condition(1, past)
    if not np.all(exists):
        raise InputError(f"{structure.title} has no premium to score: it needs {condition}.")
    return rows.assign(
        predicted=new.years * model.moment(1, past),
        a_priori=new.years * model.moment(1, History.of(0 * rate)),
        log_score=log_score,
    )
