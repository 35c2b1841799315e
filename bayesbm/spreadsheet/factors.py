"""The rating factors that a reader enters, and the levels that follow from them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayesbm.model.rating import Rating, band_edges
from bayesbm.numerics import Array
from bayesbm.portfolio.cells.labels import band_names
from bayesbm.portfolio.census import TARIFF
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.spreadsheet.expressions import AND, ISNUMBER, Expr
from bayesbm.spreadsheet.form import Form
from bayesbm.spreadsheet.sheets import NO_PROBLEM, Category, Sheets


class Factors:
    """`problem` stops a premium, and `caution` only goes with it."""

    def __init__(self, form: Form, sheets: Sheets, portfolio: Portfolio) -> None:
        self._form, self.sheets, self.fitted = form, sheets, portfolio.segments
        self._bands = band_edges(portfolio)
        self._levels: dict[tuple[str, Expr, tuple[str, ...]], Category] = {}
        # A number, or the text of a level.
        self.values: dict[str, Expr] = {}
        self.problem = self.caution = NO_PROBLEM

    def ask(self, ratings: Iterable[Rating], trials: pd.DataFrame) -> None:
        used = {name for rating in ratings for term in rating.terms for name in term.split(":")}
        names = [name for name in self.fitted if name in used or name == TARIFF]
        if names:
            self._form.heading("Rating factors")
        for name in names:
            if name == TARIFF:
                self.values[name] = self._tariff(trials[name].to_numpy())
            # A level for blanks has no number, so then the bands are picked from a list too.
            elif (
                name in self._bands and self.fitted[name].isin(band_names(self._bands[name])).all()
            ):
                self.values[name] = self._banded(name, trials[name])
            elif self.fitted[name].dtype.kind == "f":
                self.values[name] = self._number(name, trials[name].to_numpy())
            else:
                self.values[name] = self._level(name, trials[name].to_numpy(object))

    def require(self, holds: Expr, message: str) -> None:
        self.problem = self.sheets.checks.require(self.problem, holds, message)

    def level_of(self, rating: Rating, term: str) -> Category:
        """As `Rating.values` finds it."""
        first, *others = term.split(":")
        text = self.values[first]
        if term in rating.edges:
            text = self._band_name(term, rating.edges[term], text)
        for name in others:
            text = text.joined(" × ").joined(self.values[name])
        labels = rating.levels[term]
        if (key := (term, self.values[first], tuple(labels))) not in self._levels:
            self._levels[key] = found = self.sheets.find(term, labels, text)
            kind = "combination" if others else "level"
            self.require(found.position > 0, f"The fitted data have no such {kind} of {term}.")
        return self._levels[key]

    def band_of(self, name: str, edges: list[float]) -> Category:
        position = self.sheets.interval(name, edges, self.values[name])
        return Category(name, band_names(edges) if edges else ["all"], position)

    def _band_name(self, name: str, edges: list[float], number: Expr) -> Expr:
        position = self.sheets.interval(name, edges, number)
        band = self.sheets.entry(f"{name}: bands", band_names(edges), position)
        return self.sheets.working.step(f"{name}: band", band)

    def _level(self, name: str, trials: Array) -> Expr:
        labels = sorted(self.fitted[name].unique())
        choices = self.sheets.table(f"{name}: choices", labels)
        text = self._form.entry(f"factor_{name}", name, trials, "Pick from the list.", choices)
        self.require(text.joined("").differs(""), f"Pick a level of {name} from its list.")
        return text

    def _entered(self, name: str, trials: Array, hint: str) -> Expr:
        number = self._form.entry(f"factor_{name}", name, trials, hint)
        self.require(ISNUMBER(number), f"Enter a number for {name}.")
        return number

    def _number(self, name: str, trials: Array) -> Expr:
        low, high = self.fitted[name].min(), self.fitted[name].max()
        number = self._entered(name, trials, f"A number. The data run from {low:g} to {high:g}.")
        if low >= 0:
            self.require(number >= 0, f"The value of {name} cannot be negative.")
        self._doubt_beyond(name, number, low, high)
        return number

    def _banded(self, name: str, trials: pd.Series) -> Expr:
        """The fit has kept only the bands, and so does not know the numbers' range."""
        edges = self._bands[name]
        below = edges[0] / 2 if 0 < edges[0] < 1 else edges[0] - 1
        inside = dict(zip(band_names(edges), [below, *edges], strict=True))
        hint = f"A number. Its bands part at {', '.join(f'{edge:.12g}' for edge in edges)}."
        number = self._entered(name, trials.map(inside).to_numpy(float), hint)
        if edges[0] > 0:
            message = f"The value of {name} cannot be negative. Enter 0 for its lowest band."
            self.require(number >= 0, message)
        return self._band_name(name, edges, number)

    def _tariff(self, trials: Array) -> Expr:
        low, high = self.fitted[TARIFF].min(), self.fitted[TARIFF].max()
        hint = f"As in the fitted data, where it runs from {low:g} to {high:g}."
        tariff = self._form.entry("tariff", "Tariff", trials, hint)
        self.require(AND(ISNUMBER(tariff), tariff > 0), "Enter a positive number for the tariff.")
        self._doubt_beyond("the tariff", tariff, low, high)
        return tariff

    def _doubt_beyond(self, name: str, number: Expr, low: float, high: float) -> None:
        # A spreadsheet keeps 15 digits, which can put the extreme itself just outside.
        margin = 1e-13 * np.abs([low, high]).max()
        is_within = AND(number >= low - margin, number <= high + margin)
        message = f"The value of {name} lies outside the fitted data."
        self.caution = self.sheets.checks.require(self.caution, is_within, message)
