"""The tables and the words that describe a search."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.errors import InputError, counted
from bayesbm.files import PathLike, atomic_file
from bayesbm.fitting.draws import Draws
from bayesbm.progress import tracked
from bayesbm.result import Result
from bayesbm.scales.search.comparison import Entry, FullTable
from bayesbm.scales.search.finding import Finalists, Plan
from bayesbm.scales.summary import CRITERION_NOTES, doubts_about
from bayesbm.table_files import spreadsheet_csv, write_workbook

SEARCHED, FIXED, ONE_MORE, PRESENT = "searched", "fixed steps", "one more class", "present"
FULL_TABLE, FLAT = "full Bayesian table", "no classes"
_TABLE_YEARS = np.array([*range(11), 12, 15, 20, 25, 30, 40, 50])
# A smaller share of the error is of no practical account.
_SLIGHT = 0.005


@dataclass(repr=False, eq=False, kw_only=True)
class RuleSearch(Result):
    """The best transition rules that were found.

    Attributes
    ----------
    best : DataFrame
        Those rules with their premiums, as `class_scale` and `renew` take them.
    is_exact : bool
        Whether every monotone table was tried.
    """

    best: pd.DataFrame
    is_exact: bool

    def write(self, path: PathLike) -> None:
        """Save the best rules as .csv or .xlsx."""
        check_rules_file(Path(path))
        with atomic_file(path) as draft:
            if draft.suffix.lower() == ".xlsx":
                write_workbook(draft, {"Rules": self.best})
            else:
                draft.write_bytes(spreadsheet_csv(self.best).encode())


def check_rules_file(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"{path.name}: the rules must be written to .csv or .xlsx.")


def summarise(
    entries: list[Entry], finalists: Finalists, plan: Plan, draws: Draws, level: float
) -> RuleSearch:
    """Return the result of a search. The first of the entries must be the best."""
    best, population = entries[0], entries[0].settled.population
    full = FullTable(population.bands)
    frame = _comparison(entries, full)
    notes = [_finding(frame), _how(finalists, plan, full.drifts)]
    if population.draw_count:
        shared = population.for_comparing_rules(best.design.power)
        progress = tracked(entries, "Comparing the rules for each draw")
        errors = np.column_stack([entry.errors_by_draw(shared) for entry in progress])
        excess = 100 * (errors / errors[:, :1] - 1)
        if full.drifts:
            # The draws are at a few of the rates, and so give only the spread.
            excess += frame["excess"].to_numpy()[: len(entries)] - excess.mean(axis=0)
        ends = np.quantile(excess, [(1 - level) / 2, (1 + level) / 2], axis=0)
        frame["excess_lower"], frame["excess_upper"] = (pd.Series(end) for end in ends)
    notes += [_ties(frame, level), *_one_more(frame)]
    by_year = pd.DataFrame(
        {"years": _TABLE_YEARS, "weighted_error": full.errors(_TABLE_YEARS, best.design.power)}
    )
    notes += [
        _against_table(by_year, best, full.drifts),
        *_meanings(best),
        *best.design.ladder.notes,
    ]
    rules = {entry.name: _as_rules(entry) for entry in entries if entry.table is not None}
    tables = {
        "best rules": rules[best.name],
        "all rules": pd.concat(_widened(rules), names=["rules"])
        .reset_index(0)
        .reset_index(drop=True),
        "shares": pd.DataFrame({"class": best.design.ladder.labels, "share": best.settled.shares}),
        "full table by year": by_year,
    }
    subject = f"The best rules of {len(best.design.ladder)} classes"
    title = f"{subject}: {draws.label}" if population.is_banded else draws.title(subject)
    notes += [] if population.is_banded else draws.notes
    warnings = (
        draws.warnings + best.design.ladder.warnings + doubts_about(best.design, best.settled)
    )
    is_exact = finalists.total is not None and not full.drifts
    return RuleSearch(
        title, frame, tables, notes, warnings, best=rules[best.name], is_exact=is_exact
    )


def _comparison(entries: list[Entry], full: FullTable) -> pd.DataFrame:
    design = entries[0].design
    rows = [
        (e.name, len(e.design.ladder.listed), e.squared_error, e.error, e.kind) for e in entries
    ]
    weights = design.horizon.weights
    years = np.array([10 * limits.YEARS]) if weights is None else np.arange(len(weights))
    if weights is None and not full.drifts:
        whole = [0.0, 0.0]
    else:
        whole = [np.average(full.errors(years, p), weights=weights) for p in (2, design.power)]
    flat = [full.errors(np.zeros(1, int), power)[0] for power in (2, design.power)]
    others = [(FULL_TABLE, None, *whole, "bound"), (FLAT, None, *flat, "bound")]
    columns = ["rules", "classes", "mean_squared_error", "weighted_error", "kind"]
    frame = pd.DataFrame([*rows, *others], columns=columns).astype({"classes": "Int64"})
    error = frame["weighted_error"]
    frame.insert(4, "explained", 1 - error / flat[1])
    frame["excess"] = 100 * (error / error[0] - 1)
    return frame


def _as_rules(entry: Entry) -> pd.DataFrame:
    assert entry.table is not None
    numbers = np.arange(1, len(entry.table) + 1)
    is_entry = numbers - 1 == entry.design.ladder.entry
    moves = {str(claims): column.astype(int) + 1 for claims, column in enumerate(entry.table.T)}
    frame = pd.DataFrame({"class": numbers, "premium": 100 * entry.settled.scale})
    frame = frame.assign(entry=np.where(is_entry, "yes", ""), **moves)
    return frame.rename(columns={frame.columns[-1]: f"{frame.columns[-1]}+"})


def _widened(rules: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Return the tables of rules padded to one width, by repeating each one's last column."""
    names = max((frame.columns for frame in rules.values()), key=len)
    return {
        name: frame.iloc[:, np.minimum(np.arange(len(names)), frame.shape[1] - 1)].set_axis(
            names, axis=1
        )
        for name, frame in rules.items()
    }


