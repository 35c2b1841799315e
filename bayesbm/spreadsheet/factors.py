"""The rating factors that a reader enters, and the levels that follow from them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayesbm.model.terms.factor import CROSS, Factor
from bayesbm.model.terms.quantiles import band_labels
from bayesbm.model.terms.rating import Rating
from bayesbm.model.terms.training import given_bands
from bayesbm.numerics import Array
from bayesbm.portfolio.cells.labels import band_names
from bayesbm.portfolio.census import TARIFF
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.spreadsheet.expressions import AND, ISNUMBER, Expr
from bayesbm.spreadsheet.form import Form
from bayesbm.spreadsheet.sheets import NO_PROBLEM, Category, Sheets


class Factors:
    """The inputs for the rating factors, and their checks.

    A message in `problem` stops a premium from being shown. One in `caution` is shown beside it.
    """

    def __init__(self, form: Form, sheets: Sheets, portfolio: Portfolio) -> None:
        self._form, self.sheets, self.fitted = form, sheets, portfolio.segments
        self._bands = given_bands(portfolio)
        self._levels: dict[Factor, Category] = {}
        # By column, the formula for the policy's number or for the text of its level.
        self.values: dict[str, Expr] = {}
        self.problem = self.caution = NO_PROBLEM

    def ask(self, ratings: Iterable[Rating], trials: pd.DataFrame) -> None:
        used = {name for rating in ratings for name in rating.columns}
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

    def level_of(self, factor: Factor) -> Category:
        """Return the policy's level of a factor, as `Factor.values` finds it."""
        if factor not in self._levels:
            first, *others = factor.columns
            text = self.values[first]
            if factor.edges is not None:
                text = self._band_name(factor.name, list(factor.edges), text)
            for name in others:
                text = text.joined(CROSS).joined(self.values[name])
            self._levels[factor] = self.sheets.find(factor.name, list(factor.levels), text)
            kind = "combination" if others else "level"
            message = f"The fitted data have no such {kind} of {factor.name}."
            self.require(self._levels[factor].position > 0, message)
        return self._levels[factor]

    def _band_name(self, name: str, edges: list[float], number: Expr) -> Expr:
        position = self.sheets.interval(name, edges, number)
        band = self.sheets.entry(f"{name}: bands", band_labels(edges), position)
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
        """Add an input for a number that was banded on reading, and return its band's name.

        The fit has kept only the bands, and so does not know the range of the numbers.
        """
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
