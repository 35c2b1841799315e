"""The entry point: the best transition rules for a number of classes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bayesbm import limits
from bayesbm.errors import InputError, check_choice, check_level, check_range
from bayesbm.families.history import NEWCOMER
from bayesbm.files import PathLike, protect_inputs
from bayesbm.fitting.draws import Model, Segment, draws_of
from bayesbm.idle_options import idle_level
from bayesbm.numerics import Array
from bayesbm.portfolio.sources import Source
from bayesbm.progress import announce, tracked
from bayesbm.scales.constraints import Shape, refuse_conflict
from bayesbm.scales.design import Design, Horizon
from bayesbm.scales.reading import open_rulebook
from bayesbm.scales.risk_nodes import Band
from bayesbm.scales.rulebook import Rulebook
from bayesbm.scales.scale import Specification, balance_under, bands_for, choose_entry
from bayesbm.scales.search import tables
from bayesbm.scales.search.comparison import Entry
from bayesbm.scales.search.finding import Finalists, Plan, finalists
from bayesbm.scales.search.summary import (
    FIXED,
    ONE_MORE,
    PRESENT,
    SEARCHED,
    RuleSearch,
    check_rules_file,
    summarise,
)
from bayesbm.sensitivity.distortions import has_no_spread

_SHOWN = 5


def search_rules(
    model: Model,
    classes: int,
    out: PathLike | None = None,
    *,
    rules: Source | None = None,
    method: str = "bayes",
    max_claims: int | None = None,
    effort: float = 1.0,
    seed: int = 1,
    entry: int | str | None = None,
    horizon: int | None = None,
    lapse: float = 0.0,
    criterion: str = "rate",
    rates: Source | None = None,
    segment: Segment = None,
    balance: str | None = None,
    monotone: bool = False,
    min_step: float | None = None,
    max_step: float | None = None,
    min_difference: float | None = None,
    max_difference: float | None = None,
    floor: float | None = None,
    cap: float | None = None,
    min_spread: float | None = None,
    max_spread: float | None = None,
    reference_class: int | str | None = None,
    constraints: Sequence[str] = (),
    kinds: str | Mapping[str, float] | None = None,
    premiums: Source | None = None,
    level: float = 0.95,
) -> RuleSearch:
    """The monotone rules whose best scale has the least squared error.

    Parameters
    ----------
    model : Fit, prior, path or str
        A model of claim counts.
    classes : int
        The number of classes. They are 1 (best) to that number.
    out : path, optional
        A .csv or .xlsx file for the best rules with their premiums, in the format of rules.
    rules : str, path or DataFrame, optional
        The present rules, to show beside those that are found.
    method : {"bayes", "linear"}
        Whether the premiums are free, or lie on a straight line.
    max_claims : int, optional
        The most claims in a year that the rules tell apart. By default 3, but rules with fixed
        steps then tell all apart.
    effort : float
        A multiple of the usual work, both for trying every table and for the heuristic.
    seed : int
        The heuristic's seed.
    entry, horizon, lapse, criterion, rates, segment, balance
        Whom the scale is for, over which years, and how errors count, as for `class_scale`.
    monotone, min_step, max_step, min_difference, max_difference, floor, cap
        Constraints on the premiums, as for `class_scale`.
    min_spread, max_spread, reference_class, constraints
        Likewise.
    kinds, premiums
        For the present rules, as for `class_scale`.
    level : float
        The probability of the intervals.

    Returns
    -------
    RuleSearch
        One row for each set of rules, the best first. `best` is that one, as a table of rules.

    Examples
    --------
    >>> import bayesbm as bm
    >>> found = bm.search_rules(bm.PoissonGamma(shape=2, rate=8), 3, max_claims=1)
    >>> found.is_exact, found.best[["0", "1+"]].to_numpy().tolist()
    (True, [[1, 2], [1, 3], [1, 3]])
    """
    check_range("The number of classes to search", classes, 2, limits.SEARCHED_CLASSES)
    check_range("max_claims", 1 if max_claims is None else max_claims, 1, limits.SEARCHED_CLAIMS)
    check_range("effort", effort, 0.01, limits.SEARCH_EFFORT)
    check_range("seed", seed, 0, 2**63)
    check_choice("method of a search", method, ("bayes", "linear"))
    check_level(level)
    if rules is None and (kinds or premiums is not None):
        raise InputError("--kinds and --premiums describe the present rules: give --rules too.")
    if out is not None:
        check_rules_file(Path(out))
        protect_inputs([Path(out)], (model, rules, rates, premiums))
    step, difference = (min_step, max_step), (min_difference, max_difference)
    shape = Shape(monotone, step, difference, (min_spread, max_spread), (floor, cap), constraints)
    aim, settled_balance = Horizon(horizon, lapse), balance_under(criterion, balance)
    specification = Specification(
        method, aim, criterion, settled_balance, shape, entry, reference_class
    )
    draws = draws_of(model, segment, counts=True)
    if not np.all(draws.centre.moment_condition(2, NEWCOMER)[0]):
        raise InputError(f"Under {draws.label} the risk has no variance, so no error is finite.")
    if has_no_spread(draws.centre):
        raise InputError(
            f"Under {draws.label} all policyholders have the same risk, so no rules do better "
            "than a flat premium."
        )
    present = None if rules is None else open_rulebook(rules, premiums=premiums)
    search = _Search(bands_for(draws, segment, rates), specification)
    plan, warnings = Plan(max_claims, effort, seed), list[str]()
    beside = [] if present is None else search.present(present, kinds, warnings)
    search.template(classes)
    announce("Searching rules of %d classes", classes)
    entries, candidates = search.searched(classes, plan)
    try:
        search.refuse_other_classes()
        more = search.searched(classes + 1, plan, entries[0].table)[0][0]
        entries.append(replace(more, name=f"searched, {classes + 1} classes", kind=ONE_MORE))
    except InputError as error:
        warnings.append(f"There is no row for one more class. {error}")
    draws = (
        draws
        if rates is None
        else draws.at_stated_rates(entries[0].settled.population.estimate.mean_rate)
    )
    result = summarise(entries + beside, candidates, plan, draws, level)
    if entry is not None:
        warnings += specification.idle_reference()
    if len(draws) == 1:
        warnings += idle_level(level)
    result.warnings += warnings
    if out is not None:
        result.write(out)
    return result


@dataclass
class _Search:
    """The portfolio and the specification under which all the rules are compared."""

    bands: list[Band]
    specification: Specification

    def refuse_other_classes(self) -> None:
        """Raise if the constraints name classes, as they then hold for one set of rules only."""
        specification = self.specification
        if specification.shape.written or specification.reference_class not in (None, "middle"):
            raise InputError("The constraints name classes, which are not the same in other rules.")

    def _design(self, table: Array) -> Design:
        rules = Rulebook.numbered(f"rules of {len(table)} classes", table.astype(int))
        choose_entry(rules, self.specification.entry, self.specification.reference_class)
        return self.specification.design(rules.ladder())

    def template(self, classes: int) -> Design:
        """Check the constraints, and return a design on stand-in rules that reach every class."""
        design = self._design(np.tile(np.arange(classes), (classes, 1)))
        refuse_conflict(design.constraints, classes)
        return design

    def searched(
        self, classes: int, plan: Plan, fewer: Array | None = None
    ) -> tuple[list[Entry], Finalists]:
        """Return the best few rules for a number of classes, and the finalists behind them.

        The best rules with fixed steps are appended if they are not among those few.
        """
        design = self.template(classes)
        candidates = finalists(design, self.bands, plan, fewer)
        if not candidates.tables:
            design.settle(self.bands)
            raise InputError(
                f"No rules of {classes} classes were found that reach every class and meet the "
                "constraints. Lengthen the --horizon, raise --max-claims, or relax a constraint."
            )
        listed = [*candidates.tables, *candidates.fixed] if fewer is None else candidates.tables[:3]
        scored: dict[bytes, Entry] = {}
        for table in map(tables.trimmed, tracked(listed, "Scoring the best rules")):
            if table.tobytes() not in scored:
                candidate = self._design(table)
                if first := next(iter(scored.values()), None):
                    # The first rules' grid serves the others, to save refining one for each.
                    nodes = first.settled.population
                    settled = candidate.on(nodes.under(candidate.ladder, nodes.year_weights))
                else:
                    settled = candidate.settle(self.bands)
                scored[table.tobytes()] = Entry("", SEARCHED, candidate, settled, table)
        ranked = sorted(scored.values(), key=lambda entry: entry.error)
        for number, entry in enumerate(ranked, start=1):
            entry.name = f"searched {number}"
        for table in candidates.fixed if fewer is None else ():
            entry = scored[tables.trimmed(table).tobytes()]
            entry.name = (
                tables.short_form_of(table) or f"fixed steps up to {plan.max_claims} claims"
            )
            entry.kind = FIXED
        fixed = [entry for entry in ranked if entry.kind == FIXED][:1]
        return ranked[:_SHOWN] + [
            e for e in fixed if e.error > ranked[:_SHOWN][-1].error
        ], candidates

    def present(
        self, rules: Rulebook, kinds: str | Mapping[str, float] | None, warnings: list[str]
    ) -> list[Entry]:
        """Return the comparison's rows for the present rules.

        One has their own premiums, brought to balance. The other has the best premiums under the
        specification.
        """
        choose_entry(rules, None, None)
        entries, ladder = [], rules.ladder(kinds)
        if rules.premiums is not None:
            horizon, criterion = self.specification.horizon, self.specification.criterion
            as_given = Design(rules.ladder(kinds, True), "given", "none", [], horizon, criterion)
            settled = as_given.settle(self.bands)
            settled.scale = settled.scale / (settled.shares @ settled.scale)
            entries.append(Entry(f"{rules.name}, own premiums", PRESENT, as_given, settled))
        try:
            self.refuse_other_classes()
            design = self.specification.design(ladder)
            settled = design.settle(self.bands)
            entries.append(Entry(f"{rules.name}, best premiums", PRESENT, design, settled))
        except InputError as error:
            warnings.append(f"{rules.name} is not shown with premiums under these terms. {error}")
        return entries
