"""Rules from a file, from a short form such as -1/+2, or by the name of a national system."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayesbm import bundled, limits
from bayesbm.errors import InputError, check_choice, check_range
from bayesbm.idle_options import idle
from bayesbm.numerics import Array
from bayesbm.portfolio.cells.numbers import count_heading
from bayesbm.portfolio.formats.toml import is_toml
from bayesbm.portfolio.sheet import plain
from bayesbm.portfolio.small_tables import SmallTable, open_small
from bayesbm.portfolio.sources import Source
from bayesbm.scales.kinds import assignments
from bayesbm.scales.ladder import Classes, GivenLaws, Ladder, class_key
from bayesbm.scales.risk_nodes import RateMix
from bayesbm.scales.rulebook import Rulebook
from bayesbm.scales.written_rules import read_written_rules

_SHORT_FORM = re.compile(r"([+-]?\d+(?:/(?:[+-]?\d+|top))+)(?::(\d+))?")
_CLASS, _PREMIUM, _ENTRY = ("class", "level"), ("premium", "relativity"), ("entry",)
# In place of a premium: the per cent off the full one.
_DISCOUNT = ("discount", "noclaimsdiscount", "noclaimdiscount", "ncd")


def short_form(rules: str) -> re.Match[str] | None:
    return _SHORT_FORM.fullmatch("".join(rules.lower().replace("−", "-").split()))


def is_file_name(rules: str) -> bool:
    return not short_form(rules) and rules.strip().lower() not in bundled.rule_systems()


def read_rules(rules: Source, classes: int | None = None, sheet: str | None = None) -> Ladder:
    opened = open_rules(rules, classes, sheet)
    return opened.ladder() if isinstance(opened, Rulebook) else opened


def open_rulebook(
    rules: Source,
    classes: int | None = None,
    sheet: str | None = None,
    premiums: Source | None = None,
) -> Rulebook:
    opened = open_rules(rules, classes, sheet, premiums)
    if not isinstance(opened, Rulebook):
        raise InputError(f"{opened.name} holds stationary laws, and no moves between its classes.")
    return opened


def open_rules(
    rules: Source,
    classes: int | None = None,
    sheet: str | None = None,
    premiums: Source | None = None,
) -> Rulebook | GivenLaws:
    """Read the rules. `premiums` is a table by class that replaces their own premiums."""
    opened = _open(rules, classes, sheet)
    if premiums is None:
        return opened
    table = read_premiums(premiums)
    assert table.premiums is not None
    values = np.full(len(opened), np.nan)
    values[[opened.position(label) for label in table.labels]] = table.premiums
    opened.notes += [*table.notes, f"The premiums are those of {table.name}."]
    if (missing := np.flatnonzero(np.isnan(values))).size:
        if not (isinstance(opened, Rulebook) and opened.is_coefficient):
            raise InputError(
                f"{table.name} has no premium for the classes {opened.named(missing)}."
            )
        priced = np.flatnonzero(np.isfinite(values))
        values[missing] = np.interp(missing, priced, values[priced])
        opened.notes.append(
            f"It lacks {len(missing)} values of the coefficient, whose premiums are interpolated."
        )
    if isinstance(opened, Rulebook):
        return opened.with_premiums(values)
    return replace(opened, premiums=values)


def kinds_of_each(rules: list[str], kinds: str | None, sheet: str | None) -> list[str | None]:
    """Return, for each set of rules, the shares in `kinds` of the kinds of claim that it has."""
    if not kinds or len(rules) == 1:
        return [kinds] * len(rules)
    opened = [None if short_form(name) else open_rules(name, sheet=sheet) for name in rules]
    kinds_by_rules = [system.all_kinds if isinstance(system, Rulebook) else [] for system in opened]
    shares = assignments(kinds, "kinds", "shared=0.2")
    for name in shares:
        check_choice("kind of claim", name, [kind for names in kinds_by_rules for kind in names])
    return [
        ",".join(f"{k}={shares[k]}" for k in names if k in shares) or None
        for names in kinds_by_rules
    ]


def read_premiums(source: Source) -> Classes:
    """Read a premium for each class, in the order of the table."""
    with open_small(
        source, {*_CLASS, *_PREMIUM, *_DISCOUNT}, most_rows=limits.WRITTEN_CLASSES
    ) as table:
        labels = _labels(table)
        # What `scale` prints has both, and its premium is in claims a year.
        if (premiums := _premiums(table, table.find("relativity"))) is None:
            raise InputError(f'{table.name} needs a column "relativity", "premium" or "discount".')
        return Classes(
            name=table.name,
            labels=list(labels),
            listed=np.arange(len(labels)),
            premiums=premiums,
            notes=table.notes,
        )


def read_rates(source: Source) -> RateMix:
    """Read a mix of a priori rates, leaving out the rows whose weight is 0."""
    weighing = ("weight", "share", "exposure", "policies")
    with open_small(source, {"rate", "frequency", *weighing}, weighing) as table:
        rate, weight = table.require("rate", "frequency"), table.require(*weighing)
        rates, weights = table.numbers(rate), table.numbers(weight)
        table.reject(rate, (rates < 1e-9) | (rates > 1e4), "a rate outside 1e-9 to 10,000")
        table.reject(weight, (weights < 0) | (not weights.any()), "a weight that is not positive")
    return RateMix(rates[weights > 0], weights[weights > 0])


def _open(rules: Source, classes: int | None, sheet: str | None) -> Rulebook | GivenLaws:
    if isinstance(rules, str) and (match := short_form(rules)):
        written = _from_short_form(match[1], int(match[2]) if match[2] else classes)
        is_overruled = classes not in (None, len(written))
        written.warnings += idle(f"on {rules}", classes=is_overruled, sheet=sheet)
        return written
    if classes is not None:
        raise InputError("The number of classes goes with a short form such as -1/+2 only.")
    if isinstance(rules, str) and not Path(rules).is_file():
        if is_file_name(rules):
            raise InputError(
                f'Rules "{rules}": there is no such file. Give a file, a short form such as -1/+2 '
                f"or -1/top, or one of {', '.join(bundled.rule_systems())}."
            )
        rules = bundled.rule_systems()[rules.strip().lower()]
    if isinstance(rules, str | Path) and is_toml(Path(rules)):
        written = read_written_rules(Path(rules))
        written.warnings += idle(f"on {written.name}", sheet=sheet)
        return written
    with open_small(rules, {*_CLASS, *_PREMIUM, *_ENTRY, "frequency"}, page=sheet) as table:
        if table.find("frequency") and not table.find(*_CLASS):
            return _from_laws(table)
        return _from_table(table)


def _from_short_form(form: str, classes: int | None) -> Rulebook:
    """Build rules from a short form such as -1/+2.

    Two moves are that after a clean year and that for each claim. More give each claim count's
    move.
    """
    if classes is None:
        raise InputError(
            f"The rules {form} need a number of classes: write {form}:9 for nine, or for a scale "
            "give --classes."
        )
    check_range("The number of classes", classes, 2, limits.CLASSES)
    steps = [classes if move == "top" else int(move) for move in form.split("/")]
    steps = [max(-classes, min(step, classes)) for step in steps]
    if not steps[0] < 0 < steps[-1]:
        raise InputError(f"In {form}, a clean year must move down and claims up, as in -1/+2.")
    if len(steps) == 2:
        steps = [steps[0], *range(steps[1], classes - 1 + steps[1], steps[1])]
    moves = np.clip(np.arange(classes)[:, None] + steps, 0, classes - 1)
    return Rulebook.numbered(f"{form} with {classes} classes", moves)


def _labels(table: SmallTable) -> pd.Series:
    column = table.require(*_CLASS)
    labels = table.texts[column]
    table.reject(column, labels == "", "no class")
    table.reject(column, labels.map(class_key).duplicated(), "a class that came before")
    return labels


def _from_table(table: SmallTable) -> Rulebook:
    labels = _labels(table)
    row_of = {key: row for row, key in enumerate(labels.map(class_key))}
    columns = []
    for column in _claim_columns(table):
        targets = table.texts[column].map(class_key).map(row_of)
        table.reject(column, targets.isna(), "a move to a class that the table does not list")
        columns.append(targets.to_numpy(int))
    moves, premiums = np.column_stack(columns), _premiums(table)
    order = _best_to_worst(labels, moves, premiums)
    position = np.argsort(order)
    entry = _entry(table, premiums)
    return Rulebook(
        name=table.name.removesuffix(".csv"),
        labels=list(labels.iloc[order]),
        listed=position,
        premiums=None if premiums is None else premiums[order],
        entry=None if entry is None else int(position[entry]),
        moves=position[moves[order]],
        caps=(len(columns) - 1,),
        notes=table.notes,
    )


def _claim_columns(table: SmallTable) -> list[str]:
    count_by_column = {
        column: count for column in table.columns if (count := count_heading(column))
    }
    columns = sorted(count_by_column, key=count_by_column.__getitem__)
    counts = [count_by_column[column] for column in columns]
    if (
        len(counts) < 2
        or counts[:-1] != [(k, False) for k in range(len(counts) - 1)]
        or counts[-1][0] != len(counts) - 1
    ):
        raise InputError(
            f"{table.name} needs columns 0, 1, 2, … that hold next year's class, the last one "
            f"open as in 3+. It has: {', '.join(table.columns)}."
        )
    if not counts[-1][1]:
        table.notes.append(f'{table.name}: column "{columns[-1]}" is read as that many or more.')
    return columns


def _premiums(table: SmallTable, column: str | None = None) -> Array | None:
    column = column or next((c for c in table.columns if plain(c).startswith(_PREMIUM)), None)
    if column is None:
        return _premiums_after_discounts(table)
    premiums = table.numbers(column, percent=1)
    table.reject(column, premiums <= 0, "a premium that is not positive")
    if premiums.max() >= 10:
        return premiums
    table.notes.append(f"{table.name}: premiums below 10 are read as factors, so 1 is 100.")
    return 100 * premiums


def _premiums_after_discounts(table: SmallTable) -> Array | None:
    column = next((c for c in table.columns if plain(c).startswith(_DISCOUNT)), None)
    if column is None:
        return None
    discounts = table.numbers(column, percent=1)
    if np.abs(discounts).max() <= 1 and not table.texts[column].str.contains("%").any():
        table.notes.append(f"{table.name}: discounts are read as fractions, so 0.25 is 25%.")
        discounts = (100 * discounts).round(9)
    if (discounts <= 0).all() and discounts.any():
        table.notes.append(f"{table.name}: discounts are read without their minus sign.")
        discounts = -discounts
    table.reject(column, discounts >= 100, "a discount of 100% or more")
    return 100 - discounts


def _entry(table: SmallTable, premiums: Array | None) -> int | None:
    """Return the entry class's row: the marked one, or else the only one with premium 100."""
    if column := table.find(*_ENTRY):
        marks = table.texts[column].str.lower()
        marked = ~marks.isin(["", "0", "no", "false", "-"]).to_numpy()
        table.reject(column, marked & (marked.cumsum() > 1), "a second entry class")
        if marked.any():
            return int(marked.argmax())
    level = np.flatnonzero(premiums is not None and np.isclose(premiums, 100))
    return int(level[0]) if len(level) == 1 else None


