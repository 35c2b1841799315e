"""A fitted model: its draws, its diagnostics and the reduced data behind them."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayesbm import generations, limits
from bayesbm.display import as_html, as_text
from bayesbm.errors import InputError, check_range
from bayesbm.fitting import by_policy
from bayesbm.fitting.held_rates import HeldRates
from bayesbm.fitting.methods import GIVEN, POINT_METHODS
from bayesbm.fitting.part_notes import part_notes
from bayesbm.fitting.posterior import Posterior
from bayesbm.fitting.rivals import Rivals, rivals_of
from bayesbm.generations import Trace
from bayesbm.model.policies import USUAL_POLICIES, Policies
from bayesbm.model.size_likelihood import AnyLikelihood
from bayesbm.model.size_structure import SizeStructure
from bayesbm.model.structure import DIMENSIONS, Structure
from bayesbm.numerics import Array, around, evenly_spaced
from bayesbm.portfolio.census import TARIFF
from bayesbm.portfolio.portfolio import Portfolio

# The attribute of a posterior group that holds `Structure.assumptions`.
ASSUMPTIONS = "bayesbm_assumptions"


@dataclass(repr=False, eq=False)
class Fit:
    """A fitted family, as `fit`, `from_draws` and `load_fit` make it.

    Tables, sensitivity, scales and prices take it as their model. Attributes that are not listed
    here may change.

    Attributes
    ----------
    family, method : str
        What was fitted, and how.
    converged : bool
        Whether it passed its diagnostics. `verdict` says so in words.
    warnings : list of str
        What to know before pricing with it.
    log_likelihood : float
        At the estimate.
    severity : Fit or None
        The claim-size fit that goes with it.
    notes : list of str
        For claim sizes: why this model, its cap, and its loading.
    tables : dict of DataFrame
        For claim sizes: the "size comparison", and the premiums under other caps as "large losses".
    portfolio : Portfolio
        The reduced data.
    idata : InferenceData or DataTree
        The draws. `to_arviz` adds what ArviZ's checks of a model need.
    """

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
    notes: list[str] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    # The models and parts that a run tried before it chose this one. They are not saved.
    rejected: frozenset[str] = frozenset()

    @property
    def family(self) -> str:
        return self.structure.name

    @property
    def prices_by_amounts(self) -> bool:
        """Whether a policy's own claim amounts move its premium."""
        structure = self.severity.structure if self.severity else None
        return structure.lasting if isinstance(structure, SizeStructure) else bool(structure)

    @property
    def money(self) -> str:
        """Which year's money the sums are in, as in "the money of 2024"."""
        structure, label = (self.severity or self).structure, self.portfolio.calendar.label
        if isinstance(structure, SizeStructure) and structure.basis.inflation:
            return f"the money of {label(structure.basis.money_year)}"
        if not (years := self.portfolio.years):
            return "the money of the fitted data"
        if len(years) == 1:
            return f"the money of {label(years[0])}"
        return f"the average money of {label(years[0])} to {label(years[-1])}"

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
            first = len(table) - self.structure.width
            table["centre"] = pd.Series(rating.centres, first + np.arange(len(rating.names)))
        if not isinstance(self.structure, SizeStructure):
            return table
        rows = []
        for name, values in self.structure.in_papers_form(self.draws).items():
            estimate = values[0] if self.is_point else values.mean()
            ends = around(np.quantile(values, [0.025, 0.975]), estimate)
            rows.append((name, estimate, *ends, values.std()))
        return pd.concat([table, pd.DataFrame(rows, columns=table.columns[:5])], ignore_index=True)

    def at_level(self, next_level: float | str | None) -> "Fit":
        if next_level is None:
            return self
        return replace(self, structure=self.structure.at_level(next_level))

    def rate_notes(self) -> list[str]:
        return [*self._rate_formula(), *part_notes(self.structure, self.centre, self.draws)]

    def _rate_formula(self) -> list[str]:
        """How the printed parameters make a policy's a priori rate."""
        structure, rating = self.structure, self.structure.rating
        if not rating.names:
            return []
        level = np.exp(self.centre[0]) * structure.unit
        base = float(np.ravel(structure.model(self.centre, level).prior_mean())[0])
        subject = "A priori rate" if structure.family.outcome.counts else "Modelled mean claim"
        has_tariff = TARIFF in structure.segments and structure.family.outcome.counts
        tariff = " × the tariff" if has_tariff else ""
        value = "(value − centre)" if any(rating.centres) else "value"
        levels = ", ".join(f"{term}={own[0]}" for term, own in rating.levels.items())
        text = f"{subject} = {base:.8g}{tariff} × exp(Σ estimate × {value})."
        if structure.trend:
            text = f"In {structure.trend.labels[-2]}: {text}"
        if rating.knots:
            text += " A smoothed factor's estimates are points on its curve."
        if levels:
            text += f" A level's value is 1 or 0, and the base levels are {levels}."
        return [" ".join([text, *(f"{own}." for own in rating.constants(structure.segments))])]

    @cached_property
    def idata(self) -> Trace:
        """The draws as the installed ArviZ wants them: InferenceData or a DataTree."""
        return generations.inference_data(self.groups())

    def to_arviz(
        self, *, policies: int | None = None, draws: int | None = None, seed: int = 1
    ) -> Trace:
        """The draws with what ArviZ needs for LOO, comparison, predictive plots and power-scaling.

        The variable is ``claims``, or for claim sizes ``amount``, with one total for each policy.
        Amounts are those that were fitted: after any cap, deductible, threshold or inflation.

        Parameters
        ----------
        policies : int, optional
            The most policies to give. Of a larger book they are a random sample, which is the same
            for every fit to one portfolio. The log likelihood then holds the sum of the rest as
            ``other_policies``, and LOO needs ``var_name``. By default 10,000, with a warning if
            that leaves some out.
        draws : int, optional
            The most draws to keep of each chain.
        seed : int
            The seed of that sample, and of the replicates.

        Returns
        -------
        InferenceData or DataTree
            With the groups ``log_likelihood``, ``posterior_predictive``, ``observed_data``,
            ``constant_data`` and, where the priors are known, ``log_prior``.
        """
        if self.is_point:
            raise InputError(f"A fit by {self.method} has no posterior. Fit by nuts or laplace.")
        length = self.vectors.shape[1] if draws is None else draws
        check_range("draws", length, 1, limits.DRAWS)
        kept = evenly_spaced(self.vectors.shape[1], length)
        vectors = self.vectors[:, kept]
        chosen = Policies.of(
            self.likelihood, USUAL_POLICIES if policies is None else policies, seed
        )
        values = len(chosen) * len(vectors) * len(kept)
        limits.enforce("Policies × draws", values, limits.POLICY_DRAWS, "Ask for fewer of either.")
        if policies is None and chosen.others.any():
            warnings.warn(
                f"ArviZ gets {chosen.describe()}, and its LOO is their sum alone. "
                "Ask for more with policies=.",
                stacklevel=2,
            )
        if isinstance(self.structure, SizeStructure) and self.structure.assumptions:
            warnings.warn(
                f"ArviZ gets the amounts as they were fitted, with {self.structure.assumptions}, "
                "and not those of the file. Compare this only with fits that have the same.",
                stacklevel=2,
            )
        groups = {
            name: group.isel(draw=kept).assign_coords(draw=np.arange(len(kept)))
            for name, group in self.groups().items()
            if "draw" in group.dims
        }
        groups |= by_policy.policy_groups(chosen, vectors, seed)
        if self.method != GIVEN:
            groups["log_prior"] = by_policy.prior_group(self.likelihood, vectors)
        return generations.inference_data(groups)

    def groups(self) -> dict[str, xr.Dataset]:
        dims = ("chain", "draw")
        coords = {dim: np.arange(size) for dim, size in zip(dims, self.vectors.shape, strict=False)}
        named = self.structure.variables(self.vectors)
        if isinstance(self.structure, SizeStructure):
            named |= self.structure.in_papers_form(self.vectors)
        variables = {
            name: ((*dims, DIMENSIONS[name]) if name in DIMENSIONS else dims, values)
            for name, values in named.items()
        }
        terms = {DIMENSIONS[name]: labels for name, labels in self.structure.blocks.items()}
        attrs = {ASSUMPTIONS: own} if (own := self.structure.assumptions) else {}
        groups = {"posterior": xr.Dataset(variables, coords | terms, attrs)}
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
    def posterior(self) -> Posterior:
        return Posterior(self.structure, self.portfolio)

    @property
    def likelihood(self) -> AnyLikelihood:
        return self.posterior.likelihood

    @cached_property
    def held_rates(self) -> HeldRates:
        return HeldRates(self.structure, self.centre, self.portfolio)

    @cached_property
    def rivals(self) -> Rivals:
        return rivals_of(self.held_rates)

    def all_warnings(self) -> list[str]:
        sizes = self.severity.warnings if self.severity else []
        return list(dict.fromkeys(self.warnings + sizes))

    def display(self) -> tuple[str, pd.DataFrame, list[str], list[str]]:
        title = f"{self.structure.title} by {self.method}, on {self.portfolio.headline()}"
        notes = [self.verdict] if self.converged else []
        notes += [f"Log-likelihood {self.log_likelihood:.3f}.", *self.rate_notes(), *self.notes]
        if self.severity:
            notes += [*self.severity.notes, *self.severity.rate_notes()]
        return title, self.summary(), self.all_warnings(), notes

    def __repr__(self) -> str:
        return as_text(*self.display())

    def _repr_html_(self) -> str:
        return as_html(*self.display())
