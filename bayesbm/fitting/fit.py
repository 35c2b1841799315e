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
from bayesbm.fitting.density import PosteriorDensity
from bayesbm.fitting.held_rates import HeldRates
from bayesbm.fitting.methods.estimate import GIVEN, POINT_METHODS
from bayesbm.fitting.rate_formula import rate_formula
from bayesbm.fitting.rivals import Rivals, rivals_of
from bayesbm.generations import Trace
from bayesbm.model import parameters
from bayesbm.model.likelihoods.base import Likelihood
from bayesbm.model.policies import USUAL_POLICIES, Policies
from bayesbm.model.response import Response
from bayesbm.numerics import Array, around, evenly_spaced
from bayesbm.portfolio.portfolio import Portfolio

# The attribute of a posterior group that holds `Response.assumptions`.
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
    response: Response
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
        return self.response.name

    @property
    def prices_by_amounts(self) -> bool:
        """Whether a policy's own claim amounts move its premium."""
        return bool(self.severity and self.severity.response.size_risk.uses_amounts)

    @property
    def money(self) -> str:
        """Which year's money the sums are in, as in "the money of 2024"."""
        response, label = (self.severity or self).response, self.portfolio.calendar.label
        if not response.is_frequency and (basis := response.size_risk.basis).inflation:
            return f"the money of {label(basis.money_year)}"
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
        """Return `summary` without the rows of `severity`."""
        table, rating = self.estimates.copy(), self.response.rating
        if any(rating.centres):
            first = len(table) - self.response.width
            table["centre"] = pd.Series(rating.centres, first + np.arange(len(rating.labels)))
        rows = []
        for name, values in self.response.risk.restated(self.draws).items():
            estimate = values[0] if self.is_point else values.mean()
            ends = around(np.quantile(values, [0.025, 0.975]), estimate)
            rows.append((name, estimate, *ends, values.std()))
        if not rows:
            return table
        return pd.concat([table, pd.DataFrame(rows, columns=table.columns[:5])], ignore_index=True)

    def at_level(self, next_level: float | str | None) -> "Fit":
        """Return the fit with next year's level set by the user, if one is given."""
        if next_level is None:
            return self
        return replace(self, response=self.response.at_level(next_level))

    def repriced(self, response: Response) -> "Fit":
        """Return the same draws under a response that differs only in how it sets prices."""
        fit = replace(self, response=response)
        fit.density = self.density.for_response(response)
        return fit

    def rate_notes(self) -> list[str]:
        return [*rate_formula(self.response, self.centre), *self.model_notes()]

    def model_notes(self) -> list[str]:
        """Return what the terms and the risk process took from the data, in words."""
        response = self.response
        by_terms = [note for term in response.terms for note in term.notes(response.priors)]
        return [*self.pricing_notes(), *response.risk.notes(self.centre), *by_terms]

    def pricing_notes(self) -> list[str]:
        """Return the terms' assumptions, which go with every premium."""
        vectors = np.vstack([self.centre, self.draws])
        places = self.response.term_places()
        return [note for term, place in places for note in term.pricing_notes(vectors[:, place])]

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
        check_range("policies", 1 if policies is None else policies, 1, limits.SINGLE_POLICIES)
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
        if self.response.risk.assumptions:
            warnings.warn(
                f"ArviZ gets the amounts as they were fitted, with {self.response.assumptions}, "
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
            groups["log_prior"] = by_policy.prior_group(self.response, vectors)
        return generations.inference_data(groups)

    def groups(self) -> dict[str, xr.Dataset]:
        """Return the draws and the data as ArviZ's groups."""
        response, dims = self.response, ("chain", "draw")
        named = parameters.variables(response, self.vectors) | response.risk.restated(self.vectors)
        posterior = by_policy.by_parameter(response, named)
        groups = {"posterior": posterior.assign_attrs({ASSUMPTIONS: response.assumptions})}
        coords = {dim: posterior[dim] for dim in dims}
        if self.statistics:
            statistics = {name: (dims, values) for name, values in self.statistics.items()}
            groups["sample_stats"] = xr.Dataset(statistics, coords)
        groups["observed_data"] = self.portfolio.histories.rename_axis("history").to_xarray()
        return groups

    @property
    def draws(self) -> Array:
        """The fitted vectors of all chains, shaped (draw, coordinate)."""
        return self.vectors.reshape(-1, self.vectors.shape[-1])

    @property
    def is_point(self) -> bool:
        return self.method in POINT_METHODS

    @property
    def centre(self) -> Array:
        """The estimate: the point of a point method, and otherwise the posterior mean."""
        return self.draws[0] if self.is_point else self.draws.mean(axis=0)

    @cached_property
    def density(self) -> PosteriorDensity:
        return PosteriorDensity(self.response, self.portfolio)

    @property
    def likelihood(self) -> Likelihood:
        return self.density.likelihood

    @cached_property
    def held_rates(self) -> HeldRates:
        return HeldRates(self.response, self.centre, self.portfolio)

    @cached_property
    def rivals(self) -> Rivals:
        return rivals_of(self.held_rates)

    def all_warnings(self) -> list[str]:
        sizes = self.severity.warnings if self.severity else []
        return list(dict.fromkeys(self.warnings + sizes))

    def display(self) -> tuple[str, pd.DataFrame, list[str], list[str]]:
        title = f"{self.response.title} by {self.method}, on {self.portfolio.headline()}"
        notes = [self.verdict] if self.converged else []
        notes += [f"Log-likelihood {self.log_likelihood:.3f}.", *self.rate_notes(), *self.notes]
        if self.severity:
            notes += [*self.severity.notes, *self.severity.rate_notes()]
        return title, self.summary(), self.all_warnings(), notes

    def __repr__(self) -> str:
        return as_text(*self.display())

    def _repr_html_(self) -> str:
        return as_html(*self.display())
