"""Backtests: scoring models on periods that they were not fitted to."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import pandas as pd

from bayesbm.checks.comparison import default_families
from bayesbm.checks.part_choice import PartChoice, choose_parts, parts_to_try
from bayesbm.checks.selection import Candidates, fit_chosen, rough_approximation, select
from bayesbm.errors import InputError
from bayesbm.fitting.density import PosteriorDensity
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.methods.estimate import Sampling
from bayesbm.fitting.sampling import fit_density
from bayesbm.fitting.sizes.options import SizeOptions
from bayesbm.fitting.sizes.plan import SizePlan
from bayesbm.idle_options import idle
from bayesbm.model.assembly import response_named
from bayesbm.model.terms.formula_syntax import formula_columns
from bayesbm.model.terms.planning import RatingPlan
from bayesbm.portfolio.book import Book, open_book
from bayesbm.portfolio.database import exact_sum
from bayesbm.portfolio.options import NO_COLUMN, DataOptions, listed_names
from bayesbm.portfolio.reconciliation import Sums
from bayesbm.portfolio.reduction import reduce_book
from bayesbm.portfolio.sources import Source
from bayesbm.pricing import experience
from bayesbm.progress import announce
from bayesbm.validation.backtest_summary import Backtest, Round, summarise
from bayesbm.validation.holdouts import Holdout, check_rolling, holdouts
from bayesbm.validation.predictions import FLAT, TARIFF_MODEL, Predictor
from bayesbm.validation.present import PresentTariff

_WIDE_GAP = 30
_NO_COSTS = "Costs are not scored. {}"


def backtest(
    data: Source,
    holdout: int | str | None = None,
    *,
    families: Sequence[str] | None = None,
    parts: str | Sequence[str] | None = None,
    method: str = "ml",
    formula: str | None = None,
    sampler: str | None = None,
    seed: int = 1,
    rolling: int = 1,
    severity: bool | None = None,
    size_family: str | None = None,
    large_loss: float | str | None = None,
    deductible: float | None = None,
    threshold: float | None = None,
    inflation: float | str | None = None,
    money_year: int | None = None,
    present: str | PresentTariff | None = None,
    **options: object,
) -> Backtest:
    """Fit on the periods before one, and score the predictions of that period's claims and cost.

    Parameters
    ----------
    data : path or DataFrame
        Rows with a policy and a period.
    holdout : int or str, optional
        The period to predict. By default the last.
    families : list of str, optional
        The families to fit. One flat rate and the a priori tariff are always scored beside them.
    parts : list of str, optional
        The parts to try on the best of them before each period, as for `compare`.
    method : {"ml", "laplace", "nuts", "moments"}
        How to fit them.
    formula, sampler : str, optional
        The a priori rate and the implementation of NUTS, as for `fit`.
    seed : int
        The seed of the fits.
    rolling : int
        Predict this many periods up to the holdout, each from those before it.
    severity : bool, optional
        Score the cost too. By default, wherever the amounts allow it.
    size_family, large_loss, deductible, threshold, inflation, money_year
        As for `fit`. What the data decide is decided anew before each period.
    present : str, optional
        A column with each row's premium for a whole year under the tariff in force. Premiums in
        money are compared with the cost, and frequencies with the claims. Without it, the chosen
        model is set against any `tariff`, or the factors alone.
    **options
        How to read the data, as for `read_portfolio`.

    Returns
    -------
    Backtest
        One row a model, with the means over the periods. `deviance` is the mean Poisson deviance
        of a row, `log_score` the mean log probability of its claims, and `cost_deviance` the mean
        Tweedie deviance (power 1.5) of its cost. `chosen` marks what `run` would have picked.
        `tables` has "by period", "parts", "calibration", "lift", "against the present"
        and "reconciliation".

    Examples
    --------
    >>> import bayesbm as bm
    >>> book = bm.simulate(bm.PoissonGamma(shape=1, rate=2), policies=2000, years=3)
    >>> bm.backtest(book, families=["poisson-gamma"]).best
    'poisson-gamma'
    """
    check_rolling(rolling)
    families = listed_names(families or ())
    tried = parts_to_try(parts, families)
    sampling = Sampling(method, seed, draws=1000, chains=4, sampler=sampler)
    costs = SizeOptions.of(size_family, large_loss, deductible, threshold, inflation, money_year)
    if severity is False:
        costs.refuse_unused()
        options["amount"] = NO_COLUMN
    must_cost = bool(severity) or costs != SizeOptions()
    if formula and not options.get("factors"):
        options["factors"] = formula_columns(formula)
    announce("Reading the data")
    in_force = PresentTariff(present) if isinstance(present, str) else present
    reading = replace(DataOptions.of(**options), carried=(in_force.carried,) if in_force else ())
    with ExitStack() as stack:
        book, warnings = _opened(stack, data, reading, must_cost)
        book.prepare_for_fitting()
        periods = holdouts(book, holdout, rolling)
        book.set_aside("after the holdout", f"period > {periods[-1].last}")
        if in_force:
            in_force.check(book, f"period >= {periods[0].first}")
        trial = _Trial(book, families, tried, formula, sampling, costs, must_cost, in_force)
        rounds = [trial.round(held) for held in periods]
        warnings += idle("without --method nuts", sampler=sampler and method != "nuts")
        return summarise(rounds, book.reconcile(rounds[-1].used)[0], book.notes[:1], warnings)


def _opened(
    stack: ExitStack, data: Source, options: DataOptions, must_cost: bool
) -> tuple[Book, list[str]]:
    """Open the book. If its amounts cannot be read, go on with the counts and a warning."""
    try:
        return stack.enter_context(open_book(data, options)), []
    except InputError as error:
        if must_cost or options.amount == NO_COLUMN:
            raise
        counts = replace(options, amount=NO_COLUMN)
        return stack.enter_context(open_book(data, counts)), [_NO_COSTS.format(error)]


@dataclass(frozen=True)
class _Trial:
    book: Book
    families: Sequence[str] | None
    parts: Sequence[str]
    formula: str | None
    sampling: Sampling
    costs: SizeOptions
    must_cost: bool
    present: PresentTariff | None

    def round(self, held: Holdout) -> Round:
        book = self.book
        portfolio, fitted = reduce_book(book, f"period < {held.first}")
        names = list(dict.fromkeys(self.families or default_families(portfolio)))
        plan = RatingPlan(portfolio, self.formula)
        fits = {name: self._fitted(name, plan) for name in dict.fromkeys(["poisson", *names])}
        picked, choice = self._picked(plan, names, fits)
        if choice and choice.density:
            fits[picked] = fit_chosen(choice.density, self.sampling)
        warnings = _doubts(book, fits)
        announce("Scoring %s", held.label)
        try:
            sizes = self._sizes(plan, fits[picked], held)
            predictor = Predictor(book, held, fits, sizes, self.present)
            predictions = predictor.predictions()
        except InputError as error:
            if self.must_cost:
                raise
            predictor = Predictor(book, held, fits, None, self.present)
            sizes, predictions = None, predictor.predictions()
            warnings.append(_NO_COSTS.format(error))
        fits[picked].severity = sizes
        if picked == "poisson":
            picked = TARIFF_MODEL if TARIFF_MODEL in predictions else FLAT
        used = _used(book, fitted, predictions[FLAT], held)
        return Round(
            held.label,
            fits,
            sizes,
            predictions,
            picked,
            used,
            warnings,
            choice,
            predictor.reference,
        )

    def _fitted(self, name: str, plan: RatingPlan) -> Fit:
        response = response_named(name, plan)
        if not response.is_frequency:
            raise InputError(f"A backtest's families are of claim counts, and {name} is of sizes.")
        return fit_density(PosteriorDensity.learnt(response, plan.portfolio), self.sampling)

    def _picked(
        self, plan: RatingPlan, names: list[str], fits: dict[str, Fit]
    ) -> tuple[str, PartChoice | None]:
        """Return the model that a default run would pick, and its choice of parts.

        The pick does not depend on the method of the fits that are scored.
        """
        # Leaving one out costs about 1 a parameter, so it cannot close a much wider gap.
        best = max(fits[name].log_likelihood for name in names)
        if all(fits[name].converged and fits[name].method != "moments" for name in names):
            reach = _WIDE_GAP + max(fits[name].response.size for name in names)
            names = [name for name in names if best - fits[name].log_likelihood < reach]
        picked = names[0]
        if len(names) > 1:
            sampling = replace(self.sampling, method="nuts")
            rough = rough_approximation(plan.portfolio, sampling)
            winner = select(plan, Candidates(names), sampling, rough).leader
            picked = next(name for name, fit in fits.items() if fit.family == winner.family)
        if not self.parts:
            return picked, None
        choice = choose_parts(fits[picked].density, self.parts, {}, self.sampling.method)
        return choice.density.response.name if choice.density else picked, choice

    def _sizes(self, plan: RatingPlan, counts: Fit, held: Holdout) -> Fit | None:
        if not (self.must_cost or "amount" in self.book.roles):
            return None
        costs = self.costs
        if costs.inflation and costs.money_year is None:
            costs = replace(costs, money_year=int(self.book.calendar.years(held.first)))
        return SizePlan.of(plan, costs).fit_beside(counts, self.sampling)


def _doubts(book: Book, fits: dict[str, Fit]) -> list[str]:
    poisson = fits["poisson"]
    warnings = list(poisson.portfolio.warnings)
    warnings += [f"{name}: {fit.verdict}" for name, fit in fits.items() if not fit.converged]
    if unseen := experience.describe_unseen(poisson.response.rating, book, book.segments):
        warnings.append(f"{unseen} They are scored at the base level.")
    return warnings + poisson.response.rating.extrapolations(book.segments)


def _used(book: Book, fitted: Sums, scored: pd.DataFrame, held: Holdout) -> Sums:
    """Return the totals of the fitted and the scored rows, for the reconciliation.

    A policy's amount is its total, or nil if that is negative.
    """
    policies, amount = book.database.row(
        f"SELECT sum(weight), {exact_sum('weight * amount')} FROM (SELECT max(weight) AS weight, "
        f"greatest({exact_sum('amount')}, 0) AS amount FROM {book.rows} WHERE period <= "
        f"{held.last} GROUP BY policy)"
    )
    exposure, claims = (scored["rows"] @ scored[name] for name in ("exposure", "claims"))
    exposure += book.unreported_exposure(f"period BETWEEN {held.first} AND {held.last}")
    return Sums(0, policies, fitted.exposure + exposure, fitted.claims + claims, amount)
