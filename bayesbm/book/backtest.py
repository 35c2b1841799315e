"""Proof on a period that the fits have not seen."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.book import experience
from bayesbm.checks.comparison import default_families
from bayesbm.errors import InputError, counted
from bayesbm.families.history import History
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.fitting import fit as fit_family
from bayesbm.model.formula import formula_columns
from bayesbm.numerics import Array
from bayesbm.portfolio.book import Book, open_book
from bayesbm.portfolio.cells import dates
from bayesbm.portfolio.census import TARIFF
from bayesbm.portfolio.grouping import TICKS, TICKS_PER_YEAR
from bayesbm.portfolio.options import DataOptions
from bayesbm.portfolio.reconciliation import Sums, summary_of
from bayesbm.portfolio.reduction import reduce_book
from bayesbm.progress import announce
from bayesbm.result import Result

FLAT, TARIFF_MODEL = "flat", "a-priori"
_BANDS = 10
_DRIFT = 0.05


def backtest(
    data: Any,
    holdout: int | str | None = None,
    *,
    families: Sequence[str] | None = None,
    method: str = "ml",
    formula: str | None = None,
    seed: int = 1,
    **options: Any,
) -> Result:
    """Fit on the periods before `holdout` (the last by default), and score that period's claims.

    `deviance` is the mean Poisson deviance of a row, and `log_score` the mean log probability of
    its claims. One flat rate and the a priori tariff are scored beside the families.
    """
    announce("Reading the data")
    if formula and not options.get("factors"):
        options["factors"] = formula_columns(formula)
    with open_book(data, DataOptions.of(**{**options, "amount": "none"})) as book:
        book.prepare_for_fitting()
        first, last, label = _held_out(book, holdout)
        portfolio, fitted = reduce_book(book, f"period < {first}")
        names = [name for name in families or default_families(portfolio) if name != "poisson"]
        settings: dict[str, Any] = {"method": method, "seed": seed, "formula": formula}
        fits = {name: fit_family(portfolio, name, **settings) for name in ["poisson", *names]}
        result = Result(f"Backtest on {label}", pd.DataFrame(), warnings=list(portfolio.warnings))
        result.warnings += [f"{name}: {f.verdict}" for name, f in fits.items() if not f.converged]
        segments = book.segments
        if unseen := experience.describe_unseen(fits["poisson"], book, segments):
            result.warnings.append(f"{unseen} They are scored at the base level.")
        rating = fits["poisson"].structure.rating
        result.warnings += rating.extrapolations(portfolio.segments, segments)
        segments = rating.at_base_levels(segments)
        announce("Scoring %s", label)
        scored = {name: _predict(fit, book, segments, first, last) for name, fit in fits.items()}
        book.set_aside("after the holdout", f"period > {last}")
        reconciliation = book.reconcile(fitted + _held_sums(book, scored["poisson"], first))[0]
    plain = scored.pop("poisson")
    baselines = {FLAT: _poisson(plain, plain["exposure"] * portfolio.claims / portfolio.exposure)}
    if TARIFF in segments:
        given = segments[TARIFF].to_numpy()[plain["segment"]]
        baselines["tariff-as-given"] = _poisson(plain, plain["exposure"] * given)
    if len(segments.columns):
        baselines[TARIFF_MODEL] = plain
    scored = baselines | scored
    frame = pd.DataFrame({"model": name, **_scores(rows)} for name, rows in scored.items())
    result.frame = frame
    result.tables["calibration"] = pd.concat(
        [
            _bands(rows, rows["predicted"] / rows["exposure"]).assign(model=n)
            for n, rows in scored.items()
        ],
        ignore_index=True,
    ).pipe(lambda bands: bands[["model", *bands.columns[:-1]]])
    best = frame.loc[frame["deviance"].idxmin()]
    reference = frame.iloc[len(baselines) - 1]
    result.tables["lift"] = _lift(scored[best["model"]])
    result.tables["reconciliation"] = reconciliation
    result.notes = [
        f"On {label}, {best['model']} predicts best: deviance {best['deviance']:.5f}, against "
        f"{reference['deviance']:.5f} for the {reference['model']} rate. Its actual claims are "
        f"{best['actual_to_expected']:.1%} of those it expected.",
        f"{counted(int(plain['rows'].sum()), 'row')} scored, with {method} fits to earlier ones.",
        *book.notes[:1],
        summary_of(reconciliation),
    ]
    expected = float(plain["rows"] @ plain["predicted"])
    if abs(drift := best["actual_to_expected"] - 1) > max(_DRIFT, 3 / np.sqrt(expected + 1)):
        result.warnings.append(
            f"Claims in {label} were {abs(drift):.0%} {'above' if drift > 0 else 'below'} what the "
            "earlier periods predict. The models have no trend: set the tariff's level separately."
        )
    result._details = {"fits": fits, "best": best["model"]}
    return result


def _held_out(book: Book, holdout: int | str | None) -> tuple[float, float, str]:
    """The first and last period key of the holdout. With dates, a year stands for all its days."""
    if not {"period", "policy"} <= book.roles.keys():
        raise InputError(
            f"A backtest needs a policy and a period column, and {book.name} lacks one."
        )
    grain, year_start = book.spells.grain, book.options.year_start()
    is_dated = grain == "date" or grain in dates.MONTHS_IN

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
    return first, last, label


def _held_sums(book: Book, rows: pd.DataFrame, first: float) -> Sums:
    """What was scored. Its policies are those that the fit did not have."""
    (newcomers,) = book.database.row(
        f"SELECT coalesce(sum(weight), 0) FROM (SELECT max(weight) AS weight FROM {book.rows} "
        f"GROUP BY policy HAVING min(period) >= {first})"
    )
    return Sums(0, newcomers, rows["rows"] @ rows["exposure"], rows["rows"] @ rows["claims"])


def _predict(
    fit: Fit, book: Book, segments: pd.DataFrame, first: float, last: float
) -> pd.DataFrame:
    """Each held-out row from its policy's earlier rows, those within the holdout included."""
    structure = fit.structure
    rates = np.exp(structure.log_levels(fit.centre, segments))
    # Rows of one policy, period and segment are one observation, as they are for a fit.
    spells = (
        "SELECT policy, period, segment, rate, min(start) AS start, max(weight) AS weight, "
        f"sum({TICKS}) / {TICKS_PER_YEAR} AS exposure, sum(claims)::BIGINT AS claims "
        f"FROM {experience.rated_rows(book, rates)} WHERE period <= {last} GROUP BY ALL"
    )
    rows = book.database.frame(
        "SELECT segment, exposure, claims, years, expected, past_claims, sum(weight) AS rows FROM "
        f"(SELECT *, {experience.past_sums('OVER earlier')} FROM ({spells}) "
        "WINDOW earlier AS (PARTITION BY policy ORDER BY period, start "
        "GROUPS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)) "
        f"WHERE period >= {first} GROUP BY ALL ORDER BY ALL"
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


def _poisson(rows: pd.DataFrame, predicted: Array) -> pd.DataFrame:
    claims = rows["claims"]
    log_score = special.xlogy(claims, predicted) - predicted - special.gammaln(claims + 1)
    return rows.assign(predicted=predicted, a_priori=predicted, log_score=log_score)


def _scores(rows: pd.DataFrame) -> dict[str, float]:
    claims, predicted, weights = rows["claims"], rows["predicted"], rows["rows"]
    deviance = 2 * (special.xlogy(claims, claims / predicted) - claims + predicted)
    return {
        "deviance": float(np.average(deviance, weights=weights)),
        "log_score": float(np.average(rows["log_score"], weights=weights)),
        "actual_to_expected": float(weights @ claims / (weights @ predicted)),
    }


def _bands(rows: pd.DataFrame, score: pd.Series) -> pd.DataFrame:
    """Claims a year, actual and predicted, in tenths of the exposure ordered by a score."""
    totals = rows[["exposure", "claims", "predicted", "a_priori"]].mul(rows["rows"], axis=0)
    # Equal scores stay together, or their band would depend on the order of the rows.
    totals = totals.groupby(score.round(9)).sum()
    middle = (totals["exposure"].cumsum() - totals["exposure"] / 2) / totals["exposure"].sum()
    totals = totals.groupby((middle * _BANDS).astype(int).to_numpy() + 1).sum()
    rates = totals.drop(columns="exposure").div(totals["exposure"], axis=0)
    bands = pd.concat([totals["exposure"], rates.rename(columns={"claims": "actual"})], axis=1)
    return bands.rename_axis("band").reset_index()


def _lift(rows: pd.DataFrame) -> pd.DataFrame:
    """Bands by bonus-malus relativity: what the history adds to the a priori rate."""
    return _bands(rows, rows["predicted"] / rows["a_priori"])
