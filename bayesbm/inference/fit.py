"""A fitted model: its draws, its diagnostics and the reduced data behind them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesbm.display import as_html, as_text
from bayesbm.inference import generations
from bayesbm.inference.likelihood import Likelihood
from bayesbm.inference.methods import POINT_METHODS
from bayesbm.inference.structure import COEFFICIENT, Structure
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
    _structure: Structure
    # Shaped (chain, draw, coordinate).
    _vectors: Array
    _summary: pd.DataFrame
    _statistics: dict[str, Array] = field(default_factory=dict)
    _versions: dict[str, str] = field(default_factory=dict)
    severity: "Fit | None" = None

    @property
    def family(self) -> str:
        return self._structure.name

    def summary(self) -> pd.DataFrame:
        """Estimates with 95% intervals, and for NUTS R-hat and effective sample sizes.

        With numeric factors, `centre` is the value that each coefficient is measured from.
        """
        table = self._own_summary()
        if self.severity is None:
            return table
        sizes = self.severity.summary()
        sizes["parameter"] = "severity_" + sizes["parameter"]
        return pd.concat([table, sizes], ignore_index=True)

    def _own_summary(self) -> pd.DataFrame:
        table, design = self._summary.copy(), self._structure.design
        if any(design.centres):
            table["centre"] = np.r_[np.full(len(table) - len(design.names), np.nan), design.centres]
        return table

    def _rate_notes(self) -> list[str]:
        """How the printed parameters make a policy's a priori rate."""
        structure, design = self._structure, self._structure.design
        if not design.names:
            return []
        base = float(
            np.ravel(structure.model(self._centre, np.exp(self._centre[0])).prior_mean())[0]
        )
        tariff = " × the tariff" if TARIFF in structure.segments else ""
        value = "(value − centre)" if any(design.centres) else "value"
        levels = ", ".join(f"{term}={own[0]}" for term, own in design.levels.items())
        text = f"A priori rate = {base:.8g}{tariff} × exp(Σ estimate × {value})."
        if levels:
            text += f" A level's value is 1 or 0, and the base levels are {levels}."
        return [" ".join([text, *(f"{own}." for own in design.constants(structure.segments))])]

    @cached_property
    def idata(self) -> Any:
        """The draws as the installed ArviZ wants them: InferenceData or a DataTree."""
        return generations.inference_data(self._groups())

    def _groups(self) -> dict[str, xr.Dataset]:
        dims = ("chain", "draw")
        coords = {
            dim: np.arange(size) for dim, size in zip(dims, self._vectors.shape, strict=False)
        }
        variables = {
            name: ((*dims, "term") if name == COEFFICIENT else dims, values)
            for name, values in self._structure.variables(self._vectors).items()
        }
        terms = {"term": names} if (names := self._structure.design.names) else {}
        groups = {"posterior": xr.Dataset(variables, coords | terms)}
        if self._statistics:
            statistics = {name: (dims, values) for name, values in self._statistics.items()}
            groups["sample_stats"] = xr.Dataset(statistics, coords)
        groups["observed_data"] = self.portfolio.histories.rename_axis("history").to_xarray()
        return groups

    @property
    def _draws(self) -> Array:
        return self._vectors.reshape(-1, self._vectors.shape[-1])

    @property
    def _is_point(self) -> bool:
        return self.method in POINT_METHODS

    @property
    def _centre(self) -> Array:
        return self._draws[0] if self._is_point else self._draws.mean(axis=0)

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self._structure, self.portfolio)

    def _all_warnings(self) -> list[str]:
        sizes = self.severity.warnings if self.severity else []
        return list(dict.fromkeys(self.warnings + sizes))

    def _display(self) -> tuple[str, pd.DataFrame, list[str], list[str]]:
        title = f"{self._structure.title} by {self.method}, on {self.portfolio._headline()}"
        notes = [self.verdict] * self.converged + [f"Log-likelihood {self.log_likelihood:.3f}."]
        notes += self._rate_notes()
        return title, self.summary(), self._all_warnings(), notes

    def __repr__(self) -> str:
        return as_text(*self._display())

    def _repr_html_(self) -> str:
        return as_html(*self._display())
