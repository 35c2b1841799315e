"""A size fit applied to a book: its segments' mean claims, and each policy's own amounts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.families.base import Family
from bayesbm.fitting.fit import Fit
from bayesbm.model.cost_basis import Basis, check_years
from bayesbm.model.size_structure import SizeStructure
from bayesbm.model.structure import LinearTerms
from bayesbm.numerics import Array
from bayesbm.portfolio.book import Book
from bayesbm.portfolio.cover import require_years
from bayesbm.portfolio.database import exact_sum


@dataclass
class SizePricing:
    fit: Fit
    segments: pd.DataFrame

    @property
    def law(self) -> SizeStructure | None:
        """None for the papers' model, which has no factors and takes amounts as they are."""
        structure = self.fit.structure
        return structure if isinstance(structure, SizeStructure) else None

    @property
    def basis(self) -> Basis:
        return self.law.basis if self.law else Basis()

    @property
    def needs_amounts(self) -> bool:
        return self.law is None or self.law.lasting

    @cached_property
    def _terms(self) -> LinearTerms:
        return self.fit.structure.terms_of(self.segments)

    @cached_property
    def levels(self) -> Array:
        """Each segment's modelled mean claim, in which a policy's amounts are measured."""
        if self.law is None:
            return np.ones(len(self.segments))
        return np.exp(self.law.log_levels_at(self.fit.centre, self._terms))

    @cached_property
    def paid_shares(self) -> Array:
        return self.law.paid_shares(self._terms) if self.law else np.ones(len(self.segments))

    @cached_property
    def priced_levels(self) -> Array:
        """Each segment's mean over all claims, paid or not. Beliefs and histories are in these."""
        return self.levels * self.paid_shares

    def check(self, book: Book) -> None:
        if self.needs_amounts and "amount" not in book.roles:
            raise InputError(
                f"The fit prices claim sizes, but {book.name} has no amounts. "
                "Name them with --amount, or price the frequency alone with --no-severity."
            )
        if not (self.basis.inflation and "amount" in book.roles):
            return
        if "period" not in book.roles:
            raise InputError(
                f"The fit has inflation, so {book.name} needs its years: give --period."
            )
        require_years(book, "The fit's inflation")
        check_years(np.array([book.first_period, book.last_period]), self.basis.money_year)

    def at_centre(self, segment: Array) -> Family:
        """One row for each of these segments, or one for all."""
        if self.law is None:
            return self.fit.structure.beliefs(self.fit.centre[None], self.fit.structure.segments)[0]
        return self.law.belief_at(self.fit.centre, self.priced_levels[segment, None], 1, Basis())

    def at_draws(self, segment: Array, count: int) -> tuple[Family, Array]:
        """`count` rows for each of these segments, and each row's error in the loading."""
        structure, draws = self.fit.structure, self.fit.draws
        vectors = draws[np.arange(count) * len(draws) // count]
        tiled = np.tile(vectors, (len(segment), 1))
        if self.law is None:
            return structure.beliefs(tiled, structure.segments)[0], np.ones(len(tiled))
        levels = np.exp(structure.log_levels_at(vectors, self._terms, segment))
        levels = (levels * self.paid_shares[segment]).T.reshape(-1, 1)
        scores = np.random.default_rng(self.fit.seed).standard_normal(count)
        errors = np.exp(self.law.balance.error * np.r_[0, scores[1:]])
        return self.law.belief_at(tiled, levels, 1, Basis()), np.tile(errors, len(segment))

    @property
    def needs_rows(self) -> bool:
        """Whether a policy's totals are not enough for its price and its cost."""
        return bool(
            self.law and (self.law.lasting or self.basis.inflation or self.basis.deductible)
        )

    def experience_rows(self, book: Book) -> str:
        """For each `owner`, period and segment: `cost`, `size_claims`, and `size_amount` in levels.

        Rows of one policy, period and segment are one observation, as they are for a fit.
        """
        rows = f"FROM {book.rows} WHERE claims > 0 OR amount <> 0"
        measures = "claims, amount, sizes"
        if book.repeats.exist:
            measures = (
                f"sum(claims) AS claims, {exact_sum('amount')} AS amount, "
                "flatten(list(sizes) FILTER (WHERE sizes IS NOT NULL)) AS sizes"
            )
            rows += " GROUP BY ALL"
        claims, amount = "claims", "amount"
        if self.law:
            experience = self.basis.experience_sql
            claims = _by_claim(
                book, lambda n, y: f"CASE WHEN {experience(n, y)} > 0 THEN {n} ELSE 0 END"
            )
            amount = _by_claim(book, experience)
        numbers = np.arange(len(self.levels), dtype=np.int32)
        levels = book.database.register(
            "levels", pd.DataFrame({"segment": numbers, "level": self.levels})
        )
        return (
            f"(SELECT owner, period, segment, {_by_claim(book, self.basis.cost_sql)} AS cost, "
            f"{claims} AS size_claims, {amount} / level AS "
            f"size_amount FROM (SELECT {book.key} AS owner, period, segment, {measures} {rows}) "
            f"JOIN {levels} USING (segment))"
        )


def _by_claim(book: Book, function: Callable[[str, str], str]) -> str:
    """A function of a count and an amount, summed over a row's listed claims if it has them."""
    whole = function("claims", "amount")
    if not book.ledgers[1:]:
        return whole
    listed = "list_sum(list_transform(sizes, lambda one: {}))".format
    each = listed(function("one.claims", "one.amount"))
    return f"(CASE WHEN {listed('one.claims')} = claims THEN {each} ELSE {whole} END)"
