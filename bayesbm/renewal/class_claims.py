"""A book's claims by class, beside what its a priori rates and its scale expect."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.numerics import Array
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.census import TARIFF
from bayesbm.pricing import experience
from bayesbm.pricing.pricer import Pricer
from bayesbm.renewal.classed_book import ClassedBook
from bayesbm.renewal.policy_years import PolicyYears
from bayesbm.renewal.replay import Replay
from bayesbm.scales.rulebook import Rulebook

TOO_MUCH, TOO_LITTLE, IN_LINE = "pays too much", "pays too little", "no clear gap"
# The dispersion of a longer panel is found from a sample of its policies.
_SAMPLED_ROWS = 2_000_000
# A year without claims is given a level above 0, so that its classes can be judged.
_LEAST_CLAIMS = 0.5


@dataclass
class ClassClaims:
    """A book's exposure, claims and a priori claims, summed by class.

    `sums` has a row for each class with exposure, indexed by the class's position.
    """

    rules: Rulebook
    sums: pd.DataFrame
    # Each class's variance of claims, over the Poisson's.
    inflation: Array
    warnings: list[str]

    @classmethod
    def of(
        cls,
        replay: Replay,
        rules: Rulebook,
        pricer: Pricer | None,
        years: PolicyYears | None = None,
    ) -> Self:
        """Sum the book by class. `rules` have the premiums to judge."""
        classed, book, warnings = replay.classed, replay.classed.book, []
        is_panel = book.key == "policy" and book.first_period < book.last_period
        unread = _unread_memories(classed)
        if unread and is_panel and classed.is_class_dated:
            years = years or PolicyYears.of(classed, drop_lapsed=False)
        else:
            years = None
        rows = f"(SELECT *, 1 AS rate FROM {book.rows})"
        if pricer:
            rows = pricer.timeline.dated(experience.rated_rows(book, pricer.rates))
        elif TARIFF in book.segments:
            rows = experience.rated_rows(book, book.segments[TARIFF].to_numpy())
        rows = f"(SELECT * REPLACE (rate * reported AS rate) FROM {rows})"
        if not classed.is_class_dated:
            latest = "max(CASE WHEN exposure > 0 THEN period END) OVER (PARTITION BY policy)"
            rows = f"(FROM {rows} QUALIFY period = {latest})"
        levelled = _at_yearly_levels(replay, rules, years, rows)
        sums = spreads = _by_class(replay, rules, years, levelled)
        if rules.has_premiums_by_memory and levelled != rows:
            # A class's relativity stays the mean of what it paid, whatever the years' levels.
            paid = _by_class(replay, rules, years, rows)
            sums = sums.assign(expected=sums["charged"] * paid["expected"] / paid["charged"])
        if unread:
            listed = " and ".join(f"{name} = {replay.assumed[name]}" for name in unread)
            warnings.append(
                "The premium of a class depends on a memory that no column gives. The verdicts on "
                f"the classes take {listed} "
                f"{'in the first year of each policy' if years else 'throughout'}."
            )
        if is_panel or book.repeats.exist:
            # A policy's years in one class share its risk, so they are one observation.
            sampling_step = int(book.census["rows"].sum() // _SAMPLED_ROWS) + 1
            spreads = _by_code(
                book,
                f"SELECT {classed.class_sql} - 1 AS code, max(weight) AS weight, sum(exposure) AS "
                "exposure, sum(claims) AS claims, sum(exposure * rate) AS expected "
                f"FROM {levelled} WHERE hash(policy) % {sampling_step} = 0 "
                f"GROUP BY {classed.class_sql}, policy",
            )
        inflation = _inflation(spreads).reindex(sums.index, fill_value=1.0)
        return cls(rules, sums, inflation.to_numpy(), warnings)

    def table(self, level: float) -> pd.DataFrame:
        """Return each class's charged and observed relativity, with an interval and a verdict.

        The intervals are Clopper–Pearson's for a class's share of all claims, widened for
        overdispersion.
        """
        sums, rules, inflation = self.sums, self.rules, self.inflation
        claims, expected = sums["claims"].to_numpy(), sums["expected"].to_numpy()
        charged = sums["charged"].to_numpy() if "charged" in sums else 100 * expected
        inside, outside = claims / inflation, (claims.sum() - claims) / inflation
        low = np.where(inside > 0, special.betaincinv(inside, outside + 1, (1 - level) / 2), 0)
        high = np.where(outside > 0, special.betaincinv(inside + 1, outside, (1 + level) / 2), 1)
        # The relativity at which a class would pay for all the claims of the book.
        break_even = charged.sum() / expected
        frame = pd.DataFrame(
            {
                "class": np.array(rules.labels)[sums.index],
                "exposure": sums["exposure"].to_numpy(),
                "claims": claims.round().astype(int),
                "relativity": charged / expected if "charged" in sums else np.nan,
                "observed_relativity": break_even * claims / claims.sum(),
                "lower": break_even * low,
                "upper": break_even * high,
            }
        )
        if "charged" in sums:
            frame["expected"] = claims.sum() * charged / charged.sum()
            frame["actual_to_expected"] = frame["observed_relativity"] / frame["relativity"]
            paid = frame["relativity"].round(9)
            tests = [paid > frame["upper"].round(9), paid < frame["lower"].round(9)]
            frame["verdict"] = np.select(tests, [TOO_MUCH, TOO_LITTLE], IN_LINE)
        return frame.iloc[np.argsort(np.argsort(rules.listed)[sums.index])].reset_index(drop=True)


def _unread_memories(classed: ClassedBook) -> list[str]:
    """Return the memories that no column gives, if the premiums depend on any memory."""
    rules = classed.rules
    if not rules.has_premiums_by_memory:
        return []
    return [memory.name for memory in rules.memories if memory.name not in classed.sources]


def _by_class(
    replay: Replay, rules: Rulebook, years: PolicyYears | None, rated: str
) -> pd.DataFrame:
    """Return the sums of each class with exposure. `charged` is a priori claims × relativity."""
    classed = replay.classed
    sums = _by_code(classed.book, f"SELECT *, exposure * rate AS expected FROM {rated}")
    codes = sums.index.to_numpy()
    if rules.premiums is not None:
        sums["charged"] = sums["expected"] * rules.premiums[replay.first_states(codes)]
    sums = sums.groupby(classed.classes_of(codes)).sum()
    sums = sums[(sums.index >= 0) & (sums["exposure"] > 0)]
    if years:
        charged = _charged_by_history(replay, rules, years, rated).sum(axis=0)
        sums = sums.assign(charged=charged[sums.index])
    return sums


def _at_yearly_levels(
    replay: Replay, rules: Rulebook, years: PolicyYears | None, rated: str
) -> str:
    """Return SQL for the rated rows, scaled so that the scale pays for each year's claims.

    A book's classes drift over the years, so a change in its frequency would otherwise be put down
    to the classes.
    """
    classed, book = replay.classed, replay.classed.book
    if book.first_period == book.last_period:
        return rated
    year = "policy_year" if years else book.calendar.year_sql
    cells = book.database.frame(
        f"SELECT {year} AS level_year, code, fsum(weight * claims) AS claims, "
        f"fsum(weight * exposure * rate) AS charged FROM {rated} WHERE {classed.class_sql} > 0 "
        "GROUP BY level_year, code ORDER BY level_year, code"
    )
    if rules.premiums is not None:
        cells["charged"] *= rules.premiums[replay.first_states(cells["code"].to_numpy())]
    totals = cells.groupby("level_year")[["claims", "charged"]].sum()
    if years:
        by_year = _charged_by_history(replay, rules, years, rated).sum(axis=1)
        totals["charged"] = by_year[totals.index]
    totals = totals[totals["charged"] > 0]
    if len(totals) < 2:
        return rated
    claims = totals["claims"].clip(lower=_LEAST_CLAIMS)
    level = claims / totals["charged"] * totals["charged"].sum() / claims.sum()
    levels = book.database.register("levels", level.rename("year_level").reset_index())
    return (
        f"(SELECT * REPLACE (rate * coalesce(year_level, 1) AS rate) FROM {rated} "
        f"LEFT JOIN {levels} ON level_year = {year})"
    )


def _charged_by_history(replay: Replay, rules: Rulebook, years: PolicyYears, rated: str) -> Array:
    """Return the sums of a priori claims × relativity, shaped (year, class).

    Each policy's relativity is that of its state, which is found by replaying its history.
    """
    assert rules.premiums is not None
    names = [f"expected_{year}" for year in range(years.span)]
    expected = np.zeros((years.span, len(rules.moves)))
    sums = [
        f"sum(CASE WHEN policy_year = {year} THEN weight * exposure * rate END) AS {name}"
        for year, name in enumerate(names)
    ]
    for batch in years.batches(sums, rated):
        batch_years = years.years_of(batch)[0]
        for name, total, year, states in zip(
            names, expected, batch_years, replay.states(batch_years), strict=False
        ):
            is_classed = replay.classed.classes_of(np.maximum(year.code, 0)) >= 0
            claims = batch[name].fill_null(0).to_numpy()
            total += np.bincount(states[is_classed], claims[is_classed], len(total))
    return (expected * rules.premiums).reshape(years.span, len(rules), -1).sum(axis=2)


def _by_code(book: Book, observations: str) -> pd.DataFrame:
    values = {name: name for name in ("exposure", "claims", "expected")}
    values |= {"claims_2": "claims * claims", "both": "claims * expected"}
    values |= {"expected_2": "expected * expected"}
    listed = ", ".join(f'fsum(weight * {sql}) AS "{name}"' for name, sql in values.items())
    query = f"SELECT code, {listed} FROM ({observations}) GROUP BY code ORDER BY code"
    return book.database.frame(query).set_index("code")


def _inflation(sums: pd.DataFrame) -> pd.Series:
    """Return each class's variance of claims as a multiple of the Poisson variance.

    One dispersion is estimated for all classes, by the method of moments.
    """
    classes = sums[(sums.index >= 0) & (sums["expected"] > 0)]
    level = classes["claims"] / classes["expected"]
    squares = level**2 * classes["expected_2"]
    excess = classes["claims_2"] - 2 * level * classes["both"] + squares - classes["claims"]
    dispersion = max(excess.sum() / max(squares.sum(), 1e-300), 0)
    level = level.clip(lower=classes["claims"].sum() / max(classes["expected"].sum(), 1e-300))
    return 1 + dispersion * level * classes["expected_2"] / classes["expected"]


def notes_on(table: pd.DataFrame, classed: ClassedBook, has_fit: bool, level: float) -> list[str]:
    """Return the finding on the classes, and a note on how to read their table."""
    rates = "the fit's a priori rates"
    if not has_fit:
        rates = (
            "the tariff" if "tariff" in classed.book.roles else "one flat rate (--fit gives others)"
        )
    return [
        finding_on(table),
        "observed_relativity is that at which a class would pay for its number of claims, on "
        f"{rates}, with each year at its own level and for the same income. By chance, "
        f"{1 - level:.0%} of fair classes get a verdict too.",
    ]


def finding_on(table: pd.DataFrame) -> str:
    if "verdict" not in table:
        low, high = table["observed_relativity"].agg(["min", "max"])
        return (
            f"There are no premiums to judge. The classes claim from {low:.0f}% to {high:.0f}% "
            "of the average."
        )
    sentences = []
    for verdict, words, way in (
        (TOO_MUCH, "too much", "fewer"),
        (TOO_LITTLE, "too little", "more"),
    ):
        if len(classes := table[table["verdict"] == verdict]):
            gap = abs(classes["claims"].sum() / classes["expected"].sum() - 1)
            names = ", ".join(classes["class"][:15]) + (", …" if len(classes) > 15 else "")
            subject = f"Class {names} pays" if len(classes) == 1 else f"Classes {names} pay"
            share = classes["exposure"].sum() / table["exposure"].sum()
            sentences.append(
                f"{subject} {words}: that is {share:.1%} of the years insured, with {gap:.0%} "
                f"{way} claims than are paid for."
            )
    return " ".join(sentences) or "No class clearly pays too much or too little for its claims."