def _best_to_worst(labels: pd.Series, moves: Array, premiums: Array | None) -> Array:
    """Return the table's rows in order from the best class to the worst.

    Of the orders by number, as listed and by premium, each in both directions, it takes the one in
    which claims least often lead to a better class.
    """
    candidates = [np.arange(len(labels))]
    if (numbers := pd.to_numeric(labels, errors="coerce")).notna().all():
        candidates.insert(0, np.argsort(numbers.to_numpy(), kind="stable"))
    if premiums is not None:
        candidates.append(np.argsort(premiums, kind="stable"))

    def disorder(order: Array) -> int:
        ranked = np.argsort(order)[moves[order]]
        return (
            len(labels) * (np.diff(ranked, axis=1) < 0).sum() + (np.diff(ranked, axis=0) < 0).sum()
        )

    return min((way for order in candidates for way in (order, order[::-1])), key=disorder)


def _from_laws(table: SmallTable) -> GivenLaws:
    frequency = table.require("frequency")
    labels = [column for column in table.columns if column != frequency]
    check_range(f"The number of classes in {table.name}", len(labels), 2, limits.CLASSES)
    shares = np.column_stack([table.numbers(label) for label in labels])
    invalid = (shares < 0).any(axis=1) | (np.abs(shares.sum(axis=1) - 1) > 1e-4)
    table.reject(frequency, invalid, "shares that are negative or do not sum to 1")
    return GivenLaws(
        name=table.name.removesuffix(".csv"),
        labels=labels,
        listed=np.arange(len(labels)),
        places=np.arange(len(labels)),
        frequencies=table.numbers(frequency),
        shares=shares / shares.sum(axis=1, keepdims=True),
    )