def _finding(frame: pd.DataFrame) -> str:
    best = frame.iloc[0]
    text = (
        f"The best rules of {best['classes']} classes explain {best['explained']:.1%} of the "
        "variance of the risk that the a priori rate leaves."
    )
    rivals = pd.concat(
        [
            frame[frame["kind"] == FIXED].head(1).drop(0, errors="ignore"),
            frame[frame["kind"] == PRESENT],
        ]
    )
    listed = [f"{rival['rules']}, {rival['explained']:.1%}" for _, rival in rivals.iterrows()]
    return f"{text} Beside them: {'; '.join(listed)}." if listed else text


def _how(finalists: Finalists, plan: Plan, ages: bool) -> str:
    tables = f"monotone tables that tell up to {counted(plan.columns - 1, 'claim')} apart"
    tables += ", and in which clean years always lead back to the best class"
    if finalists.total is not None and not ages:
        return f"The search is exact: it tried all {finalists.total:,} {tables}."
    text = (
        f"The search is heuristic: with seed {plan.seed} it tried {finalists.tried:,} {tables}, "
        "and better ones may exist. --effort tries more."
    )
    if ages:
        text += (
            " It screened them under a simpler drift of the risk; those shown are scored in full."
        )
    return text


def _ties(frame: pd.DataFrame, level: float) -> str:
    rivals = frame[1:][frame["kind"][1:].isin([SEARCHED, FIXED])]
    slight = (rivals["excess"] < 100 * _SLIGHT).sum()
    text = f"{slight} of the other {len(rivals)} come within {_SLIGHT:.1%} of the best's error."
    if "excess_lower" not in frame:
        return f"{text} The model is a fixed prior, so there are no intervals."
    tied = rivals["rules"][rivals["excess_lower"] <= 0]
    if tied.empty:
        return f"The data tell the best rules from the others, at the {level:.0%} level. {text}"
    return (
        f"The data cannot tell the best rules from {', '.join(tied)}: the {level:.0%} interval of "
        f"the excess error reaches 0, so choose among them on other grounds. {text}"
    )


def _one_more(frame: pd.DataFrame) -> list[str]:
    return [
        f"One more class {'takes' if excess < 0 else 'adds'} {abs(excess):.2f}% "
        f"{'off' if excess < 0 else 'to'} the error."
        for excess in frame["excess"][frame["kind"] == ONE_MORE]
    ]


def _against_table(by_year: pd.DataFrame, best: Entry, ages: bool) -> str:
    enough = by_year["years"][by_year["weighted_error"] <= best.error]
    years = counted(enough.min(), "year") if len(enough) else f"more than {_TABLE_YEARS[-1]} years"
    text = f"The full Bayesian table does as well for a policy with a history of {years}."
    if best.design.horizon.years is None and not ages:
        text += " In the long run it knows each risk, so its error is 0."
    return text


def _meanings(best: Entry) -> list[str]:
    horizon = best.design.horizon.years
    notes = [
        f"Errors are {f'over the first {horizon} years' if horizon else 'in the long run'}, in "
        "claims a year squared. Rules are ranked by weighted_error, and excess is that over the "
        "best's, in per cent. A present scale's own premiums are first brought to balance."
    ]
    if best.settled.population.is_banded:
        notes.append(CRITERION_NOTES[best.design.criterion])
    return notes + best.design.constraint_notes
