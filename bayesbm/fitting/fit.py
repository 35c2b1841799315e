"""A fitted model: its draws, its diagnostics and the reduced data behind them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesbm import generations
from bayesbm.display import as_html, as_text
from bayesbm.fitting.methods import POINT_METHODS
from bayesbm.model.likelihood import Likelihood
from bayesbm.model.structure import COEFFICIENT, Structure
from bayesbm.numerics import Array
from bayesbm.portfolio.census import TARIFF
from bayesbm.portfolio.portfolio import Portfolio


@dataclass(repr=False, eq=False)
class Fit:
    """Made by `fit` or `load_fit`. `severity` is the claim-size fit that goes with it, if any."""

    portfolio: Portfolio
    method: str
    seed: int
    converged: bool
    verdict: str
    warnings: list[str]
    log_likelihood: float
    structure: Structure
    # Shaped (chain, draw, coordinate).
    vectors: Array
    estimates: pd.DataFrame
    statistics: dict[str, Array] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    severity: "Fit | None" = None

    @property
    def family(self) -> str:
        return self.structure.name

    def summary(self) -> pd.DataFrame:
        """Estimates with 95% intervals, and for NUTS R-hat and effective sample sizes.

        With numeric factors, `centre` is the value that each coefficient is measured from.
        """
        table = self.own_summary()
        if self.severity is None:
            return table
        sizes = self.severity.summary()
        sizes["parameter"] = "severity_" + sizes["parameter"]
        return pd.concat([table, sizes], ignore_index=True)

    def own_summary(self) -> pd.DataFrame:
        table, rating = self.estimates.copy(), self.structure.rating
        if any(rating.centres):
            table["centre"] = np.r_[np.full(len(table) - len(rating.names), np.nan), rating.centres]
        return table

    def rate_notes(self) -> list[str]:
        """How the printed parameters make a policy's a priori rate."""
        structure, rating = self.structure, self.structure.rating
        if not rating.names:
            return []
        base = float(np.ravel(structure.model(self.centre, np.exp(self.centre[0])).prior_mean())[0])
        tariff = " × the tariff" if TARIFF in structure.segments else ""
        value = "(value − centre)" if any(rating.centres) else "value"
        levels = ", ".join(f"{term}={own[0]}" for term, own in rating.levels.items())
        text = f"A priori rate = {base:.8g}{tariff} × exp(Σ estimate × {value})."
        if levels:
            text += f" A level's value is 1 or 0, and the base levels are {levels}."
        return [" ".join([text, *(f"{own}." for own in rating.constants(structure.segments))])]

    @cached_property
    def idata(self) -> Any:
        """The draws as the installed ArviZ wants them: InferenceData or a DataTree."""
        return generations.inference_data(self.groups())

    def groups(self) -> dict[str, xr.Dataset]:
        dims = ("chain", "draw")
        coords = {dim: np.arange(size) for dim, size in zip(dims, self.vectors.shape, strict=False)}
        variables = {
            name: ((*dims, "term") if name == COEFFICIENT else dims, values)
            for name, values in self.structure.variables(self.vectors).items()
        }
        terms = {"term": names} if (names := self.structure.rating.names) else {}
        groups = {"posterior": xr.Dataset(variables, coords | terms)}
        if self.statistics:
            statistics = {name: (dims, values) for name, values in self.statistics.items()}
            groups["sample_stats"] = xr.Dataset(statistics, coords)
        groups["observed_data"] = self.portfolio.histories.rename_axis("history").to_xarray()
        return groups

    @property
    def draws(self) -> Array:
        return self.vectors.reshape(-1, self.vectors.shape[-1])

    @property
    def is_point(self) -> bool:
        return self.method in POINT_METHODS

    @property
    def centre(self) -> Array:
        return self.draws[0] if self.is_point else self.draws.mean(axis=0)

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.structure, self.portfolio)

    def all_warnings(self) -> list[str]:
        sizes = self.severity.warnings if self.severity else []
        return list(dict.fromkeys(self.warnings + sizes))

    def display(self) -> tuple[str, pd.DataFrame, list[str], list[str]]:
        title = f"{self.structure.title} by {self.method}, on {self.portfolio.headline()}"
        notes = [self.verdict] * self.converged + [f"Log-likelihood {self.log_likelihood:.3f}."]
        notes += self.rate_notes()
        return title, self.summary(), self.all_warnings(), notes

    def __repr__(self) -> str:
        return as_text(*self.display())

    def _repr_html_(self) -> str:
        return as_html(*self.display())
